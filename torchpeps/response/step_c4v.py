"""The linearised step of a real C4v environment: the inner loop of the tuned path.

All four frames share one background, so each contraction is one real GEMM over frames and batch.

         Q₀ ── X ── Q₁ ── X' ──      A projector's change X lies in the eigenvectors of Q that
         │           │               the cut discards, with eigenvalues λ. It is what the next
         Q₃ ──────── Q₂              corner makes of its own: X·c = λ·X' + δQ₁·R.

Here c are the kept eigenvalues. Going round the vertex sums a geometric series in λ/c.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpeps.contraction.diagrams import (
    Growth,
    absorb,
    as_matrix,
    as_projector,
    flip,
    grow,
    half_channel,
)
from torchpeps.contraction.fixed_point import FixedPoint
from torchpeps.geometry.grid import DOWN, DOWN_RIGHT, RIGHT
from torchpeps.response.linear_step import LinearStep, dual_to
from torchpeps.response.plane_wave import Wave


class SymmetricStep(LinearStep):
    """Solves for the projectors element by element, in the corner's discarded eigenvectors."""

    def __init__(self, point: FixedPoint, frozen: bool, clip: float = 1.0) -> None:
        super().__init__(point, frozen)
        ket, edge, projector, chi = point.ket[0], point.edge[0], point.right[0], point.chi
        self._values = values = point.corner[0].diagonal()
        self._half_channel = half = half_channel(edge, projector, ket, ket)
        # At the fixed point corner·edge is a number times projector·corner. Therefore the upper
        # edge's share of Q·R is the channel's result, with its first leg scaled by this.
        number = (values[:, None] * edge[:, :, 0] * projector[:, :, 0]).sum()
        self._lift = number * values[:, None, None]

        rest = torch.linalg.qr(as_matrix(projector), mode="complete").Q[:, chi:]
        enlarged = absorb(edge * self._values, edge, ket, ket)
        dropped, rotation = torch.linalg.eigh(rest.mT @ enlarged @ rest)
        self._discarded = rest @ rotation
        self._discarded_channel = self._discarded.mT @ half
        kept = self.grown.corner[0].diagonal()[:, None]
        self._ratio = (dropped / kept).clamp(-clip, clip)
        self._ratio_squared = self._ratio**2
        self._resolvent = 1 / (kept * (1 - self._ratio**4).clamp_min(1e-8))

    def grow(self, wave: Wave, *unknowns: Tensor) -> Growth:
        corner, edge = unknowns
        new_edge = self._channel(edge)
        right = self._carry(wave.move(edge, -1), corner).addcmul(self._lift, new_edge)
        down = self._carry(flip(edge), corner.mT).addcmul(self._lift, flip(wave.move(new_edge, -1)))
        new_corner = self.point.right[0].flatten(0, 1).mT @ right.flatten(2, 3)
        return Growth(new_corner, new_edge, right, down)

    def truncate(self, wave: Wave, growth: Growth) -> Sequence[Tensor]:
        corner, edge, right, down = growth
        right = self._round_the_vertex(wave, right, 1, RIGHT)
        down = self._round_the_vertex(wave, down, -1, DOWN)
        if not self.frozen:
            edge = (wave.move(down, 1) @ self._discarded_channel).view(edge.shape) + edge
            edge = edge + flip((right @ self._discarded_channel).view(edge.shape))
        return *self._renormalise(wave, corner, edge), right, down

    def projectors(self, *rows: Tensor) -> tuple[Tensor, Tensor]:
        right, down = (as_projector((x @ self._discarded.mT).mT, self.point.chi) for x in rows)
        return right, down

    def constraint_constants(self) -> list[Tensor]:
        return [self.point.right]

    @staticmethod
    def equations(*tensors: Tensor) -> Growth:
        background, left_edge, corner, edge, ket, bra, down, right, left = tensors[:9]
        down_shift, right_shift, left_shift = (partner - background for partner in tensors[9:])
        down, left = dual_to(down, down_shift), dual_to(left, left_shift)
        new = grow(left_edge, corner, edge, ket, bra, down, right, left)
        return new._replace(
            right=new.right - down_shift @ new.corner, down=new.down - right_shift @ new.corner.mT
        )

    def _carry(self, edge: Tensor, corner: Tensor) -> Tensor:
        """The change of edge·corner, carried through the unperturbed half channel."""
        side = self.point.edge[0].flatten(0, 1) @ corner
        side = torch.addcmul(side, edge.flatten(2, 3), self._values)
        return (side.view(edge.shape).flatten(-2) @ self._half_channel).view(edge.shape)

    def _round_the_vertex(
        self, wave: Wave, leak: Tensor, turn: int, shift: tuple[int, int]
    ) -> Tensor:
        """Solve X·c = λ·X' + leak', where ' is the next corner: a geometric series of period 4."""
        if self.frozen:
            return leak.new_zeros(*leak.shape[:2], *self._ratio.shape)
        series = wave.move(flip(leak).flatten(-2) @ self._discarded, turn, shift)
        series = torch.addcmul(series, self._ratio, wave.move(series, turn, shift))
        series = torch.addcmul(series, self._ratio_squared, wave.move(series, 2, DOWN_RIGHT))
        return series * self._resolvent
