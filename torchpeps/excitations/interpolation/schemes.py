"""Where the nodes lie, and with which weights they make the matrices at another momentum.

The points of a scheme begin with those of every coarser one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

_FINEST_GRID = 8  # 48×48
_MOST_PAIRS = 32  # of nodes on one leg of a path

Denominator = Callable[[np.ndarray], np.ndarray]  # of `rational.py`, at momenta [k, 2]


@dataclass(frozen=True)
class Grid:
    """A Fourier series on a square grid. Each level adds the centres of the last one's squares."""

    level: int = 2

    @property
    def finest(self) -> bool:
        return self.level >= _FINEST_GRID

    def finer(self, _: Denominator) -> "Grid":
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

    @property
    def elsewhere(self) -> np.ndarray:
        """Momenta at which to look for a zero of the denominator."""
        return square_grid(4 * self._side if self.level < 6 else 2 * self._side)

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

    Its nodes come in pairs ±θ, each where the fit before is least certain (Leja's points). If a
    symmetry reverses the line about its centre, a pair costs one momentum.
    """

    centre: tuple[float, float]
    step: tuple[float, float]
    two_sided: bool  # it serves the opposite momenta too
    reach: float
    angles: tuple[float, ...]  # 0, and θ of each pair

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
        turning = [end for end in ends if reverses(end, step)]
        centre, reach = (turning[0], length) if turning else (ends.mean(0), length / 2)
        reach = min(reach, math.pi)
        leg = Leg(tuple(centre), tuple(step), two_sided, reach, (0.0, reach))
        for _ in range(3 if turning else 1):
            leg = leg.finer(lambda momenta: np.ones(len(momenta)))
        return leg

    @property
    def finest(self) -> bool:
        return len(self.angles) > _MOST_PAIRS

    def finer(self, denominator: Denominator) -> "Leg":
        """With a pair where the error should peak: far from every node, and near a pole."""
        nearness = abs(np.cos(self._choices)[:, None] - np.cos(self.angles))
        least = denominator(self.elsewhere).reshape(len(nearness), -1).min(1)
        doubts = np.log(nearness + 1e-300).sum(1) - np.log(least)
        return replace(self, angles=(*self.angles, self._choices[doubts.round(6).argmax()]))

    @property
    def coarser(self) -> "Leg":
        return replace(self, angles=self.angles[:-1])

    @property
    def rough(self) -> "Leg":
        """Enough for a small correction."""
        return replace(self, angles=self.angles[: max(len(self.angles) // 3, 3)])

    @property
    def elsewhere(self) -> np.ndarray:
        """Momenta at which to look for a zero of the denominator."""
        return self._pairs(self._choices)

    @cached_property
    def points(self) -> np.ndarray:
        return self._pairs(np.array(self.angles))

    def image(self, symmetry: Callable[[np.ndarray], np.ndarray]) -> "Leg":
        """Under a map of momenta. Its points are the images of these."""
        centre, ahead = symmetry(np.array([self.centre, np.add(self.centre, self.step)]))
        return replace(self, centre=tuple(centre), step=tuple(ahead - centre))

    def holds(self, momenta: np.ndarray) -> bool:
        return bool(self._nearest(momenta)[0].max() < 1e-9)

    def weights(self, momenta: np.ndarray) -> np.ndarray:
        """[momentum, point], for momenta that lie on the line up to whole turns.

        The even part is a polynomial in cos θ, and the odd one is sin θ times another.
        """
        sides, cosines, sines = 1 + self.two_sided, np.cos(self.angles), np.sin(self.angles)
        (side, angles), inner = self._places(momenta), sines > 1e-6
        pairs = _lagrange(cosines, np.cos(angles))[..., None] * [0.5, 0.5]
        odd = _lagrange(cosines[inner], np.cos(angles)) * np.sin(angles) / sines[inner]
        pairs[:, inner] += odd[..., None] * [0.5, -0.5]
        return (pairs[..., None] * np.eye(sides)[side, None, None]).reshape(len(momenta), -1)

    def __str__(self) -> str:
        return f"a leg with {2 * len(self.angles) - 1} nodes"

    @cached_property
    def _choices(self) -> np.ndarray:
        spread = np.sin(np.linspace(0, math.pi / 2, 10 * _MOST_PAIRS + 1))
        return 2 * np.arcsin(math.sin(self.reach / 2) * spread)

    def _pairs(self, angles: np.ndarray) -> np.ndarray:
        line = self.centre + np.stack([angles, -angles], 1).reshape(-1, 1) * self.step
        return np.stack([line, -line], 1).reshape(-1, 2) if self.two_sided else line

    def _places(self, momenta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each, 1 if it lies on the opposite line; and their θ as a column."""
        found = np.array([self._nearest(momenta * sign) for sign in (1, -1)[: 1 + self.two_sided]])
        sides = found[:, 0].argmin(0)
        return sides, found[sides, 1, np.arange(len(momenta)), None]

    def _nearest(self, momenta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distance of each one's nearest image from the line, and its θ."""
        step = np.array(self.step)
        most = math.ceil(abs(step).max() * self.reach / math.tau) + 1
        turns = np.mgrid[-most : most + 1, -most : most + 1].reshape(2, -1).T
        images = (momenta[:, None] - self.centre) % math.tau + math.tau * turns
        angles = (images @ step / (step @ step)).clip(-self.reach, self.reach)
        misses = np.linalg.norm(images - angles[..., None] * step, axis=2)
        return misses.min(1), angles[np.arange(len(momenta)), misses.argmin(1)]


Scheme = Grid | Leg


def square_grid(side: int) -> np.ndarray:
    return np.mgrid[:side, :side].reshape(2, -1).T * math.tau / side


def _lagrange(nodes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The weight of each node in their polynomial, at each x of a column."""
    others = ~np.eye(len(nodes), dtype=bool)
    factors = (x - nodes)[:, None] / np.where(others, nodes[:, None] - nodes, 1)
    return factors.prod(2, where=others)
