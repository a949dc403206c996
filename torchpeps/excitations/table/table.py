"""The matrices at the nodes, and from them those at any momentum.

A correlation length ξ gives N a pole, and H a double pole, at a distance 1/ξ from the real momenta.
Their plain series need many nodes. With F = (1 + damping·N)⁻¹, those poles cancel in F·H·F, F·N and
F times the columns of pairing. So the series are those of these *damped* matrices.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpeps.excitations.poles import Matrices
from torchpeps.excitations.table.series import Grid, Series
from torchpeps.excitations.table.source import MatrixSource
from torchpeps.excitations.table.symmetries import Symmetry, reduced
from torchpeps.linalg.subspaces import hermitian, product, spanned

# Over N's largest eigenvalue. F has poles of its own, which a stronger damping draws too near.
_DAMPING = 4


@dataclass(frozen=True)
class Table(MatrixSource):
    """`nodes` holds H, N and the columns of pairing side by side, at the `node_momenta`."""

    grid: Grid
    pins: np.ndarray  # the momenta that may have a zero mode, with all their images
    damping: float = 0.0
    coarser: bool = False  # whether its series is that of the next coarser grid

    def with_(self, **changes: Any) -> "Table":
        """With another solver, or as `coarser`. The matrices at the points are shared."""
        other = replace(self, **changes)
        vars(other)["_at_points"] = self._at_points
        return other

    def damped(self) -> "Table":
        """With the damping that suits its nodes. It keeps F positive where N is noise."""
        size = len(self.coordinates)
        values = torch.linalg.eigvalsh(self.nodes[..., size : 2 * size])
        scale = max(float(values.max()) / _DAMPING, -2 * float(values.min()), 1.0)
        return replace(self, damping=float(f"{1 / scale:.2g}"))  # it names the saved checks

    def __getstate__(self) -> dict[str, object]:
        return {name: x for name, x in vars(self).items() if name != "_at_points"}

    @property
    def joins_layers(self) -> bool:
        couplings = self.solver.couplings
        return couplings is not None and bool(couplings.shifts[:, 2].any())

    def matrices(self, momenta: np.ndarray) -> Matrices:
        return self.coordinates.matrices(_damped(self._summed(momenta), -self.damping), momenta)

    def within(self, basis: Tensor, momenta: np.ndarray) -> Matrices:
        """Among orthonormal columns that hold the generators, less each momentum's null modes.

        The columns of pairing must be commutators. Only the basis has its damping undone.
        """
        h, n, pairs, null, images, *_ = self.coordinates.matrices(self._summed(momenta), momenta)
        null, factor = spanned(null), torch.ones_like(n[0, 0]).diag() - self.damping * n
        plain = basis - null @ (null.mH @ basis)
        undamped = torch.linalg.solve_ex(factor, plain).result
        h, n = undamped.mH @ (h @ undamped), hermitian(plain.mH @ (n @ undamped))
        return Matrices(h, n, undamped.mH @ pairs, h[..., :0], product(basis.mH, images))

    def _summed(self, momenta: np.ndarray) -> Tensor:
        series, points = self._series, self._at_points
        weights, count = series.weights(momenta[:, :2]), len(series.grid.points)
        weights = np.insert(weights, [count] * (len(self.grid.points) - count), 0, axis=1)
        rows = (torch.view_as_real(points) if points.is_complex() else points).flatten(1)
        joined = (torch.from_numpy(weights).to(rows) @ rows).view(points.dtype)
        return joined.view(-1, *points.shape[1:])

    @cached_property
    def _series(self) -> Series:
        return Series(self.grid.coarser if self.coarser else self.grid, self.pins)

    @cached_property
    def _at_points(self) -> Tensor:
        _, classes, images = node_momenta(self.grid, self.pins, self.symmetries)
        nodes = _damped(self.nodes, self.damping)
        found = nodes.new_empty(len(classes), *nodes.shape[1:])
        for image in np.unique(images):
            rows = np.flatnonzero(images == image)
            own = nodes[classes[rows].tolist()]
            found[rows.tolist()] = self.symmetries[image].on_matrices(
                own, self.coordinates, self.solver
            )
        return found


def _damped(joined: Tensor, damping: float) -> Tensor:
    """F·H·F, F·N and F times the rest, side by side. The opposite `damping` undoes it."""
    if not damping:
        return joined
    size = joined.shape[1]
    identity = torch.ones_like(joined[0, :, 0]).diag()
    factor = torch.linalg.inv_ex(identity + damping * joined[..., size : 2 * size]).inverse
    h, pairs = factor @ joined[..., :size] @ factor, factor @ joined[..., 2 * size :]
    return torch.cat([h, (identity - factor) / damping, pairs], dim=2)


def node_momenta(
    grid: Grid, pins: np.ndarray, symmetries: list[Symmetry]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `reduced`, for the grid's points and then the pins.

    A fitted turn of the spins would spoil a zero commutator, and so relates no pins.
    """
    exact = np.flatnonzero([x.spins is None for x in symmetries])
    first, second = reduced(grid.points, symmetries), reduced(pins, [symmetries[n] for n in exact])
    momenta = np.concatenate([first[0][first[1]], second[0][second[1]]])
    chosen, classes = np.unique(momenta @ (1, 1j), return_inverse=True)
    images = np.concatenate([first[2], exact[second[2]]])
    return np.stack([chosen.real, chosen.imag], axis=1), classes, images
