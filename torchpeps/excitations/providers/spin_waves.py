"""Levels, pictures and responses at D = 1."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.contraction.bond_gauge import transformed
from torchpeps.excitations.bogoliubov import joined, squared_lengths
from torchpeps.excitations.momentum_map import Running
from torchpeps.excitations.observables.probes import Probe
from torchpeps.excitations.observables.several_sites import Amplitudes
from torchpeps.excitations.observables.susceptibility import static_response, warn_if_downhill
from torchpeps.excitations.observables.velocity import velocity
from torchpeps.excitations.operators.stationary_state import warn_of_polishing
from torchpeps.excitations.providers.base import Provider, Request
from torchpeps.excitations.soft_modes import SingleModes
from torchpeps.excitations.table.interpolant import Interpolant, Spectra
from torchpeps.excitations.table.sampler import spread_momenta
from torchpeps.excitations.table.spin_waves import ROUNDING, SpinWaves
from torchpeps.excitations.verdict import STATIONARY, Bound, Verdict
from torchpeps.geometry.momenta import Momentum
from torchpeps.groundstate.classical import with_units
from torchpeps.models.classical.exact_order import Classical
from torchpeps.models.classical.mean_field import MeanField
from torchpeps.models.local_terms import LocalTerms
from torchpeps.response.channel_sums import Tally
from torchpeps.results.estimate import Estimate
from torchpeps.results.levels import Levels
from torchpeps.runtime.diagnostics import Warner

_VELOCITY_STEP = 1e-3  # radians: the slope then errs by its cube, and rounding by 1e-16 over that


class SpinWaveProvider(Provider):
    """Of its `chis` it uses only the state, the model and the recipe."""

    @property
    def chi(self) -> int:
        return 1

    @property
    def gradient_norm(self) -> float:
        return self._state.gradient_norm * self._state.model.scale

    @cached_property
    def waves(self) -> Interpolant:
        chis, paired = self.chis, bool(self.chis.recipe.pairing)
        source = SpinWaves.of(self._state, chis.model, paired, chis.gauge.device)
        gradient = self.gradient_norm / chis.scale
        error = ROUNDING + gradient * paired if chis.recipe.second_chi != 0 else np.nan
        second = None if chis.recipe.second_chi == 0 else 1
        verdict = Verdict(
            1, second, gradient, from_chi=Bound.of_all(error), noise=source.solver.noise
        )
        context = self._context.reaching(verdict, None)
        return Interpolant(source, verdict, context, 0.0, self._warn)

    def exact_spectra(
        self, checked: bool, running: Running, momenta: np.ndarray, operators: Tensor
    ) -> Spectra:
        return self.waves.spectra(momenta.reshape(-1, momenta.shape[2]), operators)

    def stationary_tensors(self) -> Tensor | None:
        tensors = self._source.coordinates.tensors
        return (
            None
            if (tensors - self.chis.balanced).abs().max() < defaults.GRADIENT_TOLERANCE
            else tensors
        )

    def matrices(self, q: Momentum) -> tuple[Tensor, Tensor]:
        own, chis = self._source.coordinates, self.chis
        plain = torch.ones_like(own.tensors).flatten().diag().unflatten(1, own.tensors.shape) + 0j
        basis = transformed(plain, chis.gauge).flatten(1).conj() @ (own.columns + 0j)
        return basis @ self._blocks(q)[0] @ basis.mH * chis.scale, basis @ basis.mH

    def moments(self, parts: list[Probe], norm_only: bool) -> Tensor:
        found = []
        for operators, q in parts:
            u = self._source.images_of(operators)
            first = (u.conj() * (self._blocks(q)[0] @ u)).real.sum() * self.chis.scale
            found.append(torch.stack([first, squared_lengths(u).sum()]))
        return torch.stack(found).sum(0)

    def susceptibility(self, parts: list[Probe]) -> Tensor:
        total, warn, source = 0.0, Warner(), self._source
        for operators, q in parts:
            force = torch.cat([source.images_of(operators), source.images_of(operators.mH).conj()])
            lower = self._blocks(tuple(-x for x in q))[0].conj()
            stiffness, axes = torch.linalg.eigh(
                joined(*(x[None] for x in (*self._blocks(q), lower)))[0]
            )
            pull = (axes.mH @ force).abs().square().sum(1)
            value, downhill = static_response(stiffness, pull, source.solver.noise**2)
            warn_if_downhill(downhill, warn)
            total += value
        return source.nodes.real.new_tensor(total / self.chis.scale)

    def velocity(self, start: Momentum, direction: Momentum) -> Estimate:
        def level(q: Momentum, again: bool) -> tuple[Levels, float]:
            levels = self._with_warnings(self._levels(q, Request(1)))
            return levels, float(levels.energies[0])

        return velocity(self.chis.model, level, start, direction, _VELOCITY_STEP)

    @cached_property
    def _state(self) -> Classical:
        """With pairing it is polished, for a zero mode needs a stationary state."""
        chis, recipe = self.chis, self.chis.recipe
        model, state = with_units(
            chis.model, chis.balanced, chis.cell, bool(recipe.problem.get("by_atom"))
        )
        given = Classical.near(model, state, False, False, most_steps=0)
        if not recipe.pairing:
            return given
        found = Classical.near(model, state, False, False)
        noticeable = STATIONARY if recipe.accuracy else defaults.FLAT_GRADIENT
        before, after = (x.gradient_norm * model.scale for x in (given, found))
        warn_of_polishing(
            1, before, after, given.energy - found.energy, given.gradient_norm > noticeable
        )
        return found

    @property
    def _source(self) -> SpinWaves:
        assert isinstance(self.waves.table, SpinWaves)
        return self.waves.table

    def _blocks(self, q: Momentum) -> tuple[Tensor, Tensor]:
        """H and K†."""
        found = self._source.matrices(np.array([self.chis.model.on_grid(q)]))
        return found.h[0], found.pairs[0]

    def _levels(self, q: Momentum, request: Request, seed: int = 0) -> Levels:
        return self.waves.levels(q, request.charge, request.n)

    def _at_each(
        self, momenta: np.ndarray, operators: Tensor, request: Request, running: Running
    ) -> Spectra:
        """A folder gets the momenta that it would get at a larger D. Nothing else needs saving."""
        if running.checkpoint is not None:
            return super()._at_each(momenta, operators, request, running)
        self._warn_of_false_gap(momenta)
        return self._interpolated(momenta, operators, request, None, running)

    def _interpolated(
        self,
        momenta: np.ndarray,
        operators: Tensor,
        request: Request,
        tolerance: float | None,
        running: Running,
    ) -> Spectra:
        return self.waves.spectra(momenta, operators, request.n, request.charge)

    def _whole_zone(
        self, tolerance: float | None, running: Running
    ) -> tuple[Interpolant, np.ndarray]:
        k = self._state.instability()
        return self.waves, spread_momenta(4) if k is None else k[None]

    def _single_modes(self, q: Momentum) -> SingleModes:
        source, k = self._source, np.array([self.chis.model.on_grid(q)])
        each = (replace(source, solver=replace(source.solver, pairing=x)) for x in (False, "full"))
        return SingleModes.of(x.solved(k, source.coordinates.images[:0]) for x in each)

    def _amplitudes(
        self, request: Request, levels: Levels, terms: LocalTerms, tally: Tally
    ) -> Tensor:
        amplitudes = Amplitudes(partial(_wave_gradient, self._source), self.chis.gauge)
        return amplitudes(levels, terms, self.chis.model.on_tensors(levels.q), tally)


def _wave_gradient(source: SpinWaves, terms: LocalTerms, k: Momentum, tally: Tally) -> Tensor:
    """⟨B|O_k|state⟩ for each entry of B. A term has the phase of its first site."""
    tensors = source.coordinates.tensors + 0j
    states = tensors.flatten(1).numpy(force=True)
    found = np.zeros_like(states)
    for window in MeanField(terms).windows(source.coordinates.cell):
        image = window.term @ window.flipped(states[:, None])[0]
        for leg, (site, place) in enumerate(zip(window.sites, window.places, strict=True)):
            phase = np.exp(1j * np.subtract(window.places[0], place)[:2] @ k)
            found[site] += phase * window.with_open_leg(states, leg).conj() @ image
    return torch.from_numpy(found).to(tensors).view(tensors.shape)
