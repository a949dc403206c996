"""Decoupled terms and stacked layers, against exact magnons, spin waves and terms in windows."""

from math import cos, pi, sqrt

import numpy as np
import pytest
import torch
from helpers import close, random_tensor
from hypothesis import given
from hypothesis import strategies as st
from magnet_checks import planar
from spin_waves import spin_waves

from torchpeps import (
    PEPS,
    Dispersion,
    Environment,
    Excitation,
    Lattice,
    Model,
    StateWarning,
    Zone,
    ground_state,
    lattices,
)
from torchpeps.terms import anisotropy, biquadratic, dm, exchange, field, ring

SQUARE, TRIANGULAR = lattices.square(), lattices.triangular()
TETRAGONAL = Lattice([(1, 0, 0), (0, 1, 0), (0, 0, 2)])
RHOMBOHEDRAL = Lattice([(1, 0, 0), (-0.5, sqrt(3) / 2, 0), (0, sqrt(3) / 3, 1.5)])
ABOVE, THREE_ABOVE = (0, 0, (0, 0, 1)), [(0, 0, (0, 0, 1)), (0, 0, (0, -1, 1)), (0, 0, (-1, -1, 1))]
ANGLES = st.floats(0.2, 3)
MOMENTA = st.tuples(ANGLES, ANGLES, ANGLES)


def transform(q, *classes):
    """J(q) of pairs (J, bonds) on a lattice with one atom."""
    return sum(2 * J * cos(np.dot(q[: len(x)], x)) for J, bonds in classes for _, _, x in bonds)


def bright(excitation, op, q):
    found = excitation.structure_factor(op, [q])
    return found.energies[0, found.weights[0] > 1e-8], found.weights[0].sum()


FERROMAGNET = (-1, TRIANGULAR.bonds()), (0.05, TRIANGULAR.bonds(3)), (-0.1, THREE_ABOVE)


def magnon(q):
    twist = 0.04 * np.sin(q[2])
    return 0.5 + transform(q, *FERROMAGNET) - transform((0, 0, 0), *FERROMAGNET) + twist


@pytest.fixture(scope="module")
def ferromagnets():
    lines = [exchange(J, bond=bonds) for J, bonds in FERROMAGNET]
    model = Model.on(RHOMBOHEDRAL, [*lines, dm((0, 0, 0.02), bond=ABOVE), field((0, 0, 0.5))], 1)
    return [Excitation(ground_state(model, D), pairing=D == 1) for D in (1, 2)]


@pytest.mark.slow
@given(MOMENTA)
def test_exact_magnons_with_third_neighbours_and_coupled_layers(ferromagnets, q):
    for excitation in ferromagnets:
        found = excitation.structure_factor("Sx", [q])
        level = found.weights[0].argmax()
        close([found.energies[0, level], found.weights[0, level]], [magnon(q), 0.5], 1e-8)
        assert found.errors[0, level] < 1e-4
        close(excitation.single_mode_energy("Sx", q), magnon(q), 1e-8)


@pytest.mark.slow
def test_paths_across_the_layers(ferromagnets, tmp_path):
    excitation = ferromagnets[0]
    curve = excitation.dispersion("G,Z,(pi,0,pi/2),M", 30, interpolate=True)
    close(curve.energies, list(map(magnon, curve.momenta.numpy())), 1e-6)
    close(curve.distance[list(curve.labels)[1]], pi / 1.5, 1e-12)
    curve.save(tmp_path / "curve.npz")
    Dispersion.load(tmp_path / "curve.npz").to_csv(tmp_path / "curve.csv")
    assert (tmp_path / "curve.csv").read_text().startswith("qx,qy,qz,omega")
    close(excitation.lowest("0,0,pi/2").energies, magnon((0, 0, pi / 2)), 1e-8)
    # Two phases mean Qz = 0, where a₃ = (a₁ + 2·a₂)/3 within the plane.
    found = excitation.structure_factor("Sx", [(0.3, 0.9)], qz=0.4)
    close(found.energies[0, 0], magnon((0.3, 0.9, 0.7 + 0.6)), 1e-8)


def test_a_stored_zone_and_its_maps_disperse_across_the_layers(ferromagnets, tmp_path):
    ferromagnets[0].zone().save(tmp_path / "zone.npz")
    zone, omega = Zone.load(tmp_path / "zone.npz"), np.linspace(0, 12, 601)
    close(zone.spectrum((1, 2, 3)).energies[0], magnon((1, 2, 3)), 1e-7)
    powder = zone.powder("Sx", [0.8], omega=omega, broadening=0.05).intensity[0].numpy()
    directions = np.random.default_rng(0).normal(size=(4000, 3))
    vectors = 0.8 * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    exact = np.mean([magnon(q) for q in vectors @ np.transpose(RHOMBOHEDRAL.zone.vectors)])
    close(powder @ omega / powder.sum(), exact, 0.01)


@pytest.mark.parametrize(
    ("inside", "across", "name", "vector"),
    [
        (1, 0.1, "Néel", (0.5, 0.5, 0.5)),
        (1, -0.1, "Néel", (0.5, 0.5, 0)),
        (-1, 0.1, "ferromagnetic layers", (0, 0, 0.5)),
    ],
)
def test_the_stacking_is_found_and_has_its_spin_waves(inside, across, name, vector):
    result = ground_state(Model.on(TETRAGONAL, [exchange(inside), exchange(across, bond=ABOVE)]), 1)
    assert (result.order.name, result.order.propagation_vector) == (name, vector)
    close(result.energy, -0.525, 1e-9)
    q, pitch = np.array([0.7, 1.9, 0.8]), 2 * pi * np.array(vector)
    j, shifted, lowest = (
        transform(x, (inside, SQUARE.bonds()), (across, [ABOVE])) for x in (q, q + pitch, pitch)
    )
    energies, weight = bright(Excitation(result, pairing=True), None, q)
    close(energies, sqrt((j - lowest) * (shifted - lowest)) / 2, 1e-7)
    close(weight, sqrt((shifted - lowest) / (j - lowest)) / 2, 1e-7)


@pytest.mark.slow
def test_layers_without_an_axis_of_symmetry_are_stacked_by_a_shift():
    lines = [exchange(1), exchange(0.2, bond=ABOVE), field((0, 0, 1)), anisotropy(-0.3, (1, 0, 1))]
    doubled = Lattice([(1, 0, 0), (0, 1, 0), (0, 0, 4)], [(0, 0, 0), (0, 0, 0.5)])
    between = [exchange(0.2, bond=[(0, 1, (0, 0, 0)), (1, 0, (0, 0, 1))], mean_field=True)]
    result = ground_state(Model.on(TETRAGONAL, lines, 1), 1)
    assert result.order.propagation_vector == (0.5, 0.5, 0.5)
    groups = [[0], [1]]
    other = ground_state(Model.on(doubled, lines[:1] + between + lines[2:], 1, grouping=groups), 1)
    close(result.energy, other.energy, 1e-8)
    found, expected = (
        Excitation(x, pairing=True).structure_factor("Sx", [(0.7, 1.9)], qz=0.4, omega=(0, 9))
        for x in (result, other)
    )
    close(found.intensity, expected.intensity, 1e-5)


def test_a_stacking_that_nothing_holds_gets_advice():
    lines = [exchange(-1), exchange(0.2, bond=ABOVE), field((0, 0, 0.1)), anisotropy(-1)]
    with pytest.warns(StateWarning, match="double the lattice's third vector"):
        ground_state(Model.on(TETRAGONAL, lines, 1), 1)


@pytest.mark.slow
@pytest.mark.parametrize("pairing", [False, True])
def test_at_one_bond_state_decoupling_changes_nothing(pairing):
    def levels(mean_field):
        weak = {"mean_field": mean_field}
        lines = [exchange(1), exchange((0.1, 0.05, 0.15), 2, **weak), field((0.3, 0.5, 0))]
        lines += [biquadratic(-0.02, 2, **weak), dm((0, 0.03, 0.01), bond=(0, 0, (1, 1)), **weak)]
        excitation = Excitation(ground_state(Model.on(SQUARE, lines, 1), 1), pairing=pairing)
        return [excitation.spectrum((0.4, 1.3)).energies, excitation.lowest("X", 4).energies]

    close(torch.cat(levels(True)), torch.cat(levels(False)), 1e-7)


def test_the_gradient_of_a_decoupled_term():
    model = Model.on(SQUARE, [exchange(1), exchange(0.3, 5)], frame="laboratory")
    tensor, step = (random_tensor(seed, dtype=torch.complex128) for seed in (0, 1))
    peps = PEPS(tensor)
    Environment(peps, 10).energy(model).backward()
    up, down = (Environment(PEPS(tensor + h * step), 10).energy(model) for h in (1e-5, -1e-5))
    close((peps.tensor.grad.conj() * step).sum().real, (up - down) / 2e-5, 1e-7)


@pytest.mark.parametrize(
    ("spin", "J3", "energy", "decoupled", "in_a_window"),
    [
        pytest.param(
            *(0.5, -0.05, -0.67604, (0.5243, 2.5282, 2.3058), (0.5265, 2.5407, 2.3055)),
            marks=pytest.mark.validation,
        ),
        (0.5, -0.2, -0.72861, (0.6166, 3.0348, 2.3169), (0.6215, 3.0653, 2.3227)),
        pytest.param(
            *(2.5, -0.2, -15.5867, (2.8649, 14.190, 10.287), (2.8688, 14.213, 10.293)),
            marks=pytest.mark.validation,
        ),
    ],
)
def test_values_of_an_independent_implementation(spin, J3, energy, decoupled, in_a_window):
    model = Model.on(SQUARE, [exchange(1), exchange(J3, 3, mean_field=True)], spin)
    result = ground_state(model, 2, 8)
    close(result.energy, energy, 1e-4 * spin)
    excitation = Excitation(result, chi=8, pairing="full")
    curve = excitation.dispersion([(0.3, 0), "S", "X"])
    close(curve.energies, decoupled, 4e-4 * spin)
    misses = (curve.energies - curve.energies.new_tensor(in_a_window)).abs()
    assert misses.max() < curve.errors.min() < 6 * misses.max()
    assert excitation.lowest("M").energies.abs() < 5e-3 * spin


def test_the_model_tells_what_is_decoupled_and_warns_if_that_is_strong():
    text = str(Model.on(TRIANGULAR, [exchange(1), exchange(0.1, 3)]))
    assert "shell=1): 3 in a cell\n" in text
    assert "shell=3): 3 in a cell, decoupled (mean field)" in text
    with pytest.warns(StateWarning, match=r"strong: exchange\(1, shell=2\) make up 50%"):
        Model.on(SQUARE, [exchange(-1), exchange(1, 2, mean_field=True)], frame="laboratory")


def test_a_strong_long_bond_gets_a_larger_group_of_atoms():
    model = Model.on(TRIANGULAR, [exchange(-0.4), exchange(2.8, 3)], frame="laboratory")
    assert (model.spins_per_tensor, "decoupled" in str(model)) == (2, False)


def test_a_kagome_of_large_spins_is_split_and_has_its_spin_waves():
    result = ground_state(Model.on(lattices.kagome(), [exchange(1), exchange(0.1, 2)], 2.5), 1)
    assert (result.model.d, result.order[:2]) == (6, ("120° order", (0, 0)))
    close(result.energy, -1.1 * 2.5**2, 1e-8)
    expected = spin_waves(result.model, planar(atoms=2 / 3), (1, 1, 1), (0.7, 1.9))
    close(bright(Excitation(result, pairing=True), None, (0.7, 1.9))[0], expected, 1e-6)


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: Model.on(SQUARE, exchange(1, bond=ABOVE)), "give Lattice a third vector"),
        (lambda: Lattice([(1, 0, 0), (0, 1, 0), (1, 1, 0)]), "z must not be zero"),
        (lambda: Model.on(TETRAGONAL, ring(1, [0, (0, (1, 0)), (0, (0, 0, 1))])), "two spins"),
        (
            lambda: ground_state(Model.on(SQUARE, ring(1, [0, (0, (9, 1)), (0, (1, 9))])), 2),
            "only a term on two",
        ),
        (lambda: Model.on(lattices.kagome(), exchange(1), 2, grouping=[0, 1, 2]), "Leave out"),
        (
            lambda: ground_state(Model.on(lattices.kagome(), exchange(1), (2, 2, 2.5)), 2),
            "only D = 1 is possible",
        ),
        (lambda: exchange(1, mean_field="no"), "True or False"),
        (
            lambda: Excitation(ground_state(Model.on(SQUARE, exchange(1)), 1)).lowest((1, 2, 3)),
            "third",
        ),
    ],
)
def test_mistakes_are_named(mistake, cause):
    with pytest.raises(ValueError, match=cause):
        mistake()
