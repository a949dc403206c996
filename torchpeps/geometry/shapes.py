"""The windows: patches of sites whose contraction holds a term. Their size tells them apart."""

import itertools
from collections.abc import Sequence

from torchpeps.geometry.grid import Cell, Position, Shift, from_frame

Places = tuple[Position, ...]

SITE, BOND, ROW, PLAQUETTE, BLOCK = 1, 2, 3, 4, 6
# By rising cost, and with their sites in the order in which they are contracted.
_SHAPES: dict[int, tuple[Shift, ...]] = {
    SITE: ((0, 0),),
    BOND: ((0, 0), (1, 0)),
    ROW: ((0, 0), (1, 0), (2, 0)),
    PLAQUETTE: ((0, 0), (1, 0), (1, -1), (0, -1)),
    BLOCK: ((0, -1), (0, 0), (1, 0), (1, -1), (2, 0), (2, -1)),
}
# How the symmetries of each window permute its sites.
SYMMETRIES: dict[int, list[tuple[int, ...]]] = {
    SITE: [],
    BOND: [(1, 0)],
    ROW: [(2, 1, 0)],
    PLAQUETTE: [(1, 2, 3, 0), (1, 0, 3, 2)],
    BLOCK: [(5, 4, 2, 3, 1, 0), (1, 0, 3, 2, 5, 4)],
}
_BY_EXTENT = {(0, 0): SITE, (0, 1): BOND, (0, 2): ROW, (1, 1): PLAQUETTE, (1, 2): BLOCK}


def smallest_window(places: Sequence[Position]) -> int | None:
    short, long = sorted(max(axis) - min(axis) for axis in zip(*places, strict=True))
    return _BY_EXTENT.get((short, long))


def window_places(size: int, cell: Cell) -> list[list[Shift]]:
    """The positions of the sites in each of a cell's windows: in frame 0, then in frame 1."""
    frames = range(1 if size in (SITE, PLAQUETTE) else 2)
    return [
        [(x + int(dx), y + int(dy)) for dx, dy in (from_frame(p, k) for p in _SHAPES[size])]
        for k, (x, y) in itertools.product(frames, cell.positions)
    ]


def placements(places: Places, window: list[Shift]) -> list[list[int]]:
    """The ways in which a term fits into a window, as numbers of the window's sites."""
    tries = ([(x + dx, y + dy) for dx, dy in places] for x, y in window)
    return [[window.index(site) for site in sites] for sites in tries if set(sites) <= set(window)]
