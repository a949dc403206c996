"""An estimate of the error from the finite D, from spin waves and from broken symmetries.

A level has moved from its spin wave by some share c. What is left to move is smaller by the weight
of the bond states that this D drops, and by a power of c. benchmarks/errors_from_d.py calibrates
the constants, and docs/accuracy.md tells how often the estimate covers the truth.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.crystal.symmetry import cell_operations
from torchpeps.excitations.table.interpolant import Interpolant, Spectra
from torchpeps.results.levels import Levels

LABEL = {"estimates_D": True}  # for a result's parameters
_FACTOR, _POWER, _WEIGHT_POWER = 2.5, 1.5, 0.5
_SEEN = 0.02  # of the brightest spin wave's weight: a level is compared with no fainter one
_EXACT = 1e-3  # of the model's scale: at a soft momentum, a level this near its spin wave is exact
_SOFT = 0.1  # in the model's scale: a lower spin wave changes by no typical share
_SAME_BANDS = 1e-6  # in the model's scale, between momenta that a symmetry relates


@dataclass(frozen=True)
class ErrorFromD:
    """Momenta are phases along the lattice's vectors, and energies are in the model's unit."""

    waves: Interpolant
    left_out: float  # as `LargerD.left_out`
    soft: list[list[float]]  # the momenta of Goldstone's and Larmor's modes, on the tensors' grid
    usual_change: float = 0.0  # c at the zone's edge
    spread: float = 0.0  # between equivalent momenta, as a share of the level
    renormalisation: float = 1.0  # a typical ratio of a level to its spin wave

    def measured(
        self, lowest_bright: Callable[[np.ndarray], list[float]], symmetric: bool
    ) -> "ErrorFromD":
        """With the changes at a point of the zone's edge, and at its images if those may differ."""
        momenta = self._equivalent_momenta()[: 1 if symmetric else 3]
        levels = np.array(lowest_bright(momenta))
        wave = float(self._bands(momenta[:1], least=0.1).min())
        if not min(levels.min(), wave) > defaults.FAINT_NORM * self.waves.context.scale:
            return self
        return replace(
            self,
            usual_change=float((abs(levels - wave) / np.maximum(levels, wave)).mean()),
            spread=float(np.ptp(levels) / levels.min()),
            renormalisation=float(levels.mean() / wave),
        )

    @property
    def usual_share(self) -> float:
        """A typical error of a level, as a share of its energy."""
        return max(self._share(self.usual_change), self.spread)

    def _share(self, change: Any) -> Any:
        return _FACTOR * change**_POWER * self.left_out**_WEIGHT_POWER

    def of(self, energies: Tensor, at_fixed_D: Tensor, momenta: np.ndarray) -> Tensor:
        """For levels [momentum, level] with their other errors."""
        levels, bands = energies.abs()[..., None], self._bands(momenta)[:, None].to(energies)
        distances, sizes = (levels - bands).abs(), levels.maximum(bands)
        changes = (distances / sizes).nan_to_num(1.0).amin(2)
        # A band that crosses its spin wave does so by accident.
        shares = self._share(changes.clamp_min(self.usual_change / 2)).clamp_min(self.spread)
        errors, scale = shares * levels[..., 0], self.waves.context.scale
        soft = torch.from_numpy(self._are_soft(momenta)).to(energies.device)[:, None]
        exact = distances.amin(2) < at_fixed_D.nan_to_num().clamp_min(_EXACT * scale)
        protected = exact | (levels[..., 0] < 10 * _EXACT * scale)
        return errors * ~(soft & protected)

    def added_to(self, spectra: Spectra, momenta: np.ndarray) -> Spectra:
        own = self.of(
            spectra.energies, spectra.errors["errors"], momenta.reshape(-1, momenta.shape[-1])
        )
        sums = {name: spectra.errors.get(name, 0) + own for name in ("errors", "errors_from_D")}
        return spectra._replace(errors=spectra.errors | sums, parameters=spectra.parameters | LABEL)

    def added_to_levels(self, levels: Levels) -> Levels:
        own = self.of(levels.energies[None], levels.errors[None], np.array([levels.q]))[0]
        before = 0 if levels.errors_from_D is None else levels.errors_from_D
        return replace(
            levels,
            errors=levels.errors + own,
            errors_from_D=before + own,
            parameters=levels.parameters | LABEL,
        )

    def numbers(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name != "waves"}

    def _bands(self, momenta: np.ndarray, least: float = _SEEN) -> Tensor:
        """The sizes of the bright spin waves, which infinity pads."""
        source = self.waves.table
        poles = source.poles(self.waves.on_grid(momenta), source.solver.generators[:0])
        bright = poles.brightness >= least * poles.brightness.amax(1, keepdim=True)
        energies = poles.energies.abs() * self.waves.context.scale
        return energies.where(bright, math.inf).nan_to_num(math.inf, math.inf)

    def _are_soft(self, momenta: np.ndarray) -> np.ndarray:
        periods = [
            (0, 0, 1),
            *((x, y, 0) for x, y in self.waves.table.coordinates.cell.translations()),
        ]
        soft = np.concatenate([self.soft, np.negative(self.soft)])
        phases = (self.waves.on_grid(momenta)[:, None] - soft) @ np.transpose(periods)
        return (abs(np.exp(1j * phases) - 1).max(2) < 1e-5).any(1)

    def _equivalent_momenta(self) -> np.ndarray:
        """A point of the edge and its images under the lattice's rotations that spin waves have.

        Spin waves have every symmetry of the Hamiltonian and the order, the spins' included.
        """
        zone, scale = self.waves.context.geometry.zone, self.waves.context.scale
        turns = [np.eye(2), *(x for x, _ in cell_operations(np.array(zone.vectors)[:2, :2]))]

        def images(q: tuple[float, float]) -> np.ndarray:
            return np.array([zone.completed((x @ q).tolist()) for x in turns])

        bands = self._bands(images(defaults.GENERIC_MOMENTUM)).sort().values.nan_to_num(posinf=0)
        kept = ((bands - bands[0]).abs().amax(1) < _SAME_BANDS * scale).numpy(force=True)
        for q in (math.pi, 0.0), (math.pi / 2, 0.0), defaults.GENERIC_MOMENTUM:
            if self._bands(found := images(q)[kept]).min() > _SOFT * scale:
                break
        first = np.unique(np.cos(found[:, :2]).round(9), axis=0, return_index=True)[1]
        return found[np.sort(first)]
