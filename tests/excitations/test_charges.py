"""Internal symmetries: finding them, keeping them, and the sectors that they make."""

from math import pi

import pytest
import torch
from helpers import EXCHANGE, SX, SZ, close, noise, product, published
from hypothesis import given
from hypothesis import strategies as st

from torchpeps import PEPS, Excitation, Model, ground_state, models
from torchpeps.contraction.network import Network
from torchpeps.symmetry.search import find_charges

HEISENBERG, Q = models.heisenberg(), (0.4, 1.3)


@pytest.fixture(scope="module")
def symmetric():
    return ground_state(HEISENBERG, 2, 8, symmetry="U(1)")


def charges_of(peps, model):
    network = Network.of(peps)
    return find_charges(network.balanced, network.cell, model.local)


def test_keeping_the_neel_states_symmetry_costs_nothing_at_D_2(symmetric):
    close(symmetric.energy, -0.660231, 1e-6)
    assert symmetric.converged


@given(st.integers(0, 2**16))
def test_it_is_found_in_any_gauge_and_about_any_axis(symmetric, seed):
    turn = torch.linalg.qr(noise(2, 2, seed=seed, dtype=torch.complex128)).Q
    up, right = torch.eye(2) + 0.2 * noise(2, 2, 2, seed=seed + 1, dtype=torch.complex128)
    legs = turn, up, right, up.inverse().mT, right.inverse().mT
    tensor = torch.einsum("Ss,Uu,Rr,Dd,Ll,surdl->SURDL", *legs, symmetric.peps.tensor.to(turn))
    both, bond = torch.kron(*[turn.contiguous()] * 2), HEISENBERG.window_terms(HEISENBERG.cell)[0]
    found = charges_of(PEPS(tensor), Model(bond=both @ bond.view(4, 4).to(both) @ both.mH))
    # Five legs with two states each, of which the state's own entries have one charged.
    assert found.table.int().flatten().bincount().tolist() == [5, 11, 10, 5, 1]


def test_sectors_leave_the_levels_alone_and_tell_which_operator_makes_them(symmetric):
    excitation, plain = (Excitation(symmetric.peps, HEISENBERG, 8) for _ in range(2))
    plain._chis.base = plain._chis.base._replace(charges=None)
    levels = excitation.spectrum(Q)
    close(levels.energies[:12], plain.spectrum(Q).energies[:12], 1e-6)
    close(levels.weights("Sy")[levels.charges != 1], 0, 1e-12)
    close(levels.weights("Sz")[levels.charges != 0], 0, 1e-12)
    assert levels.charges[0] == 1
    close(excitation.lowest(Q, charge=2).energies, levels.energies[levels.charges == 2][0], 1e-6)
    with pytest.raises(ValueError, match=r"no level has the charge -1; there are \[0, 1, 2"):
        excitation.spectrum(Q, charge=-1)


def test_charges_are_blocks_of_a_table(symmetric):
    excitation = Excitation(symmetric.peps, HEISENBERG, 6, pairing=True, second_chi=0)
    zone, direct = excitation.zone(0.03), excitation.spectrum((pi / 3, 2 * pi / 3))  # at a node
    levels = zone.spectrum(direct.q)
    close(levels.energies[:12], direct.energies[:12], 0.003)
    close(levels.charges[:4], direct.charges[:4], 0)
    close(
        zone.dispersion([direct.q], charge=2).energies,
        direct.energies[direct.charges == 2][0],
        0.003,
    )


def test_pairing_keeps_the_goldstone_mode_in_its_sector(symmetric):
    levels = Excitation(symmetric.peps, HEISENBERG, 8, pairing=True).lowest((0.0314159, 0))
    close(levels.energies, 0.05186, 1e-4)
    assert levels.charges.tolist() == [1]


def test_particles_and_holes_have_opposite_charges():
    """The basis counts the bosons upward, where a spin's counts Sᶻ downward."""
    model = models.bose_hubbard(0.04, 0.4)
    levels = Excitation(ground_state(model, 1).peps, model).spectrum("G")
    close(levels.energies[:2], [0.4 - 4 * 0.04, 0.6 - 8 * 0.04], 1e-6)
    assert levels.charges.tolist() == [1, -1, -2]


def test_the_ising_paramagnet_has_odd_single_flips_and_even_pairs():
    model = models.ising(5)
    found = ground_state(model, 2, 6, symmetry="Z2")
    close(found.energy, -5.1041692, 1e-6)
    levels = Excitation(found.peps, model, 6).spectrum("G")
    close(levels.energies[0], 5.4134, 1e-3)
    assert levels.charges[:2].tolist() == [1, 0]


def test_a_symmetry_that_the_model_lacks_is_not_used():
    up = product(1.0, 0.0)
    assert charges_of(up, Model(-SZ, -EXCHANGE)).group == "U(1)"
    assert charges_of(up, Model(-SZ, torch.kron(SX, SX))).group == "Z2"
    assert charges_of(up, Model(-SZ, torch.kron(SX, SZ))) is None


def test_what_has_no_symmetry_says_so(magnons):
    assert magnons.lowest("X").charges is None
    with pytest.raises(ValueError, match="symmetry=\\) keeps one"):
        magnons.lowest("X", charge=1)
    with pytest.raises(ValueError, match="found no Z2 symmetry"):
        ground_state(models.ising(2), 2, symmetry="Z2")
    with pytest.raises(ValueError, match="symmetry must be one of"):
        ground_state(HEISENBERG, 2, symmetry="SU(2)")


def test_a_nearly_symmetric_state_is_made_exact(neel):
    found = ground_state(HEISENBERG, 2, 8, initial=neel, symmetry="U1")
    assert charges_of(found.peps, HEISENBERG).group == "U(1)"


@pytest.mark.parametrize("name", ["j2_0.0_D4_u1.json", "j2_0.0_D6_u1.json"])
def test_published_symmetric_states(name):
    assert charges_of(PEPS.load(published(name)), HEISENBERG).table.max() == 5
