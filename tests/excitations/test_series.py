"""The series of a table, against functions whose Fourier terms are known."""

from math import pi

import numpy as np
import pytest
from helpers import close
from hypothesis import given
from hypothesis import strategies as st

from torchpeps.excitations.table.series import Grid, Series, denominator
from torchpeps.excitations.table.symmetries import Symmetry

SEEDS = st.integers(0, 2**16)
SQUARE, HEXAGONAL, NO_PINS = (1, 0, 1), (1, -0.5, 1), np.zeros((0, 2))


def series(seed, reach, metric=SQUARE):
    """A random Fourier series with all distances up to `reach`."""
    x, y = np.mgrid[-9:10, -9:10].reshape(2, -1)
    distances = np.stack([x, y])[:, x * x + 2 * metric[1] * x * y + y * y <= reach**2]
    phases = np.random.default_rng(seed).uniform(0, 7, distances.shape[1])
    return lambda momenta: np.cos(momenta @ distances + phases).sum(1)


def rational(grid, function):
    values = denominator(grid, function(grid.points), [Symmetry(0, False, False, [0])])
    return Series(grid, values, NO_PINS)


@pytest.mark.parametrize(
    ("level", "metric", "reach"),
    [
        (2, SQUARE, 2.9),
        (3, SQUARE, 4.2),
        (4, SQUARE, 5.9),
        (2, HEXAGONAL, 2.9),
        (4, HEXAGONAL, 5.9),
    ],
)
@given(SEEDS)
def test_a_grid_is_exact_up_to_half_its_period_in_the_true_metric(level, metric, reach, seed):
    grid, function = Grid(level, metric), series(seed, reach, metric)
    momenta = np.random.default_rng(seed).uniform(-9, 9, (5, 2))
    close(grid.weights(momenta) @ function(grid.points), function(momenta), 1e-10)


@given(SEEDS)
def test_a_denominator_takes_out_the_poles_of_a_long_correlation_length(seed):
    def function(momenta):
        numerators = np.stack([series(seed + n, 1)(momenta) for n in range(12)], axis=1)
        return numerators / (2.1 - np.cos(momenta - (0.7, 0)).sum(1, keepdims=True))

    grid, momenta = Grid(4), np.random.default_rng(seed).uniform(0, pi, (20, 2))
    fit, plain = (
        abs(x.weights(momenta) @ function(grid.points) - function(momenta)).max()
        for x in (rational(grid, function), grid)
    )
    assert fit < 1e-3 * plain


@given(SEEDS)
def test_noise_makes_no_pole(seed):
    random = np.random.default_rng(seed)
    fit = rational(Grid(2), lambda points: random.normal(size=(len(points), 1)))
    assert abs(fit.weights(random.uniform(0, 7, (500, 2)))).sum(1).max() < 150


@given(SEEDS)
def test_a_series_that_is_too_short_is_still_exact_at_its_pins(seed):
    pins, function = np.random.default_rng(seed).uniform(0, 7, (3, 2)), series(seed, 4)
    fit = Series(Grid(2), np.ones(36), pins)
    assert abs(fit.grid.weights(pins) @ function(fit.grid.points) - function(pins)).max() > 0.01
    close(fit.weights(pins + 2 * pi) @ function(fit.points), function(pins), 1e-8)
