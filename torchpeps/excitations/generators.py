"""The one-site operators on which pairing acts.

A zero mode needs K only on its symmetry's generator times the state. So `pairing=True` keeps
K' = P·K + K·P - P·K·P, where P projects on those vectors. The rest of K belongs to the manifold's
curvature in directions of small norm, where it makes unstable modes that the model does not have.
"""

import numpy as np
import torch
from torch import Tensor

from torchpeps.geometry.grid import Cell
from torchpeps.linalg.subspaces import hermitian, svd
from torchpeps.models.geometry import Geometry
from torchpeps.models.local_terms import LocalTerms
from torchpeps.spins import on_factor, spin_matrices
from torchpeps.symmetry.search import symmetry_generators

# A generator that the state has not broken becomes a gauge mode at its momentum. Near there its
# norm is below this, and K divided by that norm would make an unstable mode.
_LEAST_NORM = 1e-3
_INDEPENDENT = 1e-6  # singular value, of operators of norm 1


def generators(geometry: Geometry, cell: Cell, terms: LocalTerms | None) -> Tensor:
    """Real rows [(site, S, s)] that span each atom's spin and the symmetries of these terms.

    A site of a model without a lattice counts as one atom. Each row has a mean square of 1 on a
    random state.
    """
    d, crystal = geometry.d, geometry.crystal
    spins, sizes = (crystal.tensor_spins, crystal.sizes) if crystal else ([(d - 1) / 2], [d])
    own = np.concatenate([on_factor(spin_matrices(x), n, sizes) for n, x in enumerate(spins)])
    rows = torch.from_numpy(np.kron(np.eye(len(cell)), own.reshape(len(own), -1)))
    if terms and d > 2:
        rows = torch.cat([rows, symmetry_generators(terms, cell).flatten(1)])
    rows = torch.nn.functional.normalize(rows, dim=1)
    _, values, span = svd(torch.cat([rows.real, rows.imag]))
    return span[values > _INDEPENDENT] * d**0.5


def orthonormalising(overlaps: Tensor) -> Tensor:
    """Columns that make the generators orthonormal, from their overlaps with N. Some are zero."""
    weights, axes = torch.linalg.eigh(hermitian(overlaps))
    return axes * weights.where(weights > _LEAST_NORM, torch.inf).rsqrt().unsqueeze(-2)


def restricted(x: Tensor, g: Tensor, ng: Tensor, kg: Tensor) -> Tensor:
    """K'·x, from orthonormal generators g with their products N·g and K·g."""
    within = ng.mH @ x
    return ng @ (kg.mH @ x - g.mH @ kg @ within) + kg @ within
