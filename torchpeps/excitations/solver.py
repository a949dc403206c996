"""All that is computed at one momentum, with the warnings that it deserves."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.contraction.bond_gauge import transformed
from torchpeps.diagnostics import ConvergenceWarning, Warner
from torchpeps.excitations.confirmation import Candidates
from torchpeps.excitations.lowest import lowest, rank
from torchpeps.excitations.pairing.lowest import lowest as paired_lowest
from torchpeps.excitations.pairing.spectrum import spectrum as paired_spectrum
from torchpeps.excitations.pairing.susceptibility import check_susceptibility, susceptibility
from torchpeps.excitations.pencil import Eigenproblem, Pencil
from torchpeps.excitations.precision import Precision
from torchpeps.excitations.probes import Probe
from torchpeps.excitations.resolutions import Resolutions
from torchpeps.excitations.spectrum import spectrum
from torchpeps.excitations.tangent import TangentSpace
from torchpeps.excitations.verdict import check_stationary, confirmed_levels, warn_about
from torchpeps.models import Model
from torchpeps.momenta import Momentum, label
from torchpeps.response.channel_sums import Tally
from torchpeps.response.plane_wave import Wave
from torchpeps.results.levels import Levels
from torchpeps.torch_settings import own_arithmetic


class Solver:
    """Momenta are phases along the lattice's vectors, and energies are in the model's unit."""

    def __init__(self, resolutions: Resolutions, model: Model, parameters: dict[str, Any]) -> None:
        self.resolutions, self.model, self.parameters = resolutions, model, parameters
        self.warn, self._product = Warner(), resolutions.padded_product

    @own_arithmetic()
    def lowest(self, q: Momentum, n: int, seed: int = 0) -> Levels:
        problem, coarse = self.problem(q), self.resolutions.coarse
        if n > problem.main.space.dimension:
            _refuse(n, rank(problem, coarse))
        found = (paired_lowest if coarse.pairing else lowest)(problem, coarse, n, seed)
        uncut = problem.norm_cut is not None or found.norm_cut < defaults.METRIC_FLOOR
        if found.converged and uncut and not found.dark and n > len(found.energies):
            _refuse(n, len(found.energies))  # otherwise it is χ that limits the rank
        return self.levels(q, problem, found, n)

    @own_arithmetic()
    def spectrum(self, q: Momentum) -> Levels:
        problem = self.problem(q)
        solve = paired_spectrum if problem.main.operators.pairing else spectrum
        return self.levels(q, problem, solve(problem), None)

    @own_arithmetic()
    def matrices(self, q: Momentum) -> tuple[Tensor, Tensor]:
        space = TangentSpace(self.resolutions.exact.point, self.model.on_tensors(q))
        identity = torch.ones_like(space.tensors).flatten().diag()
        h, n = (rows.mT for rows in self._products(q, identity, norm_only=False))
        if not space.point.symmetric:  # there both hold only to the truncation error
            projector = space.projector()
            h, n = (projector.mH @ (matrix + matrix.mH) / 2 @ projector for matrix in (h, n))
        plain = identity.unflatten(1, space.tensors.shape).to(torch.complex128)
        balanced = transformed(plain, self.resolutions.gauge).flatten(1)
        basis = balanced.conj() @ space.complex_form(identity).mT
        return basis @ (h * self.model.scale).to(basis) @ basis.mH, basis @ n.to(basis) @ basis.mH

    @own_arithmetic()
    def moments(self, parts: list[Probe], norm_only: bool) -> Tensor:
        """The first and the zeroth moment of S(q, ω)."""
        point, scale = self.resolutions.exact.point, self.model.scale
        if not norm_only:
            check_stationary(self.resolutions.gradient_norm * scale, scale, self.warn)
        tensors, moments = point.ket[: len(point.cell)].flatten(2), []
        for operators, q in parts:
            rows = (operators.to(tensors.device) @ tensors.to(torch.complex128)).flatten(1)
            if Wave(point, self.model.on_tensors(q)).real:  # a C4v op·A is even under rot180
                rows = torch.cat([rows.real, rows.imag])
            products = torch.stack(self._products(q, rows, norm_only))
            moments.append((rows.conj() * products).sum((1, 2)).real)
        return torch.stack(moments).sum(0) * point.weights.new_tensor([scale, 1])

    @own_arithmetic()
    def susceptibility(self, parts: list[Probe]) -> Tensor:
        total = 0.0
        for components, q in parts:
            problem = self.problem(q)
            for operators in (x for x in components if x.norm() > defaults.NO_WEIGHT):
                found = susceptibility(problem, self.resolutions.coarse, operators)
                check_susceptibility(problem, found, self.warn)
                total += found.value
        return self.resolutions.point.weights.new_tensor(total / self.model.scale)

    def problem(self, q: Momentum) -> Eigenproblem:
        main, second, (kx, ky) = (
            self.resolutions.main,
            self.resolutions.second,
            self.model.on_tensors(q),
        )
        space, twofold = (
            TangentSpace(main.point, (kx, ky)),
            main.pairing and main.point.ket.is_complex(),
        )
        opposite = TangentSpace(main.point, (-kx, -ky)) if twofold else None
        pencil = Pencil(
            space, main, Precision.of(space, self.resolutions.tolerance), Tally(), opposite
        )
        return Eigenproblem(
            pencil, pencil.with_operators(second) if second else None, self.parameters["norm_cut"]
        )

    def levels(
        self, q: Momentum, problem: Eigenproblem, found: Candidates, count: int | None
    ) -> Levels:
        scale, gauge = self.model.scale, self.resolutions.gauge
        gradient = self.resolutions.gradient_norm * scale
        levels = confirmed_levels(problem, found, count, scale, gauge, self.parameters, gradient)
        if self._product:
            from_D = self._product.errors(levels.q, levels.amplitudes) * scale
            levels = replace(levels, errors=levels.errors + from_D)
        if crystal := self.model.crystal:
            phases = [
                crystal.phases(place, q).tolist() for place in self.resolutions.cell.positions
            ]
            levels = replace(levels, q=q, phases=levels.amplitudes.new_tensor(phases))
        warn_about(levels, scale, self.warn)
        return levels

    def _products(self, q: Momentum, rows: Tensor, norm_only: bool) -> list[Tensor]:
        tally, k = Tally(), self.model.on_tensors(q)
        products = self.resolutions.exact.apply(
            k, rows, defaults.RESPONSE_TOLERANCE, tally, norm_only=norm_only
        )
        if not tally.converged:
            message = (
                f"the environment's response at q = {label(q, self.model.zone)} did not converge"
            )
            self.warn("response", message, ConvergenceWarning)
        return products[:2]


def _refuse(n: int, rank: int) -> None:
    raise ValueError(f"n = {n} is above the rank of N_q, which has {rank} levels at this q")
