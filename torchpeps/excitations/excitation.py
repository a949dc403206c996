"""Excitations as users see them."""

from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.contraction.bond_gauge import transformed
from torchpeps.environments.compatibility import check_model, model_for
from torchpeps.environments.environment import Environment, check_environment
from torchpeps.excitations.chi_sequence import Resolutions
from torchpeps.excitations.interpolation.paths import along_legs, is_worth_it
from torchpeps.excitations.interpolation.refinement import Refinement
from torchpeps.excitations.interpolation.schemes import Grid
from torchpeps.excitations.momentum_map import Sweep
from torchpeps.excitations.observables.curves import Curves
from torchpeps.excitations.observables.neutrons import Neutrons
from torchpeps.excitations.observables.probes import Probe, Probing
from torchpeps.excitations.observables.velocity import velocity
from torchpeps.excitations.settings import Settings
from torchpeps.excitations.solver import Solver
from torchpeps.excitations.turns import Running
from torchpeps.excitations.zone.zone import Zone
from torchpeps.geometry import momenta
from torchpeps.geometry.momenta import Momentum, MomentumLike, PathLike
from torchpeps.groundstate.search import GroundState
from torchpeps.io.archive import File
from torchpeps.models import Model
from torchpeps.peps import PEPS
from torchpeps.results.broadening import Broadening
from torchpeps.results.curves import Dispersion, StructureFactor
from torchpeps.results.estimate import Estimate
from torchpeps.results.levels import Levels
from torchpeps.runtime.checks import Array, as_seed, positive_integer

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup


class Excitation:
    """The quasiparticles of a model on top of its ground state, as the state is now.

    An excitation with momentum q has the amplitude exp(iq·r) on the site r. Momenta are in the
    model's frame, except those of the structure factors, which are the laboratory's.

    Args:
        peps: the state; or an `Environment`, whose state, χ and method are then used; or the
            result of `ground_state`, which brings its model.
        model: the Hamiltonian. One from `Model.on` takes the frame that the state records.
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
        peps: PEPS | Environment | GroundState,
        model: Model | None = None,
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
        if isinstance(peps, GroundState):
            model = model or peps.model
            peps = peps.peps
        if isinstance(peps, Environment):
            if chi is None:
                chi, adjust_chi = peps.truncation[:2]
                known = peps._current()
            method, peps = peps.method, peps.peps
        if not isinstance(peps, PEPS):
            raise TypeError(f"peps must be a PEPS, as in PEPS(tensor); got {type(peps).__name__}")
        if model is None:
            raise TypeError("Excitation needs a model, unless it is given a GroundState")
        check_model(model, peps.d)
        model = model_for(peps, model)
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
        if self._resolutions.clusters is None:
            self._resolutions.padded_product  # noqa: B018 (it warns of bonds that are not used)
        check_environment(self._resolutions.given, settings.chi, self._solver.warn)
        record = peps._current_metadata()
        searched = "ansatz" in record and model._is_described_by(record.get("model"))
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
        peps = PEPS(list(transformed(point.ket[: len(point.cell)], gauge)), point.cell.site_pattern)
        if crystal := self.model.crystal:
            peps.metadata["basis"] = crystal.basis()
        return peps

    def lowest(
        self, q: MomentumLike, n: int = 1, *, seed: int = 0, charge: int | None = None
    ) -> Levels:
        """The `n` lowest levels of all sectors or of one `charge`. Only a small H_q is built."""
        return self._solver.lowest(
            self._momentum(q), positive_integer(n, "n"), as_seed(seed), charge
        )

    def spectrum(self, q: MomentumLike, *, charge: int | None = None) -> Levels:
        """Every level, or those of one `charge`, from the full matrices."""
        return self._solver.told(self._solver.spectrum(self._momentum(q), charge))

    def matrices(self, q: MomentumLike) -> tuple[Tensor, Tensor]:
        """H_q and N_q, null modes included, on the flattened B of every site of the cell."""
        return self._solver.matrices(self._momentum(q))

    def dispersion(
        self,
        path: PathLike = None,
        points: int | None = None,
        n: int | None = None,
        *,
        charge: int | None = None,
        interpolate: bool | float = False,
        checkpoint: File | None = None,
        progress: bool | None = None,
        group: "ProcessGroup | None" = None,
    ) -> Dispersion:
        """The lowest level, or the `n` lowest, along a path or at a list of momenta.

        Args:
            path: by default Γ–X–M–Γ, or Γ–K–M–Γ on a hexagonal lattice.
            points: how many momenta in all, corners included; 40 for a path given as text.
            charge: that of the levels, if the state has an internal symmetry.
            interpolate: compute a few momenta on each leg, and interpolate between them as `zone`
                does. A number is the tolerance.
            checkpoint: a folder for each finished momentum, from which the same call goes on.
            progress: True draws a bar, False is silent, None suits the output.
            group: a process group of `torch.distributed`, whose ranks share the momenta.
        """
        running = Running(checkpoint, progress, group)
        return self._curves(interpolate, running, charge).dispersion(path, points, n)

    def structure_factor(
        self,
        op: Array = None,
        path: PathLike = None,
        points: int | None = None,
        *,
        broadening: float | None = None,
        resolution: float | None = None,
        lineshape: str | None = None,
        omega: Array = None,
        qz: float = 0.0,
        interpolate: bool | float = False,
        checkpoint: File | None = None,
        progress: bool | None = None,
        group: "ProcessGroup | None" = None,
    ) -> StructureFactor:
        """The dynamical structure factor S(q, ω), from every level, in the laboratory's frame.

        Args:
            op: a one-site matrix, "Sx", "Sy" or "Sz"; by default the sum over these three, whose
                poles also have the `tensor` of all components. With `Model.on` it acts on each atom
                at its true position, and may be a list with one for each atom.
            qz: a Cartesian momentum across the layers, which is added to each of the path.
            broadening: the half width at half maximum; by default 1% of the range of `omega`.
            resolution: in its place, the full width at half maximum of a Gaussian.
            lineshape: "lorentzian", which is the default, or "gaussian".
            omega: the energies at which to evaluate it, or how many, or a tuple of the first and
                the last; by default up to twice the brightest band.
        """
        shape = Broadening.checked(broadening, resolution, lineshape, omega, usual="lorentzian")
        probing = Probing.of(op, self.model, self._resolutions.cell)
        running = Running(checkpoint, progress, group)
        return self._curves(interpolate, running).intensity(probing, path, points, qz, shape)

    def neutron_intensity(
        self,
        path: PathLike = None,
        points: int | None = None,
        *,
        ion: Any = None,
        orbital: bool | None = None,
        g: Array = None,
        domains: Any = 1,
        resolution: float | None = None,
        broadening: float | None = None,
        lineshape: str | None = None,
        omega: Array = None,
        qz: float = 0.0,
        interpolate: bool | float = False,
        checkpoint: File | None = None,
        progress: bool | None = None,
        group: "ProcessGroup | None" = None,
    ) -> StructureFactor:
        """The cross section (kᵢ/k_f)·d²σ/dΩdE of unpolarised neutrons, in barns per spin.

        Args:
            ion: for the form factor: a name such as "Cu2+", a function of |Q|, or the coefficients
                (A, a, B, b, C, c, D) of the usual fit; or one for each atom. Lengths are then in Å.
            orbital: add the ion's ⟨j₂⟩ with the free ion's g_J, as rare earths need.
            g: a number, three or a 3×3 matrix, or a dict with one for each atom. By default it is
                that of the model's Zeeman term, or else 2.
            domains: n for the mean over the sample turned by each multiple of 360°/n about z, or a
                list of rotations. "spin" is the mean over all directions of an isotropic order.
            resolution, broadening, lineshape: as for `structure_factor`, but Gaussian by default.
        """
        shape = Broadening.checked(broadening, resolution, lineshape, omega)
        probing = Neutrons(self.model, ion, g, domains, orbital).probing(self._resolutions.cell)
        running = Running(checkpoint, progress, group)
        return self._curves(interpolate, running).intensity(probing, path, points, qz, shape)

    def zone(
        self,
        tolerance: float = defaults.INTERPOLATION_TOLERANCE,
        *,
        checkpoint: File | None = None,
        progress: bool | None = None,
        group: "ProcessGroup | None" = None,
    ) -> Zone:
        """The levels at every momentum, from the matrices on a grid.

        The grid is refined until it foretells the lowest and the bright levels to the `tolerance`,
        in units of `model.scale`, or to a third of their error from χ.
        """
        refinement = Refinement(self._solver, Running(checkpoint, progress, group), tolerance)
        return Zone(refinement.fitted([Grid()])[0])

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
        probing = Probing.of(op, self.model, self._resolutions.cell)
        return [
            x.probes()[0] for x in probing.at(self.model.zone.wave_vectors([self._momentum(q)]))
        ]

    def _curves(
        self, interpolate: bool | float, running: Running, charge: int | None = None
    ) -> Curves:
        tolerance = defaults.INTERPOLATION_TOLERANCE if interpolate is True else interpolate

        def source(branches: list[list[Momentum]], n: int | None) -> list[list[Levels]]:
            direct = self._resolutions.clusters is not None  # its levels cost less than a node
            if tolerance and not direct and is_worth_it(branches, self.model.on_tensors):
                return along_legs(Refinement(self._solver, running, tolerance), branches, n, charge)
            sweep = self._sweep([q for branch in branches for q in branch], n, charge, running)
            # Saved ones deserve their warnings too.
            return [[self._solver.told(sweep[q]) for q in branch] for branch in branches]

        asked = {"interpolation": tolerance or None, "charge": charge}
        parameters = self.parameters | {name: x for name, x in asked.items() if x is not None}
        return Curves(source, self.model, self.model.scale, parameters)

    def _sweep(
        self, needed: list[Momentum], n: int | None, charge: int | None, running: Running
    ) -> Sweep:
        solve = self.spectrum if n is None else partial(self.lowest, n=n, charge=charge)
        parameters = self.parameters | {"levels": n or "all", "charge": charge}
        oldest = 3 if self._resolutions.clusters else 1  # earlier files lack the bound states
        device = self._resolutions.gauge.device
        sweep = Sweep(solve, needed, parameters, running, device, self.chi, oldest)
        sweep.complete()
        return sweep
