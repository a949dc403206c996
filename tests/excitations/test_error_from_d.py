"""How far D can be trusted: the estimate, the warning about the phase, and the continuum."""

from math import pi

import numpy as np
import pytest
import torch
from helpers import close
from monte_carlo import deviations

from torchpeps import (
    Excitation,
    Model,
    StateWarning,
    Zone,
    ground_state,
    ladder,
    lattices,
    models,
    terms,
)

J = terms.exchange


@pytest.fixture(scope="module")
def square():
    return Excitation.of(models.heisenberg(), workers=1)


def test_the_square_antiferromagnet_is_within_three_per_cent_of_monte_carlo(square):
    assert abs(deviations(square.zone(), "square")).max() < 0.03
    assert abs(deviations(square.spin_waves(), "square")).max() > 0.3


def test_the_error_from_D_covers_monte_carlo_and_leaves_the_accuracy_alone(square, tmp_path):
    square.zone().save(tmp_path / "zone.npz")
    for source in square, Zone.load(tmp_path / "zone.npz"):
        found = source.structure_factor(None, ["S", "X"])
        bands = found.bands()
        misses = (bands.energies[:, 0] - torch.tensor([2.4085, 2.13])).abs()
        assert misses[0] < bands.errors_from_D[0, 0] < bands.errors[0, 0] < misses[1] * 2
        assert found.converged
        assert found.accuracy < 0.005
        assert "The finite D = 2 adds about" in repr(found)
    assert square.lowest("G").errors_from_D[0] == 0 < square.lowest("S").errors_from_D[0]


@pytest.mark.slow
def test_equivalent_momenta_lie_within_each_others_errors():
    found = Excitation.of(Model.on(lattices.triangular(), [J((1, 1, 0.95))]), workers=1)
    first, second = (found.lowest(q) for q in ((pi, 0), (pi, pi)))
    split = (first.energies - second.energies).abs()
    assert (first.errors - first.errors_from_D) * 5 < split < second.errors_from_D


@pytest.mark.validation
def test_larmors_mode_has_no_error_from_D():
    found = Excitation.of(models.heisenberg(field=0.9), workers=1).structure_factor(None, ["G"])
    own = (found.energies - 0.9).abs() < 5e-3
    close(found.errors_from_D[own], 0, 0)


@pytest.mark.slow
def test_a_bilayer_without_order_needs_a_larger_D():
    model = Model.on(lattices.bilayer(), [J(3.5), J(1, 2)])
    with pytest.warns(StateWarning, match="too small for this phase.*Use D = 4"):
        ground_state(model, 2, "auto")


@pytest.mark.parametrize("name", ["square", pytest.param("honeycomb", marks=pytest.mark.slow)])
def test_an_ordered_magnet_prints_its_moment_and_no_warning(name):
    found = ground_state(Model.on(getattr(lattices, name)(), [J(1)]), 2, chi=8)
    assert 0.3 < found.moment < 0.45
    assert f"ordered moment: {found.moment:.4f}" in repr(found)


def test_spreading_keeps_the_magnon_sharp_and_each_poles_weight_and_mean(square):
    options = {"path": ["S", "X"], "omega": np.linspace(0, 16, 3200), "resolution": 0.05}
    sharp, spread = (square.zone().structure_factor(**options, spread=x) for x in (False, True))
    omega, above = sharp.omega, sharp.omega > 2.6
    for power in 0, 1:
        sums = [torch.trapezoid(x.intensity * omega**power, omega) for x in (sharp, spread)]
        close(sums[1] / sums[0], 1, 1e-3)
    close(spread.intensity.amax(1) / sharp.intensity.amax(1), 1, 0.02)
    assert spread.intensity[:, above].max() < sharp.intensity[:, above].max() / 5


def test_two_magnons_of_a_ferromagnet_are_spread_over_their_known_continuum():
    model = Model.on(lattices.square(), [J(-1), terms.field((0, 0, 0.5))], spin=1)
    (x, y, _), q, omega = models.spin_operators(1), np.array([0.6, 0.3]), np.linspace(0, 22, 1200)
    options = {"omega": omega, "resolution": 0.05, "spread": True}
    found = Excitation.of(model, 2, workers=1).structure_factor(x @ x - y @ y, [q], **options)
    intensity, half_width = found.intensity[0].numpy(), 4 * np.cos(q / 2).sum()
    assert intensity[abs(omega - 9) < half_width - 1].min() > 0.01
    assert intensity[omega < 9 - half_width - 0.1].max() < 1e-6 < 0.2 - intensity.max()
    close([np.trapezoid(intensity * omega**n, omega) for n in (0, 1)], [1, 9], 1e-3)


def test_a_ladder_gives_spectra_too():
    found = ladder(models.ising(8.0), (1, 2), ["X"], chi=4, spectra=True)
    totals = [float(x.weights.sum()) for x in found.spectra.values()]
    assert list(found.spectra) == [1, 2]
    close(totals, 0.5, 0.05)
