"""The symmetries that take one momentum's matrices to another's."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.momentum_map import Saved
from torchpeps.excitations.poles import Solver
from torchpeps.excitations.table.coordinates import Coordinates
from torchpeps.excitations.table.nodes import Contracted
from torchpeps.geometry.grid import Cell, from_frame, mirror, rotate
from torchpeps.linalg.subspaces import polar, product, seeded_normal, svd
from torchpeps.response.channel_sums import Tally
from torchpeps.runtime.torch_settings import own_arithmetic

_STEPS = 3 * 5 * 2**30  # of a turn: momenta that are closer count as one
_UNITARIES = "gauge", "spins"
_GAUGE_STARTS, _GAUGE_SWEEPS = 32, 16  # of the search for the unitaries on the legs


class Symmetry(NamedTuple):
    """It turns and reflects the lattice, perhaps reverses time, and folds k as the cell does.

    It takes the state's tensors to themselves, once the `gauge` has turned their bonds and `spins`
    their physical legs. A mirror that reverses a spiral's pitch needs both.
    """

    turn: int
    mirrored: bool
    conjugated: bool
    sites: list[int]  # for each site, the one whose tensor it gets
    fold: tuple[float, float] = (0.0, 0.0)
    gauge: Tensor | None = None  # [leg, site, D, D], for the legs u, r, d and l
    spins: Tensor | None = None  # [site, S, s]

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
        return _gauged(image, self.gauge, self.spins)

    def on_coordinates(self, coordinates: Coordinates, sign: int = 1) -> Tensor:
        """The matrix U that takes a vector x, or its conjugate, to U·x. At -k the `sign` is -1."""
        images = self.on_tensors(coordinates.columns.mT.unflatten(1, coordinates.tensors.shape))
        if any(self.fold):
            images = images * self._phases(coordinates).view(-1, 1, 1, 1, 1, 1) ** sign
        return coordinates.of_tensors(images.flatten(1).mT).to(coordinates.dtype)

    def among(self, operators: Tensor) -> Tensor:
        """[site, a, b]: the share of operator b in the image of a, for those of a `real_span`."""
        assert self.spins is not None
        images = self.spins[:, None] @ operators.to(self.spins) @ self.spins[:, None].mH
        return images.flatten(2) @ operators.flatten(1).mT.to(images) / operators.shape[-1]

    def keeps(self, operators: Tensor, tolerance: float) -> bool:
        """Whether it takes their span to itself."""
        if self.spins is None:
            return True
        return bool((self.among(operators).abs().square().sum(2) > 1 - tolerance**2).all())

    def on_operators(self, values: Tensor, operators: Tensor, coordinates: Coordinates) -> Tensor:
        """The image of what is linear in these real operators, as [..., (site, a)]."""
        values = values.unflatten(-1, (len(self.sites), -1))
        values = torch.stack([values.select(-2, site) for site in self.sites], dim=-2)
        values = values.conj() if self.conjugated else values
        if self.spins is not None:
            values = torch.einsum(
                "...na,nab->...nb", values, self.among(operators).conj().to(values)
            )
        if any(self.fold):
            values = values * self._phases(coordinates).conj()[:, None]
        return values.flatten(-2)

    def on_matrices(self, joined: Tensor, coordinates: Coordinates, solver: Solver) -> Tensor:
        """The image of H, N and the columns of the solver's pairing side by side."""
        if self[:3] == (0, False, False) and not any(self.fold):
            return joined
        turn, size = self.on_coordinates(coordinates), len(coordinates)
        (h, n, pairs), full = joined.tensor_split([size, 2 * size], dim=2), solver.pairing == "full"
        if self.conjugated:
            h, n, pairs = h.conj(), n.conj(), pairs.conj() if full else pairs
        if full:
            pairs = pairs @ self.on_coordinates(coordinates, -1).mT
        elif pairs.shape[2]:
            pairs = self.on_operators(pairs, solver.generators, coordinates)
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
        else:
            options = (_with_gauge(symmetry, own, tolerance, spins) for spins in (False, True))
            if holding := next((x for x in options if x and _holds(x, source, tolerance)), None):
                found[symmetry[:3]] = holding
    return [x._replace(fold=fold) for fold in own.cell.folds() for x in found.values()]


def as_saved(symmetries: list[Symmetry]) -> Saved:
    arrays = {
        f"{name}.{n}": getattr(x, name) for n, x in enumerate(symmetries) for name in _UNITARIES
    }
    known = {name: x for name, x in arrays.items() if x is not None}
    return Saved(known, {"operations": [x[:5] for x in symmetries]})


def from_saved(saved: Saved) -> list[Symmetry]:
    found = []
    for n, (turn, mirrored, conjugated, sites, fold) in enumerate(saved.numbers["operations"]):
        unitaries = (saved.arrays.get(f"{name}.{n}") for name in _UNITARIES)
        found.append(Symmetry(turn, mirrored, conjugated, sites, tuple(fold), *unitaries))
    return found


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


def _gauged(tensors: Tensor, gauge: Iterable[Tensor] | None, spins: Tensor | None) -> Tensor:
    if spins is not None:
        tensors = product(spins, tensors.flatten(-4)).unflatten(-1, tensors.shape[-4:])
    for matrices in () if gauge is None else gauge:
        turned = product(matrices.unsqueeze(-3), tensors.flatten(-3))
        tensors = rotate(turned.unflatten(-1, tensors.shape[-3:]), 1)
    return tensors


def _with_gauge(
    symmetry: Symmetry, own: Coordinates, tolerance: float, with_spins: bool
) -> Symmetry | None:
    """Balanced tensors of one state differ by a unitary on each leg. Each is fitted in turn.

    Between the legs' singular vectors they are mere phases, unless singular values are equal. So
    the phases are fitted first: a state near a continuous symmetry would slow any other search.
    """
    tensors, image = own.tensors, symmetry.on_tensors(own.tensors)
    (sites, d, D), legs = tensors.shape[:3], range(0 if with_spins else 1, 5)
    if with_spins and d > D**4:  # the state then does not fix that unitary
        return None
    axes, turns = {}, {}
    for leg in legs:
        (left, sizes, _), (right, others, _) = (svd(_unfolded(x, leg)) for x in (tensors, image))
        if (sizes - others).abs().max() > tolerance:  # which no unitary changes
            return None
        phases = seeded_normal((_GAUGE_STARTS, *sizes.shape), tensors, seed=leg).sgn()
        axes[leg], turns[leg] = left, left * phases[..., None, :] @ right.mH

    def turned() -> Tensor:
        return _gauged(image, [turns[leg] for leg in range(1, 5)], turns.get(0))

    for sweep, leg in itertools.product(range(_GAUGE_SWEEPS), legs):
        overlaps, left = _unfolded(tensors, leg) @ _unfolded(turned(), leg).mH, axes[leg]
        if sweep < _GAUGE_SWEEPS // 2:
            phases = (left.mH @ overlaps @ left).diagonal(0, -2, -1).sgn()
            turns[leg] = left * phases.where(phases != 0, 1)[..., None, :] @ left.mH @ turns[leg]
        else:
            turns[leg] = polar(overlaps) @ turns[leg]
    least, starts = torch.linalg.vector_norm((turned() - tensors).flatten(2), dim=2).min(0)
    best = {leg: x[starts.tolist(), list(range(sites))] for leg, x in turns.items()}
    gauge = torch.stack([best[leg] for leg in range(1, 5)])
    return symmetry._replace(gauge=gauge, spins=best.get(0)) if least.max() < tolerance else None


def _unfolded(tensors: Tensor, leg: int) -> Tensor:
    """Tensors [..., s, u, r, d, l] as matrices from one leg to the others."""
    return tensors.movedim(leg - 5, -5).flatten(-4)


def _holds(symmetry: Symmetry, source: Contracted, tolerance: float) -> bool:
    """Model and environment must have it too. On a Néel state only pairing may show that."""
    own, k = source.coordinates, np.array(defaults.GENERIC_MOMENTUM)
    if (generators := source.operators.generators) is None or not symmetry.keeps(
        generators, tolerance
    ):
        return False
    x, turn = seeded_normal((len(own), 1), own.columns + 0j, seed=0), symmetry.on_coordinates(own)

    def moved(columns: Tensor, matrix: Tensor = turn) -> Tensor:
        return matrix @ (columns.conj() if symmetry.conjugated else columns)

    def images(k: np.ndarray, x: Tensor) -> list[Tensor]:
        at = float(k[0]), float(k[1])
        return [source.commutators(at, Tally(), exact=False), *source.times(at, x, Tally())]

    commutators, h, n, *pairs = images(k, x)
    if commutators.shape[1]:
        commutators = turn @ symmetry.on_operators(commutators, generators, own)
    expected = torch.cat(
        [commutators, moved(h), moved(n), *(moved(y, turn.conj()) for y in pairs)], 1
    )
    miss = torch.cat(images(symmetry.on_momenta(k), moved(x)), dim=1) - expected
    return bool((miss.norm(dim=0) <= tolerance * expected.norm(dim=0).clamp_min(1)).all())
