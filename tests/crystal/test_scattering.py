"""What is measured on a lattice, against the closed forms of spin-wave theory."""

from itertools import product
from math import cos, pi, sqrt

import numpy as np
import periodictable
import pytest
import torch
from helpers import ROOT, close
from hypothesis import given
from hypothesis import strategies as st

from torchpeps import Excitation, Lattice, Model, ground_state, lattices, models
from torchpeps.terms import anisotropy, dm, exchange, field

HONEYCOMB, KAGOME, SQUARE = lattices.honeycomb(), lattices.kagome(), lattices.square()
MOMENTA = st.tuples(st.floats(0.2, 11), st.floats(-11, -0.3))
HALDANE = [
    (atom, atom, (sign * x, sign * y))
    for atom, sign in enumerate((1, -1))
    for x, y in ((1, 0), (-1, 1), (0, -1))
]
TRIANGLES = [
    (0, 1, (0, 0)),
    (1, 2, (0, 0)),
    (2, 0, (0, 0)),
    (0, 1, (0, 1)),
    (1, 2, (-1, -1)),
    (2, 0, (1, 0)),
]
POLARISED = [(HONEYCOMB, HALDANE), (KAGOME, TRIANGLES)]


def at_d1(lattice, lines, pairing=False, **options):
    model = Model.on(lattice, lines, **options)
    return Excitation(ground_state(model, 1).peps, model, pairing=pairing)


def bright(spectrum):
    kept = spectrum.weights[0] > 1e-10
    return spectrum.energies[0, kept], spectrum.weights[0, kept]


@pytest.fixture(scope="module")
def ferromagnets():
    return [
        at_d1(x, [exchange(-1), dm((0, 0, 0.1), bond=bonds), field((0, 0, 2))], frame="laboratory")
        for x, bonds in POLARISED
    ]


@given(MOMENTA)
def test_bands_and_weights_of_polarised_magnets(ferromagnets, q):
    """One flipped spin hops with (J + i·D)/2, and Sˣ flips each atom at its true position."""
    for excitation, (lattice, twisted) in zip(ferromagnets, POLARISED, strict=True):
        hops = np.zeros((len(lattice),) * 2, complex)
        for bonds, amplitude in (lattice.bonds(), -0.5), (twisted, -0.05j):
            for i, j, cell in bonds:
                way = lattice.positions[j, :2] + cell - lattice.positions[i, :2]
                hops[i, j] += amplitude * np.exp(1j * way @ q)
        energies, vectors = np.linalg.eigh(hops + hops.conj().T)
        found = excitation.structure_factor("Sx", [q])
        weights = abs(vectors.sum(0)) ** 2 / 4 / len(lattice)
        close(
            found.energies[0, : len(lattice)],
            2 + len(lattice.bonds()) / len(lattice) + energies,
            1e-8,
        )
        close(found.weights[0, : len(lattice)], weights, 1e-8)
        close(excitation.spectrum(q).weights("Sx")[: len(lattice)], weights, 1e-8)
        close(excitation.static_structure_factor("Sx", q), 0.25, 1e-8)


def test_the_honeycombs_gap_and_its_dark_band(ferromagnets):
    honeycomb = ferromagnets[0]
    close(honeycomb.lowest("K", 2).energies.diff(), 3 * sqrt(3) * 0.1, 1e-8)
    close(honeycomb.spectrum("G").weights("Sx")[:2], [0.25, 0], 1e-10)
    curve = honeycomb.dispersion(points=4)
    assert list(curve.labels.values()) == ["Γ", "K", "M", "Γ"]
    close(curve.distance, np.cumsum([0, 4 * pi / 3, 2 * pi / 3, 2 * pi / sqrt(3)]), 1e-12)
    assert HONEYCOMB.rlu(2 / 3, 1 / 3) == pytest.approx(curve.momenta[1].tolist())


def test_every_grouping_gives_the_same_spectrum():
    lines, q = [exchange(-1), exchange(-0.2, 2), field((0, 0, 3))], (0.4, 7.3)
    energy = 3 + 2 - cos(q[0]) - cos(q[1]) + 0.4 * (1 - cos(q[0]) * cos(q[1]))
    plaquette = [(0, cell) for cell in product(range(2), repeat=2)]
    for grouping in (
        None,
        plaquette[:2],
        [plaquette[0], plaquette[3]],
        [plaquette[:2], plaquette[2:]],
    ):
        found = at_d1(SQUARE, lines, grouping=grouping, frame="laboratory").structure_factor(
            "Sx", [q]
        )
        close(torch.cat(bright(found)), [energy, 0.25], 1e-8)


@pytest.mark.parametrize("spin", [0.5, 1.5])
def test_spin_waves_of_the_square_antiferromagnet(spin):
    q, excitation = (2.5, 2.9), at_d1(SQUARE, exchange(1), True, spin=spin)
    gamma, found = (cos(q[0]) + cos(q[1])) / 2, excitation.structure_factor(path=[q])
    energies, weights = bright(found)
    close(energies, 4 * spin * sqrt(1 - gamma**2), 1e-7)
    close(weights.sum(), spin * sqrt((1 - gamma) / (1 + gamma)), 1e-7)
    close(found.tensor[0, :, 1, 1].sum(), weights.sum() / 2, 1e-7)


def test_the_three_branches_of_the_triangular_spiral():
    excitation, q = at_d1(lattices.triangular(2.0), exchange(1), True), np.array([0.7, 1.9])

    def mode(q):
        gamma = (cos(q[0]) + cos(q[1]) + cos(sum(q))) / 3
        return 1.5 * sqrt((1 - gamma) * (1 + 2 * gamma)), sqrt((1 - gamma) / (1 + 2 * gamma))

    (middle, ratio), *sides = (mode(q + n * 2 * pi / 3) for n in (0, 1, -1))
    expected = sorted([(middle, ratio / 4), *((energy, 1 / ratio / 8) for energy, ratio in sides)])
    close(torch.stack(bright(excitation.structure_factor(path=[q])), 1), expected, 1e-7)
    close(excitation.velocity("G", "M").value, 2 * 3 * sqrt(3) / 4, 1e-3)


def test_a_spiral_of_any_pitch():
    """The J1-J3 model's, with ω² = S²·(J(q) - J(Q))·(J(q+Q)/2 + J(q-Q)/2 - J(Q))."""
    excitation, q = at_d1(SQUARE, [exchange(1), exchange(0.4, 3)], True), np.array([0.7, 1.9])

    def j(q):
        return 2 * np.cos(q).sum() + 0.8 * np.cos(2 * q).sum()

    pitch = np.array(excitation.model.crystal.frame.pitch)
    close(np.cos(pitch), -1 / 1.6, 1e-6)
    energy = sqrt((j(q) - j(pitch)) * (j(q + pitch) / 2 + j(q - pitch) / 2 - j(pitch))) / 2
    close(bright(excitation.structure_factor("Sy", [q]))[0], energy, 1e-5)


def test_the_neutron_cross_section():
    lattice = Lattice([(4, 0), (0, 4)])
    excitation = at_d1(lattice, [exchange(-1), anisotropy(-0.5, axis=(1, 0, 0))], spin=1)
    form = periodictable.Ni.magnetic_ff[2].j0_Q(pi / 4)
    unit = 0.07265 * form**2 / 2  # (γ·r₀/2)² in barns, times the S/2 of each transverse component

    def intensity(q, **options):
        return excitation.neutron_intensity([q], ion="Ni2+", g=(2, 2.1, 2.3), **options)

    along, across = (intensity(q).weights.sum() for q in ("X", "Y"))
    close(along / unit, 2.1**2 + 2.3**2, 1e-3)
    close(across / unit, 2.3**2, 1e-3)
    close(intensity("X", domains=4).weights.sum(), (along + across) / 2, 1e-10)
    with pytest.raises(ValueError, match="an anisotropy fixes the order"):
        intensity("Y", domains="spin")
    free = at_d1(lattice, [exchange(-1)], spin=1)
    turning = free.neutron_intensity(["Y"], ion="Ni2+", g=(2, 2.1, 2.3), domains="spin")
    close(turning.weights.sum() / unit, 2 / 3 * (2**2 + 2.3**2), 1e-3)
    peak = intensity("X", resolution=0.2, omega=[4.5, 4.6]).intensity[0]
    close(peak[1] / peak[0], 0.5, 1e-6)
    with pytest.raises(ValueError, match="Ni has the charges"):
        excitation.neutron_intensity(ion="Ni7+")


def test_a_bilayers_triplon_needs_momentum_across_the_layers():
    excitation = at_d1(lattices.bilayer(), [exchange(1), exchange(0.1, 2)])
    even, odd = (
        excitation.structure_factor("Sz", ["M"], qz=qz).weights.sum() for qz in (0, 2 * pi)
    )
    close([even, odd], [0, 0.5], 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "h", [*(pytest.param(h, marks=pytest.mark.validation) for h in (0.04, 0.07)), 0.1]
)
def test_the_toric_codes_lowest_level_is_one_anyon(h):
    model = models.toric_code(h)
    levels = Excitation(
        ground_state(model, 2, 6, tolerance=1e-6).peps, model, 6, second_chi=0
    ).lowest("G")
    series = 1 - 4 * h - 4 * h**2 - 12 * h**3 - 36 * h**4 - 176 * h**5
    close(levels.energies, series, 176 * h**5)  # D = 2 holds the series through h⁴


def test_the_kitaev_models_plane_is_normal_to_111():
    model = models.kitaev(0, -1, 0, 1)
    excitation = Excitation(ground_state(model, 1).peps, model)
    found = excitation.neutron_intensity([(1e-3, 0), (0, 1e-3), (1e-3, 1e-3)])
    close(found.weights.sum(1), 0.07265, 1e-5)


def test_g_for_each_atom(ferromagnets):
    kagome = ferromagnets[1]
    found = kagome.neutron_intensity([(1, 2)], g={0: 2, 1: 2, 2: (4, 4, 1)})
    close(found.weights.sum(), 2 * 0.07265, 1e-5)
    for ambiguous in [2, 2, 4], [[2, 2, 2.2]] * 3:
        with pytest.raises(ValueError, match="dict"):
            kagome.neutron_intensity(g=ambiguous)


def test_ring_exchange_in_linear_spin_wave_theory():
    """Round a Néel state P + P⁻¹ leaves the spin waves of the pairs' couplings as they are."""
    model = models.load(ROOT / "scripts/examples/la2cuo4.toml")
    curve = Excitation(ground_state(model, 1).peps, model, pairing=True).dispersion(["S", "X"])
    close(curve.energies, [2 * (119.3 + 7.5 - 4), 2 * (119.3 + 15)], 1e-6)
