"""The whole zone as users see it."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchpeps import defaults
from torchpeps.excitations.arguments import documented
from torchpeps.excitations.error_from_d import LABEL, ErrorFromD
from torchpeps.excitations.observables.continuum import (
    ROUGH_SIDE,
    Spreading,
    TwoParticles,
    continuum_along,
)
from torchpeps.excitations.observables.curves import Curves, Source
from torchpeps.excitations.observables.maps import Maps
from torchpeps.excitations.observables.neutrons import probing_of
from torchpeps.excitations.observables.probes import Probing
from torchpeps.excitations.table import files
from torchpeps.excitations.table.interpolant import Interpolant
from torchpeps.excitations.table.table import Table
from torchpeps.geometry import momenta
from torchpeps.geometry.momenta import MomentumLike, PathLike
from torchpeps.geometry.planes import Plane
from torchpeps.io.archive import File
from torchpeps.linalg.subspaces import lie_within
from torchpeps.models.model import is_on_several_sites
from torchpeps.results.broadening import Broadening, Resolution
from torchpeps.results.curves import Continuum, Dispersion
from torchpeps.results.levels import Levels, caveats
from torchpeps.results.maps import ConstantEnergy, DensityOfStates, Powder
from torchpeps.results.structure_factor import StructureFactor
from torchpeps.runtime.checks import Array, Device, available, positive_integer, real_array
from torchpeps.runtime.diagnostics import warn
from torchpeps.runtime.progress import one_display

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRAWN_POINTS = 200  # of a zone's own picture


class Zone:
    """The levels at every momentum, from `Excitation.zone()` or from `Zone.load`.

    Attributes:
        error: that of the interpolation in the bright levels, in the model's unit. Every level's
            error includes it.
        converged: whether that met the tolerance, and nothing else casts doubt on the levels.
        nodes: how many momenta the fit rests on; none at D = 1, which needs no interpolation.
        parameters: the state, model and settings.
    """

    kind = files.KIND

    def __init__(
        self,
        fit: Interpolant,
        from_D: ErrorFromD | None = None,
        waves: Callable[[], Interpolant | None] = lambda: None,
    ) -> None:
        self._from_D, self._find_waves = from_D, waves
        self._fit, self._geometry, self.error = fit, fit.context.geometry, fit.error
        self.nodes, self.chi, self.converged = (
            len(fit.table.nodes) if isinstance(fit.table, Table) else 0,
            fit.verdict.chi,
            fit.verdict.converged,
        )
        self.parameters: dict[str, Any] = fit.context.parameters | (LABEL if from_D else {})
        fit.verdict.announce(self.parameters.get("accuracy"), fit.context.scale, fit.warn)

    @documented
    def spectrum(self, q: MomentumLike, *, charge: int | None = None) -> Levels:
        """Every level at one momentum of the state's frame.

        Returns:
            `Levels`.
        """
        levels = self._fit.levels(momenta.momentum(q, self._geometry.zone), charge)
        return self._from_D.added_to_levels(levels) if self._from_D else levels

    @documented
    def dispersion(
        self,
        path: PathLike = None,
        points: int | None = None,
        n: int | None = None,
        *,
        charge: int | None = None,
        rlu: bool = False,
    ) -> Dispersion:
        """The lowest levels along a path in the state's frame, bright or dark.

        Returns:
            A `Dispersion`.
        """
        self._warn_of_dark_levels("dispersion")
        curves, count = self._curves(charge), 1 if n is None else positive_integer(n, "n")
        return curves.dispersion(
            self._source(count, charge), curves.route(path, points, rlu), n is not None
        )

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
    ) -> StructureFactor:
        """The dynamical structure factor S(q, ω) per spin along a path.

        Args:
            lineshape: "lorentzian", which is the default, or "gaussian".

        Returns:
            A `StructureFactor`, with `intensity` [point, energy] and the poles' `energies` and
            `weights` [point, pole].
        """
        shape = Broadening.checked(broadening, resolution, lineshape, omega, usual="lorentzian")
        curves, shape = self._curves(spread=spread), shape.at(temperature, self._geometry.unit)
        return curves.intensity(
            self._source(), self._probing(op, {}), curves.route(path, points, rlu), qz, shape, width
        )

    @documented
    def neutron_intensity(
        self,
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
        **sample: Any,
    ) -> StructureFactor:
        """The neutron cross section along a path, as for `Excitation.neutron_intensity`.

        Returns:
            A `StructureFactor`, with `intensity` [point, energy] and the poles' `energies` and
            `weights` [point, pole].
        """
        shape = Broadening.checked(broadening, resolution, lineshape, omega)
        curves, shape = self._curves(spread=spread), shape.at(temperature, self._geometry.unit)
        probing = self._probing("neutrons", sample)
        return curves.intensity(
            self._source(), probing, curves.route(path, points, rlu), qz, shape, width
        )

    @documented
    def continuum(
        self, path: PathLike = None, points: int | None = None, *, rlu: bool = False
    ) -> Continuum:
        """The edges of the two-particle continuum along a path in the laboratory's momenta.

        The lower edge is the least sum of two lowest levels whose momenta add up to q. The upper
        edge is the largest such sum of two bright bands. Both are taken on a grid of 96×96 momenta.

        Returns:
            A `Continuum`, with `lower` and `upper` [point]. `plot(ax)` draws it on another plot.
        """
        curves, parameters = self._curves(), self._maps(None).parameters | {"rlu": rlu or None}
        route = curves.route(path, points, rlu)
        return continuum_along(route, self._probing(None, {}), self._fit, self._from_D, parameters)

    @documented
    def constant_energy(
        self,
        op: Array,
        omega: Array,
        points: int = defaults.MAP_POINTS,
        *,
        extent: Array = None,
        axes: Array = None,
        origin: Array = None,
        rlu: bool = False,
        broadening: float | None = None,
        resolution: Resolution = None,
        lineshape: str | None = None,
        qz: float = 0.0,
        temperature: float | None = None,
        spread: bool = False,
        progress: bool | None = None,
        **sample: Any,
    ) -> ConstantEnergy:
        """S(q, ω) at one energy, on a rectangle of momenta.

        Args:
            op: a matrix, "Sx", "Sy" or "Sz"; None for the sum over these three; or "neutrons" for
                the cross section.
            omega: the energy in the model's unit, or two for the mean over the window between them.
            points: how many momenta along each axis.
            extent: the largest |qx| and |qy|, or (left, right, bottom, top), in the inverse of the
                lattice's unit of length; by default one zone. With `axes` or `rlu` it counts steps
                along the axes, by default from -1 to 1.
            axes: the slice's two directions in r.l.u., such as ((1, 1, 0), (0, 0, 1)).
            origin: with `axes` or `rlu`, the momentum in r.l.u. from which the steps count.
            rlu: whether the axes are (1, 0) and (0, 1) in r.l.u., and not the Cartesian x and y.
            broadening: each line's half width at half maximum; by default 5% of `model.scale`.

        Returns:
            A `ConstantEnergy`, whose `intensity` is [qx, qy].
        """
        window = real_array(omega, "omega").ravel()
        if len(window) not in (1, 2) or (np.diff(window) <= 0).any():
            raise ValueError(
                f"omega must be one energy, or a lower and a higher one; got {omega!r}"
            )
        shape = Broadening.checked(broadening, resolution, lineshape, window.tolist())
        shape, probing = shape.at(temperature, self._geometry.unit), self._probing(op, sample)
        plane = Plane.checked(self._geometry.zone, points, extent, axes, origin, rlu, qz)
        with one_display(progress):
            return self._maps(progress, spread).constant_energy(probing, shape, plane)

    @documented
    def powder(
        self,
        op: Array,
        radii: Array,
        *,
        omega: Array = None,
        broadening: float | None = None,
        resolution: Resolution = None,
        lineshape: str | None = None,
        directions: int = defaults.POWDER_DIRECTIONS,
        temperature: float | None = None,
        spread: bool = False,
        progress: bool | None = None,
        **sample: Any,
    ) -> Powder:
        """The powder average of S(Q, ω): its mean over all directions of Q, at each length |Q|.

        Args:
            op: a matrix, "Sx", "Sy" or "Sz"; None for the sum over these three; or "neutrons" for
                the cross section.
            radii: the lengths |Q|, in Å⁻¹ if the lattice is given in Å.
            directions: how many directions make each mean.

        Returns:
            A `Powder`, whose `intensity` is [radius, energy], with `errors` [radius].

        Example:
            >>> model = Model.on(lattices.square(a=3.8), [terms.exchange(1.0)])
            >>> zone = Excitation.of(model, D=1).zone()
            >>> powder = zone.powder("neutrons", [0.5, 1.0], ion="Cu2+", directions=50)
            >>> tuple(powder.intensity.shape)
            (2, 400)
        """
        shape = Broadening.checked(broadening, resolution, lineshape, omega)
        shape, probing = shape.at(temperature, self._geometry.unit), self._probing(op, sample, True)
        with one_display(progress):
            return self._maps(progress, spread).powder(probing, shape, radii, directions)

    @documented
    def density_of_states(
        self,
        points: int = defaults.DENSITY_GRID,
        *,
        omega: Array = None,
        broadening: float | None = None,
        resolution: Resolution = None,
        lineshape: str | None = None,
        progress: bool | None = None,
    ) -> DensityOfStates:
        """The number of levels per spin and unit of energy, dark ones included.

        Args:
            points: how many momenta along each axis of the zone.

        Returns:
            A `DensityOfStates`, whose `intensity` is [energy].
        """
        shape = Broadening.checked(broadening, resolution, lineshape, omega)
        self._warn_of_dark_levels("density of states")
        return self._maps(progress).density_of_states(self._probing(None, {}), shape, points)

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw S(q, ω) along the lattice's usual path, and return the axes.

        Args:
            ax: the matplotlib axes to draw in; by default new ones.
            style: passed on to matplotlib's `pcolormesh`.
        """
        return self.structure_factor(points=_DRAWN_POINTS).plot(ax, **style)

    def save(self, file: File, overwrite: bool = False) -> None:
        """Write an npz file, which opens without the state or the model.

        Args:
            file: the path of the file.
            overwrite: whether to replace a file that exists.
        """
        files.write(file, self._fit, self._waves, self._from_D, self.parameters, overwrite)

    @staticmethod
    @torch.inference_mode(False)
    def load(file: File, device: Device = "cpu") -> "Zone":
        """Read a file that `save` or the command `torchpeps zone` wrote.

        Args:
            file: the path of the file.
            device: where the tensors go, such as "cpu" or "cuda".

        Returns:
            The `Zone`.
        """
        fit, waves, from_D = files.read(file, available(device))
        return Zone(fit, from_D, lambda: waves)

    def __repr__(self) -> str:
        table = self._fit.table
        origin = (
            f"{table.grid} from {self.nodes} momenta"
            if isinstance(table, Table)
            else "in closed form"
        )
        return (
            f"Zone({self.parameters['model']['name']}, D={self.parameters['D']}, chi={self.chi}, "
            f"{origin}, error={self.error:.0e}, "
            f"converged={self.converged})"
        ) + caveats(self.parameters)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_waves": self._waves, "_find_waves": None}

    @cached_property
    def _waves(self) -> Interpolant | None:
        return self._find_waves()

    @cached_property
    def _spreading(self) -> Spreading:
        if self._waves is None:
            raise ValueError(
                "spread needs the spin waves, which a zone of format version 2 or 3 lacks"
            )
        return Spreading(TwoParticles(self._fit, ROUGH_SIDE), self._waves)

    def _curves(self, charge: int | None = None, spread: bool = False) -> Curves:
        context, asked = self._fit.context, {} if charge is None else {"charge": charge}
        parameters = self.parameters | asked | ({"spread": True} if spread else {})
        more = self._from_D, self._spreading if spread else None
        return Curves(self._geometry, context.scale, context.gauge.device, parameters, *more)

    def _source(self, n: int | None = None, charge: int | None = None) -> Source:
        return lambda rows, span: self._fit.spectra(
            rows.reshape(-1, rows.shape[2]), span, n, charge
        )

    def _probing(self, op: Array, sample: dict[str, Any], powder: bool = False) -> Probing:
        if is_on_several_sites(op):
            raise ValueError(
                "an operator on several sites needs the state's environment, which a zone does "
                "not hold; use Excitation.structure_factor"
            )
        coordinates, spins = self._fit.table.coordinates, self._fit.table.solver.generators
        probing = probing_of(op, sample, self._geometry, coordinates.cell, powder)
        if not (coordinates.whole or lie_within(probing.span(spins.device), spins)):
            raise ValueError(
                "this zone holds only the levels that spin operators excite, and op is not one. "
                "Make the zone from an Excitation without accuracy="
            )
        return probing

    def _warn_of_dark_levels(self, result: str) -> None:
        if not self._fit.table.coordinates.whole:
            warn(
                f"this zone holds only the levels that spin operators excite, so its {result} "
                "lacks the dark ones. For those, make the zone from an Excitation without "
                "accuracy=, or call Excitation.dispersion",
                UserWarning,
            )

    def _maps(self, progress: bool | None, spread: bool = False) -> Maps:
        parameters = self.parameters | {
            "chi_used": self.chi,
            "interpolation_error": self.error,
            "unit": self._geometry.unit,
        }
        return Maps(self._fit, parameters, progress, self._spreading if spread else None)
