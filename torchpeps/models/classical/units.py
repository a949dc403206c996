"""The unit of spin-wave theory: each atom, or the group of atoms on a tensor."""

from dataclasses import replace

import numpy as np

from torchpeps import defaults
from torchpeps.crystal.couplings import Placed, field_of
from torchpeps.models.atom_terms import atom_densities
from torchpeps.models.classical.cells import instability
from torchpeps.models.classical.mean_field import MeanField, ProductState
from torchpeps.models.classical.quadratic_form import QuadraticForm
from torchpeps.models.crystal import Crystal
from torchpeps.models.model import Model
from torchpeps.spins import spin_matrices

_NO_MOMENT = 1e-3
_CORNERS = np.pi * np.array([(0, 0, 0), (1, 0, 0), (0, 1, 0), (1, 1, 0)])  # a quick first look


def are_atoms(model: Model) -> bool:
    """Whether the units are finer than the tensors.

    They are, unless the user has grouped the atoms, or without the field a group's own singlet is
    stable and lies below the classical order.
    """
    crystal = model._written
    if crystal is None or crystal.refusal:
        return crystal is not None
    if crystal.grouped or len(crystal.sizes) == 1:
        return False
    if crystal.atoms_are_units is not None:
        return crystal.atoms_are_units
    lines = [[_without_field(x, crystal) for x in line] for line in crystal.couplings]
    plain = replace(crystal, couplings=lines)
    if (singlets := _singlets(plain)) is None:
        return True
    field = MeanField(plain.local / plain.local.scale)
    if QuadraticForm.of(field, singlets).curvatures(_CORNERS).min() < defaults.ORDER_GAIN:
        return True
    singlets = field.relaxed(singlets.cell, singlets.spins + 0j)
    if instability(field, singlets) is not None:
        return True
    classical = plain.with_(by_atom=True).guessed()
    state = MeanField(classical.local / plain.local.scale).best(classical.cell)
    ordered = _largest_moment(state.spins, crystal) > _NO_MOMENT
    return not ordered or state.energy < singlets.energy + defaults.SPIRAL_TIE


def _singlets(crystal: Crystal) -> ProductState | None:
    """Each group's own ground state, if that is single, entangled and has no moment."""
    terms, cell = crystal.local, crystal.layout.cell
    inside = np.zeros((len(cell), terms.d, terms.d), complex)
    for matrix, places in terms.placed(cell):
        if len(places) == 1:
            inside[cell.site(*places[0])] += matrix.toarray()
    energies, states = np.linalg.eigh(inside)
    lowest = states[..., 0]
    if (energies[:, 1] - energies[:, 0]).min() <= defaults.SPIRAL_TIE * np.ptp(energies):
        return None
    densities = atom_densities(lowest[:, :, None] * lowest[:, None].conj(), crystal.sizes)
    pairs = zip(densities, crystal.tensor_spins, strict=True)
    moments = [np.einsum("nSs,asS->na", x, spin_matrices(spin)) for x, spin in pairs]
    purity = min(np.linalg.eigvalsh(x)[:, -1].min() for x in densities)
    magnetic = abs(np.array(moments)).max() > _NO_MOMENT
    return None if magnetic or purity > 1 - _NO_MOMENT else ProductState(cell, lowest, 0.0)


def _largest_moment(spins: np.ndarray, crystal: Crystal) -> float:
    count, moments = len(crystal.sizes), []
    for n, (spin, size) in enumerate(zip(crystal.tensor_spins, crystal.sizes, strict=True)):
        own = spins[n::count, :size]
        moments.append(abs(np.einsum("nS,aSs,ns->na", own.conj(), spin_matrices(spin), own)).max())
    return float(max(moments))


def _without_field(coupling: Placed, crystal: Crystal) -> Placed:
    """A term on one atom loses its part that is linear in the spin."""
    if len(coupling.sites) > 1:
        return coupling
    spin = spin_matrices(crystal.spins[coupling.sites[0][0]])
    field = field_of(coupling, crystal.spins)
    rest = coupling.matrix + np.tensordot(field, spin, 1)
    return coupling._replace(matrix=rest * (abs(rest) > defaults.ROUNDING * abs(field).max()))
