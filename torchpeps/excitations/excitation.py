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
            is polished until it is stationary at this χ. True keeps the terms in which a spin
            operator makes one of the two. "full" keeps all, which at D ≥ 3 shifts levels by up to
            2% more than their errors say.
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
        """Find a model's order and ground state, and choose every setting for its excitations."""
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
        """The `n` lowest levels of all sectors or of one `charge`. Only a small H_q is built."""
        q, count = self._momentum(q), positive_integer(n, "n")
        return self._provider.for_user(q, Request(count, charge), as_seed(seed))

    def spectrum(self, q: MomentumLike, *, charge: int | None = None) -> Levels:
        """Every level, or those of one `charge`, from the full matrices."""
        request = Request(charge=charge, only_bright=charge is None)
        return self._provider.for_user(self._momentum(q), request)

    def matrices(self, q: MomentumLike) -> tuple[Tensor, Tensor]:
        """H_q and N_q, null modes included, on the flattened B of every site of the cell."""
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
        """The levels at every momentum, from the matrices on a grid.

        The grid is refined until it predicts the lowest and the bright levels to the `tolerance`,
        in units of `model.scale`, or to a third of their error from χ.
        """
        running = Running(checkpoint, progress, group, self._workers)
        return Zone(self._provider.zone(tolerance, running))

    def static_structure_factor(self, op: Array, q: MomentumLike) -> Tensor:
        """The connected equal-time S(q) per site, in the laboratory's frame."""
        return moments(
            self._provider.context, self._chis.uncapped, self._probes(op, q), norm_only=True
        )[1]

    def single_mode_energy(self, op: Array, q: MomentumLike) -> Tensor:
        """The energy of op(q) on the ground state (Bijl-Feynman), in the laboratory's frame."""
        probes, scale, chis = self._probes(op, q), self.model.scale, self._chis
        check_stationary((chis.second or chis.main).gradient_norm * scale, scale, Warner())
        first, zeroth = moments(
            self._provider.context, self._chis.uncapped, probes, norm_only=False
        )
        if zeroth < defaults.NO_WEIGHT:
            raise ValueError(f"the operator creates no excitation at this q: S(q) = {zeroth:.1e}")
        return first / zeroth

    def velocity(self, q0: MomentumLike, direction: MomentumLike = (1, 0)) -> Estimate:
        """The slope of the lowest band at a Goldstone point, from there along a momentum."""
        self._require_pairing("velocity")
        start, way = self._momentum(q0), self._momentum(direction)
        return velocity(self._provider.solver.with_full_pairing(), self._chis.smaller, start, way)

    def susceptibility(self, op: Array, q: MomentumLike) -> Tensor:
        """The static response of op(q) to its own field, per site and in the laboratory's frame.

        It is infinite for a field that turns the order.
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
