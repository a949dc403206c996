"""The modes of M·x = ω·Σ·x within a span, and which of them are levels."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpeps.excitations.bogoliubov import are_levels, as_energies, general_modes
from torchpeps.excitations.direct.pencil import Pencil
from torchpeps.excitations.direct.spans import Span, generator_products, generator_vectors
from torchpeps.linalg.subspaces import hermitian, overlaps, product, whitening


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
    if pencil.pairing:
        triples = zip(every, generator_products(pencil), generator_vectors(pencil), strict=True)
        for sector, (modes, (_, ng, _), generators) in enumerate(triples):
            shares = product(ng.mH, modes.span.x).abs().square().sum(0)
            weights = product(generators.mH, modes.span.n).abs().square().sum(0)
            kept[sector] = modes.chosen(are_levels(modes.frequencies, modes.norms, shares, weights))
    dark = sum(len(a.frequencies) - len(b.frequencies) for a, b in zip(every, kept, strict=True))
    return [modes.chosen(modes.energies.argsort()) for modes in kept], dark


def lowest_overall(by_sector: list[Modes], count: int, at_least: int = 0) -> list[Modes]:
    """The `count` lowest of all sectors' ascending modes, and `at_least` so many of each."""
    ranks = torch.cat([modes.energies for modes in by_sector]).argsort().argsort()
    parts = (ranks < count).split([len(modes.frequencies) for modes in by_sector])
    for part in parts:
        part[:at_least] = True
    return list(map(Modes.chosen, by_sector, parts))


def modes_in(span: Span, floor: float, symmetrise: Callable[[Tensor], Tensor] = hermitian) -> Modes:
    """Those with a positive norm, and one of each unstable pair. The others belong to -q.

    Directions in which N is not above the `floor` are left out.
    """
    white = whitening(symmetrise(span.x.mH @ span.n), floor)
    m = white.mH @ symmetrise(span.x.mH @ span.m) @ white
    if not span.paired:
        frequencies, mixing = torch.linalg.eigh(m)
        return Modes(frequencies, span.mixed(white @ mixing))
    signs, axes = torch.linalg.eigh(-white.mH @ symmetrise(span.x.mH @ span.sigma) @ white)
    frequencies, mixing = general_modes((axes.mH @ m @ axes)[None], int((signs < 0).sum()))
    return Modes(frequencies[0], span.mixed(product(white @ axes, mixing[0])))
