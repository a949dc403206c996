"""The lowest modes, without building the matrices.

M is indefinite, so nothing is minimised. The problem is solved in a subspace, and that grows by the
residuals of the lowest modes that are not dark: Davidson's method.
"""

from typing import NamedTuple

import torch

from torchpeps import defaults
from torchpeps.excitations.effective_hamiltonian import EffectiveOperators
from torchpeps.excitations.pairing.confirmation import assess, strong_parts
from torchpeps.excitations.solvers.coarse import coarse_norm, one_site_guesses, rough_search
from torchpeps.excitations.solvers.errors import Candidates
from torchpeps.excitations.solvers.modes import Modes, modes_in
from torchpeps.excitations.solvers.norm_cuts import NormCuts
from torchpeps.excitations.solvers.pencil import Eigenproblem, Pencil
from torchpeps.excitations.solvers.precision import tightening
from torchpeps.excitations.solvers.spans import Span, extended, images, pair_cuts, sides
from torchpeps.linalg.lobpcg import CLEARANCE, FINER, Blocks
from torchpeps.linalg.subspaces import product


class _Search(NamedTuple):
    modes: list[Modes]  # the lowest of each sector
    dark: int
    steps: int
    converged: bool


def lowest(problem: Eigenproblem, coarse: EffectiveOperators, count: int, seed: int) -> Candidates:
    """The operators at a small χ, `coarse`, give the preconditioner and the start."""
    norms = [coarse_norm(problem._replace(main=side), coarse) for side in sides(problem.main)]
    cuts = pair_cuts(problem, norms)
    start, cut, steps = _start(problem, coarse, norms[0], cuts, count, seed), cuts.first, 0
    while True:
        problem.main.tally.converged = True  # only the last attempt counts
        tolerance, limit = problem.precision.tolerance, defaults.LOBPCG_STEPS
        search = _follow(problem.main, cuts, cut, start, count, tolerance, limit)
        modes, precise = _in_double_precision(problem, cuts, cut, _overall(search.modes, count))
        steps += search.steps
        if problem.precision.single and search.converged and not precise:
            problem = problem.at(problem.precision.stricter)
            continue
        found = _confirmed(problem, cuts, cut, modes)
        found = found._replace(
            converged=search.converged and precise, steps=steps, dark=search.dark
        )
        if (found.converged and found.real.all()) or not cuts.may_rise(cut):
            return found
        cut = cuts.above(cut, [x.span.x for x in modes], ~found.real)


def _start(
    problem: Eigenproblem,
    coarse: EffectiveOperators,
    norm: Blocks,
    cuts: NormCuts,
    count: int,
    seed: int,
) -> Blocks:
    """Rough variational levels, and all one-site operators, since pairing may change the order."""
    pencil = problem.main._replace(operators=coarse)
    plain = NormCuts(pencil.space.scales, norm, problem.precision, None)
    guesses = one_site_guesses(pencil.space, count + 1, seed)
    start = [
        torch.cat([torch.nn.functional.pad(u, (0, 0, 0, len(frame) - len(u))), frame], dim=1)
        for u, frame in zip(
            rough_search(pencil, plain, guesses, count, seed)[0], cuts.protected, strict=True
        )
    ]
    if coarse is problem.main.operators:
        return start
    rough = defaults.COARSE_TOLERANCE, defaults.COARSE_STEPS
    search = _follow(pencil, cuts, defaults.COARSE_NORM_CUT, start, count + 1, *rough)
    return [modes.span.x for modes in _overall(search.modes, count + 1, at_least=1)]


def _follow(
    pencil: Pencil,
    cuts: NormCuts,
    cut: float,
    start: Blocks,
    count: int,
    tolerance: float,
    limit: int,
) -> _Search:
    """Search every sector at once, as LOBPCG does."""
    frames, spans = cuts.frames(cut), None
    accuracy, least = tolerance / FINER * tightening(frames), defaults.METRIC_FLOOR
    directions = list(map(product, frames, cuts.coordinates(frames, start)))
    for step in range(1, limit + 1):
        spans = extended(pencil, spans, directions, accuracy, least)
        every = [modes_in(span, cuts.resolution) for span in spans]
        levels = [
            x.levels(f, defaults.FOLLOWED_BRIGHTNESS)
            for x, f in zip(every, cuts.protected, strict=True)
        ]
        dark = sum(
            len(a.frequencies) - len(b.frequencies) for a, b in zip(every, levels, strict=True)
        )
        modes = [x.chosen(x.energies.argsort()[:count]) for x in levels]
        residuals = list(map(_new_residuals, modes, spans, frames))
        errors = [torch.linalg.vector_norm(residual, dim=0) for residual in residuals]
        highest = max(
            torch.cat([x.energies for x in modes]).sort().values[:count].tolist(), default=0
        )
        wanted = [
            (error > tolerance) & (x.energies - CLEARANCE * error <= highest)
            for x, error in zip(modes, errors, strict=True)
        ]
        indefinite = any((torch.linalg.eigvalsh(x.x.mH @ x.n) < -tolerance).any() for x in spans)
        if indefinite or not torch.cat(wanted).any():
            return _Search(modes, dark, step, not indefinite)
        directions = [
            product(f, r[:, mask]) for f, r, mask in zip(frames, residuals, wanted, strict=True)
        ]
        least = tolerance / FINER
    return _Search(modes, dark, limit, False)


def _new_residuals(modes: Modes, span: Span, frame: torch.Tensor) -> torch.Tensor:
    return product(frame.mH, span.outside(modes.residuals(modes.span)))


def _overall(by_sector: list[Modes], count: int, at_least: int = 0) -> list[Modes]:
    """The `count` lowest of all sectors' ascending modes, and `at_least` so many of each."""
    ranks = torch.cat([modes.energies for modes in by_sector]).argsort().argsort()
    parts = (ranks < count).split([len(modes.frequencies) for modes in by_sector])
    for part in parts:
        part[:at_least] = True
    return list(map(Modes.chosen, by_sector, parts))


def _in_double_precision(
    problem: Eigenproblem, cuts: NormCuts, cut: float, rough: list[Modes]
) -> tuple[list[Modes], bool]:
    """The modes solved again among their own u and v, and whether the residuals stay small."""
    precision, frames = problem.precision, cuts.frames(cut)
    accuracy = tightening(frames) * precision.for_energies
    spans = extended(problem.at(precision.double).main, None, [x.span.x for x in rough], accuracy)
    modes = []
    for span, before in zip(spans, rough, strict=True):
        found = modes_in(span, cuts.resolution)
        likeness = product(before.span.n.mH, found.span.x).abs().square().sum(0)
        modes.append(found.chosen(likeness.argsort(descending=True)[: len(before.frequencies)]))
    worst = max(float(x.norm()) for x in map(_new_residuals, modes, spans, frames))
    count = sum(len(x.frequencies) for x in modes)
    return modes, worst <= defaults.RESIDUAL_MARGIN * precision.tolerance * count**0.5


def _confirmed(problem: Eigenproblem, cuts: NormCuts, cut: float, modes: list[Modes]) -> Candidates:
    accuracy = tightening(cuts.frames(cut)) * problem.precision.for_errors
    checks = [x.span for x in modes] if problem.second else None
    if problem.second and problem.truncated:
        checks = images(problem.second, [x.span.x for x in modes], accuracy)
    strong = images(problem.main, strong_parts(modes, cuts), accuracy)
    return assess(problem, modes, checks, strong, cuts, cut)
