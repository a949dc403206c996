"""Excitations as users see them."""

from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.contraction.bond_gauge import transformed
from torchpeps.environments.compatibility import check_model, model_for
from torchpeps.environments.environment import Environment, check_environment
from torchpeps.excitations.chi_sequence import ChiSequence
from torchpeps.excitations.momentum_map import Running
from torchpeps.excitations.observables.curves import Curves
from torchpeps.excitations.observables.moments import matrices, moments
from torchpeps.excitations.observables.neutrons import Neutrons
from torchpeps.excitations.observables.probes import Probe, Probing
from torchpeps.excitations.observables.several_sites import TermProbe
from torchpeps.excitations.observables.susceptibility import susceptibility
from torchpeps.excitations.observables.velocity import velocity
from torchpeps.excitations.provider import LevelProvider, Request
from torchpeps.excitations.settings import Settings
from torchpeps.excitations.solvers.verdict import check_stationary
from torchpeps.excitations.zone.zone import Zone
from torchpeps.geometry import momenta
from torchpeps.geometry.momenta import Momentum, MomentumLike, PathLike
from torchpeps.groundstate.search import GroundState, ground_state
from torchpeps.io.archive import File
from torchpeps.models.model import Model, is_on_several_sites
from torchpeps.peps import PEPS
from torchpeps.results.broadening import Broadening, Resolution
from torchpeps.results.curves import Dispersion, StructureFactor
from torchpeps.results.estimate import Estimate
from torchpeps.results.levels import Levels
from torchpeps.runtime.checks import Array, Device, as_seed, available, positive_integer, real_array
from torchpeps.runtime.diagnostics import Warner
from torchpeps.runtime.progress import one_display
from torchpeps.runtime.workers import Workers

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup


class Excitation:
    """The excitations of a model on top of its ground state: levels, spectra and neutron maps.

    Most users start from `Excitation.of(model)`, which also finds the ground state. An excitation
    with momentum q has the amplitude exp(iq·r) on the site r. Structure factors take the
    laboratory's momenta. All other methods take those of the state's frame, in which the spins may
    rotate from site to site.

    Args:
        peps: the state; or the result of `ground_state`, which brings its model; or an
            `Environment`, whose state, χ and method are then used. Later changes to it have no
            effect.
        model: the Hamiltonian. One from `Model.on` takes the frame that the state records.
        chi: the environment's bond dimension χ. By default `accuracy` chooses it, and without that
            it is 4·D², and at least 16.
        method: how the environment is found: "ctmrg", or "vumps" for the paper's way.
        adjust_chi: False keeps `chi` even where it splits a multiplet.
        projectors: "responding", or "frozen" for the paper's less accurate channel sums.
        norm_cut: leave out the eigenvalues of the norm matrix N_q below this share of its largest.
            By default the cut follows N_q's noise.
        second_chi: the larger χ at which levels are confirmed; by default a third above χ. With 0
            they are not confirmed, and their errors are NaN.
        tolerance: on an eigenvector's residual, in units of `model.scale`. From 1e-4 up the search
            runs in single precision. By default 3e-3, and 2e-5 for cheap problems.
        memory: the budget in bytes, or as a text such as "6GB"; by default 80% of what is free.
        pairing: whether to add the terms that create two excitations at once, as spin-wave theory
            does. They keep Goldstone modes gapless and small gaps right, and the levels are then no
            longer variational. "auto" adds them where they matter. True keeps the terms in which a
            spin operator makes one of the two excitations, and "full" keeps all.
        accuracy: the error wanted for the bright levels, as a share of the height of the bright
            bands. It chooses χ, the tolerances, a small basis and the interpolation. It does not
            cover the error from D.
        workers: how many processes share the momenta, or any `concurrent.futures.Executor`. By
            default one, or with `accuracy` one for each core.

    Attributes:
        peps: the state.
        model: the model, in the state's frame.
        pairing: False, True or "full": what is in use.
        ground_state: the result of `ground_state`, if the object was made from one.
        parameters: the state, the model and the settings, as they are stored with results.

    Example:
        >>> excitation = Excitation(PEPS.load("heisenberg-D2"), models.heisenberg(), chi=8)
        >>> round(float(excitation.lowest("X").energies[0]), 3)
        2.293
    """

    ground_state: GroundState | None = None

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
        pairing: bool | str = False,
        accuracy: float | None = None,
        workers: int | Executor | None = None,
    ) -> None:
        known = None
        if isinstance(peps, GroundState):
            self.ground_state, model, peps = peps, model or peps.model, peps.peps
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
        choices = method, adjust_chi, projectors, norm_cut, second_chi, tolerance, pairing, accuracy
        settings = Settings.checked(peps.D, chi, *choices)
        automatic = workers is None and accuracy is not None and peps.device.type == "cpu"
        self._workers = Workers(torch.get_num_threads() if automatic else workers, automatic)
        chis = ChiSequence(peps, model, settings, memory, known, self._workers.count)
        self._workers.count = chis.processes
        if chis.clusters is None:
            chis.padded_product  # noqa: B018 (it warns of bonds that are not used)
        if accuracy is None or chi is not None:  # otherwise another χ may do better
            check_environment(chis.given, settings.chi, Warner())
        record = peps._current_metadata()
        searched = "ansatz" in record and model._is_described_by(record.get("model"))
        if not searched:  # a search that was free to drop a mirror may still end with one
            chis.check_class()
        record = {
            "model": model.describe(),
            "state": peps.fingerprint(),
            "D": peps.D,
            "zone": model.crystal and model.zone.record(),
            "spins": model.crystal and model.crystal.tensor_spins,
        }
        with one_display(None):
            self._provider = LevelProvider(chis, model, record, chi is not None, self._workers)
        self.peps, self.model, self.parameters = peps, model, self._provider.parameters
        self._chis, self.pairing = self._provider.chis, self.parameters["pairing"] or False

    @classmethod
    def of(
        cls,
        model: Model,
        D: int = 2,
        *,
        accuracy: float = defaults.ACCURACY,
        pairing: bool | str = "auto",
        workers: int | Executor | None = None,
        seed: int = 0,
        device: Device | None = None,
        checkpoint: File | None = None,
        progress: bool | None = None,
    ) -> "Excitation":
        """Find a model's magnetic order and ground state, and choose every other setting.

        Args:
            model: the Hamiltonian.
            D: the state's bond dimension. 1 is spin-wave theory, and each larger D holds more of
                the quantum fluctuations, at a much higher cost.
            accuracy: the error wanted for the bright levels, as a share of the height of the bright
                bands. It chooses χ, the tolerances, a small basis and the interpolation. It does
                not cover the error from D.
            pairing: as for `Excitation`; "auto" by default.
            workers: as for `Excitation`. By default one process for each core.
            seed: for the random starts, so that a run can be repeated.
            device: where to compute, such as "cuda"; by default the CPU.
            checkpoint: a file for the ground state's search, from which the same call goes on.
            progress: True draws a bar, False is silent, and None suits the output.

        Returns:
            An `Excitation`, whose `ground_state` tells the order and the energy.

        Example:
            >>> model = Model.on(lattices.square(a=3.8), [terms.exchange(1.0)])
            >>> spin_waves = Excitation.of(model, D=1)
            >>> round(float(spin_waves.lowest("X").energies[0]), 6)
            2.0
        """
        Settings.checked(
            positive_integer(D, "D"),
            None,
            "ctmrg",
            True,
            "responding",
            None,
            None,
            None,
            pairing,
            accuracy,
        )
        if workers is None and D > 1 and available(device or "cpu").type == "cpu":
            workers = torch.get_num_threads()
        Workers(workers).warm_up()
        search: dict[str, Any] = {"seed": seed, "device": device, "checkpoint": checkpoint}
        with one_display(progress):
            found = ground_state(model, D, "auto", progress=progress, **search)
            return cls(found, accuracy=accuracy, pairing=pairing, workers=workers)

    @property
    @torch.inference_mode(False)
    def chi(self) -> int:
        """The environment's bond dimension in use."""
        return self._chis.point.chi

    @property
    @torch.inference_mode(False)
    def stationary_peps(self) -> PEPS:
        """The state to which the levels belong: with pairing, the polished copy."""
        point, gauge = self._chis.point, torch.linalg.inv(self._chis.gauge)
        if point is self._chis.given:
            return self.peps
        peps = PEPS(list(transformed(point.ket[: len(point.cell)], gauge)), point.cell.site_pattern)
        if crystal := self.model.crystal:
            peps.metadata["basis"] = crystal.basis()
        return peps

    def lowest(
        self, q: MomentumLike, n: int = 1, *, seed: int = 0, charge: int | None = None
    ) -> Levels:
        """The lowest levels at one momentum, bright or dark. For a large problem only part of H_q
        is built.

        Args:
            q: the momentum: a label such as "M", the phases (q·a₁, q·a₂) in radians, or a text such
                as "pi/2,0".
            n: how many of the lowest levels; by default one.
            seed: for the random starts, so that a run can be repeated.
            charge: keep only the levels with this quantum number, if state and model share a
                symmetry.

        Returns:
            `Levels`, with `energies` and `errors` [level] in the model's unit.
        """
        q, count = self._momentum(q), positive_integer(n, "n")
        return self._provider.for_user(q, Request(count, charge), as_seed(seed))

    def spectrum(self, q: MomentumLike, *, charge: int | None = None) -> Levels:
        """Every level at one momentum.

        With `accuracy`, a large problem is solved in a small basis that holds the bright levels.
        The result then says that it lacks the dark ones.

        Args:
            q: the momentum: a label such as "M", the phases (q·a₁, q·a₂) in radians, or a text such
                as "pi/2,0".
            charge: keep only the levels with this quantum number, if state and model share a
                symmetry.

        Returns:
            `Levels`, with `energies` and `errors` [level] in the model's unit.
        """
        request = Request(charge=charge, only_bright=charge is None)
        return self._provider.for_user(self._momentum(q), request)

    def matrices(self, q: MomentumLike) -> tuple[Tensor, Tensor]:
        """The effective Hamiltonian H_q and the norm matrix N_q, null modes included.

        Args:
            q: the momentum: a label such as "M", the phases (q·a₁, q·a₂) in radians, or a text such
                as "pi/2,0".

        Returns:
            H_q in the model's unit and N_q, each [m, m], on the flattened tensors B of the cell's
            sites.
        """
        return matrices(self._provider.context, self._chis.uncapped, self._momentum(q))

    def dispersion(
        self,
        path: PathLike = None,
        points: int | None = None,
        n: int | None = None,
        *,
        charge: int | None = None,
        rlu: bool = False,
        interpolate: bool | float | None = None,
        checkpoint: File | None = None,
        progress: bool | None = None,
        group: "ProcessGroup | None" = None,
    ) -> Dispersion:
        """The lowest levels along a path, bright or dark.

        For the bands that neutrons see, use `structure_factor(...).bands()`.

        Args:
            path: the corners, as a text such as "G,X,M,G" or as a list of momenta. By default
                Γ–X–M–Γ, or Γ–K–M–Γ on a hexagonal lattice.
            points: how many momenta in all, corners included. By default 40 for a text, and for a
                list only its own momenta.
            n: how many of the lowest levels; by default one.
            charge: keep only the levels with this quantum number, if state and model share a
                symmetry.
            rlu: whether the numbers of `path` are reciprocal lattice units, and not radians.
                Labels, tables and CSV files then use them too.
            interpolate: whether to compute a few momenta and interpolate between them. A number is
                the tolerance, in units of `model.scale`. By default it does so if `accuracy` was
                given.
            checkpoint: a folder for the finished momenta, from which the same call goes on.
            progress: True draws a bar, False is silent, and None suits the output.
            group: a process group of `torch.distributed`, whose ranks share the momenta.

        Returns:
            A `Dispersion`, whose `energies` and `errors` are [point], or [point, level] if `n` was
            given.
        """
        curves = self._curves(Request(charge=charge), interpolate, checkpoint, progress, group)
        return curves.dispersion(curves.route(path, points, rlu), n)

    def structure_factor(
        self,
        op: Array = None,
        path: PathLike = None,
        points: int | None = None,
        *,
        broadening: float | None = None,
        resolution: Resolution = None,
        lineshape: str | None = None,
        omega: Array = None,
        qz: float = 0.0,
        temperature: float | None = None,
        rlu: bool = False,
        interpolate: bool | float | None = None,
        checkpoint: File | None = None,
        progress: bool | None = None,
        group: "ProcessGroup | None" = None,
    ) -> StructureFactor:
        """The dynamical structure factor S(q, ω) per spin along a path, without the Bragg peaks.

        Args:
            op: a matrix on one site, or "Sx", "Sy" or "Sz"; None for the sum over these three. For
                `Model.on` it acts on each atom at its true position, and may be a list with one for
                each atom. An operator on several sites is a list of `terms`, or for a plain `Model`
                another `Model`.
            path: the corners, as a text such as "G,X,M,G" or as a list of momenta. By default
                Γ–X–M–Γ, or Γ–K–M–Γ on a hexagonal lattice.
            points: how many momenta in all, corners included. By default 40 for a text, and for a
                list only its own momenta.
            broadening: each line's half width at half maximum, in the model's unit; by default 1%
                of the range of `omega`.
            resolution: in place of `broadening`, the full width at half maximum of a Gaussian. It
                may be a function of the energy.
            lineshape: "lorentzian", which is the default, or "gaussian".
            omega: the energies at which to evaluate the intensity, or their number, or a tuple of
                the first and the last. By default 400, from zero to just above the bright bands.
            qz: a Cartesian momentum across the layers that is added to each momentum, in the
                inverse of the lattice's unit of length.
            temperature: in kelvin, for energies in meV. It multiplies each weight by the Bose
                factor n(ω) + 1, and changes nothing else.
            rlu: whether the numbers of `path` are reciprocal lattice units, and not radians.
                Labels, tables and CSV files then use them too.
            interpolate: whether to compute a few momenta and interpolate between them. A number is
                the tolerance, in units of `model.scale`. By default it does so if `accuracy` was
                given.
            checkpoint: a folder for the finished momenta, from which the same call goes on.
            progress: True draws a bar, False is silent, and None suits the output.
            group: a process group of `torch.distributed`, whose ranks share the momenta.

        Returns:
            A `StructureFactor`, with `intensity` [point, energy] and the poles' `energies` and
            `weights` [point, pole].
        """
        shape = Broadening.checked(broadening, resolution, lineshape, omega, usual="lorentzian")
        shape = shape.at(temperature, self.model.unit)
        if is_on_several_sites(op):
            if interpolate:
                raise ValueError(
                    "an operator on several sites is not interpolated; use fewer points"
                )
            curves, probe = (
                self._curves(Request(), False),
                TermProbe(op, self.model, self._chis.cell),
            )
            route, running = (
                curves.route(path, points, rlu),
                Running(checkpoint, progress, group, self._workers),
            )
            vectors = self.model.zone.wave_vectors(route.momenta, float(real_array(qz, "qz")))
            return curves.of_amplitudes(self._provider.poles(probe, vectors, running), route, shape)
        probing = Probing.of(op, self.model, self._chis.cell)
        curves = self._curves(self._request(probing), interpolate, checkpoint, progress, group)
        return curves.intensity(probing, curves.route(path, points, rlu), qz, shape)

    def neutron_intensity(
        self,
        path: PathLike = None,
        points: int | None = None,
        *,
        ion: Any = None,
        orbital: bool | None = None,
        g: Array = None,
        domains: Any = 1,
        resolution: Resolution = None,
        broadening: float | None = None,
        lineshape: str | None = None,
        omega: Array = None,
        qz: float = 0.0,
        temperature: float | None = None,
        rlu: bool = False,
        interpolate: bool | float | None = None,
        checkpoint: File | None = None,
        progress: bool | None = None,
        group: "ProcessGroup | None" = None,
    ) -> StructureFactor:
        """The cross section (kᵢ/k_f)·d²σ/dΩdE of unpolarised neutrons along a path.

        It is in barns per steradian, spin and unit of energy. The model must come from `Model.on`.

        Args:
            path: the corners, as a text such as "G,X,M,G" or as a list of momenta. By default
                Γ–X–M–Γ, or Γ–K–M–Γ on a hexagonal lattice.
            points: how many momenta in all, corners included. By default 40 for a text, and for a
                list only its own momenta.
            ion: for the magnetic form factor: a name such as "Cu2+", a function of |Q| in Å⁻¹, or
                the coefficients (A, a, B, b, C, c, D) of the usual fit; or one for each atom. By
                default the form factor is 1.
            orbital: add the ion's ⟨j₂⟩ with the free ion's g_J, as rare earths need.
            g: a number, three or a 3×3 matrix, or a dict with one for each atom. By default it is
                that of the model's Zeeman term, or else 2.
            domains: how to average over magnetic domains. A number n turns the sample about z by
                each multiple of 360°/n. A list holds angles in degrees or 3×3 rotations, each
                perhaps paired with its fraction, and a dict such as {0: 0.7, 90: 0.3} does the
                same. "spin" is the mean over all directions of an isotropic order.
            resolution: in place of `broadening`, the full width at half maximum of a Gaussian. It
                may be a function of the energy.
            broadening: each line's half width at half maximum, in the model's unit; by default 1%
                of the range of `omega`.
            lineshape: "gaussian", which is the default, or "lorentzian".
            omega: the energies at which to evaluate the intensity, or their number, or a tuple of
                the first and the last. By default 400, from zero to just above the bright bands.
            qz: a Cartesian momentum across the layers that is added to each momentum, in the
                inverse of the lattice's unit of length.
            temperature: in kelvin, for energies in meV. It multiplies each weight by the Bose
                factor n(ω) + 1, and changes nothing else.
            rlu: whether the numbers of `path` are reciprocal lattice units, and not radians.
                Labels, tables and CSV files then use them too.
            interpolate: whether to compute a few momenta and interpolate between them. A number is
                the tolerance, in units of `model.scale`. By default it does so if `accuracy` was
                given.
            checkpoint: a folder for the finished momenta, from which the same call goes on.
            progress: True draws a bar, False is silent, and None suits the output.
            group: a process group of `torch.distributed`, whose ranks share the momenta.

        Returns:
            A `StructureFactor`, with `intensity` [point, energy] and the poles' `energies` and
            `weights` [point, pole].

        Example:
            >>> model = Model.on(lattices.square(a=3.8), [terms.exchange(1.0)], unit="meV")
            >>> found = Excitation.of(model, D=1).neutron_intensity("X,M", 5, ion="Cu2+")
            >>> tuple(found.intensity.shape)
            (5, 400)
        """
        shape = Broadening.checked(broadening, resolution, lineshape, omega).at(
            temperature, self.model.unit
        )
        probing = Neutrons(self.model, ion, g, domains, orbital).probing(self._chis.cell)
        curves = self._curves(self._request(probing), interpolate, checkpoint, progress, group)
        return curves.intensity(probing, curves.route(path, points, rlu), qz, shape)

    def zone(
        self,
        tolerance: float | None = None,
        *,
        checkpoint: File | None = None,
        progress: bool | None = None,
        group: "ProcessGroup | None" = None,
    ) -> Zone:
        """The levels at every momentum, interpolated from a grid. It gives powder maps,
        constant-energy maps and fast paths.

        The grid is refined until the error of the interpolation, measured at momenta that were left
        out of it, is below the tolerance or below a third of the error from χ.

        Args:
            tolerance: on the lowest and the bright levels, in units of `model.scale`. By default it
                follows from `accuracy`, and without that it is 1e-3.
            checkpoint: a folder for the finished momenta, from which the same call goes on.
            progress: True draws a bar, False is silent, and None suits the output.
            group: a process group of `torch.distributed`, whose ranks share the momenta.

        Returns:
            A `Zone`.
        """
        running = Running(checkpoint, progress, group, self._workers)
        return Zone(self._provider.zone(tolerance, running))

    def static_structure_factor(self, op: Array, q: MomentumLike) -> Tensor:
        """The equal-time structure factor S(q) per spin, without the Bragg peaks.

        Args:
            op: a matrix on one site, or "Sx", "Sy" or "Sz"; None for the sum over these three.
            q: the momentum: a label such as "M", the phases (q·a₁, q·a₂) in radians, or a text such
                as "pi/2,0".

        Returns:
            One number, as a tensor.
        """
        return moments(
            self._provider.context, self._chis.uncapped, self._probes(op, q), norm_only=True
        )[1]

    def single_mode_energy(self, op: Array, q: MomentumLike) -> Tensor:
        """The mean energy of the states that an operator makes at one momentum (Bijl-Feynman).

        Args:
            op: a matrix on one site, or "Sx", "Sy" or "Sz"; None for the sum over these three.
            q: the momentum: a label such as "M", the phases (q·a₁, q·a₂) in radians, or a text such
                as "pi/2,0".

        Returns:
            One number in the model's unit, as a tensor.
        """
        probes, scale, chis = self._probes(op, q), self.model.scale, self._chis
        check_stationary((chis.second or chis.main).gradient_norm * scale, scale, Warner())
        first, zeroth = moments(
            self._provider.context, self._chis.uncapped, probes, norm_only=False
        )
        if zeroth < defaults.NO_WEIGHT:
            raise ValueError(f"the operator creates no excitation at this q: S(q) = {zeroth:.1e}")
        return first / zeroth

    def velocity(self, q0: MomentumLike, direction: MomentumLike = (1, 0)) -> Estimate:
        """The slope of the lowest band at a Goldstone point. It needs pairing.

        Args:
            q0: the momentum at which the band is gapless, such as "G".
            direction: a momentum that points the way from there.

        Returns:
            An `Estimate`, in the model's unit of energy times the lattice's unit of length.
        """
        self._require_pairing("velocity")
        start, way = self._momentum(q0), self._momentum(direction)
        return velocity(self._provider.solver.with_full_pairing(), self._chis.smaller, start, way)

    def susceptibility(self, op: Array, q: MomentumLike) -> Tensor:
        """The static response of an operator to its own field at one momentum. It needs pairing.

        Args:
            op: a matrix on one site, or "Sx", "Sy" or "Sz"; None for the sum over these three.
            q: the momentum: a label such as "M", the phases (q·a₁, q·a₂) in radians, or a text such
                as "pi/2,0".

        Returns:
            One number per spin, in the inverse of the model's unit. It is infinite for a field that
            turns the order freely.
        """
        self._require_pairing("susceptibility")
        return susceptibility(self._provider.solver, self._chis.smaller, self._probes(op, q))

    def __repr__(self) -> str:
        pairing = f", pairing={self.pairing!r}" * bool(self.pairing)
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
        probing = Probing.of(op, self.model, self._chis.cell)
        return [
            x.probes()[0] for x in probing.at(self.model.zone.wave_vectors([self._momentum(q)]))
        ]

    def _curves(self, request: Request, interpolate: bool | float | None, *running: Any) -> Curves:
        def source(branches: list[list[Momentum]], n: int | None) -> list[list[Levels]]:
            how = Running(*running, workers=self._workers)  # type: ignore[misc]
            return self._provider.along(branches, request._replace(n=n), interpolate, how)

        tolerance = defaults.INTERPOLATION_TOLERANCE if interpolate is True else interpolate
        asked = {"interpolation": tolerance or None, "charge": request.charge}
        asked = {name: x for name, x in asked.items() if x is not None}
        return Curves(source, self.model, self.model.scale, self.parameters | asked)

    def _request(self, probing: Probing) -> Request:
        automatic = self._provider.accuracy is not None
        return Request(only_bright=automatic and probing.lies_within(self._chis.generators))
