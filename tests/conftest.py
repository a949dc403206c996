import gc

import matplotlib
import pytest
from hypothesis import Phase, settings

from torchpeps import PEPS, Excitation, ground_state, models

matplotlib.use("agg")
# Shrinking a failure would repeat a slow computation for minutes.
settings.register_profile(
    "quick", max_examples=5, deadline=None, derandomize=True, database=None, phases=[Phase.generate]
)
settings.load_profile("quick")


def pytest_collection_finish():
    gc.freeze()  # the collector would otherwise go through all of torch's objects again and again


@pytest.fixture(scope="session")
def neel():
    """The optimal D = 2 Heisenberg state. Shared, so not to be changed."""
    return PEPS.load("heisenberg-D2")


@pytest.fixture(scope="session")
def magnons(neel):
    return Excitation(neel, models.heisenberg(), chi=16)


@pytest.fixture(scope="session")
def paramagnet():
    """The cheapest ground state that is no product: Ising's model deep in its field."""
    return ground_state(models.ising(8.0), 2, chi=4)


@pytest.fixture
def searching(monkeypatch):
    """`lowest` then iterates even where building the matrices would be cheaper."""
    monkeypatch.setattr("torchpeps.excitations.direct.lowest.SMALL_SECTOR", 0)
