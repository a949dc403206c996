"""A state that does not use its D, whose levels are those of a smaller D however large it is."""

import numpy as np
import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.operators.clusters import Clusters
from torchpeps.geometry.grid import Cell
from torchpeps.geometry.momenta import Momentum
from torchpeps.groundstate.starts import used_bond_dimension
from torchpeps.linalg.subspaces import svd
from torchpeps.models import Model
from torchpeps.models.classical.mean_field import MeanField, ProductState
from torchpeps.runtime.diagnostics import StateWarning, warn
from torchpeps.symmetry.search import find_charges


class PaddedProduct:
    """A product state at D > 1. Its excitations are single flips, and their variance is known.

    The Hamiltonian has an exact level within the root of that variance, so this error covers D.
    """

    def __init__(self, tensors: Tensor, cell: Cell, model: Model) -> None:
        spins = svd(tensors.flatten(2))[0][..., 0]
        self._field, self._state = (
            MeanField(model.local / model.scale),
            ProductState(cell, spins.numpy(force=True), 0),
        )

    @property
    def is_eigenstate(self) -> bool:
        return self._field.variance(self._state) < defaults.EXACT_GAIN

    def relaxed(self) -> ProductState:
        """Without the last digits' noise, which would join levels that nothing joins."""
        return self._field.relaxed(self._state.cell, self._state.spins + 0j)

    @property
    def exact(self) -> bool:
        """Whether single flips are eigenstates, as in a ferromagnet."""
        leak = self._field.leak(self._state, defaults.GENERIC_MOMENTUM)
        return (
            np.abs(leak).max(initial=0) ** 2 + self._field.variance(self._state)
            < defaults.EXACT_GAIN
        )

    def errors(self, q: Momentum, amplitudes: Tensor) -> Tensor:
        """In units of the model's scale, for levels with these amplitudes [level, site, S, s]."""
        bases = self._state.bases()
        flips = np.einsum(
            "lnSs,naS,ns->lna", amplitudes.numpy(force=True), bases[:, 1:], bases[:, 0].conj()
        )
        leaked = self._field.leak(self._state, q) @ flips.conj().reshape(len(flips), -1).T
        return amplitudes.real.new_tensor(np.linalg.norm(leaked, axis=0))


def check_use_of_bonds(tensors: Tensor, cell: Cell, model: Model) -> PaddedProduct | None:
    """Warn if balanced tensors are those of a smaller D, unless their levels are exact."""
    D, used = tensors.shape[-1], used_bond_dimension(tensors)
    if used == D:
        return None
    product = PaddedProduct(tensors, cell, model) if used == 1 else None
    if product is None or not product.exact:
        kind = "a product state" if product else f"one of D = {used}"
        message = (
            f"the state does not use its D = {D}, for it is {kind}. That its levels agree with "
            "those of another D proves nothing"
        )
        if product and product.is_eigenstate:
            message = (
                f"the state is an exact product, and a zone or a susceptibility does not use its "
                f"D = {D}: they change one tensor at a time. Excitation's own levels and paths do"
            )
        warn(message + ". The errors include each level's variance" * bool(product), StateWarning)
    return product


def clusters_on(tensors: Tensor, cell: Cell, model: Model) -> Clusters | None:
    """For balanced tensors at D > 1 that are a product and an eigenstate."""
    D = tensors.shape[-1]
    if D == 1 or used_bond_dimension(tensors) > 1:
        return None
    if not (product := PaddedProduct(tensors, cell, model)).is_eigenstate:
        return None
    state, terms = product.relaxed(), model.local / model.scale
    sites = torch.from_numpy(state.spins + 0j).view(len(cell), -1, 1, 1, 1, 1)
    if (charges := find_charges(sites, cell, terms)) is None:
        return Clusters(terms, state, D, None, None)
    if charges.group == "U(1)" and not charges.signed:  # such charges do not add up
        return None
    generators = (charges.spins * charges.table.flatten(1)[:, None] @ charges.spins.mH).numpy(
        force=True
    )
    return Clusters(terms, state, D, generators, 2 if charges.group == "Z2" else None)
