"""The space of tensors B at one momentum: without null modes, and split into sectors."""

import cmath
import copy
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.contraction.bond_gauge import gauge_modes
from torchpeps.contraction.fixed_point import FixedPoint
from torchpeps.contraction.windows import site_metrics
from torchpeps.geometry.grid import is_full_turn, mirror, rotate
from torchpeps.geometry.momenta import Momentum
from torchpeps.linalg.subspaces import Blocks, complement, hermitian, product, svd
from torchpeps.response.plane_wave import Wave
from torchpeps.symmetry.charges import Charges


class SmallBasis(NamedTuple):
    """Tensors B that stand for the whole tangent space, at any momentum."""

    columns: Tensor  # orthonormal, in the form that the operators take
    duals: Tensor  # which give the coordinates of any B, by projection in the sites' environments
    operators: Tensor  # rows [(site, S, s)] whose images of the state it holds

    def sides(self, of: Tensor, kinds: int) -> Tensor:
        """For the left of H, N and perhaps K, which leads to the conjugate space."""
        return torch.stack([of, of, of.conj()][:kinds])


class BasePoint(NamedTuple):
    """The state at which the tangent spaces of all momenta are attached."""

    point: FixedPoint
    root: Tensor  # of the inverse of each site's environment; the whole would square its condition
    charges: Charges | None
    small: SmallBasis | None = None
    allows_single: bool = True  # whether float32 resolves its products

    @staticmethod
    def of(point: FixedPoint, charges: Charges | None = None) -> "BasePoint":
        """The `charges` count only if the environment and any point group in use keep them."""
        metrics = hermitian(site_metrics(point))
        weights, axes = torch.linalg.eigh(metrics)
        weights = weights.abs() / weights.abs().max()
        root = axes / weights.clamp_min(defaults.METRIC_FLOOR / 100).sqrt()[:, None]
        functions = [lambda x: (x.flatten(2) @ metrics.mT).view(x.shape)]
        functions += [partial(rotate, k=1), mirror] * point.symmetric
        like = point.ket[: len(point.cell)]
        kept = charges and all(charges.conserved_by(function, like) for function in functions)
        return BasePoint(point, root, charges if kept else None)

    def whitened(self, columns: Tensor) -> Tensor:
        """Tensors B in coordinates in which each site's environment is 1."""
        return _on_bonds(torch.linalg.inv(self.root), columns)

    def unwhitened(self, columns: Tensor) -> Tensor:
        return _on_bonds(self.root, columns)

    def scaled(self, columns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For the span of orthonormal tensors, what `TangentSpace._least_norm` gives."""
        left, sizes, right = svd(self.whitened(columns))
        return columns @ right.mH / sizes, _on_bonds(torch.linalg.inv(self.root).mH, left), sizes

    def within(self, columns: Tensor, operators: Tensor) -> "BasePoint":
        """With the small basis that these tensors span. Charges then label no sectors."""
        columns = torch.linalg.qr(columns).Q
        basis, dual, _ = self.scaled(columns)
        small = SmallBasis(columns, dual @ basis.mH @ columns, operators)
        return self._replace(charges=None, small=small)

    def reduced(self, columns: Tensor) -> Tensor:
        """The coordinates of tensors B in the small basis, if there is one."""
        return product(self.small.duals.mH, columns) if self.small else columns


class _Sector(NamedTuple):
    basis: Tensor
    parities: dict[int, int]
    charge: int | None


class TangentSpace:
    """A basis for each sector, scaled with the site's own environment so that N_q is of order 1.

    H_q and N_q keep the sectors apart. One product therefore serves a vector of each: their sum
    goes in, and the result is projected on each sector in turn. A sector has given mirror parities
    and a given charge. With `charge`, only those of that charge are kept. The `whole` space keeps
    the null modes and the faintest directions too.
    """

    def __init__(
        self, base: BasePoint, q: Momentum, charge: int | None = None, whole: bool = False
    ) -> None:
        point = base.point
        self.point, self.q, self.allows_single = point, q, base.allows_single
        self.tensors, null = point.ket[: len(point.cell)], null_modes(point, q)
        if point.symmetric:
            null = torch.cat([self.real_form(null), self.real_form(1j * null)])
        elif Wave(point, q).real:
            null = null.real
        self.tensors, self._root, self._null = self.tensors.to(null), base.root.to(null), null
        self.bases: Blocks = []
        self.duals: Blocks = []
        self.scales: Blocks = []
        self.parities: list[dict[int, int]] = []  # under the reflections, by their axes
        self.charges: list[int] = []  # if the state has them
        self._held = base.small and base.small.operators
        if base.small:
            span = base.small.columns.to(null)
        else:
            span = torch.ones_like(null[0]).diag() if whole else complement(null.mT)
        for sector, parities, own in self._sectors(span, base.charges):
            if charge not in (None, own):
                continue
            basis, dual, scales = base.scaled(sector) if base.small else self._least_norm(sector)
            if (kept := (scales**2 > defaults.METRIC_FLOOR) | whole).any():
                self.bases.append(basis[:, kept])
                self.duals.append(dual[:, kept])
                self.scales.append(scales[kept])
                self.parities.append(parities)
                self.charges += [] if own is None else [own]

    @property
    def dimension(self) -> int:
        return sum(basis.shape[1] for basis in self.bases)

    def identity(self) -> Blocks:
        return [torch.ones_like(basis[0]).diag() for basis in self.bases]

    def projector(self) -> Tensor:
        """The matrix that takes the null modes out of a tensor B, as the bases do."""
        basis, dual, _ = self._least_norm(complement(self._null.mT))
        return basis @ dual.mH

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

    def one_site_operators(self) -> Blocks:
        """Coordinates that span the state's tensor times every operator, on each site."""
        return self.coordinates(operators_on(self.tensors))

    def whole_operators(self) -> Blocks:
        """The same for the operators whose images the space holds whole."""
        return self.coordinates(self._whole_images(self.tensors))

    def _whole_images(self, tensors: Tensor) -> Tensor:
        images = operators_on(tensors)
        return images if self._held is None else self._held.to(images) @ images

    def moved_to(self, point: FixedPoint) -> "TangentSpace":
        """The same coordinates at a nearby state. One-site operators then act on its tensors.

        They hold the generators of its symmetries, so a zero mode stays one.
        """
        other = copy.copy(self)
        there, other.bases = (
            self._whole_images(point.ket[: len(point.cell)].to(self.tensors)).mT,
            [],
        )
        for basis, here in zip(self.bases, self.whole_operators(), strict=True):
            shares = torch.linalg.pinv(here, atol=defaults.FAINT_NORM)
            other.bases.append(basis + (there - basis @ here) @ shares)
        return other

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
            return rows.to(torch.complex128)
        return ((1 + 1j) * rows + (1 - 1j) * self._turned(rows)) / 2

    def _least_norm(self, sector: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A basis, its dual, and the square root of each plain unit vector's norm in the metric.

        Of all tensors that differ by null modes, the basis holds the one of least norm in the
        site's environment, whose terms cancel least.
        """
        shape, root = (-1, *self.tensors.flatten(2).shape), self._root
        whitened = torch.einsum("knsv,nvw->knsw", sector.mH.reshape(shape), root).flatten(1)
        left, sizes, right = svd(whitened)
        rows = torch.einsum("nvw,knsw->knsv", root, right.conj().reshape(shape))
        return rows.flatten(1).mT, sector @ left / sizes, 1 / sizes

    def _turned(self, rows: Tensor) -> Tensor:
        return rotate(rows.unflatten(1, self.tensors.shape), 2).flatten(1)

    def _sectors(self, basis: Tensor, charges: Charges | None) -> list[_Sector]:
        sectors = [_Sector(basis, {}, None)]
        if charges:
            parts = self._split(basis, partial(charges.applied, charges.table))
            sectors = [_Sector(part, {}, charge) for charge, part in parts]
        for axis in _mirror_axes(self.q) if self.point.symmetric else []:
            sectors = [
                _Sector(part, parities | {axis: sign}, charge)
                for whole, parities, charge in sectors
                for sign, part in reversed(self._split(whole, partial(_reflected, axis)))
            ]
        return sectors

    def _split(self, basis: Tensor, of: Callable[[Tensor], Tensor]) -> list[tuple[int, Tensor]]:
        """The eigenspaces of an operator on tensors, by its ascending integer eigenvalues."""
        small = of(basis.mT.unflatten(1, self.tensors.shape)).flatten(1) @ basis.conj()
        values, vectors = torch.linalg.eigh((small.mT + small.conj()) / 2)
        numbers, counts = values.round().int().unique_consecutive(return_counts=True)
        return list(zip(numbers.tolist(), (basis @ vectors).split(counts.tolist(), 1), strict=True))


def null_modes(point: FixedPoint, q: Momentum) -> Tensor:
    """Rows B that make no excitation: each site's own tensor, and the gauge modes."""
    tensors, D = point.ket[: len(point.cell)].to(torch.complex128), point.ket.shape[-1]
    own = torch.block_diag(*tensors.flatten(1)[:, None])
    units = tensors.new_ones(D * D).diag().view(-1, D, D)
    phases = tensors.new_tensor([cmath.exp(-1j * angle) for angle in reversed(q)])
    return torch.cat(
        [own, gauge_modes(tensors, point.cell, units, phases).flatten(2).flatten(0, 1)]
    )


def operators_on(tensors: Tensor) -> Tensor:
    """Rows B: each |S⟩⟨s| on each site's tensor."""
    (sites, d), flat = tensors.shape[:2], tensors.flatten(2)
    places = torch.ones_like(flat[:, :, 0]).flatten().diag().view(-1, sites, d)
    return torch.einsum("knS,nsv->ksnSv", places, flat).reshape(sites * d * d, -1)


def _on_bonds(matrices: Tensor, columns: Tensor) -> Tensor:
    """Each site's matrix on the virtual legs of tensors B."""
    shape = len(matrices), -1, matrices.shape[1], columns.shape[1]
    return product(matrices[:, None], columns.reshape(shape)).reshape(columns.shape)


def _mirror_axes(q: Momentum) -> list[int]:
    """Commuting reflections that leave q alone. Each takes the direction k to its axis minus k."""
    angles = 2 * q[0], q[0] - q[1], 2 * q[1], q[0] + q[1]
    found = ([axis for axis in pair if is_full_turn(angles[axis])] for pair in ((0, 2), (1, 3)))
    return max(found, key=len)


def _reflected(axis: int, tensors: Tensor) -> Tensor:
    return mirror(rotate(tensors, axis))
