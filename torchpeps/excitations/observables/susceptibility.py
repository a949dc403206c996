"""The static response f†·M⁻¹·f to a one-site operator, with the full K and without building M."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.direct.errors import noise
from torchpeps.excitations.direct.level_solver import LevelSolver
from torchpeps.excitations.direct.norm_cuts import NormCuts
from torchpeps.excitations.direct.pencil import Eigenproblem, Pencil, conjugated
from torchpeps.excitations.direct.spans import Span, spanning
from torchpeps.excitations.direct.subspace import Ritz, search
from torchpeps.excitations.observables.probes import Probe
from torchpeps.excitations.verdict import failed_stage
from torchpeps.linalg.subspaces import Blocks, hermitian, product, whitening
from torchpeps.runtime.diagnostics import ConvergenceWarning, StateWarning, Warner
from torchpeps.runtime.torch_settings import own_arithmetic

# A share of the response above this gets a warning: one that moves at the second χ, or one of the
# force that pulls where the energy falls.
_NOTICEABLE = 0.01


class _Response(NamedTuple):
    """In the inverse of the model's scale."""

    value: float
    displacements: Blocks  # M⁻¹·f
    downhill: float  # the share of the force


@own_arithmetic()
def susceptibility(solver: LevelSolver, parts: list[Probe]) -> Tensor:
    total, warn = 0.0, Warner()
    for components, q in parts:
        problem = solver.problem(q)
        main, second = (x and x._replace(pairing=None) for x in problem[:2])
        problem = problem._replace(main=main or problem.main, second=second)
        cuts = NormCuts.preconditioning(problem, solver.chis.smaller)
        for operators in (x for x in components if x.norm() > defaults.NO_WEIGHT):
            total += _checked(problem, cuts, _sources(problem.main, operators), warn)
    return solver.chis.point.weights.new_tensor(total / solver.chis.scale)


def _checked(problem: Eigenproblem, cuts: NormCuts, sources: Blocks, warn: Warner) -> float:
    kept, main = cuts.kept(cuts.first), problem.at(problem.precision.stricter).main
    solve, limit = partial(_response, main, sources), defaults.EIGENSOLVER_STEPS
    found, _, converged = search(main, kept, kept.coordinates(sources), solve, limit)
    warn_if_downhill(found.downhill, warn)
    cause = None if converged else "its linear solve did not reach the tolerance"
    if converged and problem.second and problem.truncated and math.isfinite(found.value):
        vectors = [torch.cat(pair, 1) for pair in zip(found.displacements, sources, strict=True)]
        spans = spanning(problem.second, vectors, kept.tightening * problem.precision.for_errors)
        drift = abs(solve(spans).solution.value - found.value)
        if drift > _NOTICEABLE * abs(found.value) + defaults.NO_WEIGHT**0.5:
            cause = f"it moves by {drift / abs(found.value):.0%} at the second chi; raise chi"
    if cause := failed_stage(main.operators, main.tally.converged) or cause:
        warn("susceptibility", f"the susceptibility did not converge: {cause}", ConvergenceWarning)
    return found.value


def _sources(pencil: Pencil, operators: Tensor) -> Blocks:
    """The vector (O·A, Oᵀ·Ā), which |Σ| takes to f."""
    tensors = pencil.operators.point.ket[: len(operators)].flatten(2).to(torch.complex128)
    u, w = ((op.to(tensors) @ tensors).reshape(-1, 1) for op in (operators, operators.mH))
    upper = [product(dual.mH, u) for dual in pencil.space.duals]
    if pencil.opposite is None:
        lower = [product(dual.mH, w.conj()) for dual in pencil.space.duals]
    else:
        lower = conjugated([dual.mH @ w for dual in pencil.opposite.duals])
    return [torch.cat(pair) for pair in zip(upper, lower, strict=True)]


def _response(pencil: Pencil, sources: Blocks, spans: list[Span]) -> Ritz[_Response]:
    """Within spans that hold the sources. It is infinite if the operator pulls at a zero mode."""
    zero = noise(pencil.operators, pencil.precision.tolerance)
    stiffnesses, pulls, displacements, residuals = [], [], [], []
    for span, source in zip(spans, sources, strict=True):
        force = product(span.n, product(torch.linalg.pinv(span.x), source))
        span = span.mixed(whitening(span.x.mH @ span.n, pencil.precision.resolution))
        stiffness, axes = torch.linalg.eigh(hermitian(span.x.mH @ span.m))
        pull = product((span.x @ axes).mH, force)
        moves = pull / stiffness.where(stiffness.abs() > zero, math.inf)[:, None]
        moved = span.mixed(product(axes, moves))
        stiffnesses.append(stiffness)
        pulls.append(pull.abs().square().flatten())
        displacements.append(moved.x)
        residuals.append(moved.m - force)
    value, downhill = static_response(torch.cat(stiffnesses), torch.cat(pulls), zero)
    found = _Response(value, displacements, downhill)
    return Ritz(found, [x / (abs(value) + defaults.NO_WEIGHT**0.5) ** 0.5 for x in residuals])


def static_response(stiffness: Tensor, pull: Tensor, zero: float) -> tuple[float, float]:
    """From M's eigenvalues and the squared force on each; and the share that pulls downhill."""
    free, whole = stiffness.abs() <= zero, float(pull.sum()) + defaults.NO_WEIGHT
    value = float((pull / stiffness)[~free].sum())
    if pull[free].sum() > max(defaults.FAINT_NORM * whole, defaults.NO_WEIGHT):
        value = math.inf
    return value, float(pull[stiffness < -zero].sum()) / whole


def warn_if_downhill(share: float, warn: Warner) -> None:
    if share > _NOTICEABLE:
        message = "the state is unstable against this field, so the susceptibility is no response"
        warn("unstable", message, StateWarning)
