"""Results over the whole zone: a cut at one energy, a powder average, the density of states."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import torch
from torch import Tensor

from torchpeps.io import archive
from torchpeps.results.records import title_of, write_csv, write_fields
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
        write_fields(file, self.kind, self, overwrite)

    @classmethod
    def load(cls, file: archive.File) -> Self:
        content = archive.read(file, cls.kind)
        with archive.complete(file):
            tensors = {name: torch.from_numpy(x) for name, x in content.arrays.items()}
            return cls(**tensors, **content.metadata)  # type: ignore[arg-type]

    def to_csv(self, file: archive.File, overwrite: bool = False) -> None:
        """One row for each entry of `intensity`, after its coordinates."""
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

    def _curve(self, ax: "Axes | None", style: dict[str, Any], x: Tensor, **labels: str) -> "Axes":
        from torchpeps.results.plots import axes_or_new

        ax = axes_or_new(ax)
        ax.plot(x.numpy(force=True), self.intensity.flatten().numpy(force=True), **style)
        ax.set(ylim=0, **labels)
        return ax

    @property
    def _quantity(self) -> str:
        return literal(self.parameters.get("quantity", "S(q, ω)"))


@dataclass(frozen=True, repr=False, eq=False)
class ConstantEnergy(_Map):
    """S(q, ω) per spin at the one energy in `omega`, as `intensity` [qx, qy]."""

    kind, _columns = "constant energy", ("qx", "qy")

    qx: Tensor
    qy: Tensor

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the colour map. `style` goes to matplotlib's `pcolormesh`."""
        title = self._title(f", ω = {float(self.omega):g}")
        return self._draw(ax, style, xlabel="qx", ylabel="qy", title=title, aspect="equal")


@dataclass(frozen=True, repr=False, eq=False)
class Powder(_Map):
    """The mean of S(Q, ω) per spin over the directions of Q, as `intensity` [radius, ω]."""

    kind, _columns = "powder", ("radii", "omega")

    radii: Tensor

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the colour map, or the curve of a single radius. `style` goes to matplotlib."""
        if len(self.radii) == 1:
            title = self._title(f", |Q| = {float(self.radii):g}")
            return self._curve(
                ax, style, self.omega, xlabel="ω", ylabel=self._quantity, title=title
            )
        if len(self.omega) == 1:
            title = self._title(f", ω = {float(self.omega):g}")
            return self._curve(
                ax, style, self.radii, xlabel="|Q|", ylabel=self._quantity, title=title
            )
        return self._draw(ax, style, xlabel="|Q|", ylabel="ω", title=self._title())


@dataclass(frozen=True, repr=False, eq=False)
class DensityOfStates(_Map):
    """The number of levels per spin and unit of energy, as `intensity` [ω]."""

    kind, _columns = "density of states", ("omega",)

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the curve. `style` goes to matplotlib's `plot`."""
        quantity = "levels per spin and unit of ω"
        return self._curve(ax, style, self.omega, xlabel="ω", ylabel=quantity, title=self._title())
