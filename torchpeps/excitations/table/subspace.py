"""The true operators on a few vectors at one momentum: to check poles, and to search for them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpeps.excitations.operators.generators import (
    orthonormalising,
    transposition_signs,
)
from torchpeps.excitations.poles import Matrices, Poles, Solver
from torchpeps.excitations.table.nodes import Contracted
from torchpeps.geometry.momenta import Momentum
from torchpeps.linalg.subspaces import beyond, hermitian, product
from torchpeps.response.channel_sums import Tally

_NEW = 1e-3  # a vector with less outside the subspace moves a level by the square of that
_NEW_GENERATOR = 1e-5  # generators stay whole, or a zero mode would not be one


class _Side(NamedTuple):
    """Orthonormal columns x without null modes, and their products."""

    k: Momentum
    null: Tensor
    commutators: Tensor
    x: Tensor
    products: list[Tensor]


class Subspace:
    """It starts as the span of the generators. Vectors are in the `source`'s whole coordinates."""

    def __init__(
        self, source: Contracted, solver: Solver, k: Momentum, vectors: Poles | None = None
    ) -> None:
        """With the poles of one momentum, it holds their vectors too."""
        self._source, self._solver, self._k, self.tally = source, solver, k, Tally()
        self._generators = source.coordinates.of_operators(solver.generators).to(
            source.coordinates.dtype
        )
        self._sides: list[_Side] = []
        more = self.by_side(vectors.u[0].mT, vectors.v[0].mT) if vectors else [None] * 2
        for sign, columns in zip((1, -1)[: 1 + source.two_sided], more, strict=False):
            own = sign * k[0], sign * k[1]
            null = source.coordinates.null(np.array([own]))[0]
            null = self._new(own, null[:, :0], null, _NEW_GENERATOR)
            x = self._new(own, null, self._generators, _NEW_GENERATOR)
            if columns is not None:
                x = torch.cat([x, self._new(own, torch.cat([null, x], 1), columns, _NEW)], 1)
            if not x.shape[1]:  # the spins make nothing but null modes here
                x = self._new(own, null, torch.ones_like(null[:, :1]), _NEW)
            products = source.times(own, x, self.tally)
            self._sides.append(_Side(own, null, source.commutators(own, self.tally), x, products))

    @property
    def size(self) -> int:
        return self._sides[0].x.shape[1]

    @property
    def sides(self) -> int:
        return len(self._sides)

    @property
    def no_operators(self) -> Tensor:
        return self._source.coordinates.images[:0]

    def by_side(self, u: Tensor, v: Tensor) -> list[Tensor]:
        """Columns u and v as vectors at k and, where that is another space, at -k."""
        if self._source.two_sided:
            return [u, v.conj()]
        return [torch.cat([u, v], dim=1) if len(u) == len(v) else u]

    def poles(self, operators: Tensor | None, solver: Solver | None = None) -> Poles:
        """With their vectors, and the amplitudes of operators as `Solver` takes them."""
        sides, images, solver = self._sides, self._source.coordinates.images, solver or self._solver
        matrices = []
        for side, other in zip(sides, reversed(sides), strict=True):
            h, n, *k = (x[None] for x in side.products)
            x, pairs = side.x, side.x.mH @ side.commutators[None]
            if solver.pairing == "full":
                pairs = k[0].mH @ (other.x.conj() if self._source.two_sided else x)
            square = hermitian(x.mH @ h), hermitian(x.mH @ n), pairs, pairs[..., :0]
            matrices.append(Matrices(*square, product(x.mH, images)))
        found = solver(matrices, np.array([self._k]), operators, vectors=True)
        lower = sides[-1].x.conj() if self._source.two_sided else sides[0].x
        v = product(found.v, lower.mT) if solver.pairing else found.v
        return found._replace(u=product(found.u, sides[0].x.mT), v=v)

    def overlaps(self, own: Poles, others: Poles) -> Tensor:
        """Their sizes [own, other] in the metric N, for poles that lie within it."""
        first, last = (x.products[1] @ x.x.mH for x in (self._sides[0], self._sides[-1]))
        last = last.conj() if self._source.two_sided else last
        found = product(product(own.u[0], first.mT).conj(), others.u[0].mT)
        if self._solver.pairing:
            found = found + product(product(own.v[0], last.mT).conj(), others.v[0].mT)
        return found.abs()

    def grow(
        self,
        poles: Poles,
        weights: Tensor,
        least: float,
        inverses: Sequence[Tensor | None] = (None, None),
    ) -> bool:
        """Add the leading singular vectors of the weighted residuals, if any are above `least`.

        `inverses` are rough ones of each side's N. Returns whether it has grown.
        """
        u, v, before = poles.u[0].mT, poles.v[0].mT, [x.x.shape[1] for x in self._sides]
        own, others = self.by_side(u, v), self.by_side(v, u)
        for n, side in enumerate(self._sides):
            residuals = self._residuals(side, self._sides[-1 - n], own[n], others[n])
            residuals = residuals * weights.repeat(residuals.shape[1] // len(weights))
            directions = (
                residuals if (inverse := inverses[n]) is None else product(inverse, residuals)
            )
            squares, mixing = torch.linalg.eigh(hermitian(residuals.mH @ directions))
            most = 2 * self._generators.shape[1]
            columns = directions @ mixing[:, squares > least**2][:, -most:]
            columns = torch.nn.functional.normalize(columns, dim=0)
            x = self._new(side.k, torch.cat([side.null, side.x], dim=1), columns, _NEW)
            if x.shape[1]:
                pairs = zip(side.products, self._source.times(side.k, x, self.tally), strict=True)
                products = [torch.cat(pair, dim=1) for pair in pairs]
                self._sides[n] = side._replace(x=torch.cat([side.x, x], dim=1), products=products)
        return before != [x.x.shape[1] for x in self._sides]

    def _residuals(self, side: _Side, opposite: _Side, own: Tensor, other: Tensor) -> Tensor:
        """Of H·u + K†·v - ω·N·u, for `own` as u and `other` as v.

        They vanish within the subspace, which fixes all terms that are N times one of its vectors.
        """
        (h, n, *_), x, two_sided = side.products, side.x, self._source.two_sided
        found = product(h, product(x.mH, own))
        if self._solver.pairing:
            partner = product(opposite.x.mH, other.conj() if two_sided else other)
            if self._solver.pairing == "full":
                coupled = product(opposite.products[2], partner)
                found = found + (coupled.conj() if two_sided else coupled)
            else:
                g, ng = opposite.x.mH @ self._generators, opposite.x.mH @ opposite.products[1]
                unit = orthonormalising(g.mH @ ng @ g)
                shares = product(unit @ unit.mH @ g.mH @ ng, partner)
                signs = transposition_signs(self._solver.generators, self._solver.sites)
                columns = (h @ (x.mH @ self._generators) - side.commutators) * signs
                found = found + product(columns, shares.conj() if two_sided else shares)
        found = found - product(n @ torch.linalg.pinv(x.mH @ n), product(x.mH, found))
        return found - product(side.null, product(side.null.mH, found))

    def _new(self, k: Momentum, known: Tensor, columns: Tensor, least: float) -> Tensor:
        """Orthonormal columns for what these add to the known ones, real where they must be."""
        if not self._source.is_real(k):
            return beyond(known, columns.to(known), least)
        parts = torch.cat([columns.real, (columns + 0j).imag], dim=1)
        return beyond(known.real, parts, least).to(known)
