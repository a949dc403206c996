"""CIF files and TB2J's exchange.out, with the traps that public files have."""

from pathlib import Path

import numpy as np
import pytest
from helpers import close

from torchpeps import Excitation, Lattice, Model, terms

HERE = Path(__file__).parent
PNICTIDE, COPPER = ((HERE / f"{x}.cif").read_text() for x in ("origin_1", "two_valences"))
GROUP = "_symmetry_space_group_name_H-M 'P 4/m m m'"


@pytest.fixture
def read(tmp_path):
    def lattice(text, ions, **options):
        (tmp_path / "typed.cif").write_text(text, encoding="utf-8")
        return Lattice.from_cif(tmp_path / "typed.cif", ions, **options)

    return lattice


def bond_length(lattice):
    i, j, cell = lattice.bonds()[0]
    return np.linalg.norm(lattice.cartesian((j, cell)) - lattice.cartesian((i, (0, 0))))


def magnons(model, path):
    return Excitation.of(model, 1).structure_factor(None, path, rlu=True).bands(0.01).energies


def test_the_origin_follows_from_multiplicities_or_distances(read):
    bare = PNICTIDE.replace("_atom_site_symmetry_multiplicity\n", "").replace(" 2 0 ", " 0 ")
    for text in PNICTIDE, bare:
        close(bond_length(read(text, "Fe")), 2.850, 1e-3)
    with pytest.raises(ValueError, match="origin choices 1 and 2"):
        read(bare.split("La1")[0] + "Fe1 Fe 0 0 0.5\n", "Fe")


def test_a_charge_picks_its_sites(read):
    assert str(read(COPPER, "Cu2+")) == str(read(COPPER, "Cu2")) != str(read(COPPER, "Cu1+"))


def test_a_site_that_holds_few_of_the_ions_is_left_out():
    with pytest.warns(UserWarning, match="partly occupied") as caught:
        lattice = Lattice.from_cif(HERE / "antisite.cif", "Ir")
    assert any("left out" in str(x.message) for x in caught)
    assert (len(lattice), len(lattice.bonds())) == (2, 3)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (GROUP, f"{GROUP}\n_publ_contact_author_name Müller\n_publ_section_title ‘Two kinds’"),
        ("_cell_length_", "_cell.length_"),
        (GROUP, "_space_group_IT_number 123"),
        (GROUP, "loop_\n_space_group_symop_operation_xyz\nx,y,z\nx,2x-y,z\n-x,-y,z+5/5"),
    ],
)
def test_ways_to_write_one_crystal(read, old, new):
    close(bond_length(read(COPPER.replace(old, new), "Cu1")), 3.9, 1e-9)


def test_a_magnetic_cell_is_announced(read):
    parent = "_parent_space_group.child_transform_Pp_abc 'a,b,2c;0,0,0'"
    with pytest.warns(UserWarning, match="file's own cell"):
        read(COPPER.replace(GROUP, f"{GROUP}\n{parent}"), "Cu2")


def test_symmetry_joins_layers_that_a_glide_relates():
    lattice = Lattice.from_cif(HERE / "glide.cif", "Ru")
    between = terms.exchange(-0.2, bond=(0, 0, (0, 0, 1)), symmetric=True)
    model = Model.on(lattice, [terms.exchange(-1), terms.field((0, 0, 0.5)), between])
    close(magnons(model, [(0, 0, 0.5), (0, 0, 1)]), [[0.9], [1.3]], 1e-9)


def test_layers_that_are_not_the_shortest_bonds_can_be_named(read):
    text = COPPER.replace("_c 12.0", "_c 3.0").replace("Cu2 Cu2+ 0 0 0.36", "")
    lattice = read(text, "Cu", layer=(0, 0, 1))
    close(lattice.stacking, [0, 0, 3], 1e-9)
    close(bond_length(lattice), 3.9, 1e-9)
    with pytest.raises(ValueError, match="layer"):
        read(text, "Cu", layer=(0, 0, 0))


def test_layers_that_only_a_screw_axis_relates_can_couple(read):
    screw = "loop_\n_space_group_symop_operation_xyz\nx,y,z\n-x,-y,z+1/2"
    text = COPPER.replace(GROUP, screw).replace("0 0 0.36", "0.1 0.2 0\nO1 O 0.3 0.1 0.1")
    lattice = read(text, "Cu2", layer=(0, 0, 1))
    between = terms.exchange(-0.2, bond=(0, 1, (0, 0, 0)), symmetric=True)
    lines = [terms.exchange(-1), terms.field((0, 0, 0.5)), between]
    close(magnons(Model.on(lattice, lines), [(0, 0, 0), (0, 0, 1)]), [[0.5], [0.9]], 1e-9)


def exchange_out(bonds):
    """A square layer of Cr, with J_iso, a DM vector along z and J_ani's zz for each bond."""
    lines = ["=" * 40, "Cell (Angstrom):", "4.0 0.0 0.0", "0.0 4.0 0.0", "0.0 0.0 20.0", "=" * 40]
    lines += ["Atoms:", "(Note: charge and magmoms only count the wannier functions.)"]
    lines += ["Atom_number x y z w_charge w_magmom", "Cr1 0.0 0.0 0.0 4.1 3.0"]
    lines += ["I1 2.0 2.0 1.0 5.6 0.0", "Total 9.7 3.0", "=" * 40, "Exchange:"]
    lines += ["    i      j          R        J_iso(meV)          vector          distance(A)"]
    for (x, y), (isotropic, twist, axial) in bonds.items():
        for sign in 1, -1:
            a, b = sign * x, sign * y
            lines += [
                "-" * 40,
                f"Cr1 Cr1 ({a:3}, {b:3}, 0) {isotropic:.4f} ({4 * a:.3f}, {4 * b:.3f}, 0.0) 4.0",
                f"J_iso: {isotropic:.4f}",
                f"[Testing!] DMI: ( 0.0000  0.0000 {sign * twist:.4f})",
                f"[Testing!]J_ani:\n[[0. 0. 0.]\n [0. 0. 0.]\n [0. 0. {axial}]]",
            ]
    return "\n".join(lines)


def test_tb2j_counts_each_bond_twice_for_unit_vectors(tmp_path):
    spin, file = 1.5, tmp_path / "exchange.out"
    file.write_text(exchange_out({(1, 0): (2.0, 0.3, 0.25), (0, 1): (1.0, 0.0, 0.25)}))
    model, size = Model.from_tb2j(file, spin, terms=[terms.field((0, 0, 1))]), -2 / spin**2
    lines = [
        terms.exchange(size * np.array([2, 2, 2.25]), bond=(0, 0, (1, 0))),
        terms.exchange(size * np.array([1, 1, 1.25]), bond=(0, 0, (0, 1))),
        terms.dm((0, 0, size * 0.3), bond=(0, 0, (1, 0))),
        terms.field((0, 0, 1)),
    ]
    path = [(0, 0), (0.2, 0.1), (-0.2, 0.1)]
    found = magnons(model, path)
    close(found, magnons(Model.on(Lattice(4 * np.eye(2)), lines, spin), path), 1e-9)
    close(found[0], 1 + 4 * 0.5 / spin, 1e-9)
    assert model.unit == "meV"
    file.write_text(file.read_text().replace("Exchange:", ""))
    with pytest.raises(ValueError, match="has the sections"):
        Model.from_tb2j(file, spin)
