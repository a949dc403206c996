"""The errors of fitted parameters: from those of the data, and from the finite D."""

from typing import NamedTuple

import numpy as np

from torchpeps.analysis.predictions import BRIGHT, Data, Prediction

_SHARED_WITHIN = 1.0  # radians: peaks this close have much the same error from D
_SHARED_ENERGIES = 0.3  # and so have levels that differ by this share of the highest
_STRETCH = 2e-3  # for the change of an intensity with its levels
_UNLIKELY = 1e-3  # the chance of so large a χ², below which the model does not fit


class Uncertainty(NamedTuple):
    """Covariances [parameter, parameter]. One that the data do not fix has an infinite variance."""

    from_data: np.ndarray
    from_D: np.ndarray
    loose: np.ndarray

    @staticmethod
    def of(
        slopes: np.ndarray, shifts: np.ndarray, least: np.ndarray, precision: float
    ) -> "Uncertainty":
        """`slopes` are those of the misses, and `shifts` [datum, cause] their errors from D.

        Each column is scaled to length 1, so that the parameters' units do not matter. One shorter
        than `least`, or a combination shorter than the slopes' `precision`, is noise.
        """
        lengths = np.linalg.norm(slopes, axis=0)
        lengths = np.where(lengths > least, lengths, np.inf)
        padded = np.vstack([slopes / lengths, np.zeros((len(lengths),) * 2)])
        left, values, axes = np.linalg.svd(padded, full_matrices=False)
        fixed = values > precision
        inverse = (axes[fixed] / lengths).T / values[fixed] @ left[: len(slopes), fixed].T
        loose = np.linalg.norm(axes[~fixed], axis=0) > 10 * precision
        covariances = [x @ x.T for x in (inverse, inverse @ shifts)]
        for covariance in covariances:
            covariance[loose], covariance[:, loose] = np.nan, np.nan
            covariance[loose, loose] = np.inf
        return Uncertainty(covariances[0], covariances[1], loose)


def shifts_from_D(data: Data, found: Prediction) -> np.ndarray:
    """[datum, cause]: independent changes of the predictions, in units of the data's errors."""
    levels, *maps = data.split(found.computed)
    blocks = [_of_peaks(data, levels, found)]
    for each, computed in zip(data.sets, maps, strict=True):
        excitation = found.excitations[each.conditions]
        if (estimate := excitation._from_D) is None:
            blocks.append(np.zeros((len(computed), 0)))
            continue
        change = each.computed(excitation, False, 1 + _STRETCH)[0] - computed
        change *= each.scaled(computed)[1][0] * estimate.usual_share / _STRETCH
        heights = 2 * (each.energies - each.energies.min()) / (np.ptp(each.energies) or 1) - 1
        blocks.append(change[:, None] * np.polynomial.legendre.legvander(heights, 2))
    from scipy.linalg import block_diag

    return block_diag(*blocks) / data.errors[:, None]


def does_not_fit(misses: np.ndarray, shifts: np.ndarray, fitted: int) -> tuple[float, int] | None:
    """χ² with the error from D, and its degrees of freedom, if it is too large to be chance."""
    from scipy.special import chdtrc

    along = shifts.T @ misses
    total = misses @ misses - along @ np.linalg.solve(np.eye(len(along)) + shifts.T @ shifts, along)
    freedom = max(len(misses) - fitted, 1)
    return (float(total), freedom) if chdtrc(freedom, total) < _UNLIKELY else None


def _of_peaks(data: Data, levels: np.ndarray, found: Prediction) -> np.ndarray:
    sizes = np.zeros(len(levels))
    for conditions, excitation in found.excitations.items():
        own = [n for n, peak in enumerate(data.peaks) if peak.conditions == conditions]
        if own and excitation.peps.D > 1:
            vectors = excitation.model.zone.wave_vectors([data.peaks[n].q for n in own])
            bands = excitation._at_vectors(vectors, checked=True).bands(BRIGHT)
            assert bands.errors_from_D is not None
            energies, errors = (x.numpy(force=True) for x in (bands.energies, bands.errors_from_D))
            nearest = np.nan_to_num(abs(energies - levels[own, None]), nan=np.inf).argmin(1)
            sizes[own] = np.nan_to_num(errors[np.arange(len(own)), nearest])
    if not sizes.any():
        return np.zeros((len(levels), 0))
    momenta = np.array([peak.q for peak in data.peaks])
    apart = 2 * (1 - np.cos(momenta[:, None] - momenta)).sum(2) / _SHARED_WITHIN**2
    apart += ((levels[:, None] - levels) / (_SHARED_ENERGIES * levels.max())) ** 2
    values, axes = np.linalg.eigh(np.exp(-apart / 2))
    return sizes[:, None] * axes * np.sqrt(values.clip(0))
