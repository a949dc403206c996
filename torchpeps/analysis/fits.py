"""Fits to excitation energies, each with an uncertainty."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchpeps.results.estimate import Estimate
from torchpeps.runtime.checks import Array, as_tensor


class GapFit(NamedTuple):
    """gap = amplitude · |field - critical_field| ^ nu"""

    critical_field: Estimate
    nu: Estimate
    amplitude: Estimate


class Extrapolation(NamedTuple):
    """energy = limit + slope / ξ"""

    limit: Estimate
    slope: Estimate


def fit_gap(fields: Array, gaps: Array, errors: Array = None) -> GapFit:
    """Fit a power law to gaps that all lie on one side of a critical point.

    The uncertainty joins the scatter about the fit with the effect of `errors`. It does not cover
    corrections to scaling; vary the range of fields to see those.

    Args:
        fields: the values of the parameter that drives the transition.
        gaps: the gap at each.
        errors: the error of each value; by default none.

    Returns:
        The `critical_field`, the exponent `nu` and the `amplitude`, each an `Estimate`.
    """
    from scipy.optimize import curve_fit  # slow to import

    x, y, sigma = _columns(fields, gaps, errors, least=4)
    if (y <= 0).any() or abs(np.sign(np.diff(y[np.argsort(x)])).sum()) != len(y) - 1:
        raise ValueError("the gaps must be positive and fall steadily toward the critical point")
    nearest, beyond = x[y.argmin()], x[y.argmin()] - x[y.argmax()]
    side = sorted([nearest, beyond * np.inf])  # the critical point lies past the smallest gap

    def fit(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        best, covariance = curve_fit(
            lambda x, critical, nu, amplitude: amplitude * abs(x - critical) ** nu,
            x,
            values,
            p0=(nearest + beyond / 5, 2 / 3, y.max() / abs(beyond) ** (2 / 3)),
            bounds=([side[0], 0, 0], [side[1], np.inf, np.inf]),
            gtol=1e-14,
        )
        return best, np.diag(covariance)

    return GapFit(*_estimates(fit, y, sigma))


def spin_wave_velocity(distances: Array, energies: Array, errors: Array = None) -> Estimate:
    """The slope of a dispersion without pairing at its inflection point, as in the paper.

    A finite D opens a gap, which bends the curve one way, and the lattice bends it the other. Both
    are fitted, as ω² = Δ² + v²k² + a·k⁴ + b·k⁶, and the result is that curve's largest slope. The
    uncertainty joins the effect of `errors` with the change on leaving out b. It does not cover the
    finite D, which makes the slope too low.

    Args:
        distances: each momentum's distance |q - q₀| from the gapless point.
        energies: the lowest level at each.
        errors: the error of each value; by default none.

    Returns:
        An `Estimate`.
    """
    k, omega, sigma = _columns(distances, energies, errors, least=5)
    grid = np.linspace(abs(k).min(), abs(k).max(), 2001)

    def steepest(values: np.ndarray, degree: int) -> tuple[float, int]:
        square = np.polynomial.Polynomial.fit(k**2, values**2, degree)
        slopes = grid * square.deriv()(grid**2) / np.sqrt(np.maximum(square(grid**2), 1e-300))
        slopes[square(grid**2) < 1e-10 * (values**2).max()] = 0
        return float(slopes.max()), int(slopes.argmax())

    if steepest(omega, 3)[1] == len(grid) - 1:
        raise ValueError("the slope still rises at the last momentum; go further from the gap")

    def fit(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        best = steepest(values, 3)[0]
        return np.array([best]), np.array([(best - steepest(values, 2)[0]) ** 2])

    return _estimates(fit, omega, sigma)[0]


def extrapolate(correlation_lengths: Array, energies: Array, errors: Array = None) -> Extrapolation:
    """Fit a straight line in 1/ξ to energies at several D. The uncertainties are as for `fit_gap`.

    Args:
        correlation_lengths: ξ of each state, in lattice spacings.
        energies: the energy at each.
        errors: the error of each value; by default none.

    Returns:
        The `limit` at 1/ξ = 0 and the `slope`, each an `Estimate`.
    """
    lengths, y, sigma = _columns(correlation_lengths, energies, errors, least=3)
    if (lengths <= 0).any():
        raise ValueError("correlation lengths must be positive")

    def fit(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        best, covariance = np.polyfit(1 / lengths, values, 1, cov=True)
        return best[::-1], np.diag(covariance)[::-1]

    return Extrapolation(*_estimates(fit, y, sigma))


def _columns(x: Array, y: Array, errors: Array, least: int) -> list[np.ndarray]:
    columns = [as_tensor(data, "the data").numpy(force=True).ravel() for data in (x, y)]
    sigma = (
        np.zeros_like(columns[1])
        if errors is None
        else as_tensor(errors, "errors").numpy(force=True)
    )
    if not len(columns[0]) == len(columns[1]) == sigma.size:
        raise ValueError("the lists of a fit must have one length")
    if len(np.unique(columns[0])) < least:
        raise ValueError(f"this fit needs at least {least} different points; got {columns[0]}")
    return [*columns, sigma.ravel()]


def _estimates(
    fit: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], y: np.ndarray, errors: np.ndarray
) -> list[Estimate]:
    """A fit's parameters. Their variance grows by what each point's error moves them."""
    best, variance = fit(y)
    for shift in np.diag(errors)[errors > 0]:
        variance = variance + (fit(y + shift)[0] - best) ** 2
    return [Estimate(float(v), float(e)) for v, e in zip(best, np.sqrt(variance), strict=True)]
