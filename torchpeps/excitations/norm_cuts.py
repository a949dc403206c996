"""Leaving out the directions in which N_q is no larger than its noise."""

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.tangent import TangentSpace
from torchpeps.linalg.lobpcg import Blocks


class NormCuts:
    """Cuts through the spectrum of N on plain tensors B, relative to its largest eigenvalue.

    The truncation's error is about the same for all tensors of one size, and low levels lie mostly
    where N is large. So this spectrum, and not that in the scaled basis, is the one to cut.
    """

    def __init__(self, space: TangentSpace, norms: Blocks, tolerance: float) -> None:
        self._scales, self._resolution = space.scales, max(tolerance / 30, 1e-7)
        self.tolerance = tolerance
        self._norms = [(norm + norm.mH) / 2 for norm in norms]
        self._spectra = [
            torch.linalg.eigh(scale[:, None] * norm * scale)
            for norm, scale in zip(self._norms, self._scales, strict=True)
        ]
        weights = torch.cat([spectrum.eigenvalues for spectrum in self._spectra])
        self._largest = max(float(weights.max()), 1e-300)
        self._least = float(weights.min()) / self._largest

    @property
    def noise(self) -> float:
        """N is positive, so its most negative eigenvalue measures its error."""
        return min(max(-defaults.NOISE_MARGIN * self._least, 0.0), defaults.LARGEST_NORM_CUT)

    def frames(self, cut: float) -> Blocks:
        """Coordinates for what a cut keeps, in which N is 1."""
        frames = []
        for (values, axes), norm, scale in zip(
            self._spectra, self._norms, self._scales, strict=True
        ):
            kept = torch.linalg.qr(scale[:, None] * axes[:, values > cut * self._largest]).Q
            sizes, mixing = torch.linalg.eigh(kept.mH @ norm @ kept)
            resolved = sizes > self._resolution
            frames.append(kept @ mixing[:, resolved] / sizes[resolved].sqrt())
        return frames

    def coordinates(self, frames: Blocks, vectors: Blocks) -> Blocks:
        """Those of the vectors' parts that these frames keep."""
        return [f.mH @ n @ x for f, n, x in zip(frames, self._norms, vectors, strict=True)]

    def lengths(self, residuals: Blocks) -> Tensor:
        """The squared norms of residuals with N's inverse, where N is not trusted to be below 1."""
        squares = []
        for norm, block in zip(self._norms, residuals, strict=True):
            weights, axes = torch.linalg.eigh(norm)
            squares.append(weights.clamp_min(1).reciprocal() @ (axes.mH @ block).abs().square())
        return torch.cat(squares)

    def above(self, cut: float, vectors: Blocks, spurious: Tensor) -> float:
        """The next cut: well above this one, and above where the spurious vectors lie.

        A cut costs accuracy, and a high one costs much, so it rises in small steps from there.
        """
        weights = [
            (x.conj() * (norm @ x)).sum(0).real / (x / scale[:, None]).abs().square().sum(0)
            for x, norm, scale in zip(vectors, self._norms, self._scales, strict=True)
        ]
        culprit = min((torch.cat(weights)[spurious] / self._largest).tolist(), default=0)
        step = 10 if cut < defaults.HIGH_NORM_CUT else 3
        wanted = max(step * cut, 3 * culprit, 10 * abs(self._least), defaults.METRIC_FLOOR)
        return min(wanted, defaults.LARGEST_NORM_CUT)


def made_positive(rough: Tensor) -> Tensor:
    """A rough N in the scaled basis, with its noise lifted to a positive floor."""
    weights, axes = torch.linalg.eigh((rough + rough.mH) / 2)
    return axes * weights.abs().clamp_min((-weights[0]).clamp(0.03, 0.3)) @ axes.mH
