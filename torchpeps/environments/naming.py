"""The name and the propagation vector of a state's magnetic order."""

import math
from itertools import product

import numpy as np

from torchpeps.crystal.lattice import shifted
from torchpeps.geometry.grid import Cell
from torchpeps.models.classical.frames import is_collinear
from torchpeps.models.crystal import Crystal
from torchpeps.spins import on_factor, spin_matrices, turn

_NO_MOMENT = 0.02  # of the spin's length; a smaller moment or modulation is the search's noise
_ALIGNED = 0.1  # a smaller share of the moments across a line or a plane counts as none


def name_order(
    densities: np.ndarray, cell: Cell, crystal: Crystal | None
) -> tuple[str, tuple[float, ...]]:
    """With the propagation vector in reciprocal lattice units. The state's basis is the model's."""
    if crystal is None:
        return _name_of_pattern(densities, cell)
    moments = _Moments(densities, cell, crystal)
    q = moments.propagation_vector()
    return _name(moments, crystal, q), _in_rlu(q)


class _Moments:
    """⟨S⟩ over the largest spin, in the laboratory's frame."""

    def __init__(self, densities: np.ndarray, cell: Cell, crystal: Crystal) -> None:
        self._cell, self._crystal = cell, crystal
        operators = [
            on_factor(spin_matrices(spin) / max(crystal.spins), n, crystal.sizes)
            for n, spin in enumerate(crystal.tensor_spins)
        ]
        self._in_frame = np.einsum("naSs,kSs->kna", operators, densities).real
        self._atoms = [site for x in cell.positions for site in crystal.layout.sites(x)]

    def of(self, site: tuple[int, tuple[int, ...]]) -> np.ndarray:
        position, number = self._crystal.place(site)
        unitary, pauli = self._crystal.frame.unitary(0.5, position), spin_matrices(0.5)
        own = np.tensordot(self._in_frame[self._cell.site(*position), number], pauli, 1)
        return 2 * np.einsum("aij,ji->a", pauli, unitary @ own @ unitary.conj().T).real

    def patch(self) -> np.ndarray:
        """Those of the magnetic cell, and of some more that show how the frame turns."""
        cells = [(0, 0), (1, 0), (0, 1), (2, 0), (0, 2), (1, 1)]
        return np.array([self.of(shifted(x, cell)) for x, cell in product(self._atoms, cells)])

    def bonds(self) -> np.ndarray:
        """[bond, end, 3] for the nearest neighbours."""
        return np.array([
            (self.of((i, cell)), self.of(shifted((j, cell), way)))
            for atom, cell in self._atoms
            for i, j, way in self._crystal.lattice.nearest_bonds()
            if i == atom
        ])  # fmt: skip

    def propagation_vector(self) -> np.ndarray:
        """The strongest Fourier component beside the uniform one, as phases."""
        crystal, frame = self._crystal, self._crystal.frame
        tilt, pauli = turn(frame.tilt, 0.5), spin_matrices(0.5)
        rotation = 2 * np.einsum("aij,bji->ab", pauli, tilt @ pauli @ tilt.conj().T).real
        tilted = self._in_frame @ rotation.T
        along = tilted @ np.outer(frame.axis, frame.axis)
        turning = (tilted - along - 1j * np.cross(frame.axis, tilted)) / 2
        parts = [(0, tilted)]
        if frame.angles.any():
            collinear = is_collinear(frame.angles)
            parts = [(0, along), (1, tilted - along if collinear else 2**0.5 * turning)]
        atoms, cells = (np.array(x) for x in zip(*self._atoms, strict=True))
        found, strongest = np.zeros(len(crystal.lattice.zone.vectors)), _NO_MOMENT**2
        for (m, part), fold in product(parts, _folds(self._cell, len(self._atoms))):
            q = np.array(crystal.on_lattice((m * frame.angles + (*fold, 0)).tolist()))
            turns = np.exp(1j * m * np.dot(self._cell.positions, frame.pitch))
            waves = (part * turns[:, None, None]).reshape(-1, 3) * np.exp(-1j * cells @ q[:2])[
                :, None
            ]
            sums = np.eye(len(crystal.lattice))[atoms].T @ waves * len(crystal.lattice) / len(atoms)
            weight = (abs(sums) ** 2).sum(1).mean()
            if weight > strongest * (1 + _NO_MOMENT) and not is_collinear(q / 2):
                found, strongest = q, weight
        return found


def _name(moments: _Moments, crystal: Crystal, q: np.ndarray) -> str:
    patch, bonds = moments.patch(), moments.bonds()
    if np.linalg.norm(patch, axis=1).max() < _NO_MOMENT:
        return "no magnetic order"
    uniform = bonds.mean((0, 1)) if is_collinear(crystal.frame.pitch) else np.zeros(3)
    if any(crystal.frame.pitch):  # the part across the axis cancels between the tensors
        uniform = crystal.frame.axis * (bonds.mean((0, 1)) @ crystal.frame.axis)
    magnetised, layers = np.linalg.norm(uniform) > _NO_MOMENT, q[2:].any()
    cosines = _cosines(bonds)
    across = np.linalg.norm(np.cross(patch, crystal.frame.axis), axis=1).max()
    if not is_collinear(crystal.frame.pitch) and across > _NO_MOMENT:  # however slowly it turns
        if abs(cosines + 0.5).max() < _ALIGNED / 2 and not magnetised:
            return "120° order"
        return "conical " * bool(magnetised) + "spiral"
    axis = np.linalg.svd(patch)[2][0]
    canted = q[:2].any() and np.linalg.norm(np.cross(patch, axis), axis=1).max() > _NO_MOMENT
    straight = _dimension(patch) == 1 and not (canted and (cosines > 0).all())
    if straight and (cosines > 0).all():
        return "ferromagnetic layers" if layers or np.ptp(np.sign(patch @ axis)) else "ferromagnet"
    if straight and abs(uniform @ axis) > _NO_MOMENT:
        return "up-up-down" if is_collinear(1.5 * q[:2]) and q[:2].any() else "ferrimagnet"
    if _dimension(patch - uniform) == 1 and (is_collinear(q[:2]) or not magnetised):
        return "canted " * bool(magnetised) + _collinear_name(_cosines(bonds - uniform), crystal, q)
    if abs(cosines + 0.5).max() < _ALIGNED / 2 and not magnetised:
        return "120° order"
    return "coplanar order" if _dimension(patch) == 2 else "non-coplanar order"


def _collinear_name(cosines: np.ndarray, crystal: Crystal, q: np.ndarray) -> str:
    parallel, lattice = (cosines > 0).mean(), crystal.lattice
    if not parallel:
        return "Néel"
    if not (is_collinear(q[:2]) and q[:2].any()):
        return "collinear antiferromagnet"
    if 2 * len(lattice.nearest_bonds()) == 3 * len(lattice):
        return "zigzag" if parallel > 0.5 else "stripy"
    return "stripe"


def _name_of_pattern(densities: np.ndarray, cell: Cell) -> tuple[str, tuple[float, ...]]:
    """A model without a lattice may have no spins, so its density matrices tell the order."""
    folds = np.array([k for k in _folds(cell, 1) if any(k)]).reshape(-1, 2)
    waves = np.exp(-1j * folds @ np.transpose(cell.positions)) @ densities.reshape(len(cell), -1)
    sizes = np.linalg.norm(waves, axis=1).round(6) / len(cell)
    if sizes.max(initial=0) < _NO_MOMENT:
        return "uniform in the model's frame", (0.0, 0.0)
    q = _in_rlu(folds[sizes.argmax()])
    names = {(0.5, 0.5): "checkerboard", (0.5, 0.0): "stripe", (0.0, 0.5): "stripe"}
    return names.get(q, f"a wave on {len(cell)} sites"), q  # type: ignore[arg-type]


def _folds(cell: Cell, zones: int) -> list[tuple[float, float]]:
    """The momenta of a cell's pattern, in as many zones of the grid along each axis."""
    return [
        (kx + math.tau * m, ky + math.tau * n)
        for (m, n), (kx, ky) in product(product(range(min(zones, 4)), repeat=2), cell.folds())
    ]


def _in_rlu(q: np.ndarray) -> tuple[float, ...]:
    """Between -1/2 and 1/2, and of ±q the one that begins with a positive number."""
    both = [0.5 - (0.5 - np.round(sign * q / math.tau, 6)) % 1 for sign in (1, -1)]
    return max(tuple((x.round(6) + 0.0).tolist()) for x in both)


def _dimension(vectors: np.ndarray) -> int:
    sizes = np.linalg.svd(vectors, compute_uv=False)
    return int((sizes > _ALIGNED * sizes[0]).sum())


def _cosines(bonds: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(bonds, axis=2).prod(1)
    return (bonds[:, 0] * bonds[:, 1]).sum(1) / np.maximum(lengths, _NO_MOMENT**2)
