"""The runs of one search: trials at each D and a small χ, then the winner's way to the full χ."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from torch import Tensor

from torchpeps import defaults
from torchpeps.groundstate.ansatz import is_exact
from torchpeps.groundstate.checkpoint import Checkpoint
from torchpeps.groundstate.descent import Descent, Stage
from torchpeps.groundstate.landscape import Landscape
from torchpeps.groundstate.pitch import best_pitch
from torchpeps.groundstate.plan import Plan
from torchpeps.groundstate.simple_update import simple_update
from torchpeps.groundstate.starts import (
    Start,
    fresh_starts,
    padded,
    perturbed_starts,
    uses_all_bond_states,
)
from torchpeps.runtime.progress import Progress

_TRIAL_TOLERANCE = 1e-3  # on the gradient; by then the energy tells two minima apart
_PITCH_TOLERANCE = 3e-4  # on the gradient, while a spiral's pitch is optimised
_MORE_ROUNDS = 3  # of starts; the lowest minimum of NiPS₃'s model draws one start in three
_SAME_MINIMUM = 0.005  # of the gain over the product state


@dataclass
class Stages:
    """The search in one order. The names of its runs begin with `prefix`."""

    plan: Plan
    saved: Checkpoint
    seed: int
    tolerance: float
    max_steps: int
    progress: bool | None
    prefix: str = ""
    pitch_directions: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    _evolved: list[Tensor] = field(default_factory=list)  # the simple update at each D from 2
    _best: Descent | None = None  # of the trials at the last D, unless the product state is
    _thorough: bool = False  # start again until the lowest minimum has been found twice

    @property
    def scale(self) -> float:
        """From the runs' energies to those per spin."""
        return self.plan.model.scale / self.plan.model.spins_per_tensor

    def trial(self, D: int, chi: int, rival: float) -> Descent:
        """The best state at a small χ. Runs that cannot get below `rival` end early.

        Its starts are the same for every seed, so that the order is too.
        """
        seed, self.seed, self._thorough = self.seed, 0, True
        tensors, won = self._grown(D, chi, rival)
        self.seed, self._thorough = seed, False
        if won:
            return won[0]
        return self._heir(f"product-D{D}", tensors, self._trial_chi(D, chi))

    def try_own_seed(self, D: int, chi: int) -> None:
        """After `trial`, whose result it may replace."""
        if self.seed and self._best:
            starts = self._fresh_starts(self.plan.product_tensors, self.seed)
            runs = self._trials(f"D{D}-seed-", starts, self._trial_chi(D, chi), self._best.energy)
            self._best = _lowest([self._best, *runs])

    def optimum(self, D: int, chi: int) -> list[Descent]:
        """The runs at the final D, each of which starts where the one before ended."""
        plan, small = self.plan, self._trial_chi(D, chi)
        if plan.hopeless:
            start = perturbed_starts(plan.product_tensors, D, self.seed, everywhere=False)[0]
            runs = [self._trial("final", "trial", start, small, math.inf)]
        else:
            tensors, runs = self._grown(D, chi)
            if "head start" in self.saved.runs:  # a stage of checkpoints of format version 2
                runs.append(self.saved.runs["head start"])
            runs.append(self.continued(runs[-1] if runs else tensors, chi))
        self.saved.save(force=True)
        return runs

    def continued(self, before: Descent | Tensor, chi: int) -> Descent:
        """To the optimum at this χ, guided by the trials' χ."""
        run = self._heir(f"chi{chi}", before, chi)
        small = self._trial_chi(run.tensors.shape[-1], chi)
        stage = Stage(chi, self.tolerance, self.max_steps, guide=small if small < chi else None)
        return self._descend(run, self.plan.landscape, stage, f"chi = {chi}")

    def _trial_chi(self, D: int, chi: int) -> int:
        return min(chi, defaults.trial_chi(D, self.plan.landscape.symmetric))

    def _grown(self, D: int, chi: int, rival: float = math.inf) -> tuple[Tensor, list[Descent]]:
        """Tensors of the final D, and the trial that found them, if one did."""
        plan = self.plan
        tensors = plan.product_tensors if plan.initial is None else plan.initial
        if plan.landscape.charges:  # noise, for it may have more symmetry than is asked
            starts = perturbed_starts(tensors, D, self.seed, everywhere=True)
            small = self._trial_chi(D, chi)
            best = _lowest(self._trials(f"D{D}-", [Start(tensors), starts[0]], small, rival))
            return best.tensors, [best]
        if plan.initial is None:
            energy, sizes = plan.product.energy, range(2 + len(self._evolved), D + 1)
        elif plan.extra_symmetry or not uses_all_bond_states(padded(tensors, D)):
            small = self._trial_chi(tensors.shape[-1], chi)
            energy = plan.landscape.energy_at(tensors, small, tolerance=defaults.EXACT_GAIN / 10)
            sizes = range(D, D + 1)
        else:
            return tensors, []
        for size in () if is_exact(plan.landscape.terms.local, energy) else sizes:
            self._grow(self._best.tensors if self._best else tensors, size, chi, rival)
        return (self._best.tensors, [self._best]) if self._best else (padded(tensors, D), [])

    def _grow(self, smaller: Tensor, D: int, chi: int, rival: float) -> None:
        plan, small = self.plan, self._trial_chi(D, chi)
        if plan.initial is None:
            self._evolved.append(simple_update(plan.landscape, plan.bases[:, 0], D))
            starts = self._fresh_starts(smaller, self.seed)
        else:
            starts = perturbed_starts(smaller, D, self.seed, plan.extra_symmetry)
        if turning := len(self.pitch_directions) > 0:  # a better pitch may yet beat the rival
            rival = math.inf
        runs = self._trials(f"D{D}-", starts, small, rival)
        for n in range(1, 1 + _MORE_ROUNDS * self._thorough):
            lowest, second = sorted(run.energy for run in runs)[:2]
            if (
                lowest > rival
                or second - lowest
                <= _SAME_MINIMUM * abs(plan.product.energy - lowest) + _TRIAL_TOLERANCE**2
            ):
                break
            runs += self._trials(f"D{D}-{n}-", self._fresh_starts(smaller, -n), small, lowest)
        best = _lowest(runs)
        # Round an exact product state the energy is too flat for a descent to arrive.
        eigenstate = plan.variance < defaults.EXACT_GAIN**2
        if eigenstate and best.energy > plan.product.energy - _TRIAL_TOLERANCE**2:
            self._best = None
        elif turning and best.point.converged:
            relax = partial(self._at_pitch, small)
            self.plan, self._best = best_pitch(plan, best, self.pitch_directions, relax)
        else:
            self._best = best

    def _fresh_starts(self, smaller: Tensor, seed: int) -> list[Start]:
        return fresh_starts(self.plan.landscape, self.plan.bases, self._evolved, smaller, seed)

    def _trials(self, name: str, starts: list[Start], chi: int, rival: float) -> list[Descent]:
        """They do not rival each other, for the start that leads lowest may be the slowest."""
        numbered = enumerate(starts)
        return [self._trial(f"{name}{n}", f"trial {n + 1}", x, chi, rival) for n, x in numbered]

    def _trial(self, name: str, title: str, start: Start, chi: int, rival: float) -> Descent:
        landscape = self.plan.landscape._replace(free=start.free)
        run = self._run(name, lambda: Descent.begin(landscape, start.tensors, chi))
        stage = self._short_stage(chi, _TRIAL_TOLERANCE)._replace(rival=rival)
        return self._descend(run, landscape, stage, title)

    def _at_pitch(self, chi: int, number: int, plan: Plan, before: Descent) -> Descent:
        begin = partial(Descent.begin, plan.landscape, before.tensors, chi, before)
        run = self._run(f"D{before.tensors.shape[-1]}-pitch{number}", begin)
        stage = self._short_stage(chi, _PITCH_TOLERANCE)
        return self._descend(run, plan.landscape, stage, f"pitch {number + 1}")

    def _short_stage(self, chi: int, tolerance: float) -> Stage:
        return Stage(chi, max(self.tolerance, tolerance), min(defaults.TRIAL_STEPS, self.max_steps))

    def _heir(self, name: str, before: Descent | Tensor, chi: int) -> Descent:
        """A run that inherits the tensors of the one before, and what that one has learnt."""
        earlier = before if isinstance(before, Descent) else None
        tensors = before.tensors if isinstance(before, Descent) else before
        return self._run(name, lambda: Descent.begin(self.plan.landscape, tensors, chi, earlier))

    def _run(self, name: str, begin: Callable[[], Descent]) -> Descent:
        """The saved run of this name, or else a new one."""
        if self.prefix + name not in self.saved.runs:
            self.saved.runs[self.prefix + name] = begin()
        return self.saved.runs[self.prefix + name]

    def _descend(self, run: Descent, landscape: Landscape, stage: Stage, title: str) -> Descent:
        D = run.tensors.shape[-1]
        title = f"{self.prefix}D = {D}, {title}"
        with Progress(title, stage.limit, self.progress, run.steps) as progress:
            for _ in run.descend(landscape, stage):
                self.saved.save()
                energy, slope = run.energy * self.scale, run.slope * self.scale
                progress.advance(f"e = {energy:.9f}, gradient {slope:.0e}", run.steps)
        return run


def _lowest(runs: list[Descent]) -> Descent:
    return min(runs, key=lambda run: (not run.point.converged, run.energy))
