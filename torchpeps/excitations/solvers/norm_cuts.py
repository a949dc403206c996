"""Leaving out the directions in which N_q is no larger than its noise."""

import math

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.solvers.precision import Precision
from torchpeps.linalg.lobpcg import Blocks, whitening
from torchpeps.linalg.subspaces import beyond, hermitian, product


class NormCuts:
    """Cuts through the spectrum of N on plain tensors B, relative to its largest eigenvalue.

    The truncation's error is about the same for all tensors of one size, and low levels lie mostly
    where N is large. So this spectrum, and not that in the scaled basis, is the one to cut. The
    cut starts at N's noise and may rise, unless the user has `fixed` it.

    No cut removes the `protected` vectors. Pairing needs the one-site operators whole, for they
    generate the symmetries that make its zero modes.
    """

    def __init__(
        self,
        scales: Blocks,
        norms: Blocks,
        precision: Precision,
        fixed: float | None,
        protected: Blocks | None = None,
    ) -> None:
        self._scales, self._fixed, self._protected = scales, fixed, protected
        self.tolerance, self.resolution = precision.tolerance, precision.resolution
        self._frames = dict[float, Blocks]()
        self._norms = [hermitian(norm) for norm in norms]
        self._spectra = [
            torch.linalg.eigh(scale[:, None] * norm * scale)
            for norm, scale in zip(self._norms, self._scales, strict=True)
        ]
        weights = torch.cat([spectrum.eigenvalues for spectrum in self._spectra])
        self._largest = max(float(weights.max()), 1e-300)
        self._least = float(weights.min()) / self._largest

    @property
    def first(self) -> float:
        """N is positive, so its most negative eigenvalue measures its error."""
        noise = min(max(-defaults.NOISE_MARGIN * self._least, 0.0), defaults.LARGEST_NORM_CUT)
        return noise if self._fixed is None else self._fixed

    def may_rise(self, cut: float) -> bool:
        return self._fixed is None and cut < defaults.LARGEST_NORM_CUT

    @property
    def protected(self) -> Blocks:
        """The frames of the protected vectors alone."""
        return self.frames(math.inf)

    def frames(self, cut: float) -> Blocks:
        """Coordinates for what a cut keeps, in which N is 1."""
        if cut not in self._frames:
            self._frames[cut] = [self._frame(sector, cut) for sector in range(len(self._norms))]
        return self._frames[cut]

    def coordinates(self, frames: Blocks, vectors: Blocks) -> Blocks:
        """Those of the vectors' parts that these frames keep."""
        triples = zip(frames, self._norms, vectors, strict=True)
        return [product(f.mH, product(n, x)) for f, n, x in triples]

    def lengths(self, residuals: Blocks) -> Tensor:
        """The squared norms of residuals with N's inverse, where N is not trusted to be below 1."""
        squares = []
        for norm, block in zip(self._norms, residuals, strict=True):
            weights, axes = torch.linalg.eigh(norm)
            squares.append(
                weights.clamp_min(1).reciprocal() @ product(axes.mH, block).abs().square()
            )
        return torch.cat(squares)

    def above(self, cut: float, vectors: Blocks, spurious: Tensor) -> float:
        """The next cut: well above this one, and above where the spurious vectors lie.

        A cut costs accuracy, and a high one costs much, so it rises in small steps from there.
        """
        weights = [
            (x.conj() * product(norm, x)).sum(0).real / (x / scale[:, None]).abs().square().sum(0)
            for x, norm, scale in zip(vectors, self._norms, self._scales, strict=True)
        ]
        culprit = min((torch.cat(weights)[spurious] / self._largest).tolist(), default=0)
        large, small = defaults.NORM_CUT_STEPS
        step = large if cut < defaults.HIGH_NORM_CUT else small
        wanted = max(step * cut, small * culprit, large * abs(self._least), defaults.METRIC_FLOOR)
        return min(wanted, defaults.LARGEST_NORM_CUT)

    def _frame(self, sector: int, cut: float) -> Tensor:
        values, axes = self._spectra[sector]
        kept = self._scales[sector][:, None] * axes[:, values > cut * self._largest]
        kept = torch.linalg.qr(kept).Q
        if self._protected is not None:
            kept = torch.cat([kept, beyond(kept, self._protected[sector])], dim=1)
        return kept @ whitening(kept.mH @ self._norms[sector] @ kept, self.resolution)
