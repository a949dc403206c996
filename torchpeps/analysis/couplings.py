"""Fitting a model's couplings to measured peaks."""

import hashlib
import inspect
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from torchpeps import defaults
from torchpeps.analysis.peaks import Peak, read_peaks
from torchpeps.excitations.excitation import Excitation
from torchpeps.geometry.momenta import label, momentum
from torchpeps.groundstate.search import ground_state
from torchpeps.io import archive, runs
from torchpeps.io.archive import File
from torchpeps.models import Model
from torchpeps.peps import PEPS
from torchpeps.results.fit import Fit
from torchpeps.runtime.checks import positive_integer, real_array
from torchpeps.runtime.diagnostics import ConvergenceWarning, warn
from torchpeps.runtime.progress import Progress, one_display

_STEP = 1e-3  # of a parameter's size, for derivatives: the levels are smooth to about its square
_SMALL = 0.1  # of the largest parameter: the size that a parameter near zero counts as having
_MOST_STEPS = 30  # of the least squares, at each D
_UNFIXED = 1e-3  # a combination of parameters that moves the levels this much less is not fixed
_BRIGHT = 0.02  # of a momentum's weight: a peak is matched to no fainter level

Conditions = tuple[tuple[str, float], ...]


def fit_couplings(
    build: Callable[..., Model],
    start: Mapping[str, float],
    data: Any,
    D: int = 2,
    *,
    accuracy: float = defaults.ACCURACY,
    workers: int | Executor | None = None,
    checkpoint: File | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a model's parameters to measured peak energies, by least squares.

    The fit runs first with spin waves (D = 1), and then at `D`. Each stage finds the magnetic order
    once, at its first values, and keeps it. Each peak is matched to the nearest level that has
    spectral weight at its momentum, and the peaks of one momentum go to different levels.

    Args:
        build: a function that takes the parameters by name, and returns a `Model`.
        start: the parameters to fit, with their first values.
        data: the peaks: a CSV file or a list of files, a dict of columns, a data frame, or a list
            of rows. The columns are `energy` and `error`, in the model's unit, and the laboratory's
            momentum: `h`, `k` and perhaps `l` in r.l.u., or `qx`, `qy` and perhaps `qz` in radians,
            or a label `q`. A row without names is (momentum, energy, error). A column that is named
            like another argument of `build`, such as `field`, is passed to it.
        D: the bond dimension of the last stage.
        accuracy: as for `Excitation`. It chooses χ once, at the start of that stage.
        workers: as for `Excitation`.
        checkpoint: a folder for the finished steps, from which the same call goes on.
        progress: True draws a bar, False is silent, None suits the output.

    Returns:
        A `Fit`, with `values`, `errors`, `covariance` and `plot()`.

    Example:
        >>> def build(J):
        ...     return Model.on(lattices.square(), [terms.exchange(J)])
        >>> fit = analysis.fit_couplings(build, {"J": 1.0}, [("X", 4.2, 0.1)], D=1)
        >>> round(fit.values["J"], 3)
        2.1
    """
    from scipy.optimize import least_squares  # slow to import

    D = positive_integer(D, "D", defaults.LARGEST_D)
    if not isinstance(start, Mapping) or not start:
        raise ValueError(f'start must name the parameters, as in {{"J": 1.0}}; got {start!r}')
    values, arguments = (
        real_array(list(start.values()), "start"),
        inspect.signature(build).parameters,
    )
    peaks = read_peaks(data, [name for name in arguments if name not in start])
    if checkpoint is not None:
        first = [
            build(**start, **dict(x)).describe() for x in dict.fromkeys(x.conditions for x in peaks)
        ]
        record = {"start": dict(zip(start, values.tolist(), strict=True)), "accuracy": accuracy}
        runs.claim(Path(checkpoint), record | {"models": first, "peaks": _digest(peaks)})
    measured, errors = np.transpose([(x.energy, x.error) for x in peaks])
    with one_display(progress):
        for size in sorted({1, D}):
            levels = _Levels(build, list(start), peaks, size, accuracy, workers, checkpoint)
            sizes = np.maximum(abs(values), _SMALL * abs(values).max() or 1)
            with Progress(f"fit at D = {size}", _MOST_STEPS, progress) as bar:

                def misses(x: np.ndarray, levels: _Levels = levels) -> np.ndarray:
                    return (levels.at(x) - measured) / errors

                def slopes(
                    x: np.ndarray, sizes: np.ndarray = sizes, bar: Progress = bar
                ) -> np.ndarray:
                    here = misses(x)
                    bar.advance(f"chi squared {here @ here:.4g}")
                    return np.transpose([misses(x + h) - here for h in np.diag(_STEP * sizes)]) / (
                        _STEP * sizes
                    )

                tolerance = 1e-9 if size == 1 else _STEP / 10
                found = least_squares(
                    misses,
                    values,
                    slopes,
                    x_scale=sizes,
                    xtol=tolerance,
                    ftol=tolerance,
                    max_nfev=_MOST_STEPS,
                )
            values = found.x
        fitted, sound = levels.checked(values)
    covariance, loose = _covariance(found.jac, sizes)
    unfixed = [name for name, each in zip(start, loose, strict=True) if each]
    if unfixed:
        warn(
            f"the data do not fix {', '.join(unfixed)}: other values fit as well. Add peaks at "
            "other momenta or fields, or fit fewer parameters",
            UserWarning,
        )
    if not found.success:
        warn(
            f"the fit did not converge in {_MOST_STEPS} steps; start from {values}",
            ConvergenceWarning,
        )
    model = levels.model(values, peaks[0].conditions)
    return Fit(
        dict(zip(start, values.tolist(), strict=True)),
        dict(zip(start, np.sqrt(covariance.diagonal()).tolist(), strict=True)),
        covariance,
        unfixed,
        measured,
        errors,
        fitted,
        [_label(x, model) for x in peaks],
        bool(found.success and sound),
        D,
        model.unit,
    )


class _Levels:
    """The level of each peak at one D. Each set of conditions has a state that follows the fit."""

    def __init__(
        self,
        build: Callable[..., Model],
        names: list[str],
        peaks: list[Peak],
        D: int,
        accuracy: float,
        workers: int | Executor | None,
        folder: File | None,
    ) -> None:
        self._build, self._names, self._peaks, self._D = build, names, peaks, D
        self._accuracy, self._workers = accuracy, workers
        self._folder = None if folder is None else Path(folder)
        self._states, self._known = dict[Conditions, PEPS](), dict[str, np.ndarray]()

    def model(self, values: np.ndarray, conditions: Conditions) -> Model:
        return self._build(
            **dict(zip(self._names, values.tolist(), strict=True)), **dict(conditions)
        )

    def at(self, values: np.ndarray) -> np.ndarray:
        """Without warnings, for a trial step may well leave the order's range."""
        name = f"levels-D{self._D}-{_digest(values.tolist())}"
        file = self._folder and self._folder / f"{name}.npz"
        if name not in self._known and file and file.exists():
            self._known[name] = archive.read(file, "fit step").arrays["levels"]
        if name not in self._known:
            with warnings.catch_warnings(action="ignore"):
                self._known[name] = self._solved(values, confirmed=False)[0]
            if file:
                archive.write(file, "fit step", {"levels": self._known[name]}, {})
        return self._known[name]

    def checked(self, values: np.ndarray) -> tuple[np.ndarray, bool]:
        """With their warnings, and whether they converged."""
        return self._solved(values, confirmed=True)

    def _solved(self, values: np.ndarray, confirmed: bool) -> tuple[np.ndarray, bool]:
        from scipy.optimize import linear_sum_assignment

        found, converged = np.zeros(len(self._peaks)), True
        for conditions in dict.fromkeys(x.conditions for x in self._peaks):
            model, places = self.model(values, conditions), dict[Any, list[int]]()
            for n, peak in enumerate(self._peaks):
                if peak.conditions == conditions:
                    places.setdefault(momentum(peak.q, model.zone, peak.rlu), []).append(n)
            peps = self._state(model, conditions)
            settings: dict[str, Any] = {
                "second_chi": None if confirmed else 0,
                "workers": self._workers,
            }
            excitation = Excitation(peps, model, peps.metadata["fit chi"], pairing=True, **settings)
            bands = excitation._exact_structure_factor(list(places), confirmed).bands(_BRIGHT)
            converged &= bands.converged
            for own, row in zip(places.values(), bands.energies.numpy(force=True), strict=True):
                levels = row[np.isfinite(row)] if np.isfinite(row).any() else np.zeros(1)
                distances = abs(np.array([[self._peaks[n].energy] for n in own]) - levels)
                choice = distances.argmin(1)
                if len(own) <= len(levels) and _are_distinct([self._peaks[n] for n in own]):
                    choice = linear_sum_assignment(distances)[1]
                found[own] = levels[choice]
        return found, converged

    def _state(self, model: Model, conditions: Conditions) -> PEPS:
        """The optimum next to the last one, which keeps its order and its χ."""
        file = self._folder and self._folder / f"state-D{self._D}-{_digest(conditions)}.npz"
        last = self._states.get(conditions) or (PEPS.load(file) if file and file.exists() else None)
        if last is None:
            first = Excitation.of(
                model, self._D, accuracy=self._accuracy, pairing=True, workers=self._workers or 1
            )
            peps, chi = first.peps, first.parameters["chi"]
        else:
            chi = last.metadata["fit chi"]
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                # Its check of the energy at twice the χ says nothing about the levels.
                peps = ground_state(model, self._D, chi, initial=last, progress=False).peps
        peps.metadata["fit chi"], self._states[conditions] = chi, peps
        if file:
            peps.save(file, overwrite=True)
        return peps


def _are_distinct(peaks: list[Peak]) -> bool:
    """And not one peak that was measured twice."""
    ranked = sorted((x.energy, x.error) for x in peaks)
    return all(b - a > 2 * np.hypot(da, db) for (a, da), (b, db) in pairwise(ranked))


def _covariance(slopes: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """And which parameters have a part in a combination that the data do not fix."""
    _, values, axes = np.linalg.svd(slopes * sizes)
    values = np.pad(values, (0, len(sizes) - len(values)))
    fixed = values > _UNFIXED * values[0]
    spread = axes[fixed] * sizes / values[fixed, None]
    covariance, loose = spread.T @ spread, np.linalg.norm(axes[~fixed], axis=0) > 10 * _UNFIXED
    covariance[loose], covariance[:, loose] = np.nan, np.nan
    covariance[loose, loose] = np.inf
    return covariance, loose


def _label(peak: Peak, model: Model) -> str:
    place = label(momentum(peak.q, model.zone, peak.rlu), model.zone, peak.rlu)
    return ", ".join([place, *(f"{name} {value:g}" for name, value in peak.conditions)])


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]
