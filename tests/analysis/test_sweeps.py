"""Magnetisation curves with known values."""

import numpy as np
import pytest
from helpers import close

from torchpeps import Model, analysis, lattices, terms
from torchpeps.cli.main import main


def square(field):
    return Model.on(lattices.square(), [terms.exchange(1), terms.field((0, 0, field))])


def triangular(field):
    return Model.on(lattices.triangular(), [terms.exchange(1), terms.field((0, 0, field))])


@pytest.mark.slow
def test_classical_spins_cant_in_a_straight_line_up_to_4J(tmp_path):
    fields = np.array([0, 1, 2.5, 3.999, 4.001, 5])
    found = analysis.sweep(square, field=fields, D=1, q=["G"], checkpoint=tmp_path / "run")
    close(found.magnetisation, np.minimum(fields / 8, 0.5), 1e-8)
    close(found.energy, np.where(fields < 4, -0.5 - fields**2 / 16, 0.5 - fields / 2), 1e-10)
    close(np.nanmax(found.levels[1:, 0], axis=1), fields[1:], 1e-6)  # Larmor's mode
    assert found.orders[3].name != found.orders[4].name == found.orders[5].name
    found.save(tmp_path / "sweep.npz")
    again = analysis.sweep(square, field=fields, D=1, q=["G"], checkpoint=tmp_path / "run")
    assert repr(analysis.Sweep.load(tmp_path / "sweep.npz")) == repr(again) == repr(found)
    assert found.plot().get_xlabel() == found.plot(levels=True).get_xlabel() == "field"
    with pytest.raises(ValueError, match="another run"):
        analysis.sweep(square, field=fields + 0.1, D=1, checkpoint=tmp_path / "run")


@pytest.mark.slow
def test_a_spin_flop_lies_where_the_energies_cross():
    def build(h):
        return Model.on(lattices.square(), [terms.exchange((1, 1, 1.25)), terms.field((0, 0, h))])

    fields = np.array([0.5, 1.49, 1.51, 2, 3])  # it flops at 2·√(Δ² - 1) = 1.5
    found = analysis.sweep(build, h=fields, D=1)
    close(found.magnetisation, fields / 9 * (fields > 1.5), 1e-8)


@pytest.mark.slow
def test_classical_spins_have_no_plateau():
    fields = np.array([1.3, 1.6, 1.9])
    close(analysis.sweep(triangular, field=fields, D=1).magnetisation, fields / 9, 1e-6)


@pytest.mark.slow
def test_at_D_2_the_magnetisation_is_the_energys_slope():
    found = analysis.sweep(square, field=[1.9, 2, 2.1, 4.01], D=2, workers=1)
    close(found.magnetisation[1], (found.energy[0] - found.energy[2]) / 0.2, 1e-3)
    close(found.magnetisation[3], 0.5, 1e-6)
    assert found.magnetisation[1] < 0.21  # classical spins have 0.25


@pytest.mark.validation
def test_at_D_2_the_triangular_antiferromagnet_has_its_plateau():
    found = analysis.sweep(triangular, field=[1.0, 1.6, 1.8, 2.6], D=2, workers=1)
    close(found.magnetisation[1:3], 1 / 6, 2e-3)
    assert found.magnetisation[0] < 0.15 < 0.2 < found.magnetisation[3]


def test_the_command(tmp_path):
    line = "sweep --model heisenberg --over field 1 5 3 --D 1 --quiet --out"
    assert main([*line.split(), str(tmp_path)]) == 0
    close(analysis.Sweep.load(tmp_path / "sweep.npz").magnetisation, [1 / 8, 3 / 8, 1 / 2], 1e-8)
    assert {"sweep.csv", "sweep.png"} < {x.name for x in tmp_path.iterdir()}


def test_one_argument_is_swept():
    with pytest.raises(TypeError, match="one argument"):
        analysis.sweep(square, field=[1], J=[1])
    with pytest.raises(ValueError, match="list of values"):
        analysis.sweep(square, field=1)
