"""One state and model at the several χ that levels need, each set up when it is first used."""

import copy
import math
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

from torch import Tensor

from torchpeps import defaults
from torchpeps.contraction.fixed_point import FixedPoint, select
from torchpeps.contraction.network import Network, reconverge
from torchpeps.contraction.terms import Terms
from torchpeps.contraction.truncation import Truncation
from torchpeps.contraction.windows import total
from torchpeps.environments.environment import point_for
from torchpeps.environments.expectation import seen_by
from torchpeps.excitations.decoupled import Decoupling
from torchpeps.excitations.effective_hamiltonian import EffectiveOperators
from torchpeps.excitations.generators import generators
from torchpeps.excitations.interpolation.operations import Operation, find_operations
from torchpeps.excitations.level_solver import Context
from torchpeps.excitations.products.clusters import Clusters
from torchpeps.excitations.products.levels import PaddedProduct, check_use_of_bonds, clusters_on
from torchpeps.excitations.settings import Settings
from torchpeps.excitations.solvers.pencil import Operators
from torchpeps.excitations.solvers.precision import resolved_in_single
from torchpeps.excitations.solvers.verdict import STATIONARY
from torchpeps.excitations.stationary_state import stationary
from torchpeps.excitations.tangent_space import BasePoint
from torchpeps.groundstate.ansatz import check_class
from torchpeps.groundstate.starts import used_bond_dimension
from torchpeps.models import Model
from torchpeps.peps import PEPS
from torchpeps.runtime.memory import Footprint, budget
from torchpeps.runtime.torch_settings import own_arithmetic
from torchpeps.symmetry.search import find_charges

# For levels, the projectors' response caps dropped over kept eigenvalues here: 1/(1 - t) is noise.
_RATIO_CLIP = 0.7
_SECOND_CHI_FACTOR = 1.15  # at least; a gap closer to χ would make the error look too small
_SECOND_TOLERANCE, _SMALLER_TOLERANCE = 1e-10, 1e-7  # of those environments
_NEGLIGIBLE_TRUNCATION = 1e-8  # below it, a second χ that finds no more states has not failed
SMALLEST_CHI = 16  # or D², if that is more
_WORTH_SMALLEST = 1.25  # a main χ that is not this much larger is as cheap
_WORTH_HALF = 3.6  # and from this ratio up, a search at half of it saves 23% (D = 4, χ = 95)


class ChiSequence:
    """The effective operators at the χ asked for, at a larger one and at smaller ones.

    A job that cannot fit is refused before anything is contracted. `known` is the environment at
    the χ asked for, if the caller has it. Energies are in units of the model's scale.

    With pairing, the main and the second χ each have a copy of the state that is stationary there.
    """

    def __init__(
        self,
        peps: PEPS,
        model: Model,
        settings: Settings,
        memory: float | str | None,
        known: FixedPoint | None,
        processes: int = 1,
    ) -> None:
        self._model, self.settings, self._known = model, settings, known
        self._state, self._cuts = Network.of(peps), Truncation(settings.chi, settings.adjust_chi)
        self.scale = model.scale
        self.cell = peps.cell.joined(model.cell)
        # From the state's own tensors, with their norms, to those that are contracted.
        self.gauge = self._state.gauge_on(self.cell)
        self.gauge[: len(self.cell)] /= peps.site_norms(self.cell)[:, None, None]
        self._terms = Terms.of(model.local / model.scale, self.cell)
        shape, symmetric = (len(self.cell), peps.d, peps.D), peps.symmetric and model.symmetric
        real = not (self._state.given.is_complex() or model.local.is_complex)
        footprint = Footprint.of(shape, symmetric, real, self._terms.load(peps.D))
        need = partial(footprint.levels, second_chi=settings.second_chi)
        available = budget(memory, peps.device)
        chi = 1 if peps.D > 1 and used_bond_dimension(self.balanced) == 1 else settings.chi
        footprint.require(need, chi, available)  # a product state's environment has one state
        self.processes = int(min(processes, available // need(chi)))  # as many as fit
        self._spare = (available / self.processes - need(chi)) / 2

    def changed(self, **settings: Any) -> "ChiSequence":
        """With other settings at the same χ, before anything but `given` has been used."""
        other = copy.copy(self)
        other.settings = self.settings._replace(**settings)
        return other

    def raised(self) -> "ChiSequence":
        """With the second χ as the main one."""
        chi = self.settings.second_chi
        assert chi
        assert self.second
        other = self.changed(chi=chi, second_chi=defaults.next_chi(chi))
        for name in "second", "smaller", "uncapped", "operations", "_base":
            vars(other).pop(name, None)
        vars(other).update(point=self.second.point, main=self.second)
        return other

    @cached_property
    def given(self) -> FixedPoint:
        """The state's own environment at the χ asked for."""
        return self._known or self._state.converge(self._cuts, method=self.settings.method)

    @cached_property
    def tolerance(self) -> float:
        """On an eigenvector's residual."""
        point = point_for(self.given, self._model)
        size = point.ket.shape[-1], point.chi, len(point.ket)
        return self.settings.tolerance or defaults.residual_tolerance(*size)

    def tolerance_for(self, error: float) -> float:
        """The same for levels that may err by so much anyway. Pairing's zero modes keep theirs."""
        if self.settings.tolerance or self.settings.pairing:
            return self.tolerance
        return min(max(self.tolerance, defaults.ERROR_MARGIN * error), defaults.ROUGH_TOLERANCE)

    @cached_property
    def point(self) -> FixedPoint:
        """The environment on which levels are computed."""
        return self._stationary(self.given, self._cuts, first=True)

    @cached_property
    def main(self) -> EffectiveOperators:
        return self._operators(self.point)

    def context(self, parameters: dict[str, Any]) -> Context:
        base, point = self._base, self.main.point
        span = self.generators if self.settings.pairing and point.ket.shape[-1] > 1 else None
        decoupling = Decoupling.of(self._model, point)
        return Context(base, self.gauge, self._model, parameters, self.scale, decoupling, span)

    @cached_property
    def _base(self) -> BasePoint:
        point = self.main.point
        charges = find_charges(point.ket[: len(point.cell)], point.cell, self._terms.local)
        if charges and self.settings.pairing:  # which joins a charge to its opposite
            charges = charges.unsigned
        base = BasePoint.of(point, charges)
        if point.chi == 1:  # a product state's environment has no response
            return base
        return base._replace(allows_single=resolved_in_single(base, self.main))

    @cached_property
    def generators(self) -> Tensor:
        return generators(self._model, self.cell, self._terms.local).to(self.gauge.device)

    @cached_property
    def operations(self) -> list[Operation]:
        """The symmetries that relate momenta."""
        return find_operations(self.main)

    def paired_at_small_chi(self) -> EffectiveOperators:
        """With K, on the state as it was given."""
        point, smallest = self.given, max(SMALLEST_CHI, self.given.ket.shape[-1] ** 2)
        if point.chi > _WORTH_SMALLEST * smallest:
            point = reconverge(point, Truncation(smallest), _SMALLER_TOLERANCE)
        point = point_for(point, self._model)
        return EffectiveOperators(point, self._terms, False, 1.0, self._spare, pairing=True)

    @cached_property
    def uncapped(self) -> EffectiveOperators:
        """Without the cap on the projectors' response, which would leave gauge modes a norm."""
        return self.main if self.settings.pairing else self._operators(self.point, clip=1.0)

    @cached_property
    def second(self) -> EffectiveOperators | None:
        """At the larger χ that confirms levels."""
        if self.settings.second_chi == 0:
            return None
        if self.point.truncation <= defaults.CORNER_FLOOR:  # nothing was cut off
            return self.main
        most = self.settings.second_chi or defaults.second_chi(self.point.chi)
        truncation = Truncation(most, least=math.ceil(_SECOND_CHI_FACTOR * self.point.chi))
        point = reconverge(self.point, truncation, _SECOND_TOLERANCE, self.point)
        point = self._stationary(point, truncation, first=False)
        if point.chi <= self.point.chi and self.point.truncation > _NEGLIGIBLE_TRUNCATION:
            point = replace(point, converged=False)  # it fell back to χ, so it confirms nothing
        return self._operators(point)

    @cached_property
    @own_arithmetic()
    def smaller(self) -> list[Operators]:
        """At the χ that prepare a search, ascending. With pairing there is no middle one."""
        chi, smallest = self.point.chi, max(SMALLEST_CHI, self.point.ket.shape[-1] ** 2)
        chis = [smallest] * (chi > _WORTH_SMALLEST * smallest)
        chis += [chi // 2] * (chi >= _WORTH_HALF * smallest and not self.settings.pairing)
        points = (reconverge(self.point, Truncation(x), _SMALLER_TOLERANCE) for x in chis)
        return list(map(self._operators, points))

    @cached_property
    @own_arithmetic()
    def roughest(self) -> Operators | None:
        """At χ = D + 1, for an N that only preconditions. Up to D = 2 the sites' metrics do."""
        if (D := self.point.ket.shape[-1]) <= 2:
            return None
        return self._operators(reconverge(self.point, Truncation(D + 1), _SMALLER_TOLERANCE))

    @cached_property
    def padded_product(self) -> PaddedProduct | None:
        """The first call warns about any state that does not use its D."""
        return check_use_of_bonds(self.balanced, self.cell, self._model)

    @cached_property
    def clusters(self) -> Clusters | None:
        """They take the place of the operators if the state is an exact product at D > 1."""
        return clusters_on(self.balanced, self.cell, self._model)

    @property
    def balanced(self) -> Tensor:
        """The state's tensors on the cell."""
        return select(self._state.balanced, self._state.cell.frames_on(self.cell)[: len(self.cell)])

    def check_class(self) -> None:
        point = point_for(self.given, self._model)
        energy = float(total(point, point.background, seen_by(point, self._terms)).real)
        check_class(self._state.balanced, self._model, self.cell, energy / len(self.cell))

    def _stationary(self, point: FixedPoint, cuts: Truncation, first: bool) -> FixedPoint:
        if not self.settings.pairing or not point.converged:
            return point
        tolerance = max(self.tolerance**2, defaults.GRADIENT_TOLERANCE)
        point, scale = point_for(point, self._model), self._model.scale
        # With `accuracy` the χ is not the user's, so some polishing is to be expected.
        noticeable = STATIONARY if self.settings.accuracy else defaults.FLAT_GRADIENT
        return stationary(
            point, self._terms, tolerance, cuts, scale, noticeable if first else math.inf
        )

    def _operators(self, point: FixedPoint, clip: float = _RATIO_CLIP) -> EffectiveOperators:
        point, pairing = point_for(point, self._model), bool(self.settings.pairing)
        frozen = self.settings.projectors == "frozen"
        clip = 1.0 if pairing else clip  # K and H must be derivatives of one energy
        return EffectiveOperators(point, self._terms, frozen, clip, self._spare, pairing)
