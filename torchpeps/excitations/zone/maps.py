"""Intensities over a plane of momenta, over spheres of them, and over the whole zone."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.interpolation.interpolant import FitContext
from torchpeps.excitations.interpolation.schemes import square_grid
from torchpeps.excitations.observables.probes import Branch, Probing
from torchpeps.excitations.zone.poles import Probed
from torchpeps.excitations.zone.survey import Survey
from torchpeps.results.broadening import Broadening, Lines
from torchpeps.results.maps import ConstantEnergy, DensityOfStates, Powder
from torchpeps.runtime.checks import Array, positive_integer, real_array
from torchpeps.runtime.progress import Progress

Piece = TypeVar("Piece")
_AT_ONCE = 10_000  # momenta
_ONE_PARTICLE = 0.5  # of the brightest level's weight: such a level counts for the upper edge
_STACKED_GRID = 48, 48, 6  # of the momenta of one particle, if the layers are coupled
_SAMPLED_SPHERES, _SAMPLES = 8, 50


class Maps(NamedTuple):
    survey: Survey
    context: FitContext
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
        width = shape.width or defaults.MAP_BROADENING * self.context.scale
        omega = shape.omega.to(self.context.gauge.device)
        lines = shape._replace(width=width).settled(omega, omega, self.context.scale)
        probed, parts, converged = Probed(self.survey, self.context, probing), [], True
        for vectors in self._counted(np.split(plane, range(_AT_ONCE, len(plane), _AT_ONCE))):
            poles = probed.at(vectors)
            parts.append(lines.of_rows(poles.energies, poles.weights))
            converged &= poles.converged
        intensity = torch.cat(parts).view(count, count)
        probing = probing._replace(labels=probing.labels | {"qz": qz})
        axes: dict[str, Any] = {"qx": intensity.new_tensor(qx), "qy": intensity.new_tensor(qy)}
        return ConstantEnergy(
            intensity=intensity, **axes, **self._record(probing, converged, lines)
        )

    def powder(self, probing: Probing, shape: Broadening, radii: Array, directions: int) -> Powder:
        """One sphere at a time, so that memory does not grow with their number."""
        lengths = np.atleast_1d(real_array(radii, "radii"))
        if lengths.ndim != 1 or not len(lengths) or lengths.min() < 0:
            raise ValueError(f"radii must be a list of lengths |Q| from 0 upward; got {radii!r}")
        count = positive_integer(directions, "directions", defaults.MOST_POINTS)
        probed, order = Probed(self.survey, self.context, probing), lengths.argsort()
        # The range of energies comes from a few directions of the largest sphere and of some more.
        samples = lengths[order][:: -(len(lengths) // _SAMPLED_SPHERES + 1), None, None] * _sphere(
            _SAMPLES
        )
        lines = shape.settled(*probed.at(samples.reshape(-1, 3))[:2], self.context.scale)
        intensity, converged = lines.omega.new_zeros(len(lengths), len(lines.omega)), True
        for n in self._counted(order.tolist()):
            for sphere in np.split(_sphere(count), range(_AT_ONCE, count, _AT_ONCE)):
                poles = probed.at(lengths[n] * sphere, self._grid_side(lengths[n]))
                rows = poles.energies.view(1, -1), poles.weights.view(1, -1)
                intensity[n] += lines.of_rows(*rows)[0] / count
                converged &= poles.converged
        record = self._record(probing, converged, lines)
        return Powder(intensity=intensity, radii=intensity.new_tensor(lengths), **record)

    def density_of_states(
        self, probing: Probing, shape: Broadening, points: int
    ) -> DensityOfStates:
        """The `probing` only tells which energies are of interest."""
        count = positive_integer(points, "points", math.isqrt(defaults.MOST_POINTS))
        geometry, grid = self.context.geometry, square_grid(count) + math.pi / count
        # The phases between layers follow the golden ratio, which spreads them evenly.
        across = math.pi * (5**0.5 - 1) * np.arange(len(grid))
        momenta = np.column_stack([grid, across]) @ np.linalg.pinv(geometry.to_grid)
        coefficients, basis, _ = probing.at(np.zeros((1, 3)))[0]
        branch = Branch(coefficients.repeat(len(grid), 0), basis, momenta)
        energies, weights, converged = Probed(self.survey, self.context, probing).of_branch(branch)
        lines = shape.settled(energies, weights, self.context.scale)
        spins = len(self.context.base.point.cell) * geometry.spins_per_tensor
        energies = energies.view(1, -1)
        density = lines.of_rows(energies, torch.ones_like(energies))[0] / (len(grid) * spins)
        return DensityOfStates(intensity=density, **self._record(probing, converged, lines))

    def continuum(self, probing: Probing, vectors: np.ndarray) -> tuple[Tensor, Tensor, bool]:
        """Its lower and upper edge at each wave vector, and whether the levels converged."""
        geometry, side = self.context.geometry, defaults.DENSITY_GRID
        shape = _STACKED_GRID if self.context.joins_layers else (side, side, 1)
        steps, spacing = np.indices(shape).reshape(3, -1).T, math.tau / np.array(shape)
        branches = probing.at(vectors)
        basis = np.concatenate([branch.basis for branch in branches])
        each = np.broadcast_to(
            np.eye(len(basis), dtype=complex), (len(steps), len(basis), len(basis))
        )
        branch = Branch(each.copy(), basis, steps * spacing @ np.linalg.pinv(geometry.to_grid))
        energies, weights, converged = Probed(self.survey, self.context, probing).of_branch(branch)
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
        return edges[0], edges[1], converged

    def _grid_side(self, radius: float) -> int:
        """Spheres come near each other's momenta again and again, so those are rounded to a grid.

        It has at least 24 steps within a sphere's radius.
        """
        reach = radius * np.linalg.norm(self.context.geometry.zone.vectors[:2], axis=1).min()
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
        zone = self.context.geometry.zone
        reach = abs(zone.cartesian(list(zone.points.values()))[:, :2]).max()
        limits = real_array(reach if extent is None else extent, "extent")
        limits = limits * [-1, 1, -1, 1] if limits.ndim == 0 else limits.ravel()
        if len(limits) != 4 or (limits[::2] >= limits[1::2]).any():
            raise ValueError(
                f"extent must be a positive number or (left, right, bottom, top); got {extent!r}"
            )
        return limits.reshape(2, 2)

    def _record(self, probing: Probing, converged: bool, lines: Lines) -> dict[str, Any]:
        return {
            "omega": lines.omega,
            "broadening": lines.width,
            "lineshape": lines.lineshape,
            "converged": converged,
            "parameters": self.parameters | probing.labels,
        }


def _between(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """A periodic grid's values, interpolated linearly at rows of fractional indices."""
    from scipy.ndimage import map_coordinates  # slow to import

    return map_coordinates(values, places.T, order=1, mode="grid-wrap")


def _sphere(count: int) -> np.ndarray:
    """Directions that cover it evenly, on Fibonacci's spiral."""
    heights = 1 - (2 * np.arange(count) + 1) / count
    angles, widths = math.pi * (3 - 5**0.5) * np.arange(count), np.sqrt(1 - heights**2)
    return np.stack([widths * np.cos(angles), widths * np.sin(angles), heights], axis=1)
