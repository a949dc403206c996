"""How a lattice's atoms lie on the square grid of tensors.

The groups of atoms that share a tensor fill a supercell of the lattice. Its two vectors become two
shifts on the grid, which are chosen so that the couplings need the smallest windows.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from itertools import product
from numbers import Integral
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from torchpeps.crystal.couplings import Placed
from torchpeps.crystal.lattice import Lattice, Site, layer_of, shifted
from torchpeps.geometry import shapes
from torchpeps.geometry.grid import Cell, Shift
from torchpeps.geometry.momenta import Momentum

Grouping = Sequence[Any] | None
_Member = tuple[int, Shift, int]  # a site's group, its supercell, and its place in the group
_Support = frozenset[tuple[int, Shift]]  # the groups that a coupling touches, with their supercells

_PERIODS = sorted(
    product(range(-2, 3), repeat=4), key=lambda x: np.abs(np.subtract(x, (1, 0, 0, 1))).sum()
)
_TOO_LONG = 10**6  # the cost of a coupling that fits no window, above that of all windows
MOST_GROUPS = 6  # `_options` tries shifts of up to two tensors, which hold no more
_COSTS = {shapes.SITE: 0, shapes.BOND: 1, shapes.ROW: 3, shapes.PLAQUETTE: 10, shapes.BLOCK: 60}
_NEAR = sorted(
    product(range(-1, 2), range(-1, 2)),
    key=lambda shift: (np.abs(shift).sum(), shift[::-1] < (0, 0)),
)


class BondClass(NamedTuple):
    """Couplings that are kept or decoupled together, so that the lattice keeps its symmetry."""

    couplings: list[Placed]
    loss: float  # if they fit no window: their share of all couplings' strength


@dataclass(frozen=True, eq=False)
class Layout:
    lattice: Lattice
    groups: list[list[Site]]
    supercell: np.ndarray  # its vectors as rows, in the lattice's cells
    periods: np.ndarray  # the same on the grid
    offsets: list[Shift]  # of each group on the grid

    @staticmethod
    def of(lattice: Lattice, groups: list[list[Site]], classes: list[BondClass]) -> "Layout":
        """The first in which every coupling fits a window, or else that which loses least."""
        cells = _supercells(lattice, groups)
        options = [min(_options(lattice, groups, x, classes), key=itemgetter(0)) for x in cells]
        if not options:
            raise ValueError(
                f"the groups {groups} do not tile the lattice, with each site in one of them"
            )
        return min(options, key=lambda option: option[0] * (option[0] >= _TOO_LONG))[1]

    @property
    def atoms_per_tensor(self) -> int:
        return len(self.groups[0])

    @cached_property
    def cell(self) -> Cell:
        """Its labels number the groups."""
        size = range(len(self.groups))
        rows = size if len(size) <= MOST_GROUPS else [0]  # more groups lie in one row
        return Cell([[self._group_at((x, -row))[0] for x in size] for row in rows])

    def place(self, site: Site) -> tuple[Shift, int]:
        """The position of a site's tensor within its layer, and the site's own number there."""
        group, supercell, number = _member(site, self.groups, self.supercell)
        x, y = (supercell @ self.periods + self.offsets[group]).tolist()
        return (x, y), number

    def sites(self, position: Shift) -> list[Site]:
        """Those on the tensor at a position."""
        group, supercell = self._group_at(position)
        return [shifted(site, supercell @ self.supercell) for site in self.groups[group]]

    def copies(self, coupling: Placed) -> list[list[Site]]:
        """Its sites in each of a supercell's cells."""
        cells = product(*map(range, self.supercell.diagonal()))
        return [[shifted(site, cell) for site in coupling.sites] for cell in cells]

    def fits(self, coupling: Placed) -> bool:
        """Whether a window holds each of its copies."""
        copies = ([self.place(site)[0] for site in sites] for sites in self.copies(coupling))
        return all(map(shapes.smallest_window, copies))

    def momentum(self, q: Momentum) -> Momentum:
        """The phases from one tensor to the next, from those along the lattice's vectors."""
        kx, ky = np.linalg.solve(self.periods, self.supercell @ q[:2]).tolist()
        return kx, ky

    def phases(self, k: Momentum) -> Momentum:
        """The inverse of `momentum`."""
        qx, qy = np.linalg.solve(self.supercell, self.periods @ k[:2]).tolist()
        return qx, qy

    def _group_at(self, position: Shift) -> tuple[int, Shift]:
        steps = (_steps(np.subtract(position, offset), self.periods) for offset in self.offsets)
        return next((group, found) for group, found in enumerate(steps) if found is not None)


def checked_groups(lattice: Lattice, grouping: Grouping) -> list[list[Site]]:
    """The sites of each tensor, from what the user wrote."""

    def is_site(entry: Any) -> bool:
        pair = isinstance(entry, Sequence) and len(entry) == 2
        cell = (
            pair
            and isinstance(entry[1], Sequence)
            and all(isinstance(x, Integral) for x in entry[1])
        )
        return isinstance(entry, Integral) or cell

    if not isinstance(grouping, Sequence) or not grouping or isinstance(grouping, str):
        raise ValueError(
            f"grouping must list the sites of a tensor, or several such lists; got {grouping!r}"
        )
    lists = [grouping] if is_site(grouping[0]) else grouping
    if not all(isinstance(group, Sequence) for group in lists):
        raise ValueError(f"each group must be a list of sites; got {grouping!r}")
    groups = [[lattice.site(site) for site in group] for group in lists]
    if len({len(group) for group in groups}) > 1 or not groups[0]:
        raise ValueError("the groups must have equally many sites")
    if len(groups) > MOST_GROUPS:
        raise ValueError(f"grouping has {len(groups)} groups, and the limit is {MOST_GROUPS}")
    if any(layer_of(site) for group in groups for site in group):
        raise ValueError("grouping must keep to one layer, so its cells are (x, y)")
    return groups


def compact_cell(lattice: Lattice) -> list[Site]:
    """Each atom of a cell, in the cell where it is nearest to those before it."""
    group = [lattice.site(0)]
    for atom in range(1, len(lattice)):
        centre = np.round(lattice.positions[0, :2] - lattice.positions[atom, :2])
        images = [(atom, (0, 0)), *(shifted((atom, shift), centre) for shift in _NEAR)]
        distances = [sum(math.dist(*map(lattice.cartesian, (x, y))) for y in group) for x in images]
        group.append(
            next(
                x
                for x, length in zip(images, distances, strict=True)
                if length < 1.001 * min(distances)
            )
        )
    return group


def _supercells(lattice: Lattice, groups: list[list[Site]]) -> Iterator[np.ndarray]:
    """Those that the groups fill, as triangular matrices."""
    sites = [site for group in groups for site in group]
    cells, rest = divmod(len(sites), len(lattice))
    for width in (n for n in range(1, cells + 1) if not rest and cells % n == 0):
        for lean in range(width):
            supercell = np.array([[width, 0], [lean, cells // width]])
            same = (
                a == b and _steps(np.subtract(x, y), supercell) is not None
                for n, (a, x) in enumerate(sites)
                for b, y in sites[:n]
            )
            if not any(same):
                yield supercell


def _options(
    lattice: Lattice, groups: list[list[Site]], supercell: np.ndarray, classes: list[BondClass]
) -> Iterator[tuple[float, Layout]]:
    """Layouts with their costs, the plainest first. Groups take their places one by one."""
    plain = Layout(lattice, groups, supercell, supercell, [])
    supports = [
        frozenset(
            frozenset(_member(site, groups, supercell)[:2] for site in sites)
            for coupling in each.couplings
            for sites in plain.copies(coupling)
        )
        for each in classes
    ]
    for entries in _PERIODS:
        a, b, c, d = entries
        if a * d - b * c != len(groups):
            continue
        periods, offsets = np.reshape(entries, (2, 2)), [(0, 0)]
        cost = partial(_cost, classes, supports, entries)
        for _ in groups[1:]:
            free = [
                x for x in _NEAR if all(_steps(np.subtract(x, y), periods) is None for y in offsets)
            ]
            offsets = min(([*offsets, x] for x in free), key=cost, default=offsets)
        if len(offsets) == len(groups):
            yield cost(offsets), Layout(lattice, groups, supercell, periods, offsets)


def _cost(
    classes: list[BondClass],
    supports: list[frozenset[_Support]],
    periods: tuple[int, ...],
    offsets: list[Shift],
) -> float:
    """Of the couplings between the groups that have their places."""
    lost, windows = 0.0, dict[_Support, int]()
    for each, own in zip(classes, supports, strict=True):
        if (costs := _window_costs(own, periods, tuple(offsets))) is None:
            lost += each.loss
        else:
            windows.update(costs)
    return sum(windows.values()) + _TOO_LONG * (bool(lost) + 1000 * lost)


@lru_cache(maxsize=4096)  # a fit builds one model again and again
def _window_costs(
    supports: frozenset[_Support], periods: tuple[int, ...], offsets: tuple[Shift, ...]
) -> tuple[tuple[_Support, int], ...] | None:
    """None if one of them fits no window."""
    a, b, c, d = periods
    sizes = {
        x: shapes.smallest_window(
            [(m * a + n * c + offsets[g][0], m * b + n * d + offsets[g][1]) for g, (m, n) in x]
        )
        for x in supports
        if all(group < len(offsets) for group, _ in x)
    }
    costs = tuple((x, _COSTS[size]) for x, size in sizes.items() if size)
    return costs if len(costs) == len(sizes) else None


def _member(site: Site, groups: list[list[Site]], supercell: np.ndarray) -> _Member:
    return next(
        (group, steps, number)
        for group, members in enumerate(groups)
        for number, (atom, cell) in enumerate(members)
        if atom == site[0]
        and (steps := _steps(np.subtract(site[1][:2], cell), supercell)) is not None
    )


def _steps(shift: np.ndarray, vectors: np.ndarray) -> Shift | None:
    """How many of each row make the shift, if whole numbers do."""
    ((a, b), (c, d)), (x, y) = vectors.tolist(), shift.tolist()
    (m, first), (n, second) = (
        divmod(x * d - y * c, a * d - b * c),
        divmod(y * a - x * b, a * d - b * c),
    )
    return None if first or second else (m, n)
