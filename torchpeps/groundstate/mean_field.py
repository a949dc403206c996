"""Product states: the best one on a cell, and its stability at every momentum.

They are tiny, so they are found with NumPy, wherever the PEPS lies. Energies are per site and in
units of the model's scale.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import reduce
from itertools import chain, combinations, product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from torchpeps import defaults
from torchpeps.lattice import Cell, Shift
from torchpeps.models import Model
from torchpeps.models.model import window_places
from torchpeps.momenta import Momentum


class ProductState(NamedTuple):
    cell: Cell
    spins: np.ndarray  # [site, d], real if that costs nothing
    energy: float

    @property
    def real(self) -> bool:
        return not np.iscomplexobj(self.spins)

    def bases(self) -> np.ndarray:
        """[site, state, d]: each site's own state, and then those to which it can flip."""
        others = np.linalg.svd(self.spins[:, None].conj())[2][:, 1:].conj()
        return np.concatenate([self.spins[:, None], others], axis=1)


class _Window(NamedTuple):
    term: Any  # a sparse matrix
    sites: list[int]
    places: list[Shift]

    def flipped(self, bases: np.ndarray, *legs: int) -> np.ndarray:
        """Rows of the window's product states in which these legs, and no others, have flipped."""
        factors = [bases[s, 1:] if n in legs else bases[s, :1] for n, s in enumerate(self.sites)]
        return reduce(np.kron, factors)

    def on_flips(self, bases: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Vectors with a leg for each site, which counts the states of its basis."""
        vectors = vectors.reshape(*[bases.shape[1]] * len(self.sites), *vectors.shape[1:])
        for leg, site in enumerate(self.sites):
            vectors = np.moveaxis(np.tensordot(bases[site].conj(), vectors, (1, leg)), 0, leg)
        return vectors

    def clusters(
        self, vectors: np.ndarray, least: int
    ) -> Iterator[tuple[tuple[Any, ...], Shift, np.ndarray]]:
        """For each set of flipped legs: its shape up to translations, its place, and its rows."""
        size = len(self.sites)
        for legs in chain(*(combinations(range(size), n) for n in range(least, size + 1))):
            order = np.lexsort(np.array([self.places[leg] for leg in legs]).T)
            first, places = legs[order[0]], np.array(self.places)[np.array(legs)[order]]
            part = vectors[tuple(slice(1, None) if leg in legs else 0 for leg in range(size))]
            rows = part.transpose(*order, -1).reshape(-1, vectors.shape[-1])
            yield (*(places - places[0]).flat, self.sites[first]), self.places[first], rows


class MeanField:
    """A model's energy as a function of one vector on each site, of any cell that holds its own."""

    def __init__(self, model: Model) -> None:
        terms = model.window_terms(model.cell).numpy() / model.scale
        self._model, self._size = model, terms.ndim // 2
        self._terms = [sparse.csr_array(term.reshape(model.d**self._size, -1)) for term in terms]

    def best(self, cell: Cell) -> ProductState:
        """The lowest of several descents. A tie goes to a real state, and there to one along z."""
        count, d = defaults.PRODUCT_STARTS, self._model.d
        real, imaginary = np.random.default_rng(0).normal(size=(2, len(cell), d, 2 * count))
        real[..., 0], imaginary[..., :count] = np.eye(d)[0], 0
        spins, energies = self._descend(cell, real + 1j * imaginary, defaults.PRODUCT_STEPS)
        margins = np.array([0, *[1e-10] * (count - 1), *[defaults.ORDER_GAIN] * count])
        spins = spins[..., np.argmin(energies + margins), None]
        spins, energies = self._descend(cell, spins, 10 * defaults.PRODUCT_STEPS)
        return ProductState(
            cell, (spins if spins.imag.any() else spins.real)[..., 0], float(energies[0])
        )

    def curvatures(self, state: ProductState, momenta: np.ndarray) -> np.ndarray:
        """The energy's least second derivative at each momentum. It is negative if unstable."""
        bases, flips = state.bases(), self._model.d - 1
        form = np.zeros((len(momenta), *(2, len(bases), flips) * 2), complex)
        for window in self._windows(state.cell):
            image = window.term @ window.flipped(bases)[0]
            energy = (window.flipped(bases)[0].conj() @ image).real
            for i, j in product(range(self._size), repeat=2):
                hop = window.flipped(bases, i).conj() @ (window.term @ window.flipped(bases, j).T)
                if i == j:
                    hop, pair = hop - energy * np.eye(flips), 0 * hop
                else:
                    pair = (window.flipped(bases, i, j).conj() @ image).reshape(flips, flips)
                    pair = pair if i < j else pair.T
                phases = np.exp(1j * momenta @ np.subtract(window.places[j], window.places[i]))
                blocks = np.einsum(
                    "q,xyab->qxayb", phases, [[hop, pair], [pair.conj(), hop.conj()]]
                )
                form[:, :, window.sites[i], :, :, window.sites[j]] += blocks
        return np.linalg.eigvalsh(form.reshape(len(momenta), 2 * len(bases) * flips, -1))[:, 0]

    def variance(self, state: ProductState) -> float:
        """Of the energy, per site. It vanishes for an eigenstate."""
        bases, amplitudes = state.bases(), defaultdict[tuple[Any, ...], Any](float)
        for window in self._windows(state.cell):
            image = window.on_flips(bases, window.term @ window.flipped(bases)[0])
            for shape, _, amplitude in window.clusters(image[..., None], least=1):
                amplitudes[shape] += amplitude
        return float(sum(np.linalg.norm(x) ** 2 for x in amplitudes.values())) / len(state.cell)

    def leak(self, state: ProductState, q: Momentum) -> np.ndarray:
        """H as a matrix from single flips [site, flip] of momentum q to several flips."""
        bases, flips = state.bases(), self._model.d - 1
        amplitudes = defaultdict[tuple[Any, ...], Any](float)
        for window in self._windows(state.cell):
            vacuum = window.on_flips(bases, window.term @ window.flipped(bases)[0])
            for leg, (site, place) in enumerate(zip(window.sites, window.places, strict=True)):
                image = window.on_flips(bases, window.term @ window.flipped(bases, leg).T)
                for flip in range(flips):  # the ground state's own fluctuations do not count
                    np.moveaxis(image, leg, 0)[1 + flip, ..., flip] -= vacuum.take(0, leg)
                columns = np.eye(len(bases) * flips)[site * flips : (site + 1) * flips]
                for shape, origin, amplitude in window.clusters(image, least=2):
                    phase = np.exp(1j * np.dot(q, np.subtract(place, origin)))
                    amplitudes[shape] += phase * amplitude @ columns
        return np.concatenate([np.zeros((0, len(bases) * flips)), *amplitudes.values()])

    def _windows(self, cell: Cell) -> Iterator[_Window]:
        own = self._model.cell
        for n, places in enumerate(window_places(self._size, cell)):
            term = self._terms[n // len(cell) * len(own) + own.site(*places[0])]
            yield _Window(term, [cell.site(*place) for place in places], places)

    def _descend(self, cell: Cell, spins: np.ndarray, limit: int) -> tuple[np.ndarray, np.ndarray]:
        """Nesterov's descent from spins [site, d, start]. With real terms a real one stays real."""
        terms, sites, _ = zip(*self._windows(cell), strict=True)
        matrix = sparse.block_diag(terms, "csr", complex)
        spins, velocity, ages = _unit(spins), np.zeros_like(spins), np.zeros(spins.shape[2])
        for _ in range(limit):
            ahead = _unit(spins + ages / (ages + 3) * velocity)
            slope, energies = _slope(matrix, np.array(sites), ahead)
            if np.abs(slope).max() < defaults.PRODUCT_TOLERANCE:
                break
            # A site lies in four windows, whose bandwidths are at most 1: this step is stable.
            moved = _unit(ahead - slope / 8)
            spins, velocity = moved, moved - spins
            ages = np.where((slope.conj() * velocity).real.sum((0, 1)) > 0, 0, ages + 1)
        return ahead, energies


def _slope(matrix: Any, sites: np.ndarray, spins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the energy, from all terms as one matrix and their sites [window, leg]."""
    (_, d, starts), factors = spins.shape, spins[sites.T]
    state = reduce(lambda x, y: (x[:, :, None] * y[:, None]).reshape(len(y), -1, starts), factors)
    image = (matrix @ state.reshape(-1, starts)).reshape(state.shape)
    energies = (state.conj() * image).real.sum(1, keepdims=True)
    image, slope = image - energies * state, np.zeros_like(spins)
    for leg, factor in enumerate(factors):
        shape = len(state), d**leg, d, -1, starts
        others = (state.reshape(shape).conj() * factor[:, None, :, None]).sum(2, keepdims=True)
        np.add.at(slope, sites[:, leg], (image.reshape(shape) * others).sum((1, 3)))
    return slope, energies.sum((0, 1)) / len(spins)


def _unit(spins: np.ndarray) -> np.ndarray:
    return spins / np.linalg.norm(spins, axis=1, keepdims=True)
