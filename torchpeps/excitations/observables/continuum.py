"""The continuum of two particles: its edges, and the poles that stand for it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.bogoliubov import squared_lengths
from torchpeps.excitations.error_from_d import ErrorFromD
from torchpeps.excitations.observables.probes import Probing
from torchpeps.excitations.table.interpolant import Interpolant
from torchpeps.geometry.momenta import Path
from torchpeps.linalg.subspaces import svd
from torchpeps.results.curves import Continuum
from torchpeps.results.levels import error_shares

_ONE_PARTICLE = 0.5  # of the brightest level's weight: such a level counts for the upper edge
_LAYERS = 6  # momenta of one particle across the layers, if those are coupled
ROUGH_SIDE = 24  # of the grid whose lower edge tells which poles to spread
_LIKE = 0.1  # of a pole's weight: a neighbour has at least this much in the same channel
_SAME_POLE = 2e-3  # in the model's scale
_MAGNON = 0.1  # of the brightest pole's weight across the moments: a fainter one is no magnon


@dataclass(frozen=True)
class TwoParticles:
    """From the levels of `fit` on a grid with this many momenta along each side."""

    fit: Interpolant
    side: int = defaults.DENSITY_GRID

    def edges(self, momenta: np.ndarray) -> np.ndarray:
        """The lower and the upper one [2, momentum], at phases of the state's frame."""
        steps, found = np.indices(self._shape).reshape(3, -1).T, []
        places = self.fit.on_grid(momenta) * self._shape / math.tau
        for values, extreme in zip(self._bands, (np.min, np.max), strict=True):
            found.append([extreme(values.ravel() + _between(values, k - steps)) for k in places])
        return np.array(found)

    def lower_edge(self, momenta: np.ndarray) -> np.ndarray:
        """For many momenta, between the edge's values on the grid."""
        return _between(self._lower_edges, self.fit.on_grid(momenta) * self._shape / math.tau)

    @property
    def _shape(self) -> tuple[int, int, int]:
        side = (
            min(self.side, defaults.DENSITY_GRID // 2) if self.fit.table.joins_layers else self.side
        )
        return side, side, _LAYERS if self.fit.table.joins_layers else 1

    @cached_property
    def _momenta(self) -> np.ndarray:
        steps = np.indices(self._shape).reshape(3, -1).T * math.tau / self._shape
        return steps @ np.linalg.pinv(self.fit.context.geometry.to_grid)

    @cached_property
    def _bands(self) -> list[np.ndarray]:
        """The lowest level, and the highest of one particle."""
        found = self.fit.spectra(self._momenta, self.fit.table.solver.generators)
        energies, weights = (
            stable_energies(self.fit, found.energies),
            squared_lengths(found.amplitudes.mT),
        )
        band = weights >= _ONE_PARTICLE * weights.amax(1, keepdim=True)
        highest = energies.where(band, -math.inf).nan_to_num(-math.inf).amax(1)
        both = energies.nan_to_num(math.inf).amin(1), highest
        return [x.numpy(force=True).reshape(self._shape) for x in both]

    @cached_property
    def _lower_edges(self) -> np.ndarray:
        lowest, edges = self._bands[0], np.full(self._shape, np.inf)
        for step in np.ndindex(self._shape):
            edges = np.minimum(edges, lowest[step] + np.roll(lowest, step, (0, 1, 2)))
        return edges


@dataclass(frozen=True)
class Spreading:
    """Which poles lie in the continuum, and how far each reaches toward its neighbours there."""

    pairs: TwoParticles
    waves: Interpolant  # the spin waves of the same order

    @property
    def spins(self) -> Tensor:
        """The operators whose amplitudes tell a magnon."""
        return self.waves.table.solver.generators

    def reaches(
        self, momenta: np.ndarray, energies: Tensor, seen: Tensor, of_spins: Tensor
    ) -> Tensor:
        """[momentum, pole, (down, up)], from the amplitudes `seen` and those of `spins`."""
        edge = energies.new_tensor(self.pairs.lower_edge(momenta))[:, None]
        inside = (energies > edge) & ~self._magnons(of_spins)
        weights, steps = squared_lengths(seen.mT), (energies[:, None] - energies[..., None])
        alike = (seen.conj() @ seen.mT).abs().square() > _LIKE * weights.square()[..., None]
        near = alike & inside[:, None] & (steps.abs() > _SAME_POLE * self.waves.context.scale)
        down, up = ((x * steps).where(near & (x * steps > 0), math.inf).amin(2) for x in (-1, 1))
        down = down.minimum(energies - edge)
        reaches = torch.stack([down, up.where(up.isfinite(), down)], dim=2)
        return reaches.where(inside[..., None], 0)

    def _magnons(self, amplitudes: Tensor) -> Tensor:
        """For each band of spin waves, the pole that overlaps it most.

        Bands mix, so the brightest pole across the moments comes first, and then the brightest
        beside that one.
        """
        source = self.waves.table
        flips = source.coordinates.of_operators(self.spins).to(amplitudes)
        sizes, axes = svd(torch.cat([flips, flips.conj()]))[1:]
        rest = amplitudes @ axes[sizes > defaults.FAINT_NORM * sizes[0]].mH
        found = torch.zeros_like(rest[..., 0], dtype=torch.bool)
        least = _MAGNON * squared_lengths(rest.mT).amax(1, keepdim=True)
        for _ in range(int((svd(flips)[1] > _MAGNON**0.5 * sizes[0]).sum())):
            weights, best = squared_lengths(rest.mT).max(1, keepdim=True)
            found |= torch.zeros_like(found).scatter(1, best, weights > least + defaults.NO_WEIGHT)
            unit = torch.nn.functional.normalize(rest.take_along_dim(best[..., None], 1), dim=2)
            rest = rest - (rest @ unit.mH) * unit
        return found


def stable_energies(fit: Interpolant, energies: Tensor) -> Tensor:
    """With NaN for the unstable modes."""
    return energies.where(energies >= 0, math.nan) if fit.table.solver.pairing else energies


def _between(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """A periodic grid's values, interpolated linearly at rows of fractional indices."""
    from scipy.ndimage import map_coordinates  # slow to import

    return map_coordinates(values, places.T, order=1, mode="grid-wrap")


def continuum_along(
    route: Path,
    probing: Probing,
    fit: Interpolant,
    from_D: ErrorFromD | None,
    parameters: dict[str, Any],
) -> Continuum:
    """Each edge is a sum of two levels, and has twice their errors."""
    context, verdict, pairs = fit.context, fit.verdict, TwoParticles(fit)
    branches = probing.at(context.geometry.zone.wave_vectors(route.momenta))
    lower, upper = np.stack([pairs.edges(x.momenta) for x in branches], axis=1)
    energies = torch.from_numpy(np.stack([lower.min(0), upper.max(0)], 1)).to(context.gauge.device)
    bounds = verdict.from_chi.deciding, verdict.from_D, verdict.from_interpolation.deciding
    chi, known, *others = (2 * x * context.scale for x in (*bounds, verdict.from_decoupling))
    estimated = energies * (from_D.usual_share if from_D else 0.0)
    shares = error_shares(torch.full_like(energies, chi), known + estimated, *others)
    converged = torch.full_like(energies[:, 0], verdict.converged, dtype=torch.bool)
    momenta, errors = energies.new_tensor(route.momenta), shares.pop("errors")
    return Continuum(momenta, route.labels, energies, errors, converged, parameters, **shares)
