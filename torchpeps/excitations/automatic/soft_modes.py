"""Whether pairing matters, from what it does to the states that the spin operators make.

That takes three products for each atom at a small χ, at the momenta where order makes modes soft.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from torchpeps import defaults
from torchpeps.excitations.chi_sequence import ChiSequence
from torchpeps.excitations.decoupled import Decoupling
from torchpeps.excitations.effective_hamiltonian import EffectiveOperators
from torchpeps.excitations.generators import orthonormalising
from torchpeps.excitations.level_solver import Context
from torchpeps.excitations.observables.probes import Probing
from torchpeps.excitations.solvers.modes import modes_in
from torchpeps.excitations.solvers.spans import generator_vectors, spanning
from torchpeps.excitations.tangent_space import BasePoint
from torchpeps.geometry.momenta import Momentum, label
from torchpeps.models import Model
from torchpeps.runtime.diagnostics import Warner
from torchpeps.runtime.torch_settings import own_arithmetic

_NEAR = 0.2  # radians from a soft momentum, within which its gap shows
_ARTEFACT = 0.5  # a gap is mostly an artefact if pairing leaves less of it


class SingleModes(NamedTuple):
    """The lowest energy that the spin operators make, in units of the model's scale."""

    plain: float
    paired: float


class SoftModes:
    def __init__(self, chis: ChiSequence, model: Model) -> None:
        self._chis, self.geometry, self._known = chis, model, dict[Momentum, SingleModes]()

    @cached_property
    def momenta(self) -> list[Momentum]:
        """Where a uniform rotation of the laboratory's spins acts, and the corner of the zone."""
        model = self.geometry
        branches = Probing.of(None, model, self._chis.cell).at(np.zeros((1, 3)))
        found = [tuple(branch.momenta[0].tolist()) for branch in branches]
        distinct: list[Momentum] = []
        for q in *found, model.from_tensors((0, 0, 0)), model.from_tensors((math.pi, math.pi, 0)):
            if not any(self._distance(q, other) < _NEAR for other in distinct):
                distinct.append(q)
        return distinct

    def need_pairing(self, accuracy: float) -> bool:
        """Whether it moves a mode by more than this share of its energy."""
        modes = map(self.at, self.momenta)
        return any(x.plain - x.paired > accuracy * abs(x.plain) for x in modes)

    def warn_of_false_gap(self, momenta: list[Momentum], warn: Warner) -> None:
        """For levels without pairing at these momenta."""
        for soft in self.momenta:
            if "gap" not in warn and any(self._distance(soft, q) < _NEAR for q in momenta):
                plain, paired = self.at(soft)
                if plain > defaults.UNSTABLE**0.5 and abs(paired) < _ARTEFACT * plain:
                    message = (
                        f"the gap at q = {label(soft, self.geometry.zone)} is mostly an artefact "
                        "of the finite D: the true mode is gapless, or has a smaller gap. Pass "
                        'pairing="auto" to Excitation, or --pairing auto on the command line'
                    )
                    warn("gap", message, UserWarning)

    @own_arithmetic()
    def at(self, q: Momentum) -> SingleModes:
        if q not in self._known:
            context, operators = self._paired
            pencil = context.pencil(operators, q)
            vectors, energies = generator_vectors(pencil), []
            whole = spanning(pencil._replace(pairing=None), vectors, pencil.precision.for_errors)
            spans = [x.at(own) for x, own in zip(whole, vectors, strict=True)]
            spans = [x.mixed(orthonormalising(x.x.mH @ x.n)) for x in spans]
            for share in 0, 1:
                modes = (modes_in(x._replace(k=share * x.k), 0.5) for x in spans)
                energies.append(min(torch.cat([x.energies for x in modes]).tolist(), default=0))
            self._known[q] = SingleModes(*energies)
        return self._known[q]

    @cached_property
    def _paired(self) -> tuple[Context, EffectiveOperators]:
        chis, model, operators = self._chis, self.geometry, self._chis.paired_at_small_chi()
        parameters = {"pairing": True, "tolerance": defaults.ROUGH_TOLERANCE}
        base, decoupling = BasePoint.of(operators.point), Decoupling.of(model, operators.point)
        context = Context(base, chis.gauge, model, parameters, 1.0, decoupling, chis.generators)
        return context, operators

    def _distance(self, first: Momentum, second: Momentum) -> float:
        """Between two momenta or their opposites, which the cell may fold onto each other."""
        k, other = (np.array(self.geometry.on_grid(q)) for q in (first, second))
        folds = np.pad(self._chis.cell.folds(), ((0, 0), (0, 1)))
        offsets = np.concatenate([k - other + folds, k + other + folds])
        return float(np.linalg.norm(np.angle(np.exp(1j * offsets)), axis=1).min())
