"""The methods of `Excitation` that cover many momenta."""

import warnings
from abc import ABC, abstractmethod
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchpeps import defaults
from torchpeps.excitations.arguments import documented
from torchpeps.excitations.error_from_d import ErrorFromD
from torchpeps.excitations.momentum_map import Running
from torchpeps.excitations.observables.continuum import ROUGH_SIDE, Spreading, TwoParticles
from torchpeps.excitations.observables.curves import Curves
from torchpeps.excitations.observables.neutrons import probing_of
from torchpeps.excitations.observables.probes import Probing
from torchpeps.excitations.observables.several_sites import TermProbe
from torchpeps.excitations.operators.chi_sequence import ChiSequence
from torchpeps.excitations.providers.base import Provider, Request
from torchpeps.excitations.providers.contracted import ContractedProvider
from torchpeps.excitations.providers.spin_waves import SpinWaveProvider
from torchpeps.excitations.table.interpolant import Interpolant
from torchpeps.excitations.zone import Zone
from torchpeps.geometry import momenta
from torchpeps.geometry.momenta import PathLike
from torchpeps.io.archive import File
from torchpeps.models.model import Model, is_on_several_sites
from torchpeps.results.broadening import Broadening, Resolution
from torchpeps.results.curves import Dispersion
from torchpeps.results.structure_factor import StructureFactor
from torchpeps.runtime.checks import Array, positive_integer, real_array
from torchpeps.runtime.workers import Workers

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup


class Pictures(ABC):
    """Paths and zones. `Excitation` sets up what they need."""

    model: Model
    _chis: ChiSequence
    _provider: Provider
    _workers: Workers
    _folder: Path | None
    _left_out: float | None = None  # as `LargerD.left_out`

    @documented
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

        Returns:
            A `Dispersion`, whose `energies` and `errors` are [point], or [point, level] if `n` was
            given.
        """
        request = Request(1 if n is None else positive_integer(n, "n"), charge)
        running = self._running(checkpoint, progress, group)
        source = partial(self._provider.spectra, request, interpolate, running)
        curves = self._curves(interpolate, charge)
        return curves.dispersion(source, curves.route(path, points, rlu), n is not None)

    @documented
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
        width: float | None = None,
        spread: bool = False,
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
            lineshape: "lorentzian", which is the default, or "gaussian".

        Returns:
            A `StructureFactor`, with `intensity` [point, energy] and the poles' `energies` and
            `weights` [point, pole].
        """
        shape = Broadening.checked(broadening, resolution, lineshape, omega, usual="lorentzian")
        shape = shape.at(temperature, self.model.unit)
        curves = self._curves(interpolate)
        route = curves.route(path, points, rlu)
        if not is_on_several_sites(op):
            probing, running = self._probing(op), self._running(checkpoint, progress, group)
            return self._intensity(probing, route, qz, shape, width, spread, interpolate, running)
        if width is not None or spread:
            raise ValueError("an operator on several sites takes neither width nor spread")
        if interpolate:
            raise ValueError("an operator on several sites is not interpolated; use fewer points")
        probe = TermProbe(op, self.model, self._chis.cell)
        vectors = self.model.zone.wave_vectors(route.momenta, float(real_array(qz, "qz")))
        found = self._provider.poles(probe, vectors, self._running(checkpoint, progress, group))
        if from_D := self._from_D:
            places = np.array([list(probe.branches(x)) for x in vectors]).swapaxes(0, 1)
            found = list(map(from_D.added_to, found, places))
        return curves.of_amplitudes(found, route, shape)

    @documented
    def neutron_intensity(
        self,
        path: PathLike = None,
        points: int | None = None,
        *,
        ion: Any = None,
        orbital: bool | None = None,
        g: Array = None,
        domains: Any = 1,
        polarisation: Any = None,
        channel: str | None = None,
        plane: Array = None,
        resolution: Resolution = None,
        broadening: float | None = None,
        lineshape: str | None = None,
        omega: Array = None,
        qz: float = 0.0,
        temperature: float | None = None,
        rlu: bool = False,
        width: float | None = None,
        spread: bool = False,
        interpolate: bool | float | None = None,
        checkpoint: File | None = None,
        progress: bool | None = None,
        group: "ProcessGroup | None" = None,
    ) -> StructureFactor:
        """The cross section (kᵢ/k_f)·d²σ/dΩdE of neutrons along a path.

        It is in barns per steradian, spin and unit of energy. The model must come from `Model.on`.

        Args:
            ion: for the magnetic form factor: a name such as "Cu2+", a function of |Q| in Å⁻¹, or
                the coefficients (A, a, B, b, C, c, D) of the usual fit; or one for each atom. By
                default the form factor is 1.
            orbital: add the ion's ⟨j₂⟩ with the free ion's g_J, as rare earths need.
            g: a number, three or a 3×3 matrix, or a dict with one for each atom. By default it is
                that of the model's Zeeman term, or else 2.
            domains: how to average over magnetic domains. A number n turns the sample about z by
                each multiple of 360°/n. A list holds angles in degrees or 3×3 rotations, each
                perhaps paired with its fraction, and a dict such as {0: 0.7, 90: 0.3} does the
                same. "spin" is the mean over all directions of an isotropic order. Domains that
                would turn an applied field are refused.
            polarisation: the direction of the neutrons' spin: "x" along Q, "z" across the
                scattering plane, "y" along z × x, or a Cartesian vector. By default the beam is
                unpolarised.
            channel: with a polarisation: "nsf" without a spin flip, "+-" for a flip from along the
                polarisation to against it, "-+" for the reverse, or "sf" for the mean of those two.
            plane: the scattering plane, as two momenta in r.l.u. or as its Cartesian normal. By
                default it is the layers' plane.

        Returns:
            A `StructureFactor`, with `intensity` [point, energy] and the poles' `energies` and
            `weights` [point, pole].

        Example:
            >>> model = Model.on(lattices.square(a=3.8), [terms.exchange(1.0)], unit="meV")
            >>> found = Excitation.of(model, D=1).neutron_intensity("X,M", 5, ion="Cu2+")
            >>> tuple(found.intensity.shape)
            (5, 400)
        """
        shape = Broadening.checked(broadening, resolution, lineshape, omega)
        shape = shape.at(temperature, self.model.unit)
        sample = {"ion": ion, "orbital": orbital, "g": g, "domains": domains}
        probing = self._probing(
            "neutrons", **sample, polarisation=polarisation, channel=channel, plane=plane
        )
        route = self._curves(interpolate).route(path, points, rlu)
        running = self._running(checkpoint, progress, group)
        return self._intensity(probing, route, qz, shape, width, spread, interpolate, running)

    @documented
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

        The grid is refined until the error of the interpolation, measured between its momenta, is
        below the tolerance. With `accuracy`, paths and the zone share one grid.

        Args:
            tolerance: on the lowest and the bright levels, in units of `model.scale`. By default it
                follows from `accuracy`, and without that it is 1e-3.

        Returns:
            A `Zone`.
        """
        fit = self._provider.zone(tolerance, self._running(checkpoint, progress, group))
        return Zone(fit, self._from_D, lambda: self._waves)

    def _at_vectors(
        self,
        vectors: np.ndarray,
        checked: bool,
        shape: Broadening | None = None,
        sample: dict[str, Any] | None = None,
        spread: bool = False,
    ) -> StructureFactor:
        """For a fit: the sum over the spin, or neutrons with a `sample`, at Cartesian momenta.

        Peaks get their own matrices, and unless they are `checked` their errors are unknown.
        """
        zone, shape = self.model.zone, shape or Broadening.checked(None, None, None, None)
        route = momenta.Path(list(map(tuple, zone.phases(vectors).tolist())), {})
        heights = (vectors - zone.wave_vectors(route.momenta))[:, 2]
        running = self._running(None, False, None)
        if sample is not None:
            probing = self._probing("neutrons", **sample)
            return self._intensity(probing, route, heights, shape, None, spread, None, running)
        source = partial(self._provider.exact_spectra, checked, running)
        return self._curves(None).intensity(source, self._probing(None), route, heights, shape)

    def _intensity(
        self,
        probing: Probing,
        route: momenta.Path,
        qz: Array,
        shape: Broadening,
        width: float | None,
        spread: bool,
        interpolate: bool | float | None,
        running: Running,
    ) -> StructureFactor:
        curves, provider = self._curves(interpolate), self._provider
        source = partial(provider.spectra, Request(), interpolate, running)
        if spread:
            same_table = interpolate is None and provider.tabulates(None, len(route.momenta))
            if running.checkpoint is not None and not same_table:
                running = running._replace(checkpoint=Path(running.checkpoint) / "zone")
            # The one-particle levels of an exact product state are its spin waves.
            fit = self._waves if self._chis.clusters else provider.zone(None, running)
            spreading = Spreading(TwoParticles(fit, ROUGH_SIDE), self._waves)
            parameters = curves.parameters | {"spread": True}
            curves = curves._replace(spreading=spreading, parameters=parameters)
        return curves.intensity(source, probing, route, qz, shape, width)

    def _probing(self, op: Array, **sample: Any) -> Probing:
        return probing_of(op, sample, self.model, self._chis.cell)

    def _running(
        self, checkpoint: File | None, progress: bool | None, group: "ProcessGroup | None"
    ) -> Running:
        return Running(checkpoint, progress, group, self._workers, self._folder)

    def _curves(self, interpolate: bool | float | None, charge: int | None = None) -> Curves:
        tolerance = defaults.INTERPOLATION_TOLERANCE if interpolate is True else interpolate
        asked = {"interpolation": tolerance or None, "charge": charge}
        asked = {name: x for name, x in asked.items() if x is not None}
        return Curves(self.model, self.model.scale, self._chis.gauge.device, asked, self._from_D)

    @abstractmethod
    def spin_waves(self) -> "Pictures": ...

    @cached_property
    def _waves(self) -> Interpolant:
        """Those that levels are compared with, whether or not they are stable."""
        with warnings.catch_warnings(action="ignore"):
            provider = (self.spin_waves() if self._chis.recipe.problem["D"] > 1 else self)._provider
            assert isinstance(provider, SpinWaveProvider)
            return provider.waves

    @cached_property
    def _from_D(self) -> ErrorFromD | None:
        """Only `Excitation.of` asks for it. The levels of a product state have their variance."""
        if self._left_out is None:
            return None
        assert isinstance(self._provider, ContractedProvider)
        return self._provider.error_from_d(
            self._waves, self._left_out, self._running(None, None, None)
        )
