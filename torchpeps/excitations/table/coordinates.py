"""The whitened coordinates of a table, in which each site's environment is 1."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.operators.generators import on_each_site
from torchpeps.excitations.operators.tangent_space import (
    BasePoint,
    charged,
    complex_form,
    eigenspaces,
    null_modes,
)
from torchpeps.excitations.poles import Matrices
from torchpeps.geometry.grid import Cell
from torchpeps.linalg.subspaces import beyond, hermitian, product

_HELD = 1e-5  # a mode with less outside a basis lies within it
# Momenta whose null modes give the five terms of `_waves`.
_SAMPLES = np.pi * np.array([(0, 0), (1, 0), (0, 1), (0.5, 0), (0, 0.5)])


@dataclass(frozen=True)
class Coordinates:
    """They are the same at every momentum. Tensors B are in the form that the operators take."""

    tensors: Tensor  # of the state
    cell: Cell
    symmetric: bool
    columns: Tensor  # the tensor B of each coordinate
    duals: Tensor  # their adjoint gives the coordinates of any B
    charges: Tensor | None = None
    whole: bool = True  # or else they are a small basis
    holds_null_modes: bool = True  # single flips do not, nor do small bases of format version 3

    @staticmethod
    def of(base: BasePoint) -> "Coordinates":
        """Without the directions that have next to no weight in the environment."""
        point = base.point
        tensors, charges = point.ket[: len(point.cell)], None
        columns = torch.block_diag(*base.root.repeat_interleave(tensors.shape[1], 0))
        weights = base.weights.repeat_interleave(tensors.shape[1], 0).flatten()
        if base.charges:
            metric = columns * weights**2 @ columns.mH
            parts = eigenspaces(torch.ones_like(metric[0]).diag(), partial(charged, base.charges))
            spectra = [torch.linalg.eigh(hermitian(x.mH @ metric @ x)) for _, x in parts]
            weights = torch.cat([x.eigenvalues for x in spectra])
            pairs = zip(parts, spectra, strict=True)
            columns = torch.cat([x @ y.eigenvectors for (_, x), y in pairs], 1) / weights.sqrt()
            charges = weights.new_tensor([own for own, x in parts for _ in x.mT])
        kept = weights > defaults.METRIC_FLOOR
        columns, charges = columns[:, kept], charges if charges is None else charges[kept]
        duals = columns * weights[kept]
        return Coordinates(tensors, point.cell, point.symmetric, columns, duals, charges)

    def __len__(self) -> int:
        return self.columns.shape[1]

    def within(self, basis: Tensor) -> "Coordinates":
        """The small basis of these orthonormal columns. Charges then label no coordinates."""
        columns, duals = self.columns @ basis, self.duals @ basis
        holds = not beyond(basis, self.gauge_span, _HELD).shape[1]
        return Coordinates(
            self.tensors, self.cell, self.symmetric, columns, duals, None, False, holds
        )

    @property
    def own_span(self) -> Tensor:
        """Orthonormal columns for each site's own tensor."""
        own = self.of_tensors(torch.block_diag(*self.tensors.flatten(1)[:, :, None]))
        return beyond(own[:, :0], own)

    @property
    def gauge_span(self) -> Tensor:
        """Those beside them that hold the gauge modes of every momentum."""
        terms = self._null_terms.transpose(0, 1).flatten(1)
        if terms.is_complex() and not self.tensors.is_complex():
            terms = torch.cat([terms.real, terms.imag], dim=1)
        return beyond(self.own_span, terms)

    def of_tensors(self, columns: Tensor) -> Tensor:
        return product(self.duals.mH, columns)

    def of_operators(self, operators: Tensor) -> Tensor:
        """Columns [(site, a)]: each of the operators [a, S, s] on each site, times the state."""
        return product(self.images, on_each_site(operators, len(self.cell)).mT)

    def to_tensors(self, rows: Tensor) -> Tensor:
        """Complex tensors [row, site, ...] from rows of coordinates."""
        tensors = product(rows, self.columns.mT).unflatten(1, self.tensors.shape)
        return complex_form(tensors, self.symmetric)

    @property
    def dtype(self) -> torch.dtype:
        """That of the matrices. Only the C4v path keeps them real at every momentum."""
        return torch.float64 if self.symmetric else torch.complex128

    @cached_property
    def images(self) -> Tensor:
        """Columns [(site, S, s)]: each one-site operator times the state."""
        tensors = self.tensors.flatten(2)
        duals = self.duals.conj().reshape(*tensors.shape, -1)
        return torch.einsum("nSvm,nsv->mnSs", duals, tensors.to(duals)).flatten(1)

    @cached_property
    def scales(self) -> Tensor:
        """The root of each coordinate's weight in its site's environment."""
        return 1 / torch.linalg.vector_norm(self.columns, dim=0)

    def null(self, momenta: np.ndarray) -> Tensor:
        """[momentum, coordinate, mode], for rows (kx, ky)."""
        waves = torch.from_numpy(_waves(momenta)).to(self._null_terms)
        return torch.tensordot(waves, self._null_terms, dims=1)

    def matrices(self, joined: Tensor, momenta: np.ndarray) -> Matrices:
        """From H, N and the columns of pairing side by side, as [momentum, coordinate, column]."""
        h, n, pairs = joined.tensor_split([len(self), 2 * len(self)], dim=2)
        null = self.null(momenta) if self.holds_null_modes else h[..., :0]
        return Matrices(h, n, pairs, null, self.images, self.scales, self.charges)

    @cached_property
    def _null_terms(self) -> Tensor:
        """Each mode is scaled to order 1, by a factor that does not depend on the momentum."""
        modes = [null_modes(self.tensors, self.cell, tuple(k), self.symmetric) for k in _SAMPLES]
        samples = self.of_tensors(torch.stack(modes).mT)
        sizes = torch.linalg.vector_norm(samples, dim=1).amax(0)
        samples = samples[..., sizes > defaults.METRIC_FLOOR] / sizes[sizes > defaults.METRIC_FLOOR]
        inverse = torch.from_numpy(np.linalg.inv(_waves(_SAMPLES))).to(samples)
        return torch.tensordot(inverse, samples, dims=1)


def _waves(momenta: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(momenta)), np.cos(momenta[:, :2]), np.sin(momenta[:, :2])])
