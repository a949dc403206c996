"""The operators that unpolarised neutrons see."""

import math
import re
from collections.abc import Mapping
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from scipy.constants import physical_constants

from torchpeps.checks import Array, legs_of, positive_integer, real_array
from torchpeps.crystal.lattice import is_rotation
from torchpeps.excitations.probes import Branch, Probing, branches
from torchpeps.grid import Cell
from torchpeps.models.geometry import Geometry
from torchpeps.spins import spin_matrices, spin_tensor

# γ·r₀/2, the scattering length of one Bohr magneton, in roots of a barn.
_LENGTH = (
    physical_constants["neutron mag. mom. to nuclear magneton ratio"][0]
    * physical_constants["classical electron radius"][0]
    / 2e-14
)


class Neutrons:
    """The moment f(Q)·g·S of each atom, across the scattering vector Q and in each domain."""

    def __init__(self, model: Geometry, ion: Any = None, g: Array = 2.0, domains: Any = 1) -> None:
        self._model, self._crystal = model, model.on_lattice("a neutron intensity")
        count = len(self._crystal.spins)
        ions = [ion] * count if ion is None or isinstance(ion, str) else list(ion)
        if len(ions) != count:
            raise ValueError(f"ion must be one for all atoms, or one for each of the {count}")
        tensors, axes = _g_tensors(g, count), self._crystal.lattice.spin_axes
        self._form_factors = [_form_factor(name) for name in ions]
        self._moments = [
            _LENGTH * np.tensordot(axes.T @ tensor, spin_matrices(spin), 1)
            for tensor, spin in zip(tensors, self._crystal.spins, strict=True)
        ]
        self._isotropic = isinstance(domains, str) and domains == "spin"
        self._rotations = _rotations(1 if self._isotropic else domains)

    def probing(self, cell: Cell) -> Probing:
        labels = {"quantity": "barn / (sr · spin · unit of ω)"}
        return Probing(partial(self._branches, cell), False, labels)

    def _branches(self, cell: Cell, vectors: np.ndarray) -> list[Branch]:
        lengths, found = np.linalg.norm(vectors, axis=1), []
        factors = [x(lengths) / len(self._rotations) ** 0.5 for x in self._form_factors]
        for rotation in self._rotations:
            seen = vectors @ rotation
            units = seen / np.where(lengths > 0, lengths, 1)[:, None]
            across = np.eye(3) - units[:, :, None] * units[:, None]
            # The mean over directions, which Q = 0 lacks too.
            across[(lengths == 0) | self._isotropic] = math.sqrt(2 / 3) * np.eye(3)
            for branch in branches(self._moments, self._model, cell, seen, factors):
                found.append(branch._replace(coefficients=across @ branch.coefficients))
        return found


def _g_tensors(g: Any, atoms: int) -> list[np.ndarray]:
    """A list is one for each atom, unless it can only be a diagonal or a matrix."""
    if isinstance(g, Mapping):
        if set(g) != set(range(atoms)):
            raise ValueError(f"g must have an entry for each atom from 0 to {atoms - 1}")
        each = [g[atom] for atom in range(atoms)]
    else:
        listed = legs_of(g) == 3 or (legs_of(g) > 0 and len(g) == atoms != 3)
        each = list(g) if listed else [g] * atoms
        if len(each) != atoms or (atoms == 3 and legs_of(g) == 1):
            raise ValueError(f"for {atoms} atoms, write g as one 3×3 matrix or as a dict by atom")
    tensors = [spin_tensor(entry, "g") for entry in each]
    rows = atoms == 3 and legs_of(g) == 2 and tensors[0].all() and np.linalg.det(tensors[0]) < 1
    if rows or not np.any(tensors):  # three diagonals would read as one nearly singular matrix
        raise ValueError(f"g is no g-tensor; one for each atom goes in a dict. Got {g!r}")
    return tensors


def _form_factor(ion: str | None) -> Any:
    """⟨j₀⟩ as a function of |Q| in inverse ångströms."""
    if ion is None:
        return np.ones_like
    import periodictable  # slow to import

    match = re.fullmatch(r"\s*([A-Za-z]{1,2})\s*\+?(\d?)(\+?)\s*", str(ion))
    element = getattr(periodictable, match[1].capitalize(), None) if match else None
    known = {n: x for n, x in getattr(element, "magnetic_ff", {}).items() if hasattr(x, "j0")}
    charge = match and int(match[2] or len(match[3]))
    if charge not in known:
        others = f"; {element} has the charges {sorted(known)}" if known else ""
        raise ValueError(f'no magnetic form factor is known for {ion!r}, as for "Cu2+"{others}')
    return known[charge].j0_Q


def _rotations(domains: Any) -> np.ndarray:
    if isinstance(domains, Integral):
        angles = math.tau * np.arange(positive_integer(domains, "domains", 360)) / int(domains)
        cos, sin, zero = np.cos(angles), np.sin(angles), 0 * angles
        return np.array([[cos, -sin, zero], [sin, cos, zero], [zero, zero, zero + 1]]).transpose(
            2, 0, 1
        )
    matrices: Any = np.zeros(0) if isinstance(domains, str) else real_array(domains, "domains")
    if matrices.ndim != 3 or not all(map(is_rotation, matrices)):
        raise ValueError(
            f'domains must be a number, "spin" or a list of 3×3 rotations; got {domains!r}'
        )
    return matrices
