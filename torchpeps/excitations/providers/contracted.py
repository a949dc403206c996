"""Levels and pictures from the environment of a state with D > 1."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.direct.level_solver import LevelSolver
from torchpeps.excitations.error_from_d import ErrorFromD
from torchpeps.excitations.momentum_map import MomentumMap, Running, Saved, file_name
from torchpeps.excitations.observables.moments import matrices, moments
from torchpeps.excitations.observables.probes import Probe
from torchpeps.excitations.observables.several_sites import Amplitudes
from torchpeps.excitations.observables.susceptibility import susceptibility
from torchpeps.excitations.observables.velocity import direct_level, velocity
from torchpeps.excitations.providers.base import Provider, Request
from torchpeps.excitations.recipe import digest
from torchpeps.excitations.soft_modes import SingleModes
from torchpeps.excitations.table.interpolant import Interpolant, Spectra, existing_charge
from torchpeps.excitations.table.sampler import Sampler, height_of
from torchpeps.excitations.table.tabulation import Tabulation
from torchpeps.geometry.momenta import Momentum
from torchpeps.linalg.subspaces import lie_within
from torchpeps.models.local_terms import LocalTerms
from torchpeps.response.channel_sums import Tally
from torchpeps.results.estimate import Estimate
from torchpeps.results.levels import Levels, trimmed
from torchpeps.runtime.torch_settings import own_arithmetic


class ContractedProvider(Provider):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._solver = LevelSolver(self.chis, self._warn)
        self._exact_levels: dict[tuple[Momentum, bool], Levels] = {}
        self._tabulations: dict[tuple[float, Any], Tabulation] = {}
        self._tables: dict[tuple[Any, ...], tuple[Tabulation, Interpolant]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_exact_levels": {}, "_tabulations": {}, "_tables": {}}

    @property
    def chi(self) -> int:
        return self.chis.point.chi

    @property
    def gradient_norm(self) -> float:
        return (self.chis.second or self.chis.main).gradient_norm * self.chis.scale

    def stationary_tensors(self) -> Tensor | None:
        chis = self._with_full_pairing.chis if self.chis.recipe.pairing else self.chis
        return None if chis.point is chis.given else chis.point.ket[: len(chis.cell)]

    def matrices(self, q: Momentum) -> tuple[Tensor, Tensor]:
        return matrices(self._solver, q)

    def moments(self, parts: list[Probe], norm_only: bool) -> Tensor:
        return moments(self._solver, parts, norm_only)

    def susceptibility(self, parts: list[Probe]) -> Tensor:
        return susceptibility(self._with_full_pairing, parts)

    def velocity(self, start: Momentum, direction: Momentum) -> Estimate:
        level = partial(direct_level, self._with_full_pairing)
        return velocity(self.chis.model, level, start, direction)

    def exact_spectra(
        self, checked: bool, running: Running, momenta: np.ndarray, operators: Tensor
    ) -> Spectra:
        """From whole matrices in double precision."""
        flat = list(map(tuple, momenta.reshape(-1, momenta.shape[2]).tolist()))
        sampler, known = Sampler.of(self.chis, defaults.FIT_ACCURACY), self._exact_levels
        new = [q for q in dict.fromkeys(flat) if (q, checked) not in known]
        found = running.workers.in_order(partial(self._sampled, sampler, Request(), checked), new)
        known |= {(q, checked): trimmed(x) for q, x in zip(new, found, strict=True)}
        return Spectra.of([self._with_warnings(known[q, checked]) for q in flat], operators)

    def error_from_d(self, waves: Interpolant, left_out: float, running: Running) -> ErrorFromD:
        chis, estimate = self.chis, ErrorFromD(waves, left_out, self._trials.soft.tolist())
        saved = MomentumMap(
            running, chis.key(levels="images"), partial(Saved.load, chis.gauge.device)
        )

        def lowest_bright(momenta: np.ndarray) -> list[float]:
            calls = {file_name(q): (chis.model.on_grid(q),) for q in map(tuple, momenta.tolist())}
            records = saved.values(self._sampler.lowest_bright, calls, "the error from D")
            return [x.numbers["energy"] * chis.scale for x in records]

        return estimate.measured(lowest_bright, chis.main.point.symmetric)

    @own_arithmetic()
    def _levels(self, q: Momentum, request: Request, seed: int = 0) -> Levels:
        if request.n:
            return self._with_accuracy(self._solver.lowest(q, request.n, request.charge, seed))
        if self._accuracy and not request.direct:
            return self._sampled(self._sampler, request, True, q)
        return self._solver.spectrum(q, request.charge)

    def _interpolated(
        self,
        momenta: np.ndarray,
        operators: Tensor,
        request: Request,
        tolerance: float | None,
        running: Running,
    ) -> Spectra:
        probes = None if self._are_spins(operators) else operators
        tabulation, fit = self._table(tolerance, request, probes, running)
        if request.n:
            return tabulation.lowest(fit, momenta, request.n, request.charge)
        return fit.spectra(momenta, operators)

    def _whole_zone(
        self, tolerance: float | None, running: Running
    ) -> tuple[Interpolant, np.ndarray]:
        fit = self._table(tolerance, Request(only_bright=True), None, running)[1]
        return fit, self._trials.momenta

    def _amplitudes(
        self, request: Request, levels: Levels, terms: LocalTerms, tally: Tally
    ) -> Tensor:
        return self._on_environment(levels, terms, self.chis.model.on_tensors(levels.q), tally)

    def _single_modes(self, q: Momentum) -> SingleModes | None:
        return self._soft.at(q) if self.chis.given.converged else None

    def _are_spins(self, operators: Tensor) -> bool:
        return lie_within(operators, self.chis.generators)

    def _searches(self, request: Request) -> bool:
        return bool(self._accuracy and request.only_bright) and self._sampler.searches

    def _table(
        self, tolerance: float | None, request: Request, probes: Tensor | None, running: Running
    ) -> tuple[Tabulation, Interpolant]:
        """It is kept, and serves every later call that names no other folder."""
        accuracy = self._accuracy
        small = bool(accuracy and request.only_bright)
        lowest = bool(tolerance or request.n or not accuracy)
        seen = None if probes is None else digest(probes.round(decimals=9).tolist())
        own = tolerance, small, lowest, seen
        if (own, running.checkpoint) not in self._tables:
            loosest = 5 * (tolerance or defaults.INTERPOLATION_TOLERANCE)
            precision = min(accuracy or loosest, loosest if tolerance else 1)
            if (key := (precision, running.checkpoint)) not in self._tabulations:
                sampler = Sampler.of(self.chis, precision)
                self._tabulations[key] = Tabulation(sampler, self._trials, self._context, running)
            fit = self._tabulations[key].interpolant(tolerance, small, lowest, probes)
            found = self._tabulations[key], replace(fit, warn=self._warn)
            self._tables[own, running.checkpoint] = self._tables[own, None] = found
        return self._tables[own, running.checkpoint]

    @own_arithmetic()
    def _sampled(self, sampler: Sampler, request: Request, checked: bool, q: Momentum) -> Levels:
        """From the matrices of this momentum, by the solver and the check of every picture."""
        k, whole, search = self.chis.model.on_grid(q), sampler.whole, self._searches(request)
        charge = existing_charge(request.charge, whole)
        poles, size, solved = sampler.poles(k, None, search, charge)
        misses = (
            sampler.misses([sampler.both_checks(k, poles, search)], not search) if checked else None
        )
        verdict = sampler.verdict(misses, max(self._height, height_of(poles)), solved)
        context = self._context.reaching(verdict, size if search else None)
        coordinates = replace(whole, charges=None) if search else whole
        return context.levels(q, poles, verdict, coordinates, sampler.solver)

    def _with_accuracy(self, levels: Levels) -> Levels:
        """Direct levels have their own errors, and those tell the accuracy."""
        if not self._accuracy:
            return levels
        assert levels.errors_from_chi is not None
        error = float(levels.errors_from_chi[0].nan_to_num()) / self.chis.scale
        reached = (self._trials.error or error) / self._height
        return replace(levels, parameters=levels.parameters | {"accuracy_reached": reached})

    @cached_property
    def _with_full_pairing(self) -> LevelSolver:
        """On a polished copy of the state."""
        if (chis := self.chis).recipe.full_pairing:
            return self._solver
        return LevelSolver(chis.following(replace(chis.recipe, pairing="full")), self._warn)

    @cached_property
    def _sampler(self) -> Sampler:
        assert self._accuracy
        return Sampler.of(self.chis, self._accuracy)

    @cached_property
    def _height(self) -> float:
        """Of the bright bands, in units of the model's scale. Only an accuracy needs it."""
        height = self._trials.height
        if self._accuracy and not height:
            generic = self.chis.model.from_tensors(tuple(self._trials.momenta[1]))
            height = self._soft.at(generic).plain
        return max(height, defaults.FAINT_NORM)

    @cached_property
    def _on_environment(self) -> Amplitudes:
        return Amplitudes.on(self.chis.main.point, self.chis.gauge)
