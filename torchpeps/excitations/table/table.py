"""The matrices at the nodes, and from them those at any momentum."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpeps.excitations.poles import Matrices
from torchpeps.excitations.table.series import Grid, Series, denominator
from torchpeps.excitations.table.source import MatrixSource
from torchpeps.excitations.table.symmetries import Symmetry, reduced
from torchpeps.linalg.subspaces import seeded_normal

_SAMPLED_COLUMNS = 24  # random ones, between which N sets the denominator; H has double poles too


@dataclass(frozen=True)
class Table(MatrixSource):
    """`nodes` holds H, N and the columns of pairing side by side, at the `node_momenta`."""

    grid: Grid
    pins: np.ndarray  # the momenta that may have a zero mode, with all their images
    rational: bool = False  # whether its series has a denominator
    coarser: bool = False  # whether its series is that of the next coarser grid

    def with_(self, **changes: Any) -> "Table":
        """With another solver or series. The matrices at the points are shared."""
        other = replace(self, **changes)
        vars(other)["_at_points"] = self._at_points
        return other

    def __getstate__(self) -> dict[str, object]:
        return {name: x for name, x in vars(self).items() if name != "_at_points"}

    @property
    def joins_layers(self) -> bool:
        couplings = self.solver.couplings
        return couplings is not None and bool(couplings.shifts[:, 2].any())

    @cached_property
    def series(self) -> Series:
        grid = self.grid.coarser if self.coarser else self.grid
        values, size = np.ones(len(grid.points)), len(self.coordinates)
        if self.rational:
            probes = seeded_normal((size, _SAMPLED_COLUMNS), self.nodes, seed=0)
            samples = probes.mH @ self._at_points[..., size : 2 * size] @ probes
            values = denominator(grid, samples.flatten(1).numpy(force=True), self.symmetries)
        return Series(grid, values, self.pins)

    def matrices(self, momenta: np.ndarray) -> Matrices:
        series, points = self.series, self._at_points
        weights, count = series.weights(momenta[:, :2]), len(series.grid.points)
        weights = np.insert(weights, [count] * (len(self.grid.points) - count), 0, axis=1)
        rows = (torch.view_as_real(points) if points.is_complex() else points).flatten(1)
        joined = (torch.from_numpy(weights).to(rows) @ rows).view(points.dtype)
        return self.coordinates.matrices(joined.view(-1, *points.shape[1:]), momenta)

    @cached_property
    def _at_points(self) -> Tensor:
        _, classes, images = node_momenta(self.grid, self.pins, self.symmetries)
        found = self.nodes.new_empty(len(classes), *self.nodes.shape[1:])
        for image in np.unique(images):
            rows = np.flatnonzero(images == image)
            own = self.nodes[classes[rows].tolist()]
            found[rows.tolist()] = self.symmetries[image].on_matrices(
                own, self.coordinates, self.solver
            )
        return found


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
