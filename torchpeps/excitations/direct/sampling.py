"""Confirming a large spectrum without the second χ's whole matrices.

The low and the bright levels get a product each. For all others a few products with random sums of
levels measure how far their whole row of H - ωN moves. That bounds the change of its diagonal
entry, and is a few times larger. A level that this bound would refute gets its own product too.
It saves 51 of the 129 products of the Heisenberg model's spectrum at D = 3.
"""

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.direct.driver import measured_drift
from torchpeps.excitations.direct.errors import Drift, assess
from torchpeps.excitations.direct.modes import Modes
from torchpeps.excitations.direct.norm_cuts import NormCuts
from torchpeps.excitations.direct.pencil import Eigenproblem, Pencil, times
from torchpeps.linalg.subspaces import product, seeded_normal

LOW_LEVELS = 10  # they are confirmed singly
_RANDOM_SUMS = 4  # of levels, which bound the errors of the rest to about a third


def sampled_drift(problem: Eigenproblem, modes: list[Modes], cuts: NormCuts) -> Drift | None:
    """None with pairing, where the whole matrices cost no more, or if the norm cut must rise."""
    assert problem.second
    sizes = [len(x.frequencies) for x in modes]

    def count(chosen: Tensor) -> int:
        return max(int(part.sum()) for part in chosen.split(sizes))

    chosen, worth = _low_or_bright(modes, problem.second), max(sizes) // 2  # a product: two solves
    if problem.main.paired or count(chosen) + _RANDOM_SUMS > worth:
        return None
    bounds = _bounds(modes, problem.second)
    chosen |= ~assess(problem.main, modes, bounds).real
    if count(chosen) > worth:
        return None
    # One product serves every sector, so those with fewer have room for their lowest.
    places = [(~x).int().argsort(stable=True)[: count(chosen)] for x in chosen.split(sizes)]
    measured = measured_drift(problem, list(map(Modes.chosen, modes, places)), cuts, 1.0)
    numbers = torch.cat([own + sum(sizes[:n]) for n, own in enumerate(places)])
    pairs = zip(bounds, measured or bounds, strict=True)
    drift = Drift(*(bound.to(own).index_copy(0, numbers, own) for bound, own in pairs))
    return None if assess(problem.main, modes, drift).spurious_among(1).any() else drift


def _low_or_bright(modes: list[Modes], second: Pencil) -> Tensor:
    pairs = zip(modes, second.space.one_site_operators(), strict=True)
    weights = torch.cat([product(x.span.n[: len(o)].mH, o).abs().square().sum(1) for x, o in pairs])
    low = torch.cat([x.energies for x in modes]).argsort().argsort() < LOW_LEVELS
    return low | (weights > defaults.LOST_WEIGHT * weights.sum())


def _bounds(modes: list[Modes], second: Pencil) -> Drift:
    """With a row's norm for both the shift and the residual."""
    vectors, energies = [x.span.x for x in modes], torch.cat([x.energies for x in modes])
    # Rows of length 1. With mere signs, the two levels of a doublet would often cancel in all sums.
    noises = (seeded_normal((x.shape[1], _RANDOM_SUMS), x, seed=0) for x in vectors)
    shares = [x / torch.linalg.vector_norm(x, dim=1, keepdim=True) for x in noises]
    checks = second.times(times(vectors, shares), second.precision.for_verdicts)
    h, n = (torch.cat(times([x.mH for x in vectors], images)) for images in checks[:2])
    change, norm_change = (
        torch.linalg.vector_norm(rows, dim=1)
        for rows in (h - energies[:, None] * n, n - torch.cat(shares))
    )
    return Drift(change, change**2, norm_change)
