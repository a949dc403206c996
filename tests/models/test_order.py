"""The cell that mean field finds."""

from math import atan, cos, pi

import numpy as np
import pytest
from helpers import CHECKERBOARD, EXCHANGE, SX, SY, SZ, close
from hypothesis import given
from hypothesis import strategies as st
from zoo_models import kron, shastry_sutherland

from torchpeps import Model, StateWarning, ground_state, models
from torchpeps.geometry.grid import Cell
from torchpeps.models.classical.cells import find_order
from torchpeps.models.classical.mean_field import MeanField
from torchpeps.models.classical.quadratic_form import QuadraticForm

TWIST = kron(SX, SY) - kron(SY, SX)


@pytest.mark.parametrize(
    ("model", "pattern", "energy"),
    [
        (Model(bond=EXCHANGE), CHECKERBOARD, -0.5),
        (Model(bond=-EXCHANGE), [[0]], -0.5),
        (Model(bond=(-EXCHANGE, EXCHANGE)), [[0], [1]], -0.5),
        (Model(bond=EXCHANGE, diagonal=0.8 * EXCHANGE), [[0, 1]], -0.4),
        (models.triangular(spiral=False), [[0, 1, 2], [2, 0, 1], [1, 2, 0]], -0.375),
        (Model(bond=(TWIST, -EXCHANGE)), [[0, 1, 2, 3]], -0.5),
        (Model(-3.9 * SZ, EXCHANGE), CHECKERBOARD, -0.5 - 3.9**2 / 16),
    ],
)
def test_auto_finds_the_classical_order(model, pattern, energy):
    result = ground_state(model, 1, pattern="auto")
    assert (result.peps.pattern, result.converged) == (pattern, True)
    close(result.energy, energy, 1e-9)


def test_without_a_pattern_one_warning_names_the_cell_and_the_run_ends():
    with pytest.warns(StateWarning, match=r"pattern=\[\[0, 1\], \[1, 0\]\]") as caught:
        result = ground_state(Model(bond=EXCHANGE), 2)
    assert (len(caught), len(result.peps.tensors), result.converged) == (1, 1, False)
    assert "cell is too small" in result.cause
    assert len(result.history) <= 26


def test_a_cell_that_loses_little_is_named_but_searched_in_full():
    with pytest.warns(StateWarning, match=r"pattern=\[\[0, 1\]\]"):
        assert ground_state(models.j1j2(0.55), 1).converged


def test_a_long_spiral_is_named_by_its_wave_vector():
    model = Model(bond=(-EXCHANGE + 0.4 * TWIST, -EXCHANGE))
    close(find_order(MeanField(model.local / model.scale), Cell()).spiral, (atan(0.4), 0), pi / 48)
    with pytest.warns(StateWarning, match="wave vector.*rotation="):
        ground_state(model, 1, pattern="auto")


@given(st.floats(-pi, pi), st.floats(-pi, pi))
def test_the_curvature_of_neel_order_is_that_of_spin_wave_theory(qx, qy):
    field, gamma = MeanField(models.heisenberg().local), (cos(qx) + cos(qy)) / 2
    close(
        QuadraticForm.of(field, field.best(Cell())).curvatures(np.array([[qx, qy]])),
        2 - 2 * abs(gamma),
        1e-9,
    )


def test_the_variance_counts_the_pairs_that_do_not_cancel():
    neel, dimers = (
        MeanField(x.local / x.scale) for x in (models.j1j2(0.3), shastry_sutherland(0.4))
    )
    close(neel.variance(neel.best(Cell())) * models.j1j2(0.3).scale ** 2, 2 / 4, 1e-9)
    close(dimers.variance(dimers.best(Cell(CHECKERBOARD))), 0, 1e-18)


def test_an_unknown_word_is_refused():
    with pytest.raises(ValueError, match='"auto"'):
        ground_state(models.heisenberg(), 1, pattern="checkerboard")


def test_a_cell_whose_multiples_are_large():
    pattern = [[(x + 2 * y) % 5 for x in range(5)] for y in range(5)]
    close(ground_state(models.ising(1), 1, pattern=pattern).energy, -2.125, 1e-9)
