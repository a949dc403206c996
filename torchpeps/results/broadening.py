"""How poles become an intensity."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchpeps import defaults
from torchpeps.results.curves import StructureFactor, line
from torchpeps.runtime.checks import Array, as_tensor, one_of, positive_integer

_BINS_IN_A_LINE = 16  # in its half width; the intensity then errs by under 1e-3
_VISIBLE_WEIGHT = 0.01  # of a typical momentum's brightest pole


class Broadening(NamedTuple):
    """What is None follows from the poles."""

    width: float | None
    lineshape: str
    omega: Tensor | None
    points: int  # of the energies, if `omega` is None

    @staticmethod
    def checked(
        broadening: float | None,
        resolution: float | None,
        lineshape: str | None,
        omega: Array,
        usual: str = "gaussian",
    ) -> "Broadening":
        """`broadening` is the half width at half maximum, and `resolution` a Gaussian's full one.

        `omega` is the energies, their number, or a tuple of the first and the last.
        """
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
        self, poles: Sequence[Sequence[Tensor]], scale: float, components: bool, **curve: Any
    ) -> StructureFactor:
        """From each point's energies, errors and tensor of weights. `scale` is a typical energy."""
        energies, errors = (pad_sequence([x[n] for x in poles], True, math.nan) for n in (0, 1))
        tensor = pad_sequence([x[2] for x in poles], True)
        tensor = tensor.where(~tensor.isnan(), 0)
        weights = tensor.diagonal(dim1=2, dim2=3).real.sum(2)
        shape = self.settled(energies, weights, scale)
        return StructureFactor(
            energies=energies,
            errors=errors,
            weights=weights,
            omega=shape.omega,
            broadening=shape.width,
            lineshape=shape.lineshape,
            tensor=tensor if components else None,
            **curve,
        )

    def settled(self, energies: Tensor, weights: Tensor, scale: float) -> "Lines":
        """With what was left open chosen for these poles [momentum, pole]."""
        if self.omega is None:
            most, places = weights.max(1, keepdim=True)
            seen = most >= _VISIBLE_WEIGHT * most.median()  # not at the Γ of a magnet
            brightest = energies.nan_to_num().gather(1, places)[seen]
            top = 2 * max(float(brightest.max()), scale / 10)  # a band at zero needs a range too
            omega = _grid(0, top, self.points, weights)
        else:
            omega = self.omega.to(weights)
        width = self.width or defaults.BROADENING_SHARE * (float(omega.abs().max()) or scale)
        return Lines(width, self.lineshape, omega)


class Lines(NamedTuple):
    width: float
    lineshape: str
    omega: Tensor

    def of_rows(self, energies: Tensor, weights: Tensor) -> Tensor:
        """The intensity [row, ω] of poles [row, pole]. Many are first gathered in narrow bins."""
        energies, weights = energies.nan_to_num(), weights.where(~energies.isnan(), 0)
        if len(self.omega) == 1:
            return (line(self.omega - energies, *self[:2]) * weights).sum(1, keepdim=True)
        step, rows = self.width / _BINS_IN_A_LINE, []
        for places, sizes in zip(energies / step, weights, strict=True):
            bins, inverse = torch.cat([places.floor(), places.floor() + 1]).unique(
                return_inverse=True
            )
            shares = torch.cat([sizes * (1 - places % 1), sizes * (places % 1)])
            gathered = torch.zeros_like(bins).index_add_(0, inverse, shares)
            rows.append(line(self.omega[:, None] - bins * step, *self[:2]) @ gathered)
        return torch.stack(rows)


def _grid(first: float, last: float, count: int, like: Tensor) -> Tensor:
    return torch.linspace(first, last, count, dtype=like.dtype, device=like.device)
