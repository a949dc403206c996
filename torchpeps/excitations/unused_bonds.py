"""A state that does not use its D, whose levels are those of a smaller D however large it is."""

import numpy as np
import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.contraction.network import Network
from torchpeps.diagnostics import StateWarning, warn
from torchpeps.grid import Cell
from torchpeps.groundstate.starts import used_bond_dimension
from torchpeps.linalg.subspaces import svd
from torchpeps.models import Model
from torchpeps.models.mean_field import MeanField, ProductState
from torchpeps.momenta import Momentum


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


def check_use_of_bonds(state: Network, cell: Cell, model: Model) -> PaddedProduct | None:
    """Warn if the state is one of a smaller D, and its levels are not exact all the same."""
    D, used = state.balanced.shape[-1], used_bond_dimension(state.balanced)
    if used == D:
        return None
    sites = state.cell.frames_on(cell)[: len(cell)]
    tensors = torch.stack([state.balanced[site] for site in sites])
    product = PaddedProduct(tensors, cell, model) if used == 1 else None
    if product is None or not product.exact:
        kind = "a product state" if product else f"one of D = {used}"
        message = (
            f"the state does not use its D = {D}, for it is {kind}. That its levels agree with "
            "those of another D proves nothing"
        )
        warn(message + ". Their errors include their variance" * bool(product), StateWarning)
    return product
