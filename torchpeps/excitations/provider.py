"""The choice of how levels are computed: direct or interpolated, in the whole or a small basis."""

from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.automatic.calibration import CHI_SHARE, Calibration, calibrated
from torchpeps.excitations.automatic.small_basis import SmallBases, trial_momenta
from torchpeps.excitations.automatic.soft_modes import SoftModes
from torchpeps.excitations.chi_sequence import ChiSequence
from torchpeps.excitations.interpolation.interpolant import Interpolant
from torchpeps.excitations.interpolation.paths import along_legs, is_worth_it, legs_of
from torchpeps.excitations.interpolation.refinement import Refinement
from torchpeps.excitations.level_solver import Context, LevelSolver
from torchpeps.excitations.momentum_map import MomentumMap, Running, file_name
from torchpeps.excitations.observables.several_sites import Amplitudes, TermProbe
from torchpeps.excitations.products.levels import cluster_levels
from torchpeps.excitations.solvers.verdict import on_lattice, warn_about
from torchpeps.geometry.momenta import Momentum
from torchpeps.io import archive, runs
from torchpeps.models.local_terms import LocalTerms
from torchpeps.models.model import Model, is_on_several_sites
from torchpeps.response.channel_sums import Tally
from torchpeps.results.levels import Levels, trimmed
from torchpeps.runtime.diagnostics import ConvergenceWarning, Warner, warn
from torchpeps.runtime.progress import logger, one_display
from torchpeps.runtime.torch_settings import own_arithmetic
from torchpeps.runtime.workers import Workers

_MOST_LEGS = 6  # more of them need as many nodes as the whole zone


class Request(NamedTuple):
    """Which levels are wanted."""

    n: int | None = None  # the lowest so many, or all
    charge: int | None = None
    only_bright: bool = False  # those that the spin operators excite are enough


class LevelProvider:
    """It settles what `accuracy` and `pairing="auto"` leave open, unless χ is `fixed`."""

    def __init__(
        self, chis: ChiSequence, model: Model, record: dict[str, Any], fixed: bool, workers: Workers
    ) -> None:
        self._model, self._record, self.warn = model, record, Warner()
        self._soft, self._refinements = SoftModes(chis, model), dict[object, Refinement]()
        self.accuracy = chis.settings.accuracy
        self.calibration: Calibration | None = None
        if chis.settings.pairing == "auto":
            pairs = record["D"] == 1 or (
                not chis.clusters and self._soft.need_pairing(self.accuracy or defaults.ACCURACY)
            )
            chis = chis.changed(pairing=pairs or None)
        if self.accuracy and not chis.clusters:
            with own_arithmetic():
                self.calibration = calibrated(chis, self._soft, self._solver_of, fixed, workers)
            chis = self.calibration.chis
        self.chis, self.parameters = chis, self._parameters_of(chis)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_refinements": {}}

    @cached_property
    @own_arithmetic()
    def context(self) -> Context:
        return self.chis.context(self.parameters)

    @cached_property
    @own_arithmetic()
    def solver(self) -> LevelSolver:
        chis = self.chis
        return LevelSolver(
            self.context, chis.main, chis.second, chis.padded_product, warn=self.warn
        )

    @own_arithmetic()
    def levels(
        self, q: Momentum, request: Request, seed: int = 0, solver: LevelSolver | None = None
    ) -> Levels:
        """At one momentum, and without their warnings."""
        n, charge, chis = request.n, request.charge, self.chis
        if chis.clusters:
            state = chis.balanced, chis.gauge, self._model, self.parameters
            levels = cluster_levels(chis.clusters, *state, q, charge, n)[0]
            return on_lattice(replace(levels, chi=chis.given.chi), q, self._model, chis.cell)
        solver = solver or self.solver
        if n:
            return solver.lowest(q, n, charge, chis.smaller, seed)
        bases = self._small_bases(request)
        return bases.spectrum(q) if bases else solver.spectrum(q, charge)

    def for_user(self, q: Momentum, request: Request, seed: int = 0) -> Levels:
        """After their warnings, and able to give the weights of an operator on several sites."""
        levels = self.with_warnings(self.levels(q, request, seed))
        return replace(levels, _amplitudes_of=partial(self._amplitudes_of, request))

    def poles(self, probe: TermProbe, vectors: np.ndarray, running: Running) -> list[list[Levels]]:
        """For each wave vector the levels of its branches, with the probe's `amplitudes` alone."""
        record = self.parameters | {"levels": "all", "op": probe.fingerprint()}
        saved, names = MomentumMap(running, record, self._saved_levels), []
        calls: dict[str, tuple[Any, ...]] = {}
        for vector in vectors:
            branches = probe.branches(vector).items()
            own = {f"{file_name(tuple(vector))}-{n}": x for n, x in enumerate(branches)}
            names.append(list(own))
            calls |= own
        with one_display(running.progress):
            saved.complete(self._probed, calls, "momenta")
        return [[self.with_warnings(saved[name]) for name in own] for own in names]

    def with_warnings(self, levels: Levels) -> Levels:
        warn_about(levels, self._model.scale, self._model, self.chis.cell, self.warn)
        self._warn_of_false_gap([levels.q])
        return self._with_accuracy(levels)

    def along(
        self,
        branches: list[list[Momentum]],
        request: Request,
        interpolate: bool | float | None,
        running: Running,
    ) -> list[list[Levels]]:
        """At the momenta of each branch of a path."""
        solver = None if self.chis.clusters else self._solver_for(running)
        wanted = self.accuracy if interpolate is None else interpolate
        with one_display(running.progress):
            if wanted and solver and is_worth_it(branches, self._model.on_tensors):
                found = self._interpolated(branches, request, interpolate, running)
                self._warn_of_false_gap([q for line in branches for q in line])
                return [list(map(self._with_accuracy, line)) for line in found]
            record = (solver.context if solver else self).parameters
            record = record | {"levels": request.n or "all", "charge": request.charge}
            saved = MomentumMap(running, record, self._saved_levels)
            calls = {file_name(q): (q,) for line in branches for q in line}
            saved.complete(partial(self._trimmed, request, solver), calls, "momenta")
            return [[self.with_warnings(saved[file_name(q)]) for q in line] for line in branches]

    def zone(self, tolerance: float | None, running: Running) -> Interpolant:
        with one_display(running.progress):
            fit = self._refinement(tolerance, Request(only_bright=True), running).zone
        self._warn_of_false_gap(self._soft.momenta)
        if reached := self._reached(fit.quality.error + fit.quality.error_from_basis):
            fit.context.parameters.update(reached)
        return fit

    def _interpolated(
        self,
        branches: list[list[Momentum]],
        request: Request,
        tolerance: bool | float | None,
        running: Running,
    ) -> list[list[Levels]]:
        refinement, (n, charge, _) = self._refinement(tolerance, request, running), request
        many = len(legs_of(branches, refinement.context)[0]) > _MOST_LEGS
        if self.accuracy and (many or "zone" in vars(refinement)):
            return [refinement.zone.along(line, charge, n, running.workers) for line in branches]
        return along_legs(refinement, branches, n, charge, running.workers)

    def _refinement(
        self, tolerance: bool | float | None, request: Request, running: Running
    ) -> Refinement:
        """With `accuracy` it is kept, so that later paths and maps use its nodes again."""
        context, calibration = self._solver_for(running).context, self.calibration
        if tolerance is None or tolerance is True:
            tolerance = defaults.INTERPOLATION_TOLERANCE
            if calibration and self.accuracy:
                wanted = (1 - CHI_SHARE) * self.accuracy * calibration.height
                # Where χ misses the accuracy by far, more nodes would gain nothing.
                tolerance = max(wanted, calibration.error / defaults.ERROR_MARGIN) / context.scale
                tolerance = min(max(float(f"{tolerance:.1e}"), 1e-8), 0.1)
        if calibration is None:
            return Refinement(self.chis, context, running, tolerance)
        bases = self._small_bases(request)
        # The calibration vouches for bright levels only. Dark ones need nodes at the second χ.
        from_chi = calibration.error if request.only_bright else None
        if (key := (tolerance, request.only_bright, running.checkpoint)) not in self._refinements:
            momenta = trial_momenta(self._model, self._soft.momenta[0])
            train = bases and partial(bases.shared, momenta, calibration.samples, running.workers)
            self._refinements[key] = Refinement(
                self.chis, context, running, tolerance, from_chi, train or None
            )
        return self._refinements[key]

    def _small_bases(self, request: Request) -> SmallBases | None:
        if not (self.calibration and self.accuracy and request.only_bright):
            return None
        bases = SmallBases(self.chis, self.solver, self.accuracy, self.calibration.height)
        return bases if bases.worth_it else None

    def _with_accuracy(self, levels: Levels) -> Levels:
        shares = levels.errors_from_interpolation
        reached = self._reached(0.0 if shares is None or not len(shares) else float(shares.max()))
        return replace(levels, parameters=levels.parameters | reached) if reached else levels

    def _reached(self, error: float) -> dict[str, float]:
        """The parameter that tells the accuracy, with this error beside that from χ."""
        if not (self.accuracy and self.calibration):
            return {"accuracy_reached": 0.0} if self.accuracy else {}
        _, height, from_chi, _ = self.calibration
        if (reached := (from_chi + error) / height) > self.accuracy:
            cause = "the interpolation" if error > from_chi else f"chi = {self.chis.point.chi}"
            message = (
                f"the bright levels err by {100 * reached:.2g}% of the bands' height, and the "
                f"accuracy asked for is {100 * self.accuracy:.2g}%. Most of that comes from "
                f"{cause}, and the levels' errors include it. Try another chi=, or another D"
            )
            self.warn("accuracy", message, ConvergenceWarning)
        return {"accuracy_reached": reached}

    def _warn_of_false_gap(self, momenta: list[Momentum]) -> None:
        chis = self.chis
        if not (chis.settings.pairing or chis.clusters) and chis.given.converged:
            self._soft.warn_of_false_gap(momenta, self.warn)

    def _parameters_of(self, chis: ChiSequence) -> dict[str, Any]:
        parameters = self._record | chis.settings._asdict() | {"tolerance": chis.tolerance}
        if chis.settings.accuracy is None:
            del parameters["accuracy"]
        if chis.settings.pairing:
            parameters["restricted_pairing"] = chis.settings.pairing != "full"
        return parameters

    def _solver_of(self, chis: ChiSequence) -> LevelSolver:
        return LevelSolver(chis.context(self._parameters_of(chis)), chis.main, chis.second)

    def _solver_for(self, running: Running) -> LevelSolver:
        """A folder from before format version 3 goes on with the full K that it began with."""
        stored = runs.parameters_of(running.checkpoint) if running.checkpoint else {}
        if (
            self.parameters["pairing"]
            and stored.get("pairing")
            and "restricted_pairing" not in stored
        ):
            logger.info('%s goes on as it began, with pairing="full"', running.checkpoint)
            return self.solver.with_full_pairing()
        return self.solver

    def _probed(self, q: Momentum, terms: LocalTerms) -> Levels:
        levels = self.levels(q, Request())
        amplitudes = self._amplitudes(Request(), levels, terms)
        return trimmed(replace(levels, amplitudes=amplitudes.view(-1, 1, 1, 1)))

    def _amplitudes_of(self, request: Request, levels: Levels, op: Any) -> Tensor | None:
        """None for an operator on one site."""
        if not is_on_several_sites(op):
            return None
        if "small_basis" in levels.parameters:
            raise ValueError(
                "these levels are only those that spin operators excite. For an operator on "
                "several sites use structure_factor, or an Excitation without accuracy="
            )
        probe = TermProbe(op, self._model, self.chis.cell, in_frame=True)
        return self._amplitudes(request, levels, probe.at(levels.q))

    @own_arithmetic()
    def _amplitudes(self, request: Request, levels: Levels, terms: LocalTerms) -> Tensor:
        chis, k = self.chis, self._model.on_grid(levels.q)
        if chis.clusters:
            state = chis.balanced, chis.gauge, self._model, self.parameters
            vectors = cluster_levels(chis.clusters, *state, levels.q, request.charge, request.n)[1]
            return levels.amplitudes.new_tensor(vectors.conj().T @ chis.clusters.made_by(terms, k))
        found = self._on_environment(levels, terms, k[:2], tally := Tally())
        if not tally.converged:
            message = f"the weights at q = {levels.label} did not converge; try another chi"
            warn(message, ConvergenceWarning)
        return found

    @cached_property
    def _on_environment(self) -> Amplitudes:
        return Amplitudes(self.chis.main.point, self.chis.gauge)

    def _trimmed(self, request: Request, solver: LevelSolver | None, q: Momentum) -> Levels:
        return trimmed(self.levels(q, request, solver=solver))

    def _saved_levels(self, file: Path) -> Levels | None:
        """None if they must be computed again.

        In format version 1 the projectors could fail or choose another χ. Before version 3 a
        product state had no bound states.
        """
        levels = Levels.load(file, self.chis.gauge.device)
        version = archive.read(file, "levels").format_version
        if self.chis.clusters:
            return levels if version >= 3 else None
        same = levels.converged and levels.chi == self.chis.point.chi
        return levels if version > 1 or same else None
