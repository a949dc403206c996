"""The operations that keep a lattice, and what they allow on its bonds."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple, Protocol

import numpy as np

TYPED = 0.01  # of a length: what numbers with three digits can be trusted to
_FORBIDDEN = 2e-3  # of a matrix's largest entry: a smaller forbidden part is rounding

Sites = tuple[tuple[int, tuple[int, ...]], ...]  # atoms with their cells (x, y, layer)


class Operation(NamedTuple):
    """It takes atom i of the cell n to `atoms[i]` of the cell n·on_cells + `cells[i]`."""

    rotation: np.ndarray  # on Cartesian columns
    on_cells: np.ndarray
    atoms: np.ndarray
    cells: np.ndarray

    def on_sites(self, sites: Sites) -> Sites:
        cells = (np.array(cell) @ self.on_cells + self.cells[atom] for atom, cell in sites)
        pairs = zip(sites, cells, strict=True)
        return tuple((int(self.atoms[atom]), tuple(cell.tolist())) for (atom, _), cell in pairs)


class Atoms(Protocol):
    """What this module needs of a `Lattice`."""

    vectors: np.ndarray
    stacking: np.ndarray | None
    spin_axes: np.ndarray
    _between: list[Operation]  # a crystal's, which take each layer to the next

    @property
    def operations(self) -> list[Operation]: ...

    def __len__(self) -> int: ...

    def cartesian(self, site: Any) -> np.ndarray: ...


def operations(
    lattice: Atoms, candidates: Sequence[tuple[np.ndarray, np.ndarray]] | None = None
) -> list[Operation]:
    """Those that keep the atoms, of all or of some Cartesian rotations with their translations."""
    places = np.array([lattice.cartesian((atom, (0, 0))) for atom in range(len(lattice))])
    size, stacked = np.linalg.norm(lattice.vectors[0]), lattice.stacking is not None
    third = lattice.stacking if lattice.stacking is not None else (0, 0, 1e6 * size)
    vectors = np.vstack([np.pad(lattice.vectors, ((0, 0), (0, 1))), third])
    if candidates is None:
        turns = _rotations(lattice.vectors)
        candidates = [(turn, x - turn @ places[0]) for turn, x in product(turns, places)]
    found, inverse = [], np.linalg.inv(vectors)
    for turn, shift in candidates:
        on_cells = vectors @ turn.T @ inverse
        offsets = ((places @ turn.T + shift)[:, None] - places) @ inverse
        misses = np.linalg.norm((offsets - np.rint(offsets)) @ vectors, axis=2)
        atoms, cells = misses.argmin(1), np.rint(offsets).astype(int)
        periodic = abs(on_cells - np.rint(on_cells))[: 2 + stacked].max() < TYPED
        if periodic and misses.min(1).max() < TYPED * size:
            own = cells[np.arange(len(atoms)), atoms]
            found.append(Operation(turn, np.rint(on_cells).astype(int), atoms, own))
    return found


def keeps_axes(operation: Operation, axes: np.ndarray) -> bool:
    """Whether it takes three axes, as of an octahedron, to each other."""
    return bool(abs(axes @ operation.rotation @ axes.T).max(1).min() > 1 - TYPED)


def images(
    lattice: Atoms, spins: Sequence[float], sites: Sites, matrix: np.ndarray
) -> dict[Sites, np.ndarray]:
    """A 3×3 coupling of one or two sites on all that are equivalent, each once."""
    scale, found = abs(matrix).max(), dict[Sites, list[np.ndarray]]()
    for image, turned in _orbit(lattice, spins, sites, matrix):
        found.setdefault(image, []).append(turned)
    if max(abs(np.mean(x, axis=0) - x[0]).max() for x in found.values()) > _FORBIDDEN * scale:
        place = "bond" if len(sites) == 2 else "atom"
        raise ValueError(
            f"the {place}'s symmetry forbids this matrix. The allowed form is "
            + allowed(lattice, spins, sites)
            + ". A part that changes its sign from layer to layer needs both layers in the cell"
            * bool(lattice._between and sites[0][1][2] != sites[-1][1][2])
        )
    means = {image: np.mean(x, axis=0) for image, x in found.items()}
    return {image: x * (abs(x) > 1e-12 * scale) for image, x in means.items()}


def allowed(lattice: Atoms, spins: Sequence[float], sites: Sites) -> str:
    """The most general coupling of these sites, with a letter for each free number."""
    units = np.eye(9).reshape(9, 3, 3)
    orbit = list(_orbit(lattice, spins, sites, units))
    own = _canonical(sites, units)
    means = np.mean([x for image, x in orbit if image == own[0]], axis=0)
    means = means if np.array_equal(own[1], units) else means.swapaxes(1, 2)
    order = [0, 4, 8, 1, 2, 5]
    rows = _echelon((means + means.swapaxes(1, 2)).reshape(9, 9)[:, order])
    entries = _sums(rows, "ABCDEF")
    matrix = [[entries[order.index(3 * min(a, b) + max(a, b))] for b in range(3)] for a in range(3)]
    text = "[" + ", ".join(f"[{', '.join(row)}]" for row in matrix) + "]"
    if len(sites) == 1:
        return f"the anisotropy {text}"
    twists = _echelon((means - means.swapaxes(1, 2)).reshape(9, 9)[:, [5, 6, 1]])
    dm = f"the DM vector ({', '.join(_sums(twists, 'XYZ'))})" if len(twists) else "no DM vector"
    return f"the exchange {text} and {dm}"


def classes(lattice: Atoms, members: Sequence[Sites]) -> Iterator[tuple[Sites, int]]:
    """The first of each class of equivalent atoms or bonds, and how many it has in a cell."""
    seen, alike = set[Sites](), [0.0] * len(lattice)
    for sites in members:
        if _canonical(sites, np.eye(3))[0] not in seen:
            orbit = {image for image, _ in _orbit(lattice, alike, sites, np.eye(3))}
            seen |= orbit
            yield sites, len(orbit)


def point_group(rotations: Sequence[np.ndarray]) -> str:
    """Schoenflies's symbol, with the layer's normal as the main axis."""
    kinds = {
        (round(np.linalg.det(x)), round(x[2, 2]), round(np.trace(x)), *x[0].round(1) + 0.0)
        for x in rotations
    }
    signs = [kind[:2] for kind in kinds]
    order, dihedral = signs.count((1, 1)), (1, -1) in signs
    flat = any(kind[:3] == (-1, -1, 1) for kind in kinds)
    if (-1, -1) in signs and not flat:
        return f"D{order}d" if dihedral else f"S{2 * order}"
    return f"{'D' if dihedral else 'C'}{order}{'h' if flat else 'v' * ((-1, 1) in signs)}"


def breaks_symmetry(lattice: Atoms, exchange: np.ndarray) -> bool:
    """Whether an operation that keeps the atoms and the direction up changes this matrix."""
    turns = (_on_spins(lattice, x) for x in lattice.operations if x.rotation[2, 2] > 0)
    return any(
        abs(x @ exchange @ x.T - exchange).max() > TYPED * abs(exchange).max() for x in turns
    )


def cell_operations(vectors: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Those of two vectors alone: each as it acts on rows of cells, and on Cartesian rows."""
    matrices = np.reshape(list(product(range(-2, 3), repeat=4)), (-1, 2, 2))
    turns = np.linalg.inv(vectors) @ matrices @ vectors
    rigid = abs(turns @ turns.swapaxes(1, 2) - np.eye(2)).max((1, 2)) < TYPED
    return list(zip(matrices[rigid], turns[rigid], strict=True))


def _rotations(vectors: np.ndarray) -> Iterator[np.ndarray]:
    """The same in space, each with and without the mirror in the plane."""
    for (_, turn), sign in product(cell_operations(vectors), (1, -1)):
        left, _, right = np.linalg.svd(turn.T)
        yield np.pad(left @ right, (0, 1)) + np.diag([0, 0, sign])


def _on_spins(lattice: Atoms, operation: Operation) -> np.ndarray:
    """Up to a sign, which a coupling of two spins does not feel."""
    return lattice.spin_axes @ operation.rotation @ lattice.spin_axes.T


def _orbit(
    lattice: Atoms, spins: Sequence[float], sites: Sites, matrices: np.ndarray
) -> Iterator[tuple[Sites, np.ndarray]]:
    # Only with the operations between layers does a bond reach all its images below a layer.
    across = sites[0][1][2] != sites[-1][1][2]
    for operation in lattice.operations + lattice._between * across:
        if np.array_equal(np.take(spins, operation.atoms), spins):
            turn = _on_spins(lattice, operation)
            yield _canonical(operation.on_sites(sites), turn @ matrices @ turn.T)


def _canonical(sites: Sites, matrices: np.ndarray) -> tuple[Sites, np.ndarray]:
    """With the first site in the cell at the origin, and a bond in one of its two directions."""
    ways = [
        tuple((atom, tuple(np.subtract(cell, way[0][1]).tolist())) for atom, cell in way)
        for way in (sites, sites[::-1])
    ]
    return (ways[0], matrices) if ways[0] >= ways[1] else (ways[1], matrices.swapaxes(-1, -2))


def _echelon(rows: np.ndarray) -> np.ndarray:
    """A basis of their span in which each row has a 1 where all others have a 0."""
    _, sizes, basis = np.linalg.svd(rows)
    basis, pivots = basis[: int((sizes > 10 * TYPED).sum())], list[int]()
    for column in range(rows.shape[1] * bool(len(basis))):
        if np.linalg.matrix_rank(basis[:, [*pivots, column]], TYPED) > len(pivots):
            pivots.append(column)
    return np.linalg.solve(basis[:, pivots], basis)


def _sums(rows: np.ndarray, letters: str) -> list[str]:
    """Each column as a sum of the rows' letters."""
    texts = []
    for column in rows.T.round(3):
        parts = [f"{x:+.3g}{letter}" for x, letter in zip(column, letters, strict=False) if x]
        text = "".join(x[0] + x[2:] if len(x) == 3 and x[1] == "1" else x for x in parts)
        texts.append(text.removeprefix("+") or "0")
    return texts
