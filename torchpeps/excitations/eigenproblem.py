"""H_q B = ω N_q B at one momentum, and the confirmation of its levels at a second χ.

N_q has eigenvalues down to the truncation error, and dividing by them makes levels that are not
real. A real level barely moves at a second χ, and its change gives its error; a spurious one jumps.
"""

import math
from collections.abc import Callable

import torch

from torchpeps import defaults
from torchpeps.environments.response import Tally
from torchpeps.excitations.candidates import Candidates, assess, overlaps, rayleigh, unmeasured
from torchpeps.excitations.matrices import by_layer_swap
from torchpeps.excitations.norm_cuts import NormCuts, made_positive
from torchpeps.excitations.operators import EffectiveOperators
from torchpeps.excitations.tangent import TangentSpace
from torchpeps.linalg.lobpcg import Blocks, Pencil, eigenpairs, lobpcg
from torchpeps.linalg.subspaces import seeded_normal


class Eigenproblem:
    """Energies are in units of the model's scale.

    Args:
        operators: those at the χ asked for.
        second: those that confirm levels, or None for no confirmation and no error.
        norm_cut: relative to N's largest eigenvalue, or None to follow its noise.
        tolerance: on an eigenvector's residual.
    """

    def __init__(
        self,
        space: TangentSpace,
        operators: EffectiveOperators,
        second: EffectiveOperators | None,
        norm_cut: float | None,
        tolerance: float,
    ) -> None:
        self.space, self.operators, self.second = space, operators, second
        self.norm_cut, self.tolerance = norm_cut, tolerance
        self.single = tolerance >= defaults.SINGLE_PRECISION_TOLERANCE
        self.tally, self.steps = Tally(), 0
        self._expected = -math.inf  # the lowest level, where a search at a small χ has found it
        # Scaling faint directions up to order 1 scales up the linear solver's error in them too.
        # Past a limit that error makes spurious levels, so even rough products keep below it.
        faintest = float(torch.cat(space.scales).min()) ** 2
        self._strictness, self._loosest = min(faintest / 1e-6, 1.0), faintest / 1e-3

    def lowest(self, count: int, guide: EffectiveOperators, seed: int) -> Candidates:
        """By LOBPCG, preconditioned with the cheap N of `guide`.

        A spurious level shows where the noise lies, and the cut rises past it for another search.
        """
        if guide is self.operators or self.norm_cut is not None:
            cuts = NormCuts(self.space, self._matrices(self.operators, True)[1], self.tolerance)
        else:
            rough = self._apply(guide, self.space.identity(), 3e-3, self.single, norm_only=True)[1]
            cuts = NormCuts(self.space, list(map(made_positive, rough)), self.tolerance)
        guesses = self._guesses(count, guide, cuts, seed)
        cut = cuts.noise if self.norm_cut is None else self.norm_cut
        while True:
            self.tally.converged = True  # only the last search counts
            found = self._search(cuts, cut, guesses, count, seed)
            if (found.converged and found.real.all()) or not self._may_rise(cut):
                return found
            cut = cuts.above(cut, found.vectors, ~found.real)

    def spectrum(self) -> Candidates:
        """Every level, from the full matrices. The cut rises until the lowest level is real."""
        h, n = self._matrices(self.operators)
        other = None
        if self.second is self.operators:
            other = h, n
        elif self.second is not None:
            other = self._matrices(self.second, accuracy=self.tolerance / 10)
        cuts = NormCuts(self.space, n, self.tolerance)
        cut = cuts.noise if self.norm_cut is None else self.norm_cut
        while True:
            vectors = [
                frame @ eigenpairs(frame.mH @ h_block @ frame, frame.mH @ n_block @ frame, 0.0)[1]
                for frame, h_block, n_block in zip(cuts.frames(cut), h, n, strict=True)
            ]
            products = _times(h, vectors), _times(n, vectors)
            checks = other and (_times(other[0], vectors), _times(other[1], vectors))
            found = assess(vectors, products, checks, cuts, cut, True)
            lowest = found.energies.argsort().argsort() == 0
            if not (lowest & ~found.real).any() or not self._may_rise(cut):
                return self._polished(found) if self.single else found
            cut = cuts.above(cut, vectors, lowest)

    def _may_rise(self, cut: float) -> bool:
        return self.norm_cut is None and cut < defaults.LARGEST_NORM_CUT

    def _tightened(self, accuracy: float, single: bool) -> float:
        return max(min(accuracy * self._strictness, self._loosest), 1e-6 if single else 1e-12)

    def _apply(
        self,
        operators: EffectiveOperators,
        blocks: Blocks,
        accuracy: float,
        single: bool,
        norm_only: bool = False,
    ) -> tuple[Blocks, Blocks]:
        rows = self.space.pack(blocks)
        if not len(rows):
            return blocks, blocks
        accuracy = self._tightened(accuracy, single)
        h, n = operators.apply(self.space.q, rows, accuracy, self.tally, single, norm_only)
        return self.space.unpack(h, blocks), self.space.unpack(n, blocks)

    def _matrices(
        self, operators: EffectiveOperators, norm_only: bool = False, accuracy: float | None = None
    ) -> tuple[Blocks, Blocks]:
        accuracy = accuracy or self.tolerance / (100 if self.single else 1000)
        found = None if norm_only else self._swapped(operators, accuracy)
        h, n = found or self._apply(
            operators, self.space.identity(), accuracy, self.single, norm_only
        )
        asymmetry = max(float((block - block.mH).abs().max()) for block in h + n)
        if self.single and not asymmetry < defaults.MATRIX_MARGIN * accuracy:
            self.single = False
            return self._matrices(operators, norm_only, accuracy)
        return h, n

    def _swapped(
        self, operators: EffectiveOperators, accuracy: float
    ) -> tuple[Blocks, Blocks] | None:
        """The matrices from half the solves, if an ordinary product with a random vector agrees.

        Where the step has the eigenvalue 1, as for a superposition of ordered states, only the
        adjoint solve notices.
        """
        tight = self._tightened(accuracy, self.single)
        found = by_layer_swap(operators, self.space, tight, self.tally, self.single)
        if found is None or operators is not self.operators:  # at the second χ, errors show a fault
            return found
        probe = [seeded_normal((len(h), 1), h, seed=0) / len(h) ** 0.5 for h in found[0]]
        products = self._apply(operators, probe, accuracy, self.single)[0]
        miss = (torch.cat(_times(found[0], probe)) - torch.cat(products)).abs().max()
        return found if miss < defaults.MATRIX_MARGIN * accuracy else None

    def _pencil(self, operators: EffectiveOperators, frames: Blocks) -> Pencil:
        care = _care(frames)

        def pencil(blocks: Blocks, accuracy: float) -> tuple[Blocks, Blocks]:
            h, n = self._apply(operators, _times(frames, blocks), accuracy * care, self.single)
            adjoints = [frame.mH for frame in frames]
            return _times(adjoints, h), _times(adjoints, n)

        return pencil

    def _guesses(self, count: int, guide: EffectiveOperators, cuts: NormCuts, seed: int) -> Blocks:
        """Random one-site operators on the state, improved by a rough search at the small χ.

        That looks for one level more than is wanted, lest it mistake the order of two close ones.
        """
        tensors, cheap = self.space.tensors, guide is not self.operators
        shape = count + cheap, *tensors.shape[:2], tensors.shape[1]
        rows = (seeded_normal(shape, tensors, seed) @ tensors.flatten(2)).flatten(1)
        guesses, frames = self.space.coordinates(rows), cuts.frames(defaults.GUIDE_NORM_CUT)
        start = _noisy(cuts.coordinates(frames, guesses), count, seed)
        if not cheap or not any(block.numel() for block in start):
            return guesses
        pencil = self._pencil(guide, frames)
        search = lobpcg(pencil, start, count + 1, defaults.GUIDE_TOLERANCE, defaults.GUIDE_STEPS)
        self._expected = search.lowest_value
        return _times(frames, search.candidates)

    def _watch(self, frames: Blocks) -> Callable[[Blocks, float], bool]:
        """Asks the second χ about a level that falls far below what was expected.

        Converging a spurious level, only to refute it, would take many more steps.
        """

        def astray(lowest: Blocks, value: float) -> bool:
            margin = defaults.SPURIOUS * max(abs(value), 1)
            if self.second is None or value > self._expected - margin:
                return False
            vectors = _times(frames, lowest)
            checks = self._apply(self.second, vectors, self.tolerance / 10, self.single)
            if abs(float(torch.cat(rayleigh(vectors, checks)[0])) - value) > margin:
                return True
            self._expected = value
            return False

        return astray

    def _search(
        self, cuts: NormCuts, cut: float, guesses: Blocks, count: int, seed: int
    ) -> Candidates:
        frames = cuts.frames(cut)
        start = _noisy(cuts.coordinates(frames, guesses), count, seed)
        if not any(block.numel() for block in start):
            return unmeasured(_times(frames, start), cut, converged=True)
        pencil = self._pencil(self.operators, frames)
        watch = self._watch(frames) if self._may_rise(cut) else None
        search = lobpcg(pencil, start, count, self.tolerance, defaults.LOBPCG_STEPS, watch)
        self.steps += search.steps
        vectors = _times(frames, search.vectors)
        if not search.converged and self._may_rise(cut):
            return unmeasured(vectors, cut, converged=False, refuted=search.astray)
        accuracy = self.tolerance * _care(frames)
        products = self._apply(self.operators, vectors, accuracy / 1000, single=False)
        residuals = rayleigh(vectors, products)[1]
        worst = max(
            float((frame.mH @ r).norm()) for frame, r in zip(frames, residuals, strict=True)
        )
        precise = worst < 30 * self.tolerance * count**0.5
        if self.single and search.converged and not precise:
            self.single, self._strictness = False, self._strictness / 30
            starts = zip(_times(frames, search.candidates), guesses, strict=True)
            return self._search(cuts, cut, [torch.cat(pair, 1) for pair in starts], count, seed)
        checks = None
        if self.second is self.operators:
            checks = products
        elif self.second is not None:
            checks = self._apply(self.second, vectors, accuracy / 100, self.single)
        return assess(vectors, products, checks, cuts, cut, search.converged and precise)

    def _polished(self, found: Candidates) -> Candidates:
        """The two lowest energies of each sector in double precision, or all if these move much."""
        lowest = [block[:, :2] for block in found.vectors]
        products = self._apply(self.operators, lowest, self.tolerance / 1000, single=False)
        energies = found.energies.clone()
        parts = energies.split([block.shape[1] for block in found.vectors])
        for part, better in zip(parts, rayleigh(lowest, products)[0], strict=True):
            part[:2] = better
        moved = (energies - found.energies).abs() / energies.abs().clamp_min(1)
        if (moved[found.real] > self.tolerance / 3).any():
            self.single = False
            return self.spectrum()
        return found._replace(energies=energies)


def _times(matrices: Blocks, blocks: Blocks) -> Blocks:
    return [matrix @ block for matrix, block in zip(matrices, blocks, strict=True)]


def _care(frames: Blocks) -> float:
    """By how much to tighten a product that is then divided by small eigenvalues of N."""
    largest = torch.cat([overlaps(frame, frame) for frame in frames]).max()
    return min(40 / float(largest), 1.0)


def _noisy(guesses: Blocks, count: int, seed: int) -> Blocks:
    """At least `count` start vectors in each sector, with noise for any hidden symmetry."""
    start = []
    for guess in guesses:
        guess = torch.nn.functional.pad(guess, (0, max(count - guess.shape[1], 0)))[:, : len(guess)]
        noise = seeded_normal(guess.shape, guess, seed + 1) / max(len(guess), 1) ** 0.5
        start.append(guess + defaults.START_NOISE * noise)
    return start
