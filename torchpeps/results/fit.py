"""Couplings that were fitted to measured peaks."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from torchpeps.results.records import energy_label
from torchpeps.runtime.text import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """The result of `analysis.fit_couplings`.

    Attributes:
        values: each parameter's best value, by name.
        errors: each parameter's standard error, from the errors of the data alone. It is infinite
            for a parameter that the data do not fix.
        covariance: [parameter, parameter], in the order of `values`.
        unconstrained: the names of the parameters that the data do not fix.
        measured, measured_errors, fitted: each peak's energy, its error, and the model's level.
        labels: each peak's momentum and conditions, as text.
        converged: whether the least squares and the last levels both converged.
        D: the bond dimension of the last stage.
        unit: of the energies, if the model has one.
    """

    values: dict[str, float]
    errors: dict[str, float]
    covariance: np.ndarray
    unconstrained: list[str]
    measured: np.ndarray
    measured_errors: np.ndarray
    fitted: np.ndarray
    labels: list[str]
    converged: bool
    D: int
    unit: str | None

    @property
    def chi_squared(self) -> float:
        """The sum over the peaks of (miss / error)². A good fit has about one for each peak."""
        return float((((self.fitted - self.measured) / self.measured_errors) ** 2).sum())

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the measured peaks with their errors and the fitted levels, and return the axes.

        Args:
            ax: the matplotlib axes to draw in; by default new ones.
            style: passed on to matplotlib's `errorbar`.
        """
        from torchpeps.results.plots import axes_or_new  # matplotlib is slow to import

        ax, names = axes_or_new(ax), list(dict.fromkeys(self.labels))
        x = [names.index(label) for label in self.labels]
        style = {"fmt": "o", "markersize": 4, "capsize": 2, "label": "measured", **style}
        ax.errorbar(x, self.measured, self.measured_errors, **style)
        ax.plot(x, self.fitted, "k_", markersize=14, label=f"fit at D = {self.D}")
        shown = range(0, len(names), len(names) // 25 + 1)
        ax.set_xticks(shown, [literal(names[n]) for n in shown], rotation=45, ha="right")
        title = ", ".join(f"{name} = {value:.4g}" for name, value in self.values.items())
        ax.set(ylabel=energy_label({"unit": self.unit}), title=literal(title))
        ax.legend()
        return ax

    def __repr__(self) -> str:
        lines = [
            f"Fit(D={self.D}, chi_squared={self.chi_squared:.3g} for {len(self.measured)} peaks, "
            f"converged={self.converged})"
        ]
        for name, value in self.values.items():
            note = (
                "not fixed by the data"
                if name in self.unconstrained
                else f"± {self.errors[name]:.2g}"
            )
            lines.append(f"  {name} = {value:.6g} {note}")
        return "\n".join(
            [
                *lines,
                f"The errors leave out that of the finite D = {self.D}; try another D too.",
            ]
        )
