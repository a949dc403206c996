"""Measuring the order on a lattice's atoms."""

from collections.abc import Sequence

import numpy as np

from torchpeps.contraction.fixed_point import FixedPoint
from torchpeps.contraction.terms import Terms
from torchpeps.contraction.windows import site_densities, total
from torchpeps.crystal.couplings import Placed
from torchpeps.crystal.lattice import Site, shifted
from torchpeps.environments.expectation import seen_by
from torchpeps.geometry.grid import Cell, is_full_turn
from torchpeps.models.atom_terms import atom_densities
from torchpeps.models.crystal import Crystal
from torchpeps.models.geometry import Geometry
from torchpeps.models.local_terms import collected
from torchpeps.results.spin_order import Patch, SpinOrder
from torchpeps.spins import spin_matrices


def measure_order(point: FixedPoint, crystal: Crystal, name: str) -> SpinOrder:
    point = point.on(Cell(point.cell.joined(crystal.cell).site_pattern))
    meter, lattice = _Meter(point, crystal), crystal.lattice
    own = [site for position in point.cell.positions for site in crystal.layout.sites(position)]
    shown = lattice.patch()

    def places(sites: Sequence[Site]) -> np.ndarray:
        return np.array([lattice.cartesian(site) for site in sites])

    bonds, drawn = (
        _bonds(crystal, own),
        [x for x in _bonds(crystal, shown) if set(x.sites) <= set(shown)],
    )
    patch = Patch(
        places(shown), meter.moments(shown), [places(x.sites) for x in drawn], meter.energies(drawn)
    )
    positions, moments, energies = map(
        point.weights.new_tensor, (places(own), meter.moments(own), meter.energies(bonds))
    )
    return SpinOrder(name, own, positions, moments, [list(x.sites) for x in bonds], energies, patch)


def mean_spin(densities: np.ndarray, cell: Cell, model: Geometry) -> np.ndarray:
    """The mean ⟨S⟩ of all spins in the laboratory, from the density matrices of a cell's tensors.

    What a rotating frame turns from cell to cell adds up to nothing.
    """
    if (crystal := model.crystal) is None:
        turn = np.eye(model.d) if model.rotation is None else model.rotation.numpy()
        periods = model.rotation_period
        spin = spin_matrices((model.d - 1) / 2) if model.d > 1 else np.zeros((3, 1, 1))
        steps = range(periods * cell.width)
        places = [(x, y) for x in steps for y in range(periods * cell.height)]
        turns = (np.linalg.matrix_power(turn, (x + y) % periods) for x, y in places)
        pairs = zip(turns, places, strict=True)
        return np.mean(
            [(u.conj().T @ spin @ u * densities[cell.site(*x)]).sum((1, 2)).real for u, x in pairs],
            0,
        )
    total, angles = np.zeros(3), crystal.frame.angles
    translations = [(0, 0, 1), *((*x, 0) for x in cell.translations())]
    for own, size in zip(
        atom_densities(densities, crystal.sizes), crystal.tensor_spins, strict=True
    ):
        for m, part in crystal.frame.parts(spin_matrices(size), size).items():
            if all(is_full_turn(m * angles @ x) for x in translations):
                phases = np.exp(1j * m * np.dot(cell.positions, angles[:2]))
                total += np.einsum("n,aSs,nSs->a", phases, part, own).real
    return total / (len(cell) * len(crystal.sizes))


def _bonds(crystal: Crystal, firsts: list[Site]) -> list[Placed]:
    """The couplings of several atoms that begin on these sites."""
    return [
        coupling._replace(sites=tuple(shifted(site, cell) for site in coupling.sites))
        for atom, cell in firsts
        for coupling in crystal.sums
        if len(coupling.sites) > 1 and coupling.sites[0][0] == atom
    ]


class _Meter:
    def __init__(self, point: FixedPoint, crystal: Crystal) -> None:
        self._point, self._crystal = point, crystal
        self._densities = site_densities(point).numpy(force=True)
        self._energies: dict[object, float] = {}

    def moments(self, sites: list[Site]) -> np.ndarray:
        return np.array(
            [[self._mean(s, x) for s in spin_matrices(self._crystal.spins[x[0]])] for x in sites]
        )

    def energies(self, couplings: list[Placed]) -> np.ndarray:
        return np.array([self._energy(coupling) for coupling in couplings])

    def _mean(self, matrix: np.ndarray, site: Site) -> float:
        operator, (position,) = self._crystal.on_tensors(matrix, [site])
        return float(
            (operator.toarray() * self._densities[self._point.cell.site(*position)]).sum().real
        )

    def _energy(self, coupling: Placed) -> float:
        """Couplings that a translation of the cell relates are measured once."""
        cell, places = self._point.cell, [self._crystal.place(x) for x in coupling.sites]
        first = places[0][0]
        key = cell.site(*first), coupling.name, *((*np.subtract(x, first), n) for x, n in places)
        if key not in self._energies:
            term = self._crystal.on_tensors(coupling.matrix, coupling.sites, coupling.decoupled)
            terms = Terms.of(collected([term], self._crystal.local.d, cell), cell)
            self._energies[key] = float(
                total(self._point, self._point.background, seen_by(self._point, terms)).real
            )
        return self._energies[key]
