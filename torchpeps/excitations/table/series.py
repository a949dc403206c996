"""Where the nodes lie, and with which weights they make the matrices at another momentum."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

_FINEST_GRID = 8  # 48×48
_WORTH_A_LEVEL = 1.1  # the factor by which a finer grid must lengthen the distances that it holds


@dataclass(frozen=True)
class Grid:
    """A Fourier series on a square grid. Each level adds the centres of the last one's squares.

    Of all distances that the grid cannot tell apart, the series has the shortest in the `metric`.
    Its points begin with those of every coarser grid.
    """

    level: int = 2
    metric: tuple[float, float, float] = (1.0, 0.0, 1.0)  # x² and x·y and y² of the tensors' steps

    @property
    def finest(self) -> bool:
        return self.level >= _FINEST_GRID

    @property
    def finer(self) -> "Grid":
        """On a hexagonal lattice the centres alone gain nothing."""
        centred = replace(self, level=self.level + 1)
        gains = centred._reach > _WORTH_A_LEVEL * self._reach
        return centred if gains else replace(self, level=self.level + 2)

    @property
    def coarser(self) -> "Grid":
        return replace(self, level=self.level - 1)

    @cached_property
    def points(self) -> np.ndarray:
        square = square_grid(self.side)
        if self.level == 0:
            return square
        odd = np.rint(square * self.side / math.tau).sum(1) % 2 == 1
        new = square + math.pi / self.side if self.level % 2 else square[odd]
        return np.concatenate([self.coarser.points, new])

    @property
    def side(self) -> int:
        return 3 * 2 ** (self.level // 2)  # so that it holds the corners of a hexagonal zone

    def weights(self, momenta: np.ndarray) -> np.ndarray:
        """[momentum, point]."""
        distances, transform = self._series
        angles = momenta @ distances.T
        return np.concatenate([np.cos(angles), np.sin(angles)], axis=1) @ transform

    def __str__(self) -> str:
        return f"{self.side}×{self.side}" + " with centres" * (self.level % 2)

    def _squares(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.metric[0] * x * x + 2 * self.metric[1] * x * y + self.metric[2] * y * y

    @property
    def _reach(self) -> float:
        """The shortest distance that the grid takes for none."""
        x, y = np.mgrid[-3:4, -3:4].reshape(2, -1)
        periods = (x | y != 0) & ((x + y) * self.level % 2 == 0)
        return self.side * float(self._squares(x, y)[periods].min()) ** 0.5

    @cached_property
    def _series(self) -> tuple[np.ndarray, np.ndarray]:
        """Distances that are equally short share their term. One of r and -r stands for both."""
        side = self.side
        x, y = np.mgrid[-2 * side : 2 * side + 1, -2 * side : 2 * side + 1].reshape(2, -1)
        classes = x % side + side * (y % side + side * ((x // side + y // side) * self.level % 2))
        squares, least = self._squares(x, y), np.full(2 * side**2, np.inf)
        np.minimum.at(least, classes, squares)
        kept = squares < least[classes] * (1 + 1e-6) + 1e-9
        shares = np.where(y > 0, 2, 1) / np.bincount(classes[kept])[classes]
        kept &= y >= 0
        distances, shares = np.stack([x, y], 1)[kept], shares[kept, None]
        angles = distances @ self.points.T
        terms = np.concatenate([shares * np.cos(angles), shares * np.sin(angles)])
        return distances, terms / len(self.points)


class Series(NamedTuple):
    """A grid's Fourier series, with a correction that is exact at the `pins`.

    A zero mode errs by the root of the matrices' error. So each momentum that may have one is a
    node too, and what the series misses there is added back within a grid's step of it.
    """

    grid: Grid
    pins: np.ndarray

    def weights(self, momenta: np.ndarray) -> np.ndarray:
        """[momentum, point], for rows (kx, ky). The pins follow the grid's points."""
        both = np.concatenate([self.pins, momenta])
        weights = self.grid.weights(both)
        sharpness, count = (self.grid.side / math.tau) ** 2, len(self.pins)
        bumps = np.exp(sharpness * (np.cos(both[:, None] - self.pins) - 1).sum(2))
        shares = bumps[count:] @ np.linalg.pinv(bumps[:count], 1e-10)
        return np.concatenate([weights[count:] - shares @ weights[:count], shares], axis=1)


def square_grid(side: int) -> np.ndarray:
    return np.mgrid[:side, :side].reshape(2, -1).T * math.tau / side
