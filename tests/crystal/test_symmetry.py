"""Crystal files and symmetric terms, against what is known of these structures."""

import re
import sys
from math import pi

import numpy as np
import pytest
from helpers import ROOT, close, published
from hypothesis import given
from hypothesis import strategies as st

from torchpeps import Excitation, Lattice, Model, StructureFactor, ground_state, lattices, models
from torchpeps.models.files import load
from torchpeps.terms import anisotropy, dm, exchange, field

LAYER = ROOT / "tests/crystal/layer.cif"


def shared(name):
    return published(f"../crystals/{name}")


def bond_classes(lattice):
    found = re.findall(r"length ([\d.]+), (\d+) in a cell(, between layers)?", str(lattice))
    return [(float(length), int(count), bool(across)) for length, count, across in found]


def matrices(lattice, lines, spin=0.5):
    placed = (x for line in lines for x in line.placed(lattice, [spin] * len(lattice)))
    return {x.sites: x.matrix for x in placed}


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for sites, matrix in expected.items():
        close(found[sites], matrix, 1e-12)


def crystal(tmp_path, cell, atoms, group="P 1"):
    names = ["length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma"]
    lines = ["data_x", *(f"_cell_{name} {x}" for name, x in zip(names, cell, strict=True))]
    lines += [f"_symmetry_space_group_name_H-M '{group}'", "loop_", "_atom_site_label"]
    lines += [*(f"_atom_site_fract_{axis}" for axis in "xyz"), *atoms]
    (file := tmp_path / "x.cif").write_text("\n".join(lines))
    return file


def test_iron_iodide_in_a_centred_cell():
    lattice = Lattice.from_cif(shared("FeI2_orth.cif"), "Fe")
    assert len(lattice) == 1
    assert "P-3m1 (no. 164)" in str(lattice)
    first = [(4.05, 3, False), (6.76, 1, True), (7.015, 3, False)]
    assert bond_classes(lattice)[:5] == [*first, (7.88, 6, True), (8.1, 3, False)]
    assert (
        "[[A, 0, 0], [0, B, D], [0, D, C]] and no DM" in str(lattice).split("length 4.05")[1][:90]
    )
    # The file's b is √3·a, so its (0, 1, 0) is an M point, and (1, 1, 0) a Bragg peak.
    close(lattice.zone.cartesian(lattice.rlu(0, 1, 0)), [0, 2 * pi / 7.014806, 0], 1e-6)
    close(np.exp(1j * np.array(lattice.rlu(1, 1, 0))), 1, 1e-9)


def test_the_buckled_layer_of_erbium_oxybromide():
    lattice = Lattice.from_cif(shared("ErOBr.cif"), "Er1")
    close(np.ptp(lattice.positions[:, 2]), 2 * 0.13887 * 8.18807, 1e-9)
    assert bond_classes(lattice)[:3] == [(3.51, 4, False), (3.781, 4, False), (5.347, 4, False)]
    assert len(matrices(lattice, [dm((0, 0.1, 0), bond=(0, 0, (1, 0)), symmetric=True)])) == 4
    with pytest.raises(ValueError, match="forbids.*no DM vector"):  # an inversion swaps the two
        Model.on(lattice, [dm((0, 0, 0.1), bond=(0, 1, (1, 1)), symmetric=True)])


@pytest.mark.parametrize(
    ("name", "ion", "cause"),
    [
        ("ZnFe2O4_jana.cif", "Fe", "not layered"),
        ("TbSb_isodistort.mcif", "Tb", "not layered"),
        ("alpha_quartz.cif", "Fe", "no ion 'Fe'; its atoms are Si"),
    ],
)
def test_files_without_such_a_layer(name, ion, cause):
    with pytest.raises(ValueError, match=cause):
        Lattice.from_cif(shared(name), ion)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r").encode("utf-16"),
        lambda text: (text + "# Ångström\n").encode("cp1252"),
        lambda text: text.replace("3.70", "3.70(2)").replace("0.24", "0.24(1)").encode(),
        lambda text: text.replace("0.3333 0.6667", "0.333 0.667").encode(),
        lambda text: text.replace("0.3333 0.6667", "0.33 0.67").encode(),
    ],
)
def test_the_form_of_a_file_changes_nothing(tmp_path, change):
    (tmp_path / LAYER.name).write_bytes(change(LAYER.read_text()))
    assert str(Lattice.from_cif(tmp_path / LAYER.name, "ni")) == str(Lattice.from_cif(LAYER, "Ni"))


def test_the_other_atoms_count_for_the_symmetry(tmp_path):
    def twisted(*others):
        file = crystal(tmp_path, (4, 4, 9, 90, 90, 90), ["Cu1 0 0 0", *others])
        return matrices(
            Lattice.from_cif(file, "Cu"), [dm((0, 1, 0), bond=(0, 0, (1, 0)), symmetric=True)]
        )

    by_hand = [dm((0, 1, 0), bond=(0, 0, (1, 0))), dm((-1, 0, 0), bond=(0, 0, (0, 1)))]
    assert_same(twisted("O1 0 0 0.2"), matrices(lattices.square(), by_hand))
    with pytest.raises(ValueError, match="forbids"):
        twisted("O1 0 0 0.2", "O2 0 0 0.8")


def test_layers_that_are_centred_or_lie_across_another_axis(tmp_path):
    stacked = Lattice.from_cif(
        crystal(tmp_path, (3.8, 3.8, 13, 90, 90, 90), ["Cu1 0 0 0"], "I 4/m m m"), "Cu"
    )
    close(abs(stacked.stacking), [1.9, 1.9, 6.5], 1e-9)
    close(np.exp(1j * np.array(stacked.rlu(1, 0, 1))), 1, 1e-9)
    sideways = Lattice.from_cif(crystal(tmp_path, (11, 4, 5, 90, 90, 90), ["Cu1 0 0 0"]), "Cu")
    close(
        sideways.rlu(0.1, 0.2, 0.3),
        sideways.rlu(0.1, 0, 0) + 2 * pi * np.array([0.2, 0.3, 0]),
        1e-9,
    )


def test_a_missing_reader_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "gemmi", None)
    with pytest.raises(ImportError, match=r"gemmi.*torchpeps\[cif\]"):
        Lattice.from_cif(LAYER, "Ni")


def test_kitaev_gamma_from_one_bond():
    K, J, gamma = -5, -0.5, 2.5
    z_bond = np.array([[J, gamma, 0], [gamma, J, 0], [0, 0, J + K]])
    crystal = models.kitaev(K, J, gamma).crystal
    found = matrices(crystal.lattice, [exchange(z_bond, bond=(0, 1, (0, 0)), symmetric=True)])
    assert_same(found, {x.sites: x.matrix for x in crystal.sums})
    axes = crystal.lattice.spin_axes
    line = exchange(axes.T @ z_bond @ axes, bond=(0, 1, (0, 0)), symmetric=True)
    assert len(matrices(lattices.honeycomb(), [line])) == 3


def test_a_kagomes_dm_vectors_circulate_alike_round_every_triangle():
    kagome = lattices.kagome()
    triangles = [(0, 2, (0, 0)), (2, 1, (0, 0)), (1, 0, (0, 0))]
    triangles += [(0, 2, (-1, 0)), (2, 1, (1, 1)), (1, 0, (0, -1))]
    found = matrices(kagome, [dm((0, 0, 0.2), bond=triangles[0], symmetric=True)])
    assert_same(found, matrices(kagome, [dm((0, 0, 0.2), bond=triangles)]))
    with pytest.raises(ValueError, match=r"DM vector \(0, 0, X\)"):
        Model.on(kagome, [dm((0.1, 0, 0.2), bond=triangles[0], symmetric=True)])


def test_local_axes_turn_with_the_atoms():
    kagome = lattices.kagome()
    places = np.array([kagome.cartesian((atom, (0, 0))) for atom in range(3)])
    inward = places.mean(0) - places
    by_hand = [anisotropy(-1, axis, atom) for atom, axis in enumerate(inward)]
    found = matrices(kagome, [anisotropy(-1, inward[0], symmetric=True)], spin=1)
    assert_same(found, matrices(kagome, by_hand, spin=1))


def test_mistakes_with_symmetric_terms():
    square = lattices.square()
    with pytest.raises(ValueError, match="needs the one bond"):
        exchange(1, symmetric=True)
    with pytest.raises(ValueError, match="only one member of each class"):
        Model.on(square, [exchange(1, bond=square.bonds(), symmetric=True)])
    with pytest.raises(
        ValueError, match=r"allowed form is the exchange \[\[A, 0, 0\], \[0, B, 0\]"
    ):
        Model.on(square, [exchange(np.ones((3, 3)), bond=(0, 0, (1, 0)), symmetric=True)])


def test_a_toml_model_from_a_crystal_file_in_its_own_units(tmp_path):
    (tmp_path / "layer.cif").write_bytes(LAYER.read_bytes())
    (tmp_path / "model.toml").write_text(
        'cif = "layer.cif"\nions = "Ni"\nspin = 1\n[[field]]\nh = [0, 0, 0.5]\n'
        "[[exchange]]\nJ = -1\nbond = [0, 0, [1, 0]]\nsymmetric = true\n"
    )
    model = load(tmp_path / "model.toml")
    by_hand = Model.on(model.crystal.lattice, [exchange(-1), field((0, 0, 0.5))], 1)
    assert model.describe()["fingerprint"] == by_hand.describe()["fingerprint"]
    found = Excitation(ground_state(model, 1)).structure_factor(
        None, [(0, 0, 1), (0.5, 0, 1)], 9, rlu=True
    )
    close(found.bands().energies[:, 0], 4.5 - 4 * (2 * pi * found.rlu[:, 0]).cos(), 1e-8)
    found.save(tmp_path / "s.npz")
    found = StructureFactor.load(tmp_path / "s.npz")
    assert list(found.labels.values()) == ["(0, 0, 1)", "(0.5, 0, 1)"]
    assert found.plot().get_ylabel() == "ω (meV)"
    found.to_csv(tmp_path / "s.csv")
    close(np.loadtxt(tmp_path / "s.csv", delimiter=",", skiprows=1)[-1, -3:], [0.5, 0, 1], 1e-12)


@given(st.integers(0, 1000))
def test_the_images_do_not_depend_on_which_bond_is_given(seed):
    a, b, c, d = np.random.default_rng(seed).normal(size=4)
    lattice, J = lattices.triangular(), np.array([[a, 0, 0], [0, b, d], [0, d, c]])
    turn = np.array([[-0.5, -(0.75**0.5), 0], [0.75**0.5, -0.5, 0], [0, 0, 1]])
    first = exchange(J, bond=(0, 0, (1, 0)), symmetric=True)
    other = exchange(turn @ J @ turn.T, bond=(0, 0, (0, 1)), symmetric=True)
    assert_same(matrices(lattice, [first]), matrices(lattice, [other]))
