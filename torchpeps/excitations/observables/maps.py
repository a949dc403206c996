"""Intensities over a plane of momenta, over spheres of them, and over the whole zone."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.bogoliubov import squared_lengths
from torchpeps.excitations.observables.probes import Branch, Probing
from torchpeps.excitations.table.interpolant import Interpolant
from torchpeps.excitations.table.series import square_grid
from torchpeps.models.geometry import Geometry
from torchpeps.results.broadening import Broadening, Lines
from torchpeps.results.maps import ConstantEnergy, DensityOfStates, Powder
from torchpeps.runtime.checks import Array, positive_integer, real_array
from torchpeps.runtime.progress import Progress

Piece = TypeVar("Piece")
_AT_ONCE = 10_000  # momenta
_ONE_PARTICLE = 0.5  # of the brightest level's weight: such a level counts for the upper edge
_STACKED_GRID = 48, 48, 6  # of the momenta of one particle, if the layers are coupled
_ACROSS = 4  # a powder's grid is so much coarser across the layers, whose couplings are weak
_SAMPLED_SPHERES, _SAMPLES = 8, 50


class Maps(NamedTuple):
    fit: Interpolant
    parameters: dict[str, Any]
    progress: bool | None

    def constant_energy(
        self, probing: Probing, shape: Broadening, points: int, extent: Array, qz: float
    ) -> ConstantEnergy:
        count = positive_integer(points, "points", math.isqrt(defaults.MOST_POINTS))
        centres = (np.arange(count) + 0.5) / count
        qx, qy = (low + centres * (high - low) for low, high in self._window(extent))
        plane = np.stack(np.meshgrid(qx, qy, [qz], indexing="ij"), -1).reshape(-1, 3)
        assert shape.omega is not None
        width = shape.width or defaults.MAP_BROADENING * self.fit.context.scale
        omega = shape.omega.to(self.fit.context.gauge.device)
        lines = shape._replace(width=width).settled(omega, omega, self.fit.context.scale)
        # Pieces keep their opposite momenta together, which a symmetry may relate.
        order = np.argsort(
            np.minimum(*(abs(x).round(9) for x in (plane[:, 0], plane[:, 1]))), kind="stable"
        )
        intensity = omega.new_empty(len(plane))
        for rows in self._counted(np.split(order, range(_AT_ONCE, len(plane), _AT_ONCE))):
            intensity[rows.tolist()] = lines.of_rows(*self._poles(probing, plane[rows]))[:, 0]
        intensity = intensity.view(count, count)
        probing = probing._replace(labels=probing.labels | {"qz": qz})
        axes: dict[str, Any] = {"qx": intensity.new_tensor(qx), "qy": intensity.new_tensor(qy)}
        return ConstantEnergy(intensity=intensity, **axes, **self._record(probing, lines))

    def powder(self, probing: Probing, shape: Broadening, radii: Array, directions: int) -> Powder:
        """Spheres share the levels of a grid, so that memory does not grow with their number."""
        lengths = np.atleast_1d(real_array(radii, "radii"))
        if lengths.ndim != 1 or not len(lengths) or lengths.min() < 0:
            raise ValueError(f"radii must be a list of lengths |Q| from 0 upward; got {radii!r}")
        count = positive_integer(directions, "directions", defaults.MOST_POINTS)
        order, span = lengths.argsort(), probing.span(self._device)
        # The range of energies comes from a few directions of the largest sphere and of some more.
        samples = lengths[order][:: -(len(lengths) // _SAMPLED_SPHERES + 1), None, None] * _sphere(
            _SAMPLES
        )
        lines = shape.settled(*self._poles(probing, samples.reshape(-1, 3)), self.fit.context.scale)
        intensity = lines.omega.new_zeros(len(lengths), len(lines.omega))
        pieces = np.split(_sphere(count), range(_AT_ONCE, count, _AT_ONCE))
        for side, numbers in groupby(order.tolist(), lambda n: self._grid_side(lengths[n])):
            parts = [(n, piece) for n in numbers for piece in pieces]
            grid = _Rounding(side, self.fit.context.geometry, self.fit.table.joins_layers)
            keys = np.zeros(0, np.int64)
            for n, piece in parts:
                branches = probing.at(lengths[n] * piece)
                keys = np.unique(np.concatenate([keys, *(grid.keys(x.momenta) for x in branches)]))
            energies, amplitudes = self._levels(grid.momenta(keys), span)
            for n, piece in self._counted(parts):
                for branch in probing.at(lengths[n] * piece):
                    rows = torch.from_numpy(keys.searchsorted(grid.keys(branch.momenta)))
                    rows = rows.to(self._device)
                    weights = _weights(branch, amplitudes[rows], span).view(1, -1)
                    intensity[n] += lines.of_rows(energies[rows].view(1, -1), weights)[0] / count
        record = self._record(probing, lines)
        return Powder(intensity=intensity, radii=intensity.new_tensor(lengths), **record)

    def density_of_states(
        self, probing: Probing, shape: Broadening, points: int
    ) -> DensityOfStates:
        """The `probing` only tells which energies are of interest."""
        count = positive_integer(points, "points", math.isqrt(defaults.MOST_POINTS))
        geometry, grid = self.fit.context.geometry, square_grid(count) + math.pi / count
        # The phases between layers follow the golden ratio, which spreads them evenly.
        across = math.pi * (5**0.5 - 1) * np.arange(len(grid))
        momenta = np.column_stack([grid, across]) @ np.linalg.pinv(geometry.to_grid)
        coefficients, basis, _ = probing.at(np.zeros((1, 3)))[0]
        branch = Branch(coefficients.repeat(len(grid), 0), basis, momenta)
        span = probing.span(self._device)
        energies, amplitudes = self._levels(momenta, span, dark=True)
        weights = _weights(branch, amplitudes, span)
        lines = shape.settled(energies, weights, self.fit.context.scale)
        spins = len(self.fit.table.coordinates.cell) * geometry.spins_per_tensor
        energies = energies.view(1, -1)
        density = lines.of_rows(energies, torch.ones_like(energies))[0] / (len(grid) * spins)
        return DensityOfStates(intensity=density, **self._record(probing, lines))

    def continuum(self, probing: Probing, vectors: np.ndarray) -> Tensor:
        """Its lower and upper edge at each wave vector, as [point, 2]."""
        geometry, side = self.fit.context.geometry, defaults.DENSITY_GRID
        shape = _STACKED_GRID if self.fit.table.joins_layers else (side, side, 1)
        steps, spacing = np.indices(shape).reshape(3, -1).T, math.tau / np.array(shape)
        branches, span = probing.at(vectors), probing.span(self._device)
        energies, amplitudes = self._levels(
            steps * spacing @ np.linalg.pinv(geometry.to_grid), span, dark=True
        )
        weights = amplitudes.abs().square().sum(2)
        band = weights >= _ONE_PARTICLE * weights.amax(1, keepdim=True)
        lowest = energies.nan_to_num(math.inf).amin(1)
        highest = energies.where(band, -math.inf).nan_to_num(-math.inf).amax(1)
        edges = []
        for values, extreme in (lowest, np.min), (highest, np.max):
            own = values.numpy(force=True)
            sums = [
                [
                    extreme(own + _between(own.reshape(shape), k / spacing - steps))
                    for k in x.momenta @ geometry.to_grid
                ]
                for x in branches
            ]
            edges.append(energies.new_tensor(extreme(sums, axis=0)))
        return torch.stack(edges, dim=1)

    def _levels(
        self, momenta: np.ndarray, span: Tensor, dark: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Energies and amplitudes, if asked of the `dark` levels too. Unstable modes are NaN."""
        found = (self.fit.spectra if dark else self.fit.map)(momenta, span)
        stable = found.energies >= 0 if self.fit.table.solver.pairing else ~found.energies.isnan()
        return found.energies.where(stable, math.nan), found.amplitudes

    def _poles(self, probing: Probing, vectors: np.ndarray) -> tuple[Tensor, Tensor]:
        """Energies and weights [point, pole], at Cartesian momenta."""
        branches, span = probing.at(vectors), probing.span(self._device)
        found = self._levels(np.concatenate([x.momenta for x in branches]), span)
        energies, amplitudes = (x.chunk(len(branches)) for x in found)
        weights = [_weights(*pair, span) for pair in zip(branches, amplitudes, strict=True)]
        return torch.cat(energies, dim=1), torch.cat(weights, dim=1)

    @property
    def _device(self) -> torch.device:
        return self.fit.context.gauge.device

    def _grid_side(self, radius: float) -> int:
        """Spheres come near each other's momenta again and again, so those are rounded to a grid.

        It has at least 24 steps within a sphere's radius.
        """
        reach = radius * np.linalg.norm(self.fit.context.geometry.zone.vectors[:2], axis=1).min()
        return defaults.DENSITY_GRID * 2 ** max(
            math.ceil(math.log2(math.pi / 2 / max(reach, 1e-4))), 0
        )

    def _counted(self, pieces: Sequence[Piece]) -> Iterator[Piece]:
        with Progress("map", len(pieces), self.progress) as progress:
            for piece in pieces:
                yield piece
                progress.advance("")

    def _window(self, extent: Array) -> np.ndarray:
        """The lowest and highest qx, and those of qy."""
        zone = self.fit.context.geometry.zone
        reach = abs(zone.cartesian(list(zone.points.values()))[:, :2]).max()
        limits = real_array(reach if extent is None else extent, "extent")
        limits = limits * [-1, 1, -1, 1] if limits.ndim == 0 else limits.ravel()
        if len(limits) != 4 or (limits[::2] >= limits[1::2]).any():
            raise ValueError(
                f"extent must be a positive number or (left, right, bottom, top); got {extent!r}"
            )
        return limits.reshape(2, 2)

    def _record(self, probing: Probing, lines: Lines) -> dict[str, Any]:
        return {
            "omega": lines.omega,
            "broadening": lines.width,
            "lineshape": lines.lineshape,
            "converged": self.fit.verdict.converged,
            "parameters": self.parameters | probing.labels,
        }


class _Rounding(NamedTuple):
    """It takes momenta to the centres of a grid's cells, and numbers those."""

    side: int
    geometry: Geometry
    joins_layers: bool

    def keys(self, momenta: np.ndarray) -> np.ndarray:
        shape = self._shape
        cells = np.floor(momenta @ self.geometry.to_grid / math.tau * shape).astype(np.int64)
        return np.ravel_multi_index(cells.T, shape, mode="wrap")

    def momenta(self, keys: np.ndarray) -> np.ndarray:
        centres = (np.transpose(np.unravel_index(keys, self._shape)) + 0.5) * math.tau / self._shape
        return centres @ np.linalg.pinv(self.geometry.to_grid)

    @property
    def _shape(self) -> tuple[int, int, int]:
        return self.side, self.side, self.side // _ACROSS if self.joins_layers else 1


def _weights(branch: Branch, amplitudes: Tensor, span: Tensor) -> Tensor:
    return squared_lengths(branch.seen(amplitudes, span).mT)


def _between(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """A periodic grid's values, interpolated linearly at rows of fractional indices."""
    from scipy.ndimage import map_coordinates  # slow to import

    return map_coordinates(values, places.T, order=1, mode="grid-wrap")


def _sphere(count: int) -> np.ndarray:
    """Directions that cover it evenly, on Fibonacci's spiral."""
    heights = 1 - (2 * np.arange(count) + 1) / count
    angles, widths = math.pi * (3 - 5**0.5) * np.arange(count), np.sqrt(1 - heights**2)
    return np.stack([widths * np.cos(angles), widths * np.sin(angles), heights], axis=1)
