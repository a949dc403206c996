from math import pi

import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchpeps.geometry.momenta import momentum, path


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("G", (0, 0)),
        ("Γ", (0, 0)),
        ("m", (pi, pi)),
        ("pi,0", (pi, 0)),
        ("π/2,π/2", (pi / 2, pi / 2)),
        ("(0.5pi, -2*pi/3)", (pi / 2, -2 * pi / 3)),
        ("1e-1 −π", (0.1, -pi)),
    ],
)
def test_momenta_as_people_write_them(text, expected):
    assert momentum(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ("Q", "unknown label"),
        ("pi/0,0", "unknown label"),
        ("0.5pi", "one component"),
        ("pi,G,0", "one component"),
        ("0.5 pi, 0.5 pi", "ambiguous"),
        ("G,X", "2 momenta"),
        ((1, 2, 3), "two numbers"),
        ((float("nan"), 0), "NaN"),
    ],
)
def test_bad_momenta(value, cause):
    with pytest.raises(ValueError, match=cause):
        momentum(value)


@given(st.integers(4, 200))
def test_a_path_has_the_points_asked_for_and_meets_every_corner(points):
    route = path("G,X,M,G", points, 40)
    assert len(route.momenta) == points
    assert list(route.labels.values()) == ["Γ", "X", "M", "Γ"]
    assert [route.momenta[n] for n in route.labels] == [(0, 0), (pi, 0), (pi, pi), (0, 0)]


def test_a_list_stands_as_it_is():
    assert path([(1, 2), "X"], None, 40).momenta == [(1, 2), (pi, 0)]
    with pytest.raises(ValueError, match="4 corners"):
        path("G,X,M,G", 3, 40)


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ("pi/2 pi/2", (pi / 2, pi / 2)),
        ("0 pi", (0, pi)),
        ("2/3*pi,0", (2 * pi / 3, 0)),
        ("pi*2/3, -pi", (2 * pi / 3, -pi)),
        (("pi/2", 0), (pi / 2, 0)),
    ],
)
def test_more_ways_to_write_one(value, expected):
    assert momentum(value) == pytest.approx(expected)


@pytest.mark.parametrize("text", ["G-X-M-G", "Γ – X – M – Γ", "g->x->(pi,pi)->gamma", None])
def test_paths_with_dashes(text):
    assert path(text, 9, 40) == path("G,X,M,G", 9, 40)


def test_fractions_stay_radians_with_a_warning():
    with pytest.warns(UserWarning, match="reciprocal lattice units"):
        assert momentum("(1/2,1/2)") == (0.5, 0.5)
