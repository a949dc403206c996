"""Poles with their verdict, as the results that users see."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchpeps.contraction.bond_gauge import transformed
from torchpeps.excitations.operators.generators import on_each_site
from torchpeps.excitations.poles import Poles, Solver
from torchpeps.excitations.table.coordinates import Coordinates
from torchpeps.excitations.table.source import MatrixSource
from torchpeps.excitations.table.table import Table
from torchpeps.excitations.table.tiles import in_tiles
from torchpeps.excitations.verdict import (
    Verdict,
    are_refuted,
    on_lattice,
    refuse_charge,
    refuse_count,
    too_small,
    warn_of_instability,
)
from torchpeps.geometry.momenta import Momentum, label
from torchpeps.linalg.subspaces import lie_within, product
from torchpeps.models.geometry import Geometry
from torchpeps.results.levels import SHARES, Levels
from torchpeps.runtime.diagnostics import ConvergenceWarning, Warner

_TILE_TOLERANCE = 1e-4  # of a map's levels, at best: a five-hundredth of its lines' usual width


class Spectra(NamedTuple):
    """Levels [momentum, level] in the model's unit. NaN energies and zero amplitudes pad them."""

    energies: Tensor
    errors: dict[str, Tensor]  # the total, and its shares where they are known
    amplitudes: Tensor  # [momentum, level, (site, a)], of real operators [a, S, s] on each site
    converged: Tensor
    parameters: dict[str, Any]  # with the χ used

    def rows(self, chosen: slice) -> "Spectra":
        errors = {name: x[chosen] for name, x in self.errors.items()}
        energies, amplitudes, converged = (x[chosen] for x in (self[0], *self[2:4]))
        return Spectra(energies, errors, amplitudes, converged, self.parameters)

    @staticmethod
    def of(levels: Sequence[Levels], operators: Tensor | None) -> "Spectra":
        """Without `operators`, the levels' amplitudes are taken as they are."""

        def padded(name: str) -> Tensor:
            return pad_sequence([getattr(x, name) for x in levels], True, math.nan)

        amplitudes = [x.amplitudes.flatten(1).nan_to_num() for x in levels]
        if operators is not None:
            rows = on_each_site(operators, levels[0].amplitudes.shape[1])
            amplitudes = [product(x, rows.mT) for x in amplitudes]
        known = [x for x in ("errors", *SHARES) if all(getattr(y, x) is not None for y in levels)]
        parameters = levels[0].parameters | {"chi_used": levels[0].chi}
        for name in "accuracy_reached", "small_basis":
            if values := [x.parameters[name] for x in levels if name in x.parameters]:
                parameters[name] = max(values)
        converged = levels[0].energies.new_tensor([x.converged for x in levels], dtype=torch.bool)
        errors = {name: padded(name) for name in known}
        return Spectra(
            padded("energies"), errors, pad_sequence(amplitudes, True), converged, parameters
        )


@dataclass(frozen=True)
class Context:
    """What turns poles into results. Momenta q are phases along the lattice's vectors."""

    geometry: Geometry
    gauge: Tensor  # from the user's tensors to those that are contracted
    scale: float
    parameters: dict[str, Any]

    def levels(
        self, q: Momentum, poles: Poles, verdict: Verdict, coordinates: Coordinates, solver: Solver
    ) -> Levels:
        """From one momentum's poles, with vectors and the amplitudes of every one-site operator."""
        back, (sites, d) = torch.linalg.inv(self.gauge), coordinates.tensors.shape[:2]
        sizes = poles.norms[0].where(poles.amplitudes[0].any(1), 1).rsqrt()[:, None]
        u, v = poles.u[0] * sizes, poles.v[0] * sizes
        partners = None
        if v.shape[1]:  # v is the conjugate of the tensor at -q
            tensors = coordinates.to_tensors(v if coordinates.symmetric else v.conj())
            partners = transformed(tensors.conj() if coordinates.symmetric else tensors, back)
        found = Levels(
            self.geometry.on_tensors(q),
            poles.energies[0] * self.scale,
            **{name: x[0] for name, x in verdict.errors(poles, self.scale).items()},
            tensors=transformed(coordinates.to_tensors(u), back).squeeze(1),
            amplitudes=poles.amplitudes[0].view(-1, sites, d, d),
            chi=verdict.chi,
            second_chi=verdict.second_chi,
            norm_cut=0.0 if solver.orthonormal else solver.norm_cut or solver.floor,
            converged=verdict.converged,
            discarded=0,
            steps=0,
            solver_steps=0,
            parameters=self.parameters,
            gradient_norm=verdict.gradient_norm * self.scale,
            cause=next(iter(verdict.doubts), None),
            partners=None if partners is None else partners.squeeze(1).resolve_conj(),
            dark=int(poles.counts[0, 0]),
            charges=None if coordinates.charges is None else poles.charges[0],
        )
        return on_lattice(found, q, self.geometry, coordinates.cell)

    def reaching(self, verdict: Verdict, small_basis: int | None) -> "Context":
        """With the parameters that tell the accuracy and the basis of its results."""
        more: dict[str, Any] = {}
        if self.parameters.get("accuracy"):
            more["accuracy_reached"] = verdict.accuracy
        if small_basis:
            more["small_basis"] = small_basis
        return replace(self, parameters=self.parameters | more)


@dataclass(frozen=True)
class Interpolant:
    """A checked table, or spin waves. Whatever is read from it comes with its warnings."""

    table: MatrixSource
    verdict: Verdict
    context: Context
    error: float  # of the interpolation alone, in the model's unit
    warn: Warner = field(default_factory=Warner)

    def levels(self, q: Momentum, charge: int | None = None, n: int | None = None) -> Levels:
        """All or the `n` lowest."""
        source, momenta = self.table.charged, np.array([q])
        poles = source.solved(self.on_grid(momenta), None, self.existing(charge), vectors=True)
        poles = self.lowest(poles, n) if n else poles
        self.judged(poles, momenta)
        return self.context.levels(q, poles, self.verdict, source.coordinates, source.solver)

    def spectra(
        self,
        momenta: np.ndarray,
        operators: Tensor,
        n: int | None = None,
        charge: int | None = None,
    ) -> Spectra:
        """All levels or the `n` lowest, with the amplitudes of real operators [a, S, s]."""
        source = self.table if charge is None else self.table.charged
        poles = source.poles(self.on_grid(momenta), operators, self.existing(charge))
        if n is None:
            return self.judged(poles, momenta)
        poles = self.lowest(poles, n)
        return self.judged(poles, momenta, self.verdict.errors(poles, self.context.scale))

    def map(self, momenta: np.ndarray, operators: Tensor, top: float) -> Spectra:
        """As `spectra`, where only the weights below the energy `top` matter.

        Dense momenta may then lose dark levels, and have rough ones above it.
        """
        table, solver = self.table, self.table.solver
        spins = lie_within(operators, solver.generators) and solver.pairing != "full"
        if not (spins and isinstance(table, Table) and solver.norm_cut is None):
            return self.spectra(momenta, operators)
        tolerance = max(self.verdict.from_interpolation.deciding, _TILE_TOLERANCE)
        solve = partial(in_tiles, table, tolerance, top / self.context.scale)
        return self.judged(table.poles(self.on_grid(momenta), operators, solve=solve), momenta)

    def judged(
        self, poles: Poles, momenta: np.ndarray, errors: dict[str, Tensor] | None = None
    ) -> Spectra:
        """With `errors`, each of the poles was asked for, and one that is refuted becomes NaN."""
        context, verdict, scale = self.context, self.verdict, self.context.scale
        verdict.announce(context.parameters.get("accuracy"), scale, self.warn)
        energies = poles.energies * scale
        asked = poles.bright | (errors is not None or not self.table.solver.has_false_modes)
        converged = energies.new_full(energies.shape[:1], verdict.converged, dtype=torch.bool)
        if errors is None:
            errors = verdict.errors(poles, scale)
        else:
            own = errors["errors_from_chi"] + errors["errors_from_interpolation"]
            refuted = are_refuted(poles.energies, own / scale) | energies.isnan()
            energies, converged = energies.where(~refuted, math.nan), converged & ~refuted.any(1)
            if refuted.any():
                place = label(momenta[int(refuted.any(1).int().argmax())], context.geometry.zone)
                message = f"the levels at q = {place} did not converge: {too_small(verdict.chi)}"
                self.warn("spurious", message, ConvergenceWarning)
        errors = {name: x.where(~energies.isnan(), math.nan) for name, x in errors.items()}
        warn_of_instability(
            energies.where(asked, math.nan),
            errors["errors"],
            momenta,
            bool(self.table.solver.pairing),
            scale,
            context.geometry,
            self.table.coordinates.cell,
            self.warn,
        )
        parameters = context.parameters | {"chi_used": verdict.chi}
        return Spectra(energies, errors, poles.amplitudes, converged, parameters)

    def lowest(self, poles: Poles, n: int) -> Poles:
        rank = int((~poles.energies.isnan()).sum(1).max())
        if n > rank and not poles.counts[:, :2].any():
            refuse_count(n, rank)
        return poles.first(n)

    def on_grid(self, momenta: np.ndarray) -> np.ndarray:
        return momenta @ self.context.geometry.to_grid

    def existing(self, charge: int | None) -> int | None:
        return None if charge is None else existing_charge(charge, self.table.charged.coordinates)


def existing_charge(charge: int | None, coordinates: Coordinates) -> int | None:
    known = [] if coordinates.charges is None else coordinates.charges.int().tolist()
    if charge is not None and charge not in known:
        refuse_charge(charge, known)
    return charge
