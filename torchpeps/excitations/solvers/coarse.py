"""What `lowest` learns cheaply at a small χ: a preconditioner, a start, and what to expect."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.effective_hamiltonian import EffectiveOperators
from torchpeps.excitations.solvers.errors import rayleigh
from torchpeps.excitations.solvers.norm_cuts import NormCuts
from torchpeps.excitations.solvers.pencil import Eigenproblem, Pencil, times
from torchpeps.excitations.tangent_space import TangentSpace
from torchpeps.linalg.lobpcg import Blocks, lobpcg
from torchpeps.linalg.subspaces import hermitian, seeded_normal


class RunawayCheck:
    """Asks the second χ about a level that falls far below the lowest one known.

    Converging a spurious level, only to refute it, would take many more steps.
    """

    def __init__(self, expected: float) -> None:
        self._expected = expected

    def within(self, problem: Eigenproblem, frames: Blocks) -> Callable[[Blocks, float], bool]:
        """Whether to reject a vector in these coordinates and its value, as LOBPCG asks it."""

        def rejects(lowest: Blocks, value: float) -> bool:
            margin = defaults.SPURIOUS * max(abs(value), 1)
            if problem.second is None or value > self._expected - margin:
                return False
            vectors = times(frames, lowest)
            checks = problem.second.times(vectors, problem.precision.for_verdicts)
            if abs(float(torch.cat(rayleigh(vectors, checks)[0])) - value) > margin:
                return True
            self._expected = value
            return False

        return rejects


def coarse_norm(problem: Eigenproblem, coarse: EffectiveOperators) -> Blocks:
    """N at the small χ, unless the user's own cut needs the true one."""
    main = problem.main
    if coarse is main.operators or problem.norm_cut is not None:
        return main.norm(main.precision.for_matrices)
    return list(map(_made_positive, main._replace(operators=coarse).norm(defaults.COARSE_ACCURACY)))


def coarse_start(
    problem: Eigenproblem, coarse: EffectiveOperators, cuts: NormCuts, count: int, seed: int
) -> tuple[Blocks, RunawayCheck]:
    """Random one-site operators on the state, improved by a rough search at a cheaper χ."""
    cheap = coarse is not problem.main.operators
    guesses, expected = one_site_guesses(problem.main.space, count + cheap, seed), -math.inf
    if cheap:
        pencil = problem.main._replace(operators=coarse)
        guesses, expected = rough_search(pencil, cuts, guesses, count, seed)
    return guesses, RunawayCheck(expected)


def one_site_guesses(space: TangentSpace, count: int, seed: int) -> Blocks:
    shape = count, *space.tensors.shape[:2], space.tensors.shape[1]
    rows = seeded_normal(shape, space.tensors, seed) @ space.tensors.flatten(2)
    return space.coordinates(rows.flatten(1))


def rough_search(
    pencil: Pencil, cuts: NormCuts, guesses: Blocks, count: int, seed: int
) -> tuple[Blocks, float]:
    """Better guesses, and their lowest energy.

    It looks for one level more than is wanted, lest it mistake the order of two close ones.
    """
    frames = cuts.frames(defaults.COARSE_NORM_CUT)
    start = start_vectors(cuts.coordinates(frames, guesses), count, seed, defaults.START_NOISE)
    if not any(block.numel() for block in start):
        return guesses, -math.inf
    rough = defaults.COARSE_TOLERANCE, defaults.COARSE_STEPS
    search = lobpcg(pencil.within(frames), start, count + 1, *rough)
    return times(frames, search.candidates), search.lowest_value


def start_vectors(guesses: Blocks, count: int, seed: int, size: float) -> Blocks:
    """At least `count` in each sector, with noise of this size for any hidden symmetry."""
    start = []
    for guess in guesses:
        guess = torch.nn.functional.pad(guess, (0, max(count - guess.shape[1], 0)))[:, : len(guess)]
        noise = seeded_normal(guess.shape, guess, seed + 1) / max(len(guess), 1) ** 0.5
        start.append(guess + noise * torch.where(guess.any(0), size, defaults.START_NOISE))
    return start


def _made_positive(rough: Tensor) -> Tensor:
    """A rough N in the scaled basis, with its noise lifted to a positive floor."""
    weights, axes = torch.linalg.eigh(hermitian(rough))
    return axes * weights.abs().clamp_min((-weights[0]).clamp(*defaults.COARSE_FLOOR)) @ axes.mH
