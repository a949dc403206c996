"""Results along a path: the dispersion relation and the dynamical structure factor."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torchpeps.geometry.momenta import Reciprocal
from torchpeps.io import archive
from torchpeps.results.levels import ErrorShares
from torchpeps.results.records import title_of, write_csv, write_fields
from torchpeps.runtime.text import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from torchpeps.results.plots import PathAxis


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
    def distance(self) -> Tensor:
        """The length of the path up to each point."""
        steps = self.momenta.diff(dim=0, prepend=self.momenta[:1])
        inverse = steps.new_tensor(Reciprocal.of(self.parameters).cartesian(np.eye(steps.shape[1])))
        return torch.linalg.vector_norm(steps @ inverse, dim=1).cumsum(0)

    def save(self, file: archive.File, overwrite: bool = False) -> None:
        write_fields(file, self.kind, self, overwrite)

    @classmethod
    def load(cls, file: archive.File) -> Self:
        classes = {each.kind: each for each in (cls, *cls.__subclasses__())}
        content = archive.read(file, *classes)
        with archive.complete(file):
            values: dict[str, Any] = {k: torch.from_numpy(v) for k, v in content.arrays.items()}
            labels = {int(point): name for point, name in content.metadata["labels"].items()}
            values |= content.metadata | {"labels": labels}
            return classes[content.kind](**values)

    @property
    def _axes(self) -> list[str]:
        return ["qx", "qy", "qz"][: self.momenta.shape[1]]

    def _axis(self) -> "PathAxis":
        from torchpeps.results.plots import PathAxis

        distance, converged = (x.numpy(force=True) for x in (self.distance, self.converged_at))
        return PathAxis(literal(title_of(self.parameters)), distance, self.labels, converged)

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
        """Draw it with error bars. `style` goes to matplotlib's `errorbar`."""
        from torchpeps.results.plots import plot_bands  # matplotlib is slow to import

        energies, errors = (
            values.reshape(len(self.momenta), -1).numpy(force=True).T
            for values in (self.energies, self.errors)
        )
        return plot_bands(self._axis(), energies, errors, ax, **style)

    def table(self, rows: int = 12) -> str:
        """The lowest level at the corners, and at enough points between to make about `rows`."""
        count, axes = len(self.momenta), "".join(f"{f'{x}/π':>8}" for x in self._axes)
        lines = [f"{'':>14}{axes}{'omega':>12}{'error':>10}"]
        stride = math.ceil(count / max(rows - len(self.labels), 1)) if count > rows else 1
        energies, errors = (x.reshape(count, -1)[:, 0] for x in (self.energies, self.errors))
        for n, q in enumerate((self.momenta / math.pi).tolist()):
            if n in self.labels or n % stride == 0 or not self.converged_at[n]:
                note = "" if self.converged_at[n] else "  not converged"
                numbers = "".join(f"{x:8.3f}" for x in q) + f"{energies[n]:12.6f}{errors[n]:10.1e}"
                lines.append(f"{self.labels.get(n, ''):>14}{numbers}{note}")
        return "\n".join(lines)

    def to_csv(self, file: archive.File, overwrite: bool = False) -> None:
        """Columns qx, qy, omega, error, converged and chi, then omega_2, error_2 and so on."""
        pairs = torch.stack([self.energies, self.errors], dim=-1).reshape(len(self.momenta), -1)
        higher = [f"{x}_{n + 1}" for n in range(1, pairs.shape[1] // 2) for x in ("omega", "error")]
        points = zip(self.momenta.tolist(), pairs.tolist(), self.converged_at.tolist(), strict=True)
        rows = ([*q, *levels[:2], int(good), self.chi, *levels[2:]] for q, levels, good in points)
        write_csv(
            file, [*self._axes, "omega", "error", "converged", "chi", *higher], rows, overwrite
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._summary()})\n{self.table()}"


@dataclass(frozen=True, repr=False, eq=False)
class StructureFactor(_Curve):
    """S(q, ω) per site, in the laboratory's momenta and without the elastic peak.

    Attributes:
        energies, weights: its poles [point, pole], ascending; NaN and 0 pad the rows.
        omega: the grid on which `intensity` is given.
        broadening: the half width at half maximum of each pole.
        lineshape: "lorentzian" or "gaussian".
        tensor: for the sum over the spin, the weights of S^{αβ} as [point, pole, α, β].
    """

    kind = "spectrum"

    weights: Tensor
    omega: Tensor
    broadening: float
    lineshape: str
    tensor: Tensor | None = None

    @property
    def intensity(self) -> Tensor:
        """The broadened S(q, ω), as [point, ω]."""
        shape = self.broadening, self.lineshape
        points = zip(self.energies.nan_to_num(), self.weights, strict=True)
        return torch.stack([line(self.omega[:, None] - x, *shape) @ w for x, w in points])

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the colour map. `style` goes to matplotlib's `pcolormesh`."""
        from torchpeps.results.plots import plot_intensity

        omega, intensity = (values.numpy(force=True) for values in (self.omega, self.intensity))
        quantity = literal(self.parameters.get("quantity", "S(q, ω)"))
        return plot_intensity(self._axis(), omega, intensity, quantity, ax, **style)

    def to_csv(self, file: archive.File, overwrite: bool = False) -> None:
        """One row for each pole: qx, qy, omega, error, weight and converged."""
        poles = torch.stack([self.energies, self.errors, self.weights], dim=-1).tolist()
        points = zip(self.momenta.tolist(), poles, self.converged_at.tolist(), strict=True)
        rows = (
            [*q, *pole, int(good)]
            for q, row, good in points
            for pole in row
            if not math.isnan(pole[0])
        )
        write_csv(file, [*self._axes, "omega", "error", "weight", "converged"], rows, overwrite)

    def __repr__(self) -> str:
        return f"StructureFactor({self._summary()}, broadening={self.broadening:.3g})"


def line(offsets: Tensor, width: float, lineshape: str) -> Tensor:
    """A pole of weight 1, with this half width at half maximum."""
    x = offsets / width
    if lineshape == "gaussian":
        return 2 ** -(x**2) * (math.sqrt(math.log(2) / math.pi) / width)
    return 1 / (math.pi * width * (1 + x**2))
