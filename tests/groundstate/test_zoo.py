"""The quick cases of benchmarks/zoo.py."""

import pytest
import zoo
from helpers import close
from zoo_models import bose_hubbard, entries

from torchpeps import Excitation, ground_state

ENTRIES = entries()


@pytest.mark.parametrize(
    "name",
    [
        "ferromagnet with DM, in a field",
        "Shastry-Sutherland, J′ = 0.4",
        pytest.param("Ising along x, field 4 along y", marks=pytest.mark.slow),
        pytest.param("Ising stripes, field 2.5", marks=pytest.mark.validation),
        pytest.param("toric code, field 0.1", marks=pytest.mark.slow),
        pytest.param("honeycomb", marks=pytest.mark.validation),
    ],
)
def test_a_model_agrees_with_its_independent_value(name):
    found = zoo.run(ENTRIES[name], D=2, seed=0)
    assert (found["verdict"], found["converged"]) == ("agrees", True)


def test_a_wrong_value_would_be_noticed():
    entry = ENTRIES["ferromagnet with DM, in a field"]
    assert zoo.run(entry._replace(expected=ENTRIES["XY"].expected), 2, 1)["verdict"] == "WRONG"


@pytest.mark.validation
def test_bosons_get_their_whole_correlation_energy_and_both_gaps():
    model = bose_hubbard().model
    result = ground_state(model, 3, 8, tolerance=1e-5)
    close(result.energy, -0.413420, 2e-6)
    close(Excitation(result.peps, model, 8).lowest("G", 2).energies, [0.2138, 0.2452], 1e-3)
