"""Lattices and couplings as people type them."""

import warnings

import numpy as np
import pytest
from helpers import close
from hypothesis import given, settings
from hypothesis import strategies as st

from torchpeps import Lattice, Model, ground_state, lattices
from torchpeps.terms import exchange

pytestmark = pytest.mark.filterwarnings("error")


def typed(numbers):
    return np.vectorize(lambda x: float(f"{x:.3g}"))(numbers)


def neighbours(lattice, shells=3):
    return [2 * len(lattice.bonds(n + 1)) / len(lattice) for n in range(shells)]


@pytest.mark.parametrize("two_thirds", [0.667, 0.666, 0.6667])
def test_a_honeycomb_with_rounded_positions(two_thirds):
    lattice = Lattice(lattices.triangular().vectors, [(0.333, two_thirds), (two_thirds, 0.333)])
    assert neighbours(lattice) == [3, 6, 3]
    close(ground_state(Model.on(lattice, exchange(-1)), 1).energy, -3 / 8, 1e-9)


def test_a_triangular_lattice_with_rounded_vectors():
    lattice = Lattice([(3.1, 0), (-1.55, 2.68)])
    assert (neighbours(lattice), "K" in lattice.zone.points) == ([6, 6, 6], True)


@pytest.mark.slow
@settings(max_examples=60)
@given(
    st.floats(2.5, 12), st.sampled_from([lattices.triangular, lattices.honeycomb, lattices.kagome])
)
def test_three_digits_give_the_clean_shells(a, kind):
    clean = kind(a)
    lattice = Lattice(typed(clean.vectors), typed(clean.positions))
    assert [lattice.bonds(n) for n in (1, 2, 3, 4)] == [clean.bonds(n) for n in (1, 2, 3, 4)]
    assert lattice.zone.points == clean.zone.points


@pytest.mark.parametrize("b", [5.41, 5.44])
def test_shells_that_nearly_tie_stay_apart_and_are_named(b):
    with pytest.warns(UserWarning, match=f"length 5.4, and another has {b}"):
        assert len(Lattice([(5.4, 0), (0, b)]).bonds()) == 1


def test_a_clear_distortion_needs_no_warning():
    assert neighbours(Lattice([(5.4, 0), (0, 5.6)]), 2) == [2, 2]


@pytest.mark.parametrize(
    ("lattice", "J", "breaks"),
    [
        (lattices.square(), (1, 1, 2), False),
        (lattices.square(), (1, 2, 2), True),
        (lattices.honeycomb(), [[1, 0.2, 0], [0.2, 1, 0], [0, 0, 1]], True),
        (Lattice([(1, 0), (0, 2)]), (1, 2, 3), False),
        (Lattice([(1, 0), (0, 1)], spin_axes=[(0, 0, 1), (1, 0, 0), (0, 1, 0)]), (2, 1, 1), False),
    ],
)
def test_one_matrix_on_a_whole_shell_warns_if_it_breaks_the_symmetry(lattice, J, breaks):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        Model.on(lattice, exchange(J), frame="laboratory")
        Model.on(lattice, exchange(J, bond=lattice.bonds()), frame="laboratory")
    assert ["breaks the lattice's symmetry" in str(x.message) for x in caught] == [True] * breaks
