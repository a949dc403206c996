"""The static response f†·M⁻¹·f to a one-site operator, without building M."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.effective_hamiltonian import EffectiveOperators
from torchpeps.excitations.pairing.confirmation import noise
from torchpeps.excitations.solvers.coarse import coarse_norm
from torchpeps.excitations.solvers.pencil import Eigenproblem, Pencil, conjugated
from torchpeps.excitations.solvers.precision import tightening
from torchpeps.excitations.solvers.spans import Span, extended, pair_cuts, sides
from torchpeps.excitations.solvers.verdict import failed_stage
from torchpeps.linalg.lobpcg import Blocks, whitening
from torchpeps.linalg.subspaces import hermitian, product
from torchpeps.runtime.diagnostics import ConvergenceWarning, StateWarning, Warner


class Susceptibility(NamedTuple):
    """In the inverse of the model's scale."""

    value: float
    drift: float  # at the second χ
    converged: bool
    unstable: bool  # the operator pulls at a direction in which the energy falls


class _Solution(NamedTuple):
    value: float
    pair: Tensor
    residual: Tensor  # without its part within the span
    downhill: float  # the share of the pull


def susceptibility(
    problem: Eigenproblem, coarse: EffectiveOperators, operators: Tensor
) -> Susceptibility:
    """For one operator on each site. The subspace grows by the residual, as in `lowest`."""
    cuts = pair_cuts(
        problem, [coarse_norm(problem._replace(main=x), coarse) for x in sides(problem.main)]
    )
    frames, precision, floors = (
        cuts.frames(cuts.first),
        problem.precision,
        (cuts.resolution, noise(problem.precision.tolerance, problem.main.operators.gradient_norm)),
    )
    main, accuracy = problem.at(precision.double).main, tightening(frames) * precision.for_errors
    directions = sources = _sources(main, operators)
    spans, converged = None, False
    for _ in range(defaults.LOBPCG_STEPS):
        spans = extended(main, spans, directions, accuracy, defaults.NO_WEIGHT)
        solutions = [_solved(*pair, *floors) for pair in zip(spans, sources, strict=True)]
        value = sum(solution.value for solution in solutions)
        residuals = [product(f.mH, x.residual) for f, x in zip(frames, solutions, strict=True)]
        miss = sum(float(residual.norm()) ** 2 for residual in residuals)
        if converged := miss <= precision.tolerance**2 * abs(value) + defaults.NO_WEIGHT:
            break
        directions = list(map(product, frames, residuals))
    unstable = max(solution.downhill for solution in solutions) > defaults.SHOWN_BRIGHTNESS
    if not (problem.second and problem.truncated and math.isfinite(value)):
        return Susceptibility(value, 0.0, converged, unstable)
    pairs = [torch.cat([x.pair, s], 1) for x, s in zip(solutions, sources, strict=True)]
    spans = extended(problem.second, None, pairs, accuracy, defaults.NO_WEIGHT)
    other = sum(_solved(*pair, *floors).value for pair in zip(spans, sources, strict=True))
    return Susceptibility(value, abs(other - value), converged, unstable)


def check_susceptibility(problem: Eigenproblem, found: Susceptibility, warn: Warner) -> None:
    if found.unstable:
        message = "the state is unstable against this field, so the susceptibility is no response"
        warn("unstable", message, StateWarning)
    cause = failed_stage(problem)
    if cause is None and not found.converged:
        cause = "its linear solve did not reach the tolerance"
    elif (
        cause is None
        and found.drift > defaults.SUSCEPTIBILITY_DRIFT * abs(found.value) + defaults.NO_WEIGHT**0.5
    ):
        cause = f"it moves by {found.drift / abs(found.value):.0%} at the second chi; raise chi"
    if cause:
        warn("susceptibility", f"the susceptibility did not converge: {cause}", ConvergenceWarning)


def _sources(pencil: Pencil, operators: Tensor) -> Blocks:
    """The pair (O·A, Oᵀ·Ā), which |Σ| takes to f."""
    tensors = pencil.operators.point.ket[: len(operators)].flatten(2).to(torch.complex128)
    u, w = ((op.to(tensors) @ tensors).reshape(-1, 1) for op in (operators, operators.mH))
    upper = [product(dual.mH, u) for dual in pencil.space.duals]
    if pencil.opposite is None:
        lower = [product(dual.mH, w.conj()) for dual in pencil.space.duals]
    else:
        lower = conjugated([dual.mH @ w for dual in pencil.opposite.duals])
    return [torch.cat(pair) for pair in zip(upper, lower, strict=True)]


def _solved(span: Span, source: Tensor, resolution: float, zero: float) -> _Solution:
    """Within a span. It is infinite if the operator pulls at a zero mode."""
    force, white = span.at(source).n, span.mixed(whitening(span.x.mH @ span.n, resolution))
    small = white.x.mH @ white.m
    stiffness, axes = torch.linalg.eigh(hermitian(small))
    white = white.mixed(axes)
    pulls, free = product(white.x.mH, force), stiffness.abs() < zero
    moves = pulls / stiffness.where(~free, math.inf)[:, None]
    solution, value = white.mixed(moves), float((pulls.conj() * moves).sum().real)
    if pulls[free].norm() ** 2 > max(defaults.FAINT_NORM * pulls.norm() ** 2, defaults.NO_WEIGHT):
        value = math.inf
    residual = solution.m - force
    downhill = pulls[stiffness < -zero].norm() ** 2 / (pulls.norm() ** 2 + defaults.NO_WEIGHT)
    return _Solution(value, solution.x, span.outside(residual), float(downhill))
