"""Excitations as users see them."""

import math
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchpeps import defaults, momenta
from torchpeps.checks import Array, positive_integer
from torchpeps.contraction.bond_gauge import transformed
from torchpeps.diagnostics import ConvergenceWarning, Warner
from torchpeps.environments.environment import Environment, check_environment
from torchpeps.excitations.confirmation import Candidates
from torchpeps.excitations.lowest import lowest
from torchpeps.excitations.pairing.lowest import lowest as paired_lowest
from torchpeps.excitations.pairing.spectrum import spectrum as paired_spectrum
from torchpeps.excitations.pairing.susceptibility import check_susceptibility, susceptibility
from torchpeps.excitations.pairing.velocity import slope
from torchpeps.excitations.pencil import Eigenproblem, Pencil
from torchpeps.excitations.precision import Precision
from torchpeps.excitations.probes import poles_of, probes
from torchpeps.excitations.resolutions import Resolutions
from torchpeps.excitations.settings import Settings
from torchpeps.excitations.spectrum import spectrum
from torchpeps.excitations.sweep import Sweep
from torchpeps.excitations.tangent import TangentSpace
from torchpeps.excitations.verdict import check_stationary, confirmed_levels, warn_about
from torchpeps.io.archive import File
from torchpeps.models import Model
from torchpeps.momenta import Momentum, MomentumLike, PathLike
from torchpeps.peps import PEPS
from torchpeps.response.channel_sums import Tally
from torchpeps.response.plane_wave import Wave
from torchpeps.results.curves import Broadening, Dispersion, StructureFactor
from torchpeps.results.estimate import Estimate
from torchpeps.results.levels import Levels

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup


class Excitation:
    """The quasiparticles of a model on top of its ground state, as the state is now.

    An excitation with momentum q has the amplitude exp(iq·r) on the site r. Momenta are in the
    model's frame, except those of the structure factors, which are the laboratory's.

    Args:
        peps: the state, or an `Environment`, whose state, χ and method are then used.
        chi, method, adjust_chi: as for `Environment`.
        projectors: "responding", or "frozen" for the paper's channel sums.
        norm_cut: leave out eigenvalues of N_q below this share of its largest. By default the cut
            follows N_q's noise.
        second_chi: where levels are confirmed; by default a third above χ. With 0 they are not,
            and their errors are NaN.
        tolerance: on an eigenvector's residual, in units of `model.scale`. From 1e-4 up the
            search runs in single precision. By default 3e-3, and 2e-5 for cheap problems.
        memory: the budget in bytes or as "6GB"; by default most of what the device has free.
        pairing: add the terms that create two excitations at once, which keep every Goldstone mode
            gapless. Levels are then no longer variational. They belong to a copy of the state that
            is polished until it is stationary at this χ.
    """

    @torch.inference_mode(False)
    def __init__(
        self,
        peps: PEPS | Environment,
        model: Model,
        chi: int | None = None,
        *,
        method: str = "ctmrg",
        adjust_chi: bool = True,
        projectors: str = "responding",
        norm_cut: float | None = None,
        second_chi: int | None = None,
        tolerance: float | None = None,
        memory: float | str | None = None,
        pairing: bool = False,
    ) -> None:
        known = None
        if isinstance(peps, Environment):
            if chi is None:
                chi, adjust_chi = peps.truncation[:2]
                known = peps._current()
            method, peps = peps.method, peps.peps
        if not isinstance(peps, PEPS):
            raise TypeError(f"peps must be a PEPS, as in PEPS(tensor); got {type(peps).__name__}")
        settings = Settings.checked(
            peps.D, chi, method, adjust_chi, projectors, norm_cut, second_chi, tolerance, pairing
        )
        self._resolutions = Resolutions(peps, model, settings, memory, known)
        self.peps, self.model, self._scale, self._warn = peps, model, model.scale, Warner()
        point, self._tolerance = self._resolutions.given, self._resolutions.tolerance
        self._norm_cut, self.pairing = norm_cut, bool(pairing)
        self._like = point.weights  # real, and on the state's device
        self.parameters = {
            "model": model.describe(),
            "state": peps.fingerprint(),
            "D": peps.D,
            **settings._asdict(),
            "tolerance": self._tolerance,
        }
        check_environment(point, settings.chi, self._warn)
        searched = (
            "ansatz" in peps.metadata and peps.metadata.get("model") == self.parameters["model"]
        )
        if not searched:  # a search that was free to drop a mirror may still end with one
            self._resolutions.check_class()
        self._product = self._resolutions.padded_product

    @property
    def chi(self) -> int:
        """The environment's bond dimension in use."""
        return self._resolutions.point.chi

    @property
    @torch.inference_mode(False)
    def stationary_peps(self) -> PEPS:
        """The state to which the levels belong: with pairing, the polished copy."""
        point, gauge = self._resolutions.point, torch.linalg.inv(self._resolutions.gauge)
        if point is self._resolutions.given:
            return self.peps
        return PEPS(list(transformed(point.ket[: len(point.cell)], gauge)), point.cell.site_pattern)

    @torch.inference_mode(False)
    def lowest(self, q: MomentumLike, n: int = 1, *, seed: int = 0) -> Levels:
        """The `n` lowest levels of all symmetry sectors, without building H_q."""
        problem, n = self._problem(q, positive_integer(n, "n")), int(n)
        solve = paired_lowest if self.pairing else lowest
        found = solve(problem, self._resolutions.coarse, n, seed)
        uncut = self._norm_cut is not None or found.norm_cut < defaults.METRIC_FLOOR
        if found.converged and uncut and not found.dark:  # otherwise it is χ that limits the rank
            _check_rank(n, len(found.energies))
        return self._levels(problem, found, n)

    @torch.inference_mode(False)
    def spectrum(self, q: MomentumLike) -> Levels:
        """Every level, from the full matrices."""
        problem = self._problem(q, 1)
        return self._levels(problem, (paired_spectrum if self.pairing else spectrum)(problem), None)

    @torch.inference_mode(False)
    def matrices(self, q: MomentumLike) -> tuple[Tensor, Tensor]:
        """H_q and N_q, null modes included, on the flattened B of every site of the cell."""
        space = TangentSpace(self._resolutions.exact.point, momenta.momentum(q))
        identity = torch.ones_like(space.tensors).flatten().diag()
        h, n = (rows.mT for rows in self._products(space.q, identity))
        if not space.point.symmetric:  # there both hold only to the truncation error
            projector = space.projector()
            h, n = (projector.mH @ (matrix + matrix.mH) / 2 @ projector for matrix in (h, n))
        plain = identity.unflatten(1, space.tensors.shape).to(torch.complex128)
        balanced = transformed(plain, self._resolutions.gauge).flatten(1)
        basis = balanced.conj() @ space.complex_form(identity).mT
        return basis @ (h * self._scale).to(basis) @ basis.mH, basis @ n.to(basis) @ basis.mH

    def dispersion(
        self,
        path: PathLike = "G,X,M,G",
        points: int | None = None,
        n: int | None = None,
        *,
        checkpoint: File | None = None,
        progress: bool | None = None,
        group: "ProcessGroup | None" = None,
    ) -> Dispersion:
        """The lowest level, or the `n` lowest, along a path or at a list of momenta.

        Args:
            points: how many momenta in all, corners included; 40 for a path given as text.
            checkpoint: a folder for each finished momentum, from which the same call goes on.
            progress: True draws a bar, False is silent, None suits the output.
            group: a process group of `torch.distributed`, whose ranks share the momenta.
        """
        route = momenta.path(path, points, defaults.PATH_POINTS)
        count = 1 if n is None else positive_integer(n, "n")
        sweep = self._sweep(route.momenta, count, checkpoint, progress, group)
        levels = [sweep[q] for q in route.momenta]
        energies, errors = (
            torch.stack([getattr(level, name) for level in levels])
            for name in ("energies", "errors")
        )
        if n is None:
            energies, errors = energies[:, 0], errors[:, 0]
        return Dispersion(
            energies=energies, errors=errors, **self._along(route, [[x] for x in levels])
        )

    def structure_factor(
        self,
        op: Array = None,
        path: PathLike = "G,X,M,G",
        points: int | None = None,
        *,
        broadening: float | None = None,
        lineshape: str = "lorentzian",
        omega: Array = None,
        checkpoint: File | None = None,
        progress: bool | None = None,
        group: "ProcessGroup | None" = None,
    ) -> StructureFactor:
        """The dynamical structure factor S(q, ω), from every level, in the laboratory's frame.

        Args:
            op: a one-site matrix, "Sx", "Sy" or "Sz"; by default the sum over these three.
            broadening: the half width at half maximum; by default 1% of the range of `omega`.
            omega: the energies at which to evaluate it; by default up to twice the brightest band.
        """
        shape = Broadening.checked(broadening, lineshape, omega)
        route = momenta.path(path, points, defaults.PATH_POINTS)
        parts = probes(op, self.model, self._resolutions.cell)
        needed = [probe.momentum(q) for q in route.momenta for probe in parts]
        sweep = self._sweep(needed, None, checkpoint, progress, group)
        sources = [[sweep[probe.momentum(q)] for probe in parts] for q in route.momenta]
        poles = [poles_of(parts, levels) for levels in sources]
        return shape.applied(poles, self._scale, **self._along(route, sources))

    def static_structure_factor(self, op: Array, q: MomentumLike) -> Tensor:
        """The connected equal-time S(q) per site, in the laboratory's frame."""
        return self._moments(op, q, norm_only=True)[1]

    @torch.inference_mode(False)
    def single_mode_energy(self, op: Array, q: MomentumLike) -> Tensor:
        """The energy of op(q) on the ground state (Bijl-Feynman), in the laboratory's frame."""
        check_stationary(self._resolutions.gradient_norm * self._scale, self._scale, self._warn)
        first, zeroth = self._moments(op, q, norm_only=False)
        if zeroth < defaults.NO_WEIGHT:
            raise ValueError(f"the operator creates no excitation at this q: S(q) = {zeroth:.1e}")
        return first / zeroth

    def velocity(self, q0: MomentumLike, direction: MomentumLike = (1, 0)) -> Estimate:
        """The slope of the lowest band at a Goldstone point, from there along a direction."""
        self._require_pairing("velocity")
        (qx, qy), (dx, dy) = momenta.momentum(q0), momenta.momentum(direction)
        if not (dx or dy):
            raise ValueError("the direction is zero")
        zero = self.lowest(q0)
        gap, limit = float(zero.energies[0]), defaults.GOLDSTONE_GAP * self._scale
        if abs(gap) > limit + float(zero.errors.nan_to_num()[0]):
            raise ValueError(
                f"q = {momenta.label(zero.q)} is no Goldstone point: ω is {gap:.4g} there"
            )
        step = defaults.VELOCITY_STEP / math.hypot(dx, dy)
        levels = [self.lowest((qx + n * step * dx, qy + n * step * dy)) for n in (1, 2, 3)]
        energies, errors = (
            [float(x[0]) for x in xs]
            for xs in zip(*((x.energies, x.errors) for x in levels), strict=True)
        )
        return slope(defaults.VELOCITY_STEP, energies, errors)

    @torch.inference_mode(False)
    def susceptibility(self, op: Array, q: MomentumLike) -> Tensor:
        """The static response of op(q) to its own field, per site and in the laboratory's frame.

        It is infinite for a field that turns the order.
        """
        self._require_pairing("susceptibility")
        q, parts = momenta.momentum(q), []
        for probe in probes(op, self.model, self._resolutions.cell):
            problem = self._problem(probe.momentum(q), 1)
            parts.append(susceptibility(problem, self._resolutions.coarse, probe.operators))
            check_susceptibility(problem, parts[-1], self._warn)
        value = sum(part.value for part in parts) / len(self._resolutions.cell) / self._scale
        return self._like.new_tensor(value)

    def __repr__(self) -> str:
        pairing = ", pairing=True" * self.pairing
        return f"Excitation({self.peps}, {self.model.name}, chi={self.chi}{pairing})"

    def _require_pairing(self, name: str) -> None:
        if not self.pairing:
            raise ValueError(
                f"{name} needs Excitation(..., pairing=True): without it, a finite D gaps every "
                "Goldstone mode"
            )

    def _problem(self, q: MomentumLike, n: int) -> Eigenproblem:
        main, second = self._resolutions.main, self._resolutions.second
        space = TangentSpace(main.point, momenta.momentum(q))
        _check_rank(n, space.dimension)
        twofold = self.pairing and main.point.ket.is_complex()
        opposite = TangentSpace(main.point, (-space.q[0], -space.q[1])) if twofold else None
        pencil = Pencil(space, main, Precision.of(space, self._tolerance), Tally(), opposite)
        confirming = pencil._replace(operators=second) if second else None
        return Eigenproblem(pencil, confirming, self._norm_cut)

    def _levels(self, problem: Eigenproblem, found: Candidates, count: int | None) -> Levels:
        gradient = self._resolutions.gradient_norm * self._scale
        levels = confirmed_levels(
            problem, found, count, self._scale, self._resolutions.gauge, self.parameters, gradient
        )
        if self._product:
            from_D = self._product.errors(levels.q, levels.amplitudes) * self._scale
            levels = replace(levels, errors=levels.errors + from_D)
        warn_about(levels, self._scale, self._warn)
        return levels

    def _sweep(
        self,
        needed: list[Momentum],
        n: int | None,
        checkpoint: File | None,
        progress: bool | None,
        group: "ProcessGroup | None",
    ) -> Sweep:
        solve = self.spectrum if n is None else partial(self.lowest, n=n)
        parameters = self.parameters | {"levels": n or "all"}
        sweep = Sweep(solve, needed, parameters, checkpoint, self._like.device, self.chi)
        sweep.complete(progress, group)
        for q in needed:  # saved ones deserve their warnings too
            warn_about(sweep[q], self._scale, self._warn)
        return sweep

    def _along(self, route: momenta.Path, levels: list[list[Levels]]) -> dict[str, Any]:
        converged = [all(level.converged for level in point) for point in levels]
        return {
            "momenta": self._like.new_tensor(route.momenta),
            "labels": route.labels,
            "converged_at": self._like.new_tensor(converged, dtype=torch.bool),
            "parameters": self.parameters | {"chi_used": self.chi},
        }

    def _products(
        self, q: Momentum, rows: Tensor, norm_only: bool = False
    ) -> tuple[Tensor, Tensor]:
        tally = Tally()
        products = self._resolutions.exact.apply(
            q, rows, defaults.RESPONSE_TOLERANCE, tally, norm_only=norm_only
        )
        if not tally.converged:
            message = f"the environment's response at q = {momenta.label(q)} did not converge"
            self._warn("response", message, ConvergenceWarning)
        return products[0], products[1]

    @torch.inference_mode(False)
    def _moments(self, op: Array, q: MomentumLike, norm_only: bool) -> Tensor:
        """The first and the zeroth moment of S(q, ω)."""
        point, q = self._resolutions.exact.point, momenta.momentum(q)
        tensors, moments = point.ket[: len(point.cell)].flatten(2), []
        for probe in probes(op, self.model, point.cell):
            row = probe.operators.to(tensors.device) @ tensors.to(torch.complex128)
            rows = row.reshape(1, -1)
            if Wave(point, probe.momentum(q)).real:  # a C4v op·A is even under rot180
                rows = torch.cat([rows.real, rows.imag])
            products = torch.stack(self._products(probe.momentum(q), rows, norm_only))
            moments.append((rows.conj() * products).sum((1, 2)).real / len(tensors))
        return torch.stack(moments).sum(0) * self._like.new_tensor([self._scale, 1])


def _check_rank(n: int, rank: int) -> None:
    if n > rank:
        raise ValueError(f"n = {n} is above the rank of N_q, which has {rank} levels at this q")
