"""The modes of M·x = ω·Σ·x within a span, and which of them are levels.

In directions where N is faint, K is large, and an optimum among symmetric tensors is often a saddle
among all. That makes *dark* modes: they are unstable or nearly so, and no one-site operator reaches
them. They belong to the manifold's curvature, and not to the model.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.solvers.errors import overlaps
from torchpeps.excitations.solvers.spans import Span
from torchpeps.linalg.lobpcg import whitening
from torchpeps.linalg.subspaces import product


class Modes(NamedTuple):
    """Those of one sector, with x†·|Σ|·x = 1."""

    frequencies: Tensor  # complex
    span: Span

    @property
    def norms(self) -> Tensor:
        """x†·Σ·x, which is 1 without pairing, and 0 for a zero mode or an unstable one."""
        return overlaps(self.span.x, self.span.sigma)

    @property
    def energies(self) -> Tensor:
        return as_energies(self.frequencies, self.norms)

    def residuals(self, span: Span) -> Tensor:
        """With the images of the same pairs in `span`."""
        return span.m - span.sigma * self.frequencies

    def chosen(self, columns: Tensor) -> "Modes":
        return Modes(self.frequencies[columns], self.span.chosen(columns))

    def levels(self, one_site: Tensor, brightness: float) -> "Modes":
        """Without the dark ones, in ascending order.

        A mode stays if this share of it lies in the `one_site` frame, or if it is mostly u.
        """
        shares = product(one_site.mH, self.span.n).abs().square().sum(0)
        kept = self.chosen((shares > brightness) | (self.norms > defaults.DARK_NORM))
        return kept.chosen(kept.energies.argsort())


def is_unstable(frequencies: Tensor, norms: Tensor) -> Tensor:
    return frequencies.imag.abs() > norms.abs()


def as_energies(frequencies: Tensor, norms: Tensor) -> Tensor:
    """As for phonons, an imaginary frequency counts as negative."""
    return torch.where(is_unstable(frequencies, norms), -frequencies.imag.abs(), frequencies.real)


def batch_of_modes(m: Tensor, half: int) -> tuple[Tensor, Tensor]:
    """The frequencies and unit vectors of `modes_in`, for many M in bases where |Σ| is 1.

    If M = R·R† is positive, they come from the Hermitian R†·Σ·R, which is several times faster.
    """
    roots, failures = torch.linalg.cholesky_ex(m)
    roots = roots.where(failures[:, None, None] == 0, 0)
    signed = torch.cat([roots[:, :half], -roots[:, half:]], dim=1)
    values, mixing = (x[..., -half:] for x in torch.linalg.eigh(roots.mH @ signed))
    frequencies, vectors = values + 0j, torch.nn.functional.normalize(signed @ mixing, dim=1) + 0j
    identity = torch.ones_like(m[0, 0]).diag()
    for n in failures.nonzero().flatten().tolist():
        modes = modes_in(Span(identity, m[n], identity, 0 * identity, half), 0.0)
        frequencies[n], vectors[n] = modes.frequencies, modes.span.x
    return frequencies, vectors


def modes_in(span: Span, floor: float) -> Modes:
    """Those with a positive norm, and one of each unstable pair. The others belong to -q."""
    span = span.mixed(whitening(span.x.mH @ span.n, floor))
    m, sigma = ((small := span.x.mH @ image) / 2 + small.mH / 2 for image in (span.m, span.sigma))
    frequencies, mixing = torch.linalg.eig(sigma @ m)
    sigma = sigma.to(mixing)
    norms = overlaps(mixing, sigma @ mixing)
    # Counting tells where rounding blurs the signs, as it does at a zero mode.
    count = round(float(len(m) + sigma.diagonal().real.sum()) / 2)
    kept = (norms + frequencies.imag).argsort(descending=True)[:count]
    mixing = _orthogonal(mixing[:, kept], sigma, norms[kept] > defaults.ZERO_MODE_NORM)
    return Modes(frequencies[kept], span.mixed(mixing))


def _orthogonal(mixing: Tensor, sigma: Tensor, stable: Tensor) -> Tensor:
    """`eig` leaves degenerate modes at an angle, which would count their weight wrongly."""
    vectors = mixing[:, stable] / overlaps(mixing, sigma @ mixing)[stable].sqrt()
    sizes, axes = torch.linalg.eigh(vectors.mH @ sigma @ vectors)
    vectors = vectors @ (axes * sizes.rsqrt()) @ axes.mH
    mixing[:, stable] = vectors / torch.linalg.vector_norm(vectors, dim=0)
    return mixing
