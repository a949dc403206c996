"""The true operators of one χ, in a table's coordinates: as whole matrices, or as products."""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchpeps.excitations.momentum_map import Saved
from torchpeps.excitations.operators.effective_hamiltonian import EffectiveOperators
from torchpeps.excitations.operators.matrices import whole_matrices
from torchpeps.excitations.operators.precision import Precision
from torchpeps.excitations.operators.tangent_space import Sector, Sectors, by_parity, reflected
from torchpeps.excitations.table.coordinates import Coordinates
from torchpeps.geometry.momenta import Momentum
from torchpeps.linalg.subspaces import hermitian, product
from torchpeps.response.channel_sums import Tally
from torchpeps.response.plane_wave import Wave
from torchpeps.runtime.torch_settings import own_arithmetic

_EXACT_RESIDUAL = 1e-9  # of the commutators at a zero mode, which errs by the root of this


@dataclass(frozen=True)
class Contracted:
    """Its `precision` is that of every linear solve."""

    operators: EffectiveOperators
    coordinates: Coordinates
    precision: Precision
    paired: bool

    @property
    def two_sided(self) -> bool:
        """Whether poles need the matrices at -k too. For real tensors those are the conjugates."""
        return self.paired and self.coordinates.tensors.is_complex()

    def is_real(self, k: Momentum) -> bool:
        """Whether the operators are real there, and take only real vectors."""
        return Wave(self.operators.point, k).real

    def times(self, k: Momentum, x: Tensor, tally: Tally, norm_only: bool = False) -> list[Tensor]:
        """H, N and perhaps K times columns. K leads to the conjugate of the space at -k."""
        columns, single = self.coordinates.columns, self.precision.single
        rows = self._as_taken(k, product(columns, x)).mT.contiguous()
        images = self.operators.apply(k, rows, self._residual, tally, single, norm_only)
        lefts = columns.mH, columns.mH, columns.mT
        return [product(left, y.mT).to(x) for left, y in zip(lefts, images, strict=False)]

    def commutators(self, k: Momentum, tally: Tally, exact: bool = True) -> Tensor:
        """Columns for the generators on each site, or none if pairing does not use them."""
        columns = self.coordinates.columns
        if not self.paired or self.operators.with_k:
            return columns.new_zeros(columns.shape[1], 0, dtype=self.coordinates.dtype)
        rows = self.operators.commutators.at(k, _EXACT_RESIDUAL if exact else self._residual, tally)
        return product(columns.mH, rows.mT).to(self.coordinates.dtype)

    @own_arithmetic()
    def node(self, k: Momentum, soft: bool = True) -> Saved:
        """The `matrices` H, N and those of pairing side by side, with their null modes.

        Only a `soft` momentum may have a zero mode.
        """
        tally, sectors, columns = Tally(), self._sectors(k), self.coordinates.columns
        bases = [self._as_taken(k, product(columns, x.basis)) for x in sectors]
        space = Sectors(k, [x._replace(basis=y) for x, y in zip(sectors, bases, strict=True)])
        solves = self._residual, tally, self.precision.single
        shared = self.paired and not (soft or self.operators.with_k)  # the solves serve commutators
        turn = torch.cat([x.basis for x in sectors], dim=1).to(self.coordinates.dtype)
        found = whole_matrices(self.operators, space, *solves, with_commutators=shared)
        if found and shared:
            commutators = turn @ torch.cat(found.pop()).to(turn)
        else:
            commutators = self.commutators(k, tally, soft)
        if found is None:
            identity = space.identity()
            h, n, *pairs = self.operators.apply(k, space.pack(identity), *solves)
            # For complex tensors this gives the conjugate of K, whose transpose is then K†.
            pairs = [x.conj() if self.two_sided else x for x in pairs]
            found = [space.unpack(x, identity) for x in (h, n, *pairs)]
        h, n, *pairs = (turn @ torch.block_diag(*x).to(turn) @ turn.mH for x in found)
        pairs = [x.mT if self.two_sided else x.mH for x in pairs]
        joined = [hermitian(h), hermitian(n), *pairs, commutators]
        if soft:  # a superposition of ordered states fails only in the second of two solves
            self.times(k, turn.sum(1, keepdim=True) / math.sqrt(len(turn)), tally)
        return Saved({"matrices": torch.cat(joined, dim=1)}, {"converged": tally.converged})

    @property
    def _residual(self) -> float:
        return self.precision.residual(self.precision.for_pictures)

    def _as_taken(self, k: Momentum, columns: Tensor) -> Tensor:
        return columns.real if self.is_real(k) else columns + 0j

    def _sectors(self, k: Momentum) -> list[Sector]:
        """With bases in the coordinates."""
        own, charges = self.coordinates, self.coordinates.charges
        identity = torch.ones_like(own.scales).diag()
        sectors = [Sector(identity, {}, None)]
        if charges is not None:
            labels = charges.unique().int().tolist()
            sectors = [Sector(identity[:, charges == x], {}, x) for x in labels]
        return by_parity(sectors, k, partial(_reflected, own)) if own.symmetric else sectors


def _reflected(coordinates: Coordinates, axis: int, x: Tensor) -> Tensor:
    images = reflected(coordinates.tensors.shape, axis, coordinates.columns @ x)
    return coordinates.of_tensors(images)
