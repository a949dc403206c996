"""What products with H_q and N_q give without an eigenproblem: the matrices, and moments."""

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.contraction.bond_gauge import transformed
from torchpeps.contraction.network import unsettled
from torchpeps.excitations.effective_hamiltonian import EffectiveOperators
from torchpeps.excitations.level_solver import Context
from torchpeps.excitations.observables.probes import Probe
from torchpeps.excitations.tangent_space import TangentSpace
from torchpeps.geometry.momenta import Momentum, label
from torchpeps.linalg.subspaces import hermitian
from torchpeps.response.channel_sums import Tally
from torchpeps.response.plane_wave import Wave
from torchpeps.runtime.diagnostics import ConvergenceWarning, Warner
from torchpeps.runtime.torch_settings import own_arithmetic


@own_arithmetic()
def matrices(context: Context, operators: EffectiveOperators, q: Momentum) -> tuple[Tensor, Tensor]:
    """H_q and N_q on the user's tensors."""
    space = TangentSpace(context.base, context.geometry.on_tensors(q))
    identity = torch.ones_like(space.tensors).flatten().diag()
    h, n = (rows.mT for rows in _products(context, operators, q, identity, False, Warner()))
    if not space.point.symmetric:  # there both hold only to the truncation error
        projector = space.projector()
        h, n = (projector.mH @ hermitian(matrix) @ projector for matrix in (h, n))
    plain = identity.unflatten(1, space.tensors.shape).to(torch.complex128)
    basis = transformed(plain, context.gauge).flatten(1).conj() @ space.complex_form(identity).mT
    return basis @ (h * context.scale).to(basis) @ basis.mH, basis @ n.to(basis) @ basis.mH


@own_arithmetic()
def moments(
    context: Context, operators: EffectiveOperators, parts: list[Probe], norm_only: bool
) -> Tensor:
    """The first and the zeroth moment of S(q, ω)."""
    point, warn, found = operators.point, Warner(), []
    tensors = point.ket[: len(point.cell)].flatten(2).to(torch.complex128)
    for probe, q in parts:
        rows = (probe.to(tensors.device) @ tensors).flatten(1)
        if Wave(point, context.geometry.on_tensors(q)).real:  # a C4v op·A is even under rot180
            rows = torch.cat([rows.real, rows.imag])
        products = torch.stack(_products(context, operators, q, rows, norm_only, warn))
        found.append((rows.conj() * products).sum((1, 2)).real)
    return torch.stack(found).sum(0) * point.weights.new_tensor([context.scale, 1])


def _products(
    context: Context,
    operators: EffectiveOperators,
    q: Momentum,
    rows: Tensor,
    norm_only: bool,
    warn: Warner,
) -> list[Tensor]:
    tally, k = Tally(), context.geometry.on_tensors(q)
    products = operators.apply(k, rows, defaults.RESPONSE_TOLERANCE, tally, norm_only=norm_only)
    if context.decoupling and not norm_only:
        pencil = context.pencil(operators, q)._replace(tally=tally)
        products = list(map(torch.add, products, pencil.decoupled_times(rows)))
    if not operators.point.converged:
        warn("environment", unsettled(operators.point), ConvergenceWarning)
    elif not tally.converged:
        place = label(q, context.geometry.zone)
        message = f"the environment's response at q = {place} did not converge"
        warn("response", message, ConvergenceWarning)
    return products[:2]
