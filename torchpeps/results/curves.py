"""Results along a path: the dispersion relation and the dynamical structure factor."""

import math
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torchpeps.geometry.momenta import MomentumLike, Reciprocal, label, momentum
from torchpeps.io import archive
from torchpeps.results.branches import merged, moved_toward
from torchpeps.results.cuts import Cut, at_value, check_one_of
from torchpeps.results.levels import ErrorShares, caveats
from torchpeps.results.records import (
    energy_label,
    intensity_label,
    momentum_label,
    title_of,
    write_csv,
    write_fields,
)
from torchpeps.runtime.text import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from torchpeps.results.plots import PathAxis

_COLUMNS = 800  # of a picture, which has several for each momentum
_EQUAL = 2e-3  # of the highest bright energy: closer poles are one band


@dataclass(frozen=True, repr=False, eq=False)
class _Curve:
    """Levels along a path.

    Attributes:
        momenta: [point, 2], or [point, 3] for stacked layers.
        labels: the names of the path's corners, by point.
        errors: those of the levels, shaped as `energies`.
        converged_at: for each point; `converged` is all of them.
        parameters: the state, model and settings, and the χ used.
    """

    kind: ClassVar[str]

    momenta: Tensor
    labels: dict[int, str]
    energies: Tensor
    errors: Tensor
    converged_at: Tensor
    parameters: dict[str, Any]

    @property
    def converged(self) -> bool:
        return bool(self.converged_at.all())

    @property
    def chi(self) -> int:
        return int(self.parameters["chi_used"])

    @property
    def accuracy(self) -> float | None:
        """The bright levels' error as a share of the bands' height, if `accuracy=` was given."""
        return self.parameters.get("accuracy_reached")

    @property
    def distance(self) -> Tensor:
        """The length of the path up to each point."""
        steps = self.momenta.diff(dim=0, prepend=self.momenta[:1])
        inverse = steps.new_tensor(self._zone.cartesian(np.eye(steps.shape[1])))
        return torch.linalg.vector_norm(steps @ inverse, dim=1).cumsum(0)

    @property
    def rlu(self) -> Tensor:
        """The momenta in reciprocal lattice units: those of the crystal file, if there is one."""
        return self.momenta.new_tensor(self._zone.to_rlu(self.momenta.numpy(force=True)).round(12))

    def save(self, file: archive.File, overwrite: bool = False) -> None:
        """Write an npz file, which `load` and `torchpeps plot` read.

        Args:
            file: the path of the file.
            overwrite: whether to replace a file that exists.
        """
        write_fields(file, self.kind, self, overwrite)

    @classmethod
    def load(cls, file: archive.File) -> Self:
        """Read a file that `save` wrote.

        Args:
            file: the path of the file.

        Returns:
            The result, on the CPU.
        """
        classes = {each.kind: each for each in (cls, *cls.__subclasses__())}
        content = archive.read(file, *classes)
        with archive.complete(file):
            values: dict[str, Any] = {k: torch.from_numpy(v) for k, v in content.arrays.items()}
            labels = {int(point): name for point, name in content.metadata["labels"].items()}
            values |= content.metadata | {"labels": labels}
            return classes[content.kind](**values)

    @property
    def _zone(self) -> Reciprocal:
        return Reciprocal.of(self.parameters)

    @property
    def _in_rlu(self) -> bool:
        return bool(self.parameters.get("rlu") or self._zone.axes)

    @property
    def _axes(self) -> list[str]:
        return ["qx", "qy", "qz"][: self.momenta.shape[1]]

    def _write(
        self, file: archive.File, header: list[str], rows: list[list[list[float]]], overwrite: bool
    ) -> None:
        """Each point's rows, after its phases and before its r.l.u."""
        indices = self.rlu if self._in_rlu else self.momenta[:, :0]
        points = zip(self.momenta.tolist(), rows, indices.tolist(), strict=True)
        lines = ([*q, *row, *hkl] for q, own, hkl in points for row in own)
        write_csv(file, [*self._axes, *header, *"hkl"[: indices.shape[1]]], lines, overwrite)

    def _axis(self) -> "PathAxis":
        from torchpeps.results.plots import PathAxis

        distance, converged = (x.numpy(force=True) for x in (self.distance, self.converged_at))
        names = (
            energy_label(self.parameters),
            momentum_label(self.parameters, "distance along the path"),
        )
        return PathAxis(
            literal(title_of(self.parameters)), distance, self.labels, converged, *names
        )

    def _summary(self) -> str:
        along = " along " * bool(self.labels) + "–".join(self.labels.values())
        return (
            f"{self.parameters['model']['name']}, D={self.parameters['D']}, chi={self.chi}, "
            f"{len(self.momenta)} momenta{along}, converged={self.converged}"
        )


@dataclass(frozen=True, repr=False, eq=False)
class Dispersion(_Curve, ErrorShares):
    """The lowest levels: `energies` is [point], or [point, level] if `n` was given."""

    kind = "dispersion"

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the levels with their error bars, and return the axes.

        Args:
            ax: the matplotlib axes to draw in; by default new ones.
            style: passed on to matplotlib's `errorbar`.
        """
        from torchpeps.results.plots import plot_bands  # matplotlib is slow to import

        energies, errors = (
            values.reshape(len(self.momenta), -1).numpy(force=True).T
            for values in (self.energies, self.errors)
        )
        return plot_bands(self._axis(), energies, errors, ax, **style)

    def table(self, rows: int = 12) -> str:
        """The lowest level at the path's corners and at some points between, as text.

        Args:
            rows: about how many rows to give.
        """
        count, names = len(self.momenta), [f"{x}/π" for x in self._axes]
        coordinates = self.rlu if self._in_rlu else self.momenta / math.pi
        axes = "".join(f"{x:>8}" for x in ("hkl"[: len(names)] if self._in_rlu else names))
        lines = [f"{'':>14}{axes}{'omega':>12}{'error':>10}"]
        stride = math.ceil(count / max(rows - len(self.labels), 1)) if count > rows else 1
        energies, errors = (x.reshape(count, -1)[:, 0] for x in (self.energies, self.errors))
        for n, q in enumerate(coordinates.tolist()):
            if n in self.labels or n % stride == 0 or not self.converged_at[n]:
                note = "" if self.converged_at[n] else "  not converged"
                numbers = "".join(f"{x:8.3f}" for x in q) + f"{energies[n]:12.6f}{errors[n]:10.1e}"
                lines.append(f"{self.labels.get(n, ''):>14}{numbers}{note}")
        return "\n".join(lines)

    def to_csv(self, file: archive.File, overwrite: bool = False) -> None:
        """Write the columns qx, qy, omega, error, converged and chi, and then omega_2, error_2 and
        so on.

        A path in reciprocal lattice units adds h, k and perhaps l.

        Args:
            file: the path of the file.
            overwrite: whether to replace a file that exists.
        """
        pairs = torch.stack([self.energies, self.errors], dim=-1).reshape(len(self.momenta), -1)
        higher = [f"{x}_{n + 1}" for n in range(1, pairs.shape[1] // 2) for x in ("omega", "error")]
        points = zip(pairs.tolist(), self.converged_at.tolist(), strict=True)
        rows = [[[*levels[:2], int(good), self.chi, *levels[2:]]] for levels, good in points]
        self._write(file, ["omega", "error", "converged", "chi", *higher], rows, overwrite)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._summary()})\n{self.table()}" + caveats(
            self.parameters, self
        )


@dataclass(frozen=True, repr=False, eq=False)
class Bands(Dispersion):
    """The bright branches of a structure factor, by ascending energy at each momentum.

    Attributes:
        energies, errors: [point, band]. NaN pads a momentum that has fewer bands.
        weights: [point, band], the summed weight of the poles that make each band.
    """

    kind = "bands"

    weights: Tensor

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw a dot for each band at each momentum, and return the axes.

        Args:
            ax: the matplotlib axes to draw in; by default new ones.
            style: passed on to matplotlib's `errorbar`.
        """
        return super().plot(ax, **{"linestyle": "none", "markersize": 2, "capsize": 0, **style})


@dataclass(frozen=True, repr=False, eq=False)
class Continuum(Dispersion):
    """The range of energies that two particles have together, along a path.

    A level above the lower edge has enough energy to decay into two, which a PEPS does not show.

    Attributes:
        energies: [point, 2], the lower and the upper edge.
    """

    kind = "continuum"

    @property
    def lower(self) -> Tensor:
        """The lower edge at each momentum."""
        return self.energies[:, 0]

    @property
    def upper(self) -> Tensor:
        """The upper edge at each momentum."""
        return self.energies[:, 1]

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw both edges with a light shade between them, and return the axes.

        Args:
            ax: the matplotlib axes to draw in. Pass those of another plot along the same path to
                draw on top of it.
            style: passed on to matplotlib's `plot`.
        """
        from torchpeps.results.plots import plot_edges

        return plot_edges(self._axis(), self.energies.numpy(force=True).T, ax, **style)


@dataclass(frozen=True, repr=False, eq=False)
class StructureFactor(_Curve):
    """S(q, ω) per site, in the laboratory's momenta and without the elastic peak.

    Attributes:
        energies, weights: its poles [point, pole], ascending; NaN and 0 pad the rows.
        omega: the grid on which `intensity` is given.
        broadening: the half width at half maximum of each pole.
        lineshape: "lorentzian" or "gaussian".
        tensor: for the sum over the spin, the weights of S^{αβ} as [point, pole, α, β].
        widths: each pole's own half width, if the resolution depends on the energy.
    """

    kind = "spectrum"

    weights: Tensor
    omega: Tensor
    broadening: float
    lineshape: str
    tensor: Tensor | None = None
    widths: Tensor | None = None

    @property
    def intensity(self) -> Tensor:
        """The broadened S(q, ω), as [point, ω]."""
        return self._at(self.omega)

    def bands(self, least: float = 0.05) -> Bands:
        """The bright branches, with poles of equal energy merged into one.

        Args:
            least: the share of a momentum's total weight that a branch must have there.

        Returns:
            `Bands`, whose `energies`, `errors` and `weights` are [point, band].
        """
        if not 0 <= least < 1:
            raise ValueError(f"least is a share of the weight, from 0 to below 1; got {least!r}")
        tops = self.energies.gather(1, self.weights.argmax(1, keepdim=True)).nan_to_num()
        poles = self.energies, self.errors, self.weights
        energies, errors, weights = merged(*poles, _EQUAL * float(tops.abs().max()), least)
        along = self.converged_at, self.parameters
        return Bands(self.momenta, self.labels, energies, errors, *along, weights=weights)

    def cut(self, q: MomentumLike = None, *, omega: float | None = None) -> Cut:
        """The intensity at one momentum of the path, or at one energy along the path.

        Args:
            q: a label such as "M", or a momentum that lies on the path. It is in r.l.u. if the path
                was given with `rlu=True`. The nearest computed momentum is used.
            omega: in its place, an energy in the model's unit.

        Returns:
            A `Cut`, which has `.plot()`.
        """
        check_one_of(q, omega)
        axis, names = self._axis(), {"ylabel": intensity_label(self.parameters)}
        if omega is not None:
            at_value(self.omega, self.omega, omega, "omega")
            names |= {
                "title": f"{axis.title}, ω = {omega:g}",
                "xlabel": axis.momentum * (not self.labels),
            }
            ticks = {float(self.distance[n]): name for n, name in self.labels.items()}
            values = self._at(self.omega.new_tensor([omega]))[:, 0]
            return Cut(self.distance, values, "distance", names, ticks)
        rlu = bool(self.parameters.get("rlu"))
        wanted, own = momentum(q, self._zone, rlu), self.momenta.numpy(force=True)
        distances = np.linalg.norm(self._zone.cartesian(own - wanted), axis=1)
        step = float(self.distance.diff().max()) if self._is_a_path else 0.0
        if distances.min() > step / 2 + 1e-6:
            raise ValueError(f"q = {label(wanted, self._zone, rlu)} is not on this path")
        point = int(distances.argmin())
        names |= {
            "title": f"{axis.title}, q = {label(own[point], self._zone, rlu)}",
            "xlabel": axis.energy,
        }
        return Cut(self.omega, self.intensity[point], "omega", names)

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the colour map, and return the axes.

        Along a path each pole is drawn on its way to the next momentum, so that steep branches are
        unbroken.

        Args:
            ax: the matplotlib axes to draw in; by default new ones.
            style: passed on to matplotlib's `pcolormesh`.
        """
        from torchpeps.results.plots import plot_intensity

        smooth = self._is_a_path and len(self.omega) > 1
        places, intensity = self._columns() if smooth else (self.distance, self.intensity)
        x, omega, values = (each.numpy(force=True) for each in (places, self.omega, intensity))
        quantity = intensity_label(self.parameters)
        return plot_intensity(self._axis(), x, omega, values, quantity, ax, **style)

    def to_csv(self, file: archive.File, overwrite: bool = False) -> None:
        """Write one row for each pole: qx, qy, omega, error, weight and converged.

        A path in reciprocal lattice units adds h, k and perhaps l.

        Args:
            file: the path of the file.
            overwrite: whether to replace a file that exists.
        """
        poles = torch.stack([self.energies, self.errors, self.weights], dim=-1).tolist()
        rows = [
            [[*pole, int(good)] for pole in own if not math.isnan(pole[0])]
            for own, good in zip(poles, self.converged_at.tolist(), strict=True)
        ]
        self._write(file, ["omega", "error", "weight", "converged"], rows, overwrite)

    def __repr__(self) -> str:
        summary = f"StructureFactor({self._summary()}, half width {self.broadening:.3g})"
        return summary + caveats(self.parameters)

    @property
    def _is_a_path(self) -> bool:
        """And not a list of single momenta."""
        return {0, len(self.momenta) - 1} <= self.labels.keys() and len(self.momenta) > 2 * len(
            self.labels
        )

    def _line(self, point: int, offsets: Tensor) -> Tensor:
        width = self.broadening if self.widths is None else self.widths[point]
        return line(offsets, width, self.lineshape)

    def _at(self, omega: Tensor) -> Tensor:
        points = enumerate(zip(self.energies.nan_to_num(), self.weights, strict=True))
        return torch.stack([self._line(n, omega[:, None] - x) @ w for n, (x, w) in points])

    def _columns(self) -> tuple[Tensor, Tensor]:
        """Distances and intensities between the momenta too, so that a steep branch is unbroken."""
        count, distance = -(-_COLUMNS // (2 * len(self.momenta))), self.distance
        shares = torch.linspace(
            0.5, count - 0.5, count, dtype=distance.dtype, device=distance.device
        ) / (2 * count)
        poles, span = (
            list(zip(self.energies, self.weights, strict=True)),
            float(self.omega.max() - self.omega.min()),
        )
        places, columns = [], []
        for n, (other, share) in product(range(len(poles)), [(-1, shares.flip(0)), (1, shares)]):
            if 0 <= n + other < len(poles):
                energies, weights = moved_toward(poles[n], poles[n + other], share, span)
                lines = self._line(n, self.omega[:, None] - energies[:, None])
                columns.append((lines * weights[:, None]).sum(2))
                places.append(torch.lerp(distance[n], distance[n + other], share))
        return torch.cat(places), torch.cat(columns)


def line(offsets: Tensor, width: float | Tensor, lineshape: str) -> Tensor:
    """A pole of weight 1, with this half width at half maximum."""
    x = offsets / width
    if lineshape == "gaussian":
        return 2 ** -(x**2) * (math.sqrt(math.log(2) / math.pi) / width)
    return 1 / (math.pi * width * (1 + x**2))
