"""Excitations of an exact product state at D > 1: flips on a site and on its four neighbours.

Such a state leaves its bonds empty. If each bond gets faint states that flip the neighbour, a
tensor B can switch them on, and so reaches bound states. In the limit of vanishing weight the
tensors B are clusters of flips, and H_q is a sparse matrix between them that needs no environment.
H also leads out of these clusters. That gives each level's variance, within whose root the
Hamiltonian has an exact level.
"""

from collections.abc import Iterator
from itertools import groupby, product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from torchpeps.geometry.grid import HERE, UNIT, Cell
from torchpeps.models.classical.mean_field import MeanField, ProductState, Window
from torchpeps.models.local_terms import LocalTerms

_MOST_CLUSTERS = 1000  # beyond this, fewer neighbours flip at once
_NEGLIGIBLE = 1e-8  # a matrix element, in units of the model's scale
_MULTIPLET = 1e-6  # ways to flip a site whose strengths differ by less are kept or dropped together
_SIDE = 256  # positions are packed into one integer, with so many values for each coordinate
_STRIDES = np.array([1, _SIDE, _SIDE**2])
_ORIGIN = _STRIDES.sum() * _SIDE // 2
_EMPTY = np.iinfo(np.int64).max


class ClusterLevels(NamedTuple):
    """By ascending energy, in units of the model's scale."""

    energies: np.ndarray
    errors: np.ndarray
    flips: np.ndarray  # [level, site, d]: the part that changes one site alone
    charges: np.ndarray | None
    vectors: np.ndarray  # [level, cluster]


class Clusters:
    """A cluster is a sorted row of numbers position·d + state, which `_EMPTY` pads.

    `generators` [site, S, s] give the charges of a symmetry, which add up modulo `modulus`.
    """

    def __init__(
        self,
        terms: LocalTerms,
        state: ProductState,
        D: int,
        generators: np.ndarray | None,
        modulus: int | None,
    ) -> None:
        self.spins, self._d, self._cell = state.spins, terms.d, state.cell
        windows = list(MeanField(terms).windows(state.cell))
        charges = (
            np.zeros((len(state.cell), terms.d, terms.d)) if generators is None else generators
        )
        bases, channels = zip(
            *(_flip_basis(windows, state, site, charges[site], D) for site in range(len(charges))),
            strict=True,
        )
        self._bases = np.stack(bases)
        self._clusters = self._enumerated(channels)
        self._set_up_hamiltonian(windows)
        self.charges = None
        if generators is not None:
            each = np.einsum("naS,nSs,nas->na", self._bases.conj(), generators, self._bases).real
            positions, states = self._decoded(self._clusters)
            total = np.rint(each - each[:, :1])[self._sites(positions), states].sum(1)
            self.charges = total % modulus if modulus else total

    def levels(self, k: tuple[float, ...], charges: set[int] | None = None) -> ClusterLevels:
        """All, or those of some charges, at the momentum (kx, ky, kz)."""
        size = len(self._clusters)
        values = self._amplitudes * np.exp(1j * (self._ways @ k))
        matrix = sparse.csr_array((values, self._indices), (self._reached, size))
        inside, variance = (
            matrix[:size].toarray(),
            (matrix[size:].conj().T @ matrix[size:]).toarray(),
        )
        energies, squares, vectors = np.zeros(size), np.zeros(size), np.zeros((size, size), complex)
        wanted = np.ones(size, bool)
        if charges is not None and self.charges is not None:
            wanted = np.isin(self.charges, list(charges))
        for blocks in (x[wanted[x[:, 0]]] for x in self._blocks):
            entries = blocks[:, :, None], blocks[:, None]
            energies[blocks], own = np.linalg.eigh(inside[entries])
            squares[blocks] = (own.conj() * (variance[entries] @ own)).real.sum(1)
            vectors[entries] = own
        single = (self._clusters[:, 1:] == _EMPTY).all(1)
        # Of degenerate levels the brightest comes first, whatever the rounding.
        order = np.lexsort((-np.linalg.norm(vectors[single], axis=0), energies.round(10)))
        order = order[wanted[order]]
        positions, states = self._decoded(self._clusters[single, 0])
        sites = self._sites(positions)
        each = np.eye(len(self._cell))[sites, :, None] * self._bases[sites, states][:, None]
        flips = np.tensordot(vectors[single][:, order].T, each, 1)
        labels = None if self.charges is None else self.charges[order]
        return ClusterLevels(
            energies[order], np.sqrt(abs(squares[order])), flips, labels, vectors.T[order]
        )

    def made_by(self, terms: LocalTerms, k: tuple[float, ...]) -> np.ndarray:
        """Each cluster's amplitude in O|state⟩. A term has the phase of its first site."""
        found, width = np.zeros(len(self._clusters), complex), self._clusters.shape[1]
        numbers = {tuple(x): n for n, x in enumerate(self._clusters.tolist())}
        for window in MeanField(terms).windows(self._cell):
            image = window.on_flips(self._bases, window.term @ window.flipped(self._bases)[0])
            states = np.argwhere(abs(image) > _NEGLIGIBLE)
            states, places = states[states.any(1)], np.array(window.places)
            flips = np.pad(
                self._encoded(places, states), ((0, 0), (0, width)), constant_values=_EMPTY
            )
            clusters, firsts = self._canonical(flips)
            amplitudes = image[tuple(states.T)] * np.exp(1j * (places[0] - firsts) @ k)
            for cluster, amplitude in zip(clusters.tolist(), amplitudes, strict=True):
                if cluster[width] == _EMPTY and (key := tuple(cluster[:width])) in numbers:
                    found[numbers[key]] += amplitude
        return found

    def _enumerated(self, channels: tuple[int, ...]) -> np.ndarray:
        """Each cluster once, with as many flipped neighbours as `_MOST_CLUSTERS` allows."""
        found = np.zeros((0, 1 + len(UNIT)), np.int64)
        for count in range(len(UNIT) + 1):
            more = [found]
            for centre in self._cell.positions:
                star = np.pad(np.add(centre, [HERE, *UNIT]), ((0, 0), (0, 1)))
                around = product(*(range(channels[site] + 1) for site in self._sites(star[1:])))
                outer = [x for x in around if np.count_nonzero(x) == count]
                states = np.array([(x, *y) for x in range(self._d) for y in outer], int).reshape(
                    -1, 5
                )
                more.append(self._canonical(self._encoded(star, states[states.any(1)]))[0])
            larger = np.unique(np.concatenate(more), axis=0)
            if count > 1 and len(larger) > _MOST_CLUSTERS:
                break
            found = larger
        return found

    def _set_up_hamiltonian(self, windows: list[Window]) -> None:
        size, width = (
            len(self._clusters),
            self._clusters.shape[1] + max(len(x.sites) for x in windows),
        )
        columns, images, amplitudes = zip(
            *(x for w in windows for x in self._applied(w)), strict=True
        )
        padded = (
            np.pad(x, ((0, 0), (0, width - x.shape[1])), constant_values=_EMPTY)
            for x in (self._clusters, *images)
        )
        clusters, firsts = self._canonical(np.concatenate(list(padded)))
        _, seen, classes = np.unique(clusters, return_index=True, return_inverse=True, axis=0)
        rows, own = seen.argsort().argsort()[classes.ravel()][size:], np.concatenate(columns)
        self._indices, self._reached = (rows, own), len(seen)
        self._amplitudes, self._ways = np.concatenate(amplitudes), firsts[own] - firsts[size:]
        graph = sparse.coo_array(
            (np.ones(len(own))[rows < size], (rows[rows < size], own[rows < size])), (size, size)
        )
        count, labels = connected_components(graph, directed=False)
        blocks = [np.flatnonzero(labels == n) for n in range(count)]
        # Those of one size are solved together.
        self._blocks = [np.stack(list(x)) for _, x in groupby(sorted(blocks, key=len), len)]

    def _applied(self, window: Window) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each copy of a term that touches a cluster: that cluster, an image, its amplitude."""
        positions, states = self._decoded(self._clusters)
        for leg, site in enumerate(window.sites):
            cluster, slot = np.nonzero((states > 0) & (self._sites(positions) == site))
            places = positions[cluster, slot, None] + np.subtract(window.places, window.places[leg])
            hit = (places[:, :, None] == positions[cluster, None]).all(3) & (
                states[cluster, None] > 0
            )
            inputs = (hit * states[cluster, None]).sum(2)
            first = ~inputs[:, :leg].any(1)  # a copy that touches several flips counts once
            cluster, places, hit = cluster[first], places[first], hit[first]
            distinct, kinds = np.unique(inputs[first], axis=0, return_inverse=True)
            images = self._images(window, distinct)[kinds.ravel()].tocoo()
            outputs = np.stack(np.unravel_index(images.col, [self._d] * len(window.sites)), 1)
            rest = np.where(hit.any(1), _EMPTY, self._clusters[cluster])[images.row]
            new = np.concatenate([rest, self._encoded(places[images.row], outputs)], axis=1)
            kept = (new != _EMPTY).any(1)
            yield cluster[images.row][kept], new[kept], images.data[kept]

    def _images(self, window: Window, inputs: np.ndarray) -> Any:
        """A sparse row for each row of the term's input states.

        What the term makes of the product state is left out: over all terms that is its energy.
        """
        rows = np.zeros((1 + len(inputs), *[self._d] * len(window.sites)), complex)
        for row, states in zip(rows, [np.zeros(len(window.sites), int), *inputs], strict=True):
            vector = np.ones(1)
            for site, state in zip(window.sites, states, strict=True):
                vector = np.kron(vector, self._bases[site, state])
            row[...] = window.on_flips(self._bases, window.term @ vector)
        for row, states in zip(rows[1:], inputs, strict=True):
            row[tuple(x or slice(None) for x in states)] -= rows[0][
                tuple(0 if x else slice(None) for x in states)
            ]
        flat = rows[1:].reshape(len(inputs), rows[0].size)
        return sparse.csr_array(flat * (abs(flat) > _NEGLIGIBLE))

    def _canonical(self, clusters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Moved so that the first flip is in the cell at the origin; and where that flip was."""
        clusters = np.sort(clusters, axis=1)
        firsts = self._decoded(clusters[:, 0])[0]
        homes = np.pad(self._cell.positions, ((0, 0), (0, 1)))[self._sites(firsts)]
        moves = (homes - firsts) @ _STRIDES * self._d
        return clusters + moves[:, None] * (clusters != _EMPTY), firsts

    def _encoded(self, positions: np.ndarray, states: np.ndarray) -> np.ndarray:
        return np.where(states > 0, (positions @ _STRIDES + _ORIGIN) * self._d + states, _EMPTY)

    def _decoded(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        packed, states = np.divmod(np.where(numbers == _EMPTY, _ORIGIN * self._d, numbers), self._d)
        return packed[..., None] // _STRIDES % _SIDE - _SIDE // 2, states

    def _sites(self, positions: np.ndarray) -> np.ndarray:
        cell: Cell = self._cell
        return np.array(cell.site_pattern)[
            -positions[..., 1] % cell.height, positions[..., 0] % cell.width
        ]


def _flip_basis(
    windows: list[Window], state: ProductState, site: int, charge: np.ndarray, D: int
) -> tuple[np.ndarray, int]:
    """Rows: a site's own state, the flips that its bonds hold, and the rest.

    Returns them and the number that the bonds hold. Those are the D - 1 strongest ways in which
    the terms lead out of the site's state, or a whole multiplet if that count would split one.
    """
    own, flips = np.split(state.bases()[site] + 0j, [1])
    d = own.shape[1]
    reach, field = np.zeros((d, d), complex), np.zeros((d, d), complex)
    for window in windows:
        for leg in (n for n, x in enumerate(window.sites) if x == site):
            reach += window.reach(own[0], leg)
            rows = window.with_open_leg(state.spins, leg)
            field += rows.conj() @ (window.term @ rows.T)
    strengths, axes = np.linalg.eigh(flips.conj() @ reach @ flips.T)
    least = max(strengths[-min(D, d) + 1] * (1 - _MULTIPLET), _NEGLIGIBLE)
    basis = [own]
    # In the eigenstates of the mean field and of the charge, H is sparse.
    for kept in strengths > least, strengths <= least:
        span = axes[:, kept].T @ flips
        basis.append(np.linalg.eigh(span.conj() @ (field + np.pi * charge) @ span.T)[1].T @ span)
    return np.concatenate(basis), len(basis[1])
