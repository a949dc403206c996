"""The sample that neutrons see: its g, its domains and its form factor."""

from math import pi

import numpy as np
import periodictable
import pytest
from helpers import close
from scipy.spatial.transform import Rotation

from torchpeps import Excitation, Model, StructureFactor, Zone, ground_state, lattices
from torchpeps.crystal.form_factors import form_factor
from torchpeps.terms import exchange, field, zeeman

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
UNIT = 0.07265  # (γ·r₀/2)² in barns
COPPER = periodictable.Cu.magnetic_ff[2]


def magnet(*lines, a=4.0):
    return Excitation(ground_state(Model.on(lattices.square(a), lines), 1), pairing=True)


@pytest.fixture(scope="module")
def polarised():
    return magnet(exchange(-1), zeeman((0, 0, 5), g=(3, 4, 5)))


def weight(source, **sample):
    return source.neutron_intensity(["X"], **sample).weights.sum()


def test_the_mean_over_spin_domains_leaves_g_with_the_crystal():
    close(weight(magnet(exchange(1)), g=(2, 2, 6), domains="spin"), 0.4844, 1e-4)


@pytest.mark.slow
def test_that_mean_is_the_one_over_many_turned_magnets():
    g, q = [[2, 0.5, 0], [0.5, 3, 1], [0, 1, 6]], [(1.1, 2.3)]
    directions = Rotation.create_group("T").apply((0.3, 0.5, 0.8))  # enough for a quadratic form
    each = [
        magnet(exchange(-1), field(x)).neutron_intensity(q, g=g).weights.sum() for x in directions
    ]
    found = magnet(exchange(-1)).neutron_intensity(q, g=g, domains="spin")
    close(found.weights.sum(), np.mean(each), 1e-9)


def test_neutrons_see_the_g_of_the_zeeman_term_and_results_record_it(polarised, tmp_path):
    polarised.zone().save(tmp_path / "zone.npz")
    for source in polarised, Zone.load(tmp_path / "zone.npz"):
        close(weight(source), UNIT * 4**2 / 4, 1e-4)
        close(weight(source, g=2), UNIT, 1e-4)
    polarised.neutron_intensity(["X"], ion="Cu2+", domains=4, qz=0.3).save(tmp_path / "s.npz")
    record = StructureFactor.load(tmp_path / "s.npz").parameters
    assert [record[name] for name in ("g", "ion", "domains", "qz")] == [[3, 4, 5], "Cu2+", 4, 0.3]
    with pytest.raises(ValueError, match="several g"):
        weight(magnet(exchange(-1), zeeman((0, 0, 5)), zeeman((0, 0, 1), g=3)))


@pytest.mark.parametrize(
    "ion",
    [
        *("Cu2+", "Cu²⁺", "MCu2", "cu+2", "Cu++"),
        COPPER.j0,
        COPPER.j0_Q,
        lambda q: float(COPPER.j0_Q(float(q))),
        [list(COPPER.j0)],
    ],
)
def test_every_way_to_give_an_ion(polarised, ion):
    close(weight(polarised, ion=ion) / weight(polarised), COPPER.j0_Q(pi / 4) ** 2, 1e-12)


def test_a_rare_earth_is_told_of_its_orbital_moment():
    with pytest.warns(UserWarning, match="orbital=True"):
        plain = form_factor("Yb3+", None)(np.array([0, 3.0]))
    full, table = form_factor("Yb3+", True)(np.array([0, 3.0])), periodictable.Yb.magnetic_ff[3]
    close(full[1], table.j0_Q(3) + (2 / (8 / 7) - 1) * table.j2_Q(3), 1e-12)
    close((plain / full) ** 2, [1, 0.86], 0.01)
    close(form_factor("Gd3+", True)(np.ones(1)), form_factor("Gd3+", None)(np.ones(1)), 1e-12)
    erbium = periodictable.Er.magnetic_ff[3]
    close(form_factor("Er3+", True)(2.0), erbium.j0_Q(2) + (2 / 1.2 - 1) * erbium.j2_Q(2), 1e-12)


def test_doubtful_samples_get_a_warning(polarised):
    with pytest.warns(UserWarning, match="neutral atom"):
        close(weight(polarised, ion="Cu"), weight(polarised, ion="Cu0"), 0)
    with pytest.warns(UserWarning, match="need lengths in Å"):
        weight(magnet(exchange(-1), a=1), ion="Cu2+")


@pytest.mark.parametrize(
    ("sample", "cause"),
    [
        *(({"ion": x}, "takes a function of .Q.") for x in ("Ce3+", "Ir4+", "Ru3+", "copper")),
        ({"ion": (1, 2)}, "coefficients"),
        ({"ion": lambda q: q * np.nan}, "NaN"),
        ({"ion": "Eu3+", "orbital": True}, "no moment"),
        ({"orbital": True}, "give ion="),
        ({"broadening": 0.1, "resolution": 0.2}, "one or the other"),
        ({"resolution": -1}, "resolution must be positive"),
    ],
)
def test_mistakes_are_named(polarised, sample, cause):
    with pytest.raises(ValueError, match=cause):
        weight(polarised, **sample)


def test_every_call_that_broadens_takes_both_widths(polarised):
    zone, shape = polarised.zone(), {"omega": (0, 7)}
    calls = [
        *(
            lambda x=x, **w: x.structure_factor(None, ["X"], **shape, **w)
            for x in (polarised, zone)
        ),
        *(lambda x=x, **w: x.neutron_intensity(["X"], **shape, **w) for x in (polarised, zone)),
        lambda **w: zone.constant_energy("neutrons", 3.4, 3, **w),
        lambda **w: zone.powder("neutrons", [0.5], directions=20, **shape, **w),
        lambda **w: zone.density_of_states(4, **shape, **w),
    ]
    for call in calls:
        full, half = call(resolution=0.8), call(broadening=0.4, lineshape="gaussian")
        assert (full.broadening, full.lineshape, full.intensity.max() > 1e-3) == (
            0.4,
            "gaussian",
            True,
        )
        close(full.intensity, half.intensity, 0)
    close(
        calls[5](resolution=0.8).plot().lines[0].get_ydata(),
        calls[5](resolution=0.8).intensity[0],
        0,
    )
