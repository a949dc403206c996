"""Plane waves: how the perturbation in one frame looks from another."""

import cmath

import torch
from torch import Tensor

from torchpeps.contraction.fixed_point import FixedPoint
from torchpeps.geometry.grid import HERE, Shift, from_frame, is_full_turn


class Wave:
    """Perturbations with the amplitude exp(iq·r) on the site r, on top of a fixed point.

    On a real fixed point all arithmetic is real, and each background carries several `parts`:

    - If it is symmetric, tensors with rot180(B) = conj(B) make frame k + 2 the conjugate of frame
      k. Each frame stores real plus imaginary part, and a phase mixes it with the opposite frame.
    - Otherwise real and imaginary part count as two frames, unless all phases are ±1.

    `q=None` is the uniform perturbation, which needs no more frames than the fixed point has.
    """

    def __init__(self, point: FixedPoint, q: tuple[float, ...] | None) -> None:
        self.point, self.q = point, q
        signs_only = q is None or all(is_full_turn(2 * component) for component in q)
        self.real = not point.ket.is_complex() and (point.symmetric or signs_only)  # H_q and N_q
        self._paired = not point.ket.is_complex() and not self.real
        self.parts = 4 if point.symmetric and q is not None else 1 + self._paired
        self.frames = self.parts * len(point.ket)
        self._matrices: dict[tuple[int, Shift, tuple[float, float]], Tensor] = {}

    def for_bra(self) -> "Wave":
        """The wave that the bra's perturbation follows. In the real forms it is conjugated."""
        if self.q is None or not self.point.ket.is_complex():
            return self
        return Wave(self.point, (-self.q[0], -self.q[1]))

    def split(self, field: Tensor) -> Tensor:
        """A perturbation [frame, ...], with its parts as frames."""
        return torch.view_as_real(field).movedim(-1, 1).flatten(0, 1) if self._paired else field

    def join(self, field: Tensor) -> Tensor:
        """The inverse of `split`."""
        return torch.complex(field[::2], field[1::2]) if self._paired else field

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
        if self.real and not point.symmetric:  # half a bond would make a phase imaginary
            origin = HERE
        way = shift[0] - origin[0], shift[1] - origin[1]
        rows: list[list[complex]] = [[0.0] * self.frames for _ in range(self.frames)]
        for frame, source in enumerate(point.cell.neighbours(turn, shift)):
            x, y = from_frame(way, frame // len(point.cell))
            phase = cmath.exp(1j * (qx * x + qy * y))
            if point.symmetric:
                rows[frame][source], rows[frame][(source + 2) % 4] = phase.real, phase.imag
            elif self._paired:
                rows[2 * frame][2 * source : 2 * source + 2] = phase.real, -phase.imag
                rows[2 * frame + 1][2 * source : 2 * source + 2] = phase.imag, phase.real
            else:
                rows[frame][source] = phase.real if self.real else phase
        return torch.tensor(rows, dtype=point.ket.dtype, device=point.ket.device)
