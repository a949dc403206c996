"""Plane waves: how the perturbation in one frame looks from another."""

import cmath

import torch
from torch import Tensor

from torchpeps.environments.fixed_point import FixedPoint
from torchpeps.lattice import HERE, Shift, from_frame


class Wave:
    """Perturbations with the amplitude exp(iq·r) on the site r, on top of a fixed point.

    On a symmetric fixed point everything is real. There, tensors with rot180(B) = conj(B) make
    frame k + 2 the conjugate of frame k, so each frame stores real plus imaginary part, and a
    phase mixes it with the opposite frame. `q=None` is the uniform perturbation, which needs no
    more frames than the fixed point has.
    """

    def __init__(self, point: FixedPoint, q: tuple[float, float] | None) -> None:
        self.point, self.q = point, q
        self.frames = len(point.ket) if q is None else 4 * len(point.cell)
        self._matrices: dict[tuple[int, Shift, tuple[float, float]], Tensor] = {}

    def for_bra(self) -> "Wave":
        """The wave that the bra's perturbation follows. In the real form it is conjugated."""
        if self.q is None or self.point.symmetric:
            return self
        return Wave(self.point, (-self.q[0], -self.q[1]))

    def matrix(self, turn: int, shift: Shift, origin: tuple[float, float] = HERE) -> Tensor:
        """The matrix on frames behind `move`, with phases counted from `origin`."""
        key = turn, shift, origin
        if key not in self._matrices:
            self._matrices[key] = self._build(*key)
        return self._matrices[key]

    def move(self, field: Tensor, turn: int = 0, shift: Shift = HERE) -> Tensor:
        """For each frame, the perturbation of the frame `shift` away and turned by `turn`."""
        if self.frames == 1:
            return field
        return (self.matrix(turn, shift) @ field.flatten(1)).view(field.shape)

    def _build(self, turn: int, shift: Shift, origin: tuple[float, float]) -> Tensor:
        point, (qx, qy) = self.point, self.q or (0.0, 0.0)
        if self.frames == 1:
            return point.ket.new_ones(1, 1)
        rows: list[list[complex]] = [[0.0] * self.frames for _ in range(self.frames)]
        for frame, source in enumerate(point.cell.neighbours(turn, shift)):
            x, y = from_frame(
                (shift[0] - origin[0], shift[1] - origin[1]), frame // len(point.cell)
            )
            phase = cmath.exp(1j * (qx * x + qy * y))
            if point.symmetric:
                rows[frame][source], rows[frame][(source + 2) % 4] = phase.real, phase.imag
            else:
                rows[frame][source] = 1.0 if self.q is None else phase
        return torch.tensor(rows, dtype=point.ket.dtype, device=point.ket.device)
