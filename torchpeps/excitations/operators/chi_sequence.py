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
from torchpeps.excitations.operators.clusters import Clusters
from torchpeps.excitations.operators.decoupled import Decoupling
from torchpeps.excitations.operators.effective_hamiltonian import EffectiveOperators
from torchpeps.excitations.operators.generators import generators
from torchpeps.excitations.operators.product_states import (
    PaddedProduct,
    check_use_of_bonds,
    clusters_on,
)
from torchpeps.excitations.operators.stationary_state import stationary
from torchpeps.excitations.operators.tangent_space import BasePoint
from torchpeps.excitations.recipe import Recipe
from torchpeps.excitations.verdict import STATIONARY
from torchpeps.groundstate.ansatz import check_class
from torchpeps.groundstate.starts import used_bond_dimension
from torchpeps.models import Model
from torchpeps.peps import PEPS
from torchpeps.runtime.memory import Footprint, budget
from torchpeps.runtime.torch_settings import own_arithmetic
from torchpeps.symmetry.charges import Charges
from torchpeps.symmetry.search import find_charges

# For levels, the projectors' response caps dropped over kept eigenvalues here: 1/(1 - t) is noise.
_RATIO_CLIP = 0.7
_SECOND_CHI_FACTOR = 1.15  # at least; a gap closer to χ would make the error look too small
_SECOND_TOLERANCE, _SMALLER_TOLERANCE = 1e-10, 1e-7  # of those environments
_NEGLIGIBLE_TRUNCATION = 1e-8  # below it, a second χ that finds no more states has not failed
SMALLEST_CHI = 16  # or D², if that is more
_WORTH_SMALLEST = 1.25  # a main χ that is not this much larger is as cheap
_WORTH_HALF = 3.6  # and from this ratio up, a search at half of it saves 23% (D = 4, χ = 95)
_OF_THE_POINT = (
    "point",
    "main",
    "second",
    "smaller",
    "roughest",
    "uncapped",
    "decoupling",
    "_charges",
)


class ChiSequence:
    """The effective operators at the χ asked for, at a larger one and at smaller ones.

    A job that cannot fit is refused before anything is contracted. `known` is the environment at
    the χ asked for, if the caller has it. Energies are in units of the model's scale.

    With the full K, the main and the second χ each polish their own copy of the state.
    """

    def __init__(
        self,
        peps: PEPS,
        model: Model,
        recipe: Recipe,
        memory: float | str | None,
        known: FixedPoint | None,
        processes: int = 1,
    ) -> None:
        self.model, self.recipe, self._known = model, recipe, known
        self._state = Network.of(peps)
        self.scale = model.scale
        self.cell = peps.cell.joined(model.cell)
        # From the state's own tensors, with their norms, to those that are contracted.
        self.gauge = self._state.gauge_on(self.cell)
        self.gauge[: len(self.cell)] /= peps.site_norms(self.cell)[:, None, None]
        self._is_c4v, self._budget, self.processes = (
            peps.symmetric,
            budget(memory, peps.device),
            processes,
        )
        if peps.D > 1:
            self._fit_memory()

    def following(self, recipe: Recipe) -> "ChiSequence":
        """With another recipe for the same state. What that leaves as it is stays set up."""
        other, old = copy.copy(self), self.recipe
        other.recipe, known = recipe, vars(other)
        stale = ["tolerance", "base"]
        if (recipe.polishes, recipe.full_pairing) != (old.polishes, old.full_pairing):
            stale += _OF_THE_POINT
        if recipe.chi != old.chi:
            stale += [*_OF_THE_POINT, "given"]
            other._known = None
            other._fit_memory()
        for name in stale:
            known.pop(name, None)
        return other

    def raised(self) -> "ChiSequence":
        """With the second χ as the main one."""
        chi, second = self.recipe.second_chi, self.second
        assert chi
        assert second
        other = self.following(replace(self.recipe, chi=chi, second_chi=defaults.next_chi(chi)))
        if second.point.converged and not self.recipe.polishes:
            second.memory = other._spare
            vars(other).update(given=second.point, point=second.point, main=second)
        return other

    @cached_property
    def given(self) -> FixedPoint:
        """The state's own environment at the χ asked for."""
        return self._known or self._state.converge(self._cuts, method=self.recipe.method)

    @cached_property
    def tolerance(self) -> float:
        """On an eigenvector's residual."""
        if self.recipe.tolerance or self.recipe.problem["D"] == 1:
            return self.recipe.tolerance or defaults.residual_tolerance(1, 1, 1)
        point = point_for(self.given, self.model)
        return defaults.residual_tolerance(point.ket.shape[-1], point.chi, len(point.ket))

    @property
    def parameters(self) -> dict[str, Any]:
        return replace(self.recipe, tolerance=self.tolerance).parameters

    def key(self, **request: Any) -> dict[str, Any]:
        """That of a checkpoint's folder."""
        return replace(self.recipe, tolerance=self.tolerance).key(**request)

    @cached_property
    def point(self) -> FixedPoint:
        """The environment on which levels are computed."""
        return self._stationary(self.given, self._cuts, first=True)

    @cached_property
    def main(self) -> EffectiveOperators:
        return self._operators(self.point)

    @cached_property
    def decoupling(self) -> Decoupling | None:
        return Decoupling.of(self.model, self.main.point)

    @cached_property
    def base(self) -> BasePoint:
        point, charges = self.main.point, self._charges
        # Pairing joins a charge to its opposite.
        return BasePoint.of(point, charges.unsigned if charges and self.recipe.pairing else charges)

    @cached_property
    def _charges(self) -> Charges | None:
        point = self.main.point
        return find_charges(point.ket[: len(point.cell)], point.cell, self._terms.local)

    @cached_property
    def generators(self) -> Tensor:
        return generators(self.model, self.cell, self._terms.local).to(self.gauge.device)

    @cached_property
    def uncapped(self) -> EffectiveOperators:
        """Without the cap on the projectors' response, which would leave gauge modes a norm."""
        return self.main if self.recipe.polishes else self._operators(self.point, clip=1.0)

    @cached_property
    def second(self) -> EffectiveOperators | None:
        """At the larger χ that confirms levels."""
        if self.recipe.second_chi == 0:
            return None
        if self.point.truncation <= defaults.CORNER_FLOOR:  # nothing was cut off
            return self.main
        most = self.recipe.second_chi or defaults.second_chi(self.point.chi)
        truncation = Truncation(most, least=math.ceil(_SECOND_CHI_FACTOR * self.point.chi))
        point = reconverge(self.point, truncation, _SECOND_TOLERANCE, self.point)
        point = self._stationary(point, truncation, first=False)
        if point.chi <= self.point.chi and self.point.truncation > _NEGLIGIBLE_TRUNCATION:
            point = replace(point, converged=False)  # it fell back to χ, so it confirms nothing
        return self._operators(point)

    @cached_property
    @own_arithmetic()
    def smaller(self) -> list[EffectiveOperators]:
        """At the χ that prepare a search, ascending. With pairing there is no middle one."""
        chi, smallest = self.point.chi, max(SMALLEST_CHI, self.point.ket.shape[-1] ** 2)
        chis = [smallest] * (chi > _WORTH_SMALLEST * smallest)
        chis += [chi // 2] * (chi >= _WORTH_HALF * smallest and not self.recipe.pairing)
        points = (reconverge(self.point, Truncation(x), _SMALLER_TOLERANCE) for x in chis)
        return list(map(self._operators, points))

    @cached_property
    @own_arithmetic()
    def roughest(self) -> EffectiveOperators | None:
        """At χ = D + 1, for an N that only preconditions. Up to D = 2 the sites' metrics do."""
        if (D := self.point.ket.shape[-1]) <= 2:
            return None
        return self._operators(reconverge(self.point, Truncation(D + 1), _SMALLER_TOLERANCE))

    @cached_property
    def padded_product(self) -> PaddedProduct | None:
        """The first call warns about any state that does not use its D."""
        return check_use_of_bonds(self.balanced, self.cell, self.model)

    @cached_property
    def clusters(self) -> Clusters | None:
        """They take the place of the operators if the state is an exact product at D > 1."""
        return clusters_on(self.balanced, self.cell, self.model)

    @property
    def balanced(self) -> Tensor:
        """The state's tensors on the cell."""
        return select(self._state.balanced, self._state.cell.frames_on(self.cell)[: len(self.cell)])

    def check_class(self) -> None:
        point = point_for(self.given, self.model)
        energy = float(total(point, point.background, seen_by(point, self._terms)).real)
        check_class(self._state.balanced, self.model, self.cell, energy / len(self.cell))

    @cached_property
    def _terms(self) -> Terms:
        """At D = 2 and from d = 4, strings take a bond's second derivative in half the time."""
        strings = self.gauge.shape[-1] == 2 and self.model.d > 2
        return Terms.of(self.model.local / self.scale, self.cell, strings=strings)

    @property
    def _cuts(self) -> Truncation:
        return Truncation(self.recipe.chi, self.recipe.adjust_chi)

    def _fit_memory(self) -> None:
        """Refuse a χ that does not fit, and keep as many processes as do."""
        shape, symmetric = self.balanced.shape, self._is_c4v and self.model.symmetric
        real = not (self._state.given.is_complex() or self.model.local.is_complex)
        footprint = Footprint.of(shape, symmetric, real, self._terms.load(shape[-1]))
        need = partial(footprint.levels, second_chi=self.recipe.second_chi)
        product = used_bond_dimension(self.balanced) == 1
        chi = 1 if product else self.recipe.chi  # a product state's environment has one state
        footprint.require(need, chi, self._budget)
        self.processes = int(min(self.processes, self._budget // need(chi)))
        self._spare = (self._budget / self.processes - need(chi)) / 2

    def _stationary(self, point: FixedPoint, cuts: Truncation, first: bool) -> FixedPoint:
        if not self.recipe.polishes or not point.converged:
            return point
        tolerance = max(self.tolerance**2, defaults.GRADIENT_TOLERANCE)
        point, scale = point_for(point, self.model), self.model.scale
        # With `accuracy` the χ is not the user's, so some polishing is to be expected.
        noticeable = STATIONARY if self.recipe.accuracy else defaults.FLAT_GRADIENT
        return stationary(
            point, self._terms, tolerance, cuts, scale, noticeable if first else math.inf
        )

    def _operators(self, point: FixedPoint, clip: float = _RATIO_CLIP) -> EffectiveOperators:
        point, recipe = point_for(point, self.model), self.recipe
        clip = 1.0 if recipe.polishes else clip  # K and H must be derivatives of one energy
        choices = recipe.projectors == "frozen", clip, self._spare
        return EffectiveOperators(
            point, self._terms, *choices, self.generators, recipe.full_pairing
        )
