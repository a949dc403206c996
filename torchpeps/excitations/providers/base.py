"""What all providers share: the choice between a table and single momenta, and the warnings."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from torch import Tensor

from torchpeps.excitations.choice import Trials
from torchpeps.excitations.momentum_map import MomentumMap, Running, file_name
from torchpeps.excitations.observables.probes import Probe
from torchpeps.excitations.observables.several_sites import TermProbe
from torchpeps.excitations.operators.chi_sequence import ChiSequence
from torchpeps.excitations.soft_modes import SingleModes, SoftModes
from torchpeps.excitations.table.interpolant import Context, Interpolant, Spectra
from torchpeps.excitations.verdict import warn_about, warn_of_accuracy
from torchpeps.geometry.momenta import Momentum
from torchpeps.io import archive, runs
from torchpeps.models.local_terms import LocalTerms
from torchpeps.models.model import is_on_several_sites
from torchpeps.response.channel_sums import Tally
from torchpeps.results.estimate import Estimate
from torchpeps.results.levels import Levels, trimmed
from torchpeps.runtime.diagnostics import Warner
from torchpeps.runtime.progress import logger, one_display
from torchpeps.runtime.torch_settings import own_arithmetic

_FEW_POINTS = 8  # a shorter path is solved point by point
_WEIGHTS_FAILED = "the linear solve for the operator's weights failed; try another chi"


class Request(NamedTuple):
    """Which levels are wanted."""

    n: int | None = None  # the lowest so many, or all
    charge: int | None = None
    only_bright: bool = False  # those that the spin operators excite are enough
    direct: bool = False  # from the direct solver, whatever the accuracy


class Provider(ABC):
    """For a recipe that leaves nothing open. Momenta are phases along the lattice's vectors."""

    def __init__(
        self, chis: ChiSequence, soft: SoftModes, trials: Trials, chi_is_free: bool
    ) -> None:
        self.chis, self._soft, self._trials, self._chi_is_free = chis, soft, trials, chi_is_free
        self._warn, self._accuracy = Warner(), chis.recipe.accuracy

    @property
    @abstractmethod
    def chi(self) -> int: ...

    @property
    @abstractmethod
    def gradient_norm(self) -> float:
        """Of the state's energy, in the model's unit."""

    @abstractmethod
    def stationary_tensors(self) -> Tensor | None:
        """Those that pairing has polished, if it has."""

    @abstractmethod
    def matrices(self, q: Momentum) -> tuple[Tensor, Tensor]: ...

    @abstractmethod
    def moments(self, parts: list[Probe], norm_only: bool) -> Tensor: ...

    @abstractmethod
    def susceptibility(self, parts: list[Probe]) -> Tensor: ...

    @abstractmethod
    def velocity(self, start: Momentum, direction: Momentum) -> Estimate: ...

    @abstractmethod
    def exact_spectra(
        self, checked: bool, running: Running, momenta: np.ndarray, operators: Tensor
    ) -> Spectra:
        """As `spectra`, but smooth in the couplings. Unless `checked`, errors may be unknown."""

    def for_user(self, q: Momentum, request: Request, seed: int = 0) -> Levels:
        """After their warnings, and able to give the weights of an operator on several sites."""
        levels = self._with_warnings(self._levels(q, request, seed))
        return replace(levels, _amplitudes_of=partial(self._amplitudes_of, request))

    def tabulates(self, interpolate: bool | float | None, points: int) -> bool:
        """Whether a path is read from a table."""
        wanted = self._accuracy if interpolate is None else interpolate
        return bool(wanted) and points >= _FEW_POINTS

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
        tabulated = self.tabulates(interpolate, momenta.shape[1])
        if self.chis.recipe.format_version < 4:
            tabulated = runs.parameters_of(running.checkpoint or "")["levels"] == "matrices"
        request = request._replace(only_bright=not request.n and self._are_spins(operators))
        flat = momenta.reshape(-1, momenta.shape[2])
        with one_display(running.progress):
            if not tabulated:
                return self._at_each(flat, operators, request, running)
            self._warn_of_false_gap(flat)
            return self._interpolated(flat, operators, request, tolerance, running)

    def zone(self, tolerance: float | None, running: Running) -> Interpolant:
        if (other := self._resuming(running)) is not self:
            return other.zone(tolerance, running)
        tolerance = None if tolerance is None else checked_tolerance(tolerance)
        with one_display(running.progress):
            fit, doubtful = self._whole_zone(tolerance, running)
        self._warn_of_false_gap(np.array(self._soft.momenta))
        momenta = np.array([self.chis.model.from_tensors(tuple(k)) for k in doubtful.tolist()])
        fit.spectra(momenta, fit.table.solver.generators[:0])  # it warns of an instability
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

    @abstractmethod
    def _levels(self, q: Momentum, request: Request, seed: int = 0) -> Levels:
        """At one momentum, and without their warnings."""

    @abstractmethod
    def _interpolated(
        self,
        momenta: np.ndarray,
        operators: Tensor,
        request: Request,
        tolerance: float | None,
        running: Running,
    ) -> Spectra: ...

    @abstractmethod
    def _whole_zone(
        self, tolerance: float | None, running: Running
    ) -> tuple[Interpolant, np.ndarray]:
        """And the momenta (kx, ky, kz) at which to look for an instability."""

    @abstractmethod
    def _amplitudes(
        self, request: Request, levels: Levels, terms: LocalTerms, tally: Tally
    ) -> Tensor:
        """Of terms on several sites."""

    @abstractmethod
    def _single_modes(self, q: Momentum) -> SingleModes | None:
        """None if they cannot tell whether a gap is an artefact."""

    def _are_spins(self, operators: Tensor) -> bool:
        """Whether they excite only the bright levels, where it saves work to know that."""
        return False

    def _searches(self, request: Request) -> bool:
        """Whether its levels come from a small basis."""
        return False

    def _at_each(
        self, momenta: np.ndarray, operators: Tensor, request: Request, running: Running
    ) -> Spectra:
        key = self.chis.key(levels=request.n or "all", charge=request.charge)
        if self._searches(request) and self.chis.recipe.format_version >= 4:
            key["basis"] = "small"
        saved = MomentumMap(
            running, key, partial(self._saved_levels, whole=not request.only_bright)
        )
        names = [(file_name(q), (q,)) for q in map(tuple, momenta.tolist())]
        saved.complete(partial(self._trimmed, request), dict(names), "momenta")
        return Spectra.of([self._with_warnings(saved[name]) for name, _ in names], operators)

    @property
    def _context(self) -> Context:
        chis = self.chis
        return Context(chis.model, chis.gauge, chis.scale, chis.parameters)

    def _with_warnings(self, levels: Levels) -> Levels:
        chis = self.chis
        warn_about(levels, chis.scale, chis.model, chis.cell, self._warn)
        if levels.converged:
            reached = levels.parameters.get("accuracy_reached", 0.0)
            warn_of_accuracy(reached, self._accuracy, levels.chi, self._warn)
        self._warn_of_false_gap(np.array([levels.q]))
        return levels

    def _warn_of_false_gap(self, momenta: np.ndarray) -> None:
        if not self.chis.recipe.pairing:
            self._soft.warn_of_false_gap(momenta, self._warn, self._single_modes)

    def _resuming(self, running: Running) -> Self:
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

    @own_arithmetic()
    def _probed(self, q: Momentum, terms: LocalTerms) -> Levels:
        levels = self._levels(q, request := Request(direct=True))
        amplitudes = self._amplitudes(request, levels, terms, tally := Tally())
        levels = replace(levels, amplitudes=amplitudes.view(-1, 1, 1, 1))
        if levels.converged and not tally.converged:
            levels = replace(levels, converged=False, cause=_WEIGHTS_FAILED)
        return trimmed(levels)

    @own_arithmetic()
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
        found = self._amplitudes(request, levels, probe.at(levels.q), tally := Tally())
        if not tally.converged:
            failed = replace(levels, converged=False, cause=_WEIGHTS_FAILED)
            warn_about(failed, self.chis.scale, self.chis.model, self.chis.cell, Warner())
        return found

    def _trimmed(self, request: Request, q: Momentum) -> Levels:
        return trimmed(self._levels(q, request))

    def _saved_levels(self, file: Path, whole: bool = True) -> Levels | None:
        """None if they must be computed again. Before version 4 a folder did not tell its basis."""
        levels = Levels.load(file, self.chis.gauge.device)
        lacking = whole and "small_basis" in levels.parameters
        current = self._still_hold(levels, archive.read(file, "levels").format_version)
        return levels if current and not lacking else None

    def _still_hold(self, levels: Levels, version: int) -> bool:
        """In format version 1 the projectors could fail or choose another χ."""
        return version > 1 or (levels.converged and levels.chi == self.chi)


def checked_tolerance(tolerance: Any) -> float:
    if not (isinstance(tolerance, Real) and 1e-8 <= float(tolerance) <= 0.1):
        raise ValueError(
            f"the interpolation's tolerance must lie between 1e-8 and 0.1; got {tolerance!r}"
        )
    return float(tolerance)
