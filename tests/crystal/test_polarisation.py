"""Polarised neutrons, against the formulas of Blume and Maleev."""

from math import atan, hypot

import numpy as np
import pytest
from helpers import close
from hypothesis import given
from hypothesis import strategies as st

from torchpeps import Excitation, Model, lattices
from torchpeps.terms import anisotropy, dm, exchange, field

BARN = 4 * 0.072650  # (g·γ·r₀/2)²
MOMENTA = st.tuples(st.floats(0.7, 2.5), st.floats(-2.5, -0.3))
TWIST = 0.4


def spin_waves(*lines, spin=0.5):
    return Excitation.of(Model.on(lattices.square(), lines, spin), 1)


@pytest.fixture(scope="module")
def spiral():
    return spin_waves(exchange(-1), dm((0, 0, TWIST), bond=(0, 0, (1, 0))))


@pytest.fixture(scope="module")
def canted():
    return spin_waves(exchange(1), anisotropy(0.1), field((0.5, 1, 0.7)), spin=1)


def seen(excitation, q, polarisation=None, channel=None, **options):
    return excitation.neutron_intensity(
        [q], polarisation=polarisation, channel=channel, omega=np.linspace(0, 6, 40), **options
    )


@given(MOMENTA, st.sampled_from(["x", "y", "z", (1, -2, 0.5)]))
def test_the_channels_add_up(canted, q, direction):
    sf, nsf, down, up = (seen(canted, q, direction, x).intensity for x in ("sf", "nsf", "+-", "-+"))
    close(sf + nsf, seen(canted, q).intensity, 1e-12)
    close((down + up) / 2, sf, 1e-12)
    assert (nsf.max() < 1e-20) == (direction == "x")


@given(MOMENTA, st.floats(-3, 3))
def test_a_ferromagnets_magnon_turns_the_neutron_up(q, qz):
    magnet, cosine = spin_waves(exchange(-1), field((0, 0, 0.3))), qz / hypot(*q, qz)
    for channel, sign in ("-+", 1), ("+-", -1):
        weight = seen(magnet, q, "x", channel, qz=qz).weights.sum()
        close(weight, BARN / 4 * (1 + sign * cosine) ** 2, 1e-5)


@given(MOMENTA, st.floats(0.5, 3))
def test_a_spirals_two_satellites_show_its_hand(spiral, q, qz):
    pitch, strength, cosine = -atan(TWIST), hypot(1, TWIST), qz / hypot(*q, qz)

    def wave(shift):
        x, y = np.cos([q[0] + shift, q[1]])
        within, across = strength * (1 - x) + 1 - y, strength - x + 1 - y
        return np.sqrt(within * across), np.sqrt(across / within) / 4

    for channel, sign in ("+-", 1), ("-+", -1):
        found = seen(spiral, q, "x", channel, qz=qz)
        for side in 1, -1:
            energy, weight = wave(side * pitch)
            own = found.weights[(found.energies - energy).abs() < 1e-7].sum()
            close(own, BARN * weight * (1 + side * sign * cosine) ** 2 / 4, 1e-5)


def test_z_lies_across_the_plane_that_is_named(canted):
    q, options = (1.0, 0.0), {"qz": 0.8, "channel": "nsf"}
    expected = seen(canted, q, (0, 1, 0), **options).intensity
    close(seen(canted, q, "z", plane=(0, 1, 0), **options).intensity, expected, 1e-12)
    spanned = seen(canted, q, "z", "nsf", plane=[(1, 1), (0, 1)]).intensity
    close(spanned, seen(canted, q, (0, 0, 1), "nsf").intensity, 1e-12)
    with pytest.raises(ValueError, match="needs momenta in the scattering plane"):
        seen(canted, q, "z", **options)


def test_slices_and_powders_take_channels_too(canted):
    zone = canted.zone()
    for draw in (
        lambda **x: zone.constant_energy("neutrons", 3.0, 6, broadening=0.5, **x),
        lambda **x: zone.powder("neutrons", [1, 2], directions=40, omega=(0, 6), **x),
    ):
        parts = [draw(polarisation="y", channel=x).intensity for x in ("sf", "nsf")]
        close(sum(parts), draw().intensity, 1e-12)
        assert all(x.max() > 1e-3 for x in parts)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"channel": "sf"}, "need both"),
        ({"polarisation": "w", "channel": "sf"}, "polarisation must be"),
        ({"polarisation": (0, 0, 0), "channel": "sf"}, "polarisation must be"),
        ({"polarisation": "x", "channel": "++"}, "channel must be"),
    ],
)
def test_mistakes(canted, options, cause):
    with pytest.raises(ValueError, match=cause):
        seen(canted, (1, 1), **options)


def test_the_sign_of_the_tensors_imaginary_part():
    magnet = spin_waves(exchange(-1), field((0, 0, 0.3)))
    close(magnet.structure_factor(None, ["X"]).tensor[0, 0, 0, 1], 0.25j, 1e-12)
