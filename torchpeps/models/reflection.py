"""Whether a real tensor with a mirror can hold a model.

Such a tensor is reflection positive. It gains energy only from the part of a term that reads
-Σ O ⊗ O across the mirror, with real O. So -SˣSˣ - SᶻSᶻ is fine, while the same model written as
-SˣSˣ - SʸSʸ gets nothing at any D, and the gradient vanishes all the same.
"""

import math

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.geometry.grid import Cell
from torchpeps.geometry.shapes import BOND, SITE
from torchpeps.models.local_terms import LocalTerms


def mirror_terms(local: LocalTerms, cell: Cell) -> Tensor | None:
    """Dense windows with the terms that couple mirror images, or None if they would be too large.

    The two sites of a longer term are no such images, so it may have any sign.
    """
    many = any(len(places) > 2 for places, _ in local.short.matrices)
    near = local.short if many else local.within(SITE, BOND)
    if near.d ** (2 * near.size) > defaults.LARGEST_ARRAY:
        return None
    return torch.from_numpy(near.dense(cell))


def suits_c4v(local: LocalTerms) -> bool:
    """Whether the terms are real, uniform and symmetric, and have the right signs as they stand."""
    if local.is_complex or len(local.cell) > 1 or not local.has_point_group:
        return False
    terms = mirror_terms(local, local.cell)
    return terms is not None and is_positive(terms[0])


def is_positive(term: Tensor) -> bool:
    """Whether its couplings of two and of four sites are -Σ O ⊗ O with real O."""
    couplings = [coupling(term.real, sites) for sites in (2, 4) if 2 * sites <= term.ndim]
    limit = defaults.SIGN_TOLERANCE * term.norm()
    return all(torch.linalg.eigvalsh(matrix)[-1] <= limit for matrix in couplings)


def coupling(term: Tensor, sites: int) -> Tensor:
    """The part that acts on all of the first sites and on no other, as Σ left ⊗ right operator."""
    d, legs = len(term), term.ndim // 2
    paired = term.permute([n + legs * side for n in range(legs) for side in (0, 1)])
    part, identity = paired.reshape([d * d] * legs), term.new_ones(d).diag().flatten()
    for leg in reversed(range(legs)):
        trace = part @ identity / d
        part = trace if leg >= sites else (part - trace[..., None] * identity).movedim(-1, 0)
    part = part.permute(0, 3, 1, 2) if sites == 4 else part  # the left column, and its image
    return part.reshape(d ** (2 * math.ceil(sites / 2)), -1)
