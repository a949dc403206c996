"""The operators that neutrons see."""

import inspect
import math
from collections.abc import Mapping
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from scipy.constants import physical_constants

from torchpeps import defaults
from torchpeps.crystal import form_factors
from torchpeps.crystal.lattice import is_rotation
from torchpeps.excitations.observables.polarisation import Polarisation
from torchpeps.excitations.observables.probes import Branch, Probing, branches
from torchpeps.geometry.grid import Cell
from torchpeps.models.crystal import Crystal
from torchpeps.models.geometry import Geometry
from torchpeps.runtime.checks import Array, legs_of, positive_integer, real_array
from torchpeps.runtime.diagnostics import warn
from torchpeps.spins import multiplicity, spin_matrices, spin_tensor

# γ·r₀/2, the scattering length of one Bohr magneton, in roots of a barn.
_LENGTH = (
    physical_constants["neutron mag. mom. to nuclear magneton ratio"][0]
    * physical_constants["classical electron radius"][0]
    / 2e-14
)
_ANGSTROMS = 2, 100  # no magnetic crystal has a lattice constant outside this range


class Neutrons:
    """The moment f(Q)·g·S of each atom, across the scattering vector Q and in each domain."""

    def __init__(
        self,
        model: Geometry,
        ion: Any = None,
        g: Array = None,
        domains: Any = 1,
        orbital: bool | None = None,
        polarisation: Any = None,
        channel: str | None = None,
        plane: Array = None,
        *,
        powder: bool = False,
    ) -> None:
        self._model, crystal = model, model.on_lattice("a neutron intensity")
        count, axes = len(crystal.spins), crystal.lattice.spin_axes
        ions = form_factors.for_each_atom(ion, count)
        if orbital and not any(x is not None for x in ions):
            raise ValueError("orbital=True belongs to a form factor; give ion=")
        self._form_factors = [form_factors.form_factor(x, orbital) for x in ions]
        constant = np.linalg.norm(crystal.lattice.vectors, axis=1).min()
        if ion is not None and not _ANGSTROMS[0] <= constant <= _ANGSTROMS[1]:
            warn(
                f"form factors need lengths in Å, and the lattice constant is {constant:.4g}. Give "
                "the true one, as in lattices.square(a=3.8)",
                UserWarning,
            )
        tensors = _g_of_the_model(crystal) if g is None else _g_tensors(g, count)
        self._isotropic = isinstance(domains, str) and domains == "spin"
        self._rotations, self._fractions = _domains(1 if self._isotropic else domains)
        _check_domains(crystal, self._rotations, self._isotropic)
        self._polarisation = Polarisation.checked(polarisation, channel, plane, model.zone, powder)
        # In the mean over all directions of the order, each entry of g meets each of the spin's
        # components with the weight 1/3.
        rule = "ab,cSs->abcSs" if self._isotropic else "ab,bSs->aSs"
        length = _LENGTH / 3**0.5 if self._isotropic else _LENGTH
        self._moments = [
            length
            * np.einsum(rule, axes.T @ x, spin_matrices(spin)).reshape(
                -1, *[multiplicity(spin)] * 2
            )
            for x, spin in zip(tensors, crystal.spins, strict=True)
        ]
        self.labels = {
            "quantity": "barn / (sr · spin · unit of ω)",
            "g": _briefly(tensors),
            "ion": form_factors.as_record(ion),
            "orbital": bool(orbital),
            "domains": domains if isinstance(domains, str | Integral) else self._rotations.tolist(),
            **({"fractions": self._fractions.tolist()} if np.ptp(self._fractions) else {}),
            **self._polarisation.labels,
        }

    def probing(self, cell: Cell) -> Probing:
        return Probing(partial(self._branches, cell), False, self.labels)

    def _branches(self, cell: Cell, vectors: np.ndarray) -> list[Branch]:
        lengths, found = np.linalg.norm(vectors, axis=1), []
        sizes, rows = [x(lengths) for x in self._form_factors], self._polarisation.rows(vectors)
        for rotation, fraction in zip(self._rotations, self._fractions, strict=True):
            seen, factors = vectors @ rotation, [x * fraction**0.5 for x in sizes]
            for coefficients, basis, momenta in branches(
                self._moments, self._model, cell, seen, factors
            ):
                visible = rows @ rotation @ coefficients.reshape(len(vectors), 3, -1)
                found.append(Branch(visible.reshape(coefficients.shape), basis, momenta))
        return found


def probing_of(
    op: Array, sample: Mapping[str, Any], model: Geometry, cell: Cell, powder: bool = False
) -> Probing:
    """What any picture shows: an operator, or "neutrons" with the options of a `sample`."""
    if unknown := sample.keys() - (
        inspect.signature(Neutrons).parameters.keys() - {"model", "powder"}
    ):
        raise TypeError(f"unexpected argument {min(unknown)!r}")
    if isinstance(op, str) and op == "neutrons":
        return Neutrons(model, **sample, powder=powder).probing(cell)
    if sample:
        raise TypeError(f'unexpected argument {min(sample)!r}; a sample needs op="neutrons"')
    return Probing.of(op, model, cell)


def _g_of_the_model(crystal: Crystal) -> list[np.ndarray]:
    """That of each atom's Zeeman term, and 2 for an atom that has none."""
    each = [tensors or [2 * np.eye(3)] for tensors in crystal.g or [[]] * len(crystal.spins)]
    if any(np.ptp(tensors, axis=0).any() for tensors in each):
        raise ValueError("the model's Zeeman terms give one atom several g; pass g=")
    return [np.array(tensors[0]) for tensors in each]


def _briefly(tensors: list[np.ndarray]) -> Any:
    """As `g=` would take them."""
    forms = []
    for tensor in tensors:
        diagonal = np.diag(tensor)
        short = diagonal if np.ptp(diagonal) else diagonal[0]
        forms.append((tensor if (tensor - np.diag(diagonal)).any() else short).tolist())
    return forms[0] if all(x == forms[0] for x in forms) else forms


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


def _domains(domains: Any) -> tuple[np.ndarray, np.ndarray]:
    """The rotation of each domain, and its fraction of the sample."""
    if isinstance(domains, Integral):
        count = positive_integer(domains, "domains", 360)
        domains = 360 * np.arange(count) / count
    listed = list(domains.items()) if isinstance(domains, Mapping) else domains
    try:
        pairs = [x if legs_of(x) and len(x) == 2 else (x, 1) for x in listed]
        rotations = [_rotation(real_array(turn, "domains")) for turn, _ in pairs]
        fractions = real_array([fraction for _, fraction in pairs], "domains")
    except (TypeError, ValueError):
        rotations, fractions = [], np.zeros(0)
    if not rotations or not all(map(is_rotation, rotations)) or fractions.ndim != 1:
        raise ValueError(
            'domains must be a number, "spin" or a list of 3×3 rotations or of angles in degrees, '
            f"each perhaps with its fraction, as in {{0: 0.7, 90: 0.3}}; got {domains!r}"
        )
    if fractions.min() < 0 or not fractions.any():
        raise ValueError(f"the domains' fractions must be positive; got {fractions.tolist()}")
    return np.array(rotations)[fractions > 0], fractions[fractions > 0] / fractions.sum()


def _check_domains(crystal: Crystal, rotations: np.ndarray, isotropic: bool) -> None:
    """A domain turns the whole Hamiltonian, but an applied field stays with the laboratory."""
    if isotropic and (crystal.isotropic is False or any(crystal.g)):
        raise ValueError(
            'domains="spin" needs spins that turn freely, and here a field or an anisotropy fixes '
            "the order. List the domains' rotations instead"
        )
    for field in np.reshape(crystal.fields, (-1, 3)) @ crystal.lattice.spin_axes:
        turned = rotations @ field * np.linalg.det(rotations)[:, None]
        if abs(turned - field).max() > 3 * defaults.SAME_LENGTH * np.linalg.norm(field):
            raise ValueError(
                "these domains would turn the applied field with the crystal, so they have other "
                "levels. Write a model for each domain, with the field as that one sees it, and "
                "add their intensities"
            )


def _rotation(turn: np.ndarray) -> np.ndarray:
    if turn.ndim:
        return turn
    cos, sin = math.cos(math.radians(turn)), math.sin(math.radians(turn))
    return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
