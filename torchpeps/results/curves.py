"""Results along a path: what all have, and the dispersion relation."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torchpeps.geometry.momenta import Reciprocal, in_numbers
from torchpeps.io import archive
from torchpeps.results.levels import ErrorShares, caveats
from torchpeps.results.records import (
    energy_label,
    momentum_label,
    title_of,
    write_csv,
    write_fields,
)
from torchpeps.runtime.text import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from torchpeps.results.plots import PathAxis


@dataclass(frozen=True, repr=False, eq=False)
class Curve:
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
        """The bright levels' error as a share of the bands' height, if `accuracy=` was given.

        From D = 3 it is that of the lowest bright levels, one for each atom of the cell.
        """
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
            return classes[content.kind]._unpacked(content.arrays, content.metadata)

    @classmethod
    def _unpacked(cls, arrays: dict[str, np.ndarray], metadata: dict[str, Any]) -> Self:
        values: dict[str, Any] = {name: torch.from_numpy(x) for name, x in arrays.items()}
        labels = {int(point): name for point, name in metadata["labels"].items()}
        values |= metadata | {"labels": labels}
        return cls(**values)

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
        labels, corners = self.labels, self.momenta.tolist()
        if not self._zone.points.keys() >= set(labels.values()):  # all get numbers, below any name
            rlu = bool(self.parameters.get("rlu"))
            numbers = {n: in_numbers(corners[n], self._zone, rlu) for n in labels}
            labels = {
                n: f"{x}\n{labels[n]}" if labels[n] in self._zone.points else x
                for n, x in numbers.items()
            }
        return PathAxis(literal(title_of(self.parameters)), distance, labels, converged, *names)

    def _summary(self) -> str:
        along = " along " * bool(self.labels) + "–".join(self.labels.values())
        return (
            f"{self.parameters['model']['name']}, D={self.parameters['D']}, chi={self.chi}, "
            f"{len(self.momenta)} momenta{along}, converged={self.converged}"
        )


@dataclass(frozen=True, repr=False, eq=False)
class Dispersion(Curve, ErrorShares):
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
            self.parameters, self, getattr(self, "weights", None)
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
