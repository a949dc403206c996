"""The order of a ground state: the moment of each atom, and the energy of each bond."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from torch import Tensor

from torchpeps.crystal.lattice import Site

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Order(NamedTuple):
    """A magnetic order, and the energy of a PEPS that has it.

    Attributes:
        name: such as "Néel", "zigzag" or "spiral", from the moments of that PEPS.
        propagation_vector: in reciprocal lattice units, with a third number for stacked layers.
        energy: per site, or per spin for `Model.on`.
        pattern: the cell of tensors.
    """

    name: str
    propagation_vector: tuple[float, ...]
    energy: float
    pattern: list[list[int]]

    def __str__(self) -> str:
        vector = ", ".join(f"{number:.4g}" for number in self.propagation_vector)
        return f"{self.name}, propagation vector ({vector}) r.l.u."


class Patch(NamedTuple):
    """Several cells, for the picture."""

    positions: np.ndarray
    moments: np.ndarray
    bonds: list[np.ndarray]  # the positions of each one's atoms
    energies: np.ndarray


@dataclass(frozen=True, repr=False, eq=False)
class SpinOrder:
    """In the laboratory's frame, for the atoms on one cell of tensors.

    Attributes:
        sites: each as (atom, (x, y)), with its Cartesian `positions` and its `moments` ⟨S⟩.
        bonds: the sites of each coupling of several atoms, with its `bond_energies`.
    """

    name: str
    sites: list[Site]
    positions: Tensor
    moments: Tensor
    bonds: list[list[Site]]
    bond_energies: Tensor
    patch: Patch

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the moments as arrows, and the bonds in the colours of their energies."""
        from torchpeps.crystal.drawing import draw_order  # matplotlib is slow to import

        return draw_order(*self.patch, self.name, ax)

    def __repr__(self) -> str:
        lines = [f"SpinOrder({self.name})"]
        for site, moment in zip(self.sites, self.moments.tolist(), strict=True):
            lines.append(f"  ⟨S⟩ on {site}: {' '.join(f'{x:+.6f}' for x in moment)}")
        for sites, energy in zip(self.bonds, self.bond_energies.tolist(), strict=True):
            lines.append(f"  energy on {', '.join(map(str, sites))}: {energy:+.6f}")
        return "\n".join(lines)
