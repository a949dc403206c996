"""Couplings as users name them, and as matrices on a lattice's atoms."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchpeps import defaults
from torchpeps.crystal.lattice import Lattice, Site, layer_of, shifted
from torchpeps.crystal.symmetry import Sites, images
from torchpeps.runtime.checks import check_size
from torchpeps.runtime.units import in_mev
from torchpeps.spins import multiplicity, spin_matrices


class Placed(NamedTuple):
    """A matrix on some sites, which is repeated in every cell."""

    name: str
    matrix: np.ndarray
    sites: tuple[Site, ...]
    decoupled: bool = False  # it acts through its mean field, and needs no window


@dataclass(frozen=True, repr=False)
class Coupling:
    """One line of a Hamiltonian, as the functions of `torchpeps.terms` make it."""

    name: str
    sites: Callable[[Lattice], Iterable[Sequence[Site]]]
    matrix: Callable[[list[float]], np.ndarray]  # from the spins of those sites
    mean_field: bool = False
    g: np.ndarray | None = None  # of a Zeeman term, whose matrix is in meV
    applied: np.ndarray | None = None  # the vector of a field
    # The arguments that require a gradient, each with a function that makes this term from it.
    inputs: tuple[tuple[Tensor, Callable[[Tensor], "Coupling"]], ...] = ()
    # With `symmetric=True`: the 3×3 coupling of the given sites, and what makes a matrix of one.
    symmetric: tuple[np.ndarray, Callable[[np.ndarray, list[float]], np.ndarray]] | None = None

    def __repr__(self) -> str:
        return self.name

    def placed(
        self, lattice: Lattice, spins: Sequence[float], unit: str | None = None
    ) -> list[Placed]:
        """With the sites in ascending order, and the first in the cell at the origin."""
        try:
            if self.symmetric:
                return self._with_images(lattice, spins, *self.symmetric)
            size = 1.0 if self.g is None else in_mev(unit, "a field in tesla")
            found = [self._on(list(sites), spins) for sites in self.sites(lattice)]
            return [x._replace(matrix=x.matrix / size) for x in found]
        except ValueError as error:
            raise ValueError(f"{self.name}: {error}") from None

    def _with_images(
        self,
        lattice: Lattice,
        spins: Sequence[float],
        tensor: np.ndarray,
        matrix: Callable[[np.ndarray, list[float]], np.ndarray],
    ) -> list[Placed]:
        found: dict[Sites, np.ndarray] = {}
        for sites in self.sites(lattice):
            own = images(lattice, spins, tuple((n, (*x, 0)[:3]) for n, x in sites), tensor)
            if own.keys() & found.keys():
                raise ValueError("with symmetric=True, give only one member of each class")
            found |= own
        return [
            replace(self, matrix=partial(matrix, x))._on(list(map(lattice.site, sites)), spins)
            for sites, x in found.items()
        ]

    def _on(self, sites: list[Site], spins: Sequence[float]) -> Placed:
        if len(set(sites)) < len(sites) or not sites:
            raise ValueError(f"it needs distinct sites; got {sites}")
        sizes = [multiplicity(spins[atom]) for atom, _ in sites]
        if (size := math.prod(sizes)) > defaults.LARGEST_COUPLING:
            raise ValueError(
                f"its sites have {size} states, and the limit is {defaults.LARGEST_COUPLING}"
            )
        matrix = self.matrix([spins[atom] for atom, _ in sites])
        if matrix.shape not in ((size, size), (*sizes, *sizes)):
            raise ValueError(f"its sites need a {size}×{size} matrix; got the shape {matrix.shape}")
        if matrix.any():
            check_size(float(abs(matrix).max()), "it")
        joins_layers = len(set(map(layer_of, sites))) > 1
        if (decoupled := joins_layers or self.mean_field) and len(sites) != 2:
            raise ValueError("only a term on two spins can be decoupled, or join layers")
        order = sorted(range(len(sites)), key=lambda n: (layer_of(sites[n]), sites[n][::-1]))
        matrix = matrix.reshape(sizes * 2).transpose(*order, *np.add(order, len(sites)))
        origin = np.negative(sites[order[0]][1])
        moved = tuple(shifted(sites[n], origin) for n in order)
        return Placed(self.name, matrix.reshape(size, size), moved, decoupled)


def merged(couplings: Iterable[Placed]) -> list[Placed]:
    """One for each set of sites. Only these sums need be Hermitian, or have a symmetry."""
    by_sites: dict[tuple[tuple[Site, ...], bool], list[Placed]] = {}
    for coupling in couplings:
        by_sites.setdefault((coupling.sites, coupling.decoupled), []).append(coupling)
    sums = []
    for (sites, decoupled), parts in by_sites.items():
        name, matrix = " + ".join(x.name for x in parts), np.sum([x.matrix for x in parts], axis=0)
        if np.linalg.norm(matrix - matrix.conj().T) > 1e-10 * np.linalg.norm(matrix):
            raise ValueError(f"{name} is not Hermitian; add its adjoint")
        if matrix.any():
            sums.append(Placed(name, (matrix + matrix.conj().T) / 2, sites, decoupled))
    return sums


def strength(coupling: Placed, spins: Sequence[float]) -> float:
    """Its size as an exchange constant: |J| for J·S·S between equal spins."""
    lengths = [math.sqrt(spins[atom] * (spins[atom] + 1)) for atom, _ in coupling.sites]
    values = np.linalg.eigvalsh(coupling.matrix)
    size = float(abs(values - values.mean()).max()) / lengths[0]
    return size / max(lengths[1:], default=1)


def field_of(coupling: Placed, spins: Sequence[float]) -> np.ndarray:
    """The h in the part -h·S of a term on one atom."""
    spin = spin_matrices(spins[coupling.sites[0][0]])
    return -np.einsum("aSs,sS->a", spin, coupling.matrix).real / np.trace(spin[2] @ spin[2]).real
