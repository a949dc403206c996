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
from torchpeps.contraction.windows import metric_roots, site_metrics
from torchpeps.geometry.grid import Cell, is_full_turn, mirror, rotate
from torchpeps.geometry.momenta import Momentum
from torchpeps.linalg.subspaces import Blocks, complement, hermitian, svd
from torchpeps.response.plane_wave import Wave
from torchpeps.symmetry.charges import Charges


class BasePoint(NamedTuple):
    """The state at which the tangent spaces of all momenta are attached."""

    point: FixedPoint
    root: Tensor  # of the inverse of each site's environment; the whole would square its condition
    weights: Tensor  # of its columns
    charges: Charges | None

    @staticmethod
    def of(point: FixedPoint, charges: Charges | None = None) -> "BasePoint":
        """The `charges` count only if the environment and any point group in use keep them."""
        metrics = site_metrics(point)
        functions = [lambda x: (x.flatten(2) @ metrics.mT).view(x.shape)]
        functions += [partial(rotate, k=1), mirror] * point.symmetric
        like = point.ket[: len(point.cell)]
        kept = charges and all(charges.conserved_by(function, like) for function in functions)
        return BasePoint(point, *metric_roots(point), charges if kept else None)


class Sector(NamedTuple):
    basis: Tensor
    parities: dict[int, int]  # under the reflections, by their axes
    charge: int | None


class Sectors:
    """Bases of tensors B that H_q and N_q keep apart, by their mirror parities and their charge.

    One product therefore serves a vector of each: their sum goes in, and the result is projected
    on each sector in turn.
    """

    def __init__(self, q: Momentum, sectors: list[Sector]) -> None:
        self.q, self.bases = q, [x.basis for x in sectors]
        self.parities = [x.parities for x in sectors]
        self.charges = [x.charge for x in sectors if x.charge is not None]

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


class TangentSpace(Sectors):
    """Without null modes, and scaled with the site's own environment so that N_q is of order 1.

    With `charge`, only the sectors of that charge are kept.
    """

    def __init__(self, base: BasePoint, q: Momentum, charge: int | None = None) -> None:
        self.point = point = base.point
        tensors = point.ket[: len(point.cell)]
        null = null_modes(tensors, point.cell, q, point.symmetric)
        null = null.real if Wave(point, q).real else null
        self.tensors, self._root, self._null = tensors.to(null), base.root.to(null), null
        self.duals: Blocks = []
        self.scales: Blocks = []
        sectors, kept_sectors = [Sector(complement(null.mT), {}, None)], []
        if base.charges:
            parts = eigenspaces(sectors[0].basis, partial(charged, base.charges))
            sectors = [Sector(part, {}, own) for own, part in parts]
        if point.symmetric:
            sectors = by_parity(sectors, q, partial(reflected, tensors.shape))
        for sector in (x for x in sectors if charge in (None, x.charge)):
            basis, dual, scales = self._least_norm(sector.basis)
            if (kept := scales**2 > defaults.METRIC_FLOOR).any():
                kept_sectors.append(sector._replace(basis=basis[:, kept]))
                self.duals.append(dual[:, kept])
                self.scales.append(scales[kept])
        super().__init__(q, kept_sectors)

    @property
    def faintest(self) -> float:
        """The least weight of a direction in the sites' environments."""
        return float(torch.cat(self.scales).min()) ** 2

    def projector(self) -> Tensor:
        """The matrix that takes the null modes out of a tensor B, as the bases do."""
        basis, dual, _ = self._least_norm(complement(self._null.mT))
        return basis @ dual.mH

    def coordinates(self, rows: Tensor) -> Blocks:
        """Those of tensors B, up to null modes."""
        return [dual.mH @ rows.mT for dual in self.duals]

    def one_site_operators(self) -> Blocks:
        """Coordinates that span the state's tensor times every operator, on each site."""
        return self.coordinates(operators_on(self.tensors))

    def moved_to(self, point: FixedPoint) -> "TangentSpace":
        """The same coordinates at a nearby state. One-site operators then act on its tensors.

        They hold the generators of its symmetries, so a zero mode stays one.
        """
        other = copy.copy(self)
        there, other.bases = operators_on(point.ket[: len(point.cell)].to(self.tensors)).mT, []
        for basis, here in zip(self.bases, self.one_site_operators(), strict=True):
            shares = torch.linalg.pinv(here, atol=defaults.FAINT_NORM)
            other.bases.append(basis + (there - basis @ here) @ shares)
        return other

    def to_tensors(self, blocks: Blocks, dual: bool = False) -> Tensor:
        """Complex tensors [vector, site, ...] from coordinates or, if `dual`, from products."""
        pairs = zip(self.duals if dual else self.bases, blocks, strict=True)
        rows = [basis @ block for basis, block in pairs]
        tensors = torch.cat(rows, dim=1).mT.unflatten(1, self.tensors.shape)
        return complex_form(tensors, self.point.symmetric)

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


def null_modes(tensors: Tensor, cell: Cell, q: Momentum, symmetric: bool = False) -> Tensor:
    """Rows B that make no excitation: each site's own tensor, and the gauge modes.

    On a `symmetric` environment they are real plus imaginary part of the modes' shares that have
    rot180(B) = conj(B), which is the form that its operators take.
    """
    tensors, D = tensors.to(torch.complex128), tensors.shape[-1]
    own = torch.block_diag(*tensors.flatten(1)[:, None]).view(-1, *tensors.shape)
    units = tensors.new_ones(D * D).diag().view(-1, D, D)
    phases = tensors.new_tensor([cmath.exp(-1j * angle) for angle in reversed(q)])
    modes = torch.cat([own, gauge_modes(tensors, cell, units, phases).flatten(0, 1)])
    if not symmetric:
        return modes.flatten(1)
    modes = torch.cat([modes, 1j * modes])
    shares = (modes + rotate(modes, 2).conj()).flatten(1) / 2
    return shares.real + shares.imag


def complex_form(tensors: Tensor, symmetric: bool) -> Tensor:
    """Tensors B from the form that the effective operators take. The map is unitary."""
    if not symmetric:
        return tensors.to(torch.complex128)
    return ((1 + 1j) * tensors + (1 - 1j) * rotate(tensors, 2)) / 2


def operators_on(tensors: Tensor) -> Tensor:
    """Rows B: each |S⟩⟨s| on each site's tensor."""
    (sites, d), flat = tensors.shape[:2], tensors.flatten(2)
    places = torch.ones_like(flat[:, :, 0]).flatten().diag().view(-1, sites, d)
    return torch.einsum("knS,nsv->ksnSv", places, flat).reshape(sites * d * d, -1)


def eigenspaces(basis: Tensor, of: Callable[[Tensor], Tensor]) -> list[tuple[int, Tensor]]:
    """Within orthonormal columns, for an operator on columns with integer eigenvalues."""
    values, vectors = torch.linalg.eigh(hermitian(basis.mH @ of(basis)))
    numbers, counts = values.round().int().unique_consecutive(return_counts=True)
    return list(zip(numbers.tolist(), (basis @ vectors).split(counts.tolist(), 1), strict=True))


def by_parity(
    sectors: list[Sector], q: Momentum, reflect: Callable[[int, Tensor], Tensor]
) -> list[Sector]:
    """Split by the C4v mirrors that leave q alone."""
    for axis in _mirror_axes(q):
        sectors = [
            Sector(part, parities | {axis: sign}, charge)
            for whole, parities, charge in sectors
            for sign, part in reversed(eigenspaces(whole, partial(reflect, axis)))
        ]
    return sectors


def charged(charges: Charges, columns: Tensor) -> Tensor:
    """The charge operator times tensors B."""
    tensors = columns.mT.unflatten(1, charges.table.shape)
    return charges.applied(charges.table, tensors).flatten(1).mT


def reflected(shape: torch.Size, axis: int, columns: Tensor) -> Tensor:
    return mirror(rotate(columns.mT.unflatten(1, shape), axis)).flatten(1).mT


def _mirror_axes(q: Momentum) -> list[int]:
    """Commuting reflections that leave q alone. Each takes the direction k to its axis minus k."""
    angles = 2 * q[0], q[0] - q[1], 2 * q[1], q[0] + q[1]
    found = ([axis for axis in pair if is_full_turn(angles[axis])] for pair in ((0, 2), (1, 3)))
    return max(found, key=len)
