"""Pairs x = (u, v), together with their images under the matrices."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpeps.excitations.solvers.norm_cuts import NormCuts
from torchpeps.excitations.solvers.pencil import Eigenproblem, Pencil, Products, conjugated
from torchpeps.linalg.lobpcg import Blocks
from torchpeps.linalg.subspaces import beyond, product


class Span(NamedTuple):
    """Pairs of one sector as columns. The first `half` rows are u."""

    x: Tensor
    h: Tensor  # the diagonal blocks of M, times x
    n: Tensor  # |Σ|·x
    k: Tensor  # the rest of M·x
    half: int

    @property
    def m(self) -> Tensor:
        return self.h + self.k

    @property
    def sigma(self) -> Tensor:
        return torch.cat([self.n[: self.half], -self.n[self.half :]])

    def mixed(self, coefficients: Tensor) -> "Span":
        x, h, n, k = (product(part, coefficients) for part in self[:4])
        return Span(x, h, n, k, self.half)

    def chosen(self, columns: Tensor) -> "Span":
        x, h, n, k = (part[:, columns] for part in self[:4])
        return Span(x, h, n, k, self.half)

    def outside(self, residuals: Tensor) -> Tensor:
        """What is left of them within this span is the products' noise, which no step removes."""
        return residuals - product(self.x, product(self.x.mH, residuals))

    def at(self, pairs: Tensor) -> "Span":
        """The images of pairs that lie within this span, whose columns must be orthonormal."""
        return self.mixed(product(self.x.mH, pairs))


def sides(pencil: Pencil) -> list[Pencil]:
    """The pencil at q, and that at -q unless it is the conjugate."""
    if pencil.opposite is None:
        return [pencil]
    return [pencil, pencil._replace(space=pencil.opposite, opposite=pencil.space, sign=-1)]


def stacked(by_side: list[Blocks]) -> Blocks:
    """Matrices on pairs, from those on the tangent space of each side."""
    lower = by_side[0] if len(by_side) == 1 else conjugated(by_side[1])
    return list(map(torch.block_diag, by_side[0], lower))


def pair_cuts(problem: Eigenproblem, norms: list[Blocks]) -> NormCuts:
    """Cuts that keep the one-site operators, from the N of each side."""
    spaces = [side.space for side in sides(problem.main)]
    scales = [torch.cat(pair) for pair in zip(spaces[0].scales, spaces[-1].scales, strict=True)]
    protected = stacked([space.one_site_operators() for space in spaces])
    return NormCuts(scales, stacked(norms), problem.precision, problem.norm_cut, protected)


def whole(pencil: Pencil, accuracy: float, checked: bool) -> list[Span]:
    """The full matrices."""
    pencils = sides(pencil)
    identities = [side.space.identity() for side in pencils]
    return _spans(identities, [side.matrices(accuracy, checked) for side in pencils])


def extended(
    pencil: Pencil, known: list[Span] | None, pairs: Blocks, accuracy: float, least: float = 0.0
) -> list[Span]:
    """Orthonormal spans that hold the known ones, and the u and the v of these pairs by themselves.

    Parts whose norm is not above `least` are left out. Where u and v share a space, each product
    serves both.
    """
    pencils, new = sides(pencil), []
    for lower, side in enumerate(pencils):
        blocks = []
        for sector, basis in enumerate(side.space.bases):
            half = pencil.space.bases[sector].shape[1]
            parts = _parts(pairs[sector], half, lower, len(pencils) == 1, basis)
            norms = torch.linalg.vector_norm(parts, dim=0)
            old = known[sector].x if known else parts.new_zeros(len(pairs[sector]), 0)
            old = old[half:].conj() if lower else old[:half]
            blocks.append(beyond(old, parts[:, norms > least] / norms[norms > least]))
        new.append(blocks)
    spans = _spans(new, [side.times(x, accuracy) for side, x in zip(pencils, new, strict=True)])
    return list(map(_joined, known, spans)) if known else spans


def images(pencil: Pencil, pairs: Blocks, accuracy: float) -> list[Span]:
    return list(map(Span.at, extended(pencil, None, pairs, accuracy), pairs))


def _parts(pairs: Tensor, half: int, lower: int, shared: bool, like: Tensor) -> Tensor:
    """The vectors that a side's own tangent space must hold."""
    u, v = pairs[:half], pairs[half:]
    parts = torch.cat([u, v], dim=1) if shared else v.conj() if lower else u
    if parts.is_complex() and not like.is_complex():
        return torch.cat([parts.real, parts.imag], dim=1)
    return parts.to(like.dtype)


def _spans(vectors: list[Blocks], products: list[Products]) -> list[Span]:
    x, h, n, k = (
        stacked(by_side) for by_side in (vectors, *map(list, zip(*products, strict=True)))
    )
    halves = [len(block) for block in vectors[0]]
    swapped = [matrix.roll(half, 0) for matrix, half in zip(k, halves, strict=True)]
    return list(map(Span, x, h, n, swapped, halves))


def _joined(first: Span, second: Span) -> Span:
    x, h, n, k = (torch.cat(pair, dim=1) for pair in zip(first[:4], second[:4], strict=True))
    return Span(x, h, n, k, first.half)
