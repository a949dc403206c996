"""The lowest eigenvalues of H x = ω N x, for block-diagonal H and N known only by their action.

This is LOBPCG that keeps all its past search directions: vectors are tiny beside the cost of one
product. The caller preconditions by choosing coordinates in which N is close to 1. The solvers of
torch and SciPy take neither a singular N nor products of varying accuracy.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpeps.linalg.subspaces import beyond, hermitian

Blocks = list[Tensor]  # for each sector, a matrix with one vector in each column
PencilMap = Callable[[Blocks, float], tuple[Blocks, Blocks]]  # (x, accuracy) -> (H x, N x)


FINER = 10  # products and new directions serve a residual this much below the tolerance
CLEARANCE = 10  # in residuals: a value this far above the wanted ones will not pass them
_NORM_FLOOR = 1 / 30  # of the tolerance: N's smaller eigenvalues are the products' noise
_ROUGHEST = 1e-2  # accuracy of a product


class Search(NamedTuple):
    vectors: Blocks  # the lowest ones overall, normalised with N
    candidates: Blocks  # the lowest ones of each sector
    lowest_value: float
    steps: int
    converged: bool
    rejected: bool


def whitening(n: Tensor, floor: float) -> Tensor:
    """A basis in which N is 1, for the span of its eigenvalues above `floor`."""
    weights, basis = torch.linalg.eigh(hermitian(n))
    return basis[:, weights > floor] / weights[weights > floor].sqrt()


def eigenpairs(h: Tensor, n: Tensor, floor: float) -> tuple[Tensor, Tensor]:
    """Those of two dense matrices, within the span of N's eigenvalues above `floor`."""
    basis = whitening(n, floor)
    values, vectors = torch.linalg.eigh(basis.mH @ hermitian(h) @ basis)
    return values, basis @ vectors


def lobpcg(
    pencil: PencilMap,
    start: Blocks,
    count: int,
    tolerance: float,
    limit: int,
    rejects: Callable[[Blocks, float], bool] | None = None,
) -> Search:
    """Search every sector at once, until the `count` lowest residuals are below `tolerance`.

    A sector without one of those is searched until its lowest value is well clear of them. The
    search gives up as soon as N proves indefinite, for then ω has no lower bound, or as soon as
    `rejects` refuses the lowest vector and its value.
    """
    sectors = [_Sector(block) for block in start]
    directions, accuracy, steps = start, tolerance / FINER, 0
    converged = rejected = False
    while steps < limit and not converged:
        directions = [s.orthonormal(block) for s, block in zip(sectors, directions, strict=True)]
        if not any(block.numel() for block in directions):
            break
        hs, ns = pencil(directions, accuracy)
        for sector, block, h, n in zip(sectors, directions, hs, ns, strict=True):
            sector.extend(block, h, n, count, floor=_NORM_FLOOR * tolerance)
        steps += 1
        values = torch.cat([sector.values for sector in sectors]).sort().values
        highest = values[:count][-1] if len(values) else values.new_zeros(())
        wanted = [
            (s.errors > tolerance) & (s.values - CLEARANCE * s.errors <= highest) for s in sectors
        ]
        open_errors = torch.cat([s.errors * mask for s, mask in zip(sectors, wanted, strict=True)])
        noise = torch.cat([sector.least_weight for sector in sectors]).min()
        largest = torch.cat([open_errors, noise.new_zeros(1)]).max()
        worst, least = torch.stack([largest, noise]).tolist()
        if least < -tolerance:
            break
        if rejects and len(values) and (rejected := rejects(_lowest(sectors, 1), float(values[0]))):
            break
        converged = worst == 0
        # A direction enters the result with a weight like the residual that it corrects.
        accuracy = min(tolerance / FINER / min(max(worst, 1e-30), 1), _ROUGHEST)
        directions = [s.residuals[:, s.errors > tolerance / FINER] for s in sectors]
    lowest = min(torch.cat([sector.values for sector in sectors]).tolist(), default=-math.inf)
    candidates = [sector.vectors for sector in sectors]
    return Search(_lowest(sectors, count), candidates, lowest, steps, converged, rejected)


def _lowest(sectors: list["_Sector"], count: int) -> Blocks:
    chosen = torch.cat([sector.values for sector in sectors]).argsort().argsort() < count
    masks = chosen.split([len(sector.values) for sector in sectors])
    return [sector.vectors[:, mask] for sector, mask in zip(sectors, masks, strict=True)]


class _Sector:
    """A search space, its images under H and N, and its lowest Ritz pairs."""

    def __init__(self, like: Tensor) -> None:
        self.basis = self.h_basis = self.n_basis = self.vectors = like[:, :0]
        self.values = like.real.new_zeros(0)

    def orthonormal(self, block: Tensor) -> Tensor:
        """What is new in a block."""
        return beyond(self.basis, block / torch.linalg.vector_norm(block, dim=0))

    def extend(self, block: Tensor, h: Tensor, n: Tensor, count: int, floor: float) -> None:
        self.basis = torch.cat([self.basis, block], dim=1)
        self.h_basis = torch.cat([self.h_basis, h], dim=1)
        self.n_basis = torch.cat([self.n_basis, n], dim=1)
        # Earlier products are the more accurate ones, so the lower triangle is the better half.
        small_h, small_n = (
            (small := self.basis.mH @ image).tril() + small.tril(-1).mH
            for image in (self.h_basis, self.n_basis)
        )
        self.least_weight = torch.linalg.eigvalsh(small_n)[:1]
        values, mixing = eigenpairs(small_h, small_n, floor)
        self.values, mixing = values[:count], mixing[:, :count]
        self.vectors = self.basis @ mixing
        residuals = self.h_basis @ mixing - self.n_basis @ mixing * self.values
        # What is left within the search space is the products' noise, which no step removes.
        self.residuals = residuals - self.basis @ (self.basis.mH @ residuals)
        self.errors = torch.linalg.vector_norm(self.residuals, dim=0)
