"""Bound states on exact product states, against exact values and series."""

from math import cos, pi

import pytest
import torch
from helpers import EXCHANGE, SX, SZ, close
from hypothesis import given
from hypothesis import strategies as st

from torchpeps import PEPS, Excitation, Model, StateWarning, ground_state, lattices
from torchpeps.terms import anisotropy, exchange


@pytest.fixture(scope="module")
def ferromagnet():
    return Excitation(ground_state(Model(-0.5 * SZ, -EXCHANGE), 2))


def dimers(ratio, D):
    model = Model.on(lattices.shastry_sutherland(), [exchange(1), exchange(ratio, 2)])
    return Excitation(ground_state(model, D))


@given(st.floats(-pi, pi), st.floats(-pi, pi))
def test_single_magnons_stay_exact(ferromagnet, qx, qy):
    levels, energy = ferromagnet.spectrum((qx, qy)), 2.5 - cos(qx) - cos(qy)
    magnon = levels.weights(SX).argmax()
    close([levels.energies[magnon], levels.errors[magnon]], [energy, 0], 1e-7)
    close([levels.weights(SX)[magnon], levels.weights(SX).sum()], 0.25, 1e-9)
    close(ferromagnet.lowest((qx, qy), charge=-1).energies, energy, 1e-9)


def test_two_magnons_of_the_square_ferromagnet(ferromagnet):
    tight, loose = ferromagnet.lowest("M", 3), ferromagnet.lowest("X", charge=-2)
    close(tight.energies, [4, 4, 4.5], 1e-9)
    close(tight.charges, [-2, -2, -1], 0)
    close(tight.errors, 0, 1e-7)
    close(loose.energies, 3, 1e-9)
    assert 3 - 2.763932 < loose.errors < 1


def test_the_users_state_stays_and_its_gauge_does_not_matter(ferromagnet):
    legs = torch.tensor([0.6, 0.8], dtype=torch.float64)
    tensor = torch.einsum("s,u,r,d,l->surdl", torch.eye(2)[0].double(), *[legs] * 4)
    peps = PEPS(tensor)
    levels = Excitation(peps, ferromagnet.model, pairing=True).lowest("M", 3)
    close(levels.energies, [4, 4, 4.5], 1e-9)
    assert torch.equal(peps.tensor, tensor)
    close(levels.tensors[2].abs(), tensor.flip(0), 1e-9)


def test_the_bound_state_of_an_easy_axis_spin_one():
    model = Model.on(lattices.triangular(), [exchange(-0.236), anisotropy(-2.165)], 1)
    excitation, exact = Excitation(ground_state(model, 2)), [2.612703, 2.777622, 2.795223]
    sign = int(excitation.lowest("G").charges.sign())
    curve = excitation.dispersion(["G", "M", "K"], charge=2 * sign)
    close(curve.energies, [2.6257, 2.7776, 2.7955], 2e-4)
    misses = curve.energies - curve.energies.new_tensor(exact)
    assert ((misses > -1e-6) & (misses < curve.errors + 1e-6)).all()


@pytest.mark.parametrize("D", [2, pytest.param(4, marks=pytest.mark.validation)])
@pytest.mark.parametrize(("ratio", "gap", "miss"), [(0.4, 0.805, 0.01), (0.6, 0.5, 0.06)])
def test_the_triplet_of_shastry_and_sutherland(ratio, gap, miss, D):
    levels = dimers(ratio, D).lowest("G", 3)
    close(levels.energies, levels.energies[0], 1e-9)
    assert 0 < levels.energies[0] - gap < miss < levels.errors[0] < ratio / 2


def test_weak_dimers_follow_the_series_through_third_order():
    close(dimers(0.05, 2).lowest((0.4, 1.3)).energies, 1 - 0.05**2 - 0.05**3 / 2, 0.05**4)


@pytest.mark.slow
def test_a_zone_says_that_it_lacks_them():
    with pytest.warns(StateWarning, match="a zone or a susceptibility does not use its D = 2"):
        close(dimers(0.3, 2).zone().spectrum("G").energies[0], 1, 1e-6)
