"""Excitations as users see them."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchpeps import defaults, momenta
from torchpeps.checks import Array, as_seed, positive_integer, real_array
from torchpeps.contraction.bond_gauge import transformed
from torchpeps.environments.compatibility import check_frame
from torchpeps.environments.environment import Environment, check_environment
from torchpeps.excitations.neutrons import Neutrons
from torchpeps.excitations.pairing.velocity import velocity
from torchpeps.excitations.probes import Probe, atom_operators, poles_of, probes
from torchpeps.excitations.resolutions import Resolutions
from torchpeps.excitations.settings import Settings
from torchpeps.excitations.solver import Solver
from torchpeps.excitations.sweep import Sweep
from torchpeps.excitations.turns import Running
from torchpeps.excitations.verdict import warn_about
from torchpeps.io.archive import File
from torchpeps.models import Model
from torchpeps.momenta import Momentum, MomentumLike, PathLike
from torchpeps.peps import PEPS
from torchpeps.results.broadening import Broadening
from torchpeps.results.curves import Dispersion, StructureFactor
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
        self.peps, self.model, self.pairing = peps, model, bool(pairing)
        self.parameters: dict[str, Any] = {
            "model": model.describe(),
            "state": peps.fingerprint(),
            "D": peps.D,
            **settings._asdict(),
            "tolerance": self._resolutions.tolerance,
            "zone": model.crystal and model.zone._asdict(),
            "spins": model.crystal and model.crystal.tensor_spins,
        }
        self._solver = Solver(self._resolutions, model, self.parameters)
        check_environment(self._resolutions.given, settings.chi, self._solver.warn)
        check_frame(peps, model, self._solver.warn)
        record = peps._current_metadata()
        searched = "ansatz" in record and record.get("model") == model.describe()
        if not searched:  # a search that was free to drop a mirror may still end with one
            self._resolutions.check_class()

    @property
    @torch.inference_mode(False)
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

    def lowest(self, q: MomentumLike, n: int = 1, *, seed: int = 0) -> Levels:
        """The `n` lowest levels of all symmetry sectors, without building H_q."""
        return self._solver.lowest(self._momentum(q), positive_integer(n, "n"), as_seed(seed))

    def spectrum(self, q: MomentumLike) -> Levels:
        """Every level, from the full matrices."""
        return self._solver.spectrum(self._momentum(q))

    def matrices(self, q: MomentumLike) -> tuple[Tensor, Tensor]:
        """H_q and N_q, null modes included, on the flattened B of every site of the cell."""
        return self._solver.matrices(self._momentum(q))

    def dispersion(
        self,
        path: PathLike = None,
        points: int | None = None,
        n: int | None = None,
        *,
        checkpoint: File | None = None,
        progress: bool | None = None,
        group: "ProcessGroup | None" = None,
    ) -> Dispersion:
        """The lowest level, or the `n` lowest, along a path or at a list of momenta.

        Args:
            path: by default Γ–X–M–Γ, or Γ–K–M–Γ on a hexagonal lattice.
            points: how many momenta in all, corners included; 40 for a path given as text.
            checkpoint: a folder for each finished momentum, from which the same call goes on.
            progress: True draws a bar, False is silent, None suits the output.
            group: a process group of `torch.distributed`, whose ranks share the momenta.
        """
        route = momenta.path(path, points, defaults.PATH_POINTS, self.model.zone)
        count = 1 if n is None else positive_integer(n, "n")
        sweep = self._sweep(route.momenta, count, Running(checkpoint, progress, group))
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
        path: PathLike = None,
        points: int | None = None,
        *,
        broadening: float | None = None,
        lineshape: str = "lorentzian",
        omega: Array = None,
        qz: float = 0.0,
        checkpoint: File | None = None,
        progress: bool | None = None,
        group: "ProcessGroup | None" = None,
    ) -> StructureFactor:
        """The dynamical structure factor S(q, ω), from every level, in the laboratory's frame.

        Args:
            op: a one-site matrix, "Sx", "Sy" or "Sz"; by default the sum over these three, whose
                poles also have the `tensor` of all components. With `Model.on` it acts on each atom
                at its true position, and may be a list with one for each atom.
            qz: the momentum across the plane, for atoms at several heights.
            broadening: the half width at half maximum; by default 1% of the range of `omega`.
            omega: the energies at which to evaluate it, or how many, or a tuple of the first and
                the last; by default up to twice the brightest band.
        """
        shape = Broadening.checked(broadening, lineshape, omega)
        route = momenta.path(path, points, defaults.PATH_POINTS, self.model.zone)
        operators = atom_operators(op, self.model)
        at = partial(
            probes, operators, self.model, self._resolutions.cell, qz=float(real_array(qz, "qz"))
        )
        return self._intensity(at, route, shape, Running(checkpoint, progress, group), op is None)

    def neutron_intensity(
        self,
        path: PathLike = None,
        points: int | None = None,
        *,
        ion: Any = None,
        g: Array = 2.0,
        domains: Any = 1,
        resolution: float | None = None,
        omega: Array = None,
        qz: float = 0.0,
        checkpoint: File | None = None,
        progress: bool | None = None,
        group: "ProcessGroup | None" = None,
    ) -> StructureFactor:
        """The cross section (kᵢ/k_f)·d²σ/dΩdE of unpolarised neutrons, in barns per spin.

        Args:
            ion: as in "Cu2+", for the form factor, or one for each atom. Lengths are then in Å.
            g: a number, three or a 3×3 matrix, or a dict with one for each atom.
            domains: n for the mean over the sample turned by each multiple of 360°/n about z, or a
                list of rotations. "spin" is the mean over all directions of an isotropic order.
            resolution: the full width at half maximum of a Gaussian.
        """
        shape = Broadening.checked(
            None if resolution is None else resolution / 2, "gaussian", omega
        )
        route = momenta.path(path, points, defaults.PATH_POINTS, self.model.zone)
        at = partial(Neutrons(self.model, ion, g, qz, domains).probes, self._resolutions.cell)
        found = self._intensity(at, route, shape, Running(checkpoint, progress, group), False)
        found.parameters["quantity"] = "barn / (sr · spin · unit of ω)"
        return found

    def static_structure_factor(self, op: Array, q: MomentumLike) -> Tensor:
        """The connected equal-time S(q) per site, in the laboratory's frame."""
        return self._solver.moments(self._probes(op, q), norm_only=True)[1]

    def single_mode_energy(self, op: Array, q: MomentumLike) -> Tensor:
        """The energy of op(q) on the ground state (Bijl-Feynman), in the laboratory's frame."""
        first, zeroth = self._solver.moments(self._probes(op, q), norm_only=False)
        if zeroth < defaults.NO_WEIGHT:
            raise ValueError(f"the operator creates no excitation at this q: S(q) = {zeroth:.1e}")
        return first / zeroth

    def velocity(self, q0: MomentumLike, direction: MomentumLike = (1, 0)) -> Estimate:
        """The slope of the lowest band at a Goldstone point, from there along a momentum."""
        self._require_pairing("velocity")
        return velocity(self.lowest, self._momentum(q0), self._momentum(direction), self.model)

    def susceptibility(self, op: Array, q: MomentumLike) -> Tensor:
        """The static response of op(q) to its own field, per site and in the laboratory's frame.

        It is infinite for a field that turns the order.
        """
        self._require_pairing("susceptibility")
        return self._solver.susceptibility(self._probes(op, q))

    def __repr__(self) -> str:
        pairing = ", pairing=True" * self.pairing
        return f"Excitation({self.peps}, {self.model.name}, chi={self.chi}{pairing})"

    def _require_pairing(self, name: str) -> None:
        if not self.pairing:
            raise ValueError(
                f"{name} needs Excitation(..., pairing=True): without it, a finite D gaps every "
                "Goldstone mode"
            )

    def _momentum(self, q: MomentumLike) -> Momentum:
        return momenta.momentum(q, self.model.zone)

    def _probes(self, op: Array, q: MomentumLike) -> list[Probe]:
        operators = atom_operators(op, self.model)
        return probes(operators, self.model, self._resolutions.cell, self._momentum(q))

    def _intensity(
        self,
        at: Callable[[Momentum], list[Probe]],
        route: momenta.Path,
        shape: Broadening,
        running: Running,
        components: bool,
    ) -> StructureFactor:
        parts = [at(q) for q in route.momenta]
        sweep = self._sweep([probe.q for point in parts for probe in point], None, running)
        sources = [[sweep[probe.q] for probe in point] for point in parts]
        poles = list(map(poles_of, parts, sources))
        return shape.applied(poles, self.model.scale, components, **self._along(route, sources))

    def _sweep(self, needed: list[Momentum], n: int | None, running: Running) -> Sweep:
        solve = self.spectrum if n is None else partial(self.lowest, n=n)
        parameters = self.parameters | {"levels": n or "all"}
        sweep = Sweep(solve, needed, parameters, running, self._resolutions.gauge.device, self.chi)
        sweep.complete()
        for q in needed:  # saved ones deserve their warnings too
            warn_about(sweep[q], self.model.scale, self._solver.warn)
        return sweep

    def _along(self, route: momenta.Path, levels: list[list[Levels]]) -> dict[str, Any]:
        converged, like = (
            [all(x.converged for x in point) for point in levels],
            levels[0][0].energies,
        )
        return {
            "momenta": like.new_tensor(route.momenta),
            "labels": route.labels,
            "converged_at": like.new_tensor(converged, dtype=torch.bool),
            "parameters": self.parameters | {"chi_used": self.chi},
        }
