"""Vectors x = (u, v) together with their products, from which every small problem is made."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchpeps.excitations.direct.pencil import Pencil, Products
from torchpeps.excitations.operators.generators import (
    orthonormalising,
    restricted,
    transposition_signs,
)
from torchpeps.linalg.subspaces import Blocks, beyond, product


class Span(NamedTuple):
    """Vectors of one sector as columns. The first `half` rows are u."""

    x: Tensor
    h: Tensor  # the diagonal blocks of M, times x
    n: Tensor  # |Σ|·x
    k: Tensor  # the rest of M·x
    half: int

    @property
    def paired(self) -> bool:
        return self.half < len(self.x)

    @property
    def m(self) -> Tensor:
        return self.h + self.k

    @property
    def sigma(self) -> Tensor:
        return torch.cat([self.n[: self.half], -self.n[self.half :]])

    def mixed(self, coefficients: Tensor) -> "Span":
        x, h, n, k = (product(part, coefficients) for part in self[:4])
        return Span(x, h, n, k, self.half)

    def chosen(self, columns: Tensor | slice) -> "Span":
        x, h, n, k = (part[:, columns] for part in self[:4])
        return Span(x, h, n, k, self.half)

    def joined(self, other: "Span") -> "Span":
        x, h, n, k = (torch.cat(pair, dim=1) for pair in zip(self[:4], other[:4], strict=True))
        return Span(x, h, n, k, self.half)

    def at(self, vectors: Tensor) -> "Span":
        """The products of vectors that lie within this span, whose columns must be orthonormal."""
        return self.mixed(product(self.x.mH, vectors))


def whole(pencil: Pencil, accuracy: float, checked: bool) -> list[Span]:
    """The full matrices."""
    identities = [side.space.identity() for side in pencil.sides]
    spans = _spans(pencil, identities, [x.matrices(accuracy, checked) for x in pencil.sides])
    if pencil.pairing:
        _keep_generators(pencil, spans)
    return _with_restricted_k(pencil, spans)


def applied(pencil: Pencil, by_side: list[Blocks], accuracy: float) -> list[Span]:
    """The products of vectors in each side's tangent space. A shared one serves both u and v."""
    products = [side.times(x, accuracy) for side, x in zip(pencil.sides, by_side, strict=True)]
    return _with_restricted_k(pencil, _spans(pencil, by_side, products))


def spanning(pencil: Pencil, vectors: Blocks, accuracy: float) -> list[Span]:
    """Orthonormal spans that hold the u and the v of these vectors by themselves."""
    empty = [[x[:, :0] for x in side.space.identity()] for side in pencil.sides]
    return applied(pencil, new_directions(empty, vectors, 0.0), accuracy)


def images(pencil: Pencil, vectors: Blocks, accuracy: float) -> list[Span]:
    """The products of these very vectors."""
    return list(map(Span.at, spanning(pencil, vectors, accuracy), vectors))


def new_directions(known: list[Blocks], vectors: Blocks, least: float) -> list[Blocks]:
    """What the u and the v of vectors add to each side's orthonormal columns.

    A part whose norm is not above `least` is left out.
    """
    found: list[Blocks] = [[] for _ in known]
    for sector, x in enumerate(vectors):
        u, v = x.tensor_split([len(known[0][sector])])
        halves = [u, v.conj()] if len(known) > 1 else [torch.cat([u, v], dim=1) if len(v) else u]
        for new, side, parts in zip(found, known, halves, strict=True):
            if parts.is_complex() and not side[sector].is_complex():
                parts = torch.cat([parts.real, parts.imag], dim=1)
            norms = torch.linalg.vector_norm(parts, dim=0)
            parts = parts[:, norms > least] / norms[norms > least]
            new.append(beyond(side[sector], parts.to(side[sector])))
    return found


def generator_vectors(pencil: Pencil) -> Blocks:
    """Each generator times the state, as a u and as a v."""
    assert pencil.pairing
    rows = pencil.pairing.generators.mT
    return pencil.stacked(
        [[product(x, rows) for x in side.space.one_site_operators()] for side in pencil.sides]
    )


def generator_products(pencil: Pencil) -> list[tuple[Tensor, ...]]:
    """For each sector, orthonormal generators g with N·g and K·g. Each χ computes them once."""
    assert pencil.pairing
    if id(pencil.operators) not in pencil.pairing.products:
        precise = pencil._replace(precision=pencil.precision.double, pairing=None)
        accuracy = pencil.precision.for_energies
        _keep_generators(pencil, spanning(precise, generator_vectors(pencil), accuracy))
    return pencil.pairing.products[id(pencil.operators)]


def _keep_generators(pencil: Pencil, spans: list[Span]) -> None:
    assert pencil.pairing
    plain = list(map(Span.at, spans, generator_vectors(pencil)))
    if not pencil.operators.with_k:
        plain = list(map(partial(_with_commutators, pencil), plain, _commutators(pencil)))
    own = (span.mixed(orthonormalising(span.x.mH @ span.n)) for span in plain)
    pencil.pairing.products[id(pencil.operators)] = [(span.x, span.n, span.k) for span in own]


def _commutators(pencil: Pencil) -> Blocks:
    """Those of the `generator_vectors`, with what decoupled terms add to H on them."""
    assert pencil.pairing
    operators, precision, by_side = pencil.operators, pencil.precision.double, []
    for side in pencil.sides:
        residual = precision.residual(precision.for_energies)
        rows = operators.commutators.at(side.space.q, residual, pencil.tally)
        own = [product(x, pencil.pairing.generators.mT) for x in side.space.one_site_operators()]
        pairs = zip(side.space.bases, side.decoupled_part(own).h, strict=True)
        by_side.append([basis.mH @ rows.mT + decoupled for basis, decoupled in pairs])
    return pencil.stacked(by_side)


def _with_commutators(pencil: Pencil, span: Span, commutators: Tensor) -> Span:
    """K takes a generator's v to ± its H·u less its commutator, and its u likewise."""
    assert pencil.operators.generators is not None
    signs = transposition_signs(pencil.operators.generators, len(pencil.space.tensors))
    return span._replace(k=span.k + ((span.h - commutators) * signs.repeat(2)).roll(len(signs), 1))


def _with_restricted_k(pencil: Pencil, spans: list[Span]) -> list[Span]:
    if pencil.operators.with_k or not pencil.pairing:
        return spans
    pairs = zip(spans, generator_products(pencil), strict=True)
    return [span._replace(k=restricted(span.x, *generators)) for span, generators in pairs]


def _spans(pencil: Pencil, vectors: list[Blocks], products: list[Products]) -> list[Span]:
    x, h, n, k = map(pencil.stacked, (vectors, *map(list, zip(*products, strict=True))))
    halves = [len(block) for block in vectors[0]]
    swapped = [matrix.roll(half, 0) for matrix, half in zip(k, halves, strict=True)]
    return list(map(Span, x, h, n, swapped, halves))
