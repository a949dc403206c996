"""Where the nodes lie, and with which weights they make the matrices at another momentum.

The points of a scheme begin with those of every coarser one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from torchpeps import defaults


@dataclass(frozen=True)
class Grid:
    """A Fourier series on a square grid. Each level adds the centres of the last one's squares."""

    level: int = 2

    @property
    def finest(self) -> bool:
        return self.level >= defaults.FINEST_GRID

    @property
    def finer(self) -> "Grid":
        return Grid(self.level + 1)

    @property
    def coarser(self) -> "Grid":
        return Grid(self.level - 1)

    @property
    def rough(self) -> "Grid":
        """Enough for a small correction."""
        return Grid(max(self.level - 2, 2))

    @cached_property
    def points(self) -> np.ndarray:
        square = square_grid(self._side)
        if self.level == 0:
            return square
        odd = np.rint(square * self._side / math.tau).sum(1) % 2 == 1
        new = square + math.pi / self._side if self.level % 2 else square[odd]
        return np.concatenate([self.coarser.points, new])

    def weights(self, momenta: np.ndarray) -> np.ndarray:
        """[momentum, point]."""
        distances, transform = self._series
        angles = momenta @ distances.T
        return np.concatenate([np.cos(angles), np.sin(angles)], axis=1) @ transform

    def __str__(self) -> str:
        return f"{self._side}×{self._side}" + " with centres" * (self.level % 2)

    @property
    def _side(self) -> int:
        return 3 * 2 ** (self.level // 2)  # so that it holds the corners of a hexagonal zone

    @cached_property
    def _series(self) -> tuple[np.ndarray, np.ndarray]:
        """The distances that the grid tells apart. Those on the edge share their term."""
        side = self._side
        x, y = np.mgrid[-side : side + 1, : side + 1].reshape(2, -1)
        axes = np.array([x + y, x - y] if self.level % 2 else [2 * x, 2 * y])
        shares = (1 + np.sign(side - abs(axes))).prod(0) / 4 * np.where(y > 0, 2, 1)
        distances, shares = np.stack([x, y], 1)[shares > 0], shares[shares > 0, None]
        angles = distances @ self.points.T
        terms = np.concatenate([shares * np.cos(angles), shares * np.sin(angles)])
        return distances, terms / len(self.points)


@dataclass(frozen=True)
class Leg:
    """A Fourier series along the line k = centre + θ·step, for |θ| up to `reach`.

    Its nodes come in pairs ±θ, each where the series before is least certain (Leja's points). If a
    symmetry reverses the line about its centre, a pair costs one momentum.
    """

    centre: tuple[float, float]
    step: tuple[float, float]
    reach: float
    two_sided: bool  # it serves the opposite momenta too
    stride: int  # pairs in one refinement
    pairs: int = 2

    @staticmethod
    def between(
        ends: np.ndarray, reverses: Callable[[np.ndarray, np.ndarray], bool], two_sided: bool
    ) -> "Leg":
        """`reverses` tells whether a symmetry keeps a momentum and reverses a direction."""
        way = ends[1] - ends[0]
        slopes = [Fraction(x).limit_denominator(12) for x in way / abs(way).max()]
        step = np.array(slopes, float) * math.lcm(*(x.denominator for x in slopes))
        length = float(np.linalg.norm(way) / np.linalg.norm(step))
        if abs(step * length - way).max() > 1e-10:  # the line never closes, so any period will do
            step, length = way, 1.0
        for end in ends:
            if reverses(end, step):
                return Leg(tuple(end), tuple(step), min(length, math.pi), two_sided, 2, 4)
        return Leg(tuple(ends.mean(0)), tuple(step), min(length / 2, math.pi), two_sided, 1)

    @property
    def finest(self) -> bool:
        return self.pairs >= defaults.MOST_PAIRS

    @property
    def finer(self) -> "Leg":
        return replace(self, pairs=self.pairs + self.stride)

    @property
    def coarser(self) -> "Leg":
        return replace(self, pairs=max(self.pairs - self.stride, 1))

    @property
    def rough(self) -> "Leg":
        """Enough for a small correction."""
        return replace(self, pairs=max(self.pairs // 3, 2))

    @cached_property
    def points(self) -> np.ndarray:
        angles = np.stack([self._angles, -self._angles], 1).reshape(-1, 1)
        line = self.centre + angles * self.step
        return np.stack([line, -line], 1).reshape(-1, 2) if self.two_sided else line

    def weights(self, momenta: np.ndarray) -> np.ndarray:
        """[momentum, point], for momenta that lie on the line up to whole turns.

        The even part is a polynomial in cos θ, and the odd one is sin θ times another.
        """
        sides, cosines, sines = 1 + self.two_sided, np.cos(self._angles), np.sin(self._angles)
        weights, inner = np.zeros((len(momenta), len(sines), 2, sides)), sines > 1e-6
        for row, k in zip(weights, momenta, strict=True):
            (_, angle), side = min((self._nearest(k * (-1) ** n), n) for n in range(sides))
            row[:, :, side] = _lagrange(cosines, math.cos(angle))[:, None] / 2
            odd = _lagrange(cosines[inner], math.cos(angle)) * math.sin(angle) / sines[inner]
            row[inner, :, side] += np.outer(odd, [0.5, -0.5])
        return weights.reshape(len(momenta), -1)

    def __str__(self) -> str:
        return f"a leg with {2 * self.pairs + 1} nodes"

    @cached_property
    def _angles(self) -> np.ndarray:
        angles = [0.0, self.reach]
        spread = np.sin(np.linspace(0, math.pi / 2, 721))
        choices = 2 * np.arcsin(math.sin(self.reach / 2) * spread)
        while len(angles) <= self.pairs:
            doubts = np.log(abs(np.cos(choices)[:, None] - np.cos(angles)) + 1e-300).sum(1)
            angles.append(choices[doubts.round(9).argmax()])
        return np.array(angles)

    def _nearest(self, k: np.ndarray) -> tuple[float, float]:
        """The distance of k's nearest image from the line, and its θ."""
        step = np.array(self.step)
        most = math.ceil(abs(step).max() * self.reach / math.tau) + 1
        turns = np.mgrid[-most : most + 1, -most : most + 1].reshape(2, -1).T
        images = (k - self.centre) % math.tau + math.tau * turns
        angles = (images @ step / (step @ step)).clip(-self.reach, self.reach)
        misses = np.linalg.norm(images - angles[:, None] * step, axis=1)
        return misses.min(), angles[misses.argmin()]


Scheme = Grid | Leg


def square_grid(side: int) -> np.ndarray:
    return np.mgrid[:side, :side].reshape(2, -1).T * math.tau / side


def _lagrange(nodes: np.ndarray, x: float) -> np.ndarray:
    """The weight of each node in their polynomial at x."""
    others = ~np.eye(len(nodes), dtype=bool)
    return ((x - nodes) / np.where(others, nodes[:, None] - nodes, 1)).prod(1, where=others)
