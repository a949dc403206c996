"""How poles become an intensity."""

import math
from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.results.lineshapes import line, spread_line
from torchpeps.results.structure_factor import StructureFactor
from torchpeps.runtime.checks import Array, as_tensor, one_of, positive_integer, real_array
from torchpeps.runtime.units import in_mev

_BINS_IN_A_LINE = 16  # in its half width; the intensity then errs by under 1e-3
_STEPS_IN_A_LINE = 3  # in its half width, for the mean over a window of energies
_VISIBLE_WEIGHT = 0.2  # of a typical momentum's brightest pole
_HEADROOM = 1.15  # from the highest visible pole to the top of a picture

Resolution = float | Callable[[float], float] | None


class Broadening(NamedTuple):
    """What is None follows from the poles."""

    width: float | None
    lineshape: str
    omega: Tensor | None
    points: int  # of the energies, if `omega` is None
    resolution: Callable[[float], float] | None = None  # in place of the width, if that varies
    thermal_energy: float = 0.0

    def at(self, temperature: float | None, unit: str | None) -> "Broadening":
        """With the Bose factor of a temperature in kelvin, for energies in this unit."""
        if temperature is None:
            return self
        if real_array(temperature, "temperature").ndim or temperature < 0:
            raise ValueError(
                f"temperature must be one number of kelvins from 0 up; got {temperature!r}"
            )
        kelvin = in_mev("K", "") / in_mev(unit, "a temperature in kelvin")
        return self._replace(thermal_energy=kelvin * float(temperature))

    def with_bose_factor(self, energies: Tensor, weights: Tensor) -> Tensor:
        if not self.thermal_energy:
            return weights
        factors = -1 / torch.expm1(-energies / self.thermal_energy)
        return weights * factors.where(energies > 0, 1)

    @staticmethod
    def checked(
        broadening: float | None,
        resolution: Resolution,
        lineshape: str | None,
        omega: Array,
        usual: str = "gaussian",
    ) -> "Broadening":
        """`broadening` is the half width at half maximum, and `resolution` a Gaussian's full one.

        `omega` is the energies, their number, or a tuple of the first and the last.
        """
        if callable(resolution):
            return Broadening.checked(broadening, 1.0, lineshape, omega)._replace(
                resolution=resolution
            )
        for name, value in ("broadening", broadening), ("resolution", resolution):
            if value is not None and not (as_tensor(value, name).ndim == 0 and float(value) > 0):
                raise ValueError(f"{name} must be positive, and one number; got {value!r}")
        if resolution is not None and (broadening is not None or lineshape == "lorentzian"):
            raise ValueError(
                "resolution is the full width of a Gaussian, and takes the place of broadening and "
                "lineshape; give one or the other"
            )
        width = broadening if resolution is None else resolution / 2
        width = width and float(width)
        lineshape = lineshape or (usual if resolution is None else "gaussian")
        one_of(lineshape, "lineshape", "lorentzian", "gaussian")
        if omega is None or isinstance(omega, Integral):
            count = defaults.OMEGA_POINTS if omega is None else omega
            if positive_integer(count, "omega", defaults.MOST_POINTS) < 2:
                raise ValueError(
                    "an integer as omega counts the energies; for one of them write [1]"
                )
            return Broadening(width, lineshape, None, int(count))
        if isinstance(omega, float):
            raise ValueError(
                f"omega = {omega} is ambiguous: write an integer for so many energies, or a list"
            )
        grid = as_tensor(omega, "omega").flatten()
        if grid.is_complex() or not len(grid):
            raise ValueError("omega must hold at least one real energy")
        if isinstance(omega, tuple) and len(grid) == 2:
            if grid[0] >= grid[1]:
                raise ValueError(f"omega = {omega} must run from a lower to a higher energy")
            grid = _grid(float(grid[0]), float(grid[1]), defaults.OMEGA_POINTS, grid)
        return Broadening(width, lineshape, grid, len(grid))

    def applied(
        self,
        energies: Tensor,
        tensor: Tensor,
        scale: float,
        components: bool,
        **curve: Any,
    ) -> StructureFactor:
        """From poles [point, pole] and their tensors of weights. `scale` is a typical energy."""
        tensor = tensor.where(~(tensor.isnan() | energies.isnan()[..., None, None]), 0)
        weights = tensor.diagonal(dim1=2, dim2=3).real.sum(2)
        shape = self.settled(energies, weights, scale)
        factors = self.with_bose_factor(energies, torch.ones_like(weights))
        weights, tensor = weights * factors, tensor * factors[..., None, None]
        return StructureFactor(
            energies=energies,
            weights=weights,
            omega=shape.omega,
            broadening=shape.width,
            lineshape=shape.lineshape,
            widths=shape.widths(energies) if self.resolution else None,
            tensor=tensor if components else None,
            **curve,
        )

    def settled(self, energies: Tensor, weights: Tensor, scale: float) -> "Lines":
        """With what was left open chosen for these poles [momentum, pole]."""
        if self.omega is None:
            most = weights.amax(1, keepdim=True)
            seen = weights >= _VISIBLE_WEIGHT * most.clamp_min(most.median())
            highest = float(energies.nan_to_num()[seen].max())
            top = _HEADROOM * max(highest, scale / 10)  # a band at zero needs a range too
            omega = _grid(0, top, self.points, weights)
        else:
            omega = self.omega.to(weights)
        width = self.width or defaults.BROADENING_SHARE * (float(omega.abs().max()) or scale)
        lines = Lines(width, self.lineshape, omega, self)
        return lines._replace(width=float(lines.widths(omega).min()))


class Lines(NamedTuple):
    width: float  # the least, if it varies
    lineshape: str
    omega: Tensor
    choice: Broadening

    def widths(self, energies: Tensor) -> Tensor:
        """Each pole's half width. The user's function is asked only within the picture's range."""
        if (resolution := self.choice.resolution) is None:
            return torch.full_like(energies, self.width)
        inside = energies.nan_to_num().clamp(self.omega.min(), self.omega.max())
        distinct, places = inside.unique(return_inverse=True)
        widths = np.array([resolution(x) for x in distinct.tolist()], float).reshape(len(distinct))
        if len(bad := np.flatnonzero(~(np.isfinite(widths) & (widths > 0)))):
            raise ValueError(
                f"resolution must give a positive width at every energy; at {distinct[bad[0]]:.4g} "
                f"it gives {widths[bad[0]]:.4g}"
            )
        return energies.new_tensor(widths / 2)[places]

    @property
    def top(self) -> float:
        """The highest energy of a pole that shows. Six half widths leave 1e-11 of a Gaussian."""
        reach = 6 * self.widths(self.omega).max() if self.lineshape == "gaussian" else math.inf
        return float(self.omega.max() + reach)

    def in_window(self, energies: Tensor, weights: Tensor, reaches: Tensor | None) -> Tensor:
        """The intensity of each row of poles at the one energy, or its mean between two."""
        weights = self.choice.with_bose_factor(energies, weights).where(~energies.isnan(), 0)
        energies, (low, high) = energies.nan_to_num(), self.omega[[0, -1]].tolist()
        count = min(math.ceil(_STEPS_IN_A_LINE * (high - low) / self.width), defaults.OMEGA_POINTS)
        points, shares = np.polynomial.legendre.leggauss(count + 1)
        widths, found = self.widths(energies), torch.zeros_like(energies[:, 0])
        for point, share in zip((low + high + points * (high - low)) / 2, shares / 2, strict=True):
            found += share * (
                spread_line(point - energies, widths, self.lineshape, reaches) * weights
            ).sum(1)
        return found

    def summed(self, energies: Tensor, weights: Tensor) -> Tensor:
        """The intensity [row, ω] of poles with weights [row, pole], which narrow bins gather."""
        weights = self.choice.with_bose_factor(energies, weights).where(~energies.isnan(), 0)
        step = self.width / _BINS_IN_A_LINE
        places = energies.nan_to_num() / step
        bins, inverse = torch.cat([places.floor(), places.floor() + 1]).unique(return_inverse=True)
        shares = torch.cat([weights * (1 - places % 1), weights * (places % 1)], dim=1)
        gathered = weights.new_zeros(len(weights), len(bins)).index_add_(1, inverse, shares)
        return (
            gathered
            @ line(self.omega[:, None] - bins * step, self.widths(bins * step), self.lineshape).mT
        )


def _grid(first: float, last: float, count: int, like: Tensor) -> Tensor:
    return torch.linspace(first, last, count, dtype=like.dtype, device=like.device)
