"""The converged environment, as plain data."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpeps.geometry.grid import DOWN, HERE, LEFT, UP, UP_LEFT, Cell, Shift, rotate


class Fields(NamedTuple):
    """One tensor of each kind for every frame: the background, a tangent or a cotangent.

    The first axis counts frames. Tangents and cotangents have a batch as their second axis.
    """

    corner: Tensor  # to the upper left of the frame's site
    edge: Tensor  # above it
    right: Tensor  # the projector on the right legs of its enlarged corner
    down: Tensor  # the projector on the lower legs
    ket: Tensor
    bra: Tensor

    def as_batch(self) -> "Fields":
        """With a batch of one."""
        return Fields(*(tensor[:, None] for tensor in self))


@dataclass(frozen=True)
class FixedPoint:
    """Tensors that one CTMRG step maps to multiples of themselves, element by element.

    A symmetric (real, C4v) fixed point stores a single frame, with a diagonal corner and equal
    projectors. A general one stores all frames, padded with zeros to a common χ.
    """

    cell: Cell
    corner: Tensor
    edge: Tensor
    right: Tensor
    down: Tensor
    ket: Tensor
    weights: Tensor  # the importance of each state on the new leg of `right`, from 1 downward
    truncation: float  # the first discarded corner eigenvalue over the largest
    steps: int
    converged: bool
    change: float = math.nan  # of corner·edge·corner in the last step

    @property
    def symmetric(self) -> bool:
        return len(self.ket) == 1

    @property
    def chi(self) -> int:
        return self.corner.shape[-1]

    @property
    def bra(self) -> Tensor:
        return self.ket.conj().resolve_conj()

    @property
    def background(self) -> Fields:
        return Fields(self.corner, self.edge, self.right, self.down, self.ket, self.bra)

    def neighbour(self, tensors: Tensor, turn: int = 0, shift: Shift = HERE) -> Tensor:
        """For each frame, the tensor of the frame `shift` away and turned by `turn`."""
        if self.symmetric or (turn, shift) == (0, HERE):
            return tensors
        return gather(self.cell, tensors, turn, shift)

    def by_background(self, changes: Tensor) -> Tensor:
        """Changes [background, batch, ...]: the frames that share a background join its batch."""
        return changes.reshape(len(self.ket), -1, *changes.shape[2:])

    def edge_weights(self, left: Shift = UP_LEFT, right: Shift = UP) -> Tensor:
        """The importance of each entry of an edge between the projectors of these two frames."""
        before, after = (self.neighbour(self.weights, 0, shift) for shift in (left, right))
        return before[:, :, None, None] * after[:, None, None, :]

    def regauge(
        self, fields: Fields, basis: Tensor, beside: tuple[Tensor, Tensor] | None = None
    ) -> Fields:
        """Tensors [frame, batch, ...], with a new orthonormal basis on each new leg of `right`.

        If `right` and `down` hold more than the projectors, `beside` turns the rest of them.
        """

        of, dual = self.neighbour, basis.conj()

        def turned(first: Tensor, tensor: Tensor, last: Tensor) -> Tensor:
            half = tensor.flatten(1, -2) @ last
            return (first.mT[:, None] @ half.view(tensor.shape).flatten(3)).view(tensor.shape)

        lasts = [basis, of(dual, -1, DOWN)]
        for n, rest in enumerate(beside or ()):
            lasts[n] = torch.stack(list(map(torch.block_diag, lasts[n], rest)))
        return fields._replace(
            corner=turned(of(dual, -1, LEFT), fields.corner, of(basis, 0, UP_LEFT)),
            edge=turned(of(dual, 0, UP_LEFT), fields.edge, of(basis, 0, UP)),
            right=turned(of(dual, 0, UP), fields.right, lasts[0]),
            down=turned(of(basis, -1, (-1, -1)), fields.down, lasts[1]),
        )

    def on(self, cell: Cell) -> "FixedPoint":
        """The same environment as a general one, on a cell that contains its own."""
        frames = [frame % len(self.ket) for frame in self.cell.frames_on(cell)]
        tensors = {name: select(tensor, frames) for name, tensor in self.tensors().items()}
        return replace(self, cell=cell, **tensors)  # type: ignore[arg-type]

    def to(self, dtype: torch.dtype) -> "FixedPoint":
        """The same environment in another number type."""
        tensors = {name: tensor.to(dtype) for name, tensor in self.tensors().items()}
        tensors["weights"] = self.weights.to(dtype.to_real())
        return replace(self, **tensors)  # type: ignore[arg-type]

    def numbers(self) -> list[Any]:
        """What a file needs beside the `tensors`."""
        return [self.truncation, self.steps, self.converged, self.change]

    @staticmethod
    def restored(
        cell: Cell, tensors: Mapping[str, Tensor], prefix: str, numbers: list[Any]
    ) -> "FixedPoint":
        values: list[Any] = [tensors[prefix + field.name] for field in fields(FixedPoint)[1:7]]
        return FixedPoint(cell, *values, *numbers)

    def tensors(self) -> dict[str, Tensor]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, Tensor)}


def select(tensors: Tensor, indices: list[int]) -> Tensor:
    """`tensors[indices]`, without an index tensor on the default device."""
    entries = tensors.unbind()
    return torch.stack([entries[index] for index in indices])


def gather(cell: Cell, tensors: Tensor, turn: int = 0, shift: Shift = HERE) -> Tensor:
    """For each frame of a cell, the tensor of the frame `shift` away and turned by `turn`."""
    return select(tensors, cell.neighbours(turn, shift))


def in_frames(tensors: Tensor) -> Tensor:
    """Site tensors [site, ..., u, r, d, l] as seen from every frame."""
    return torch.cat([rotate(tensors, k) for k in range(4)])


def from_frames(tensors: Tensor) -> Tensor:
    """The adjoint of `in_frames`."""
    return torch.stack([rotate(part, -k) for k, part in enumerate(tensors.chunk(4))]).sum(0)
