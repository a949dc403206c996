"""Whether pairing matters, from what it does to the states that the spin operators make.

That takes three products for each atom at a small χ, at the momenta where order makes modes soft.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchpeps import defaults
from torchpeps.excitations.observables.probes import Probing
from torchpeps.excitations.operators.chi_sequence import ChiSequence
from torchpeps.excitations.poles import Poles
from torchpeps.excitations.table.sampler import Sampler
from torchpeps.excitations.table.subspace import Subspace
from torchpeps.geometry.momenta import Momentum, label
from torchpeps.runtime.diagnostics import Warner
from torchpeps.runtime.torch_settings import own_arithmetic

_NEAR = 0.2  # radians from a soft momentum, within which its gap shows
_ARTEFACT = 0.5  # a gap is mostly an artefact if pairing leaves less of it
_VISIBLE = 1e-3  # of a mode's brightness: a fainter one is nearly a null mode


class SingleModes(NamedTuple):
    """The lowest energy that the spin operators make, in units of the model's scale."""

    plain: float
    paired: float

    @staticmethod
    def of(plain_and_paired: Iterable[Poles]) -> "SingleModes":
        lowest = (x.energies[x.brightness > _VISIBLE].tolist() for x in plain_and_paired)
        return SingleModes(*(min(x, default=0.0) for x in lowest))


class SoftModes:
    def __init__(self, chis: ChiSequence) -> None:
        self._chis, self._known = chis, dict[Momentum, SingleModes]()

    @cached_property
    def momenta(self) -> list[Momentum]:
        """Where a uniform rotation of the laboratory's spins acts, and the corner of the zone."""
        model = self._chis.model
        branches = Probing.of(None, model, self._chis.cell).at(np.zeros((1, 3)))
        found = [tuple(branch.momenta[0].tolist()) for branch in branches]
        distinct: list[Momentum] = []
        for q in *found, model.from_tensors((0, 0, 0)), model.from_tensors((math.pi, math.pi, 0)):
            if not distinct or self._distance(q, np.array(distinct)) > defaults.EXACT_GAIN:
                distinct.append(q)
        return distinct

    @property
    def on_grid(self) -> np.ndarray:
        return np.array(self.momenta) @ self._chis.model.to_grid

    def need_pairing(self, accuracy: float) -> bool:
        """Whether it moves a mode by more than this share of its energy."""
        modes = map(self.at, self.momenta)
        return any(x.plain - x.paired > accuracy * abs(x.plain) for x in modes)

    def warn_of_false_gap(
        self, momenta: np.ndarray, warn: Warner, modes_at: Callable[[Momentum], SingleModes | None]
    ) -> None:
        """For levels without pairing at these momenta."""
        for soft in self.momenta:
            if "gap" not in warn and self._distance(soft, momenta) < _NEAR:
                plain, paired = modes_at(soft) or (0.0, 0.0)
                if plain > defaults.UNSTABLE**0.5 and abs(paired) < _ARTEFACT * plain:
                    message = (
                        f"the gap at q = {label(soft, self._chis.model.zone)} is mostly an "
                        "artefact of the finite D: the true mode is gapless, or has a smaller gap. "
                        'Pass pairing="auto" to Excitation, or --pairing auto on the command line'
                    )
                    warn("gap", message, UserWarning)

    @own_arithmetic()
    def at(self, q: Momentum) -> SingleModes:
        if q not in self._known:
            sampler, operators = self._sampler, (self._chis.smaller or [self._chis.main])[0]
            solver = replace(
                sampler.solver, pairing=sampler.solver.pairing or True, norm_cut=None, noise=0.0
            )
            subspace = Subspace(
                replace(sampler.source(operators), paired=True), solver, self._chis.model.on_grid(q)
            )
            solvers = (replace(solver, pairing=x) for x in (False, solver.pairing))
            self._known[q] = SingleModes.of(
                subspace.poles(subspace.no_operators, x) for x in solvers
            )
        return self._known[q]

    @cached_property
    def _sampler(self) -> Sampler:
        return Sampler.of(self._chis, defaults.ACCURACY)

    def _distance(self, q: Momentum, others: np.ndarray) -> float:
        """To the nearest of other momenta or their opposites, which the cell may fold."""
        to_grid, folds = self._chis.model.to_grid, np.pad(self._chis.cell.folds(), ((0, 0), (0, 1)))
        offsets = (
            np.array(q) @ to_grid + np.concatenate([others, -others])[:, None] @ to_grid + folds
        )
        return float(np.linalg.norm(np.angle(np.exp(1j * offsets)), axis=2).min())
