"""Matrices at a scheme's points, and the operators that interpolate them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torchpeps.contraction.fixed_point import FixedPoint
from torchpeps.excitations.interpolation.operations import Operation, reduced
from torchpeps.excitations.tangent_space import BasePoint, SmallBasis
from torchpeps.geometry.momenta import Momentum
from torchpeps.response.channel_sums import Tally

Matrices = Callable[[np.ndarray], Tensor]  # [momentum, kind, m, m] from momenta [k, 2]


class Table:
    """H, N and perhaps K as [node, kind, m, m], at one node for each class of the points."""

    def __init__(
        self, base: BasePoint, operations: list[Operation], points: np.ndarray, matrices: Tensor
    ) -> None:
        self._base, self._operations, self.matrices = base, operations, matrices
        self._classes, self._images = reduced(points, operations)[1:]

    def summed(self, weights: np.ndarray) -> Tensor:
        """[momentum, kind, m, m], from weights [momentum, point] on the first points."""
        matrices, count = self.matrices, weights.shape[1]
        rows = (torch.view_as_real(matrices) if matrices.is_complex() else matrices).flatten(1)
        shares = np.zeros((len(self._operations), len(rows), len(weights)))
        np.add.at(shares, (self._images[:count], self._classes[:count]), weights.T)
        used = np.unique(self._images[:count])
        sums = torch.from_numpy(shares[used]).to(rows).mT.flatten(0, 1) @ rows
        parts = sums.view(matrices.dtype).view(len(used), len(weights), *matrices.shape[1:])
        images = (
            self._operations[image].on_matrices(part, self._base)
            for image, part in zip(used, parts, strict=True)
        )
        return reduce(torch.add, images).resolve_conj()

    def between(self, probes: Tensor) -> Tensor:
        """The matrices at every point, between a few columns."""
        images = (x.on_matrices(self.matrices, self._base) for x in self._operations)
        small = torch.stack([probes.mH @ image @ probes for image in images])
        return small[self._images.tolist(), self._classes.tolist()]


@dataclass
class Tabulated:
    """The `Operators` whose matrices are known at any momentum."""

    point: FixedPoint
    pairing: bool
    gradient_norm: float
    converged: bool  # every linear solve behind the matrices
    matrices: Matrices = field(repr=False)
    small: SmallBasis | None = None  # in which they are given

    def apply(
        self,
        q: Momentum,
        rows: Tensor,
        accuracy: float,
        tally: Tally,
        single: bool,
        norm_only: bool,
    ) -> list[Tensor]:
        tally.converged &= self.converged
        matrices = self.matrices(np.array([q]))[0]
        matrices = matrices if rows.is_complex() else matrices.real
        if self.small is None:
            return list(rows @ matrices.mT)
        duals = self.small.duals.to(rows)
        return list(rows @ duals.conj() @ matrices.mT @ self.small.sides(duals, len(matrices)).mT)
