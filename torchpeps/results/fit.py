"""Couplings that were fitted to measured peaks and intensities."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from torchpeps.io import archive
from torchpeps.results.records import energy_label, packed, part_of
from torchpeps.runtime.text import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class DrawnBands(NamedTuple):
    """Straight lines through the measured momenta, side by side on one axis."""

    places: list[float]  # of each peak
    ticks: list[tuple[float, str]]
    dots: list[tuple[float, float]]  # the place and the energy of each band at many momenta


@dataclass(frozen=True, repr=False, eq=False)
class FittedSet:
    """One set of measured intensities, with an entry for each bin that has data.

    Attributes:
        momenta: the Cartesian momenta [bin, 3], or a powder's lengths |Q| [bin].
        energies, measured, errors: the data.
        fitted: the model's cross section times `scale`, plus `background`.
    """

    momenta: np.ndarray
    energies: np.ndarray
    measured: np.ndarray
    errors: np.ndarray
    fitted: np.ndarray
    scale: float
    background: float


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """The result of `analysis.fit_couplings`.

    Attributes:
        values: each parameter's best value, by name.
        errors: each parameter's standard error: the root of the sum of the squares of
            `errors_from_data` and `errors_from_D`. It is infinite for one that the data do not fix.
        covariance: [parameter, parameter], in the order of `values`.
        unconstrained: the names of the parameters that the data do not fix.
        measured, measured_errors, fitted: each peak's energy, its error, and the model's level.
        labels: each peak's momentum and conditions, as text.
        converged: whether the least squares and the last levels both converged.
        D: the bond dimension of the last stage.
        unit: of the energies, if the model has one.
        errors_from_data: each parameter's error from the errors of the data.
        errors_from_D: each parameter's error from the levels' `errors_from_D`, which neighbouring
            peaks share. At D = 1 it is unknown, and given as zero.
        sets: for each set of intensities its bins, its `fitted` values, `scale` and `background`.
    """

    kind: ClassVar[str] = "fit"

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
    errors_from_data: dict[str, float] = field(default_factory=dict)
    errors_from_D: dict[str, float] = field(default_factory=dict)
    sets: list[FittedSet] = field(default_factory=list)
    _find_bands: Callable[[], DrawnBands] | None = None  # at D > 1 that takes a table

    @property
    def chi_squared(self) -> float:
        """The sum of (miss / error)² over the peaks and bins. A good fit has about one for each."""
        misses = [(self.fitted - self.measured) / self.measured_errors]
        misses += [(x.fitted - x.measured) / x.errors for x in self.sets]
        return float(np.sum(np.concatenate(misses) ** 2))

    def plot(
        self, ax: "Axes | None" = None, *, intensities: int | None = None, **style: Any
    ) -> "Axes":
        """Draw the fitted bands through the measured peaks, and return the axes.

        Args:
            ax: the matplotlib axes to draw in; by default new ones.
            intensities: the number of a set of intensities to draw in their place; by default the
                first, if there are no peaks. A map shows the data in colour and the fit as lines.
            style: passed on to matplotlib's `errorbar`, or for a map to `pcolormesh`.
        """
        from torchpeps.results.plots import axes_or_new, plot_fitted_set  # matplotlib is slow

        ax, energy = axes_or_new(ax), energy_label({"unit": self.unit})
        title = ", ".join(f"{name} = {value:.4g}" for name, value in self.values.items())
        ax.set_title(literal(title))
        if intensities is not None or not len(self.measured):
            return plot_fitted_set(self.sets[intensities or 0], energy, ax, **style)
        places, ticks, dots = self._bands
        ax.plot(*np.transpose(dots), "k.", markersize=2, label=f"fit at D = {self.D}")
        style = {"fmt": "o", "markersize": 4, "capsize": 2, "label": "measured", **style}
        ax.errorbar(places, self.measured, self.measured_errors, **style)
        ax.set_xticks(
            [x for x, _ in ticks], [literal(x) for _, x in ticks], rotation=45, ha="right"
        )
        ax.set_ylabel(energy)
        ax.legend()
        return ax

    def save(self, file: archive.File, overwrite: bool = False) -> None:
        """Write an npz file, which `load` and `torchpeps plot` read.

        Args:
            file: the path of the file.
            overwrite: whether to replace a file that exists.
        """
        arrays, record = packed(self)
        archive.write(file, self.kind, arrays, record | {"bands": self._bands}, overwrite)

    @staticmethod
    def load(file: archive.File) -> "Fit":
        """Read a file that `save` wrote.

        Args:
            file: the path of the file.

        Returns:
            The `Fit`.
        """
        _, arrays, record, *_ = archive.read(file, Fit.kind)
        with archive.complete(file):
            parts = dict(record.pop("sets")).items()
            sets = [FittedSet(**part_of(arrays, f"sets.{n}."), **own) for n, own in parts]
            bands = DrawnBands(*record.pop("bands"))
            fit = Fit(**arrays, **record, sets=sets)  # type: ignore[arg-type]
        vars(fit)["_bands"] = bands
        return fit

    def __repr__(self) -> str:
        bins = sum(len(x.measured) for x in self.sets)
        counts = [f"{len(self.measured)} peaks"] * bool(len(self.measured)) + [
            f"{bins} bins"
        ] * bool(bins)
        lines = [
            f"Fit(D={self.D}, chi_squared={self.chi_squared:.4g} for {' and '.join(counts)}, "
            f"converged={self.converged})"
        ]
        for name, value in self.values.items():
            note = f"± {self.errors[name]:.2g}"
            if name in self.unconstrained:
                note = "not fixed by the data"
            elif self.errors_from_D.get(name):
                from_data, from_D = self.errors_from_data[name], self.errors_from_D[name]
                note += f" ({from_data:.2g} from the data, {from_D:.2g} from D)"
            lines.append(f"  {name} = {value:.6g} {note}")
        lines += [
            f"  set {n}: scale {x.scale:.4g}, background {x.background:.4g}"
            for n, x in enumerate(self.sets)
        ]
        left_out = f"The errors leave out that of the finite D = {self.D}; try another D too."
        return "\n".join(lines + [left_out] * (self.D == 1))

    @cached_property
    def _bands(self) -> DrawnBands:
        if self._find_bands:
            return self._find_bands()
        names = list(dict.fromkeys(self.labels))
        places = [float(names.index(x)) for x in self.labels]
        ticks = [(float(n), x) for n, x in enumerate(names)]
        return DrawnBands(places, ticks, list(zip(places, self.fitted.tolist(), strict=True)))
