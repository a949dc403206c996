"""The runs of one search: trials at each D and a small χ, then the winner's way to the full χ."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

from torch import Tensor

from torchpeps import defaults
from torchpeps.groundstate.ansatz import is_exact
from torchpeps.groundstate.checkpoint import Checkpoint
from torchpeps.groundstate.descent import Descent
from torchpeps.groundstate.plan import Plan
from torchpeps.groundstate.shortcuts import head_start, shortcuts
from torchpeps.groundstate.simple_update import simple_update
from torchpeps.groundstate.starts import (
    Start,
    fresh_starts,
    padded,
    perturbed_starts,
    uses_all_bond_states,
)
from torchpeps.progress import Progress


@dataclass
class Stages:
    plan: Plan
    saved: Checkpoint
    seed: int
    tolerance: float
    max_steps: int
    scale: float
    progress: bool | None

    def optimum(self, D: int, chi: int) -> list[Descent]:
        """The runs at the final D, each of which starts where the one before ended."""
        plan, small = self.plan, self._trial_chi(D, chi)
        if plan.hopeless:
            start = perturbed_starts(plan.product_tensors, D, self.seed, everywhere=False)[0]
            runs = [self._trial("final", f"D = {D}", start, small, math.inf)]
        else:
            tensors, runs = self._grown(D, chi)
            if runs and small < chi and not plan.landscape.symmetric:
                runs.append(self._head_start(runs[-1], small))
            runs.append(self._final(runs[-1] if runs else tensors, small, chi))
        self.saved.save(force=True)
        return runs

    def _trial_chi(self, D: int, chi: int) -> int:
        return min(chi, defaults.trial_chi(D, self.plan.landscape.symmetric))

    def _grown(self, D: int, chi: int) -> tuple[Tensor, list[Descent]]:
        """Tensors of the final D, and the trial that found them, if one did."""
        plan = self.plan
        tensors = plan.product_tensors if plan.initial is None else plan.initial
        won: list[Descent] = []
        if plan.landscape.charges and D > 1:  # noise, for it may have more symmetry than is asked
            starts = perturbed_starts(tensors, D, self.seed, everywhere=True)
            best = self._best_trial([Start(tensors), starts[0]], D, self._trial_chi(D, chi))
            return best.tensors, [best]
        if plan.initial is None:
            energy, sizes = plan.product.energy, range(2, D + 1)
        elif (plan.outgrown and D > 1) or not uses_all_bond_states(padded(tensors, D)):
            small = self._trial_chi(tensors.shape[-1], chi)
            energy = plan.landscape.energy_at(tensors, small, tolerance=defaults.EXACT_GAIN / 10)
            sizes = range(D, D + 1)
        else:
            return tensors, won
        if is_exact(plan.landscape.terms.local, energy):
            return padded(tensors, D), won
        evolved: list[Tensor] = []
        for size in sizes:
            if plan.initial is None:
                evolved.append(simple_update(plan.landscape, plan.bases[:, 0], size))
                starts = fresh_starts(plan.landscape, plan.bases, evolved, tensors, self.seed)
            else:
                starts = perturbed_starts(tensors, size, self.seed, plan.outgrown)
            best = self._best_trial(starts, size, self._trial_chi(size, chi))
            # Round an exact product state the energy is too flat for a descent to arrive.
            eigenstate = plan.variance < defaults.EXACT_GAIN**2
            if eigenstate and best.energy > plan.product.energy - defaults.TRIAL_TOLERANCE**2:
                tensors, won = plan.product_tensors, []
            else:
                tensors, won = best.tensors, [best]
        return padded(tensors, D), won

    def _best_trial(self, starts: list[Start], D: int, chi: int) -> Descent:
        runs: list[Descent] = []
        for n, start in enumerate(starts):
            rival = min((run.energy for run in runs if run.point.converged), default=math.inf)
            runs.append(self._trial(f"D{D}-{n}", f"D = {D}, trial {n + 1}", start, chi, rival))
        return min(runs, key=lambda run: (not run.point.converged, run.energy))

    def _trial(self, name: str, title: str, start: Start, chi: int, rival: float) -> Descent:
        landscape = self.plan.landscape._replace(free=start.free)
        if name not in self.saved.runs:
            self.saved.runs[name] = Descent.begin(landscape, start.tensors, chi)
        tolerance = max(self.tolerance, defaults.TRIAL_TOLERANCE)
        limit = min(defaults.TRIAL_STEPS, self.max_steps)
        run = self.saved.runs[name]
        return self._descend(
            run, run.descend(landscape, chi, tolerance, limit, rival), title, limit
        )

    def _head_start(self, trial: Descent, chi: int) -> Descent:
        run = self._heir("head start", trial, chi)
        limit = min(defaults.HEAD_START_STEPS, self.max_steps)
        steps = head_start(run, self.plan.landscape, chi, self.tolerance, limit)
        return self._descend(run, steps, f"D = {run.tensors.shape[-1]}, chi = {chi}", limit)

    def _final(self, before: Descent | Tensor, small: int, chi: int) -> Descent:
        run = self._heir(f"chi{chi}", before, chi)
        landscape, goal = self.plan.landscape, (self.tolerance, self.max_steps)
        guides = [small] * (small < chi) + [chi // 2] * (chi // 2 > 1.4 * small)
        steps = chain(
            shortcuts(run, landscape, chi, guides, *goal), run.descend(landscape, chi, *goal)
        )
        title = f"D = {run.tensors.shape[-1]}, chi = {chi}"
        return self._descend(run, steps, title, self.max_steps)

    def _heir(self, name: str, before: Descent | Tensor, chi: int) -> Descent:
        """A run that inherits the tensors of the one before, and what that one has learnt."""
        if name not in self.saved.runs:
            earlier = before if isinstance(before, Descent) else None
            tensors = before.tensors if isinstance(before, Descent) else before
            self.saved.runs[name] = Descent.begin(self.plan.landscape, tensors, chi, earlier)
        return self.saved.runs[name]

    def _descend(self, run: Descent, steps: Iterator[None], title: str, limit: int) -> Descent:
        show = self.progress if run.tensors.shape[-1] > 1 else False
        with Progress(title, limit, show, run.steps) as progress:
            for _ in steps:
                self.saved.save()
                energy, slope = run.energy * self.scale, run.slope * self.scale
                progress.advance(f"e = {energy:.9f}, gradient {slope:.0e}", run.steps)
        return run
