"""What products with H_q and N_q give without an eigenproblem: the matrices, and moments."""

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.contraction.bond_gauge import transformed
from torchpeps.contraction.network import unsettled
from torchpeps.excitations.direct.level_solver import LevelSolver
from torchpeps.excitations.observables.probes import Probe
from torchpeps.excitations.operators.tangent_space import TangentSpace, complex_form
from torchpeps.geometry.momenta import Momentum, label
from torchpeps.linalg.subspaces import hermitian
from torchpeps.response.channel_sums import Tally
from torchpeps.response.plane_wave import Wave
from torchpeps.runtime.diagnostics import ConvergenceWarning, Warner
from torchpeps.runtime.torch_settings import own_arithmetic


@own_arithmetic()
def matrices(solver: LevelSolver, q: Momentum) -> tuple[Tensor, Tensor]:
    """H_q and N_q on the user's tensors."""
    space = TangentSpace(solver.chis.base, solver.chis.model.on_tensors(q))
    identity = torch.ones_like(space.tensors).flatten().diag()
    h, n = (rows.mT for rows in _products(solver, q, identity, False, Warner()))
    if not space.point.symmetric:  # there both hold only to the truncation error
        projector = space.projector()
        h, n = (projector.mH @ hermitian(matrix) @ projector for matrix in (h, n))
    plain = identity.unflatten(1, space.tensors.shape).to(torch.complex128)
    forms = complex_form(identity.view(plain.shape), space.point.symmetric)
    basis = transformed(plain, solver.chis.gauge).flatten(1).conj() @ forms.flatten(1).mT
    return basis @ (h * solver.chis.scale).to(basis) @ basis.mH, basis @ n.to(basis) @ basis.mH


@own_arithmetic()
def moments(solver: LevelSolver, parts: list[Probe], norm_only: bool) -> Tensor:
    """The first and the zeroth moment of S(q, ω)."""
    point, warn, found = solver.chis.uncapped.point, Warner(), []
    tensors = point.ket[: len(point.cell)].flatten(2).to(torch.complex128)
    for probe, q in parts:
        rows = (probe.to(tensors.device) @ tensors).flatten(1)
        if Wave(point, solver.chis.model.on_tensors(q)).real:  # a C4v op·A is even under rot180
            rows = torch.cat([rows.real, rows.imag])
        products = torch.stack(_products(solver, q, rows, norm_only, warn))
        found.append((rows.conj() * products).sum((1, 2)).real)
    return torch.stack(found).sum(0) * point.weights.new_tensor([solver.chis.scale, 1])


def _products(
    solver: LevelSolver,
    q: Momentum,
    rows: Tensor,
    norm_only: bool,
    warn: Warner,
) -> list[Tensor]:
    tally, k = Tally(), solver.chis.model.on_tensors(q)
    operators = solver.chis.uncapped
    products = operators.apply(k, rows, defaults.RESPONSE_TOLERANCE, tally, norm_only=norm_only)
    if solver.chis.decoupling and not norm_only:
        pencil = solver.pencil(operators, q)._replace(tally=tally)
        products = list(map(torch.add, products, pencil.decoupled_times(rows)))
    if not operators.point.converged:
        warn("environment", unsettled(operators.point), ConvergenceWarning)
    elif not tally.converged:
        place = label(q, solver.chis.model.zone)
        message = f"the environment's response at q = {place} did not converge"
        warn("response", message, ConvergenceWarning)
    return products[:2]
