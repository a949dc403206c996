"""A two-dimensional crystal: its atoms, their neighbours and its Brillouin zone."""

import math
from collections.abc import Sequence
from decimal import Decimal
from functools import cached_property
from itertools import product, zip_longest
from numbers import Integral
from operator import index
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from torchpeps import defaults
from torchpeps.crystal import symmetry
from torchpeps.crystal.cif import read_layers
from torchpeps.geometry.grid import Position, Shift
from torchpeps.geometry.momenta import SQUARE, Momentum, Reciprocal
from torchpeps.runtime.checks import Array, positive_integer, real_array
from torchpeps.runtime.diagnostics import warn

Site = tuple[int, Position]  # an atom, and the cell that it lies in
Bond = tuple[int, int, Shift]  # from an atom of the cell at the origin to one of another

_LISTED = 4  # shells that a printed lattice shows
_AMBIGUOUS = 0.01  # two shells whose lengths differ by less may be one that was typed roughly


class Lattice:
    """A layer of atoms, or a stack of layers. Lengths are in any unit; form factors need ångströms.

    Args:
        vectors: a₁ and a₂ as rows of Cartesian components, in the xy plane. A third row a₃ leads
            from one layer to the next.
        positions: a row for each atom, in fractions of the vectors. If there are only two vectors,
            a third number is the atom's height.
        name: for tables and plots.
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
        vectors, positions = _rows(vectors), np.atleast_2d(real_array(positions, "positions"))
        self.vectors: np.ndarray = vectors[:2, :2]
        self.stacking: np.ndarray | None = vectors[2] if len(vectors) == 3 else None
        lengths = np.linalg.norm(self.vectors, axis=1)
        if abs(np.linalg.det(self.vectors)) <= defaults.SAME_LENGTH * lengths.prod():
            raise ValueError("the lattice's vectors are parallel")
        if positions.ndim != 2 or positions.shape[1] not in (2, 3):
            raise ValueError(
                f"positions must have two or three numbers for each atom; got {positions.tolist()}"
            )
        positive_integer(len(positions), "the number of atoms", defaults.MOST_ATOMS)
        self.positions: np.ndarray = np.pad(positions, ((0, 0), (0, 3 - positions.shape[1])))
        self._definition = vectors, self.positions.copy()
        if self.stacking is not None:
            step = np.append(self.stacking[:2] @ np.linalg.inv(self.vectors), self.stacking[2])
            self.positions = self.positions * (1, 1, 0) + self.positions[:, 2:] * step
        self.name, self.grouping, self._insists_on_grouping = name, grouping, grouping is not None
        self.spin_axes = np.eye(3) if spin_axes is None else real_array(spin_axes, "spin_axes")
        if not is_rotation(self.spin_axes):
            raise ValueError("spin_axes must be three orthonormal rows")
        self._between, self._layers = list[symmetry.Operation](), [0] * len(self)
        length, (i, j, _) = self._by_length(1)[0]
        self._group, self._labels = "", list[str]()
        if length < defaults.SAME_LENGTH * lengths.min():
            raise ValueError(f"the atoms {i} and {j} lie in the same place")

    @classmethod
    def from_cif(
        cls, file: str | PathLike[str], ions: str | Sequence[str], *, layer: Array = None
    ) -> "Lattice":
        """The layers of magnetic ions in a crystal file, with the symmetry of the whole crystal.

        The lattice has the layer's primitive cell, with x along its first vector and z across the
        layers, and a third vector to the next layer. Reciprocal lattice units stay those of the
        file's own axes. It needs the extra `cif`.

        Args:
            file: the path of a CIF or mCIF file.
            ions: the magnetic ions: an element such as "Fe", a label such as "Fe1", or a list.
                A charge, as in "Cu2+", picks the sites that the file gives this charge.
            layer: the Miller indices of the layers' plane, such as (0, 0, 1). By default the
                shortest bonds make the layers. With it, the cell holds every layer up to the next
                that a translation leads to, and shells keep within each.

        Returns:
            A `Lattice` in ångströms. Print it to see its classes of bonds.
        """
        found = read_layers(Path(file), ions, layer)
        fractions = (found.places @ np.linalg.inv(found.vectors)).round(12) + 0.0
        lattice = cls(found.vectors.round(12) + 0.0, fractions, name=Path(file).stem)
        lattice.zone = lattice.zone._replace(axes=found.axes.round(12).tolist())
        lattice.operations = symmetry.operations(lattice, found.operations)
        lattice._between, lattice._layers = (
            symmetry.operations(lattice, found.between),
            found.heights,
        )
        lattice._group, lattice._labels = f"space group {found.group}", found.labels
        vars(lattice)["rlu"] = lattice._in_file_axes
        return lattice

    def __len__(self) -> int:
        return len(self.positions)

    @cached_property
    def operations(self) -> list[symmetry.Operation]:
        """Its symmetries. Tilted `spin_axes` count as those of the ligands' octahedra."""
        found = symmetry.operations(self)
        cubic = np.allclose(abs(self.spin_axes[:, 2]), 3**-0.5, atol=symmetry.TYPED)
        return [x for x in found if not cubic or symmetry.keeps_axes(x, self.spin_axes)]

    @cached_property
    def zone(self) -> Reciprocal:
        """Γ, K and M if the cell is hexagonal, and otherwise Γ, X, Y, M and S.

        Stacked layers also have Z, halfway to the next zone across the layers.
        """
        plane = self._plane_zone()
        if self.stacking is None:
            return plane
        zone = plane._replace(vectors=self._definition[0].tolist())
        points = {name: zone.completed(q) for name, q in plane.points.items()}
        return zone._replace(points={**points, "Z": (0.0, 0.0, math.pi)})

    def arguments(self) -> dict[str, Any]:
        """Those with which `Lattice` makes these atoms again."""
        vectors, positions = self._definition
        own = {"vectors": vectors, "positions": positions}
        return own | {"name": self.name, "spin_axes": self.spin_axes}

    def _plane_zone(self) -> Reciprocal:
        cross = self.vectors[0] @ self.vectors[1]
        others = (0, 0, (0, 1)), (0, 0, (1, -1 if cross > 0 else 1))
        if not all(self._equally_long((0, 0, (1, 0)), bond) for bond in others):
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
    def rlu(h: float, k: float, l: float | None = None) -> Momentum:  # noqa: E741
        """The momentum h·b₁ + k·b₂ + l·b₃. For a lattice from a crystal file, the b are those of
        the file's own axes.

        Args:
            h: the first index, in reciprocal lattice units.
            k: the second.
            l: the third, for stacked layers.

        Returns:
            The phases in radians that every call takes.
        """
        return tuple(math.tau * number for number in (h, k, l) if number is not None)

    def bonds(self, shell: int = 1) -> list[Bond]:
        """The pairs of atoms in one shell of neighbours within a layer, each once.

        Lengths count as equal if they agree within the rounding of the typed numbers.

        Args:
            shell: which neighbours: 1 for the nearest, which is the default, 2 for the next, and so
                on.

        Returns:
            A list of bonds (i, j, cell of j), as `bond=` takes them.
        """
        shells = self._shells(positive_integer(shell, "shell", defaults.MOST_SHELLS))
        length = shells[shell - 1][0]
        close = [x for x, _ in shells if 0 < abs(x - length) < _AMBIGUOUS * length]
        for other in () if self._group else close:  # a crystal file's lengths are not rough
            warn(
                f"shell {shell} has the length {length:.5g}, and another has {other:.5g}. If they "
                "are meant to be one, give the lattice more digits; if not, name the bonds with "
                "bond=",
                UserWarning,
            )
        return sorted(shells[shell - 1][1])

    def nearest_bonds(self) -> list[Bond]:
        """The first shell and any that is hardly longer."""
        shells = self._shells(1)
        return [
            bond for x, bonds in shells if x < (1 + _AMBIGUOUS) * shells[0][0] for bond in bonds
        ]

    def site(self, value: Any) -> Site:
        """A site in its standard form, after checking that the lattice has it.

        Args:
            value: an atom's number, or that and its cell.

        Returns:
            (atom, cell).
        """
        try:
            number, cell = (value, (0, 0)) if isinstance(value, Integral) else value
            atom, x, y, layer = map(index, (number, *cell, *[0] * (len(cell) == 2)))
        except (TypeError, ValueError):
            raise ValueError(
                f"a site is an atom's number, or (atom, (x, y)) in whole cells; got {value!r}"
            ) from None
        if not 0 <= atom < len(self):
            raise ValueError(
                f"the lattice has no atom {atom}: they count from 0 to {len(self) - 1}"
            )
        if layer and self.stacking is None:
            raise ValueError(f"the cell {cell} lies in another layer; give Lattice a third vector")
        return shifted((atom, (x, y)), (0, 0, layer))

    def patch(self) -> list[Site]:
        """The sites that a picture shows."""
        cells = range(defaults.DRAWN_CELLS)
        return [(atom, (x, y)) for atom in range(len(self)) for x in cells for y in cells]

    def cartesian(self, site: Site) -> np.ndarray:
        """The position of a site.

        Args:
            site: an atom and its cell, as in (0, (1, 0)).

        Returns:
            (x, y, z) in the lattice's unit of length.
        """
        *fractions, height = self.positions[site[0]]
        place = np.append(np.add(fractions, site[1][:2]) @ self.vectors, height)
        return place if self.stacking is None else place + layer_of(site) * self.stacking

    def __repr__(self) -> str:
        vectors = self.vectors if self.stacking is None else self._definition[0]
        return f"Lattice({self.name}: {len(self)} in a cell, vectors {vectors.round(4).tolist()})"

    def __str__(self) -> str:
        group = f"point group {symmetry.point_group([x.rotation for x in self.operations])}"
        lines, alike = [repr(self), self._group or group], [0.0] * len(self)
        atoms = [((atom, (0, 0, 0)),) for atom in range(len(self))]
        for atom, label in zip_longest(range(len(self)), self._labels):
            place = tuple((self.cartesian((atom, (0, 0))).round(4) + 0.0).tolist())
            lines.append(f"atom {atom}{f' ({label})' * bool(label)} at {place}")
        for name, axis in zip("abc", self.zone.axes or (), strict=False):
            lines.append(f"the file's axis {name} is {tuple((np.round(axis, 4) + 0.0).tolist())}")
        shells = np.array([length for length, _ in self._shells(_LISTED)])
        for sites, count in symmetry.classes(self, atoms):
            lines.append(
                f"atoms={sites[0][0]}, {count} in a cell: {symmetry.allowed(self, alike, sites)}"
            )
        for sites, count in symmetry.classes(self, self._listed_bonds()):
            (i, _), (j, cell) = sites
            length = math.dist(self.cartesian((i, (0, 0))), self.cartesian((j, cell)))
            leaves = bool(cell[2]) or self._layers[i] != self._layers[j]
            shell = "" if leaves else f"shell {int(abs(shells - length).argmin()) + 1}, "
            bond = f"bond={(i, j, cell if cell[2] else cell[:2])}, {shell}length {length:.4g}"
            lines.append(f"{bond}, {count} in a cell{', between layers' * leaves}")
            lines.append(f"    allows {symmetry.allowed(self, alike, sites)}")
        return "\n".join(
            [*lines, "Longer bonds are not listed. Matrices are in the spins' x, y and z."]
        )

    def _listed_bonds(self) -> list[symmetry.Sites]:
        """Those of the first shells within a layer and between layers. Bonds along x come first."""
        shells = self._shells(_LISTED)
        # A slight distortion splits shells, and those that it has split count as one.
        steps = np.diff(np.log([length for length, _ in shells]), prepend=-np.inf) > 2 * _AMBIGUOUS
        within = [
            (i, j, (*x, 0))
            for _, own in shells[: (steps.cumsum() <= _LISTED).sum()]
            for i, j, x in own
        ]
        cells = product(range(-2, 3), range(-2, 3), [1] * (self.stacking is not None))
        across = list(product(range(len(self)), range(len(self)), cells))
        across += [
            (i, j, (x, y, 0)) for i, j, (x, y, _) in across if self._layers[i] < self._layers[j]
        ]

        def key(bond: Any) -> tuple[float, ...]:
            way = self.cartesian(bond[1:]) - self.cartesian((bond[0], (0, 0)))
            return round(float(np.linalg.norm(way)), 3), *-abs(way[:1]).round(3), *-way[:2].round(3)

        nearest = sorted({key(bond)[0] for bond in across})[:2]
        bonds = sorted([*within, *(x for x in across if key(x)[0] in nearest)], key=key)
        return [((i, (0, 0, 0)), (j, cell)) for i, j, cell in bonds]

    def _in_file_axes(self, h: float, k: float, l: float = 0.0) -> Momentum:  # noqa: E741
        return self.zone.from_rlu((h, k, l))

    def _shells(self, count: int) -> list[tuple[float, list[Bond]]]:
        """At least so many, each with its least length."""
        shells: list[tuple[float, list[Bond]]] = []
        for length, bond in self._by_length(count):
            same = shells and length < (1 + defaults.SAME_LENGTH) * shells[-1][0]
            if not (same or shells and self._equally_long(shells[-1][1][0], bond)):
                shells.append((length, []))
            shells[-1][1].append(bond)
        return shells

    def _equally_long(self, *bonds: Bond) -> bool:
        """To first order in the rounding of the typed numbers, or to `SAME_LENGTH`."""
        lengths, by_vectors, by_atoms = [], np.zeros((2, 2)), np.zeros((len(self), 2))
        for sign, (i, j, cell) in zip((1, -1), bonds, strict=True):
            way = self.cartesian((j, cell)) - self.cartesian((i, (0, 0)))
            lengths.append(float(np.linalg.norm(way)))
            along = sign * way[:2] / lengths[-1]
            by_vectors += np.outer(way[:2] @ np.linalg.inv(self.vectors), along)
            np.add.at(by_atoms, [j, i], np.outer([1, -1], self.vectors @ along))
        slack = (abs(by_vectors) * self._doubts[0]).sum() + (abs(by_atoms) * self._doubts[1]).sum()
        return abs(lengths[0] - lengths[1]) <= max(slack, defaults.SAME_LENGTH * min(lengths))

    @cached_property
    def _doubts(self) -> tuple[np.ndarray, np.ndarray]:
        """By how much the typed vectors and positions may miss what was meant."""
        sides = np.linalg.norm(self.vectors, axis=1)
        sixths = 6 * sides.max() / sides.min() / math.sqrt(3)
        # Sides along the axes are the lengths that were meant, unless they cut a hexagonal lattice.
        exact = np.count_nonzero(self.vectors) == 2 and abs(sixths / round(sixths) - 1) > _AMBIGUOUS
        fractions = self._definition[1][:, :2]
        return _rounding(self.vectors) * (not exact), np.vectorize(_rounding)(fractions)

    def _by_length(self, shell: int) -> list[tuple[float, Bond]]:
        """All bonds that are no longer than this many of the shorter vector."""
        radius = shell * np.linalg.norm(self.vectors, axis=1).min() * (1 + 2 * _AMBIGUOUS)
        spread = np.ptp(self.positions[:, :2], axis=0)
        reach = np.ceil(radius * np.linalg.norm(np.linalg.inv(self.vectors), axis=0) + spread)
        cells = np.array(list(product(*(range(-n, n + 1) for n in reach.astype(int)))))
        found = []
        for i, j in product(range(len(self)), repeat=2):
            if self._layers[i] != self._layers[j]:
                continue
            *fractions, height = self.positions[j] - self.positions[i]
            lengths = np.hypot(np.linalg.norm((cells + fractions) @ self.vectors, axis=1), height)
            for length, (x, y) in zip(
                lengths[lengths <= radius], cells[lengths <= radius].tolist(), strict=True
            ):
                if (x, y, j) > (0, 0, i):
                    found.append((float(length), (i, j, (x, y))))
        return sorted(found)


def shifted(site: Site, shift: Any) -> Site:
    """The site in another cell. A cell has a third number only outside the layer 0."""
    x, y, *layer = (a + int(b) for a, b in zip_longest(site[1], shift, fillvalue=0))
    return site[0], (x, y, *filter(None, layer))


def layer_of(site: Site) -> int:
    return sum(site[1][2:])


def _rounding(numbers: Any) -> np.ndarray:
    """The error of numbers that were typed with equally many digits, and at least three.

    It is 0.7 of the last digit, as for 0.666. If all are multiples of 1/16 they are exact.
    """
    typed = [Decimal(repr(x)).normalize() for x in np.ravel(numbers).tolist()]
    digits = max(3, *(len(x.as_tuple().digits) for x in typed))
    misses = [0.7 * 10.0 ** (x.adjusted() + 1 - digits) * bool(x) for x in typed]
    return np.reshape(misses, np.shape(numbers)) * any(x * 16 % 1 for x in typed)


def _rows(vectors: Array) -> np.ndarray:
    """Two or three rows (x, y, z), of which the first two may come without z."""
    if isinstance(vectors, list | tuple) and all(isinstance(x, list | tuple) for x in vectors):
        vectors = [[*row, 0] if len(row) == 2 else row for row in vectors]
    rows = real_array(vectors, "vectors")
    if rows.shape not in ((2, 2), (2, 3), (3, 3)) or rows[:2, 2:].any():
        raise ValueError(
            "vectors must be two rows (x, y) in the plane, and perhaps a third row (x, y, z) that "
            f"leads to the next layer; got {rows.tolist()}"
        )
    if len(rows) == 3 and not rows[2, 2]:
        raise ValueError("the third vector leads to the next layer, so its z must not be zero")
    return rows


def is_rotation(matrix: np.ndarray) -> bool:
    """Or a reflection, to the digits that people type."""
    square = matrix.shape == (3, 3)
    return square and np.allclose(matrix @ matrix.T, np.eye(3), atol=3 * defaults.SAME_LENGTH)
