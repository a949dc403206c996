"""How poles become an intensity."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchpeps import defaults
from torchpeps.checks import Array, as_tensor, one_of, positive_integer
from torchpeps.results.curves import StructureFactor


class Broadening(NamedTuple):
    """What is None follows from the poles."""

    width: float | None
    lineshape: str
    omega: Tensor | None
    points: int  # of the energies, if `omega` is None

    @staticmethod
    def checked(width: float | None, lineshape: str, omega: Array) -> "Broadening":
        """`omega` is the energies, their number, or a tuple of the first and the last."""
        one_of(lineshape, "lineshape", "lorentzian", "gaussian")
        if width is not None and not 0 < width < math.inf:
            raise ValueError(f"broadening must be positive; got {width}")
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
        if self.omega is None:
            most, places = weights.max(1, keepdim=True)
            seen = most >= defaults.VISIBLE_WEIGHT * most.median()  # not at the Γ of a magnet
            brightest = energies.nan_to_num().gather(1, places)[seen]
            top = 2 * max(float(brightest.max()), scale / 10)  # a band at zero needs a range too
            omega = _grid(0, top, self.points, weights)
        else:
            omega = self.omega.to(weights)
        return StructureFactor(
            energies=energies,
            errors=errors,
            weights=weights,
            omega=omega,
            broadening=self.width
            or defaults.BROADENING_SHARE * (float(omega.abs().max()) or scale),
            lineshape=self.lineshape,
            tensor=tensor if components else None,
            **curve,
        )


def _grid(first: float, last: float, count: int, like: Tensor) -> Tensor:
    return torch.linspace(first, last, count, dtype=like.dtype, device=like.device)
