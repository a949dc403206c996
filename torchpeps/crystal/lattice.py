"""A two-dimensional crystal: its atoms, their neighbours and its Brillouin zone."""

import math
from itertools import product
from numbers import Integral
from operator import index
from typing import Any

import numpy as np

from torchpeps import defaults
from torchpeps.checks import Array, positive_integer, real_array
from torchpeps.grid import Shift
from torchpeps.momenta import SQUARE, Momentum, Reciprocal

Site = tuple[int, Shift]  # an atom, and the cell that it lies in
Bond = tuple[int, int, Shift]  # from an atom of the cell at the origin to one of another


class Lattice:
    """Atoms that repeat along two vectors. Lengths are in any unit; form factors need ångströms.

    Args:
        vectors: a₁ and a₂ as rows of Cartesian components.
        positions: a row for each atom, in fractions of a₁ and a₂. A third number is its height.
        grouping: the default for `Model.on`.
        spin_axes: the spins' x, y and z as Cartesian rows, which neutrons need. By default they are
            the lattice's own.
    """

    def __init__(
        self,
        vectors: Array,
        positions: Array = ((0, 0),),
        *,
        name: str = "custom",
        grouping: Any = None,
        spin_axes: Array = None,
    ) -> None:
        vectors, positions = (
            real_array(vectors, "vectors"),
            np.atleast_2d(real_array(positions, "positions")),
        )
        if vectors.shape not in ((2, 2), (2, 3)) or vectors[:, 2:].any():
            raise ValueError(
                f"vectors must be two rows (x, y) in the plane; got {vectors.tolist()}"
            )
        self.vectors: np.ndarray = vectors[:, :2]
        lengths = np.linalg.norm(self.vectors, axis=1)
        if abs(np.linalg.det(self.vectors)) <= defaults.SAME_LENGTH * lengths.prod():
            raise ValueError("the lattice's vectors are parallel")
        if positions.ndim != 2 or positions.shape[1] not in (2, 3):
            raise ValueError(
                f"positions must have two or three numbers for each atom; got {positions.tolist()}"
            )
        positive_integer(len(positions), "the number of atoms", defaults.MOST_ATOMS)
        self.positions: np.ndarray = np.pad(positions, ((0, 0), (0, 3 - positions.shape[1])))
        self.name, self.grouping = name, grouping
        self.spin_axes = np.eye(3) if spin_axes is None else real_array(spin_axes, "spin_axes")
        if not is_rotation(self.spin_axes):
            raise ValueError("spin_axes must be three orthonormal rows")
        length, (i, j, _) = self._by_length(1)[0]
        if length < defaults.SAME_LENGTH * lengths.min():
            raise ValueError(f"the atoms {i} and {j} lie in the same place")

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def zone(self) -> Reciprocal:
        """Γ, K and M if the cell is hexagonal, and otherwise Γ, X, Y, M and S."""
        (first, cross), (_, second) = self.vectors @ self.vectors.T
        if max(abs(first - second), abs(2 * abs(cross) - first)) > 2 * defaults.SAME_LENGTH * first:
            return SQUARE._replace(vectors=self.vectors.tolist())
        corner = (2 if cross > 0 else 1) * math.tau / 3, math.tau / 3
        points = {
            "Γ": (0, 0),
            "K": corner,
            "K'": (math.tau - corner[0], -corner[1]),
            "M": (math.pi, 0),
        }
        return Reciprocal(dict(points), "G,K,M,G", self.vectors.tolist())

    @staticmethod
    def rlu(h: float, k: float) -> Momentum:
        """The momentum h·b₁ + k·b₂, as the phases that every call takes."""
        return math.tau * h, math.tau * k

    def bonds(self, shell: int = 1) -> list[Bond]:
        """Each pair at the `shell`-th smallest distance once, as (i, j, cell of j)."""
        shells: list[list[Bond]] = []
        radius = -1.0
        for length, bond in self._by_length(positive_integer(shell, "shell", defaults.MOST_SHELLS)):
            if length > radius * (1 + defaults.SAME_LENGTH):
                shells, radius = [*shells, []], length
            shells[-1].append(bond)
        return sorted(shells[shell - 1])

    def site(self, value: Any) -> Site:
        """From an atom's number, or from that and its cell."""
        try:
            number, cell = (value, (0, 0)) if isinstance(value, Integral) else value
            atom, x, y = map(index, (number, *cell))
        except (TypeError, ValueError):
            raise ValueError(
                f"a site is an atom's number, or (atom, (x, y)) in whole cells; got {value!r}"
            ) from None
        if not 0 <= atom < len(self):
            raise ValueError(
                f"the lattice has no atom {atom}: they count from 0 to {len(self) - 1}"
            )
        return atom, (x, y)

    def patch(self) -> list[Site]:
        """The sites that a picture shows."""
        cells = range(defaults.DRAWN_CELLS)
        return [(atom, (x, y)) for atom in range(len(self)) for x in cells for y in cells]

    def cartesian(self, site: Site) -> np.ndarray:
        *fractions, height = self.positions[site[0]]
        return np.append(np.add(fractions, site[1]) @ self.vectors, height)

    def __repr__(self) -> str:
        return (
            f"Lattice({self.name}: {len(self)} in a cell, vectors {self.vectors.round(4).tolist()})"
        )

    def _by_length(self, shell: int) -> list[tuple[float, Bond]]:
        """All bonds that are no longer than this many of the shorter vector."""
        radius = shell * np.linalg.norm(self.vectors, axis=1).min() * (1 + defaults.SAME_LENGTH)
        spread = np.ptp(self.positions[:, :2], axis=0)
        reach = np.ceil(radius * np.linalg.norm(np.linalg.inv(self.vectors), axis=0) + spread)
        cells = np.array(list(product(*(range(-n, n + 1) for n in reach.astype(int)))))
        found = []
        for i, j in product(range(len(self)), repeat=2):
            *fractions, height = self.positions[j] - self.positions[i]
            lengths = np.hypot(np.linalg.norm((cells + fractions) @ self.vectors, axis=1), height)
            for length, (x, y) in zip(
                lengths[lengths <= radius], cells[lengths <= radius].tolist(), strict=True
            ):
                if (x, y, j) > (0, 0, i):
                    found.append((float(length), (i, j, (x, y))))
        return sorted(found)


def shifted(site: Site, shift: Any) -> Site:
    return site[0], (site[1][0] + int(shift[0]), site[1][1] + int(shift[1]))


def is_rotation(matrix: np.ndarray) -> bool:
    """Or a reflection, to the digits that people type."""
    square = matrix.shape == (3, 3)
    return square and np.allclose(matrix @ matrix.T, np.eye(3), atol=defaults.SAME_LENGTH)
