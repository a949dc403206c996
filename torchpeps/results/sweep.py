"""Ground states along one parameter."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from torchpeps.io import archive
from torchpeps.results.records import energy_label, write_csv, write_fields
from torchpeps.results.spin_order import Order
from torchpeps.runtime.text import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Sweep:
    """The result of `analysis.sweep`. Arrays have one row for each value.

    Attributes:
        name, values: the swept argument, and its values.
        magnetisation: the mean ⟨S⟩ per spin along the direction that the strongest field favours.
            For a model without a field or without a lattice it is the length of that mean.
        mean_spin: that mean as [value, 3], in the laboratory's frame.
        energy: per spin, in the model's unit, and `energy_errors` its change at twice the χ.
        orders: each state's order, with its `name`; None for a model without a lattice.
        levels: the bright bands as [value, momentum, band], padded with NaN, and `level_errors`.
        labels: the names of the momenta.
        converged_at: for each value; `converged` is all of them.
        parameters: the model's name, D and the unit.
    """

    kind: ClassVar[str] = "sweep"

    name: str
    values: np.ndarray
    magnetisation: np.ndarray
    mean_spin: np.ndarray
    energy: np.ndarray
    energy_errors: np.ndarray
    orders: list[Order | None]
    levels: np.ndarray
    level_errors: np.ndarray
    labels: list[str]
    converged_at: np.ndarray
    parameters: dict[str, Any]

    @property
    def converged(self) -> bool:
        return bool(self.converged_at.all())

    def plot(self, ax: "Axes | None" = None, *, levels: bool = False, **style: Any) -> "Axes":
        """Draw the magnetisation, with a colour for each order, and return the axes.

        Args:
            ax: the matplotlib axes to draw in; by default new ones.
            levels: whether to draw the levels in its place, with a colour for each momentum.
            style: passed on to matplotlib's `plot`.
        """
        from torchpeps.results.plots import axes_or_new  # matplotlib is slow to import

        ax, style = axes_or_new(ax), {"marker": "o", "markersize": 4, "linestyle": "none"} | style
        if levels and not self.labels:
            raise ValueError("this sweep has no levels; give it momenta as q=")
        if levels:
            for name, own in zip(self.labels, self.levels.swapaxes(0, 1), strict=True):
                look: dict[str, Any] = {"label": literal(name)} | style
                ax.plot(self.values.repeat(own.shape[1]), own.ravel(), **look)
        else:
            ranked, names = self.values.argsort(), np.array(self._order_names)
            ax.plot(self.values[ranked], self.magnetisation[ranked], color="0.7", linewidth=1)
            for name in dict.fromkeys(self._order_names):
                look = {"label": name, **style}
                ax.plot(self.values[names == name], self.magnetisation[names == name], **look)
        if not self.converged:
            failed = self.values[~self.converged_at]
            ax.plot(failed, 0 * failed, "rx", label="not converged")
        ax.set(
            xlabel=literal(self.name),
            ylabel=energy_label(self.parameters) if levels else "magnetisation per spin",
            title=literal(f"{self.parameters['model']['name']}, D = {self.parameters['D']}"),
        )
        ax.legend(fontsize="small")
        return ax

    def save(self, file: archive.File, overwrite: bool = False) -> None:
        """Write an npz file, which `load` and `torchpeps plot` read.

        Args:
            file: the path of the file.
            overwrite: whether to replace a file that exists.
        """
        write_fields(file, self.kind, self, overwrite)

    @staticmethod
    def load(file: archive.File) -> "Sweep":
        """Read a file that `save` wrote.

        Args:
            file: the path of the file.

        Returns:
            The `Sweep`.
        """
        _, arrays, record, *_ = archive.read(file, Sweep.kind)
        with archive.complete(file):
            orders = [x and Order(x[0], tuple(x[1]), *x[2:]) for x in record["orders"]]
            return Sweep(**arrays | record | {"orders": orders})  # type: ignore[arg-type]

    def to_csv(self, file: archive.File, overwrite: bool = False) -> None:
        """Write the columns value, magnetisation, energy, converged and order, and each band.

        Args:
            file: the path of the file.
            overwrite: whether to replace a file that exists.
        """
        bands = [f"omega_{n + 1} at {x}" for x in self.labels for n in range(self.levels.shape[2])]
        columns = self.values, self.magnetisation, self.energy, self.converged_at.astype(int)
        rows = zip(*(x.tolist() for x in columns), self._order_names, self.levels, strict=True)
        header = ["value", "magnetisation", "energy", "converged", "order", *bands]
        write_csv(file, header, ([*x[:5], *x[5].ravel().tolist()] for x in rows), overwrite)

    def __repr__(self) -> str:
        lines = [
            f"Sweep({self.parameters['model']['name']}, D={self.parameters['D']}, "
            f"converged={self.converged})",
            f"{self.name:>10}{'magnetisation':>15}{'energy':>13}  order",
        ]
        columns = self.values, self.magnetisation, self.energy, self._order_names, self.converged_at
        for value, moment, energy, order, good in zip(*columns, strict=True):
            lines.append(
                f"{value:10.5g}{moment:15.6f}{energy:13.7g}  {order}"
                + ", not converged" * (not good)
            )
        return "\n".join(lines)

    @property
    def _order_names(self) -> list[str]:
        return [x.name if x else "ground state" for x in self.orders]
