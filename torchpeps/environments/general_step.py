"""The linearised step of a general environment, with one background for each frame.

Its changes of projectors are transposed, as matrices [new χ, (site, χ)]. Each large product is
then one GEMM for each frame, with no copy.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.environments.contractions import Growth, absorb, as_matrix, flip, half_channel
from torchpeps.environments.fixed_point import FixedPoint
from torchpeps.environments.step import LinearStep, lowered, metric
from torchpeps.environments.wave import Wave
from torchpeps.lattice import DOWN, LEFT, RIGHT, Shift


class _Side(NamedTuple):
    """The background of Q·R. That of Qᵀ·L is the same, for the picture mirrored in its diagonal.

    Changes are shaped [background, batch, ...].
    """

    left: Tensor  # the left edge, [(i l), x]
    corner: Tensor
    half_channel: Tensor  # the upper edge, the site and the projector, [(l y), (d b)]
    lift: Tensor  # left·corner is this times the upper edge's left projector
    enlarged: Tensor  # Qᵀ
    partner: Tensor  # the projector of the same kind on the lower legs
    dual: Tensor  # and the one that faces it
    inverse_core: Tensor

    def vary(self, left: Tensor, corner: Tensor, new_edge: Tensor) -> Tensor:
        """The change of Q·R, from those of the left edge, the corner and the grown upper edge."""
        across = (self.left[:, None] @ corner).flatten(1, 2)
        across = torch.baddbmm(across, left.flatten(1, 3), self.corner)
        lifted = (self.lift[:, None] @ new_edge.flatten(3)).flatten(1, 2)
        return torch.baddbmm(lifted, across.view(lifted.shape), self.half_channel).view(left.shape)


class GeneralStep(LinearStep):
    """Solves the projectors' periodic Sylvester equation along with everything else.

    Each step goes once round every vertex. The changes of the two projectors from which it sets
    out are further unknowns.
    """

    def __init__(self, point: FixedPoint, frozen: bool) -> None:
        super().__init__(point, frozen)
        of, left = point.neighbour, point.neighbour(point.edge, -1)
        right_dual, down_dual = of(point.down, 1, RIGHT), of(point.right, -1, DOWN)
        padding = torch.diag_embed((point.weights == 0).to(point.ket.dtype))
        inverse = torch.linalg.inv(self.grown.corner + padding) - padding
        across = left @ point.corner[:, None]
        enlarged = torch.stack(list(map(absorb, across, point.edge, point.ket, point.bra)))
        mirrored = [layer.permute(0, 1, 5, 4, 3, 2) for layer in (point.ket, point.bra)]
        across_down = flip(point.edge) @ point.corner.mT[:, None]
        self._right = _Side(
            left.flatten(1, 2),
            point.corner,
            torch.stack(list(map(half_channel, point.edge, point.right, point.ket, point.bra))),
            self._lift(across, self._left_projector, of(point.right, 0, LEFT)),
            enlarged.mT,
            as_matrix(down_dual),
            as_matrix(point.down),
            inverse.mT,
        )
        self._down = _Side(
            flip(point.edge).flatten(1, 2),
            point.corner.mT,
            torch.stack(list(map(half_channel, flip(left), point.down, *mirrored))),
            self._lift(across_down, of(point.right, -1), of(right_dual, -1)),
            enlarged,
            as_matrix(right_dual),
            as_matrix(point.right),
            inverse,
        )
        self._left_half = of(self._down.half_channel, 1)

    def unknowns(self) -> list[tuple[Tensor, Tensor]]:
        point, sites = self.point, len(self.point.cell)
        right = metric(point.weights**2)[:, :, None]
        down = point.neighbour(right, -1, DOWN)
        return [
            *super().unknowns(),
            (as_matrix(point.right[:sites]).mT, right[:sites]),
            (as_matrix(point.down[-sites:]).mT, down[-sites:]),
        ]

    def grow(self, wave: Wave, *unknowns: Tensor) -> Growth:
        corner, edge, first_right, last_down = unknowns
        sites, batched = len(self.point.cell), self.point.by_background
        new_edge = self._channel(edge)
        right = self._right.vary(*map(batched, (wave.move(edge, -1), corner, new_edge)))
        down = self._down.vary(
            *map(batched, (flip(edge), corner.mT, flip(wave.move(new_edge, -1))))
        )
        new_corner = self.point.down.flatten(1, 2).mT[:, None] @ right.flatten(2, 3)
        first, last = right[:sites], down[-sites:]
        first += flip(_times(first_right, self._right.enlarged[:sites]).view(first.shape))
        last += flip(_times(last_down, self._down.enlarged[-sites:]).view(last.shape))
        return Growth(
            new_corner.view(corner.shape), new_edge, right.view(edge.shape), down.view(edge.shape)
        )

    def truncate(self, wave: Wave, growth: Growth) -> Sequence[Tensor]:
        corner, edge, right, down = growth
        if self.frozen:
            right = down = torch.zeros_like(right.flatten(3))
        else:
            right = self._round_the_vertex(wave, self._right, right, (0, 3, 2, 1), 1, RIGHT)
            down = self._round_the_vertex(wave, self._down, down, (3, 0, 1, 2), -1, DOWN)
            edge = _times(wave.move(down, 1), self._right.half_channel).view(edge.shape) + edge
            edge = edge + flip(_times(right, self._left_half).view(edge.shape))
        first, last = right.chunk(4)[0], down.chunk(4)[3]
        return *self._renormalise(wave, corner, edge), first, last, right, down

    def projectors(self, right: Tensor, down: Tensor) -> tuple[Tensor, Tensor]:
        shape = -1, self.point.chi
        return flip(right.unflatten(3, shape)), flip(down.unflatten(3, shape))

    def to(self, dtype: torch.dtype) -> Self:
        other = super().to(dtype)
        other._right = _Side(*(lowered(tensor, dtype) for tensor in self._right))
        other._down = _Side(*(lowered(tensor, dtype) for tensor in self._down))
        return other

    def _lift(self, across: Tensor, projector: Tensor, dual: Tensor) -> Tensor:
        """The matrix that takes the projector to edge·corner.

        It exists when the channel across the diagonal has just one fixed point. Otherwise the step
        is not `sound`.
        """
        lift = across.flatten(2) @ as_matrix(dual)
        miss = (lift @ as_matrix(projector).mT - across.flatten(2)).norm() / across.norm()
        self.sound &= bool(miss < defaults.LIFT_TOLERANCE)
        return lift

    def _round_the_vertex(
        self, wave: Wave, side: _Side, leak: Tensor, order: Sequence[int], turn: int, shift: Shift
    ) -> Tensor:
        """Solve X·core = (1 - R Lᵀ)(Q·X' + leak'), where ' is the next corner, link by link."""
        sites, chi = len(self.point.cell), self.point.chi
        leaks, phases = flip(leak).flatten(3).chunk(4), wave.matrix(turn, shift).chunk(4)
        changes: dict[int, Tensor] = {}
        for k in order:
            here, target = slice(k * sites, (k + 1) * sites), (k - turn) % 4
            rows = leaks[k].view(sites, -1, leaks[k].shape[-1])
            if changes:
                rows = torch.baddbmm(rows, changes[k].view(rows.shape), side.enlarged[here])
            rows = torch.baddbmm(rows, rows @ side.dual[here], side.partner[here].mT, alpha=-1)
            rows = side.inverse_core[here, None] @ rows.unflatten(1, (-1, chi))
            link = phases[target].chunk(4, dim=1)[k]
            changes[target] = (link @ rows.view(len(link), -1)).view(leaks[k].shape)
        return torch.cat([changes[k] for k in range(4)])


def _times(projectors: Tensor, matrices: Tensor) -> Tensor:
    """Changes of projectors, each times the matrix of its background."""
    return projectors.reshape(len(matrices), -1, matrices.shape[1]) @ matrices
