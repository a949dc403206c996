"""Inputs that once gave a wrong number without a word. Each gives the right one, or is refused."""

import warnings
from math import pi

import numpy as np
import pytest
import torch
from helpers import SX, SY, close, noise, random_tensor
from hypothesis import given, settings
from hypothesis import strategies as st

from torchpeps import (
    PEPS,
    Environment,
    Excitation,
    Lattice,
    Model,
    StateWarning,
    ground_state,
    lattices,
    models,
    terms,
)

J, SQUARE = terms.exchange, lattices.square(4.0)
STACK = Lattice([(4, 0, 0), (0, 4, 0), (0, 0, 6)])


def spin_waves(lattice, *lines, **options):
    return Excitation.of(Model.on(lattice, lines, **options), 1)


CHANGES = {
    "nothing": {},
    "field": {"field": 7.0},
    "chi": {"chi": 5},
    "pairing": {"pairing": True},
    "second_chi": {"second_chi": 0},
    "op": {"op": SX + SY},
    "path": {"path": ["X", "M"]},
    "qz": {"qz": 1.0},
    "interpolate": {"interpolate": 0.1},
    "temperature": {"temperature": 100.0},
}


@pytest.fixture(scope="module")
def resumed(paramagnet, tmp_path_factory):
    def path(folder, field=8.0, chi=4, pairing=False, second_chi=None, **changes):
        model = models.ising(field)
        excitation = Excitation(paramagnet.peps, model, chi, pairing=pairing, second_chi=second_chi)
        call = {"op": "Sz", "path": ["X", "S"], "omega": np.linspace(0, 30, 20)} | changes
        return excitation.structure_factor(**call, checkpoint=folder)

    path(folder := tmp_path_factory.mktemp("path"))
    return path, folder


@pytest.mark.parametrize("change", CHANGES)
def test_a_resumed_path_is_refused_or_equals_a_fresh_one(resumed, change):
    path, folder = resumed
    with warnings.catch_warnings(action="ignore"):
        try:
            found = path(folder, **CHANGES[change])
        except ValueError as error:
            assert (change != "nothing", "holds another run" in str(error)) == (True, True)  # noqa: PT017
        else:
            fresh = path(None, **CHANGES[change])
            close(found.intensity, fresh.intensity, 1e-8)
            close(found.errors.nan_to_num(-1), fresh.errors.nan_to_num(-1), 1e-8)


@pytest.mark.slow
@settings(max_examples=6)
@given(st.sampled_from([{"D": 1}, {"chi": 5}, {"seed": 1}, {"symmetry": "Z2"}, {"pattern": [[0]]}]))
def test_a_resumed_search_is_refused_for_any_other_input(tmp_path_factory, change):
    folder, call = tmp_path_factory.mktemp("search"), {"model": models.ising(9.0), "D": 2, "chi": 4}
    ground_state(**call, checkpoint=folder, tolerance=1e-2)
    with pytest.raises(ValueError, match="another"):
        ground_state(**call | change, checkpoint=folder, tolerance=1e-2)


def test_a_path_of_triples_keeps_its_triples():
    stack = spin_waves(STACK, J(-1), J(-0.2, bond=(0, 0, (0, 0, 1))))
    found = stack.dispersion("0,0,0 2,0,0.5", 3, rlu=True)
    close(found.momenta[-1], [4 * pi, 0, pi], 1e-12)
    close(found.energies, [0, 0.2, 0.4], 1e-7)


def test_the_energy_has_gradients_in_the_couplings_and_in_the_state(paramagnet):
    def energy(coupling, theta):
        model = Model.on(SQUARE, [J(coupling), terms.field((0, 0, 1))], frame="laboratory")
        state = PEPS(random_tensor(symmetric=True) + theta * random_tensor(1, symmetric=True))
        return Environment(state, 8).energy(model)

    inputs = torch.tensor([0.7, 0.1], dtype=torch.float64, requires_grad=True)
    (slopes,) = torch.autograd.grad(energy(*inputs), inputs)
    here, steps = inputs.detach(), 1e-4 * torch.eye(2)
    close(slopes, [float(energy(*here + x) - energy(*here - x)) / 2e-4 for x in steps], 1e-5)
    with pytest.warns(UserWarning, match="no gradient flows from ground_state back to the coupl"):
        ground_state(Model.on(SQUARE, [J(inputs[0])]), 1)
    moved = PEPS(paramagnet.peps.tensor.detach() * (1 + inputs[1] * noise(1)))
    with pytest.warns(UserWarning, match="no gradient flows from an Excitation back to the state"):
        Excitation(moved, paramagnet.model, 4)


@pytest.mark.parametrize(
    ("lattice", "lines", "name"),
    [
        (SQUARE, [J(1), terms.field((0, 0, 0.3))], "canted Néel"),
        (SQUARE, [J(-1), terms.dm((0, 0, 0.03), bond=(0, 0, (1, 0)))], "spiral"),
        (
            lattices.bilayer(spacing=2),
            [J(-1, bond=[(n, n, x) for n in (0, 1) for x in ((1, 0), (0, 1))])]
            + [J(0.1, bond=(0, 1, (0, 0)))],
            "ferromagnetic layers",
        ),
    ],
)
def test_names_of_orders(lattice, lines, name):
    assert ground_state(Model.on(lattice, lines), 1).order.name == name


def test_layers_that_stack_up_up_down_down_are_announced():
    axial = np.array([0.2, 0.2, 1])
    between = [J(x * axial, bond=(0, 0, (0, 0, n))) for n, x in ((1, -0.1), (2, 0.2))]
    with pytest.warns(StateWarning, match="layers"):
        assert ground_state(Model.on(STACK, [J(-axial), *between]), 1).energy > -0.55


def test_domains_do_not_turn_the_applied_field():
    magnet = spin_waves(SQUARE, J(-1), terms.zeeman((5, 0, 0), (2, 4, 2)))
    for domains, cause in ([0, 90], "would turn the applied field"), ("spin", "turn freely"):
        with pytest.raises(ValueError, match=cause):
            magnet.neutron_intensity("G,X", domains=domains)
    upright = spin_waves(SQUARE, J(-1), terms.zeeman((0, 0, 5)))
    close(upright.neutron_intensity(["G"], domains=4).bands().energies, 0.5788, 1e-4)


@pytest.mark.parametrize(("unit", "gap"), [(None, 0.11577), ("K", 1.3434), ("GHz", 27.992)])
def test_tesla_and_kelvin_follow_the_unit(unit, gap):
    magnet = spin_waves(SQUARE, J(-1), terms.zeeman((0, 0, 1)), unit=unit)
    cold, warm = (magnet.structure_factor(None, ["G"], temperature=x) for x in (None, 1.0))
    close(cold.energies[0, 0] / gap, 1, 1e-4)
    close(warm.intensity.max() / cold.intensity.max(), 1 / (1 - np.exp(-1.3434)), 1e-2)


def test_an_unknown_unit_is_refused_where_it_must_be_converted():
    with pytest.raises(ValueError, match="furlong"):
        Model.on(SQUARE, [terms.zeeman((0, 0, 1))], unit="furlong")
    with pytest.raises(ValueError, match="furlong"):
        spin_waves(SQUARE, J(-1), unit="furlong").structure_factor(None, ["X"], temperature=1)


def test_a_powder_curve_lies_within_its_error():
    stack = spin_waves(STACK, J(-1), J(-0.3, bond=(0, 0, (0, 0, 1))))
    omega, heights = np.linspace(0, 4.8, 97), (np.arange(400) + 0.5) / 400
    z, angle = np.meshgrid(heights, heights * pi / 2)
    x, y = (4 * np.sqrt(1 - z**2) * f(angle) for f in (np.cos, np.sin))
    magnons = (2 - np.cos(x) - np.cos(y) + 0.3 * (1 - np.cos(6 * z))).ravel()
    exact = [np.exp(-((e - magnons) ** 2) / 0.005).mean() / (0.02 * pi) ** 0.5 for e in omega]
    for count, share in (300, 1), (30_000, 0.02):
        found = stack.zone().powder(None, [1.0], omega=omega, resolution=0.11774, directions=count)
        miss = abs(found.intensity[0].numpy() - exact).max()
        assert miss < found.errors[0] < share * max(exact)


def test_tiny_couplings_and_an_orbital_form_factor():
    with pytest.raises(ValueError, match="unit"):
        spin_waves(SQUARE, J(1e-200))
    magnet = spin_waves(SQUARE, J(-1))
    plain, orbital = (magnet.neutron_intensity(["M"], ion="Pr3+", orbital=x) for x in (False, True))
    assert 1.01 < orbital.weights.sum() / plain.weights.sum() < 1.3


def test_huge_inputs_and_results_are_refused_with_their_limit(tmp_path):
    with (tmp_path / "huge.toml").open("wb") as file:
        file.truncate(10**8)
    with pytest.raises(ValueError, match="limit"):
        models.load(tmp_path / "huge.toml")
    with pytest.raises(ValueError, match="limit"):
        spin_waves(SQUARE, J(-1)).structure_factor(None, "G,X", 10**6, omega=10**5)
