"""D = 1 against spin-wave theory: formulas, an oracle, and the examples of SpinW and Sunny."""

import math
import warnings
from math import pi

import numpy as np
import pytest
import torch
from helpers import SZ, close
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from spin_wave_oracle import spin, spin_waves

from torchpeps import (
    PEPS,
    Environment,
    Excitation,
    Lattice,
    Model,
    StateWarning,
    Zone,
    ground_state,
    lattices,
    terms,
)
from torchpeps.excitations.direct.level_solver import LevelSolver
from torchpeps.excitations.operators.chi_sequence import ChiSequence
from torchpeps.excitations.recipe import Recipe

J, CHAIN = terms.exchange, (0, 0, (1, 0))


def bright(excitation, path, **options):
    return excitation.structure_factor(None, path, **options).bands(1e-3).energies


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_random_magnets_agree_with_the_oracle(seed):
    random = np.random.default_rng(seed)
    count = 1 + seed % 4
    spins = random.choice([0.5, 1, 1.5], count).tolist()
    lattice = Lattice([(1, 0), (0.3, 1.1)], random.uniform(size=(count, 2)))
    lines, bonds, onsite = [], [], []
    for n, size in enumerate(spins):
        field, anisotropy = 3 * random.normal(size=3), 0.3 * random.normal(size=(3, 3))
        anisotropy, field = anisotropy + anisotropy.T, field * (1 + 4 / np.linalg.norm(field))
        lines += [terms.field(field, n), terms.anisotropy(anisotropy, atoms=n)]
        square = np.einsum("ab,aij,bjk->ik", anisotropy, spin(size), spin(size))
        onsite.append(square - np.tensordot(field, spin(size), 1))
        for cell in (1, 0), (int(random.integers(-2, 3)), 1 + n % 2):
            other, matrix = int(random.integers(count)), 0.3 * random.normal(size=(3, 3))
            lines.append(J(matrix, bond=(n, other, cell)))
            way = lattice.cartesian((other, cell)) - lattice.cartesian((n, (0, 0)))
            bonds.append((n, other, way, matrix))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the decoupled terms are strong")
        model = Model.on(lattice, lines, spins, frame="laboratory")
    phases = random.uniform(-5, 5, (3, 2))
    found = Excitation.of(model, D=1).structure_factor(None, phases.tolist())
    for n, q in enumerate(lattice.zone.wave_vectors(phases)):
        energies, tensors, _ = spin_waves(spins, onsite, bonds, np.zeros((count, 3)), q)
        seen = found.weights[n] > 1e-13
        partners = abs(found.energies[n, seen].numpy()[:, None] - energies).argmin(1)
        close(found.energies[n, seen], energies[partners], 1e-8)
        close(found.tensor[n, seen], tensors[partners], 1e-8)
        close(found.tensor[n].sum(0), tensors.sum(0), 1e-8)


def test_the_honeycomb_antiferromagnet_has_one_band_with_the_lattices_symmetry():
    x = Excitation.of(Model.on(lattices.honeycomb(), [J(1)]), D=1)
    close(bright(x, [(pi, 0), (0, pi), (pi, pi)]), [[2**0.5]] * 3, 1e-10)
    assert "group" not in repr(x.lowest("M")) + repr(x.ground_state)
    close(x.velocity("G").value, 1.5 / 6**0.5, 1e-7)
    close(x.static_structure_factor(None, "K"), 0.5, 1e-12)
    close(x.single_mode_energy(None, "K"), 1.5, 1e-12)
    close(x.susceptibility(None, "K"), 2 * 0.5 / 1.5, 1e-10)
    close(Environment(x.peps).energy(x.model), -0.375, 1e-12)
    h, n = x.matrices("K")
    close(torch.linalg.eigvalsh(n), [0, 0, 1, 1], 1e-12)
    close(h, 1.5 * n, 1e-12)
    assert x.chi == 1


def test_the_kagome_antiferromagnet_and_its_flat_band():
    x = Excitation.of(Model.on(lattices.kagome(), [J(1), J(0.2, 2)], spin=1), D=1)
    levels = bright(x, [(pi, 0), (0, pi), (pi, pi)])
    close(levels, [1.6, 2.4, 6.4**0.5], 1e-10)
    corners = [
        [(0, 1, (0, 0)), (1, 2, (0, 0)), (2, 0, (0, 0))],
        [(0, 1, (0, 1)), (1, 2, (-1, -1)), (2, 0, (1, 0))],
    ]
    twists = terms.dm((0, 0, -0.1), bond=[bond for triangle in corners for bond in triangle])
    x = Excitation.of(Model.on(lattices.kagome(), [J(1), twists], spin=0.5), D=1)
    energies = x.structure_factor(None, [(0.4, 1.3), (2, 0.1), (pi, 1)]).energies.nan_to_num()
    flat = 0.5 * (18 * 0.1**2 + 6 * 3**0.5 * 0.1) ** 0.5  # Yildirim and Harris, PRB 73, 214446
    close((energies - flat).abs().amin(1), 0, 1e-10)


def test_a_shallow_spiral_and_a_faint_canting_are_exact():
    found = ground_state(Model.on(lattices.square(), [J(-1), J(0.2505, bond=(0, 0, (2, 0)))]), 1)
    assert found.order.name == "spiral"
    close(np.cos(found.model.crystal.frame.pitch), [1 / 1.002, 1], 1e-10)
    x = Excitation.of(Model.on(lattices.square(), [J(1), terms.field((0, 0, 3.9999))]), D=1)
    close(Environment(x.peps).order(x.model).moments[:, 2], 3.9999 / 8, 1e-10)
    close(bright(x, ["G"]), 3.9999, 1e-10)


def test_an_incommensurate_spiral_has_its_goldstone_modes_and_survives_a_file(tmp_path):
    model = Model.on(lattices.square(), [J(-1), J(0.4, bond=(0, 0, (2, 0)))])
    x, k = Excitation.of(model, D=1), math.acos(1 / 1.6)
    x.peps.save(tmp_path / "state.npz")
    x.zone().save(tmp_path / "zone.npz")

    def exchange(qx, qy):
        return -2 * np.cos(qx) - 2 * np.cos(qy) + 0.8 * np.cos(2 * qx)

    mean = (exchange(k + 0.5, 1) + exchange(k - 0.5, 1)) / 2
    expected = 0.5 * ((mean - exchange(k, 0)) * (exchange(0.5, 1) - exchange(k, 0))) ** 0.5
    again = Excitation(PEPS.load(tmp_path / "state.npz"), model, pairing=True)
    for source in x, again, Zone.load(tmp_path / "zone.npz"):
        close(source.spectrum((0.5, 1)).energies, expected, 1e-11)
        close(source.dispersion([(0, 0), (k, 0)]).energies, 0, 1e-6)


def test_dimers_stay_the_unit_and_say_so():
    lattice = lattices.shastry_sutherland()
    dimers = Excitation.of(Model.on(lattice, [J(1), J(0.4, 2), terms.field((0, 0, 0.1))]), D=1)
    close(dimers.lowest("X", 2).energies, 0.9, 1e-12)
    assert "a group of 2" in repr(dimers.lowest("X"))
    assert "a group of 2" in repr(dimers.ground_state)
    ordered = ground_state(Model.on(lattice, [J(0.5), J(1, 2)]), 1)
    close(ordered.energy, -0.5 + 0.5 / 8, 1e-12)
    given_group = Model.on(lattices.honeycomb(), [J(1)], grouping=[0, 1])
    grouped = ground_state(given_group, 1)
    assert grouped.energy < -0.4
    # A state that an earlier release stored has no record of its units, and keeps its levels.
    del grouped.peps.metadata["by_atom"], grouped.peps.metadata["angles"]
    stored = Excitation(grouped.peps, Model.on(lattices.honeycomb(), [J(1)]), pairing=True)
    close(stored.lowest((pi, pi)).energies, 3**0.5, 1e-9)


def test_an_instability_is_reported_although_two_cells_share_a_tensor():
    model = Model.on(lattices.triangular(), [J(-1), J(0.8, 3)], frame="laboratory")
    assert model.spins_per_tensor == 2
    up = PEPS(torch.eye(4, dtype=torch.float64)[0].view(4, 1, 1, 1, 1))
    with pytest.warns(StateWarning, match="unstable"):
        lowest = Excitation(up, model, pairing=True).dispersion([(1, 1)]).energies
    close(
        lowest,
        (3 - 2 * math.cos(1) - math.cos(2)) - 0.8 * (3 - 2 * math.cos(2) - math.cos(4)),
        1e-12,
    )


def test_cells_and_terms_that_no_larger_tensor_holds():
    side = [(x / 7, y / 2) for x in range(7) for y in range(2)]
    lattice = Lattice([(7, 0), (0, 2)], side)
    model = Model.on(lattice, [J(-1), terms.field((0, 0, 0.1))], spin=2.5, frame="laboratory")
    energy = 0.1 + 5 * (2 - math.cos(0.4) - math.cos(1.3))
    close(bright(Excitation.of(model, D=1), [(2.8, 2.6)]), energy, 1e-10)
    with pytest.raises(ValueError, match="only D = 1 is possible"):
        ground_state(model, 2)
    triple = terms.operator(-torch.kron(SZ, torch.kron(SZ, SZ)), [0, (0, (3, 0)), (0, (7, 1))])
    model = Model.on(lattices.square(), [J(-1), triple])
    close(bright(Excitation.of(model, D=1), ["X"]), 2 + 3 / 4, 1e-10)


def test_spin_waves_follow_the_order_of_a_peps_and_are_drawn_over_its_picture(magnons):
    waves = magnons.spin_waves()
    close(waves.lowest((1, 2)).energies, (4 - (math.cos(1) + math.cos(2)) ** 2) ** 0.5, 1e-12)
    ax = waves.structure_factor(None, "G,X", 9, omega=(0, 1.5)).plot()
    ax.set_title("mine")
    limits = ax.axis()
    waves.structure_factor(None, "G,X", 9).bands().plot(ax)
    assert (ax.get_title(), ax.axis(), len(ax.lines)) == ("mine", limits, 1)
    pyplot.close()


def test_spin_waves_warn_if_classical_spins_leave_the_order():
    pattern = [[0, 1, 2], [2, 0, 1], [1, 2, 0]]
    model = Model.on(lattices.triangular(), [J(1), terms.field((0, 0, 1.2))], frame="laboratory")
    tensors = torch.zeros(3, 2, 2, 2, 2, 2, dtype=torch.float64)
    tensors[[0, 1, 2], [0, 0, 1], 0, 0, 0, 0] = 1
    with pytest.warns(StateWarning):
        plateau = Excitation(PEPS(list(tensors), pattern), model, chi=2)
    with pytest.warns(StateWarning, match="do not keep the order of the PEPS .up-up-down"):
        plateau.spin_waves()


@pytest.mark.parametrize("pairing", [False, "full"])
def test_the_contracted_operators_give_the_same_levels(pairing):
    """The route of every larger D, on a state whose levels are known."""
    lines = [J(np.diag([1, 0.7, 0.4])), terms.dm((0.1, 0.2, 0), bond=CHAIN), terms.field((1, 2, 6))]
    found = ground_state(Model.on(lattices.square(), lines, 1, frame="laboratory"), 1)
    recipe = Recipe.checked(1, pairing=pairing).about(found.peps, found.model)
    chis = ChiSequence(found.peps, found.model, recipe, None, None)
    chis._fit_memory()
    contracted = LevelSolver(chis).spectrum((0.4, 1.3))
    closed = Excitation(found, pairing=pairing).spectrum((0.4, 1.3))
    close(contracted.energies, closed.energies, 1e-9)
    close(contracted.weights("Sy"), closed.weights("Sy"), 1e-9)


@pytest.mark.parametrize(
    ("size", "couplings"), [(1, (1, -0.1, 0)), (0.5, (138.3 - 19, 2 - 9.5, 2))], ids=["4", "11"]
)
def test_the_square_antiferromagnets_of_spinws_tutorials(size, couplings):
    """Tutorial 11 is La₂CuO₄, whose formula is that of Coldea and others, PRL 86, 5377."""
    lines = [J(x, shell) for shell, x in enumerate(couplings, 1) if x]
    first, second, third = couplings
    momenta = np.array([(pi, 0), (1.5 * pi, 0.5 * pi), (0.4, 1.3)])
    x, y = np.cos(momenta.T)
    a = first - second * (1 - x * y) - third * (2 - x**2 - y**2)
    expected = 4 * size * np.sqrt(a**2 - (first * (x + y) / 2) ** 2)
    found = Excitation.of(Model.on(lattices.square(), lines, size), D=1)
    close(bright(found, momenta.tolist())[:, 0], expected, 1e-9)


def test_the_kagome_ferromagnet_of_spinws_tutorial_5():
    found = Excitation.of(Model.on(lattices.kagome(6), [J(-1)], spin=1), D=1)
    close(found.ground_state.energy, -2, 1e-12)
    root = (3 + 2 * np.cos([0.4, 1.3, 1.7]).sum()) ** 0.5
    close(found.spectrum((0.4, 1.3)).energies[:3], [3 - root, 3 + root, 6], 1e-10)
