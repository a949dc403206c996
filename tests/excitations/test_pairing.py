"""Pairing against linear spin waves, symmetries, sum rules and finite fields."""

import json
import warnings
from math import cos, pi, sin, sqrt

import pytest
import torch
from helpers import CHECKERBOARD, EXCHANGE, SX, SY, SZ, close, hermitian, product, published
from hypothesis import given
from hypothesis import strategies as st

from torchpeps import (
    PEPS,
    Environment,
    Excitation,
    Levels,
    Model,
    StateWarning,
    ground_state,
    models,
)

HEISENBERG = models.heisenberg()
ANGLES = st.floats(0.1, 3)


def paired(model, D=1, chi=8, pattern=None, **settings):
    peps = ground_state(model, D, chi, pattern=pattern).peps
    return Excitation(peps, model, chi, pairing=True, **settings)


@pytest.fixture(scope="module")
def gapless(neel):
    return Excitation(neel, HEISENBERG, 12, pairing=True)


@pytest.fixture(scope="module")
def canted():
    return paired(models.heisenberg(field=2), 2, 6, second_chi=0)


@pytest.fixture(scope="module")
def spin_waves():
    return paired(HEISENBERG), paired(models.triangular()), paired(models.heisenberg(field=1.5))


@given(ANGLES, ANGLES)
def test_one_bond_state_is_linear_spin_wave_theory(spin_waves, qx, qy):
    square, triangle = (cos(qx) + cos(qy)) / 2, (cos(qx) + cos(qy) + cos(qx + qy)) / 3
    expected = [
        2 * sqrt(1 - square**2),
        1.5 * sqrt((1 - triangle) * (1 + 2 * triangle)),
        2 * sqrt((1 - square) * (1 + (1 - 2 * (1.5 / 4) ** 2) * square)),
    ]
    for excitation, energy in zip(spin_waves, expected, strict=True):
        close(excitation.lowest((qx, qy)).energies, energy, 1e-6)
        close(excitation.spectrum((qx, qy)).energies, energy, 1e-6)
    weight = sqrt((1 - square) / (1 + square)) / 4
    close(spin_waves[0].spectrum((qx, qy)).weights(SY), weight, 1e-6)


def test_spin_wave_velocities_and_susceptibilities(spin_waves):
    square, triangular, _ = spin_waves
    velocity = square.velocity("M", (1, 1))
    assert abs(velocity.value - sqrt(2)) < velocity.error < 1e-3
    close(triangular.velocity((2 * pi / 3, 2 * pi / 3)).value, 1.5 / sqrt(2), 1e-4)
    close(square.susceptibility("Sy", "G"), 1 / 8, 1e-7)
    close(triangular.susceptibility("Sy", "G"), 1 / 9, 1e-7)
    assert square.susceptibility("Sy", "M") == torch.inf


def test_degenerate_modes_of_a_cell_share_their_weight():
    excitation, q = paired(Model(bond=EXCHANGE), pattern=CHECKERBOARD), (0.4, 1.3)
    gamma = (cos(q[0]) + cos(q[1])) / 2
    weights = excitation.structure_factor(path=[q]).weights
    close(weights.sum(), sqrt((1 - gamma) / (1 + gamma)) / 2, 1e-7)


def test_the_lowest_of_a_cell_is_found_where_pairing_changes_the_order():
    cell = [[0, 1, 2], [2, 0, 1], [1, 2, 0]]
    excitation = paired(models.triangular(spiral=False), pattern=cell)
    close(
        excitation.lowest((0.3, 0.1), 2).energies,
        excitation.spectrum((0.3, 0.1)).energies[:2],
        1e-6,
    )


@pytest.mark.parametrize(
    ("q", "energy", "weight"),
    [
        ((0.01 * pi, 0), 0.05202, 0.00223),
        ((0.99 * pi, pi), 0.05202, 17.161),
        ((pi / 2, pi / 2), 2.37224, 0.19468),
        ((pi, 0), 2.29272, 0.19079),
    ],
)
def test_values_of_an_independent_implementation(neel, q, energy, weight):
    full = Excitation(neel, HEISENBERG, 12, pairing="full")
    for levels in full.lowest(q), full.spectrum(q):
        close(levels.energies[0], energy, 1e-5)
        close(levels.weights(SY)[0], weight, 1e-5 + 1e-4 * weight)
        assert levels.errors[0] < 1e-4


@pytest.mark.parametrize(("q", "energy"), [((0.01 * pi, 0), 0.05186), ((pi / 2, pi / 2), 2.37854)])
def test_pairing_on_the_spins_alone_gives_the_independent_values(gapless, q, energy):
    for levels in gapless.lowest(q), gapless.spectrum(q):
        close(levels.energies[0], energy, 1e-5)


@pytest.mark.parametrize("pairing", [True, "full"])
@pytest.mark.parametrize("q", [(0.1, 0), "X"])
@pytest.mark.usefixtures("searching")
def test_the_search_finds_the_levels_of_the_matrices(neel, pairing, q):
    excitation = Excitation(neel, HEISENBERG, 8, pairing=pairing, second_chi=0)
    close(excitation.lowest(q, 2).energies, excitation.spectrum(q).energies[:2], 1e-6)


@pytest.mark.slow
def test_a_folder_from_before_the_choice_goes_on_with_the_full_matrices(neel, tmp_path):
    Excitation(neel, HEISENBERG, 12, pairing="full").dispersion(["X"], checkpoint=tmp_path)
    stored = json.loads((tmp_path / "parameters.json").read_text()) | {"pairing": True}
    del stored["restricted_pairing"], stored["format_version"]
    (tmp_path / "parameters.json").write_text(json.dumps(stored))
    resumed = Excitation(neel, HEISENBERG, 12, pairing=True)
    close(resumed.dispersion(["X", "S"], checkpoint=tmp_path).energies, [2.29272, 2.37224], 1e-5)


@pytest.mark.slow
def test_a_canted_magnet_raises_no_false_alarm():
    levels = paired(models.heisenberg(field=1.3), 2, 6, second_chi=0).spectrum("M")
    close(levels.energies[0], 1.3, 1e-5)


def test_zero_modes_have_no_weight_and_spoil_no_file(gapless, tmp_path):
    spectrum = gapless.structure_factor(path=["G", "M"])
    assert (spectrum.energies[:, 0].abs() <= spectrum.errors[:, 0]).all()
    assert (spectrum.errors[:, 0] < 3e-3).all()
    assert spectrum.intensity.isfinite().all()
    assert spectrum.weights.max() < 1
    spectrum.to_csv(tmp_path / "s.csv")
    assert "nan" not in (tmp_path / "s.csv").read_text()
    levels = gapless.lowest("M")
    levels.save(tmp_path / "levels.npz")
    close(Levels.load(tmp_path / "levels.npz").partners, levels.partners, 0)


@pytest.mark.slow
def test_velocity_and_susceptibility_at_two_bond_states(gapless):
    close(gapless.velocity("G").value, 1.656, 1e-3)
    close(gapless.susceptibility("Sy", "G"), 0.0857, 1e-4)
    with pytest.raises(ValueError, match="no Goldstone point"):
        gapless.velocity("X")


def test_the_first_moment_is_the_double_commutator(gapless, neel):
    """Σ ω·weight is -2·(1 - γ)·⟨SˣSˣ + SᶻSᶻ⟩ on a bond of the laboratory."""
    q, environment = (0.4, 1.3), Environment(neel, 12)
    bond = sum(environment.correlation(s, s, 1)[0] for s in (SX, SZ))
    levels = gapless.spectrum(q)
    close(levels.energies @ levels.weights(SY), (2 - cos(q[0]) - cos(q[1])) * bond, 1e-5)


@pytest.mark.slow
def test_a_field_has_a_goldstone_mode_and_the_larmor_frequency(canted):
    close(canted.lowest("G").energies, 0, 5e-3)
    close(canted.lowest("M").energies, 2, 1e-5)


@pytest.mark.parametrize("D", [1, pytest.param(2, marks=pytest.mark.validation)])
def test_the_susceptibility_is_the_response_to_a_finite_field(D):
    """Of a complex model, with no symmetry to rely on."""

    def model(field):
        return Model(-2 * SZ + 0.3 * SY - field * probe, 0.4 * hermitian(4, seed=3) - EXCHANGE)

    probe, step = hermitian(2, seed=1), 1e-3
    excitation = paired(model(0), D, 6, second_chi=0)
    # The difference magnifies what a descent leaves in a flat valley 500 times.
    search = {"initial": excitation.peps, "tolerance": 1e-9}
    states = (ground_state(model(h), D, 6, **search).peps for h in (step, -step))
    up, down = (Environment(peps, 6).expectation(probe) for peps in states)
    close(excitation.susceptibility(probe, "G"), (up - down) / (2 * step), 1e-4)


@pytest.mark.parametrize("D", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_dzyaloshinskii_moriya_term_tells_q_from_minus_q(D):
    """It adds a multiple of sin(qx) to the spin waves of an anisotropic ferromagnet."""
    bond, twist = -EXCHANGE + 0.3 * torch.kron(SY, SY), torch.kron(SX, SY) - torch.kron(SY, SX)
    excitation = paired(Model(-SZ, (bond + 0.4 * twist, bond)), D, 4, second_chi=0, tolerance=1e-3)
    forward, back = (excitation.lowest((qx, 0.5)).energies for qx in (1, -1))
    close(forward - back, 0.8 * sin(1), 1e-7 if D == 1 else 0.02)
    close(excitation.spectrum((1, 0.5)).energies[:1], forward, 1e-6)


def test_a_bright_instability_is_reported_with_its_momentum():
    excitation = Excitation(product(1.0, 0.0), models.j1j2(0.7), pairing=True)
    growth = 2 * sqrt(((cos(1.8) + 1) / 2) ** 2 - (0.3 + 0.7 * cos(1.8)) ** 2)
    with pytest.warns(StateWarning, match="unstable.*at q = .0.573π, 0.*pattern="):
        close(excitation.lowest((1.8, 0)).energies, -growth, 1e-6)
    close(excitation.spectrum((1.8, 0)).energies, -growth, 1e-6)
    with pytest.warns(StateWarning, match="unstable against this field"):
        Excitation(excitation.peps, excitation.model, pairing=True).susceptibility("Sx", "X")


def test_the_full_pairing_polishes_a_copy_and_the_users_state_stays(neel):
    rough = PEPS(neel.tensor.detach() + 0.01)
    before, excitation = rough.fingerprint(), Excitation(rough, HEISENBERG, 8, pairing="full")
    with pytest.warns(StateWarning, match="a copy was polished"):
        close(excitation.lowest((0.01 * pi, 0)).energies, 0.05202, 1e-4)
    assert rough.fingerprint() == before
    close(Environment(excitation.stationary_peps, 12).energy(HEISENBERG), -0.660231, 1e-6)


@pytest.mark.validation
def test_only_the_full_matrices_have_dark_modes():
    peps = PEPS.load(published("j2_0.0_D3.json"))
    with warnings.catch_warnings(action="ignore"):
        full = Excitation(peps, HEISENBERG, 21, pairing="full", second_chi=0)
        close(full.lowest((0.03 * pi, 0)).energies, 0.1566, 2e-4)
    levels = full.spectrum("X")
    assert levels.dark > 0
    close(levels.energies[0], 2.207, 2e-3)
    levels = Excitation(full.stationary_peps, HEISENBERG, 21, pairing=True, second_chi=0).spectrum(
        "X"
    )
    assert levels.dark == 0
    # That value is from K·g. The commutators equal it up to the truncation at this χ.
    close(levels.energies[0], 2.2522, 5e-4)


def test_what_needs_pairing_says_so(magnons, neel):
    with pytest.raises(ValueError, match="pairing=True"):
        magnons.velocity("G")
    with pytest.raises(ValueError, match="pairing=True"):
        magnons.susceptibility("Sy", "G")
    with pytest.raises(ValueError, match="responding"):
        Excitation(neel, HEISENBERG, pairing=True, projectors="frozen")
