"""A Hamiltonian made of terms on sites, bonds, diagonals and plaquettes."""

import hashlib
import itertools
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.checks import Array, as_operator
from torchpeps.lattice import Cell, Pattern, Shift

# The sites of each kind of term, in the order of its legs, from the position that it belongs to.
_SITES: dict[str, tuple[Shift, ...]] = {
    "onsite": ((0, 0),),
    "horizontal": ((0, 0), (1, 0)),
    "vertical": ((0, 0), (0, 1)),
    "rising": ((0, 0), (1, 1)),
    "falling": ((0, 0), (1, -1)),
    "plaquette": ((0, 0), (1, 0), (1, -1), (0, -1)),
}
# The windows that hold them, in the order of the environment's frames.
_WINDOWS: dict[int, list[tuple[Shift, ...]]] = {
    1: [_SITES["onsite"]],
    2: [((0, 0), (1, 0)), ((0, 0), (0, -1))],
    4: [_SITES["plaquette"]],
}
# How the generators of C4v permute a window's sites.
_POINT_GROUP: dict[int, list[tuple[int, ...]]] = {
    1: [],
    2: [(1, 0)],
    4: [(1, 2, 3, 0), (1, 0, 3, 2)],
}


class Model:
    """A local Hamiltonian on the infinite square lattice: each term is summed over all places.

    Terms are tensors with the bra's legs first, or matrices, and each must be Hermitian.

    Args:
        onsite: `h[S, s]`.
        bond: `h[S, T, s, t]`, or a tuple `(horizontal, vertical)`. The first site is the left or
            the lower one.
        diagonal: the same for next-nearest neighbours, or a tuple `(rising, falling)`. The first
            site is the left one. Either member of a tuple may be None.
        plaquette: `h[S, T, U, V, s, t, u, v]`, clockwise from the upper left.
        pattern: labels of a periodic cell. Any term may then be a dict from the label of its
            first site to the term.
        rotation: a unitary U, if the spin at (x, y) is in a frame turned by U^(x + y), so that the
            laboratory's operator O is U†·O·U one site from the origin. Structure factors undo it.
        name: for tables, plots and files.
    """

    def __init__(
        self,
        onsite: Array = None,
        bond: Array = None,
        diagonal: Array = None,
        plaquette: Array = None,
        *,
        pattern: Pattern | None = None,
        rotation: Array = None,
        name: str = "custom",
    ) -> None:
        self.name, self.cell = name, Cell() if pattern is None else Cell(pattern)
        self._terms: dict[tuple[str, int], Tensor] = {}
        self._add("onsite", onsite, "onsite")
        self._add("bond", bond, "horizontal", "vertical")
        self._add("diagonal", diagonal, "rising", "falling")
        self._add("plaquette", plaquette, "plaquette")
        dimensions = {kind: term.shape[0] for (kind, _), term in self._terms.items()}
        if not dimensions:
            raise ValueError("a model needs a term: onsite, bond, diagonal or plaquette")
        if len({term.shape[0] for term in self._terms.values()}) > 1:
            raise ValueError(f"the terms differ in their physical dimension: {dimensions}")
        self.d = next(iter(dimensions.values()))
        self.rotation = (
            None if rotation is None else as_operator(rotation, "rotation", 1, self.d).cpu()
        )
        self.rotation_period = 1 if self.rotation is None else _period(self.rotation)

    def window_terms(self, cell: Cell) -> Tensor:
        """The Hamiltonian as one term for each copy in a cell of the smallest window that fits.

        A smaller term is shared evenly between the windows that contain it.
        """
        return torch.stack([self._within(window) for window in self._windows(cell)])

    def window_sites(self, cell: Cell) -> list[list[int]]:
        """The cell's sites that each of these terms acts on."""
        return [[cell.site(*place) for place in window] for window in self._windows(cell)]

    @property
    def symmetric(self) -> bool:
        """Whether it is real, uniform and has the point group C4v, which the tuned path needs."""
        terms = self.window_terms(self.cell)
        return len(self.cell) == 1 and not terms.is_complex() and has_point_group(terms)

    @cached_property
    def scale(self) -> float:
        """A typical energy: the largest bandwidth of one window's term."""
        terms = self.window_terms(self.cell)
        size = math.isqrt(terms[0].numel())
        values = torch.linalg.eigvalsh(terms.reshape(-1, size, size))
        return float((values[:, -1] - values[:, 0]).max()) or 1.0

    def describe(self) -> dict[str, Any]:
        """Its name and a fingerprint of its terms, as stored with results."""
        digits = 12 - math.floor(math.log10(self.scale) + 1e-9)
        terms = self.window_terms(self.cell).to(torch.complex128).numpy().round(digits) + 0.0
        digest = hashlib.sha256(terms.tobytes() + str(self.cell.pattern).encode())
        return {"name": self.name, "fingerprint": digest.hexdigest()[:16]}

    def __repr__(self) -> str:
        kinds = ", ".join(dict.fromkeys(kind for kind, _ in self._terms))
        return f"Model({self.name}: d={self.d}, terms: {kinds})"

    def _add(self, argument: str, value: Array, *kinds: str) -> None:
        labels = {label for row in self.cell.pattern for label in row}
        by_label: Mapping[int, Any] = (
            value if isinstance(value, Mapping) else dict.fromkeys(labels, value)
        )
        if not set(by_label) <= labels:
            raise ValueError(f"{argument} has labels that the pattern {self.cell.pattern} lacks")
        for label, entry in by_label.items():
            paired = len(kinds) == 2 and isinstance(entry, tuple) and len(entry) == 2
            for kind, term in zip(kinds, entry if paired else [entry] * 2, strict=False):
                if term is not None:
                    self._terms[kind, label] = _hermitian(term, argument, len(_SITES[kind]))

    def _window_size(self) -> int:
        kinds = {kind for kind, _ in self._terms}
        return (
            1 if kinds == {"onsite"} else 2 if kinds <= {"onsite", "horizontal", "vertical"} else 4
        )

    def _windows(self, cell: Cell) -> list[list[Shift]]:
        return window_places(self._window_size(), cell)

    def _within(self, window: list[Shift]) -> Tensor:
        dtype = torch.complex128
        total = torch.zeros([self.d] * 2 * len(window), dtype=dtype, device="cpu")
        for (kind, label), term in self._terms.items():
            shares = sum(len(_placements(kind, list(other))) for other in _WINDOWS[len(window)])
            for places in _placements(kind, window):
                if self.cell.label(*window[places[0]]) == label:
                    total += _embed(term, places, len(window)) / shares
        return total if any(term.is_complex() for term in self._terms.values()) else total.real


def window_places(size: int, cell: Cell) -> list[list[Shift]]:
    """The positions of the sites in each of a cell's windows of this size."""
    places = itertools.product(_WINDOWS[size], cell.positions)
    return [[(x + dx, y + dy) for dx, dy in shape] for shape, (x, y) in places]


def has_point_group(terms: Tensor) -> bool:
    """Whether window terms are all the same, and unchanged by C4v."""
    images = [*terms, *(_reorder(terms[0], order) for order in _POINT_GROUP[terms.ndim // 2])]
    limit = defaults.SYMMETRY_TOLERANCE * terms[0].norm()
    return all((image - terms[0]).norm() <= limit for image in images)


def _placements(kind: str, window: list[Shift]) -> list[list[int]]:
    """The ways in which a kind of term fits into a window, as numbers of the window's sites."""
    tries = ([(x + dx, y + dy) for dx, dy in _SITES[kind]] for x, y in window)
    return [[window.index(site) for site in sites] for sites in tries if set(sites) <= set(window)]


def _embed(term: Tensor, places: list[int], sites: int) -> Tensor:
    """A term on some of the sites, times the identity on the others."""
    d, others = term.shape[0], [site for site in range(sites) if site not in places]
    matrix = term.reshape(d ** len(places), -1)
    identity = torch.eye(d ** len(others), dtype=term.dtype, device=term.device)
    full = torch.kron(matrix, identity).view([d] * 2 * sites)
    return _reorder(full, tuple((places + others).index(site) for site in range(sites)))


def _reorder(term: Tensor, order: tuple[int, ...]) -> Tensor:
    return term.permute(*order, *(site + len(order) for site in order))


def _hermitian(value: Array, name: str, sites: int) -> Tensor:
    term = as_operator(value, name, sites).cpu()
    matrix = term.view(term.shape[0] ** sites, -1)
    single = str(getattr(value, "dtype", "")).endswith(("float32", "complex64"))
    if (matrix - matrix.mH).norm() > (1e-6 if single else 1e-10) * matrix.norm():
        raise ValueError(
            f"{name} is not Hermitian: |h - h†| = {(matrix - matrix.mH).norm():.2g}. Its legs must "
            "be all the bra's followed by all the ket's, as in h[S, T, s, t]"
        )
    return ((matrix + matrix.mH) / 2).reshape(term.shape)


def _period(rotation: Tensor) -> int:
    """After how many sites the frame is the laboratory's again."""
    identity = torch.ones_like(rotation[0]).diag()
    if (rotation.mH @ rotation - identity).norm() > 1e-10:
        raise ValueError("rotation is not unitary to 1e-10; compute it in float64")
    for period in range(1, 25):
        power = torch.linalg.matrix_power(rotation, period)
        if (power - power[0, 0] * identity).norm() < 1e-9:
            return period
    raise ValueError("rotation must return to a multiple of the identity within 24 sites")
