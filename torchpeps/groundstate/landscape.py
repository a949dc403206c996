"""What a descent sees: the energy and its gradient, to the accuracy that it asks for."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.contraction.bond_gauge import balance
from torchpeps.contraction.fixed_point import FixedPoint
from torchpeps.contraction.network import converge, follow
from torchpeps.contraction.terms import Terms
from torchpeps.contraction.truncation import Truncation
from torchpeps.contraction.windows import total
from torchpeps.geometry.grid import Cell, symmetrise
from torchpeps.groundstate.restraint import penalty
from torchpeps.linalg import lbfgs
from torchpeps.response.channel_sums import Tally
from torchpeps.response.derivatives import energy_gradient
from torchpeps.response.gradient_general import energy_and_gradient
from torchpeps.symmetry.charges import Charges

_ACCURACY_SHARE = 0.1  # of the gradient's norm, for the environments and solves of a line search
_C4V_ACCURACIES = 1e-13**0.5, 1e-5**0.5  # its bounds
_GENERAL_ACCURACIES = 1e-10, 5e-4  # above, faint states still trade places and no step is linear


class Reading(NamedTuple):
    """The landscape at one point. On the C4v path a refused step never pays for a gradient."""

    point: FixedPoint
    energy: float
    gradient: Callable[[], Tensor]


class Landscape(NamedTuple):
    """The energy per site as a function of the cell's tensors, in units of the model's scale.

    An `accuracy` is that of the gradient. The energy is then good to its square.
    """

    terms: Terms
    cell: Cell
    symmetric: bool
    free: Tensor | None = None  # 1 for the entries that may change, if not all may
    cuts: Truncation = Truncation(1)  # how they are chosen, at whatever χ
    tilt: Tensor | None = None  # a gradient that is added everywhere
    charges: Charges | None = None  # of a symmetry that the tensors keep
    restrained: bool = False  # whether the energy has the `penalty` of `restraint.py`

    def accuracy(self, slope: float) -> float:
        """For a step down this slope: the energy must be known better than the step's gain."""
        best, worst = _C4V_ACCURACIES if self.symmetric else _GENERAL_ACCURACIES
        return min(max(_ACCURACY_SHARE * slope, best), worst)

    @torch.inference_mode()
    def energy(self, point: FixedPoint) -> float:
        """Without the tilt, and no more accurate than the environment."""
        return float(total(point, point.background, self.terms).real) / len(self.cell)

    def energy_at(
        self,
        tensors: Tensor,
        chi: int,
        start: FixedPoint | None = None,
        tolerance: float = defaults.ENERGY_TOLERANCE,
    ) -> float:
        """The same for tensors whose gradient is of no interest."""
        cuts = self._cuts(chi)._replace(energy_only=True)
        return self.energy(self._converged(tensors, cuts, tolerance, start))

    def environment(
        self, tensors: Tensor, chi: int, accuracy: float, start: FixedPoint | None = None
    ) -> FixedPoint:
        """With the cuts chosen anew, for which it must have settled."""
        tolerance = min(self._tolerance(accuracy), defaults.SETTLED_CHANGE / 2)
        return self._converged(tensors, self._cuts(chi), tolerance, start)

    def moved(
        self, point: FixedPoint, tensors: Tensor, chi: int, accuracy: float
    ) -> FixedPoint | None:
        """The environment of nearby tensors with the same cut, or None if they have none."""
        try:
            new = follow(tensors, point, self._cuts(point.chi), self._tolerance(accuracy))
            if self.symmetric and not new.converged:  # a multiplet has run into the cut
                new = self.environment(tensors, chi, accuracy, point)
        except (ValueError, torch.linalg.LinAlgError):  # type: ignore[attr-defined]
            return None
        return new if new.converged or not point.converged else None

    def gradient_converges(self, point: FixedPoint, accuracy: float) -> bool:
        self.read(point, accuracy, tally := Tally()).gradient()
        return tally.converged

    def read(self, point: FixedPoint, accuracy: float, tally: Tally | None = None) -> Reading:
        def tilted(gradient: Tensor) -> Tensor:
            gradient = self.restricted(gradient) / len(self.cell)
            return gradient if self.tilt is None else gradient + self.tilt

        lift, tally = self.lift(point), tally or Tally()
        if self.symmetric:
            solve = point, self.terms, accuracy / 10
            energy = self.energy(point)
            return Reading(point, energy + lift, lambda: tilted(energy_gradient(*solve, tally)))
        extra = penalty if self.restrains(point) else None
        energy, gradient = energy_and_gradient(point, self.terms, accuracy, tally, extra)
        return Reading(point, energy / len(self.cell) + lift, lambda: tilted(gradient))

    def restrains(self, point: FixedPoint) -> bool:
        return self.restrained and bool(penalty(point, point.background))

    def lift(self, point: FixedPoint) -> float:
        """What the tilt adds to the energy."""
        return 0 if self.tilt is None else float(lbfgs.dot(self.tilt, point.ket[: len(self.cell)]))

    def restricted(self, direction: Tensor) -> Tensor:
        direction = self.charges.neutral(direction) if self.charges else direction
        return direction if self.free is None else self.free * direction

    def symmetrised(self, tensors: Tensor) -> Tensor:
        """The nearest tensors of norm 1 that have the symmetry."""
        tensors = symmetrise(tensors) if self.symmetric else tensors
        return tensors / torch.linalg.vector_norm(tensors, dim=(1, 2, 3, 4, 5), keepdim=True)

    def allowed(self, tensors: Tensor) -> Tensor:
        """The same in the balanced gauge, lest the descent seek a gauge that spoils the cut."""
        tensors = self.charges.neutral(tensors) if self.charges else tensors
        return self.symmetrised(tensors) if self.symmetric else balance(tensors, self.cell)[0]

    def _cuts(self, chi: int) -> Truncation:
        return self.cuts._replace(chi=chi, for_descent=True)

    def _tolerance(self, accuracy: float) -> float:
        """Of the environment. Only on the general path is the energy free of its first order."""
        return accuracy**2 if self.symmetric else accuracy

    def _converged(
        self, tensors: Tensor, cuts: Truncation, tolerance: float, start: FixedPoint | None
    ) -> FixedPoint:
        limit = None if self.symmetric else defaults.CTMRG_ROUND_STEPS
        state = tensors, self.cell, self.symmetric
        return converge(*state, cuts, tolerance, start, max_steps=limit)
