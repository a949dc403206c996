"""A cheap look at a larger D, by the simple update: whether this D can hold the phase."""

from typing import NamedTuple

import numpy as np
import torch

from torchpeps.groundstate.plan import Plan
from torchpeps.groundstate.simple_update import evolved
from torchpeps.models import Model
from torchpeps.models.atom_terms import atom_densities
from torchpeps.runtime.diagnostics import StateWarning, warn
from torchpeps.spins import multiplicity, spin_matrices

LARGEST_D = 4  # beyond it the look would cost as much as a small search
_NO_MOMENT = 0.02  # of the spin's length
_VANISHING = 0.3  # of the moment: if the larger D leaves less, a still larger one leaves none
_MULTIPLET = 0.95  # the least ratio of two weights of a bond that belong to one
_UNUSED = 1e-4  # a smaller weight is that of a bond without entanglement


class LargerD(NamedTuple):
    weights: np.ndarray  # [bond, state], descending from 1
    moment: float

    @staticmethod
    def of(plan: Plan, D: int) -> "LargerD":
        landscape = plan.landscape._replace(symmetric=False, charges=None)
        tensors, roots = evolved(landscape, plan.bases[:, 0], max(D + 1, LARGEST_D))
        tensors = plan.ansatz.to_user(tensors)
        weighted = torch.einsum("nsurdl,nu,nr,nd,nl->nsurdl", tensors, *roots.to(tensors).chunk(4))
        densities = weighted.flatten(2).conj() @ weighted.flatten(2).mT
        return LargerD(
            roots.square().numpy(force=True),
            ordered_moment(densities.numpy(force=True), plan.model),
        )

    def left_out(self, D: int) -> float:
        """The first weight that this D drops, over the first that a product state drops."""
        return float(self.weights[:, D].max() / max(self.weights[:, 1].max(), _UNUSED))

    def check(self, D: int, moment: float, model: Model) -> None:
        """Warn if the state of this D, with its ordered `moment`, belongs to another phase."""
        least, size = _NO_MOMENT * max(_spins(model)), self.weights.shape[1]
        used = self.weights[:, 1:] > _UNUSED
        ties = (used & (self.weights[:, 1:] > _MULTIPLET * self.weights[:, :-1])).any(0)
        whole = next((n for n in range(D, size) if not ties[n - 1]), size)
        if moment > least and self.moment < _VANISHING * moment:
            cause = (
                f"its ordered moment of {moment:.3g} falls to {self.moment:.2g} in a simple "
                f"update at D = {size}, so the order and its Goldstone modes may be artefacts"
            )
            whole = whole if whole > D else size
        elif self.moment < least and whole > D:
            cause = "the magnet has no order, and this D cuts a multiplet of its bonds and levels"
        else:
            return
        warn(f"D = {D} may be too small for this phase: {cause}. Use D = {whole}", StateWarning)


def ordered_moment(densities: np.ndarray, model: Model) -> float:
    """The mean length of ⟨S⟩, from the tensors' density matrices [site, bra, ket]."""
    own, spins = densities / np.trace(densities, axis1=1, axis2=2)[:, None, None], _spins(model)
    pairs = zip(atom_densities(own, list(map(multiplicity, spins))), spins, strict=True)
    moments = [np.einsum("nSs,aSs->na", x, spin_matrices(spin)).real for x, spin in pairs]
    return float(np.linalg.norm(moments, axis=2).mean())


def _spins(model: Model) -> list[float]:
    return model.crystal.tensor_spins if model.crystal else [(model.d - 1) / 2]
