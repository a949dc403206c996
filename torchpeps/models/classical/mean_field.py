"""Product states: the best one on a cell, and its stability at every momentum.

They are tiny, so they are found with NumPy, wherever the PEPS lies. Energies are per tensor and in
the units of the terms, which should be their scale.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial, reduce
from itertools import chain, combinations, groupby
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from torchpeps import defaults
from torchpeps.geometry.grid import Cell, Position
from torchpeps.geometry.momenta import Momentum
from torchpeps.models.classical.newton import Twist, newton
from torchpeps.models.local_terms import LocalTerms
from torchpeps.models.pairs import factorised

_PRODUCT_STARTS = 6  # real ones, and as many complex ones
_PRODUCT_TOLERANCE = 1e-11  # on the gradient: an exact product state must come out exact
_NEWTON_ENTRIES = 100  # of a state, up to which a few Hessians cost less than a long descent


class ProductState(NamedTuple):
    cell: Cell
    spins: np.ndarray  # [site, d], real if that costs nothing
    energy: float

    @property
    def real(self) -> bool:
        return not np.iscomplexobj(self.spins)

    def bases(self) -> np.ndarray:
        """[site, state, d]: each site's own state, and then those to which it can flip."""
        return _bases(self.spins)


class Window(NamedTuple):
    """One term in its place."""

    term: Any  # a sparse matrix
    sites: list[int]
    places: list[Position]  # with their layers
    decoupled: bool

    def flipped(self, bases: np.ndarray, *legs: int) -> np.ndarray:
        """Rows of the window's product states in which these legs, and no others, have flipped."""
        factors = [bases[s, 1:] if n in legs else bases[s, :1] for n, s in enumerate(self.sites)]
        return reduce(np.kron, factors)

    def with_open_leg(self, spins: np.ndarray, leg: int) -> np.ndarray:
        """Rows of the window's product states, with each state of the plain basis on this leg."""
        identity = np.eye(spins.shape[1])
        return reduce(
            np.kron, [identity if n == leg else spins[s, None] for n, s in enumerate(self.sites)]
        )

    def reach(self, spin: np.ndarray, leg: int) -> np.ndarray:
        """Σ |v⟩⟨v| over the states v into which it takes one leg's spin while it acts on others."""
        d, legs = len(spin), len(self.sites)
        before, after = sparse.identity(d**leg), sparse.identity(d ** (legs - 1 - leg))
        image = (self.term @ sparse.kron(sparse.kron(before, spin[:, None]), after)).toarray()
        image = np.moveaxis(image.reshape(d**leg, d, -1, d ** (legs - 1)), 1, 0)
        image = image.reshape(d, *[d ** (legs - 1)] * 2)
        image = image - np.einsum("sxx,ab->sab", image, np.eye(image.shape[1]) / image.shape[1])
        return np.tensordot(image, image.conj(), ((1, 2), (1, 2))) / image.shape[1]

    def on_flips(self, bases: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Vectors with a leg for each site, which counts the states of its basis."""
        vectors = vectors.reshape(*[bases.shape[1]] * len(self.sites), *vectors.shape[1:])
        for leg, site in enumerate(self.sites):
            vectors = np.moveaxis(np.tensordot(bases[site].conj(), vectors, (1, leg)), 0, leg)
        return vectors

    def clusters(
        self, vectors: np.ndarray, least: int
    ) -> Iterator[tuple[tuple[Any, ...], Position, np.ndarray]]:
        """For each set of flipped legs: its shape up to translations, its place, and its rows."""
        size = len(self.sites)
        for legs in chain(*(combinations(range(size), n) for n in range(least, size + 1))):
            order = np.lexsort(np.array([self.places[leg] for leg in legs]).T)
            first, places = legs[order[0]], np.array(self.places)[np.array(legs)[order]]
            part = vectors[tuple(slice(1, None) if leg in legs else 0 for leg in range(size))]
            rows = part.transpose(*order, -1).reshape(-1, vectors.shape[-1])
            sites = (self.sites[legs[n]] for n in order)
            yield (*(places - places[0]).flat, *sites), self.places[first], rows


class MeanField:
    """The energy as a function of one vector on each site, of any cell that holds the terms' own.

    For `AtomTerms` each atom is a site. Energies are per tensor in both cases.
    """

    def __init__(self, terms: LocalTerms) -> None:
        self._terms, self.d, self.sizes, self._step = (
            terms,
            terms.d,
            terms.sizes,
            terms.descent_step,
        )
        self.stacked = any(place[2] for places, _ in terms.decoupled for place in places)
        self.is_complex = terms.is_complex
        self._factors: dict[int, np.ndarray] = {}  # of the terms on two sites

    def bases(self, spins: np.ndarray) -> np.ndarray:
        """As `ProductState.bases`, with rows of zeros for the states that pad an atom."""
        found, count = np.zeros((len(spins), self.d, self.d), spins.dtype), len(self.sizes)
        for n, size in enumerate(self.sizes):
            found[n::count, :size, :size] = _bases(spins[n::count, :size])
        return found

    def noise(self, cell: Cell, starts: int) -> np.ndarray:
        """Seeded real and imaginary parts [2, site, d, start], without any on the padding."""
        present = np.arange(self.d) < np.tile(self.sizes, len(cell))[:, None]
        return (
            np.random.default_rng(0).normal(size=(2, *present.shape, starts)) * present[..., None]
        )

    def best(self, cell: Cell) -> ProductState:
        """The lowest of several descents. A tie goes to a real state, and there to one along z."""
        if (key := str(cell.site_pattern)) not in (known := self._terms.best_states):
            known[key] = self._best(cell)
        return known[key]._replace(cell=cell)

    def _best(self, cell: Cell) -> ProductState:
        count, d = _PRODUCT_STARTS, self.d
        real, imaginary = self.noise(cell, 2 * count)
        real[..., 0], imaginary[..., :count] = np.eye(d)[0], 0
        spins, energies = self.descend(cell, real + 1j * imaginary, defaults.PRODUCT_STEPS)
        margins = np.array([0, *[1e-10] * (count - 1), *[defaults.ORDER_GAIN] * count])
        return self.relaxed(cell, spins[..., np.argmin(energies + margins)])

    def relaxed(self, cell: Cell, spins: np.ndarray) -> ProductState:
        """The stationary state next to spins [site, d]."""
        if spins.size <= _NEWTON_ENTRIES:
            spins, energy, _, _ = newton(self, cell, spins, leaves_saddles=False, most_steps=30)
        else:
            found, (energy,) = self.descend(cell, spins[..., None], 10 * defaults.PRODUCT_STEPS)
            spins = found[..., 0]
        return ProductState(cell, spins if spins.imag.any() else spins.real, float(energy))

    def term_energies(self, state: ProductState) -> list[tuple[list[Position], float]]:
        """The places and the energy of each term in the cell."""
        bases = state.spins[:, None]
        rows = ((window, window.flipped(bases)[0]) for window in self.windows(state.cell))
        return [(x.places, float((row.conj() @ (x.term @ row)).real)) for x, row in rows]

    def mean_energy(self, cell: Cell, spins_at: Callable[[Position], np.ndarray]) -> float:
        """Over several states, periodic or not, given as [part, d, state] at each place."""
        spins, total = cache(spins_at), 0.0
        for window in self.windows(cell):
            parts = zip(window.places, np.mod(window.sites, len(self.sizes)), strict=True)
            states = _outer([spins(place)[n, None] for place, n in parts])[0]
            total += (states.conj() * (window.term @ states)).real.sum(0).mean()
        return total / len(cell)

    def variance(self, state: ProductState, exact: bool = True) -> float:
        """Of the energy, per site. It vanishes for an eigenstate.

        Unless it is `exact`, decoupled terms count with their mean field only, as in a PEPS.
        """
        bases, amplitudes = state.bases(), defaultdict[tuple[Any, ...], Any](float)
        for window in self.windows(state.cell):
            image = window.on_flips(bases, window.term @ window.flipped(bases)[0])
            if window.decoupled and not exact:
                image[1:, 1:] = 0
            for shape, _, amplitude in window.clusters(image[..., None], least=1):
                amplitudes[shape] = amplitudes[shape] + amplitude
        return float(sum(np.linalg.norm(x) ** 2 for x in amplitudes.values())) / len(state.cell)

    def leak(self, state: ProductState, q: Momentum) -> np.ndarray:
        """H as a matrix from single flips [site, flip] of momentum q to several flips."""
        bases, flips = state.bases(), self.d - 1
        amplitudes = defaultdict[tuple[Any, ...], Any](float)
        for window in self.windows(state.cell):
            vacuum = window.on_flips(bases, window.term @ window.flipped(bases)[0])
            for leg, (site, place) in enumerate(zip(window.sites, window.places, strict=True)):
                image = window.on_flips(bases, window.term @ window.flipped(bases, leg).T)
                for flip in range(flips):  # the ground state's own fluctuations do not count
                    np.moveaxis(image, leg, 0)[1 + flip, ..., flip] -= vacuum.take(0, leg)
                columns = np.eye(len(bases) * flips)[site * flips : (site + 1) * flips]
                for shape, origin, amplitude in window.clusters(image, least=2):
                    phase = np.exp(1j * np.dot(q, np.subtract(place, origin)[: len(q)]))
                    amplitudes[shape] = amplitudes[shape] + phase * amplitude @ columns
        return np.concatenate([np.zeros((0, len(bases) * flips)), *amplitudes.values()])

    def descend(
        self, cell: Cell, spins: np.ndarray, limit: int, twist: Twist | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Nesterov's descent from spins [site, d, start]. With real terms a real one stays real."""
        batches, spins = self.batches(cell, twist), _normalised(spins)
        velocity, ages = np.zeros_like(spins), np.zeros(spins.shape[2])
        for _ in range(limit):
            ahead = _normalised(spins + ages / (ages + 3) * velocity)
            slope, energies, _ = self.slopes(batches, ahead)
            if np.abs(slope).max() < _PRODUCT_TOLERANCE:
                break
            moved = _normalised(ahead - slope * self._step)
            spins, velocity = moved, moved - spins
            ages = np.where((slope.conj() * velocity).real.sum((0, 1)) > 0, 0, ages + 1)
        return ahead, energies

    def batches(self, cell: Cell, twist: Twist | None) -> list["_Batch"]:
        """The cell's terms, by their number of sites."""
        windows, found = sorted(self.windows(cell), key=lambda x: len(x.sites)), []
        for size, group in groupby(windows, lambda window: len(window.sites)):
            terms, sites, places, _ = zip(*group, strict=True)
            positions = np.array(places).swapaxes(0, 1)
            if size == 1:
                pull = partial(_pull_of_singles, np.array([x.toarray() for x in terms], complex))
            elif size == 2:
                pull = partial(_pull_of_pairs, self._factorised(terms))
            else:
                pull = partial(_pull, sparse.block_diag(terms, "csr", complex))
            legs = np.array(sites).T
            sums = np.eye(len(cell) * len(self.sizes))[legs.ravel()].T
            found.append(_Batch(pull, legs, sums, positions, twist(positions) if twist else None))
        return found

    def slopes(
        self, batches: list["_Batch"], spins: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The gradient, the energy, and its change [3, d, start] with a twist of each state."""
        (_, d, starts), slope = spins.shape, np.zeros(spins.shape, complex)
        total, torque = np.zeros(starts), np.zeros((3, d, starts))
        for pull, sites, sums, places, turns in batches:
            factors = spins[sites] if turns is None else spins[sites] * turns
            pulls, energies = pull(factors)
            total += energies.sum(0)
            if turns is not None:
                torque += 2 * np.tensordot(places, (factors.conj() * pulls).imag, ((0, 1), (0, 1)))
                pulls = pulls * turns.conj()
            slope += (
                (sums @ np.ascontiguousarray(pulls).reshape(sums.shape[1], -1).view(float))
                .view(complex)
                .reshape(slope.shape)
            )
        tensors = len(spins) // len(self.sizes)
        return slope, total / tensors, torque / tensors

    def _factorised(self, terms: Sequence[Any]) -> np.ndarray:
        """Terms on two sites as [leg, term, (n, S), s], padded with zeros."""
        for term in terms:
            if id(term) not in self._factors:
                self._factors[id(term)] = np.stack(factorised(term, self.d))
        each = [self._factors[id(term)] for term in terms]
        stack = np.zeros((2, len(each), max(x.shape[1] for x in each), self.d, self.d), complex)
        for n, factors in enumerate(each):
            stack[:, n, : factors.shape[1]] = factors
        return stack.reshape(2, len(each), -1, self.d)

    def windows(self, cell: Cell) -> Iterator[Window]:
        for term, places in self._terms.placed(cell):
            sites = [cell.site(*x[:2]) * len(self.sizes) + sum(x[3:]) for x in places]
            layered = [(*x, 0)[:3] for x in places]
            yield Window(term, sites, layered, decoupled=len(places[0]) == 3)


class _Batch(NamedTuple):
    """Terms with equally many sites."""

    pull: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    sites: np.ndarray  # [leg, term]
    sums: np.ndarray  # [site, (leg, term)]: it adds up what each site gets
    places: np.ndarray  # [leg, term, 3]
    turns: np.ndarray | None  # phases [leg, term, d, start] on the spins


def _bases(spins: np.ndarray) -> np.ndarray:
    others = np.linalg.svd(spins[:, None].conj())[2][:, 1:].conj()
    return np.concatenate([spins[:, None], others], axis=1)


def _normalised(spins: np.ndarray) -> np.ndarray:
    return spins / np.sqrt((spins.conj() * spins).real.sum(1, keepdims=True))


def _pull(matrix: Any, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each term's gradient by its spins [leg, term, d, start], and its energy [term, start]."""
    state, pulls, (d, starts) = _outer(factors), np.empty_like(factors), factors.shape[2:]
    image = (matrix @ state.reshape(-1, starts)).reshape(state.shape)
    energies = (state.conj() * image).real.sum(1)
    image = image - energies[:, None] * state
    for leg, factor in enumerate(factors):
        shape = len(state), d**leg, d, -1, starts
        others = (state.reshape(shape).conj() * factor[:, None, :, None]).sum(2, keepdims=True)
        pulls[leg] = (image.reshape(shape) * others).sum((1, 3))
    return pulls, energies


def _pull_of_singles(matrices: np.ndarray, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    images = matrices @ factors
    energies = (factors.conj() * images).real.sum(2)
    return images - energies[:, :, None] * factors, energies[0]


def _pull_of_pairs(operators: np.ndarray, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same for terms on two sites, without the d² entries of their product state."""
    images = (operators @ factors).reshape(*factors.shape[:2], -1, *factors.shape[2:])
    means = (factors.conj()[:, :, None] * images).sum(3, keepdims=True)
    energies = (means[0] * means[1]).real.sum(1)
    return (images * means[::-1]).sum(2) - energies * factors, energies[:, 0]


def _outer(factors: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """The product of vectors that lie along the middle axis."""
    return reduce(
        lambda x, y: (x[:, :, None] * y[:, None]).reshape(len(y), -1, y.shape[2]), factors
    )
