"""One run of L-BFGS on the energy, at a fixed D."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.contraction.fixed_point import FixedPoint
from torchpeps.contraction.windows import site_metrics
from torchpeps.groundstate.landscape import Landscape, Reading
from torchpeps.linalg import lbfgs
from torchpeps.linalg.subspaces import hermitian

_SETTLING_STEPS = 20  # whose gains tell whether the energy has stopped falling
_RECUT_STEPS = 5  # between two choices of the environment's cut
_MOST_FAILURES = 2  # of the line search in a row
_FRUITLESS_CUTS = 3  # abandoned in a row with no gain, after which a run ends
_GRACE_STEPS = 8  # before a trial that lags behind is given up
_COARSE_TRUNCATION = 0.06  # beyond it a general descent gains more from the cut than from the model
_LONGEST_STEP = 0.2  # for tensors of norm 1
_LBFGS_MEMORY = 50
_GUIDED_STEPS = 25  # at the small χ, before the full one is asked again
_GUIDED_FALL = 1e-2  # of the gradient; by then the tilt toward the full χ is out of date
_CONFIRMED_SHARE = 0.5  # of the small χ's gain: if the full χ finds less, it goes on alone
_GUIDE_TRUNCATION = 0.02  # beyond it, values that cross at a general cut stop the small χ's descent


class Stage(NamedTuple):
    """The χ of one run, and when the run ends."""

    chi: int
    tolerance: float  # on the gradient
    limit: int  # steps
    rival: float | None = None  # a trial ends as soon as it cannot get below this energy
    guide: int | None = None  # a smaller χ that takes the steps while the full one confirms them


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
    failed_guides: int = 0  # stretches at the small χ that the full one did not confirm

    @staticmethod
    def begin(
        landscape: Landscape, tensors: Tensor, chi: int, before: "Descent | None" = None
    ) -> "Descent":
        """A run, which may inherit the environment and the curvature of one at a smaller χ."""
        tensors, start = landscape.allowed(tensors), before.point if before else None
        accuracy = landscape.accuracy(before.slope if before else math.inf)
        while True:
            reading = landscape.read(landscape.environment(tensors, chi, accuracy, start), accuracy)
            gradient = reading.gradient()
            if accuracy**2 <= 10 * (needed := landscape.accuracy(float(gradient.norm()))) ** 2:
                break
            accuracy, start = needed, reading.point
        run = Descent(reading.point, gradient, [reading.energy])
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

    def accuracy(self, landscape: Landscape) -> float:
        """For the next step."""
        return landscape.accuracy(self.slope)

    def converged(self, tolerance: float) -> bool:
        """The gradient vanishes or, in a flat valley, it is small and the energy has settled."""
        enough = len(self.gains) == _SETTLING_STEPS and self.steps > 0
        settled = enough and sum(self.gains) < tolerance / 10
        flat = (settled or self.stuck) and self.slope < min(
            1000 * tolerance, defaults.FLAT_GRADIENT
        )
        return self.point.converged and (self.slope < tolerance or flat)

    @property
    def stuck(self) -> bool:
        """No line search succeeds, or all that is gained at one cut is lost at the next."""
        since_best = self.corrections[::-1].index(min(self.corrections)) if self.corrections else 0
        return self.failures >= _MOST_FAILURES or since_best >= _FRUITLESS_CUTS

    def hopeless(self, rival: float, limit: int) -> bool:
        """Whether a run at a small χ is not worth going on with.

        It has run into the truncation, or at its present pace it cannot beat a rival's energy.
        """
        if self.corrections or (self._coarse and self.steps >= _GRACE_STEPS // 2):
            return True
        if self.steps < _GRACE_STEPS:
            return False
        recent = self.gains[-_GRACE_STEPS // 2 :]
        reach = self.energy - sum(recent) / len(recent) * (limit - self.steps)
        return not self.point.converged or reach > rival

    def descend(self, landscape: Landscape, stage: Stage) -> Iterator[None]:
        """Descend to the end of the stage, and yield after each step or guided stretch."""
        while self.steps < stage.limit and not (self.stuck or self.converged(stage.tolerance)):
            if stage.rival is not None and self.hopeless(stage.rival, stage.limit):
                return
            if stage.guide and not self.failed_guides:
                guide = self._guided(landscape, stage.guide, stage)
                self.failed_guides += not (
                    guide.steps and self._follow(guide, landscape, stage.chi)
                )
            else:
                self.step(landscape, stage.chi)
                due = self.failures or self.steps % _RECUT_STEPS == 0
                if due and landscape.tilt is None:  # a tilt holds for one cut
                    self.recut(landscape, stage.chi)
                    self.failures += _MOST_FAILURES * self._exploits_the_cut(landscape, stage.chi)
            yield

    def step(self, landscape: Landscape, chi: int) -> None:
        direction = lbfgs.direction(self.gradient, self.moves, self.changes, self._preconditioner())
        direction = landscape.restricted(direction)
        slope = float(lbfgs.dot(self.gradient, direction))
        longest = min(1, _LONGEST_STEP / max(float(direction.norm()), 1e-300))
        accuracy, trials = self.accuracy(landscape), list[Reading]()

        def energy_at(step: float) -> float:
            tensors = landscape.allowed(self.tensors + step * direction)
            if (point := landscape.moved(self.point, tensors, chi, accuracy)) is None:
                return math.inf
            trials[:] = [landscape.read(point, accuracy)]
            return trials[0].energy

        if slope >= 0 or lbfgs.backtrack(energy_at, self.energy, slope, longest) is None:
            self.moves, self.changes, self.failures = [], [], self.failures + 1
            return
        (point, energy, _), gradient = trials[0], trials[0].gradient()
        move, change = point.ket[: len(gradient)] - self.tensors, gradient - self.gradient
        if lbfgs.dot(move, change) > 1e-8 * move.norm() * change.norm():
            self.moves = [*self.moves, move][-_LBFGS_MEMORY:]
            self.changes = [*self.changes, change][-_LBFGS_MEMORY:]
        else:  # downhill from a saddle the past says nothing about the curvature ahead
            self.moves, self.changes = [], []
        self.point, self.gradient, self.failures = point, gradient, 0
        self.gains = [*self.gains, self.energy - energy][-_SETTLING_STEPS:]
        self.steps += 1
        self.history.append(energy)

    def recut(self, landscape: Landscape, chi: int) -> None:
        """Line searches hold the cut still. Between them it moves to the spectrum's present gap.

        It stays if that would undo the last step, so that near the optimum the descent sees one
        smooth function. Only a cut at which no step succeeds is abandoned at any price.
        """
        accuracy = self.accuracy(landscape)
        point = landscape.environment(self.tensors, chi, accuracy, self.point)
        same = not point.symmetric and torch.equal(point.weights > 0, self.point.weights > 0)
        if same and not self.failures:
            self.point = point
            return
        _, energy, gradient = landscape.read(point, accuracy)
        if len(self.history) > 1 and energy > self.history[-2]:
            if not self.failures:
                return
            self.corrections.append(energy)
        if abs(energy - self.energy) > 10 * accuracy**2 or self.failures:
            self.gradient = gradient()
        self.point = point
        self.history = joined(self.history[:-1], [energy])

    @property
    def _coarse(self) -> bool:
        return not self.point.symmetric and self.point.truncation > _COARSE_TRUNCATION

    def _exploits_the_cut(self, landscape: Landscape, chi: int) -> bool:
        """Whether its gains have begun to grow again, and twice the χ confirms none of them.

        Near a product state the true energy is almost flat along tensors that a given χ contracts
        ever worse. The descent then falls into the truncation's error, and spoils the state.
        """
        gains = self.gains
        if not self._coarse or len(gains) < _SETTLING_STEPS:
            return False
        if sum(gains[-_RECUT_STEPS:]) <= sum(gains[:_RECUT_STEPS]):
            return False
        return landscape.energy_at(self.tensors, 2 * chi, self.point) > self.energy + sum(gains)

    def _guided(self, landscape: Landscape, chi: int, stage: Stage) -> "Descent":
        """A stretch at a small χ, in a landscape that is tilted to start with this run's gradient.

        That landscape has the same optimum, and its steps cost a fraction.
        """
        guide = Descent.begin(landscape, self.tensors, chi, self)
        tilted = landscape._replace(tilt=self.gradient - guide.gradient)
        guide.gradient, guide.history = self.gradient, [guide.energy + tilted.lift(guide.point)]
        smooth = landscape.symmetric or guide.point.truncation < _GUIDE_TRUNCATION
        steps = min(_GUIDED_STEPS + self.steps, stage.limit - self.steps)
        if smooth and guide.point.converged:
            for _ in guide.descend(tilted, Stage(chi, stage.tolerance, steps)):
                if guide.failures or guide.slope < _GUIDED_FALL * self.slope:
                    break
        return guide

    def _follow(self, guide: "Descent", landscape: Landscape, chi: int) -> bool:
        """Go where the guide went if that is downhill. Returns whether its gain is confirmed."""
        accuracy = guide.accuracy(landscape)
        if (point := landscape.moved(self.point, guide.tensors, chi, accuracy)) is None:
            return False
        _, energy, gradient = landscape.read(point, accuracy)
        if (gain := self.energy - energy) <= 0:
            return False
        self.point, self.gradient = point, gradient()
        self.moves, self.changes, self.gains = guide.moves, guide.changes, guide.gains
        self.history.append(energy)
        self.steps += guide.steps
        self.recut(landscape, chi)
        return gain > _CONFIRMED_SHARE * (guide.history[0] - guide.energy) and not guide.failures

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
