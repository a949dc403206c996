"""Leaving out the directions in which N_q is no larger than its noise."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.direct.pencil import Eigenproblem, times
from torchpeps.excitations.operators.effective_hamiltonian import EffectiveOperators
from torchpeps.linalg.subspaces import Blocks, beyond, hermitian, overlaps, whitening

_NOISE_MARGIN = 100  # keep eigenvalues of N above this multiple of its most negative one
_LARGEST_CUT = 0.02  # beyond it, χ is too small
_HIGH_CUT = 1e-5  # from here up a cut costs accuracy
_STEPS = 10, 3  # so it rises by the first factor below that, and by the second above
_ROUGH_ACCURACY = 3e-3  # of an N that only preconditions
_ROUGH_FLOOR = 0.03, 0.3  # that N is lifted to its noise, within these bounds, to be positive
_HARMLESS_AMPLIFICATION = 40  # of a product's error by 1/N, which `Precision` allows for


class Kept(NamedTuple):
    """What a norm cut keeps, in coordinates in which N is 1."""

    by_side: list[Blocks]  # the basis in each tangent space
    basis: Blocks  # of vectors x
    norms: Blocks

    def coordinates(self, vectors: Blocks) -> Blocks:
        return self.residuals(times(self.norms, vectors))

    def residuals(self, covectors: Blocks) -> Blocks:
        return times([basis.mH for basis in self.basis], covectors)

    @property
    def tightening(self) -> float:
        """The factor on an accuracy, for these coordinates divide by small eigenvalues of N."""
        squares = torch.cat([basis.abs().square().sum(0) for basis in self.basis])
        return _HARMLESS_AMPLIFICATION / max([_HARMLESS_AMPLIFICATION, *squares.tolist()])


class NormCuts:
    """Cuts through the spectrum of N on plain tensors B, relative to its largest eigenvalue.

    The truncation's error is about the same for all tensors of one size, and low levels lie mostly
    where N is large. So this spectrum, and not that in the scaled basis, is the one to cut. The
    cut starts at N's noise and may rise, unless the user has fixed it.

    With pairing no cut removes the one-site operators, which generate its zero modes. `norms` holds
    the N of each of the pencil's sides.
    """

    def __init__(self, problem: Eigenproblem, norms: list[Blocks]) -> None:
        self._pencil, self._fixed, self._kept = problem.main, problem.norm_cut, dict[float, Kept]()
        self._spaces = [side.space for side in problem.main.sides]
        self._norms = [list(map(hermitian, side)) for side in norms]
        self._spectra = [
            [torch.linalg.eigh(s[:, None] * n * s) for s, n in zip(x.scales, side, strict=True)]
            for x, side in zip(self._spaces, self._norms, strict=True)
        ]
        weights = torch.cat([x.eigenvalues for side in self._spectra for x in side])
        self._largest = max(float(weights.max()), 1e-300)
        self._least = float(weights.min()) / self._largest

    @staticmethod
    def preconditioning(problem: Eigenproblem, smaller: list[EffectiveOperators]) -> "NormCuts":
        """From N at the smallest χ, unless the user's own cut needs the true one."""
        rough = bool(smaller) and problem.norm_cut is None
        pencil = problem.main._replace(operators=smaller[0]) if rough else problem.main
        accuracy = _ROUGH_ACCURACY if rough else pencil.precision.for_matrices
        norms = [x.times(x.space.identity(), accuracy, norm_only=True).n for x in pencil.sides]
        return NormCuts(problem, [list(map(_made_positive, x)) if rough else x for x in norms])

    @property
    def first(self) -> float:
        """N is positive, so its most negative eigenvalue measures its error."""
        noise = min(max(-_NOISE_MARGIN * self._least, 0.0), _LARGEST_CUT)
        return noise if self._fixed is None else self._fixed

    def may_rise(self, cut: float) -> bool:
        return self._fixed is None and cut < _LARGEST_CUT

    def kept(self, cut: float) -> Kept:
        if cut not in self._kept:
            bases = [self._bases(side, cut) for side in range(len(self._norms))]
            self._kept[cut] = Kept(bases, *map(self._pencil.stacked, (bases, self._norms)))
        return self._kept[cut]

    def squared_norms(self, residuals: Blocks) -> Tensor:
        """Of residuals, with N's inverse, where N is not trusted to be below 1."""
        return torch.cat([x.abs().square().sum(0) for x in times(self._inverse_roots, residuals)])

    def above(self, cut: float, spurious: Blocks | None = None) -> float:
        """The next cut: well above this one, and above where these vectors lie.

        A cut costs accuracy, and a high one costs much, so it rises in small steps from there.
        """
        weights = []
        unscale = self._pencil.stacked([[(1 / s).diag() for s in x.scales] for x in self._spaces])
        if spurious:
            norms = map(overlaps, spurious, times(self.kept(cut).norms, spurious))
            sizes = (x.abs().square().sum(0) for x in times(unscale, spurious))
            weights = torch.cat(list(map(torch.div, norms, sizes))).tolist()
        (large, small), culprit = _STEPS, min(weights, default=0) / self._largest
        step = large if cut < _HIGH_CUT else small
        wanted = max(step * cut, small * culprit, large * abs(self._least), defaults.METRIC_FLOOR)
        return min(wanted, _LARGEST_CUT)

    @cached_property
    def _inverse_roots(self) -> Blocks:
        spectra = (map(torch.linalg.eigh, side) for side in self._norms)
        return self._pencil.stacked(
            [[(u / w.clamp_min(1).sqrt()).mH for w, u in x] for x in spectra]
        )

    def _bases(self, side: int, cut: float) -> Blocks:
        space, bases = self._spaces[side], []
        protected = self._pencil.paired and space.one_site_operators()
        for sector, (values, axes) in enumerate(self._spectra[side]):
            kept = space.scales[sector][:, None] * axes[:, values > cut * self._largest]
            kept = torch.linalg.qr(kept).Q
            if protected:
                kept = torch.cat([kept, beyond(kept, protected[sector])], dim=1)
            norm = kept.mH @ self._norms[side][sector] @ kept
            bases.append(kept @ whitening(norm, self._pencil.precision.resolution))
        return bases


def _made_positive(rough: Tensor) -> Tensor:
    """A rough N in the scaled basis, with its noise lifted to a positive floor."""
    weights, axes = torch.linalg.eigh(hermitian(rough))
    return axes * weights.abs().clamp_min((-weights[0]).clamp(*_ROUGH_FLOOR)) @ axes.mH
