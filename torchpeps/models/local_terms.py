"""A Hamiltonian as sparse matrices, each on just the sites that it couples."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from torchpeps import defaults
from torchpeps.geometry import shapes
from torchpeps.geometry.grid import Cell, Position
from torchpeps.geometry.shapes import BOND, PLAQUETTE, SITE, Places, placements, window_places
from torchpeps.models.pairs import Pair, PairCouplings, factorised

_SHARED_WINDOW_MAX_d = 4  # up to here bonds join the plaquette's window, if there is one
_LARGEST_WINDOW = 9**4  # states; the matrix of a larger one is never formed, even sparsely
_DENSE_EIGENVALUES = 300  # beyond this size Lanczos is faster

Matrix = Any  # a sparse array of SciPy
Key = tuple[Places, int]  # a term's sites, seen from the first, and the label that the first has
_FLIP = np.diag([1, 1, -1])  # of the stack


class Part(NamedTuple):
    """A term's share of a window, and the window's sites on which it acts."""

    matrix: Matrix
    legs: list[int]


@dataclass(frozen=True, eq=False)
class LocalTerms:
    """Each term is summed over all places of its label. Methods take any multiple of `cell`.

    `decoupled` terms have two sites at any distance, whose places are (x, y, layer). No window
    holds them: they act through the mean values on each site.
    """

    d: int
    cell: Cell
    matrices: dict[Key, Matrix]
    decoupled: dict[Key, Matrix] = field(default_factory=dict)

    @property
    def sizes(self) -> tuple[int, ...]:
        """Of the parts of a tensor that each have their own vector in a product state."""
        return (self.d,)

    @property
    def descent_step(self) -> float:
        """One that is stable in mean field. A site lies in four windows of bandwidths up to 1."""
        longer = self.within(shapes.ROW, shapes.BLOCK).matrices | self.decoupled
        return 1 / (8 + sum(len(places) for places, _ in longer))

    @property
    def is_complex(self) -> bool:
        return any(np.iscomplexobj(matrix) for matrix in (self.matrices | self.decoupled).values())

    @property
    def real(self) -> "LocalTerms":
        """All that a real state sees."""
        return self._mapped(lambda matrix, _: matrix.real)

    @property
    def adjoint(self) -> "LocalTerms":
        return self._mapped(lambda matrix, _: matrix.conj().T)

    def __truediv__(self, scale: float) -> "LocalTerms":
        if scale not in self._scaled:
            self._scaled[scale] = self._mapped(lambda matrix, _: matrix / scale)
        return self._scaled[scale]

    @cached_property
    def _scaled(self) -> dict[float, "LocalTerms"]:
        return {}

    @cached_property
    def best_states(self) -> dict[str, Any]:
        """The product states that mean field has found, by their patterns. It asks many times."""
        return {}

    def in_basis(self, basis: np.ndarray) -> "LocalTerms":
        """With the columns of `basis` as the states of every site."""
        if np.array_equal(basis, np.eye(self.d)):
            return self

        def turned(matrix: Matrix, sites: int) -> Matrix:
            turn = reduce(np.kron, [basis] * sites)
            return tidy(turn.conj().T @ (matrix @ turn), defaults.SIGN_TOLERANCE)

        return self._mapped(turned)

    def placed(self, cell: Cell) -> Iterator[tuple[Matrix, list[Position]]]:
        """Each term once for each cell, with the positions of its sites."""
        for (places, label), matrix in (self.matrices | self.decoupled).items():
            for x, y in cell.positions:
                if self.cell.label(x, y) == label:
                    yield matrix, [(x + dx, y + dy, *layer) for dx, dy, *layer in places]

    def pair_couplings(self, cell: Cell) -> PairCouplings | None:
        """The decoupled terms, if there are any."""
        pairs = [
            Pair(
                *factorised(matrix, self.d),
                (cell.site(*i), cell.site(*j)),
                np.subtract(j, i).tolist(),
            )
            for matrix, (i, j) in self._only_decoupled.placed(cell)
        ]
        return PairCouplings.of(pairs, len(cell)) if pairs else None

    @property
    def _only_decoupled(self) -> "LocalTerms":
        return LocalTerms(self.d, self.cell, {}, self.decoupled)

    def within(self, *sizes: int) -> "LocalTerms":
        """The terms whose smallest window is one of these."""
        kept = {k: x for k, x in self.matrices.items() if shapes.smallest_window(k[0]) in sizes}
        return LocalTerms(self.d, self.cell, kept)

    @property
    def size(self) -> int:
        """That of the largest window that a term needs."""
        return max((shapes.smallest_window(places) or 0 for places, _ in self.matrices), default=1)

    @property
    def short(self) -> "LocalTerms":
        """The terms that a plaquette holds."""
        return self.within(SITE, BOND, PLAQUETTE)

    @cached_property
    def groups(self) -> list["LocalTerms"]:
        """The terms that share a kind of window.

        Small sites put all that fits into the plaquette, where its truncation errors partly cancel.
        For large ones each further operator there costs more than a window of its own.
        """
        short = [self.short]
        if self.d > _SHARED_WINDOW_MAX_d:
            short = [self.within(SITE, BOND), self.within(PLAQUETTE)]
        found = [*short, self.within(shapes.ROW), self.within(shapes.BLOCK)]
        return [group for group in found if group.matrices] or [self]

    def windows(self, cell: Cell, k: Sequence[float] = (0, 0)) -> list[list[Part]]:
        """The terms in each window of `size`. Each is shared evenly by those that contain it.

        With a momentum, each has the phase of its first site, counted from the window's own site.
        """
        kinds = window_places(self.size, Cell())
        shares = {
            key: sum(len(placements(key[0], kind)) for kind in kinds) for key in self.matrices
        }

        def phase(way: np.ndarray) -> complex:
            return np.exp(1j * way @ k) if any(k) else 1

        return [
            [
                Part(matrix * phase(np.subtract(window[legs[0]], own)) / shares[key], legs)
                for key, matrix in self.matrices.items()
                for legs in placements(key[0], window)
                if self.cell.label(*window[legs[0]]) == key[1]
            ]
            for window, own in zip(window_places(self.size, cell), cycle(cell.positions))
        ]

    def dense(self, cell: Cell, k: Sequence[float] = (0, 0)) -> np.ndarray:
        """[window, bra legs, ket legs], with d⁸ entries for a plaquette."""
        sums = [
            summed(parts, self.d, range(self.size)).toarray() for parts in self.windows(cell, k)
        ]
        return np.stack(sums).reshape(-1, *[self.d] * 2 * self.size)

    @cached_property
    def scale(self) -> float:
        """The largest bandwidth of all short terms in one window, or of one longer term."""
        longer = [*self.within(shapes.ROW, shapes.BLOCK).placed(self.cell)]
        longer += self._only_decoupled.placed(self.cell)
        windows = [[Part(matrix, list(range(len(places))))] for matrix, places in longer]
        bounds = [_bounds(parts, self.d) for parts in windows + self.short.windows(self.cell)]
        return max(high - low for low, high in bounds) or 1.0

    @cached_property
    def floor(self) -> float:
        """An energy per site that no state gets below: the least that each window allows."""
        windows = [parts for group in self.groups for parts in group.windows(self.cell)]
        windows += [[Part(matrix, [0, 1])] for matrix in self.decoupled.values()]
        return sum(_bounds(parts, self.d)[0] for parts in windows) / len(self.cell)

    @cached_property
    def has_point_group(self) -> bool:
        """Whether all windows of a kind are alike, and unchanged by C4v.

        They are compared between random product states, which needs no matrix of a whole window.
        """
        for group in self.groups:
            windows, sites = group.windows(self.cell), range(group.size)
            probes = np.random.default_rng(0).normal(size=(2, group.size, self.d))
            probes /= np.linalg.norm(probes, axis=2, keepdims=True)
            turns = [probes[:, order] for order in [sites, *shapes.SYMMETRIES[group.size]]]
            values = [_between(parts, *turn) for parts in windows for turn in turns]
            size = sum(np.linalg.norm(part.matrix.data) for part in windows[0])
            if np.abs(np.subtract(values, values[0])).max() > defaults.SYMMETRY_TOLERANCE * size:
                return False
        return self.keeps_couplings(np.diag([-1, 1, 1]), [[0, 1, 0], [-1, 0, 0], [0, 0, 1]], _FLIP)

    @property
    def tells_up_from_down(self) -> bool:
        """Whether the couplings to the layer above differ from those to the layer below."""
        return not self.keeps_couplings(_FLIP)

    def keeps_couplings(self, *operations: Any) -> bool:
        """Whether the decoupled terms' J(k) is unchanged by each of these matrices on k."""
        if (couplings := self.pair_couplings(self.cell)) is None:
            return True
        k = np.array([*defaults.GENERIC_MOMENTUM, 0.9])
        own, images = couplings.at(k), couplings.at(np.array(operations) @ k)
        return bool(abs(images - own).max() < defaults.SIGN_TOLERANCE * abs(own).max())

    def fingerprint(self, place: object) -> str:
        """A short digest. Where a whole window can be listed it is that of format version 1."""
        digits, digest = 12 - math.floor(math.log10(self.scale) + 1e-9), hashlib.sha256()
        if (
            len(self.short.matrices) == len(self.matrices | self.decoupled)
            and self.d**self.size <= _LARGEST_WINDOW
        ):
            for parts in self.windows(self.cell):
                matrix = _rounded(summed(parts, self.d, range(self.size)), digits)
                matrix.data += 0.0  # no minus zero
                for start in range(0, matrix.shape[0], 32):
                    digest.update(matrix[start : start + 32].toarray())
        else:
            for key, matrix in sorted((self.matrices | self.decoupled).items()):
                matrix = _rounded(matrix, digits).tocoo()
                digest.update(f"{key}{matrix.row.tolist()}{matrix.col.tolist()}".encode())
                digest.update(matrix.data + 0.0)
        digest.update(str(place).encode())
        return digest.hexdigest()[:16]

    def _mapped(self, change: Callable[[Matrix, int], Matrix]) -> "LocalTerms":
        near, far = (
            {key: change(matrix, len(key[0])) for key, matrix in terms.items()}
            for terms in (self.matrices, self.decoupled)
        )
        return replace(self, matrices=near, decoupled=far)


def collected(terms: Iterable[tuple[Matrix, list[Position]]], d: int, cell: Cell) -> LocalTerms:
    """From matrices on the sites at these sorted positions. Those on the same sites are added.

    A term is decoupled if its positions name their layers.
    """
    sums = defaultdict[Key, list[Matrix]](list)
    for matrix, places in terms:
        seen = tuple(map(tuple, np.subtract(places, places[0]).tolist()))
        sums[seen, cell.label(*places[0])].append(matrix)
    matrices = {key: tidy(sum(parts)) for key, parts in sums.items()}
    near, far = (
        {key: matrix for key, matrix in matrices.items() if matrix.nnz and len(key[0][0]) == size}
        for size in (2, 3)
    )
    return LocalTerms(d, cell, near, far)


def tidy(matrix: Any, tolerance: float = defaults.ROUNDING) -> Matrix:
    """Without what is rounding error beside its largest entry, and real if that leaves it so."""
    matrix = sparse.csr_array(matrix, dtype=complex, copy=True)
    limit = tolerance * np.abs(matrix.data).max(initial=0)
    for part in matrix.data.real, matrix.data.imag:
        part[np.abs(part) <= limit] = 0
    matrix.eliminate_zeros()
    return matrix if matrix.data.imag.any() else matrix.real


def embedded(matrix: Any, legs: Sequence[int], dimensions: Sequence[int]) -> Matrix:
    """A matrix on some legs, in this order, times the identity on the others."""
    matrix, size = sparse.coo_array(matrix), math.prod(dimensions)
    others = [leg for leg in range(len(dimensions)) if leg not in legs]
    states = np.arange(size).reshape(dimensions).transpose(*legs, *others)
    states = states.reshape(matrix.shape[0], -1)
    entries = np.repeat(matrix.data, states.shape[1])
    return sparse.csr_array(
        (entries, (states[matrix.row].ravel(), states[matrix.col].ravel())), (size, size)
    )


def summed(parts: list[Part], d: int, legs: Sequence[int]) -> Matrix:
    """The matrix on these legs of a window, which must include those of every part."""
    matrices = (embedded(x, [legs.index(leg) for leg in own], [d] * len(legs)) for x, own in parts)
    return sum(matrices, sparse.csr_array((d ** len(legs),) * 2))


def _bounds(parts: list[Part], d: int) -> tuple[float, float]:
    """The extreme eigenvalues of a window's sum or, where that is too large, its parts' sums."""
    legs = sorted({leg for part in parts for leg in part.legs})
    if len(parts) > 1 and d ** len(legs) > _LARGEST_WINDOW:
        low, high = np.sum([_bounds([part], d) for part in parts], axis=0).tolist()
        return low, high
    matrix = summed(parts, d, legs)
    if matrix.shape[0] <= _DENSE_EIGENVALUES or not matrix.count_nonzero():
        values = np.linalg.eigvalsh(matrix[:_DENSE_EIGENVALUES, :_DENSE_EIGENVALUES].toarray())
        return float(values[0]), float(values[-1])
    from scipy.sparse.linalg import eigsh  # slow to import

    # ARPACK measures a residual against its eigenvalue, so keep those away from zero.
    shift = 2 * abs(matrix).sum(0).max()
    shifted = matrix / shift + sparse.identity(matrix.shape[0])
    start = np.random.default_rng(0).normal(size=matrix.shape[0])
    low, high = (eigsh(shifted, 1, which=end, v0=start, tol=1e-12)[0][0] for end in ("SA", "LA"))
    return float((low - 1) * shift), float((high - 1) * shift)


def _between(parts: list[Part], bras: np.ndarray, kets: np.ndarray) -> complex:
    """A window's matrix element between two product states [site, d]."""
    overlaps = (bras * kets).sum(1)
    return sum(
        reduce(np.kron, bras[legs])
        @ (matrix @ reduce(np.kron, kets[legs]))
        * np.delete(overlaps, legs).prod()
        for matrix, legs in parts
    )


def _rounded(matrix: Matrix, digits: int) -> Matrix:
    matrix = sparse.csr_array(matrix, dtype=complex, copy=True)
    matrix.sum_duplicates()
    matrix.data = matrix.data.round(digits)
    matrix.eliminate_zeros()
    return matrix
