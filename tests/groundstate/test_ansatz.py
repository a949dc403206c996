"""The class of tensors follows from the model, and not from how it is written."""

import pytest
import torch
from helpers import EXCHANGE, SX, SY, SZ, close, noise, product
from hypothesis import given, settings
from hypothesis import strategies as st
from zoo_models import bose_hubbard, kron

from torchpeps import PEPS, Environment, Excitation, Model, StateWarning, ground_state, models
from torchpeps.groundstate.plan import make_plan
from torchpeps.spins import exchange

XY = Model(bond=exchange(-1, -1, 0))


def turned(onsite, bond, seed):
    unitary = torch.linalg.qr(noise(*onsite.shape, seed=seed, dtype=torch.complex128)).Q
    both = kron(unitary, unitary)
    return Model(unitary @ onsite @ unitary.mH, both @ (bond + 0j) @ both.mH)


@pytest.mark.validation
@settings(max_examples=3)
@given(
    st.integers(0, 1000),
    st.sampled_from([(0, (-1, 1, -1)), (8, (0, 0, -4)), (0.2, (-1, -0.5, -0.8))]),
)
def test_a_random_unitary_on_the_spins_leaves_the_energy_alone(seed, couplings):
    onsite, bond = couplings[0] * SX, exchange(*couplings[1])
    model = turned(onsite, bond, seed)
    plain, result = (ground_state(x, 2, 8) for x in (Model(onsite, bond), model))
    assert plain.ansatz == result.ansatz == "C4v"
    close(result.energy, plain.energy, 1e-8)
    close(Environment(result.peps, 16).energy(model), plain.energy, 1e-6)


@pytest.mark.slow
def test_nor_does_it_matter_to_a_model_that_needs_no_mirror():
    """Complex tensors include the real ones, and here find another 3e-7."""
    onsite, bond = 4 * SX, exchange(0, 0, -4) + 0.5 * (kron(SZ, SX) - kron(SX, SZ))
    plain, result = (ground_state(x, 2, 6) for x in (Model(onsite, bond), turned(onsite, bond, 0)))
    assert (plain.ansatz, result.ansatz) == ("no mirror", "complex")
    assert 0 < plain.energy - result.energy < 1e-6


@pytest.mark.parametrize(
    "model",
    [models.heisenberg(), models.ising(3), models.xxz(-0.5), models.j1j2(0.5), models.jq(1)],
    ids=lambda model: model.name,
)
def test_the_built_in_models_keep_the_tuned_path(model):
    plan = make_plan(model, 3, None, None, "cpu")
    assert (plan.ansatz.kind, plan.complaint) == ("C4v", None)
    assert torch.equal(plan.ansatz.basis, torch.eye(2, dtype=torch.float64))


def test_so_does_aklt_in_spite_of_its_signs():
    result = ground_state(models.aklt(), 3, 8)
    assert result.peps.symmetric
    close(result.energy, 0, 1e-9)


@pytest.mark.parametrize(
    ("model", "kind"),
    [
        (bose_hubbard().model, "no mirror"),
        (Model(-SZ, plaquette=kron(SX, SX, SX, SX)), "no mirror"),
        (Model(-SZ, plaquette=-kron(SX, SX, SX, SX)), "C4v"),
        (models.heisenberg(field=1), "complex"),
    ],
)
def test_wrong_signs_cost_the_mirror(model, kind):
    assert make_plan(model, 2, None, None, "cpu").ansatz.kind == kind


def test_the_result_says_which_class_it_is():
    result = ground_state(XY, 2, 8)
    assert result.ansatz == "C4v"
    assert result.peps.metadata["ansatz"] == "C4v"
    assert result.energy < -0.547658


def test_a_state_in_too_small_a_class_gets_a_warning_and_a_way_out():
    saddle = PEPS(torch.nn.functional.pad(product(1.0, 1.0).tensor.detach(), (0, 1) * 4))
    unused = pytest.warns(StateWarning, match="does not use its D")
    with unused, pytest.warns(StateWarning, match="too small.* mirror"):
        Excitation(saddle, XY, 6)
    assert ground_state(XY, 2, 8, initial=saddle).energy < -0.5476


def test_so_does_a_real_state_whose_model_orders_along_y():
    with pytest.warns(StateWarning, match="needs complex"):
        Excitation(product(1.0, 0.0), Model(bond=-kron(SY, SY) - 0.5 * kron(SZ, SZ)))


def test_an_exact_state_gets_none():
    ferromagnet = Model(-SZ, -EXCHANGE)
    close(Excitation(ground_state(ferromagnet, 2).peps, ferromagnet).lowest("G").energies, 1, 1e-9)


def test_a_mirror_that_an_anisotropic_model_does_not_allow_is_left_too():
    model = Model(bond=(exchange(-1, -1, 0), exchange(-0.9, -0.9, 0)))
    plan = make_plan(model, 2, PEPS.load("heisenberg-D2"), None, "cpu")
    assert (plan.ansatz.kind, plan.extra_symmetry) == ("no mirror", True)
