"""The linearised step of a general environment, with one background for each frame.

The singular vectors U and V of `contraction/projectors.py` stay as they are, and the projectors
respond through the two corners between: V → W → R and U → Y → L. The step is then an explicit,
holomorphic function of nearby tensors. Its `right` fields hold R and W side by side, and its `down`
fields L and Y.

    ── δR ── Q₁         δW = (1 - W·W†)·δQ₂·V
             │
             δW         δR = (1 - R·Lᵀ)·(δQ₁·W + Q₁·δW)·(Lᵀ·Q₁·W)⁻¹
             │
    ── V ─── Q₂         W is orthonormal, so no matrix here is worse conditioned than one corner.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchpeps.contraction.diagrams import (
    LIVE_CORNERS,
    Growth,
    absorb,
    absorb_fused,
    as_matrix,
    as_projector,
    channel,
    double_layer,
    flip,
    for_batch,
    through_layer,
)
from torchpeps.contraction.fixed_point import FixedPoint
from torchpeps.contraction.projectors import RoundTrip
from torchpeps.geometry.grid import DOWN, LEFT, RIGHT, Shift
from torchpeps.response.linear_step import LinearStep, dual_to, lowered
from torchpeps.response.plane_wave import Wave
from torchpeps.runtime.memory import cache_block


class _Chain(NamedTuple):
    """The background of V → W → R, or of U → Y → L.

    Changes are rows [background, (batch, new χ), legs], so that each product is one GEMM.
    """

    enlarged: Tensor  # Qᵀ, which takes rows from the frame's own legs to its neighbour's
    halfway: Tensor  # W
    projector: Tensor  # R
    dual: Tensor  # L, from across the cut
    inverse_core: Tensor  # of Lᵀ·Q·W, transposed
    into_corner: Tensor  # Qᵀ·L, with the frame's own L
    into_edge: Tensor  # the rest of the channel whose right end is R

    def respond(self, wave: Wave, leaks: Tensor, turn: int, shift: Shift) -> tuple[Tensor, Tensor]:
        """The rows of δR and δW, from those of δQ·W and δQ·V as [frame, batch, 2χ, legs]."""
        near, far = leaks.chunk(2, dim=2)
        shape = len(self.dual), -1, near.shape[-1]
        halfway = wave.move(far, turn, shift).reshape(shape)
        halfway = torch.baddbmm(halfway, halfway @ self.halfway.conj(), self.halfway.mT, alpha=-1)
        rows = torch.baddbmm(near.reshape(shape), halfway, self.enlarged)
        rows = wave.move(rows.view(near.shape), turn, shift).view(shape)
        rows = torch.baddbmm(rows, rows @ self.dual, self.projector.mT, alpha=-1)
        rows = self.inverse_core[:, None] @ rows.unflatten(1, (-1, near.shape[2]))
        return rows.view(shape), halfway


class GeneralStep(LinearStep):
    """Rows on right legs are ordered (χ, site) and rows on lower legs (site, χ).

    That is how they come out of δQ without a copy.
    """

    def __init__(self, point: FixedPoint, frozen: bool) -> None:
        layer, chi = double_layer(point.ket, point.bra), point.chi
        trip = RoundTrip.of(point, layer)
        ahead, enlarged, (v, w, _, _, u, y, *_) = trip.vertices.ahead, trip.enlarged, trip.bases
        right, down = as_matrix(point.right), as_matrix(point.down)
        dual = ahead(down, 1)
        # Scaled so that Q takes them to W and Y.
        v, u = ahead(v @ trip.inverse(0, w.conj()), -2), ahead(u @ trip.inverse(4, y.conj()), 1)
        self._far_right, self._far_down, self._w, self._y = (
            as_projector(basis, chi).contiguous() for basis in (v, u, ahead(w, -1), y)
        )
        super().__init__(point, frozen)
        self._left = point.neighbour(point.edge, -1).flatten(1, 2)
        self._across = self._left @ point.corner
        self._on_right = torch.cat([ahead(w, -1), v, right], dim=2).mT.contiguous()
        self._on_down = torch.cat([self._y, self._far_down], dim=3).flatten(1, 2).mT.contiguous()
        self._site = layer.permute(0, 3, 2, 4, 1).reshape(len(layer), layer.shape[1] ** 2, -1)

        def chi_first(matrix: Tensor) -> Tensor:
            return as_projector(matrix, chi).flatten(1, 2)

        left_half = absorb_fused(
            flip(point.edge), self._left_projector, layer.permute(0, 4, 3, 2, 1)
        )
        self._right = _Chain(
            chi_first(chi_first(enlarged).mT),
            self._w.flatten(1, 2),
            point.right.flatten(1, 2),
            chi_first(dual),
            trip.inverse(1, dual).mT,
            chi_first(enlarged.mT @ down),
            chi_first(left_half),
        )
        self._down = _Chain(
            enlarged,
            y,
            down,
            ahead(right, -1),
            ahead(trip.inverse(5, right), -1).mT,
            enlarged @ right,
            absorb_fused(point.edge, point.right, layer.permute(0, 2, 3, 4, 1)),
        )

    @property
    def bases(self) -> tuple[Tensor, Tensor]:
        point = self.point
        return torch.cat([point.right, self._w], dim=3), torch.cat([point.down, self._y], dim=3)

    def grow(self, wave: Wave, *unknowns: Tensor) -> Growth:
        corner, edge = unknowns
        point, (chi, legs) = self.point, edge.shape[2:4]
        across = (self._left[:, None] @ point.by_background(corner)).flatten(1, 2)
        left = point.by_background(wave.move(edge, -1)).flatten(1, 3)
        across = torch.baddbmm(across, left, point.corner).unflatten(1, (-1, chi * legs))
        block, up = cache_block(LIVE_CORNERS * (chi * legs) ** 2, edge), point.by_background(edge)
        pieces = [
            self._enlarged_times_bases(frames, *changes)
            for frames, both in self._in_groups(across, up)
            for changes in zip(*(x.split(block, dim=1) for x in both), strict=True)
        ]
        new_corner, right, down = (
            torch.cat(parts).unflatten(0, edge.shape[:2]) for parts in zip(*pieces, strict=True)
        )
        right, down = right.unflatten(3, (chi, legs)), down.unflatten(3, (legs, chi))
        return Growth(new_corner, self._channel(edge), right.movedim(2, 4), flip(down))

    def truncate(self, wave: Wave, growth: Growth) -> Sequence[Tensor]:
        corner, edge, right, down = growth
        if self.frozen:
            return *self._renormalise(wave, corner, edge), *[torch.zeros_like(edge.flatten(3))] * 4
        right, w = self._right.respond(wave, right.movedim(4, 2).flatten(3), 1, RIGHT)
        down, y = self._down.respond(wave, flip(down).flatten(3), -1, DOWN)
        rows = edge.flatten(3).shape
        corner = corner + (down @ self._down.into_corner).view(corner.shape)
        corner = corner + (right @ self._right.into_corner).view(corner.shape).mT
        left = wave.move(down.view(rows), 1).view(down.shape)
        edge = (left @ self._down.into_edge).view(edge.shape) + edge
        edge = edge + flip((right @ self._right.into_edge).view(edge.shape))
        return *self._renormalise(wave, corner, edge), *(x.view(rows) for x in (right, w, down, y))

    def projectors(self, *rows: Tensor) -> tuple[Tensor, Tensor]:
        right, down, chi = torch.cat(rows[:2], 2), torch.cat(rows[2:], 2), self.point.chi
        return right.unflatten(3, (chi, -1)).movedim(2, 4), flip(down.unflatten(3, (-1, chi)))

    def constraint_constants(self) -> list[Tensor]:
        of, (right, down) = self.point.neighbour, self.bases
        partners = of(right, -1, DOWN), of(down, 1, RIGHT), of(self.point.right, 0, LEFT)
        duals = (
            torch.cat([self.point.down, of(self._w, -1, DOWN).conj()], dim=3),
            torch.cat([self.point.right, of(self._y, 1, RIGHT).conj()], dim=3),
        )
        return [*partners, *duals, self._far_right, self._far_down]

    @staticmethod
    def equations(*tensors: Tensor) -> Growth:
        down_partner0, right_partner0, left_partner0, down_dual, right_dual, v, u = tensors[:7]
        down, right, left, down_partner, right_partner, left_partner = tensors[12:]
        chi = v.shape[-1]
        down_shift, right_shift = down_partner - down_partner0, right_partner - right_partner0
        (down, y), (right, w) = down.chunk(2, dim=2), right.chunk(2, dim=2)
        down = dual_to(down, down_shift[..., :chi])
        left = dual_to(left[..., :chi], left_partner[..., :chi] - left_partner0)
        new = GeneralStep._plain_growth(*tensors[7:12], down, right, left, w, y, v, u)
        return new._replace(
            right=_leak(new.right, down_shift, down_dual),
            down=_leak(new.down, right_shift, right_dual),
        )

    def to(self, dtype: torch.dtype) -> Self:
        other = super().to(dtype)
        other._right = _Chain(*(lowered(tensor, dtype) for tensor in self._right))
        other._down = _Chain(*(lowered(tensor, dtype) for tensor in self._down))
        return other

    @staticmethod
    def _plain_growth(*tensors: Tensor) -> Growth:
        """As `diagrams.grow`, with Q·[W V] for `right` and Qᵀ·[Y U] for `down`."""
        left, corner, up, ket, bra, down, right, left_projector, w, y, v, u = tensors
        enlarged, chi = absorb(left @ corner, up, ket, bra), len(corner)
        on_right = enlarged @ as_matrix(torch.cat([w, v, right], dim=2))
        on_right, projected = on_right.split(2 * chi, dim=1)
        return Growth(
            as_matrix(down).mT @ projected,
            channel(left_projector, up, right, ket, bra),
            as_projector(on_right, chi),
            as_projector(enlarged.mT @ as_matrix(torch.cat([y, u], dim=2)), chi),
        )

    def _surroundings(self, ket: Tensor, bra: Tensor) -> tuple[Tensor, ...]:
        return *super()._surroundings(ket, bra), self._w, self._y, self._far_right, self._far_down

    def _enlarged_times_bases(
        self, frames: slice, across: Tensor, up: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Lᵀ·δQ·R, and the rows of δQ·[W V] and δQᵀ·[Y U], from δ(left·corner) and δ(up)."""
        (count, batch, size, chi), point = across.shape, self.point

        def each(matrices: Tensor) -> Tensor:
            return for_batch(matrices[frames], batch)

        pair = (across.flatten(1, 2) @ point.edge[frames].flatten(2)).view(-1, size, size)
        pair = pair.baddbmm_(each(self._across), up.reshape(count * batch, chi, size))
        change = through_layer(self._site[frames], pair.view(count, batch * chi, -1, chi))
        change = change.view(-1, size, size)
        right, projected = torch.bmm(each(self._on_right), change.mT).split(2 * chi, dim=1)
        corner = torch.bmm(projected, each(point.down.flatten(1, 2))).mT
        return corner, right, torch.bmm(each(self._on_down), change)


def _leak(carried: Tensor, shifts: Tensor, duals: Tensor) -> Tensor:
    """What is left of two carried bases, once the changes of the two that they make are taken."""
    triples = zip(*(x.flatten(0, 1).chunk(2, dim=1) for x in (carried, shifts, duals)), strict=True)
    taken = torch.cat([shift @ (dual.mT @ basis) for basis, shift, dual in triples], dim=1)
    return carried - taken.view(carried.shape)
