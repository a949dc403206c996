"""The two routes to levels: direct ones at each momentum, and pictures from a table."""

from dataclasses import replace
from functools import cached_property, partial
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.choice import Trials
from torchpeps.excitations.direct.level_solver import LevelSolver
from torchpeps.excitations.error_from_d import ErrorFromD
from torchpeps.excitations.momentum_map import MomentumMap, Running, Saved, file_name
from torchpeps.excitations.observables.moments import matrices, moments
from torchpeps.excitations.observables.probes import Probe
from torchpeps.excitations.observables.several_sites import Amplitudes, TermProbe
from torchpeps.excitations.observables.susceptibility import susceptibility
from torchpeps.excitations.observables.velocity import direct_level, velocity
from torchpeps.excitations.operators.chi_sequence import ChiSequence
from torchpeps.excitations.operators.product_states import cluster_levels
from torchpeps.excitations.recipe import digest
from torchpeps.excitations.soft_modes import SoftModes
from torchpeps.excitations.table.interpolant import Context, Interpolant, Spectra, existing_charge
from torchpeps.excitations.table.sampler import Sampler, height_of
from torchpeps.excitations.table.tabulation import Tabulation
from torchpeps.excitations.verdict import on_lattice, warn_about, warn_of_accuracy
from torchpeps.geometry.momenta import Momentum
from torchpeps.io import archive, runs
from torchpeps.linalg.subspaces import lie_within
from torchpeps.models.local_terms import LocalTerms
from torchpeps.models.model import Model, is_on_several_sites
from torchpeps.response.channel_sums import Tally
from torchpeps.results.estimate import Estimate
from torchpeps.results.levels import Levels, trimmed
from torchpeps.runtime.diagnostics import Warner
from torchpeps.runtime.progress import logger, one_display
from torchpeps.runtime.torch_settings import own_arithmetic

FEW_POINTS = 8  # a shorter path is solved point by point


class Request(NamedTuple):
    """Which levels are wanted."""

    n: int | None = None  # the lowest so many, or all
    charge: int | None = None
    only_bright: bool = False  # those that the spin operators excite are enough


class LevelProvider:
    """For a recipe that leaves nothing open. Momenta are phases along the lattice's vectors."""

    def __init__(
        self, chis: ChiSequence, soft: SoftModes, trials: Trials, chi_is_free: bool
    ) -> None:
        self.chis, self._soft, self._trials, self._chi_is_free = chis, soft, trials, chi_is_free
        self.solver, self._accuracy = LevelSolver(chis), chis.recipe.accuracy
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
        """Of the state's energy, in the model's unit."""
        return (self.chis.second or self.chis.main).gradient_norm * self.chis.scale

    def stationary_tensors(self) -> Tensor | None:
        """Those that pairing has polished, if it has."""
        chis = self._with_full_pairing.chis if self.chis.recipe.pairing else self.chis
        return None if chis.point is chis.given else chis.point.ket[: len(chis.cell)]

    def matrices(self, q: Momentum) -> tuple[Tensor, Tensor]:
        return matrices(self.solver, q)

    def moments(self, parts: list[Probe], norm_only: bool) -> Tensor:
        return moments(self.solver, parts, norm_only)

    def susceptibility(self, parts: list[Probe]) -> Tensor:
        return susceptibility(self._with_full_pairing, parts)

    def velocity(self, start: Momentum, direction: Momentum) -> Estimate:
        level = partial(direct_level, self._with_full_pairing)
        return velocity(self.chis.model, level, start, direction)

    @cached_property
    def _with_full_pairing(self) -> LevelSolver:
        """On a polished copy of the state."""
        chis = self.chis
        full = (
            chis
            if chis.recipe.full_pairing
            else chis.following(replace(chis.recipe, pairing="full"))
        )
        return LevelSolver(full, self.solver.warn)

    def for_user(self, q: Momentum, request: Request, seed: int = 0) -> Levels:
        """After their warnings, and able to give the weights of an operator on several sites."""
        levels = self._with_warnings(self._levels(q, request, seed))
        return replace(levels, _amplitudes_of=partial(self._amplitudes_of, request))

    def spectra(
        self,
        request: Request,
        interpolate: bool | float | None,
        running: Running,
        momenta: np.ndarray,
        operators: Tensor,
    ) -> Spectra:
        """At rows of momenta [branch, point, phase], for real operators [a, S, s]."""
        if (other := self._resuming(running)) is not self:
            return other.spectra(request, interpolate, running, momenta, operators)
        tolerance = None if isinstance(interpolate, bool | None) else checked_tolerance(interpolate)
        wanted = self._accuracy if interpolate is None else interpolate
        tabulated = bool(wanted) and not self.chis.clusters and momenta.shape[1] >= FEW_POINTS
        if self.chis.recipe.format_version < 4:
            tabulated = runs.parameters_of(running.checkpoint or "")["levels"] == "matrices"
        spins = lie_within(operators, self.chis.generators)
        request = request._replace(only_bright=spins and not request.n)
        flat = momenta.reshape(-1, momenta.shape[2])
        with one_display(running.progress):
            if not tabulated:
                return Spectra.of(self._at_each(flat, request, running), operators)
            probes = None if spins else operators
            tabulation, fit = self._table(tolerance, request, probes, running)
            self._warn_of_false_gap(flat)
            if request.n:
                return tabulation.lowest(fit, flat, request.n, request.charge)
            return fit.spectra(flat, operators)

    def zone(self, tolerance: float | None, running: Running) -> Interpolant:
        if (other := self._resuming(running)) is not self:
            return other.zone(tolerance, running)
        tolerance = None if tolerance is None else checked_tolerance(tolerance)
        with one_display(running.progress):
            fit = self._table(tolerance, Request(only_bright=True), None, running)[1]
        self._warn_of_false_gap(np.array(self._soft.momenta))
        spread = [self.chis.model.from_tensors(tuple(k)) for k in self._trials.momenta.tolist()]
        fit.spectra(np.array(spread), self.chis.generators[:0])  # it warns of an instability
        return fit

    def poles(self, probe: TermProbe, vectors: np.ndarray, running: Running) -> list[Spectra]:
        """For each of the probe's branches, with its own amplitudes at these wave vectors."""
        if (other := self._resuming(running)) is not self:
            return other.poles(probe, vectors, running)
        key = self.chis.key(levels="all", op=probe.fingerprint())
        saved, names = MomentumMap(running, key, self._saved_levels), []
        calls: dict[str, tuple[Any, ...]] = {}
        for vector in vectors:
            branches = probe.branches(vector).items()
            own = {f"{file_name(tuple(vector))}-{n}": x for n, x in enumerate(branches)}
            names.append(list(own))
            calls |= own
        with one_display(running.progress):
            saved.complete(self._probed, calls, "momenta")
        return [
            Spectra.of([self._with_warnings(saved[name]) for name in branch], None)
            for branch in zip(*names, strict=True)
        ]

    def exact_spectra(
        self, checked: bool, running: Running, momenta: np.ndarray, operators: Tensor
    ) -> Spectra:
        """From whole matrices in double precision, so that they are smooth in the couplings."""
        flat = list(map(tuple, momenta.reshape(-1, momenta.shape[2]).tolist()))
        if self.chis.clusters:
            return Spectra.of(self._at_each(np.array(flat), Request(), running), operators)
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

    def _table(
        self, tolerance: float | None, request: Request, probes: Tensor | None, running: Running
    ) -> tuple[Tabulation, Interpolant]:
        """It is kept, and serves every later call that names no other folder."""
        accuracy = self._accuracy
        small, lowest = (
            bool(accuracy and request.only_bright),
            bool(tolerance or request.n or not accuracy),
        )
        own = (
            tolerance,
            small,
            lowest,
            None if probes is None else digest(probes.round(decimals=9).tolist()),
        )
        if (own, running.checkpoint) not in self._tables:
            loosest = 5 * (tolerance or defaults.INTERPOLATION_TOLERANCE)
            precision = min(accuracy or loosest, loosest if tolerance else 1)
            if (key := (precision, running.checkpoint)) not in self._tabulations:
                sampler = Sampler.of(self.chis, precision)
                self._tabulations[key] = Tabulation(sampler, self._trials, self._context, running)
            fit = self._tabulations[key].interpolant(tolerance, small, lowest, probes)
            found = self._tabulations[key], replace(fit, warn=self.solver.warn)
            self._tables[own, running.checkpoint] = self._tables[own, None] = found
        return self._tables[own, running.checkpoint]

    def _at_each(self, momenta: np.ndarray, request: Request, running: Running) -> list[Levels]:
        key = self.chis.key(levels=request.n or "all", charge=request.charge)
        if self._searches(request) and self.chis.recipe.format_version >= 4:
            key["basis"] = "small"
        saved = MomentumMap(
            running, key, partial(self._saved_levels, whole=not request.only_bright)
        )
        names = [(file_name(q), (q,)) for q in map(tuple, momenta.tolist())]
        saved.complete(partial(self._trimmed, request), dict(names), "momenta")
        return [self._with_warnings(saved[name]) for name, _ in names]

    @own_arithmetic()
    def _levels(self, q: Momentum, request: Request, seed: int = 0) -> Levels:
        """At one momentum, and without their warnings."""
        n, charge, chis = request.n, request.charge, self.chis
        if chis.clusters:
            levels = replace(
                cluster_levels(chis.clusters, *self._product, q, charge, n)[0], chi=chis.given.chi
            )
            return on_lattice(levels, q, chis.model, chis.cell)
        if n:
            return self._with_accuracy(self.solver.lowest(q, n, charge, seed))
        if self._accuracy:
            return self._sampled(self._sampler, request, True, q)
        return self.solver.spectrum(q, charge)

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
        return context.levels(
            q, poles, verdict, coordinates, sampler.solver.norm_cut or sampler.solver.floor
        )

    def _searches(self, request: Request) -> bool:
        bright = bool(self._accuracy and request.only_bright and not self.chis.clusters)
        return bright and self._sampler.searches

    @cached_property
    def _sampler(self) -> Sampler:
        assert self._accuracy
        return Sampler.of(self.chis, self._accuracy)

    @cached_property
    def _height(self) -> float:
        """Of the bright bands, in units of the model's scale. Only an accuracy needs it."""
        generic = self.chis.model.from_tensors(tuple(self._trials.momenta[1]))
        known = self._trials.height or not self._accuracy
        return max(
            self._trials.height if known else self._soft.at(generic).plain, defaults.FAINT_NORM
        )

    @property
    def _context(self) -> Context:
        chis = self.chis
        return Context(chis.model, chis.gauge, chis.scale, chis.parameters)

    @property
    def _product(self) -> tuple[Tensor, Tensor, Model, dict[str, Any]]:
        chis, exact = self.chis, {"accuracy_reached": 0.0} if self._accuracy else {}
        return chis.balanced, chis.gauge, chis.model, chis.parameters | exact

    def _with_accuracy(self, levels: Levels) -> Levels:
        """Direct levels have their own errors, and those tell the accuracy."""
        if not self._accuracy:
            return levels
        assert levels.errors_from_chi is not None
        error = float(levels.errors_from_chi[0].nan_to_num()) / self.chis.scale
        reached = (self._trials.error or error) / self._height
        return replace(levels, parameters=levels.parameters | {"accuracy_reached": reached})

    def _with_warnings(self, levels: Levels) -> Levels:
        chis, warn = self.chis, self.solver.warn
        warn_about(levels, chis.scale, chis.model, chis.cell, warn)
        if levels.converged:
            reached = levels.parameters.get("accuracy_reached", 0.0)
            warn_of_accuracy(reached, self._accuracy, levels.chi, warn)
        self._warn_of_false_gap(np.array([levels.q]))
        return levels

    def _warn_of_false_gap(self, momenta: np.ndarray) -> None:
        chis = self.chis
        if not (chis.recipe.pairing or chis.clusters) and chis.given.converged:
            self._soft.warn_of_false_gap(momenta, self.solver.warn, self._soft.at)

    def _resuming(self, running: Running) -> "LevelProvider":
        """Itself, unless the folder is from before format version 4."""
        stored = runs.parameters_of(running.checkpoint) if running.checkpoint else {}
        if self.chis.recipe.format_version < 4 or not stored:
            return self
        recipe = self.chis.recipe.resuming(stored, self._chi_is_free)
        if recipe == self.chis.recipe:
            return self
        logger.info("%s goes on as it began, in an earlier release", running.checkpoint)
        trials = Trials(self._trials.soft, self._accuracy, self._trials.height)
        return type(self)(self.chis.following(recipe), self._soft, trials, False)

    def _direct_spectrum(self, q: Momentum) -> Levels:
        return self._levels(q, Request()) if self.chis.clusters else self.solver.spectrum(q)

    def _probed(self, q: Momentum, terms: LocalTerms) -> Levels:
        levels = self._direct_spectrum(q)
        amplitudes, converged = self._amplitudes(Request(), levels, terms)
        levels = replace(levels, amplitudes=amplitudes.view(-1, 1, 1, 1))
        if levels.converged and not converged:
            levels = replace(levels, converged=False, cause=_WEIGHTS_FAILED)
        return trimmed(levels)

    def _amplitudes_of(self, request: Request, levels: Levels, op: Any) -> Tensor | None:
        """None for an operator on one site."""
        if not is_on_several_sites(op):
            return None
        if "small_basis" in levels.parameters:
            raise ValueError(
                "these levels are only those that spin operators excite. For an operator on "
                "several sites use structure_factor, or an Excitation without accuracy="
            )
        probe = TermProbe(op, self.chis.model, self.chis.cell, in_frame=True)
        found, converged = self._amplitudes(request, levels, probe.at(levels.q))
        if not converged:
            failed = replace(levels, converged=False, cause=_WEIGHTS_FAILED)
            warn_about(failed, self.chis.scale, self.chis.model, self.chis.cell, Warner())
        return found

    @own_arithmetic()
    def _amplitudes(
        self, request: Request, levels: Levels, terms: LocalTerms
    ) -> tuple[Tensor, bool]:
        """And whether their linear solves converged."""
        clusters, k = self.chis.clusters, self.chis.model.on_grid(levels.q)
        if clusters:
            vectors = cluster_levels(clusters, *self._product, levels.q, request.charge, request.n)[
                1
            ]
            return levels.amplitudes.new_tensor(vectors.conj().T @ clusters.made_by(terms, k)), True
        return self._on_environment(levels, terms, k[:2], tally := Tally()), tally.converged

    @cached_property
    def _on_environment(self) -> Amplitudes:
        return Amplitudes.on(self.chis.main.point, self.chis.gauge)

    def _trimmed(self, request: Request, q: Momentum) -> Levels:
        return trimmed(self._levels(q, request))

    def _saved_levels(self, file: Path, whole: bool = True) -> Levels | None:
        """None if they must be computed again.

        In format version 1 the projectors could fail or choose another χ. Before version 3 a
        product state had no bound states, and before version 4 a folder did not tell its basis.
        """
        levels = Levels.load(file, self.chis.gauge.device)
        version = archive.read(file, "levels").format_version
        if self.chis.clusters:
            return levels if version >= 3 else None
        same = levels.converged and levels.chi == self.chi
        lacking = whole and "small_basis" in levels.parameters
        return levels if (version > 1 or same) and not lacking else None


_WEIGHTS_FAILED = "the linear solve for the operator's weights failed; try another chi"


def checked_tolerance(tolerance: Any) -> float:
    if not (isinstance(tolerance, Real) and 1e-8 <= float(tolerance) <= 0.1):
        raise ValueError(
            f"the interpolation's tolerance must lie between 1e-8 and 0.1; got {tolerance!r}"
        )
    return float(tolerance)
