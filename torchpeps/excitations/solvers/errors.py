"""Eigenvectors, and the errors that their products at a second χ reveal."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.solvers.norm_cuts import NormCuts
from torchpeps.excitations.solvers.pencil import Products
from torchpeps.linalg.lobpcg import Blocks


class Partners(NamedTuple):
    """What pairing adds to each eigenvector u: its v, with N·v."""

    vectors: Blocks
    covectors: Blocks
    mixing: Tensor  # the error from dark modes, which refutes no level


class Candidates(NamedTuple):
    """Eigenvectors x, sector after sector, with N·x and what is known of their quality."""

    vectors: Blocks
    covectors: Blocks
    energies: Tensor
    errors: Tensor
    norm_cut: float
    converged: bool
    steps: int = 0  # of the eigensolver
    partners: Partners | None = None
    dark: int = 0

    @property
    def real(self) -> Tensor:
        """Which of them the second χ does not refute. One that was not asked refutes none."""
        return ~(self.errors > defaults.SPURIOUS * self.energies.nan_to_num().abs().clamp_min(1))

    def spurious_among(self, count: int) -> Tensor:
        """Which of them are refuted, and among so many of the lowest."""
        return (self.energies.argsort().argsort() < count) & ~self.real


def overlaps(first: Tensor, second: Tensor) -> Tensor:
    return (first.conj() * second).sum(0).real


def rayleigh(vectors: Blocks, products: Products) -> tuple[Blocks, Blocks]:
    """Rayleigh quotients and residuals."""
    triples = list(zip(vectors, products.h, products.n, strict=True))
    quotients = [overlaps(x, h) / overlaps(x, n) for x, h, n in triples]
    return quotients, [h - n * value for (_, h, n), value in zip(triples, quotients, strict=True)]


def unmeasured(vectors: Blocks, cut: float, converged: bool, refuted: bool = False) -> Candidates:
    """Vectors without energies, of which at most it is known that one is spurious."""
    unknown = torch.cat([overlaps(block, block) for block in vectors]) * torch.nan
    errors = torch.full_like(unknown, torch.inf if refuted else torch.nan)
    return Candidates(vectors, vectors, unknown, errors, cut, converged)


def error_bars(energies: Tensor, change: Tensor, squares: Tensor, norm_change: Tensor) -> Tensor:
    """From each level's changes at the second χ, and the square of its residual there."""
    relaxation = squares / energies.abs().clamp_min(defaults.RELAXATION_GAP)
    errors = defaults.ERROR_MARGIN * (change + relaxation)
    return errors.where(norm_change < defaults.NORM_CHANGE, torch.inf)


def assess(
    vectors: Blocks,
    products: Products,
    checks: Products | None,
    cuts: NormCuts,
    cut: float,
    converged: bool,
) -> Candidates:
    """Normalise the vectors, and find their errors from the products at the second χ.

    There a level's Rayleigh quotient has moved. Its residual tells by how much more it would fall
    if the vector could adapt, also into the directions that the norm cut removed. The solver
    itself leaves an error of about its tolerance squared.
    """
    energies = torch.cat(rayleigh(vectors, products)[0])
    sizes = [overlaps(x, n).abs().sqrt() for x, n in zip(vectors, products.n, strict=True)]
    errors = torch.full_like(energies, torch.nan)
    if checks is not None:
        moved, residuals = rayleigh(vectors, checks)
        change = (torch.cat(moved) - energies).abs() + cuts.tolerance**2
        norms = torch.cat([overlaps(x, n) for x, n in zip(vectors, checks.n, strict=True)])
        norm_change = (norms / torch.cat(sizes) ** 2 - 1).abs()
        errors = error_bars(energies, change, cuts.lengths(residuals), norm_change)
    vectors, covectors = (
        [block / size for block, size in zip(blocks, sizes, strict=True)]
        for blocks in (vectors, products.n)
    )
    return Candidates(vectors, covectors, energies, errors, cut, converged)
