"""The matrices at the nodes, and from them the poles at any momentum."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.operators.generators import on_each_site
from torchpeps.excitations.poles import Matrices, Poles, Solver
from torchpeps.excitations.table.coordinates import Coordinates
from torchpeps.excitations.table.series import Grid, Series, denominator
from torchpeps.excitations.table.symmetries import Symmetry, reduced
from torchpeps.linalg.subspaces import seeded_normal
from torchpeps.runtime.memory import cache_block
from torchpeps.runtime.progress import Progress
from torchpeps.runtime.torch_settings import own_arithmetic

_SAMPLED_COLUMNS = 24  # random ones, between which N sets the denominator; H has double poles too
_LEAST_BATCH = 16  # momenta, for each of which the whole table would otherwise pass the cache


@dataclass(frozen=True)
class Table:
    """`nodes` holds H, N and the columns of pairing side by side, at the `node_momenta`."""

    coordinates: Coordinates
    symmetries: list[Symmetry]
    grid: Grid
    pins: np.ndarray  # the momenta that may have a zero mode, with all their images
    nodes: Tensor
    solver: Solver
    rational: bool = False  # whether its series has a denominator

    def with_(self, **changes: Any) -> "Table":
        """With another solver or series. The matrices at the points are shared."""
        other = replace(self, **changes)
        vars(other)["_at_points"] = self._at_points
        return other

    def __getstate__(self) -> dict[str, object]:
        return {name: x for name, x in vars(self).items() if name != "_at_points"}

    @property
    def two_sided(self) -> bool:
        """Whether poles need the matrices at -k too."""
        return bool(self.solver.pairing) and self.coordinates.tensors.is_complex()

    @cached_property
    def series(self) -> Series:
        return self.series_on(self.grid)

    def series_on(self, grid: Grid) -> Series:
        """On its own grid or a coarser one."""
        values, size = np.ones(len(grid.points)), len(self.coordinates)
        if self.rational:
            probes = seeded_normal((size, _SAMPLED_COLUMNS), self.nodes, seed=0)
            samples = probes.mH @ self._at_points[..., size : 2 * size] @ probes
            values = denominator(grid, samples.flatten(1).numpy(force=True), self.symmetries)
        return Series(grid, values, self.pins)

    def matrices(self, momenta: np.ndarray, series: Series | None = None) -> Matrices:
        """At rows (kx, ky, ...)."""
        series, points = series or self.series, self._at_points
        weights, count = series.weights(momenta[:, :2]), len(series.grid.points)
        weights = np.insert(weights, [count] * (len(self.grid.points) - count), 0, axis=1)
        rows = (torch.view_as_real(points) if points.is_complex() else points).flatten(1)
        joined = (torch.from_numpy(weights).to(rows) @ rows).view(points.dtype)
        return self.coordinates.matrices(joined.view(-1, *points.shape[1:]), momenta)

    @own_arithmetic()
    def solved(
        self,
        momenta: np.ndarray,
        operators: Tensor,
        charge: int | None = None,
        vectors: bool = False,
        series: Series | None = None,
        count: int | None = None,
        bases: list[Tensor] | None = None,
    ) -> Poles:
        """All or the `count` lowest at rows (kx, ky, kz), for operators [(site, S, s)].

        With `bases`, they are solved among those columns, at k and perhaps at -k.
        """
        size = max(cache_block(self.nodes[0].numel(), self.nodes), _LEAST_BATCH)
        solver = self.solver
        batches = []
        with Progress("poles", len(momenta), None) as progress:
            for start in range(0, len(momenta), size):
                own = momenta[start : start + size]
                sides = [
                    self.matrices(sign * own, series) for sign in (1, -1)[: 1 + self.two_sided]
                ]
                sides = list(map(Matrices.within, sides, bases)) if bases else sides
                found = solver(sides, own, operators, charge, vectors)
                batches.append(found.first(count) if count else found)
                progress.advance(done=start + len(own))
        return Poles.joined(batches)

    def poles(
        self,
        momenta: np.ndarray,
        operators: Tensor,
        charge: int | None = None,
        solve: Callable[[np.ndarray, Tensor], Poles] | None = None,
    ) -> Poles:
        """With the amplitudes of real operators [a, S, s] on each site.

        Momenta that a symmetry relates are solved once, by `solved` or in its place by `solve`.
        """
        solver, across = self.solver, np.zeros(len(momenta))
        symmetries = [x for x in self.symmetries if x.keeps(operators, defaults.FAINT_NORM)]
        if solver.couplings:  # the matrices leave those terms out, and so may have more symmetry
            symmetries = [x for x in symmetries if not any(x[:3])]
            across = momenta[:, 2] * solver.couplings.shifts[:, 2].any()
        if charge is not None:  # a symmetry may reverse it
            symmetries = symmetries[:1]
        chosen, classes, images = reduced(momenta[:, :2], symmetries)
        distinct, places = np.unique(classes + 1j * across, return_inverse=True)
        own = np.column_stack([chosen[distinct.real.astype(int)], distinct.imag])
        found = (solve or partial(self.solved, charge=charge))(
            own, on_each_site(operators, solver.sites)
        )
        found = found.rows(torch.from_numpy(places).to(self.nodes.device))
        for image in np.unique(images[images > 0]) if len(operators) else ():
            rows = torch.from_numpy(np.flatnonzero(images == image)).to(self.nodes.device)
            turned = symmetries[image].on_operators(
                found.amplitudes[rows], operators, self.coordinates
            )
            found.amplitudes[rows] = turned
        return found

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
