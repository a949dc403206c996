"""One run of L-BFGS on the energy, at a fixed D."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.environments.fixed_point import FixedPoint
from torchpeps.environments.lagrangian import stationary_point
from torchpeps.environments.paths import converge, follow, linearise
from torchpeps.environments.response import Tally
from torchpeps.environments.truncation import Truncation
from torchpeps.environments.windows import site_metrics, total
from torchpeps.lattice import Cell, symmetrise
from torchpeps.linalg import lbfgs


class Landscape(NamedTuple):
    """The energy per site as a function of the cell's tensors, in units of the model's scale."""

    terms: Tensor
    cell: Cell
    symmetric: bool

    def energy(self, point: FixedPoint) -> float:
        return float(total(point, point.background, self.terms).real) / len(self.cell)

    def environment(
        self, tensors: Tensor, chi: int, precision: float, start: FixedPoint | None = None
    ) -> FixedPoint:
        return converge(tensors, self.cell, self.symmetric, Truncation(chi), precision, start)

    def gradient(self, point: FixedPoint, precision: float) -> Tensor:
        gradient, _ = stationary_point(linearise(point), self.terms, precision**0.5 / 100, Tally())
        return gradient / len(self.cell)

    def allowed(self, tensors: Tensor) -> Tensor:
        """The nearest tensors of norm 1 that have the symmetry."""
        tensors = symmetrise(tensors) if self.symmetric else tensors
        return tensors / torch.linalg.vector_norm(tensors, dim=(1, 2, 3, 4, 5), keepdim=True)


@dataclass
class Descent:
    """Everything that a run needs to go on, bit for bit."""

    point: FixedPoint
    gradient: Tensor
    history: list[float]  # of the energy
    moves: list[Tensor] = field(default_factory=list)
    changes: list[Tensor] = field(default_factory=list)
    failures: int = 0  # line searches in a row

    @staticmethod
    def begin(landscape: Landscape, tensors: Tensor, chi: int) -> "Descent":
        point = landscape.environment(landscape.allowed(tensors), chi, 1e-10)
        return Descent(point, landscape.gradient(point, 1e-10), [landscape.energy(point)])

    @property
    def energy(self) -> float:
        return self.history[-1]

    @property
    def tensors(self) -> Tensor:
        return self.point.ket[: len(self.point.cell)]

    @property
    def steps(self) -> int:
        return len(self.history) - 1

    @property
    def slope(self) -> float:
        return float(self.gradient.norm())

    def converged(self, tolerance: float) -> bool:
        """The gradient vanishes or, in a flat valley, it is small and the energy has settled."""
        recent = self.history[-defaults.SETTLING_STEPS :]
        settled = len(recent) == defaults.SETTLING_STEPS and recent[0] - recent[-1] < tolerance / 10
        flat = (settled or self.failures >= 2) and self.slope < 1000 * tolerance
        return self.point.converged and (self.slope < tolerance or flat)

    def descend(
        self, landscape: Landscape, chi: int, tolerance: float, limit: int
    ) -> Iterator[None]:
        """Descend, and yield after each step."""
        while self.steps < limit and self.failures < 2 and not self.converged(tolerance):
            # The energy must be known better than the gain that a step can bring.
            precision = min(max(1e-3 * self.slope**2, 1e-13), 1e-7)
            self._step(landscape, chi, precision)
            if self.failures or self.steps % defaults.RECUT_STEPS == 0:
                self._recut(landscape, chi, precision)
            yield

    def _step(self, landscape: Landscape, chi: int, precision: float) -> None:
        direction = lbfgs.direction(self.gradient, self.moves, self.changes, self._preconditioner())
        trials: list[tuple[FixedPoint, float]] = []

        def energy_at(step: float) -> float:
            tensors = landscape.allowed(self.tensors + step * direction)
            try:
                point = follow(tensors, self.point, precision)
                if not point.converged:  # a multiplet has run into the cut
                    point = landscape.environment(tensors, chi, precision, self.point)
            except (ValueError, torch.linalg.LinAlgError):  # type: ignore[attr-defined]
                return math.inf  # the step has no environment
            trials[:] = [(point, landscape.energy(point))]
            return trials[0][1] if point.converged or not self.point.converged else math.inf

        longest = defaults.LONGEST_STEP / max(float(direction.norm()), 1e-300)
        slope = float(lbfgs.dot(self.gradient, direction))
        if slope >= 0 or lbfgs.backtrack(energy_at, self.energy, slope, min(1, longest)) is None:
            self.moves, self.changes, self.failures = [], [], self.failures + 1
            return
        point, energy = trials[0]
        gradient = landscape.gradient(point, precision)
        move, change = point.ket[: len(gradient)] - self.tensors, gradient - self.gradient
        if lbfgs.dot(move, change) > 1e-8 * move.norm() * change.norm():
            self.moves = [*self.moves, move][-defaults.LBFGS_MEMORY :]
            self.changes = [*self.changes, change][-defaults.LBFGS_MEMORY :]
        else:  # downhill from a saddle the past says nothing about the curvature ahead
            self.moves, self.changes = [], []
        self.point, self.gradient, self.failures = point, gradient, 0
        self.history.append(energy)

    def _recut(self, landscape: Landscape, chi: int, precision: float) -> None:
        """Line searches hold the cut still. Between them it moves to the spectrum's present gap."""
        self.point = landscape.environment(self.tensors, chi, precision, self.point)
        energy = landscape.energy(self.point)
        if abs(energy - self.energy) > 10 * precision or self.failures:
            self.gradient = landscape.gradient(self.point, precision)
        self.history[-1] = energy

    def _preconditioner(self) -> lbfgs.Preconditioner:
        """The inverse of each site's environment, with a shift that fades with the gradient."""
        metrics = site_metrics(self.point)
        values, vectors = torch.linalg.eigh((metrics + metrics.mH) / 2)
        shift = min(max(self.slope, 1e-6), 0.1)
        inverse = (vectors / (values.abs() + shift)[:, None]) @ vectors.mH
        return lambda gradient: (gradient.flatten(2) @ inverse.mT).view(gradient.shape)
