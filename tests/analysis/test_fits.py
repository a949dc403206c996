import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchpeps.analysis import extrapolate, fit_gap, spin_wave_velocity


@given(st.floats(0.5, 1), st.sampled_from([-1, 1]))
def test_the_gap_fit_recovers_a_power_law_on_either_side(nu, side):
    distances = np.linspace(0.05, 0.5, 7)
    fit = fit_gap(3.044 + side * distances, 5 * distances**nu, np.full(7, 1e-4))
    assert fit.critical_field.value == pytest.approx(3.044, abs=1e-6)
    assert fit.nu.value == pytest.approx(nu, abs=1e-6)
    assert 0 < fit.nu.error < 0.01


def test_the_uncertainty_matches_the_scatter_of_repeated_fits():
    fields, generator = np.linspace(2.5, 3, 12), np.random.default_rng(0)
    gaps = 5 * (3.044 - fields) ** 0.63
    fits = [fit_gap(fields, gaps + generator.normal(0, 0.01, 12)).nu for _ in range(100)]
    values, errors = np.transpose(fits)
    assert errors.mean() == pytest.approx(values.std(), rel=0.3)


@pytest.mark.parametrize("gap", [0, 0.2])
def test_the_velocity_is_the_largest_slope_of_gapped_spin_waves(gap):
    def omega(k):
        return np.sqrt(gap**2 + 4 * (1 - ((1 + np.cos(k)) / 2) ** 2))

    k, fine = np.linspace(0, 0.9, 6), np.linspace(1e-4, 0.9, 10_000)
    estimate, exact = spin_wave_velocity(k, omega(k)), np.gradient(omega(fine), fine).max()
    assert abs(estimate.value - exact) < estimate.error < 0.02


def test_a_line_in_the_inverse_length():
    lengths = np.array([0.7, 1.5, 2, 4])
    fit = extrapolate(lengths, 2.1 + 0.2 / lengths)
    assert (fit.limit.value, fit.slope.value) == pytest.approx((2.1, 0.2))


def test_bad_data():
    with pytest.raises(ValueError, match="at least 4"):
        fit_gap([1, 2], [2, 1])
    with pytest.raises(ValueError, match="steadily"):
        fit_gap([1, 2, 3, 4], [2, 1, 1.5, 2])
    with pytest.raises(ValueError, match="NaN"):
        extrapolate([1, 2, 3], [1, np.nan, 2])
    with pytest.raises(ValueError, match="still rises"):
        spin_wave_velocity(np.arange(5) / 100, np.hypot(1, np.arange(5) / 100))
