"""Confirming a large spectrum without the second χ's whole matrices.

The low and the bright levels get a product each. For all others a few products with random sums of
levels measure how far their whole row of H - ωN moves. That bounds the change of its diagonal
entry, and is a few times larger. A level that this bound would refute gets its own product too.
"""

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.solvers.errors import Candidates, assess, error_bars
from torchpeps.excitations.solvers.norm_cuts import NormCuts
from torchpeps.excitations.solvers.pencil import Pencil, Products, times
from torchpeps.linalg.subspaces import product, seeded_normal


def sampled(
    found: Candidates, matrices: Products, second: Pencil, cuts: NormCuts
) -> Candidates | None:
    """The levels with errors, or None where the whole matrices cost no more."""
    sizes = [block.shape[1] for block in found.vectors]

    def count(chosen: Tensor) -> int:
        return max(int(part.sum()) for part in chosen.split(sizes))

    chosen, worth = _low_or_bright(found, second), max(sizes) // 2  # a product takes two solves
    if count(chosen) + defaults.RANDOM_SUMS > worth:
        return None
    found = found._replace(errors=_bounds(found, second))
    chosen |= ~found.real
    if count(chosen) > worth:
        return None
    # One product serves every sector, so those with fewer have room for their lowest.
    places = [(~x).int().argsort(stable=True)[: count(chosen)] for x in chosen.split(sizes)]
    vectors = [block[:, own] for block, own in zip(found.vectors, places, strict=True)]
    checks = second.times(vectors, second.precision.for_errors)
    errors = assess(vectors, matrices.times(vectors), checks, cuts, found.norm_cut, True).errors
    numbers = torch.cat([own + sum(sizes[:n]) for n, own in enumerate(places)])
    return found._replace(errors=found.errors.index_copy(0, numbers, errors))


def _low_or_bright(found: Candidates, second: Pencil) -> Tensor:
    pairs = zip(found.covectors, second.space.one_site_operators(), strict=True)
    weights = torch.cat([product(x.mH, operators).abs().square().sum(1) for x, operators in pairs])
    low = found.energies.argsort().argsort() < defaults.LOW_LEVELS
    return low | (weights > defaults.LOST_WEIGHT * weights.sum())


def _bounds(found: Candidates, second: Pencil) -> Tensor:
    """As `assess` has the errors, with a row's norm for both the change and the residual."""
    # Rows of length 1. With mere signs, the two levels of a doublet would often cancel in all sums.
    noises = (seeded_normal((x.shape[1], defaults.RANDOM_SUMS), x, seed=0) for x in found.vectors)
    shares = [x / torch.linalg.vector_norm(x, dim=1, keepdim=True) for x in noises]
    checks = second.times(times(found.vectors, shares), second.precision.for_verdicts)
    h, n = (torch.cat(times([x.mH for x in found.vectors], images)) for images in checks[:2])
    change, norm_change = (
        torch.linalg.vector_norm(rows, dim=1)
        for rows in (h - found.energies[:, None] * n, n - torch.cat(shares))
    )
    return error_bars(found.energies, change, change**2, norm_change)
