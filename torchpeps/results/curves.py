"""Results along a path: the dispersion relation and the dynamical structure factor."""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchpeps import defaults
from torchpeps.checks import Array, as_tensor, one_of
from torchpeps.io import archive

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from torchpeps.results.plots import PathAxis


@dataclass(frozen=True, repr=False, eq=False)
class _Curve:
    """Levels along a path.

    Attributes:
        momenta: [point, 2].
        labels: the names of the path's corners, by point.
        errors: from finite χ, shaped as `energies`.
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
        return torch.linalg.vector_norm(steps, dim=1).cumsum(0)

    def save(self, file: archive.File, overwrite: bool = False) -> None:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays = {k: v.numpy(force=True) for k, v in values.items() if isinstance(v, Tensor)}
        metadata = {name: value for name, value in values.items() if name not in arrays}
        archive.write(file, self.kind, arrays, metadata, overwrite)

    @classmethod
    def load(cls, file: archive.File) -> Self:
        classes = {each.kind: each for each in (cls, *cls.__subclasses__())}
        content = archive.read(file, *classes)
        with archive.complete(file):
            values: dict[str, Any] = {k: torch.from_numpy(v) for k, v in content.arrays.items()}
            labels = {int(point): name for point, name in content.metadata["labels"].items()}
            return classes[content.kind](**values, **(content.metadata | {"labels": labels}))

    def _axis(self) -> "PathAxis":
        from torchpeps.results.plots import PathAxis

        D = str(self.parameters["D"]).strip("[]")
        title = f"{self.parameters['model']['name']}, D = {D}, χ = {self.chi}"
        distance, converged = (x.numpy(force=True) for x in (self.distance, self.converged_at))
        return PathAxis(title, distance, self.labels, converged)

    def _summary(self) -> str:
        along = " along " * bool(self.labels) + "–".join(self.labels.values())
        return (
            f"{self.parameters['model']['name']}, D={self.parameters['D']}, chi={self.chi}, "
            f"{len(self.momenta)} momenta{along}, converged={self.converged}"
        )


@dataclass(frozen=True, repr=False, eq=False)
class Dispersion(_Curve):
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
        count, lines = (
            len(self.momenta),
            [f"{'':>14}{'qx/π':>8}{'qy/π':>8}{'omega':>12}{'error':>10}"],
        )
        stride = math.ceil(count / max(rows - len(self.labels), 1)) if count > rows else 1
        energies, errors = (x.reshape(count, -1)[:, 0] for x in (self.energies, self.errors))
        for n, (qx, qy) in enumerate((self.momenta / math.pi).tolist()):
            if n in self.labels or n % stride == 0 or not self.converged_at[n]:
                note = "" if self.converged_at[n] else "  not converged"
                numbers = f"{qx:8.3f}{qy:8.3f}{energies[n]:12.6f}{errors[n]:10.1e}"
                lines.append(f"{self.labels.get(n, ''):>14}{numbers}{note}")
        return "\n".join(lines)

    def to_csv(self, file: archive.File, overwrite: bool = False) -> None:
        """Columns qx, qy, omega, error, converged and chi, then omega_2, error_2 and so on."""
        pairs = torch.stack([self.energies, self.errors], dim=-1).reshape(len(self.momenta), -1)
        higher = [f"{x}_{n + 1}" for n in range(1, pairs.shape[1] // 2) for x in ("omega", "error")]
        points = zip(self.momenta.tolist(), pairs.tolist(), self.converged_at.tolist(), strict=True)
        rows = ([*q, *levels[:2], int(good), self.chi, *levels[2:]] for q, levels, good in points)
        _write_csv(
            file, ["qx", "qy", "omega", "error", "converged", "chi", *higher], rows, overwrite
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
    """

    kind = "spectrum"

    weights: Tensor
    omega: Tensor
    broadening: float
    lineshape: str

    @property
    def intensity(self) -> Tensor:
        """The broadened S(q, ω), as [point, ω]."""
        rows = []
        for energies, weights in zip(self.energies.nan_to_num(), self.weights, strict=True):
            x = (self.omega[:, None] - energies) / self.broadening
            if self.lineshape == "gaussian":
                rows.append(2 ** -(x**2) * math.sqrt(math.log(2) / math.pi) @ weights)
            else:
                rows.append(1 / (math.pi * (1 + x**2)) @ weights)
        return torch.stack(rows) / self.broadening

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the colour map. `style` goes to matplotlib's `pcolormesh`."""
        from torchpeps.results.plots import plot_intensity

        omega, intensity = (values.numpy(force=True) for values in (self.omega, self.intensity))
        return plot_intensity(self._axis(), omega, intensity, ax, **style)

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
        _write_csv(file, ["qx", "qy", "omega", "error", "weight", "converged"], rows, overwrite)

    def __repr__(self) -> str:
        return f"StructureFactor({self._summary()}, broadening={self.broadening:.3g})"


class Broadening(NamedTuple):
    """How poles become an intensity. What is None follows from the poles."""

    width: float | None
    lineshape: str
    omega: Tensor | None

    @staticmethod
    def checked(width: float | None, lineshape: str, omega: Array) -> "Broadening":
        one_of(lineshape, "lineshape", "lorentzian", "gaussian")
        if width is not None and not 0 < width < math.inf:
            raise ValueError(f"broadening must be positive; got {width}")
        grid = None if omega is None else as_tensor(omega, "omega").flatten()
        return Broadening(width, lineshape, grid)

    def applied(self, poles: list[Tensor], scale: float, **curve: Any) -> StructureFactor:
        """From each point's rows of energy, error and weight. `scale` is a typical energy."""
        energies, errors, weights = pad_sequence(poles, True, math.nan).unbind(2)
        weights = weights.nan_to_num()
        if self.omega is None:
            brightest = energies.nan_to_num().gather(1, weights.argmax(1, keepdim=True))
            top = 2 * max(float(brightest.max()), scale / 10)  # a band at zero needs a range too
            omega = torch.linspace(
                0, top, defaults.OMEGA_POINTS, dtype=weights.dtype, device=weights.device
            )
        else:
            omega = self.omega.to(weights)
        return StructureFactor(
            energies=energies,
            errors=errors,
            weights=weights,
            omega=omega,
            broadening=self.width
            or defaults.BROADENING_SHARE * (float(omega.abs().max()) or scale),
            lineshape=self.lineshape,
            **curve,
        )


def _write_csv(
    file: archive.File, header: list[str], rows: Iterable[Sequence[float]], overwrite: bool
) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *rows])
    with archive.atomically(file, overwrite) as stream:
        stream.write(text.getvalue().encode())
