"""The symmetries that take one momentum's matrices to another's."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.momentum_map import Saved
from torchpeps.excitations.table.coordinates import Coordinates
from torchpeps.excitations.table.nodes import Contracted
from torchpeps.geometry.grid import Cell, from_frame, mirror, rotate
from torchpeps.linalg.subspaces import polar, product, seeded_normal
from torchpeps.response.channel_sums import Tally
from torchpeps.runtime.torch_settings import own_arithmetic

_STEPS = 3 * 5 * 2**30  # of a turn: momenta that are closer count as one
_GAUGE_STARTS, _GAUGE_SWEEPS = 8, 40  # of the search for the unitaries on the legs


class Symmetry(NamedTuple):
    """It turns and reflects the lattice, perhaps reverses time, and folds k as the cell does.

    It takes the state's tensors to themselves, once the `gauge` has turned their legs.
    """

    turn: int
    mirrored: bool
    conjugated: bool
    sites: list[int]  # for each site, the one whose tensor it gets
    fold: tuple[float, float] = (0.0, 0.0)
    gauge: Tensor | None = None  # [leg, site, D, D], for the legs u, r, d and l

    @property
    def matrix(self) -> np.ndarray:
        """Its rows are the old positions of the new unit vectors."""
        units = (-1 if self.mirrored else 1, 0), (0, 1)
        return np.array([from_frame(unit, self.turn) for unit in units])

    def on_momenta(self, momenta: np.ndarray) -> np.ndarray:
        return momenta @ self.matrix.T * (-1 if self.conjugated else 1) + self.fold

    def before(self, momenta: np.ndarray) -> np.ndarray:
        """The inverse of `on_momenta`."""
        return (momenta - self.fold) @ self.matrix * (-1 if self.conjugated else 1)

    def on_tensors(self, tensors: Tensor) -> Tensor:
        """The image of tensors [..., site, s, u, r, d, l], without the fold."""
        image = rotate(torch.stack([tensors.select(-6, x) for x in self.sites], -6), self.turn)
        image = mirror(image) if self.mirrored else image
        image = image.conj() if self.conjugated else image
        return image if self.gauge is None else _gauged(image, self.gauge)

    def on_coordinates(self, coordinates: Coordinates, sign: int = 1) -> Tensor:
        """The matrix U that takes a vector x, or its conjugate, to U·x. At -k the `sign` is -1."""
        images = self.on_tensors(coordinates.columns.mT.unflatten(1, coordinates.tensors.shape))
        if any(self.fold):
            images = images * self._phases(coordinates).view(-1, 1, 1, 1, 1, 1) ** sign
        return coordinates.of_tensors(images.flatten(1).mT).to(coordinates.dtype)

    def on_operators(self, values: Tensor, coordinates: Coordinates) -> Tensor:
        """The image of what is linear in real operators, as [..., (site, a)]."""
        values = values.unflatten(-1, (len(self.sites), -1))
        values = torch.stack([values.select(-2, site) for site in self.sites], dim=-2)
        values = values.conj() if self.conjugated else values
        if any(self.fold):
            values = values * self._phases(coordinates).conj()[:, None]
        return values.flatten(-2)

    def on_matrices(self, joined: Tensor, coordinates: Coordinates, full: bool) -> Tensor:
        """The image of H, N and the commutators or, if `full`, K† side by side."""
        if self[:3] == (0, False, False) and not any(self.fold):
            return joined
        turn, size = self.on_coordinates(coordinates), len(coordinates)
        h, n, pairs = joined.tensor_split([size, 2 * size], dim=2)
        if self.conjugated:
            h, n, pairs = h.conj(), n.conj(), pairs.conj() if full else pairs
        if full:
            pairs = pairs @ self.on_coordinates(coordinates, -1).mT
        elif pairs.shape[2]:
            pairs = self.on_operators(pairs, coordinates)
        return turn @ torch.cat([h @ turn.mH, n @ turn.mH, pairs], dim=2)

    def _phases(self, coordinates: Coordinates) -> Tensor:
        """What the fold does to each site's B."""
        phases = np.exp(-1j * np.dot(coordinates.cell.positions, self.fold))
        return torch.from_numpy(phases).to(coordinates.tensors.device)


@own_arithmetic()
def find_symmetries(source: Contracted, tolerance: float) -> list[Symmetry]:
    """Those that the state and the matrices have to this relative miss. The identity is first."""
    own, found = source.coordinates, dict[tuple[int, bool, bool], Symmetry]()
    for symmetry in _candidates(own.cell, own.symmetric):
        plain = symmetry[:2] == (0, False) and not own.tensors.is_complex()  # the model is real too
        if symmetry[:3] in found:
            continue
        if not found or plain or own.symmetric:
            found[symmetry[:3]] = symmetry
        elif symmetry.conjugated and not own.tensors.is_complex():
            if known := found.get((*symmetry[:2], False)):
                found[symmetry[:3]] = known._replace(conjugated=True)
        elif (gauged := _with_gauge(symmetry, own, tolerance)) and _holds(
            gauged, source, tolerance
        ):
            found[symmetry[:3]] = gauged
    return [x._replace(fold=fold) for fold in own.cell.folds() for x in found.values()]


def as_saved(symmetries: list[Symmetry]) -> Saved:
    gauges = {f"gauge.{n}": x.gauge for n, x in enumerate(symmetries) if x.gauge is not None}
    return Saved(gauges, {"operations": [x[:5] for x in symmetries]})


def from_saved(saved: Saved) -> list[Symmetry]:
    entries: list[list[Any]] = saved.numbers["operations"]
    return [
        Symmetry(*x[:4], fold=tuple(x[4]), gauge=saved.arrays.get(f"gauge.{n}"))
        for n, x in enumerate(entries)
    ]


def reduced(
    momenta: np.ndarray, symmetries: list[Symmetry]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One momentum of each class; and each given one's class, and the symmetry from there."""
    origins = np.stack([symmetry.before(momenta) for symmetry in symmetries])
    steps = (np.rint(origins * (_STEPS / math.tau)).astype(np.int64) + _STEPS // 2 - 1) % _STEPS
    steps -= _STEPS // 2 - 1
    best = np.lexsort((-steps[..., 1], -steps[..., 0]), axis=0)[0]
    chosen, classes = np.unique(steps[best, np.arange(len(best))] @ (1, 1j), return_inverse=True)
    return np.stack([chosen.real, chosen.imag], 1) / _STEPS * math.tau, classes, best


def _candidates(cell: Cell, symmetric: bool) -> Iterator[Symmetry]:
    """In the real form of the C4v path, reversing time is the half turn."""
    span = range(math.lcm(cell.width, cell.height))
    places = list(itertools.product(span, span))
    for turn, mirrored in itertools.product(range(4), (False, True)):
        for conjugated in (False,) if symmetric else (False, True):
            symmetry = Symmetry(turn, mirrored, conjugated, [])
            for shift in sorted(cell.positions, key=any):
                old = (np.array(places) @ symmetry.matrix + shift).astype(int).tolist()
                pairs = sorted(
                    {(cell.site(*x), cell.site(*y)) for x, y in zip(places, old, strict=True)}
                )
                if len(pairs) == len(cell):
                    yield symmetry._replace(sites=[site for _, site in pairs])


def _gauged(tensors: Tensor, gauge: Tensor) -> Tensor:
    for matrices in gauge:
        turned = product(matrices.unsqueeze(-3), tensors.flatten(-3))
        tensors = rotate(turned.unflatten(-1, tensors.shape[-3:]), 1)
    return tensors


def _with_gauge(symmetry: Symmetry, own: Coordinates, tolerance: float) -> Symmetry | None:
    """Balanced tensors of one state differ by a unitary on each leg. Each is fitted in turn."""
    tensors, image = own.tensors, symmetry.on_tensors(own.tensors)
    sites, D = len(tensors), tensors.shape[-1]
    spectra = [
        torch.stack([torch.linalg.svdvals(x.movedim(leg, 1).flatten(2)) for leg in range(2, 6)])
        for x in (tensors, image)
    ]
    if (spectra[0] - spectra[1]).abs().max() > tolerance:  # which no unitary changes
        return None
    gauge = polar(seeded_normal((4, _GAUGE_STARTS, sites, D, D), tensors, seed=0))
    gauge[:, 0] = torch.ones_like(gauge[0, 0, :, 0]).diag_embed()
    for leg in list(range(4)) * _GAUGE_SWEEPS:
        wanted, found = (rotate(x, leg).flatten(-3) for x in (tensors, _gauged(image, gauge)))
        gauge[leg] = polar((wanted @ found.mH).sum(-3)) @ gauge[leg]
    misses = torch.linalg.vector_norm((_gauged(image, gauge) - tensors).flatten(2), dim=2)
    least, starts = misses.round(decimals=10).min(0)
    best = torch.stack([gauge[:, start, site] for site, start in enumerate(starts.tolist())], 1)
    return symmetry._replace(gauge=best) if least.max() < tolerance else None


def _holds(symmetry: Symmetry, source: Contracted, tolerance: float) -> bool:
    """The model and the environment must have it too. On a Néel state only pairing may show that."""
    own, k = source.coordinates, np.array(defaults.GENERIC_MOMENTUM)
    x, turn = seeded_normal((len(own), 1), own.columns + 0j, seed=0), symmetry.on_coordinates(own)

    def moved(columns: Tensor, matrix: Tensor = turn) -> Tensor:
        return matrix @ (columns.conj() if symmetry.conjugated else columns)

    def images(k: np.ndarray, x: Tensor) -> list[Tensor]:
        at = float(k[0]), float(k[1])
        return [source.commutators(at, Tally(), exact=False), *source.times(at, x, Tally())]

    commutators, h, n, *pairs = images(k, x)
    if commutators.shape[1]:
        commutators = turn @ symmetry.on_operators(commutators, own)
    expected = torch.cat(
        [commutators, moved(h), moved(n), *(moved(y, turn.conj()) for y in pairs)], 1
    )
    miss = torch.cat(images(symmetry.on_momenta(k), moved(x)), dim=1) - expected
    return bool((miss.norm(dim=0) <= tolerance * expected.norm(dim=0).clamp_min(1)).all())
