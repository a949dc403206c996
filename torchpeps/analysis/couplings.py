"""Fitting a model's couplings to measured peaks and intensities."""

import hashlib
import inspect
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchpeps import defaults
from torchpeps.analysis.drawn_bands import bands_through
from torchpeps.analysis.intensities import IntensitySet, intensity_rows
from torchpeps.analysis.peaks import Peak, peak_rows, peaks_of
from torchpeps.analysis.predictions import Data, Predictions
from torchpeps.analysis.uncertainties import Uncertainty, does_not_fit, shifts_from_D
from torchpeps.excitations.recipe import digest
from torchpeps.geometry.momenta import label
from torchpeps.io import runs
from torchpeps.io.archive import File
from torchpeps.models import Model
from torchpeps.results.fit import Fit, FittedSet
from torchpeps.runtime.checks import positive_integer, real_array
from torchpeps.runtime.diagnostics import ConvergenceWarning, warn
from torchpeps.runtime.progress import Progress, one_display

# Of a parameter's size, for derivatives. Spin waves are smooth to rounding, the levels of a PEPS to
# about 1e-6, and its tables to about 1e-4.
_STEPS = {"spin waves": 1e-6, "levels": 1e-3, "tables": 1e-2}
_SMALL = 0.1  # of the smallest parameter: the size of one that starts at zero
_MOST_STEPS = 30  # of the least squares, at each D
_MOST_CORRECTIONS = 4  # of the spin waves by a PEPS, before its own derivatives take over
_SETTLED = 0.2  # in standard errors: a shorter step ends a fit
_NEAR = 5  # in standard errors: from here one step with the true derivatives is as good as any

Computed = Callable[[np.ndarray], np.ndarray]  # from the parameters to the computed data


class _Optimum(NamedTuple):
    values: np.ndarray
    slopes: np.ndarray  # of the misses
    success: bool


def fit_couplings(
    build: Callable[..., Model],
    start: Mapping[str, float],
    data: Any = None,
    D: int = 2,
    *,
    intensities: Any = None,
    accuracy: float = defaults.ACCURACY,
    workers: int | Executor | None = None,
    checkpoint: File | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Fit:
    """Fit a model's parameters to measured peak energies or intensities, by least squares.

    The fit runs first with spin waves (D = 1), and then at `D`. Each stage finds the magnetic order
    once, at its first values, and keeps it. Each peak is matched to the nearest level that has
    spectral weight at its momentum, and the peaks of one momentum go to different levels.

    Args:
        build: a function that takes the parameters by name, and returns a `Model`.
        start: the parameters to fit, with their first values.
        data: the peaks: a CSV file, a table of SpinW's, a list of files, a dict of columns, a data
            frame, or a list of rows. The columns are `energy` and `error`, and the laboratory's
            momentum: `h`, `k` and perhaps `l` in r.l.u., or `qx`, `qy` and perhaps `qz` in radians,
            or a label `q`. A unit in brackets is converted, as in `energy (K)` or `qx (1/Å)`. A row
            without names is (momentum, energy, error). A column that is named like another argument
            of `build`, such as `field`, is passed to it.
        D: the bond dimension of the last stage.
        intensities: a cut, a slice or a powder map, or a list of such sets. Each is a table like
            `data`, with the columns `energy`, `intensity` and its `error`, and a momentum or one
            length `Q` in 1/Å. Each gets a scale and a constant background. Bins with no intensity,
            or with an error of zero, are skipped. A dict such as `{"data": table, "ion": "Cu2+"}`
            gives one set its own options.
        accuracy: as for `Excitation`. It chooses χ once, at the start of that stage.
        workers: as for `Excitation`.
        checkpoint: a folder for the finished steps, from which the same call goes on.
        progress: True draws a bar, False is silent, None suits the output.
        options: for all intensities: those of `Excitation.neutron_intensity` for the sample and the
            lines, such as `ion` and `resolution`, and `directions` for a powder.

    Returns:
        A `Fit`, with `values`, `errors`, `covariance` and `plot()`.

    Example:
        >>> def build(J):
        ...     return Model.on(lattices.square(), [terms.exchange(J)])
        >>> fit = analysis.fit_couplings(build, {"J": 1.0}, [("X", 4.2, 0.1)], D=1)
        >>> round(fit.values["J"], 3)
        2.1
    """
    D = positive_integer(D, "D", defaults.LARGEST_D)
    if not isinstance(start, Mapping) or not start:
        raise ValueError(f'start must name the parameters, as in {{"J": 1.0}}; got {start!r}')
    first = real_array(list(start.values()), "start")
    measured, model = _read(
        build, dict(zip(start, first.tolist(), strict=True)), data, intensities, options
    )
    sizes = np.where(first != 0, abs(first), _SMALL * min(abs(first[first != 0]), default=10))
    folder = (
        None if checkpoint is None else _claimed(Path(checkpoint), measured, first, sizes, accuracy)
    )
    waves = stage = Predictions(measured, 1, accuracy, workers, folder)
    with one_display(progress):
        for conditions in measured.conditions:
            waves.state(first, conditions)
        found, step = (
            _least_squares(measured, waves.at, first, sizes, progress),
            _STEPS["spin waves"],
        )
        if D > 1:
            stage, step = (
                Predictions(measured, D, accuracy, workers, folder),
                _STEPS["tables" if measured.sets else "levels"],
            )
            sizes = np.maximum(abs(found.values), sizes * _SMALL)
            values = _by_corrected_waves(waves, stage, found.values, sizes, progress)
            found = _by_true_slopes(stage, values, step * sizes, progress)
        last = stage.solved(found.values, checked=True)
        shifts = shifts_from_D(measured, last)
    least = step * np.linalg.norm(measured.scaled(last.computed) / measured.errors) / sizes / 100
    uncertainty = Uncertainty.of(found.slopes, shifts, least, 100 * step if D == 1 else step)
    unfixed = [name for name, each in zip(start, uncertainty.loose, strict=True) if each]
    _warn_about(found, unfixed, measured, measured.misses(last.computed), shifts)
    covariance, (levels, *maps) = (
        uncertainty.from_data + uncertainty.from_D,
        measured.split(last.computed),
    )

    def by_name(numbers: np.ndarray) -> dict[str, float]:
        return dict(zip(start, numbers.tolist(), strict=True))

    return Fit(
        by_name(found.values),
        by_name(np.sqrt(covariance.diagonal())),
        covariance,
        unfixed,
        measured.split(measured.measured)[0],
        measured.split(measured.errors)[0],
        levels,
        [_label(x, model) for x in measured.peaks],
        bool(found.success and last.converged),
        D,
        model.unit,
        by_name(np.sqrt(uncertainty.from_data.diagonal())),
        by_name(np.sqrt(uncertainty.from_D.diagonal())),
        list(map(_fitted_set, measured.sets, maps)),
        partial(bands_through, measured.peaks, last.excitations),
    )


def _read(
    build: Callable[..., Model],
    start: dict[str, float],
    data: Any,
    intensities: Any,
    options: dict[str, Any],
) -> tuple[Data, Model]:
    if data is None and intensities is None:
        raise ValueError("a fit needs peaks as data=, or intensities=")
    if options and intensities is None:
        raise TypeError(
            f"unexpected argument {min(options)!r}; such options belong to intensities="
        )
    names = [name for name in inspect.signature(build).parameters if name not in start]
    peaks = [] if data is None else peak_rows(data, names)
    sets = [] if intensities is None else intensity_rows(intensities, options, names)
    with (row := (peaks or sets[0][0])[0]).blamed():
        conditions = dict(row.conditions(names))
    model = build(**start, **conditions)
    maps = [IntensitySet.of(*x, names, model) for x in sets]
    return Data(build, list(start), peaks_of(peaks, names, model.zone, model.unit), maps), model


def _claimed(
    folder: Path, data: Data, start: np.ndarray, sizes: np.ndarray, accuracy: float
) -> Path:
    """A parameter may be zero at the start, so the key has the models a step away too."""
    sets = [
        [*(np.asarray(y).tolist() for y in list(vars(x).values())[:6]), _as_key(x)]
        for x in data.sets
    ]
    key = {
        "start": dict(zip(data.names, start.tolist(), strict=True)),
        "accuracy": accuracy,
        "models": [data.fingerprints(x) for x in (start, *(start + np.diag(sizes) / 100))],
        "data": hashlib.sha256(repr([data.peaks, sets]).encode()).hexdigest()[:16],
    }
    if "peaks" in runs.parameters_of(folder):  # format version 3 could not tell all models apart
        folder /= "format-4"
    runs.claim(folder, key)
    return folder


def _as_key(each: IntensitySet) -> str:
    """A function among the options counts by its values."""
    grid = np.linspace(0.01, max(each.energies.max(), 10), 7).tolist()

    def plain(value: Any) -> Any:
        if callable(value):
            return [float(np.squeeze(value(np.float64(x)))) for x in grid]
        return list(map(plain, value)) if isinstance(value, list | tuple) else repr(value)

    return digest({name: plain(x) for name, x in each.options.items()})


def _slopes(data: Data, model: Computed, values: np.ndarray, steps: np.ndarray) -> np.ndarray:
    here = data.misses(model(values))
    return np.transpose([data.misses(model(values + x)) - here for x in np.diag(steps)]) / steps


def _least_squares(
    data: Data, model: Computed, start: np.ndarray, sizes: np.ndarray, progress: bool | None
) -> _Optimum:
    """For spin waves."""
    from scipy.optimize import least_squares  # slow to import

    def misses(x: np.ndarray) -> np.ndarray:
        return data.misses(model(x))

    with Progress("fit at D = 1", _MOST_STEPS, progress) as bar:

        def slopes(x: np.ndarray) -> np.ndarray:
            bar.advance(f"chi squared {misses(x) @ misses(x):.4g}")
            return _slopes(
                data, model, x, _STEPS["spin waves"] * np.maximum(abs(x), _SMALL * sizes)
            )

        # A change of χ² by 0.001 is a thirtieth of a standard error.
        enough = min(1e-3 / len(data.errors), 1e-5)
        found = least_squares(
            misses, start, slopes, x_scale=sizes, xtol=1e-9, ftol=enough, max_nfev=_MOST_STEPS
        )
    return _Optimum(found.x, found.jac, found.success)


def _by_corrected_waves(
    waves: Predictions,
    true: Predictions,
    values: np.ndarray,
    sizes: np.ndarray,
    progress: bool | None,
) -> np.ndarray:
    """Spin waves take the steps, with their difference from the PEPS at the latest values added."""
    data, count = true.data, len(true.data.peaks)
    stretch = float(np.mean([true.state(values, x).metadata["stretch"] for x in data.conditions]))
    values = _least_squares(data, partial(waves.at, stretch=stretch), values, sizes, False).values
    with Progress(f"fit at D = {true.D}, corrected spin waves", _MOST_CORRECTIONS, progress) as bar:
        for _ in range(_MOST_CORRECTIONS):
            exact = true.at(values)
            rough = partial(waves.at, stretch=stretch, targets=exact[:count])
            found = _least_squares(
                data, _shifted(rough, exact - rough(values)), values, sizes, False
            )
            bar.advance(f"chi squared {np.sum(data.misses(exact) ** 2):.4g}")
            if np.linalg.norm(found.slopes @ (found.values - values)) < _NEAR:
                break
            values = found.values
    return values


def _shifted(model: Computed, change: np.ndarray) -> Computed:
    return lambda values: model(values) + change


def _by_true_slopes(
    true: Predictions, values: np.ndarray, steps: np.ndarray, progress: bool | None
) -> _Optimum:
    """Gauss and Newton's method. It takes few values, for each costs a ground state."""
    data, slopes = true.data, np.zeros((0, len(values)))
    with Progress(f"fit at D = {true.D}", _MOST_STEPS, progress) as bar:
        for _ in range(_MOST_STEPS):
            misses, slopes = data.misses(true.at(values)), _slopes(data, true.at, values, steps)
            bar.advance(f"chi squared {misses @ misses:.4g}")
            lengths = np.linalg.norm(slopes, axis=0).clip(1e-300)
            step = -np.linalg.lstsq(slopes / lengths, misses, rcond=_STEPS["levels"])[0] / lengths
            # Within ten steps of the differences, the levels are linear to about 1e-4.
            if np.linalg.norm(slopes @ step) < _SETTLED or (abs(step) < 10 * steps).all():
                return _Optimum(values + step, slopes, True)
            while np.linalg.norm(data.misses(true.at(values + step))) > np.linalg.norm(misses):
                if np.linalg.norm(slopes @ (step := step / 4)) < _SETTLED:
                    return _Optimum(values, slopes, True)
            values = values + step
    return _Optimum(values, slopes, False)


def _warn_about(
    found: _Optimum, unfixed: list[str], data: Data, misses: np.ndarray, shifts: np.ndarray
) -> None:
    if unfixed:
        warn(
            f"the data do not fix {', '.join(unfixed)}: other values fit as well. Add peaks at "
            "other momenta or fields, or fit fewer parameters",
            UserWarning,
        )
    if not found.success:
        warn(
            f"the fit did not converge in {_MOST_STEPS} steps; start from {found.values}",
            ConvergenceWarning,
        )
    if poor := does_not_fit(misses, shifts, len(found.values) + 2 * len(data.sets)):
        warn(
            f"the model does not fit the data: chi squared is {poor[0]:.4g} for {poor[1]} degrees "
            "of freedom, so the parameters' errors are too small. Check the data's units and "
            "errors, add terms, or start from other values",
            UserWarning,
        )


def _fitted_set(each: IntensitySet, computed: np.ndarray) -> FittedSet:
    fitted, (scale, background) = each.scaled(computed)
    columns = each.places[each.place_of], each.energies, each.measured, each.errors, fitted
    return FittedSet(*columns, float(scale), float(background))


def _label(peak: Peak, model: Model) -> str:
    place = label(peak.q, model.zone, peak.rlu)
    return ", ".join([place, *(f"{name} {value:g}" for name, value in peak.conditions)])
