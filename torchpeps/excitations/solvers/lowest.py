"""The lowest levels by LOBPCG, which builds H_q only where that is the cheaper way to apply it."""

from typing import NamedTuple

import torch

from torchpeps import defaults
from torchpeps.excitations.effective_hamiltonian import EffectiveOperators
from torchpeps.excitations.solvers.coarse import (
    RunawayCheck,
    coarse_norm,
    coarse_start,
    start_vectors,
)
from torchpeps.excitations.solvers.errors import Candidates, assess, rayleigh, unmeasured
from torchpeps.excitations.solvers.norm_cuts import NormCuts
from torchpeps.excitations.solvers.pencil import Eigenproblem, Products, times
from torchpeps.excitations.solvers.precision import tightening
from torchpeps.linalg.lobpcg import Blocks, Search, lobpcg


class _Attempt(NamedTuple):
    problem: Eigenproblem  # in this attempt's precision
    cut: float
    guesses: Blocks
    noise: float = defaults.START_NOISE
    matrices: Products | None = None  # which stand in for the products


def lowest(
    problem: Eigenproblem,
    coarse: EffectiveOperators,
    halfway: EffectiveOperators | None,
    count: int,
    seed: int,
) -> Candidates:
    """The operators at a small χ, `coarse`, give the preconditioner and the start.

    If the main χ is large, those `halfway` do most of the search.
    """
    matrices = _small_matrices(problem, coarse)
    cuts = _cuts(problem, matrices.n if matrices else coarse_norm(problem, coarse))
    guesses, runaway = coarse_start(problem, coarse, cuts, count, seed)
    first = _Attempt(problem, cuts.first, guesses, matrices=matrices)
    first = _rehearsed(first, halfway, cuts, runaway, count, seed) if halfway else first
    attempt, steps = first, 0
    while True:
        problem.main.tally.converged = True  # only the last attempt counts
        search = _search(attempt, cuts, runaway, count, seed)
        found, steps = _confirmed(attempt, cuts, search, count), steps + search.steps
        if found is None:
            better = [torch.cat(pair, 1) for pair in zip(search.candidates, guesses, strict=True)]
            attempt = _Attempt(problem.at(problem.precision.stricter), attempt.cut, better)
        elif (found.converged and found.real.all()) or not cuts.may_rise(attempt.cut):
            return found._replace(steps=steps)
        else:  # a spurious level shows where the noise lies
            cut = cuts.above(attempt.cut, found.vectors, ~found.real)
            attempt = first._replace(problem=attempt.problem, cut=cut, matrices=attempt.matrices)


def rank(problem: Eigenproblem, coarse: EffectiveOperators) -> int:
    """How many levels `lowest` could find. Only the true N shows which directions are null."""
    if coarse is not problem.main.operators and problem.norm_cut is None:
        return problem.main.space.dimension
    cuts = _cuts(problem, coarse_norm(problem, coarse))
    return sum(frame.shape[1] for frame in cuts.frames(cuts.first))


def _small_matrices(problem: Eigenproblem, coarse: EffectiveOperators) -> Products | None:
    """Without a smaller χ, N takes the response to every column anyway, and H adds little."""
    main = problem.main
    if coarse is not main.operators or max(map(len, main.space.scales)) > defaults.SMALL_SECTOR:
        return None
    return main.matrices(main.precision.for_matrices, checked=False)


def _cuts(problem: Eigenproblem, norm: Blocks) -> NormCuts:
    return NormCuts(problem.main.space.scales, norm, problem.precision, problem.norm_cut)


def _rehearsed(
    first: _Attempt,
    halfway: EffectiveOperators,
    cuts: NormCuts,
    runaway: RunawayCheck,
    count: int,
    seed: int,
) -> _Attempt:
    """The first attempt, from the levels at a smaller χ and with a share of the cut they need."""
    main = first.problem.main
    problem = first.problem._replace(main=main._replace(operators=halfway), second=main)
    attempt = first._replace(problem=problem)
    while not (search := _search(attempt, cuts, runaway, count, seed)).converged:
        if not cuts.may_rise(attempt.cut):
            return first
        spurious = ~unmeasured(search.vectors, attempt.cut, False, search.rejected).real
        attempt = attempt._replace(cut=cuts.above(attempt.cut, search.vectors, spurious))
    if attempt.cut == first.cut:
        return first._replace(guesses=search.candidates, noise=0)
    # A cut may have changed the levels' order, so the noise stays.
    cut = max(first.cut, defaults.INHERITED_CUT * attempt.cut)
    return first._replace(cut=cut, guesses=search.candidates)


def _search(
    attempt: _Attempt, cuts: NormCuts, runaway: RunawayCheck, count: int, seed: int
) -> Search:
    """LOBPCG in the coordinates that the cut keeps, with its vectors in the tangent space's."""
    problem, frames = attempt.problem, cuts.frames(attempt.cut)
    start = start_vectors(cuts.coordinates(frames, attempt.guesses), count, seed, attempt.noise)
    if any(block.numel() for block in start):
        check = runaway.within(problem, frames) if cuts.may_rise(attempt.cut) else None
        tolerance, limit = problem.precision.tolerance, defaults.LOBPCG_STEPS
        pencil = (attempt.matrices or problem.main).within(frames)
        search = lobpcg(pencil, start, count, tolerance, limit, check)
    else:
        search = Search(start, start, lowest_value=0, steps=0, converged=True, rejected=False)
    return search._replace(
        vectors=times(frames, search.vectors), candidates=times(frames, search.candidates)
    )


def _confirmed(attempt: _Attempt, cuts: NormCuts, search: Search, count: int) -> Candidates | None:
    """The levels in double precision and with errors, or None if rougher products have misled."""
    (problem, cut, *_), vectors = attempt, search.vectors
    if not search.steps or (not search.converged and cuts.may_rise(cut)):
        return unmeasured(vectors, cut, search.converged, refuted=search.rejected)
    precision, frames = problem.precision, cuts.frames(cut)
    factor = tightening(frames)
    products = problem.at(precision.double).main.times(vectors, factor * precision.for_energies)
    residuals = times([frame.mH for frame in frames], rayleigh(vectors, products)[1])
    allowed = defaults.RESIDUAL_MARGIN * precision.tolerance * count**0.5
    precise = max(float(residual.norm()) for residual in residuals) < allowed
    if (precision.single or attempt.matrices) and search.converged and not precise:
        return None
    checks = products if problem.second else None
    if problem.second and problem.truncated:
        checks = problem.second.times(vectors, factor * precision.for_errors)
    return assess(vectors, products, checks, cuts, cut, search.converged and precise)
