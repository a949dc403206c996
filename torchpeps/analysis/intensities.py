"""Measured intensities: cuts, slices and powder maps."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np

from torchpeps.analysis.peaks import Conditions
from torchpeps.analysis.tables import Row, rows_of
from torchpeps.excitations.excitation import Excitation
from torchpeps.excitations.observables.neutrons import Neutrons
from torchpeps.models.model import Model
from torchpeps.results.broadening import Broadening
from torchpeps.runtime.checks import check_entries, legs_of

_COLUMNS = "energy", "intensity", "error"
_SAMPLE = [x for x in inspect.signature(Neutrons).parameters if x not in ("model", "powder")]
_LINES = "broadening", "resolution", "lineshape"
OPTIONS = *_SAMPLE, *_LINES, "temperature", "rlu", "qz", "spread", "directions"


@dataclass(frozen=True)
class IntensitySet:
    """Bins that share a scale, a background and the options of the experiment."""

    places: np.ndarray  # the distinct lengths |Q|, or Cartesian momenta as rows
    place_of: np.ndarray  # each bin's number among those
    energies: np.ndarray  # of each bin
    measured: np.ndarray
    errors: np.ndarray
    conditions: Conditions
    options: dict[str, Any]

    @staticmethod
    def of(
        rows: list[Row], options: dict[str, Any], names: Sequence[str], model: Model
    ) -> "IntensitySet":
        """The rows have the same conditions. Bins without data are skipped."""
        bins, known = [], dict[Any, np.ndarray]()
        for row in rows:
            with row.blamed():
                if row.is_empty("intensity") or row.is_empty("error") or not row.number("error"):
                    continue
                if row.number("error") < 0:
                    raise ValueError(f"error must be positive; got {row.number('error'):g}")
                if (key := str([row.cells[x] for x in row.axes])) not in known:
                    known[key] = _place(row, model, options)
                numbers = (
                    row.energy("energy", model.unit),
                    row.number("intensity"),
                    row.number("error"),
                )
                bins.append([*numbers, *known[key]])
        if len(bins) < 3 or len(set(map(len, bins))) > 1:
            raise ValueError(
                f"{rows[0].place}: a set of intensities needs three bins with data, and either "
                "momenta or lengths |Q|"
            )
        energies, measured, errors, *rest = np.transpose(bins)
        places, place_of = np.unique(np.transpose(rest), axis=0, return_inverse=True)
        check_entries(len(places), len(np.unique(energies)))
        own = places[:, 0] if len(rest) == 1 else places
        return IntensitySet(
            own, place_of.ravel(), energies, measured, errors, rows[0].conditions(names), options
        )

    def computed(
        self, excitation: Excitation, checked: bool, stretch: float = 1.0
    ) -> tuple[np.ndarray, bool]:
        """Each bin's cross section, with all levels times `stretch`; and whether they converged."""
        omega, columns = np.unique(self.energies / stretch, return_inverse=True)
        options = {name: x for name, x in self.options.items() if name not in ("rlu", "qz")}
        if self.places.ndim == 1:
            found: Any = excitation.zone(progress=False).powder(
                "neutrons", self.places, omega=omega, progress=False, **options
            )
        else:
            lines: dict[str, Any] = {name: options.get(name) for name in _LINES}
            shape = Broadening.checked(omega=omega, **lines)
            shape = shape.at(options.get("temperature"), excitation.model.unit)
            sample = {name: x for name, x in options.items() if name in _SAMPLE}
            found = excitation._at_vectors(
                self.places, checked, shape, sample, options.get("spread", False)
            )
        return found.intensity.numpy(force=True)[self.place_of, columns], found.converged

    def scaled(self, computed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With the best positive scale and the best background, and those two."""
        size = abs(computed).max() or 1
        design = np.column_stack([computed / size, np.ones_like(computed)]) / self.errors[:, None]
        best = np.linalg.lstsq(design, self.measured / self.errors, rcond=None)[0] / (size, 1)
        if best[0] < 0:
            best = np.array([0, np.average(self.measured, weights=self.errors**-2)])
        return best[0] * computed + best[1], best


def intensity_rows(
    given: Any, shared: Mapping[str, Any], names: Sequence[str]
) -> list[tuple[list[Row], dict[str, Any]]]:
    """The rows and the options of each set. One with several conditions is split by those."""
    found = []
    for data, own in _sets(given):
        if unknown := (options := {**shared, **own}).keys() - set(OPTIONS):
            raise TypeError(
                f"unexpected option {min(unknown)!r} for intensities; use {', '.join(OPTIONS)}"
            )
        groups = dict[Conditions, list[Row]]()
        for row in rows_of(data, _COLUMNS, names):
            with row.blamed():
                groups.setdefault(row.conditions(names), []).append(row)
        if not groups:
            raise ValueError("a set of intensities holds no bin")
        found += [(rows, options) for rows in groups.values()]
    return found


def _sets(given: Any) -> list[tuple[Any, Mapping[str, Any]]]:
    if isinstance(given, Mapping):
        options = {name: x for name, x in given.items() if name in OPTIONS or "data" in given}
        columns = {name: x for name, x in given.items() if name not in options}
        return [(options.pop("data", columns), options)]

    def is_a_set(x: Any) -> bool:
        if isinstance(x, Mapping):  # or else it is one row
            return "data" in x or any(
                legs_of(y) for name, y in x.items() if str(name).lower().startswith("e")
            )
        rows = legs_of(x) > 0 and len(x) > 0 and legs_of(x[-1]) > 0
        return isinstance(x, str | PathLike) or hasattr(x, "columns") or rows

    if isinstance(given, list | tuple) and given and is_a_set(given[0]):
        return [each for x in given for each in _sets(x)]
    return [(given, {})]


def _place(row: Row, model: Model, options: Mapping[str, Any]) -> np.ndarray:
    """One number alone is a length |Q|."""
    q = row.cells.get("q")
    if row.axes == ("q",) and (
        isinstance(q, Real)
        or (
            isinstance(q, str)
            and q.strip().replace(",", "", not row.has_points).replace(".", "").isdigit()
        )
    ):
        if "qz" in options:
            raise ValueError("a powder takes no qz")
        return np.array([row.length("q")])
    if "directions" in options:
        raise ValueError("directions belongs to a powder, whose rows have one length |Q|")
    return row.vector(model.zone, options.get("rlu", False)) + (0, 0, options.get("qz", 0.0))
