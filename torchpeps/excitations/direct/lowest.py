"""The lowest levels, for which H_q is built only where that is the cheaper way to apply it."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.direct.driver import Found, in_double_precision, measured_drift, solve
from torchpeps.excitations.direct.errors import AssessedModes, Drift
from torchpeps.excitations.direct.modes import Modes, levels_among, lowest_overall, modes_in
from torchpeps.excitations.direct.norm_cuts import NormCuts
from torchpeps.excitations.direct.pencil import Eigenproblem, Pencil
from torchpeps.excitations.direct.spans import Span
from torchpeps.excitations.direct.spectrum import Diagonalisation
from torchpeps.excitations.direct.subspace import Ritz, Search, from_lower_triangle, search
from torchpeps.excitations.operators.effective_hamiltonian import EffectiveOperators
from torchpeps.excitations.operators.precision import RESIDUAL_MARGIN
from torchpeps.linalg.subspaces import Blocks, seeded_normal

SMALL_SECTOR = 50  # columns, up to which the whole matrices are a fifth faster than a search
_CLEARANCE = 10  # in residuals: a level this far above the wanted ones will not pass them
_START_NOISE = 0.02  # it reaches the levels of any hidden symmetry
_ROUGH_STEPS, _ROUGH_TOLERANCE = 15, 0.1  # a start needs no more
_ROUGH_CUT = 1e-3  # above the noise of the smallest χ


def lowest(
    problem: Eigenproblem, smaller: list[EffectiveOperators], count: int, seed: int
) -> AssessedModes:
    """The `count` lowest levels, by way of the operators at `smaller` χ in ascending order.

    The smallest χ gives the preconditioner and a rough start. Each further one starts from the
    levels below it, and is checked at the main χ.
    """
    main = problem.main
    small = not smaller and max(map(len, main.space.scales)) <= SMALL_SECTOR
    if small:
        return solve(Diagonalisation(problem, count), count)
    cuts = NormCuts.preconditioning(problem, smaller)
    method = Iteration(problem, cuts, _guesses(main, count + bool(smaller), seed), count, seed)
    if smaller:
        method = method.after_rough_search(smaller[0])
    for operators in smaller[1:]:
        below = Eigenproblem(main._replace(operators=operators), main, problem.norm_cut)
        found = solve(warm_start := replace(method, problem=below), count)
        if found.converged and found.real.all():
            # A cut may have changed the levels' order, and then the noise stays.
            noise = _START_NOISE * (found.norm_cut != cuts.first)
            method = replace(method, guesses=warm_start.latest or method.guesses, noise=noise)
    return solve(method, count)


@dataclass
class Iteration:
    """The `Method` that grows a subspace from these `guesses`."""

    problem: Eigenproblem
    cuts: NormCuts
    guesses: Blocks
    count: int
    seed: int
    noise: float = _START_NOISE
    latest: Blocks | None = None  # the last search's lowest vectors of each sector

    def modes(self, cut: float) -> Search[Found]:
        self.problem.main.tally.converged = True  # only the last attempt counts
        found = self._search(self.problem.main, cut, self.count, defaults.EIGENSOLVER_STEPS)
        levels, dark = found.solution
        return found._replace(solution=(lowest_overall(levels, self.count), dark))

    def refined(self, modes: list[Modes], cut: float) -> list[Modes]:
        return in_double_precision(self.problem.main, modes, self.cuts.kept(cut).tightening)

    def drift(self, modes: list[Modes], cut: float) -> Drift | None:
        return measured_drift(self.problem, modes, self.cuts, self.cuts.kept(cut).tightening)

    def is_precise(self, rough: list[Modes], refined: list[Modes], found: AssessedModes) -> bool:
        residuals = self.cuts.kept(found.norm_cut).residuals([x.residuals() for x in refined])
        allowed = RESIDUAL_MARGIN * self.problem.precision.tolerance * self.count**0.5
        return max(float(residual.norm()) for residual in residuals) < allowed

    def stricter(self, modes: list[Modes]) -> "Iteration":
        pairs = zip(self.latest or self.guesses, self.guesses, strict=True)
        guesses = [torch.cat(pair, dim=1) for pair in pairs]
        problem = self.problem.at(self.problem.precision.stricter)
        return replace(self, problem=problem, guesses=guesses, noise=_START_NOISE)

    def after_rough_search(self, operators: EffectiveOperators) -> "Iteration":
        """It looks for one level more than is wanted, lest it mistake the order of close ones."""
        rough = self.problem.precision._replace(tolerance=_ROUGH_TOLERANCE)
        pencil = self.problem.main._replace(operators=operators, precision=rough)
        self._search(pencil, _ROUGH_CUT, self.count + 1, _ROUGH_STEPS)
        return replace(self, guesses=self.latest or self.guesses)

    def _search(self, pencil: Pencil, cut: float, count: int, limit: int) -> Search[Found]:
        kept = self.cuts.kept(cut)
        halves = (basis.shape[1] for basis in kept.by_side[0])
        start = list(map(self._with_noise, kept.coordinates(self.guesses), halves))
        found = search(pencil, kept, start, partial(_lowest_modes, pencil, count), limit)
        self.latest = [modes.span.x for modes in found.solution[0]]
        return found

    def _with_noise(self, guess: Tensor, half: int) -> Tensor:
        """At least `count` vectors. The first ones get noise on their `half` rows of u."""
        guess = torch.nn.functional.pad(guess, (0, max(self.count - guess.shape[1], 0)))
        first = guess[:half, : self.count + 1]
        noise = seeded_normal(first.shape, first.real, self.seed + 1) / max(half, 1) ** 0.5
        first += noise * torch.where(first.any(0), self.noise, _START_NOISE)
        return guess


def _lowest_modes(pencil: Pencil, count: int, spans: list[Span]) -> Ritz[Found]:
    """A sector without one of the lowest is searched until its own lowest is well clear of them."""
    every = [modes_in(span, pencil.precision.resolution, from_lower_triangle) for span in spans]
    levels, dark = levels_among(pencil, every)
    levels = [modes.chosen(slice(count)) for modes in levels]
    energies = torch.cat([modes.energies for modes in levels])
    highest = max(energies.sort().values[:count].tolist(), default=0)
    return Ritz((levels, dark), [x.residuals() for x in levels], (energies - highest) / _CLEARANCE)


def _guesses(pencil: Pencil, count: int, seed: int) -> Blocks:
    """Random one-site operators on the state, and the generators, which pairing lowers most."""
    operators = pencil.space.one_site_operators()
    mixtures = seeded_normal((operators[0].shape[1], count), operators[0], seed)
    if pencil.pairing:
        mixtures = torch.cat([mixtures, pencil.pairing.generators.mT.to(mixtures)], dim=1)
    rows = pencil.stacked([side.space.identity() for side in pencil.sides])
    return [x[:, : len(u)] @ u @ mixtures for x, u in zip(rows, operators, strict=True)]
