"""Results over the whole zone: a cut at one energy, a powder average, the density of states."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import torch
from torch import Tensor

from torchpeps.io import archive
from torchpeps.results.cuts import Cut, as_text, at_value, check_one_of
from torchpeps.results.records import (
    energy_label,
    intensity_label,
    momentum_label,
    title_of,
    write_csv,
    write_fields,
)
from torchpeps.runtime.checks import Array
from torchpeps.runtime.text import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class _Map:
    """Broadened poles.

    Attributes:
        broadening: the half width at half maximum of each pole.
        converged: whether the levels did, all over the map.
        parameters: the state, model and settings, and the `interpolation_error` of the energies.
    """

    kind: ClassVar[str]
    _columns: ClassVar[tuple[str, ...]]  # the fields that span `intensity`

    intensity: Tensor
    omega: Tensor
    broadening: float
    lineshape: str
    converged: bool
    parameters: dict[str, Any]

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
        content = archive.read(file, cls.kind)
        with archive.complete(file):
            tensors = {name: torch.from_numpy(x) for name, x in content.arrays.items()}
            return cls(**tensors, **content.metadata)  # type: ignore[arg-type]

    def to_csv(self, file: archive.File, overwrite: bool = False) -> None:
        """Write one row for each entry of `intensity`, after its coordinates.

        Args:
            file: the path of the file.
            overwrite: whether to replace a file that exists.
        """
        grids = torch.meshgrid(*(getattr(self, name) for name in self._columns), indexing="ij")
        rows = torch.stack([x.flatten() for x in (*grids, self.intensity)], dim=1).tolist()
        write_csv(file, [*self._columns, "intensity"], rows, overwrite)

    def __repr__(self) -> str:
        size = "×".join(map(str, self.intensity.shape))
        return (
            f"{type(self).__name__}({title_of(self.parameters)}, {size} points, "
            f"broadening={self.broadening:.3g}, converged={self.converged})"
        )

    def _title(self, detail: str = "") -> str:
        return literal(
            title_of(self.parameters) + detail + ", NOT CONVERGED" * (not self.converged)
        )

    def _draw(self, ax: "Axes | None", style: dict[str, Any], **labels: str) -> "Axes":
        from torchpeps.results.plots import plot_map  # matplotlib is slow to import

        x, y, values = (getattr(self, x).numpy(force=True) for x in (*self._columns, "intensity"))
        return plot_map(x, y, values, self._quantity, labels, ax, **style)

    @property
    def _quantity(self) -> str:
        return intensity_label(self.parameters)


@dataclass(frozen=True, repr=False, eq=False)
class ConstantEnergy(_Map):
    """S(q, ω) per spin at the one energy in `omega`, as `intensity` [qx, qy].

    For a slice in reciprocal lattice units, `qx` and `qy` count the steps along its two axes.
    """

    kind, _columns = "constant energy", ("qx", "qy")

    qx: Tensor
    qy: Tensor

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the colour map, and return the axes.

        Args:
            ax: the matplotlib axes to draw in; by default new ones.
            style: passed on to matplotlib's `pcolormesh`.
        """
        title = self._title(f", ω = {as_text(self.parameters.get('window', self.omega))}")
        if rows := self.parameters.get("slice_axes"):
            x, y = (f"along ({', '.join(f'{n:g}' for n in row)}) (r.l.u.)" for row in rows)
            return self._draw(ax, style, xlabel=x, ylabel=y, title=title)
        x, y = (momentum_label(self.parameters, name) for name in self._columns)
        return self._draw(ax, style, xlabel=x, ylabel=y, title=title, aspect="equal")


@dataclass(frozen=True, repr=False, eq=False)
class Powder(_Map):
    """The mean of S(Q, ω) per spin over the directions of Q, as `intensity` [radius, ω].

    Attributes:
        errors: for each radius, an estimate of the largest error of its intensity that the finite
            number of directions and momenta leaves. More `directions` lower it. It is None in files
            from before format version 4.
    """

    kind, _columns = "powder", ("radii", "omega")

    radii: Tensor
    errors: Tensor | None = None

    def __repr__(self) -> str:
        if self.errors is None:
            return super().__repr__()
        shares = 100 * (self.errors / self.intensity.amax(1)).nan_to_num(0)
        return (
            f"{super().__repr__()}\nThe mean over directions errs by up to {shares.median():.2g}% "
            "of a "
            f"typical curve's peak, and by {shares.max():.2g}% of the worst's; see errors."
        )

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the colour map, or the curve of a single radius or energy, and return the axes.

        Args:
            ax: the matplotlib axes to draw in; by default new ones.
            style: passed on to matplotlib.
        """
        if len(self.radii) == 1:
            return self.cut(float(self.radii)).plot(ax, **style)
        if len(self.omega) == 1:
            return self.cut(omega=float(self.omega)).plot(ax, **style)
        x, y = momentum_label(self.parameters, "|Q|"), energy_label(self.parameters)
        return self._draw(ax, style, xlabel=x, ylabel=y, title=self._title())

    def cut(self, q: Array = None, *, omega: Array = None) -> Cut:
        """The intensity at one length |Q|, or at one energy. It is interpolated linearly.

        Args:
            q: the length |Q| in the unit of `radii`, or two for the mean between them.
            omega: in its place, an energy in the model's unit, or two.

        Returns:
            A `Cut`, which has `.plot()`.
        """
        check_one_of(q, omega)
        if q is not None:
            labels = {
                "xlabel": energy_label(self.parameters),
                "title": self._title(f", |Q| = {as_text(q)}"),
            }
            values = at_value(self.radii, self.intensity, q, "q")
            return Cut(self.omega, values, "omega", labels | {"ylabel": self._quantity})
        assert omega is not None
        labels = {
            "xlabel": momentum_label(self.parameters, "|Q|"),
            "title": self._title(f", ω = {as_text(omega)}"),
        }
        values = at_value(self.omega, self.intensity.mT, omega, "omega")
        return Cut(self.radii, values, "radii", labels | {"ylabel": self._quantity})


@dataclass(frozen=True, repr=False, eq=False)
class DensityOfStates(_Map):
    """The number of levels per spin and unit of energy, as `intensity` [ω]."""

    kind, _columns = "density of states", ("omega",)

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the curve, and return the axes.

        Args:
            ax: the matplotlib axes to draw in; by default new ones.
            style: passed on to matplotlib's `plot`.
        """
        quantity = f"levels per spin and {literal(self.parameters.get('unit') or 'unit of ω')}"
        labels = {
            "xlabel": energy_label(self.parameters),
            "ylabel": quantity,
            "title": self._title(),
        }
        return Cut(self.omega, self.intensity, "omega", labels).plot(ax, **style)
