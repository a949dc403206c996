"""What people type."""

from math import pi

import pytest
from helpers import EXCHANGE, SZ, close, product

from torchpeps import Excitation, Model, ground_state


@pytest.fixture(scope="module")
def ferromagnet():
    return Excitation(product(1.0, 0.0), Model(-SZ, -EXCHANGE))


def test_omega_is_a_number_of_energies_or_a_range_or_the_energies(ferromagnet):
    def grid(omega):
        return ferromagnet.structure_factor("Sx", ["X"], omega=omega).omega

    assert (len(grid(200)), len(grid((0, 5))), len(grid([0, 5]))) == (200, 400, 2)
    close(grid((1, 5))[[0, -1]], [1, 5], 0)


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda x: x.lowest(pi, 0), "two numbers in one argument"),
        (lambda x: x.structure_factor(omega=[]), "at least one"),
        (lambda x: x.lowest("X", seed=None), "seed must be an integer"),
        (lambda x: ground_state(x.model, 1, seed=None), "seed must be an integer"),
        (lambda x: x.neutron_intensity(), "Model.on"),
    ],
)
def test_mistakes_are_named(ferromagnet, mistake, cause):
    with pytest.raises(ValueError, match=cause):
        mistake(ferromagnet)


def test_weights_take_a_name(ferromagnet):
    close(ferromagnet.lowest("X").weights("Sx"), 0.25, 1e-12)


@pytest.mark.parametrize("n", [24, 26, 1000])
def test_the_rank_is_the_same_for_every_n(magnons, n):
    with pytest.raises(ValueError, match="has 23 levels"):
        magnons.lowest("X", n)
