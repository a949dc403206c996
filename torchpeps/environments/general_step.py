"""The linearised step of a general environment, with one background for each frame."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchpeps.environments.contractions import Growth, double_layer, flip
from torchpeps.environments.fixed_point import FixedPoint
from torchpeps.environments.step import LinearStep, lowered, metric
from torchpeps.environments.wave import Wave
from torchpeps.lattice import DOWN, RIGHT, Shift


class _Side(NamedTuple):
    """The background of Q·R. That of Qᵀ·L is the same, for the picture mirrored in its diagonal.

    Matrices act on fused legs (χ, site), with χ first.
    """

    projector: Tensor
    layer: Tensor  # a[(l d), (u r)]
    across: Tensor  # the left edge times the corner, [i, (y l)]
    half_channel: Tensor  # the upper edge, the site and the projector, [(y l), (d b)]
    partner: Tensor  # the projector of the same kind on the lower legs
    dual: Tensor  # and the one that faces it
    enlarged: Tensor
    inverse_core: Tensor

    @staticmethod
    def of(
        left: Tensor, corner: Tensor, up: Tensor, layer: Tensor, own: Tensor, *others: Tensor
    ) -> "_Side":
        partner, dual, inverse_core = others
        across = (left @ corner[:, None]).mT.flatten(2)
        enlarged = torch.einsum(
            "kiyl,kyuj,kurdl->kidjr", across.unflatten(2, up.shape[1:3]), up, layer
        )
        layer = layer.permute(0, 4, 3, 1, 2).flatten(1, 2).flatten(2)
        return _Side(
            own,
            layer,
            across,
            _half_channels(up[:, None], own, layer)[:, 0],
            partner.flatten(1, 2),
            dual.flatten(1, 2),
            enlarged.flatten(1, 2).flatten(2),
            inverse_core,
        )

    def vary(
        self, left: Tensor, corner: Tensor, changes: Sequence[Tensor]
    ) -> tuple[Tensor, Tensor]:
        """The changes of Q·R and of the half channel, from those of left, corner and up."""
        new_left, new_corner, new_up = changes
        across = torch.einsum("kbilx,kxy->kbiyl", new_left, corner)
        across = across + torch.einsum("kilx,kbxy->kbiyl", left, new_corner)
        half = _half_channels(new_up, self.projector, self.layer)
        product = (across.flatten(1, 2).flatten(2) @ self.half_channel).view(new_up.shape)
        return product + (self.across[:, None] @ half).view(new_up.shape), half


def _half_channels(edges: Tensor, projector: Tensor, layer: Tensor) -> Tensor:
    frames, batch, chi, legs = edges.shape[:4]
    pairs = (edges.reshape(frames, -1, chi) @ projector.flatten(2)).view(frames, -1, legs**2, chi)
    halves = [
        torch.bmm(a.expand(len(pair), -1, -1), pair) for a, pair in zip(layer, pairs, strict=True)
    ]
    return torch.stack(halves).view(frames, batch, chi * legs, legs * chi)


class GeneralStep(LinearStep):
    """Solves the projectors' periodic Sylvester equation along with everything else.

    Each step goes once round every vertex. The changes of the two projectors from which it sets
    out are further unknowns.
    """

    def __init__(self, point: FixedPoint, frozen: bool) -> None:
        super().__init__(point, frozen)
        left, layer = point.neighbour(point.edge, -1), double_layer(point.ket, point.bra)
        padding = torch.diag_embed((point.weights == 0).to(point.ket.dtype))
        inverse = torch.linalg.inv(self.grown.corner + padding) - padding
        self._left, self._left_projector = left, point.neighbour(point.down, 1).flatten(1, 2)
        self._right = _Side.of(
            *(left, point.corner, point.edge, layer, point.right),
            *(point.neighbour(point.right, -1, DOWN), point.down, inverse),
        )
        self._down = _Side.of(
            *(
                flip(point.edge),
                point.corner.mT,
                flip(left),
                layer.permute(0, 4, 3, 2, 1),
                point.down,
            ),
            *(point.neighbour(point.down, 1, RIGHT), point.right, inverse.mT),
        )
        self._left_half = point.neighbour(self._down.half_channel, 1)

    def unknowns(self) -> list[tuple[Tensor, Tensor]]:
        point, sites = self.point, len(self.point.cell)
        right = metric(point.weights**2)[:, None, None, :]
        down = point.neighbour(right, -1, DOWN)
        return [
            *super().unknowns(),
            (point.right[:sites], right[:sites]),
            (point.down[-sites:], down[-sites:]),
        ]

    def grow(self, wave: Wave, *unknowns: Tensor) -> Growth:
        corner, edge, first_right, last_down = unknowns
        point, left, sites = self.point, wave.move(edge, -1), len(self.point.cell)
        right, half = self._right.vary(self._left, point.corner, (left, corner, edge))
        down, _ = self._down.vary(
            flip(point.edge), point.corner.mT, (flip(edge), corner.mT, flip(left))
        )
        new_edge = (self._left_projector.mT[:, None] @ half).view(edge.shape)
        new_corner = torch.einsum("kima,kbimc->kbac", point.down, right)
        first = right[:sites] + _times(self._right.enlarged[:sites], first_right)
        last = down[-sites:] + _times(self._down.enlarged[-sites:], last_down)
        return Growth(
            new_corner,
            new_edge,
            torch.cat([first, right[sites:]]),
            torch.cat([down[:-sites], last]),
        )

    def truncate(self, wave: Wave, growth: Growth) -> Sequence[Tensor]:
        corner, edge, right, down = growth
        if self.frozen:
            right, down = torch.zeros_like(right), torch.zeros_like(down)
        else:
            right = self._round_the_vertex(wave, self._right, right, (0, 3, 2, 1), 1, RIGHT)
            down = self._round_the_vertex(wave, self._down, down, (3, 0, 1, 2), -1, DOWN)
            edge = edge + _into(wave.move(down, 1), self._right.half_channel)
            edge = edge + flip(_into(right, self._left_half))
        sites = len(self.point.cell)
        return *self._renormalise(wave, corner, edge), right[:sites], down[-sites:], right, down

    def to(self, dtype: torch.dtype) -> Self:
        other = super().to(dtype)
        other._right = _Side(*(lowered(tensor, dtype) for tensor in self._right))
        other._down = _Side(*(lowered(tensor, dtype) for tensor in self._down))
        return other

    def _round_the_vertex(
        self, wave: Wave, side: _Side, leak: Tensor, order: Sequence[int], turn: int, shift: Shift
    ) -> Tensor:
        """Solve X·core = (1 - R Lᵀ)(Q·X' + leak'), where ' is the next corner, link by link."""
        sites, leaks, phases = len(self.point.cell), leak.chunk(4), wave.matrix(turn, shift)
        changes: dict[int, Tensor] = {}
        for k in order:
            here, target = slice(k * sites, (k + 1) * sites), (k - turn) % 4
            total = leaks[k] + _times(side.enlarged[here], changes[k]) if changes else leaks[k]
            columns = total.permute(0, 2, 3, 1, 4).flatten(1, 2).flatten(2)
            columns = columns - side.partner[here] @ (side.dual[here].mT @ columns)
            columns = columns.reshape(sites, -1, total.shape[-1]) @ side.inverse_core[here]
            columns = phases[target * sites : (target + 1) * sites, here] @ columns.flatten(1)
            changes[target] = columns.view(sites, *total.shape[2:4], -1, total.shape[-1]).movedim(
                3, 1
            )
        return torch.cat([changes[k] for k in range(4)])


def _times(enlarged: Tensor, projectors: Tensor) -> Tensor:
    product = torch.einsum("kpq,kbqc->kbpc", enlarged, projectors.flatten(2, 3))
    return product.unflatten(2, projectors.shape[2:4])


def _into(projectors: Tensor, half_channel: Tensor) -> Tensor:
    product = torch.einsum("kbpa,kpq->kbaq", projectors.flatten(2, 3), half_channel)
    return product.unflatten(3, projectors.shape[3:])
