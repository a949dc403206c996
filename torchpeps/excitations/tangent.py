"""The space of tensors B at one momentum: without null modes, and split into mirror sectors."""

import cmath
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.environments.fixed_point import FixedPoint
from torchpeps.environments.windows import site_metrics
from torchpeps.lattice import UNIT, rotate
from torchpeps.linalg.lobpcg import Blocks
from torchpeps.linalg.subspaces import complement
from torchpeps.momenta import Momentum


class TangentSpace:
    """A basis for each sector, scaled with the site's own environment so that N_q is of order 1.

    H_q and N_q keep the sectors apart. One product therefore serves a vector of each: their sum
    goes in, and the result is projected on each sector in turn.
    """

    def __init__(self, point: FixedPoint, q: Momentum) -> None:
        self.point, self.q = point, q
        self.tensors = point.ket[: len(point.cell)]
        null = null_modes(point, q)
        if point.symmetric:
            null = torch.cat([self.real_form(null), self.real_form(1j * null)])
        weights, axes = torch.linalg.eigh(_hermitian(site_metrics(point)))
        weights = weights.abs() / weights.abs().max()
        # The square root of the metric's inverse; inverting it whole would square its condition.
        root = axes / weights.clamp_min(defaults.METRIC_FLOOR / 100).sqrt()[:, None]
        shape = -1, *self.tensors.flatten(2).shape
        # Of all tensors that differ by null modes, a basis holds the one of least norm in that
        # metric, whose terms cancel least. `scales` are the square roots of these norms.
        self.bases: Blocks = []
        self.duals: Blocks = []
        self.scales: Blocks = []
        for sector in self._sectors(complement(null.mT)):
            whitened = torch.einsum("knsv,nvw->knsw", sector.mH.reshape(shape), root).flatten(1)
            left, sizes, right = torch.linalg.svd(whitened, full_matrices=False)
            kept = sizes**-2 > defaults.METRIC_FLOOR
            if kept.any():
                rows = torch.einsum("nvw,knsw->knsv", root, right[kept].conj().reshape(shape))
                self.bases.append(rows.flatten(1).mT)
                self.duals.append(sector @ left[:, kept] / sizes[kept])
                self.scales.append(1 / sizes[kept])

    @property
    def dimension(self) -> int:
        return sum(basis.shape[1] for basis in self.bases)

    def identity(self) -> Blocks:
        return [torch.ones_like(basis[0]).diag() for basis in self.bases]

    def pack(self, blocks: Blocks) -> Tensor:
        """Rows B, each the sum of one vector from every sector."""
        width = max(block.shape[1] for block in blocks)
        padded = [torch.nn.functional.pad(block, (0, width - block.shape[1])) for block in blocks]
        return (torch.cat(self.bases, dim=1) @ torch.cat(padded)).mT.contiguous()

    def unpack(self, rows: Tensor, like: Blocks) -> Blocks:
        """The sectors' parts of H_q or N_q times the rows that `like` was packed into."""
        pairs = zip(self.bases, like, strict=True)
        return [basis.mH @ rows[: block.shape[1]].mT for basis, block in pairs]

    def coordinates(self, rows: Tensor) -> Blocks:
        """Those of tensors B, up to null modes."""
        return [dual.mH @ rows.mT for dual in self.duals]

    def to_tensors(self, blocks: Blocks, dual: bool = False) -> Tensor:
        """Complex tensors [vector, site, ...] from coordinates or, if `dual`, from products."""
        pairs = zip(self.duals if dual else self.bases, blocks, strict=True)
        rows = [basis @ block for basis, block in pairs]
        return self.complex_form(torch.cat(rows, dim=1).mT).unflatten(1, self.tensors.shape)

    def real_form(self, rows: Tensor) -> Tensor:
        """Real plus imaginary part of the share of B that has rot180(B) = conj(B)."""
        share = (rows + self._turned(rows).conj()) / 2
        return share.real + share.imag

    def complex_form(self, rows: Tensor) -> Tensor:
        """B from the form that the effective operators take. The map is unitary."""
        if not self.point.symmetric:
            return rows
        return ((1 + 1j) * rows + (1 - 1j) * self._turned(rows)) / 2

    def _turned(self, rows: Tensor) -> Tensor:
        return rotate(rows.unflatten(1, self.tensors.shape), 2).flatten(1)

    def _sectors(self, basis: Tensor) -> Blocks:
        sectors = [basis]
        for reflect in _mirrors(self.q) if self.point.symmetric else []:
            halves = []
            for sector in sectors:
                image = reflect(sector.mT.unflatten(1, self.tensors.shape[1:])).flatten(1)
                parity, vectors = torch.linalg.eigh(_hermitian(image @ sector))
                halves += [sector @ vectors[:, parity > 0], sector @ vectors[:, parity <= 0]]
            sectors = halves
        return [sector for sector in sectors if sector.shape[1]]


def null_modes(point: FixedPoint, q: Momentum) -> Tensor:
    """Rows B that H_q and N_q annihilate: each site's own tensor, and the gauge modes.

    A gauge mode puts a matrix on a bond from one side and takes it off from the other.
    """
    cell = point.cell
    tensors, D = point.ket[: len(cell)].to(torch.complex128), point.ket.shape[-1]
    identity = torch.eye(D, dtype=tensors.dtype, device=tensors.device)
    modes = []
    for site, (x, y) in enumerate(cell.positions):
        modes.append(tensors.new_zeros(1, *tensors.shape))
        modes[-1][0, site] = tensors[site]
        for k, (dx, dy) in enumerate(UNIT[:2]):
            other, phase = cell.site(x + dx, y + dy), cmath.exp(-1j * (q[0] * dx + q[1] * dy))
            lower = torch.einsum("sardl,bu->absurdl", rotate(tensors[site], k), identity)
            upper = torch.einsum("surbl,ad->absurdl", rotate(tensors[other], k), identity)
            modes.append(tensors.new_zeros(D * D, *tensors.shape))
            modes[-1][:, site] += rotate(lower, -k).flatten(0, 1)
            modes[-1][:, other] -= phase * rotate(upper, -k).flatten(0, 1)
    return torch.cat(modes).flatten(1)


def _mirrors(q: Momentum) -> list[Callable[[Tensor], Tensor]]:
    """Reflections of tensors [..., u, r, d, l] that leave q alone and commute with each other."""

    def vanishes(angle: float) -> bool:
        return abs(math.remainder(angle, 2 * math.pi)) < 1e-12

    axes = [
        (2 * q[0], lambda tensor: tensor.transpose(-3, -1)),
        (2 * q[1], lambda tensor: tensor.transpose(-4, -2)),
    ]
    diagonals = [
        (q[0] - q[1], lambda tensor: tensor.transpose(-4, -3).transpose(-2, -1)),
        (q[0] + q[1], lambda tensor: tensor.transpose(-4, -1).transpose(-3, -2)),
    ]
    found = ([mirror for angle, mirror in pair if vanishes(angle)] for pair in (axes, diagonals))
    return max(found, key=len)


def _hermitian(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mH) / 2
