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
from torchpeps.excitations.observables.continuum import Spreading, stable_energies
from torchpeps.excitations.observables.probes import Branch, Probing, amplitudes_of
from torchpeps.excitations.table.interpolant import Interpolant
from torchpeps.excitations.table.series import square_grid
from torchpeps.geometry.planes import Plane
from torchpeps.models.geometry import Geometry
from torchpeps.results.broadening import Broadening, Lines
from torchpeps.results.maps import ConstantEnergy, DensityOfStates, Powder
from torchpeps.runtime.checks import Array, check_entries, positive_integer, real_array
from torchpeps.runtime.progress import Progress

Piece = TypeVar("Piece")
_AT_ONCE = 10_000  # momenta
_ACROSS = 4  # a powder's grid is so much coarser across the layers, whose couplings are weak
_SAMPLED_SPHERES, _SAMPLES = 8, 50
_WORTH_A_GRID = 3  # momenta for each of its cells; fewer are solved where they lie
_TINY = 2  # coordinates: so few are solved as fast as they are looked up


class Seen(NamedTuple):
    """Poles [momentum, pole] as a probe sees them. Unstable modes are NaN."""

    energies: Tensor
    weights: Tensor
    reaches: Tensor | None  # of `Spreading`


class Maps(NamedTuple):
    fit: Interpolant
    parameters: dict[str, Any]
    progress: bool | None
    spreading: Spreading | None = None

    def constant_energy(self, probing: Probing, shape: Broadening, plane: Plane) -> ConstantEnergy:
        """`shape.omega` is one energy, or the two ends of a window."""
        assert shape.omega is not None
        width = shape.width or defaults.MAP_BROADENING * self.fit.context.scale
        window, vectors = shape.omega.to(self._device), plane.vectors
        lines = shape._replace(width=width).settled(window, window, self.fit.context.scale)
        # Pieces keep their opposite momenta together, which a symmetry may relate.
        order = np.argsort(abs(vectors[:, :2]).round(9).min(1), kind="stable")
        intensity = window.new_empty(len(vectors))
        top = math.inf if self.spreading else lines.top
        for rows in self._counted(np.split(order, range(_AT_ONCE, len(vectors), _AT_ONCE))):
            intensity[rows.tolist()] = lines.in_window(*self._poles(probing, vectors[rows], top))
        labels = plane.labels | ({"window": window.tolist()} if len(window) > 1 else {})
        record = self._record(probing._replace(labels=probing.labels | labels), lines)
        axes: dict[str, Any] = {"qx": window.new_tensor(plane.x), "qy": window.new_tensor(plane.y)}
        record["omega"] = window.mean(0, keepdim=True)
        return ConstantEnergy(intensity=intensity.view(len(plane.x), -1), **axes, **record)

    def powder(self, probing: Probing, shape: Broadening, radii: Array, directions: int) -> Powder:
        """Many spheres share the levels of a grid, so memory does not grow with their number."""
        lengths = np.atleast_1d(real_array(radii, "radii"))
        if lengths.ndim != 1 or not len(lengths) or lengths.min() < 0:
            raise ValueError(f"radii must be a list of lengths |Q| from 0 upward; got {radii!r}")
        count = positive_integer(directions, "directions", defaults.MOST_POINTS)
        check_entries(len(lengths), shape.points)
        order, span = lengths.argsort(), self._span(probing)
        # The range of energies comes from a few directions of the largest sphere and of some more.
        stride = len(lengths) // _SAMPLED_SPHERES + 1
        samples = (lengths[order][::-stride, None, None] * _sphere(_SAMPLES)).reshape(-1, 3)
        lines = shape.settled(*self._poles(probing, samples)[:2], self.fit.context.scale)
        top = math.inf if self.spreading else lines.top
        # The mean, and its differences between every second direction and every second cell.
        sums = lines.omega.new_zeros(len(lengths), 5, len(lines.omega))
        pieces = np.split(_sphere(count), range(_AT_ONCE, count, _AT_ONCE))
        for side, numbers in groupby(order.tolist(), lambda n: self._grid_side(lengths[n], count)):
            parts = [(n, piece) for n in numbers for piece in pieces]
            grid = _Rounding(side, self.fit.context.geometry, self.fit.table.joins_layers)
            keys = self._cells(probing, [lengths[n] * piece for n, piece in parts], grid)
            shared = None if keys is None else self._levels(grid.momenta(keys), span, top)
            for n, piece in self._counted(parts):
                for branch in probing.at(lengths[n] * piece):
                    signs = np.zeros((5, len(piece)))
                    signs[0], signs[1] = 1, (-1) ** np.arange(len(piece))
                    if keys is None or shared is None:
                        levels = self._levels(branch.momenta, span, top)
                    else:
                        own = grid.keys(branch.momenta)
                        rows = torch.from_numpy(keys.searchsorted(own)).to(self._device)
                        levels, signs[2:] = (shared[0][rows], shared[1][rows]), grid.parities(own)
                    energies, weights, reaches = self._seen(branch, *levels, span)
                    energies = energies if reaches is None else _drawn(energies, reaches)
                    weights = weights.new_tensor(signs)[..., None] * weights / count
                    sums[n] += lines.summed(energies.flatten(), weights.flatten(1))
        errors = defaults.ERROR_MARGIN * sums[:, 1:].abs().amax((1, 2))
        record = self._record(probing, lines)
        return Powder(intensity=sums[:, 0], radii=sums.new_tensor(lengths), errors=errors, **record)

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
        span = self._span(probing)
        energies, weights, _ = self._seen(branch, *self._levels(momenta, span, top=None), span)
        lines = shape.settled(energies, weights, self.fit.context.scale)
        spins = len(self.fit.table.coordinates.cell) * geometry.spins_per_tensor
        density = lines.summed(energies.flatten(), torch.ones_like(energies).view(1, -1))[0]
        return DensityOfStates(
            intensity=density / (len(grid) * spins), **self._record(probing, lines)
        )

    def _span(self, probing: Probing) -> Tensor:
        return probing.span(self._device, self.spreading.spins if self.spreading else None)

    def _levels(
        self, momenta: np.ndarray, span: Tensor, top: float | None = math.inf
    ) -> tuple[Tensor, Tensor]:
        """Energies and amplitudes of the bright levels up to `top`, or with None of all levels."""
        found = self.fit.spectra(momenta, span) if top is None else self.fit.map(momenta, span, top)
        return stable_energies(self.fit, found.energies), found.amplitudes

    def _seen(self, branch: Branch, energies: Tensor, amplitudes: Tensor, span: Tensor) -> Seen:
        seen, reaches = branch.seen(amplitudes, span), None
        if spreading := self.spreading:
            spins = amplitudes_of(spreading.spins, amplitudes, span)
            reaches = spreading.reaches(branch.momenta, energies, seen, spins)
        return Seen(energies, squared_lengths(seen.mT), reaches)

    def _poles(self, probing: Probing, vectors: np.ndarray, top: float = math.inf) -> Seen:
        """At Cartesian momenta."""
        branches, span = probing.at(vectors), self._span(probing)
        found = self._levels(np.concatenate([x.momenta for x in branches]), span, top)
        each = zip(branches, *(x.chunk(len(branches)) for x in found), strict=True)
        fields = zip(*(self._seen(x, y, z, span) for x, y, z in each), strict=True)
        return Seen._make(None if x[0] is None else torch.cat(x, dim=1) for x in fields)

    def _cells(
        self, probing: Probing, parts: list[np.ndarray], grid: "_Rounding"
    ) -> np.ndarray | None:
        """Those of the grid in which the momenta lie; None if rounding them saves too little."""
        if len(self.fit.table.coordinates) <= _TINY:
            return None
        keys, momenta = np.zeros(0, np.int64), 0
        for vectors in parts:
            own = [grid.keys(x.momenta) for x in probing.at(vectors)]
            keys, momenta = np.unique(np.concatenate([keys, *own])), momenta + sum(map(len, own))
        return keys if momenta > _WORTH_A_GRID * len(keys) else None

    @property
    def _device(self) -> torch.device:
        return self.fit.context.gauge.device

    def _grid_side(self, radius: float, directions: int) -> int:
        """It has at least 24 steps within a sphere's radius, and more for more directions."""
        reach = radius * np.linalg.norm(self.fit.context.geometry.zone.vectors[:2], axis=1).min()
        doublings = max(math.log2(math.pi / 2 / max(reach, 1e-4)), 0)
        more = round(math.log2(directions / defaults.POWDER_DIRECTIONS) / 2)
        return defaults.DENSITY_GRID * 2 ** (math.ceil(doublings) + max(more, 0))

    def _counted(self, pieces: Sequence[Piece]) -> Iterator[Piece]:
        with Progress("map", len(pieces), self.progress) as progress:
            for piece in pieces:
                yield piece
                progress.advance("")

    def _record(self, probing: Probing, lines: Lines) -> dict[str, Any]:
        return {
            "omega": lines.omega,
            "broadening": lines.width,
            "lineshape": lines.lineshape,
            "converged": self.fit.verdict.converged,
            "parameters": self.parameters
            | probing.labels
            | ({"spread": True} if self.spreading else {}),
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

    def parities(self, keys: np.ndarray) -> np.ndarray:
        """[axis, key]: signs that alternate along each axis, or zeros along one without steps."""
        cells = np.array(np.unravel_index(keys, self._shape))
        # A mirror of the zone exchanges odd and even cells, so the signs change at its middle too.
        signs = (-1) ** (cells + np.greater_equal(2 * cells.T, self._shape).T)
        return signs * np.greater(self._shape, 1)[:, None]

    @property
    def _shape(self) -> tuple[int, int, int]:
        return self.side, self.side, self.side // _ACROSS if self.joins_layers else 1


def _drawn(energies: Tensor, reaches: Tensor) -> Tensor:
    """Each direction's poles, moved to points that together fill the triangles of `spread_line`."""
    numbers = np.arange(len(energies))[:, None] * (2**0.5, 3**0.5) % 1
    side, place = energies.new_tensor(numbers).mT[..., None]
    down, up = reaches.unbind(2)
    return energies + (1 - place.sqrt()) * torch.where(side * (down + up) < up, -down, up)


def _sphere(count: int) -> np.ndarray:
    """Directions that cover it evenly, on Fibonacci's spiral."""
    heights = 1 - (2 * np.arange(count) + 1) / count
    angles, widths = math.pi * (3 - 5**0.5) * np.arange(count), np.sqrt(1 - heights**2)
    return np.stack([widths * np.cos(angles), widths * np.sin(angles), heights], axis=1)
