"""The modes of M·x = ω·Σ·x within a span, and which of them are levels.

A *dark* mode has much v and little overlap with the spins. It belongs to the curvature of the
manifold, and not to the model. The full K makes several at D ≥ 3, and K' hardly any.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpeps.excitations.solvers.pencil import Pencil
from torchpeps.excitations.solvers.spans import Span, generator_products, generator_vectors
from torchpeps.linalg.subspaces import hermitian, overlaps, product, whitening

MOSTLY_U = 0.7  # of u†·N·u - v†·N·v; dark modes of the Heisenberg model at D = 3 have 0 to 0.63
BRIGHT = 0.2  # of a mode, within the span of the generators; a level may split among several
_ZERO_NORM = 1e-5  # with less, rounding cannot tell a stable mode from an unstable one


class Modes(NamedTuple):
    """Those of one sector, with x†·|Σ|·x = 1."""

    frequencies: Tensor  # complex with pairing
    span: Span

    @property
    def norms(self) -> Tensor:
        """x†·Σ·x, which is 1 without pairing, and 0 for a zero mode or an unstable one."""
        return overlaps(self.span.x, self.span.sigma)

    @property
    def energies(self) -> Tensor:
        return as_energies(self.frequencies + 0j, self.norms)

    def residuals(self, span: Span | None = None) -> Tensor:
        """With their own products, or with those of the same vectors in `span`."""
        span = span or self.span
        return span.m - span.sigma * self.frequencies

    def chosen(self, columns: Tensor | slice) -> "Modes":
        return Modes(self.frequencies[columns], self.span.chosen(columns))

    def joined(self, other: "Modes") -> "Modes":
        return Modes(torch.cat([self.frequencies, other.frequencies]), self.span.joined(other.span))

    def solved_again(self, span: Span) -> "Modes":
        """With the products of an orthonormal span that holds their u and v."""
        if span.paired:  # the Rayleigh quotient of a zero mode would divide by zero
            found = modes_in(span, 0.0)
            likeness = product(self.span.n.mH, found.span.x).abs().square().sum(0)
            return found.chosen(likeness.argsort(descending=True)[: len(self.frequencies)])
        span = span.at(self.span.x)
        norms = overlaps(span.x, span.n)
        return Modes(overlaps(span.x, span.h) / norms, span.mixed(norms.abs().rsqrt().diag()))


def levels_among(pencil: Pencil, every: list[Modes]) -> tuple[list[Modes], int]:
    """Each sector's modes in ascending order and without the dark ones, and how many those are."""
    kept = list(every)
    for sector, (_, ng, _) in enumerate(generator_products(pencil) if pencil.pairing else []):
        modes, generators = every[sector], generator_vectors(pencil)[sector]
        shares = product(ng.mH, modes.span.x).abs().square().sum(0)
        shares = shares.where(
            ~is_unstable(modes.frequencies, modes.norms), spin_weights(modes.span.n, generators)
        )
        kept[sector] = modes.chosen((shares > BRIGHT) | (modes.norms > MOSTLY_U))
    dark = sum(len(a.frequencies) - len(b.frequencies) for a, b in zip(every, kept, strict=True))
    return [modes.chosen(modes.energies.argsort()) for modes in kept], dark


def spin_weights(covectors: Tensor, generators: Tensor) -> Tensor:
    """How much each mode moves the spins. An instability that hardly does points to no order.

    A state of small D may break, very weakly, a rotation about its own moments. That generator has
    a tiny norm, and its mode can be unstable: 2.4i meV for NiPS₃'s model, with a weight of 0.003.
    """
    return product(covectors.mH, generators).abs().square().sum(-1)


def lowest_overall(by_sector: list[Modes], count: int, at_least: int = 0) -> list[Modes]:
    """The `count` lowest of all sectors' ascending modes, and `at_least` so many of each."""
    ranks = torch.cat([modes.energies for modes in by_sector]).argsort().argsort()
    parts = (ranks < count).split([len(modes.frequencies) for modes in by_sector])
    for part in parts:
        part[:at_least] = True
    return list(map(Modes.chosen, by_sector, parts))


def is_unstable(frequencies: Tensor, norms: Tensor) -> Tensor:
    return frequencies.imag.abs() > norms.abs()


def as_energies(frequencies: Tensor, norms: Tensor) -> Tensor:
    """As for phonons, an imaginary frequency counts as negative."""
    return torch.where(is_unstable(frequencies, norms), -frequencies.imag.abs(), frequencies.real)


def modes_in(span: Span, floor: float, symmetrise: Callable[[Tensor], Tensor] = hermitian) -> Modes:
    """Those with a positive norm, and one of each unstable pair. The others belong to -q.

    Directions in which N is not above the `floor` are left out.
    """
    white = whitening(symmetrise(span.x.mH @ span.n), floor)
    m = white.mH @ symmetrise(span.x.mH @ span.m) @ white
    if not span.paired:
        frequencies, mixing = torch.linalg.eigh(m)
        return Modes(frequencies, span.mixed(white @ mixing))
    sigma = white.mH @ symmetrise(span.x.mH @ span.sigma) @ white
    frequencies, mixing = torch.linalg.eig(sigma @ m)
    sigma = sigma.to(mixing)
    norms = overlaps(mixing, sigma @ mixing)
    # Counting tells where rounding blurs the signs, as it does at a zero mode.
    count = round(float(len(m) + sigma.diagonal().real.sum()) / 2)
    kept = (norms + frequencies.imag).argsort(descending=True)[:count]
    mixing = _orthogonal(mixing[:, kept], sigma, norms[kept] > _ZERO_NORM)
    return Modes(frequencies[kept], span.mixed(product(white, mixing)))


def batch_of_modes(m: Tensor, half: int) -> tuple[Tensor, Tensor]:
    """The frequencies and unit vectors of `modes_in`, for many paired M in bases where |Σ| is 1.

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


def _orthogonal(mixing: Tensor, sigma: Tensor, stable: Tensor) -> Tensor:
    """`eig` leaves degenerate modes at an angle, which would count their weight wrongly."""
    vectors = mixing[:, stable] / overlaps(mixing, sigma @ mixing)[stable].sqrt()
    sizes, axes = torch.linalg.eigh(vectors.mH @ sigma @ vectors)
    vectors = vectors @ (axes * sizes.rsqrt()) @ axes.mH
    mixing[:, stable] = vectors / torch.linalg.vector_norm(vectors, dim=0)
    return mixing
