"""Excitations as users see them."""

from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.contraction.bond_gauge import transformed
from torchpeps.environments.compatibility import check_model, model_for, warn_of_lost_graphs
from torchpeps.environments.environment import Environment, check_environment, point_for
from torchpeps.excitations.arguments import documented
from torchpeps.excitations.choice import chosen
from torchpeps.excitations.observables.probes import Probe, Probing
from torchpeps.excitations.operators.chi_sequence import ChiSequence
from torchpeps.excitations.pictures import Pictures
from torchpeps.excitations.providers.base import Request
from torchpeps.excitations.providers.clusters import ClusterProvider
from torchpeps.excitations.providers.contracted import ContractedProvider
from torchpeps.excitations.providers.spin_waves import SpinWaveProvider
from torchpeps.excitations.recipe import Recipe
from torchpeps.excitations.soft_modes import SoftModes
from torchpeps.excitations.verdict import check_stationary
from torchpeps.geometry import momenta
from torchpeps.geometry.momenta import Momentum, MomentumLike
from torchpeps.groundstate.report import GroundState
from torchpeps.groundstate.search import ground_state, spin_wave_state
from torchpeps.io.archive import File
from torchpeps.io.runs import folder_of
from torchpeps.models.model import Model
from torchpeps.peps import PEPS
from torchpeps.results.estimate import Estimate
from torchpeps.results.levels import Levels
from torchpeps.runtime.checks import Array, Device, as_seed, available, positive_integer
from torchpeps.runtime.diagnostics import Warner
from torchpeps.runtime.progress import one_display
from torchpeps.runtime.workers import Workers


class Excitation(Pictures):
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
        checkpoint: a folder for the choice of χ, and for every later path or zone that names no
            folder of its own. The same calls go on from it.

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
        checkpoint: File | None = None,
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
        warn_of_lost_graphs("an Excitation", model, peps)
        model = model_for(peps, model)
        recipe = Recipe.checked(
            peps.D,
            chi,
            method=method,
            adjust_chi=adjust_chi,
            projectors=projectors,
            norm_cut=norm_cut,
            second_chi=second_chi,
            tolerance=tolerance,
            pairing=pairing,
            accuracy=accuracy,
        ).about(peps, model)
        automatic = workers is None and accuracy is not None and peps.device.type == "cpu"
        self._workers = Workers(torch.get_num_threads() if automatic else workers, automatic)
        chis = ChiSequence(peps, model, recipe, memory, known, self._workers.count)
        self._workers.count, self._folder = chis.processes, Path(checkpoint) if checkpoint else None
        if peps.D > 1:
            _check_bonds(chis, choosing_chi=accuracy is not None and chi is None)
        record = peps._current_metadata()
        # A search that was free to drop a mirror may still end with one.
        searched = "ansatz" in record and model._is_described_by(record.get("model"))
        if not searched and (peps.D > 1 or not model.crystal):
            chis.check_class()
        soft, is_free = SoftModes(chis), chi is None
        with one_display(None):
            self._chis, trials = chosen(chis, soft, is_free, self._running(None, None, None))
        kind = ClusterProvider if self._chis.clusters else ContractedProvider
        self._provider = (kind if peps.D > 1 else SpinWaveProvider)(
            self._chis, soft, trials, is_free
        )
        self._workers.count, self.pairing = self._chis.processes, self._chis.recipe.pairing
        self.peps, self.model, self.parameters = peps, model, self._chis.parameters

    @classmethod
    @documented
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
            D: the state's bond dimension. 1 is spin-wave theory in closed form, and each larger D
                holds more of the quantum fluctuations, at a much higher cost.
            pairing: as for `Excitation`; "auto" by default.
            workers: as for `Excitation`. By default one process for each core.
            device: where to compute, such as "cuda"; by default the CPU.
            checkpoint: a folder for every stage, from the order to the nodes of later pictures. The
                same calls go on from it. An existing file, or a name that ends in .npz, holds only
                the ground state's search.

        Returns:
            An `Excitation`, whose `ground_state` tells the order and the energy. From D = 2 its
            levels estimate the error from D, as `errors_from_D`.

        Example:
            >>> model = Model.on(lattices.square(a=3.8), [terms.exchange(1.0)])
            >>> spin_waves = Excitation.of(model, D=1)
            >>> round(float(spin_waves.lowest("X").energies[0]), 6)
            2.0
        """
        Recipe.checked(positive_integer(D, "D"), pairing=pairing, accuracy=accuracy)
        if workers is None and D > 1 and available(device or "cpu").type == "cpu":
            workers = torch.get_num_threads()
        Workers(workers if D > 1 else None).warm_up()
        folder = folder_of(checkpoint)
        search: dict[str, Any] = {"seed": seed, "device": device, "checkpoint": checkpoint}
        with one_display(progress):
            found = ground_state(model, D, "auto", progress=progress, **search)
            excitation = cls(
                found, accuracy=accuracy, pairing=pairing, workers=workers, checkpoint=folder
            )
        excitation._estimate_D()
        return excitation

    def _estimate_D(self) -> None:
        """A product state's levels have their variance in place of this estimate."""
        chis = self._chis
        if self.peps.D > 1 and not (chis.clusters or chis.padded_product):
            self._left_out = self.peps.metadata.get("left_out", 1.0)

    def _with_error_from_D(self, levels: Levels) -> Levels:
        return self._from_D.added_to_levels(levels) if self._from_D else levels

    @torch.inference_mode(False)
    def spin_waves(self) -> "Excitation":
        """Linear spin waves for the same model, relaxed classically from this state's order.

        A warning tells if that order then changes, or is unstable.

        Returns:
            An `Excitation` at D = 1.

        Example:
            >>> excitation = Excitation(PEPS.load("heisenberg-D2"), models.heisenberg(), chi=8)
            >>> round(float(excitation.spin_waves().lowest("X").energies[0]), 6)
            2.0
        """
        point = point_for(self._chis.given, self._chis.model) if self.peps.D > 1 else None
        if point is None:
            found = ground_state(self.model._origin or self.model, 1, initial=self.peps)
        else:
            order = self.ground_state.order if self.ground_state else None
            found = spin_wave_state(self.model, point, order)
        return Excitation(found, pairing=True, accuracy=defaults.ACCURACY, workers=1)

    @property
    @torch.inference_mode(False)
    def chi(self) -> int:
        """The environment's bond dimension in use."""
        return self._provider.chi

    @property
    @torch.inference_mode(False)
    def stationary_peps(self) -> PEPS:
        """With pairing, a copy of the state that is polished to be stationary at `chi`.

        `pairing="full"`, `velocity` and `susceptibility` use it, and all else uses `peps`.
        """
        if (tensors := self._provider.stationary_tensors()) is None:
            return self.peps
        back = torch.linalg.inv(self._chis.gauge)
        peps = PEPS(list(transformed(tensors, back)), self._chis.cell.site_pattern)
        if crystal := self.model.crystal:
            peps.metadata["basis"] = crystal.basis()
        return peps

    @documented
    def lowest(
        self, q: MomentumLike, n: int = 1, *, seed: int = 0, charge: int | None = None
    ) -> Levels:
        """The lowest levels at one momentum, bright or dark. For a large problem only part of H_q
        is built.

        Returns:
            `Levels`, with `energies` and `errors` [level] in the model's unit.
        """
        q, count = self._momentum(q), positive_integer(n, "n")
        return self._with_error_from_D(
            self._provider.for_user(q, Request(count, charge), as_seed(seed))
        )

    @documented
    def spectrum(self, q: MomentumLike, *, charge: int | None = None) -> Levels:
        """Every level at one momentum.

        With `accuracy`, a large problem is solved in a small basis that holds the bright levels.
        The result then says that it lacks the dark ones.

        Returns:
            `Levels`, with `energies` and `errors` [level] in the model's unit.
        """
        request = Request(charge=charge, only_bright=charge is None)
        return self._with_error_from_D(self._provider.for_user(self._momentum(q), request))

    @documented
    def matrices(self, q: MomentumLike) -> tuple[Tensor, Tensor]:
        """The effective Hamiltonian H_q and the norm matrix N_q, null modes included.

        Returns:
            H_q in the model's unit and N_q, each [m, m], on the flattened tensors B of the cell's
            sites.
        """
        return self._provider.matrices(self._momentum(q))

    @documented
    def static_structure_factor(self, op: Array, q: MomentumLike) -> Tensor:
        """The equal-time structure factor S(q) per spin, without the Bragg peaks.

        Returns:
            One number, as a tensor.
        """
        return self._provider.moments(self._probes(op, q), norm_only=True)[1]

    @documented
    def single_mode_energy(self, op: Array, q: MomentumLike) -> Tensor:
        """The mean energy of the states that an operator makes at one momentum (Bijl-Feynman).

        Returns:
            One number in the model's unit, as a tensor.
        """
        probes = self._probes(op, q)
        check_stationary(self._provider.gradient_norm, self.model.scale, Warner())
        first, zeroth = self._provider.moments(probes, norm_only=False)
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
        return self._provider.velocity(start, way)

    @documented
    def susceptibility(self, op: Array, q: MomentumLike) -> Tensor:
        """The static response of an operator to its own field at one momentum. It needs pairing.

        Returns:
            One number per spin, in the inverse of the model's unit. It is infinite for a field that
            turns the order freely.
        """
        self._require_pairing("susceptibility")
        return self._provider.susceptibility(self._probes(op, q))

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


def _check_bonds(chis: ChiSequence, choosing_chi: bool) -> None:
    """The warnings about a state of D > 1 and its environment."""
    if chis.clusters is None:
        chis.padded_product  # noqa: B018 (it warns of bonds that are not used)
    if not choosing_chi:  # otherwise another χ may do better
        check_environment(chis.given, chis.recipe.chi, Warner())
