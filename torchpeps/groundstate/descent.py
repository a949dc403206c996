"""One run of L-BFGS on the energy, at a fixed D."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.contraction.bond_gauge import balance
from torchpeps.contraction.fixed_point import FixedPoint
from torchpeps.contraction.network import converge, follow
from torchpeps.contraction.terms import Terms
from torchpeps.contraction.truncation import Truncation
from torchpeps.contraction.windows import site_metrics, total
from torchpeps.grid import Cell, symmetrise
from torchpeps.linalg import lbfgs
from torchpeps.linalg.subspaces import hermitian
from torchpeps.response.channel_sums import Tally
from torchpeps.response.derivatives import energy_gradient
from torchpeps.symmetry.charges import Charges


class Landscape(NamedTuple):
    """The energy per site as a function of the cell's tensors, in units of the model's scale."""

    terms: Terms
    cell: Cell
    symmetric: bool
    free: Tensor | None = None  # 1 for the entries that may change, if not all may
    cuts: Truncation = Truncation(1)  # how they are chosen, at whatever χ
    tilt: Tensor | None = None  # a gradient that is added everywhere
    charges: Charges | None = None  # of a symmetry that the tensors keep

    @torch.inference_mode()
    def energy(self, point: FixedPoint) -> float:
        energy = total(point, point.background, self.terms).real / len(self.cell)
        if self.tilt is not None:
            energy = energy + lbfgs.dot(self.tilt, point.ket[: len(self.cell)])
        return float(energy)

    def environment(
        self, tensors: Tensor, chi: int, precision: float, start: FixedPoint | None = None
    ) -> FixedPoint:
        truncation = self.cuts._replace(chi=chi, energy_only=True)
        limit = None if self.symmetric else defaults.CTMRG_ROUND_STEPS
        state = tensors, self.cell, self.symmetric
        return converge(*state, truncation, precision, start, max_steps=limit)

    def gradient(self, point: FixedPoint, precision: float) -> Tensor:
        gradient = energy_gradient(point, self.terms, precision**0.5 / 10, Tally())
        gradient = self.restricted(gradient) / len(self.cell)
        return gradient if self.tilt is None else gradient + self.tilt

    def moved(
        self, point: FixedPoint, tensors: Tensor, chi: int, precision: float
    ) -> FixedPoint | None:
        """The environment of nearby tensors with the same cut, or None if they have none."""
        try:
            new = follow(tensors, point, precision)
            if self.symmetric and not new.converged:  # a multiplet has run into the cut
                new = self.environment(tensors, chi, precision, point)
        except (ValueError, torch.linalg.LinAlgError):  # type: ignore[attr-defined]
            return None
        return new if new.converged or not point.converged else None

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


@dataclass
class Descent:
    """Everything that a run needs to go on, bit for bit. Its history never rises."""

    point: FixedPoint
    gradient: Tensor
    history: list[float]  # of the energy
    moves: list[Tensor] = field(default_factory=list)
    changes: list[Tensor] = field(default_factory=list)
    failures: int = 0  # line searches in a row
    steps: int = 0
    gains: list[float] = field(default_factory=list)  # of the last steps, also at a smaller χ
    corrections: list[float] = field(default_factory=list)  # the energies after abandoned cuts
    failed_guides: int = 0  # of `shortcuts.py`

    @staticmethod
    def begin(
        landscape: Landscape, tensors: Tensor, chi: int, before: "Descent | None" = None
    ) -> "Descent":
        """A run, which may inherit the environment and the curvature of one at a smaller χ."""
        tensors, start = landscape.allowed(tensors), before.point if before else None
        precision = precision_for(before.slope if before else math.inf)
        while True:
            point = landscape.environment(tensors, chi, precision, start)
            gradient = landscape.gradient(point, precision)
            if precision <= 10 * (needed := precision_for(float(gradient.norm()))):
                break
            precision, start = needed, point
        run = Descent(point, gradient, [landscape.energy(point)])
        if before:
            run.moves, run.changes, run.gains = before.moves, before.changes, before.gains
        return run

    @property
    def energy(self) -> float:
        return self.history[-1]

    @property
    def tensors(self) -> Tensor:
        return self.point.ket[: len(self.point.cell)]

    @property
    def slope(self) -> float:
        return float(self.gradient.norm())

    def converged(self, tolerance: float) -> bool:
        """The gradient vanishes or, in a flat valley, it is small and the energy has settled."""
        enough = len(self.gains) == defaults.SETTLING_STEPS and self.steps > 0
        settled = enough and sum(self.gains) < tolerance / 10
        flat = (settled or self.stuck) and self.slope < 1000 * tolerance
        return self.point.converged and (self.slope < tolerance or flat)

    @property
    def stuck(self) -> bool:
        """No line search succeeds, or all that is gained at one cut is lost at the next."""
        since_best = self.corrections[::-1].index(min(self.corrections)) if self.corrections else 0
        return self.failures >= 2 or since_best >= defaults.VAIN_CUTS

    def hopeless(self, rival: float, limit: int) -> bool:
        """Whether a run at a small χ is not worth going on with.

        It has run into the truncation, or at its present pace it cannot beat a rival's energy.
        """
        coarse = not self.point.symmetric and self.point.truncation > defaults.COARSE_TRUNCATION
        if self.corrections or (coarse and self.steps >= defaults.GRACE_STEPS // 2):
            return True
        if self.steps < defaults.GRACE_STEPS:
            return False
        recent = self.gains[-defaults.GRACE_STEPS // 2 :]
        reach = self.energy - sum(recent) / len(recent) * (limit - self.steps)
        return not self.point.converged or reach > rival

    def descend(
        self,
        landscape: Landscape,
        chi: int,
        tolerance: float,
        limit: int,
        rival: float | None = None,
    ) -> Iterator[None]:
        """Descend, and yield after each step. With a `rival` it ends once it is `hopeless`."""
        while self.steps < limit and not self.stuck and not self.converged(tolerance):
            if rival is not None and self.hopeless(rival, limit):
                return
            precision = precision_for(self.slope)
            self.step(landscape, chi, precision)
            if self.failures or self.steps % defaults.RECUT_STEPS == 0:
                self.recut(landscape, chi, precision)
            yield

    def step(self, landscape: Landscape, chi: int, precision: float) -> None:
        direction = lbfgs.direction(self.gradient, self.moves, self.changes, self._preconditioner())
        direction = landscape.restricted(direction)
        trials: list[tuple[FixedPoint, float]] = []

        def energy_at(step: float) -> float:
            tensors = landscape.allowed(self.tensors + step * direction)
            if (point := landscape.moved(self.point, tensors, chi, precision)) is None:
                return math.inf
            trials[:] = [(point, landscape.energy(point))]
            return trials[0][1]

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
        self.gains = [*self.gains, self.energy - energy][-defaults.SETTLING_STEPS :]
        self.steps += 1
        self.history.append(energy)

    def recut(self, landscape: Landscape, chi: int, precision: float) -> None:
        """Line searches hold the cut still. Between them it moves to the spectrum's present gap.

        It stays if that would undo the last step, so that near the optimum the descent sees one
        smooth function. Only a cut at which no step succeeds is abandoned at any price.
        """
        point = landscape.environment(self.tensors, chi, precision, self.point)
        energy = landscape.energy(point)
        if len(self.history) > 1 and energy > self.history[-2]:
            if not self.failures:
                return
            self.corrections.append(energy)
        if abs(energy - self.energy) > 10 * precision or self.failures:
            self.gradient = landscape.gradient(point, precision)
        self.point = point
        self.history = joined(self.history[:-1], [energy])

    def _preconditioner(self) -> lbfgs.Preconditioner:
        """The inverse of each site's environment, with a shift that fades with the gradient."""
        metrics = site_metrics(self.point)
        values, vectors = torch.linalg.eigh(hermitian(metrics))
        shift = min(max(self.slope, 1e-6), 0.1)
        inverse = (vectors / (values.abs() + shift)[:, None]) @ vectors.mH
        return lambda gradient: (gradient.flatten(2) @ inverse.mT).view(gradient.shape)


def joined(earlier: list[float], later: list[float]) -> list[float]:
    """Two histories, without the energies that a new cut or χ has shown to be too low."""
    return [*(energy for energy in earlier if energy >= later[0]), *later]


def precision_for(slope: float) -> float:
    """The energy must be known better than the gain that a step can bring."""
    return min(max(defaults.PRECISION_SHARE * slope**2, 1e-13), 1e-5)
