"""Intensities over a plane of momenta, over spheres of them, and over the whole zone."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.checks import Array, positive_integer, real_array
from torchpeps.excitations.probes import Probing
from torchpeps.excitations.zone.interpolant import Subject
from torchpeps.excitations.zone.schemes import square_grid
from torchpeps.excitations.zone.survey import Sighting, Survey
from torchpeps.results.broadening import Broadening, Lines
from torchpeps.results.maps import ConstantEnergy, DensityOfStates, Powder


class Maps(NamedTuple):
    survey: Survey
    subject: Subject
    parameters: dict[str, Any]
    progress: bool | None

    def constant_energy(
        self, probing: Probing, shape: Broadening, points: int, extent: Array, qz: float
    ) -> ConstantEnergy:
        count = positive_integer(points, "points", math.isqrt(defaults.MOST_POINTS))
        centres = (np.arange(count) + 0.5) / count
        qx, qy = (low + centres * (high - low) for low, high in self._window(extent))
        plane = np.stack(np.meshgrid(qx, qy, [qz], indexing="ij"), -1).reshape(-1, 3)
        poles = self._poles(probing, plane, None)
        shape = shape._replace(width=shape.width or defaults.MAP_BROADENING * self.subject.scale)
        lines = shape.settled(poles.energies, poles.weights, self.subject.scale)
        intensity = lines.of_rows(poles.energies, poles.weights).view(count, count)
        axes: dict[str, Any] = {"qx": intensity.new_tensor(qx), "qy": intensity.new_tensor(qy)}
        return ConstantEnergy(intensity=intensity, **axes, **self._record(probing, poles, lines))

    def powder(self, probing: Probing, shape: Broadening, radii: Array, directions: int) -> Powder:
        lengths = np.atleast_1d(real_array(radii, "radii"))
        if lengths.ndim != 1 or not len(lengths) or lengths.min() < 0:
            raise ValueError(f"radii must be a list of lengths |Q| from 0 upward; got {radii!r}")
        count = positive_integer(directions, "directions", defaults.MOST_POINTS // len(lengths))
        spheres = (lengths[:, None, None] * _sphere(count)).reshape(-1, 3)
        # Spheres come near each other's momenta again and again, so those are rounded to a grid.
        reach = lengths.max() * np.linalg.norm(self.subject.geometry.zone.vectors, axis=1).min()
        side = defaults.DENSITY_GRID * math.ceil(math.pi / max(reach, 1e-3))
        poles = self._poles(probing, spheres, side)
        lines = shape.settled(poles.energies, poles.weights, self.subject.scale)
        energies, weights = (x.view(len(lengths), -1) for x in poles[:2])
        intensity = lines.of_rows(energies, weights) / count
        record = self._record(probing, poles, lines)
        return Powder(intensity=intensity, radii=intensity.new_tensor(lengths), **record)

    def density_of_states(
        self, probing: Probing, shape: Broadening, points: int
    ) -> DensityOfStates:
        """The `probing` only tells which energies are of interest."""
        count = positive_integer(points, "points", math.isqrt(defaults.MOST_POINTS))
        grid = square_grid(count) + math.pi / count
        operators = probing.at(np.zeros((1, 2)), np.zeros(1))[0].operators
        poles = self.survey.poles(grid, operators.expand(len(grid), -1, -1, -1, -1), self.progress)
        lines = shape.settled(poles.energies, poles.weights, self.subject.scale)
        spins = len(self.subject.origin.point.cell) * self.subject.geometry.spins_per_tensor
        energies = poles.energies.view(1, -1)
        density = lines.of_rows(energies, torch.ones_like(energies))[0] / (len(grid) * spins)
        return DensityOfStates(intensity=density, **self._record(probing, poles, lines))

    def _window(self, extent: Array) -> np.ndarray:
        """The lowest and highest qx, and those of qy."""
        zone = self.subject.geometry.zone
        reach = abs(zone.cartesian(list(zone.points.values()))).max()
        limits = real_array(reach if extent is None else extent, "extent")
        limits = limits * [-1, 1, -1, 1] if limits.ndim == 0 else limits.ravel()
        if len(limits) != 4 or (limits[::2] >= limits[1::2]).any():
            raise ValueError(
                f"extent must be a positive number or (left, right, bottom, top); got {extent!r}"
            )
        return limits.reshape(2, 2)

    def _poles(self, probing: Probing, vectors: np.ndarray, side: int | None) -> Sighting:
        """At Cartesian momenta [point, 3], perhaps with the levels of a grid of this side."""
        geometry = self.subject.geometry
        branches = probing.at(vectors[:, :2] @ np.transpose(geometry.zone.vectors), vectors[:, 2])
        momenta = np.concatenate([x.momenta for x in branches]) @ geometry.to_tensors
        if side:
            momenta = (np.floor(momenta * side / math.tau) + 0.5) * math.tau / side
        found = self.survey.poles(
            momenta, torch.cat([x.operators for x in branches]), self.progress
        )
        energies, weights = (_side_by_side(x, len(branches)) for x in found[:2])
        return Sighting(energies, weights, found.converged)

    def _record(self, probing: Probing, poles: Sighting, lines: Lines) -> dict[str, Any]:
        return {
            "omega": lines.omega,
            "broadening": lines.width,
            "lineshape": lines.lineshape,
            "converged": bool(poles.converged.all()),
            "parameters": self.parameters | probing.labels,
        }


def _side_by_side(poles: Tensor, branches: int) -> Tensor:
    return torch.cat(poles.chunk(branches), dim=1)


def _sphere(count: int) -> np.ndarray:
    """Directions that cover it evenly, on Fibonacci's spiral."""
    heights = 1 - (2 * np.arange(count) + 1) / count
    angles, widths = math.pi * (3 - 5**0.5) * np.arange(count), np.sqrt(1 - heights**2)
    return np.stack([widths * np.cos(angles), widths * np.sin(angles), heights], axis=1)
