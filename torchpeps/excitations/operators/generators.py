"""The one-site operators on which pairing acts.

A zero mode needs K only on its symmetry's generator times the state. So `pairing=True` keeps
K' = P·K + K·P - P·K·P, where P projects on those vectors. The rest of K belongs to the manifold's
curvature in directions of small norm, where it makes unstable modes that the model does not have.

K on a generator follows from its commutator c = ⟨B|[H, O_q]|state⟩. For O = ±Oᵀ,

    K_q†·(O·Ā) = ±(H_q·(O·A) - c)
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchpeps.geometry.grid import Cell
from torchpeps.linalg.subspaces import hermitian, svd
from torchpeps.models.geometry import Geometry
from torchpeps.models.local_terms import LocalTerms
from torchpeps.spins import on_factor, spin_matrices
from torchpeps.symmetry.search import symmetry_generators

# Of a generator on the state. Leaving one out moves a level by about ten times its norm, and
# Larmor's mode needs one of 2e-4.
_LEAST_NORM = 1e-7
_INDEPENDENT = 1e-6  # singular value, of operators of norm 1


def generators(geometry: Geometry, cell: Cell, terms: LocalTerms | None) -> Tensor:
    """The `real_span` of each atom's spin and of the symmetries of these terms.

    A site of a model without a lattice counts as one atom.
    """
    d, crystal = geometry.d, geometry.crystal
    spins, sizes = (crystal.tensor_spins, crystal.sizes) if crystal else ([(d - 1) / 2], [d])
    own = [on_factor(spin_matrices(x), n, sizes) for n, x in enumerate(spins)]
    operators = torch.from_numpy(np.concatenate(own))
    if terms and d > 2:
        operators = torch.cat([operators, symmetry_generators(terms, cell).flatten(0, 1)])
    return real_span(operators)


def real_span(operators: Tensor) -> Tensor:
    """Real matrices [a, S, s] that span these and their adjoints.

    Each is symmetric or antisymmetric, and has a mean square of 1 on a random state.
    """
    d, sizes = operators.shape[-1], torch.linalg.matrix_norm(operators, keepdim=True)
    operators = operators / sizes.clamp_min(_INDEPENDENT * sizes.max()) + 0j
    parts, found = torch.cat([operators.real, operators.imag]), []
    for sign in 1, -1:
        _, values, span = svd((parts + sign * parts.mT).flatten(1))
        found.append(span[values > _INDEPENDENT])
    return torch.cat(found).view(-1, d, d) * d**0.5


def on_each_site(operators: Tensor, sites: int) -> Tensor:
    """Rows [(site, a), (site, S, s)]."""
    return torch.block_diag(*[operators.flatten(1)] * sites)


def transposed(rows: Tensor, sites: int) -> Tensor:
    """Operators [..., (site, S, s)] with S and s exchanged."""
    d = math.isqrt(rows.shape[-1] // sites)
    return rows.unflatten(-1, (sites, d, d)).mT.flatten(-3)


def transposition_signs(operators: Tensor, sites: int) -> Tensor:
    """For each row of `on_each_site`, 1 if it is symmetric and -1 if it is antisymmetric."""
    return (operators * operators.mT).sum((1, 2)).sign().repeat(sites)


def orthonormalising(overlaps: Tensor) -> Tensor:
    """Columns that make the generators orthonormal, from their overlaps with N. Some are zero."""
    weights, axes = torch.linalg.eigh(hermitian(overlaps))
    return axes * weights.where(weights > _LEAST_NORM, torch.inf).rsqrt().unsqueeze(-2)


def restricted(x: Tensor, g: Tensor, ng: Tensor, kg: Tensor) -> Tensor:
    """K'·x, from orthonormal generators g with their products N·g and K·g."""
    within = ng.mH @ x
    return ng @ (kg.mH @ x - hermitian(g.mH @ kg) @ within) + kg @ within
