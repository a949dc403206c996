"""The windows' shortcuts against the long way."""

import pytest
from helpers import close, random_cell

from torchpeps import Environment, Excitation, Model, StateWarning, lattices, models
from torchpeps import terms as couplings
from torchpeps.contraction import terms
from torchpeps.geometry.shapes import PLAQUETTE


def test_all_bonds_at_once_are_the_bonds_one_by_one(monkeypatch):
    environment, model = Environment(random_cell(), 4), models.heisenberg(jy=0.5, field=0.3)
    at_once = environment.energy(model)
    monkeypatch.setattr("torchpeps.runtime.memory._CACHE_BYTES", 1)
    close(environment.energy(model), at_once, 1e-14)


@pytest.mark.filterwarnings("ignore:no gradient flows")
def test_copies_together_are_the_copies_one_by_one(monkeypatch):
    """The rows along y hold no term, and the bonds along x and y take different strings."""
    lines = [
        couplings.exchange(1.0, bond=(0, 0, (1, 0))),
        couplings.exchange((0, 0, 0.6), bond=(0, 0, (0, 1))),
        couplings.exchange(0.3, bond=(0, 0, (2, 0))),
    ]
    model = Model.on(lattices.square(), lines, frame="laboratory")

    def results():
        excitation = Excitation(random_cell(), model, 3, adjust_chi=False)
        with pytest.warns(StateWarning, match="far from stationary"):
            level = excitation.single_mode_energy(None, (0.4, 1.3))
        return [float(Environment(random_cell(), 3).energy(model).detach()), float(level)]

    together = results()
    monkeypatch.setattr("torchpeps.runtime.memory._CACHE_BYTES", 1)
    close(results(), together, 1e-9)


@pytest.mark.parametrize("build", [models.triangular, lambda: models.jq(1)])
def test_strings_that_end_in_one_half_are_merged_and_give_the_same_energy(monkeypatch, build):
    environment = Environment(random_cell(), 4)
    merged = environment.energy(build())
    monkeypatch.setattr(terms, "_merged", lambda *level: level)
    close(environment.energy(build()), merged, 1e-13)


def test_a_rotating_frame_takes_no_more_products_than_the_laboratorys():
    """The identity, three operators on either site, and three for their bond."""
    model = models.triangular()
    strings = terms.Terms.of(model.local, model.cell).windows[PLAQUETTE][0]
    assert strings.coefficients.shape == (10, 10)
