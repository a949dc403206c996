"""The square lattice: directions, frames and periodic cells.

Directions k = 0, 1, 2, 3 are up, right, down and left; x runs right and y up. Frame k turns the
picture so that direction k is up, which lets every contraction be written once.
"""

import itertools
import math
from collections.abc import Sequence
from numbers import Integral

import torch
from torch import Tensor

from torchpeps import defaults

Shift = tuple[int, int]
Position = tuple[int, ...]  # (x, y), or (x, y, layer) where that need not be 0
Pattern = Sequence[Sequence[int]]

HERE, UP, RIGHT, DOWN, LEFT = (0, 0), (0, 1), (1, 0), (0, -1), (-1, 0)
UP_LEFT, DOWN_RIGHT = (-1, 1), (1, -1)
UNIT = (UP, RIGHT, DOWN, LEFT)


def from_frame(vector: tuple[float, float], k: int) -> tuple[float, float]:
    """The lattice's components of a vector given in frame k."""
    right, up = UNIT[(k + 1) % 4], UNIT[k % 4]
    return vector[0] * right[0] + vector[1] * up[0], vector[0] * right[1] + vector[1] * up[1]


def is_full_turn(angle: float) -> bool:
    """Whether exp(i·angle) is 1."""
    return abs(math.remainder(angle, 2 * math.pi)) < 1e-12


def rotate(tensor: Tensor, k: int) -> Tensor:
    """A tensor [..., u, r, d, l] as seen in frame k."""
    first = tensor.ndim - 4
    return tensor.permute(*range(first), *(first + (k + leg) % 4 for leg in range(4)))


def mirror(tensor: Tensor) -> Tensor:
    """A tensor [..., u, r, d, l] with left and right exchanged."""
    return tensor.transpose(-3, -1)


def symmetrise(tensor: Tensor) -> Tensor:
    """The part of a tensor [..., u, r, d, l] that the point group C4v leaves unchanged."""
    turned = torch.stack([rotate(tensor, k) for k in range(4)]).mean(0)
    return (turned + mirror(turned)) / 2


class Cell:
    """A periodic pattern of labels, reduced to the sites that no translation relates.

    The pattern's rows run downward, and its first entry lies at the origin. A *frame* is a site
    seen in one of the four directions; frames are numbered `k * len(cell) + site`.
    """

    def __init__(self, pattern: Pattern = ((0,),)) -> None:
        self.pattern = _checked(pattern)
        self.height, self.width = len(self.pattern), len(self.pattern[0])
        places = [(x, -row) for row in range(self.height) for x in range(self.width)]
        views = {(x, y): tuple(self.label(x + dx, y + dy) for dx, dy in places) for x, y in places}
        distinct = sorted(dict.fromkeys(views.values()), key=lambda view: view[0])
        self._sites = {place: distinct.index(view) for place, view in views.items()}
        self.positions = [places[list(views.values()).index(view)] for view in distinct]
        self._neighbours: dict[tuple[int, Shift], list[int]] = {}

    def __len__(self) -> int:
        return len(self.positions)

    def label(self, x: int, y: int, layer: int = 0) -> int:
        """The pattern's entry at a lattice position. All layers have the same pattern."""
        return self.pattern[-y % self.height][x % self.width]

    def site(self, x: int, y: int, layer: int = 0) -> int:
        """The number of the site at a lattice position."""
        return self._sites[x % self.width, -(-y % self.height)]

    @property
    def site_pattern(self) -> list[list[int]]:
        """The pattern with the sites' numbers as its labels."""
        return [[self.site(x, -row) for x in range(self.width)] for row in range(self.height)]

    def translations(self) -> list[Shift]:
        """Enough of those that leave the pattern alone to make all of them."""
        shifts = itertools.product(range(self.width + 1), range(self.height + 1))
        return [shift for shift in shifts if self.site(*shift) == self.site(0, 0)]

    def folds(self) -> list[tuple[float, float]]:
        """The momenta of the waves that repeat with the cell, (0, 0) first."""
        steps = itertools.product(range(self.width), range(self.height))
        momenta = [(math.tau * x / self.width, math.tau * y / self.height) for x, y in steps]
        shifts = self.translations()
        return [k for k in momenta if all(is_full_turn(k[0] * x + k[1] * y) for x, y in shifts)]

    def neighbours(self, turn: int = 0, shift: Shift = HERE) -> list[int]:
        """For each frame, the frame that lies `shift` away as seen from it, turned by `turn`."""
        if (turn, shift) not in self._neighbours:
            moves = [tuple(map(int, from_frame(shift, k))) for k in range(4)]
            self._neighbours[turn, shift] = [
                (k + turn) % 4 * len(self) + self.site(x + dx, y + dy)
                for k, (dx, dy) in enumerate(moves)
                for x, y in self.positions
            ]
        return self._neighbours[turn, shift].copy()

    def frames_on(self, cell: "Cell") -> list[int]:
        """For each frame of a cell that contains this one, the frame here."""
        return [k * len(self) + self.site(*place) for k in range(4) for place in cell.positions]

    def joined(self, other: "Cell") -> "Cell":
        """The smallest cell on which both patterns repeat."""
        width, height = math.lcm(self.width, other.width), math.lcm(self.height, other.height)
        return Cell([
            [self.site(x, -row) * len(other) + other.site(x, -row) for x in range(width)]
            for row in range(height)
        ])  # fmt: skip


def _checked(pattern: Pattern) -> list[list[int]]:
    try:
        rows = [list(row) for row in (pattern.tolist() if isinstance(pattern, Tensor) else pattern)]
    except TypeError:
        rows = []
    if not rows or not rows[0] or any(len(row) != len(rows[0]) for row in rows):
        raise ValueError(
            f"pattern must be a list of equally long rows, such as [[0, 1], [1, 0]]; got {pattern}"
        )
    if len(rows) * len(rows[0]) > defaults.LARGEST_PATTERN:
        raise ValueError(
            f"a pattern of {len(rows[0])}×{len(rows)} is above the limit of "
            f"{defaults.LARGEST_PATTERN} entries"
        )
    if not all(isinstance(label, Integral) and int(label) >= 0 for row in rows for label in row):
        raise ValueError(f"pattern must hold integers from 0 upward; got {pattern}")
    return [[int(label) for label in row] for row in rows]
