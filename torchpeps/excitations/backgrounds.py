"""One state and model at the three χ that levels need, each set up when it is first used."""

import math
from dataclasses import replace
from functools import cached_property, partial

import torch

from torchpeps import defaults
from torchpeps.environments.environment import Network, check_model, point_for
from torchpeps.environments.fixed_point import FixedPoint
from torchpeps.environments.truncation import Truncation
from torchpeps.environments.windows import total
from torchpeps.excitations.operators import EffectiveOperators
from torchpeps.groundstate.ansatz import check_class
from torchpeps.memory import Footprint, budget
from torchpeps.models import Model
from torchpeps.peps import PEPS


class Backgrounds:
    """A job that cannot fit is refused before anything is contracted.

    `second_chi` is None for the default and 0 for none. `known` is the environment at the χ asked
    for, if the caller has it. Energies are in units of the model's scale.
    """

    def __init__(
        self,
        peps: PEPS,
        model: Model,
        truncation: Truncation,
        second_chi: int | None,
        method: str,
        frozen: bool,
        memory: float | str | None,
        known: FixedPoint | None,
    ) -> None:
        check_model(model, peps.d)
        self._model, self._truncation, self._second_chi = model, truncation, second_chi
        self._method, self._frozen, self._known = method, frozen, known
        self._state = Network.of(peps)
        self.cell = peps.cell.joined(model.cell)
        # From the state's own tensors, with their norms, to those that are contracted.
        self.gauge = self._state.gauge_on(self.cell)
        self.gauge[: len(self.cell)] /= peps.site_norms(self.cell)[:, None, None]
        self._terms = model.window_terms(self.cell) / model.scale
        shape, symmetric = (len(self.cell), peps.d, peps.D), peps.symmetric and model.symmetric
        real = not (self._state.given.is_complex() or self._terms.is_complex())
        footprint = Footprint.of(shape, symmetric, real, self._terms.ndim // 2)
        need = partial(footprint.levels, second_chi=second_chi)
        available = budget(memory, peps.device)
        footprint.require(need, truncation.chi, available)
        self._spare = (available - need(truncation.chi)) / 2

    @cached_property
    def point(self) -> FixedPoint:
        """The state's own environment at the χ asked for."""
        return self._known or self._state.converge(self._truncation, method=self._method)

    @cached_property
    def main(self) -> EffectiveOperators:
        return self._operators(self.point)

    @cached_property
    def exact(self) -> EffectiveOperators:
        """Without the cap on the projectors' response, which would leave gauge modes a norm."""
        return self._operators(self.point, clip=1.0)

    @cached_property
    def second(self) -> EffectiveOperators | None:
        """At the larger χ that confirms levels."""
        if self._second_chi == 0:
            return None
        if self.point.truncation <= defaults.CORNER_FLOOR:  # nothing was cut off
            return self.main
        most = self._second_chi or defaults.second_chi(self.point.chi)
        truncation = Truncation(most, least=math.ceil(defaults.SECOND_CHI_FACTOR * self.point.chi))
        point = self._state.converge(truncation, defaults.SECOND_TOLERANCE, self.point)
        if point.chi <= self.point.chi and self.point.truncation > 100 * defaults.CORNER_FLOOR:
            point = replace(point, converged=False)  # it fell back to χ, so it confirms nothing
        return self._operators(point)

    @cached_property
    def guide(self) -> EffectiveOperators:
        """At the small χ whose N preconditions LOBPCG, unless the main one is as cheap."""
        chi = defaults.guide_chi(self.point.ket.shape[-1])
        if self.point.chi <= 5 * chi // 4:
            return self.main
        return self._operators(self._state.converge(Truncation(chi), 1e-7))

    def check_class(self) -> None:
        point = self.main.point
        energy = float(total(point, point.background, self._terms.to(point.ket)).real)
        check_class(self._state.balanced, self._model, self.cell, energy / len(self.cell))

    @property
    def gradient_norm(self) -> float:
        """Per site, at the largest χ."""
        gradient = (self.second or self.main).stationary_point[0]
        return float(torch.linalg.vector_norm(gradient)) / len(self.cell) ** 0.5

    def _operators(
        self, point: FixedPoint, clip: float = defaults.RATIO_CLIP
    ) -> EffectiveOperators:
        point = point_for(point, self._model)
        return EffectiveOperators(point, self._terms, self._frozen, clip, self._spare)
