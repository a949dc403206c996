"""Models on lattices: their geometry, their frames, and the energies of published states."""

from math import acos, pi

import numpy as np
import pytest
import torch
from helpers import CHECKERBOARD, close, hermitian, noise, published, random_tensor
from hypothesis import given
from hypothesis import strategies as st

from torchpeps import (
    PEPS,
    Environment,
    Lattice,
    Model,
    StateWarning,
    ground_state,
    lattices,
    models,
    terms,
)
from torchpeps.terms import dm, exchange, field, operator, ring

SQUARE, TRIANGULAR = lattices.square(), lattices.triangular()


@pytest.mark.parametrize(
    ("lattice", "counts"),
    [
        (SQUARE, [4, 4, 4, 8]),
        (TRIANGULAR, [6, 6, 6, 12]),
        (lattices.honeycomb(), [3, 6, 3, 6]),
        (lattices.kagome(), [4, 4, 6, 8]),
        (lattices.shastry_sutherland(), [1, 4]),
        (lattices.bilayer(), [1, 4, 4]),
        (Lattice([(1, 0), (5.5, 0.866)], [(0.3, 0.7)]), [6, 6, 6, 12]),
    ],
)
def test_neighbours(lattice, counts):
    assert [2 * len(lattice.bonds(n + 1)) / len(lattice) for n in range(len(counts))] == counts


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lattice", "lines", "energy", "sites", "symmetric"),
    [
        (SQUARE, [exchange(1)], -0.5, 1, True),
        (SQUARE, [exchange((1, 1, 2))], -1, 1, True),
        (SQUARE, [exchange((-1, -1, 0))], -0.5, 1, True),
        (SQUARE, [exchange(1), exchange(0.7, 2)], -0.35, 1, False),
        (SQUARE, [exchange(1), exchange(0.4, 3)], -0.2 - 1 / 6.4, 1, False),
        (
            SQUARE,
            [exchange(-1), dm((0, 0, 0.3), bond=(0, 0, (1, 0)))],
            -(1 + 1.09**0.5) / 4,
            1,
            False,
        ),
        (TRIANGULAR, [exchange(1), field((0, 0, 1))], -3 / 8 - 1 / 18, 3, False),
        (lattices.shastry_sutherland(), [exchange(1), exchange(0.4, 2)], -3 / 8, 2, False),
    ],
)
def test_the_frame_or_cell_holds_the_classical_order(lattice, lines, energy, sites, symmetric):
    model = Model.on(lattice, lines)
    result = ground_state(model, 1)
    close(result.energy, energy, 1e-8)
    assert (len(result.peps.cell), model.symmetric, result.converged) == (sites, symmetric, True)


def test_the_order_of_a_spiral_is_told_in_the_laboratory():
    model = Model.on(SQUARE, [exchange(1), exchange(0.4, 3)])
    order = Environment(ground_state(model, 1).peps).order(model)
    angle = acos(-1 / 1.6)
    close(order.moments.norm(), 0.5, 1e-9)
    close(order.bond_energies.sort().values[2:], 0.1 * np.cos(2 * angle), 1e-6)
    close(order.patch.moments[0] @ order.patch.moments[1], np.cos(angle) / 4, 1e-6)
    assert order.plot().collections
    assert [text.get_text() for text in model.plot().get_legend().texts] == [
        "exchange(1, shell=1)",
        "exchange(0.4, shell=3)",
    ]
    assert "exchange(0.4, shell=3): 2 in a cell" in str(model)


def test_the_shipped_states_fit_the_frames_that_are_found(neel):
    close(Environment(neel, 12).energy(Model.on(SQUARE, exchange(1))), -0.660231, 1e-6)
    environment = Environment(PEPS.load("triangular-D2"), 12)
    close(
        environment.energy(Model.on(TRIANGULAR, exchange(1))),
        environment.energy(models.triangular()),
        1e-12,
    )


PLACES = st.sampled_from(
    [[(x, y) for x in range(3) for y in range(2)], [(x, y) for x in range(2) for y in range(3)]]
)


@given(PLACES.flatmap(lambda places: st.permutations(places)), st.integers(2, 4))
def test_a_term_acts_on_the_sites_that_it_names(places, count):
    spins = torch.nn.functional.normalize(noise(9, 2, dtype=torch.complex128), dim=1)
    peps, term = (
        PEPS(list(spins.view(9, 2, 1, 1, 1, 1)), np.arange(9).reshape(3, 3)),
        hermitian(2**count),
    )
    model = Model.on(SQUARE, operator(term, [(0, x) for x in places[:count]]), frame="laboratory")
    layout, expected = model.crystal.layout, 0
    for x, y in np.ndindex(3, 3):
        state = torch.ones(1)
        for dx, dy in places[:count]:
            state = torch.kron(
                state, spins[peps.cell.label(*layout.place((0, (x + dx, y + dy)))[0])]
            )
        expected += (state.conj() @ term @ state).real / 9
    close(Environment(peps).energy(model), expected, 1e-12)


def test_long_windows_agree_with_the_short_ones_that_they_contain():
    """With the identity on their far sites, on an entangled state without symmetry."""
    environment, term = Environment(PEPS(random_tensor(dtype=torch.complex128)), 12), hermitian(4)
    anchors = [exchange(1e-30, shell) for shell in (1, 2, 4)]  # they keep the grid as it is

    def energy(matrix, *cells):
        sites = [(0, cell) for cell in cells]
        return environment.energy(
            Model.on(SQUARE, [operator(matrix, sites), *anchors], frame="laboratory")
        )

    padded = torch.kron(term, torch.eye(2))
    for pair, far in [
        (((1, 0), (2, 0)), (0, 0)),
        (((1, 0), (1, 1)), (-1, 0)),
        (((0, 1), (1, 0)), (1, 2)),
    ]:
        shifted = torch.kron(torch.eye(4), torch.diag(torch.tensor([1, 1 + 1e-12])))
        close(energy(padded @ shifted.to(padded), *pair, far), energy(term, *pair), 1e-6)


UP, DOWN = [(0, 1), (1, 2), (2, 0)], [(0, 1, (0, 1)), (1, 2, (-1, -1)), (2, 0, (1, 0))]
KAGOME, PITCH = lattices.kagome(), -2 * pi * 0.6371707231473545
WEAK = [exchange(1), exchange(-0.1, bond=(0, 0, (1, 1)))]


@pytest.mark.parametrize(
    ("name", "lattice", "lines", "frame", "chi", "energy"),
    [
        (
            "kagome/IPEPS_J1.0_JD0.0_D2_chi_opt80.json",
            KAGOME,
            [exchange(1)],
            "auto",
            12,
            -0.4045349,
        ),
        (
            "kagome/IPEPS_J1.0_JD0.0_D3_chi_opt40.json",
            KAGOME,
            [exchange(1)],
            "laboratory",
            20,
            -0.4268771,
        ),
        (
            "kagome/IPESS_J1.0_JD0.0_D3_chi_opt40.json",
            KAGOME,
            [exchange(1)],
            "laboratory",
            10,
            -0.4182715,
        ),
        (
            "kagome/IPEPS_J1.0_JD0.2_D2_chi_opt10.json",
            KAGOME,
            [exchange(1), dm((0, 0, 0.2), bond=UP + DOWN)],
            "laboratory",
            12,
            -0.4852383,
        ),
        (
            "peps-torch/j3_field_D3.json",
            SQUARE,
            [exchange(1), exchange(0.125, 3), field((0, 0, -3.9))],
            "laboratory",
            20,
            -1.3896898,
        ),
    ],
)
def test_published_states(name, lattice, lines, frame, chi, energy):
    peps = PEPS.load(published(name), CHECKERBOARD if "j3" in name else None)
    close(Environment(peps, chi).energy(Model.on(lattice, lines, frame=frame)), energy, 1e-6)


@pytest.mark.validation
@pytest.mark.parametrize(
    ("name", "lines", "frame", "energy"),
    [
        ("j2", [exchange(1), exchange(0.1, 2)], "auto", -0.5076645),
        ("spiral", WEAK, (PITCH, PITCH), -0.5333282),
    ],
)
def test_published_triangular_states(name, lines, frame, energy):
    """Their authors' values are those at χ = 27, so they share only the digits that χ settles."""
    peps = PEPS.load(published(f"peps-torch/triangular_{name}_D3.json"))
    model = Model.on(TRIANGULAR, lines, frame=frame)
    same, larger = (Environment(peps, chi).energy(model).item() for chi in (27, 36))
    assert abs(same - energy) < abs(same - larger) < 3e-5


@pytest.mark.slow
def test_the_published_chiral_state():
    """Its authors' value is that at χ = 81, and this χ leaves an error of under 1e-3."""
    model = Model.on(
        SQUARE, [exchange(1.7776002), exchange(0.8560963, 2), ring(-0.23423j)], frame="M"
    )
    close(
        Environment(PEPS.load(published("peps-torch/chiral_D3.json")), 24).energy(model),
        -0.9108441,
        1e-3,
    )


def test_the_honeycomb_antiferromagnet_from_scratch():
    close(ground_state(Model.on(lattices.honeycomb(), exchange(1)), 2, 8).energy, -0.537600, 2e-6)


def test_single_ion_and_biquadratic_terms_and_tesla():
    lines = [
        terms.anisotropy(-0.3),
        terms.biquadratic(0.1),
        exchange(-1),
        terms.zeeman((0, 0, 10), g=2.1),
    ]
    close(
        ground_state(Model.on(SQUARE, lines, spin=1), 1).energy,
        -0.3 + 0.2 - 2 - 21 * 0.05788382,
        1e-6,
    )


def test_built_in_lattice_models():
    close(ground_state(models.bose_hubbard(0.04, 0.4), 1).energy, -0.4, 1e-9)
    up = PEPS(torch.eye(4)[0].view(4, 1, 1, 1, 1))
    close(
        Environment(up).energy(models.kitaev(-1, 0.1, 0.3, (0, 0, 2))), -1 / 8 + 0.3 / 8 - 1, 1e-12
    )


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: Model.on(SQUARE, [dm((0, 0, 1), bond=(0, 1, (1, 0)))]), "dm.*no atom 1"),
        (lambda: Model.on(SQUARE, [operator(noise(2, 2), [0])]), "not Hermitian"),
        (lambda: Model.on(SQUARE, [operator(np.eye(3), [0])]), "2×2 matrix"),
        (lambda: Model.on(SQUARE, exchange(1), grouping=[0, 0]), "do not tile"),
        (lambda: Model.on(KAGOME, exchange(1), spin=(1, 1)), "each of the 3 atoms"),
        (lambda: Model.on(SQUARE, exchange((1, 2, 3)), frame=(1, 1)), "no axis of symmetry"),
        (lambda: exchange([[0, 1, 0], [0, 0, 0], [0, 0, 0]]), "give bond="),
        (lambda: Lattice([(1, 0), (2, 0)]), "parallel"),
        (lambda: Lattice([(1, 0), (0, 1)], [(0, 0), (1, 0)]), "same place"),
    ],
)
def test_mistakes_are_named(mistake, cause):
    with pytest.raises(ValueError, match=cause):
        mistake()


def test_a_given_pitch_takes_the_axis_that_suits_the_model():
    close(ground_state(Model.on(SQUARE, exchange((1, 2, 1)), frame="M"), 1).energy, -1, 1e-9)


@pytest.mark.slow
def test_a_spiral_that_no_frame_holds_gets_a_warning():
    model = Model.on(SQUARE, [exchange(1), exchange(0.4, 3), terms.anisotropy(-0.1)], spin=1)
    with pytest.warns(StateWarning, match="in mean field"):
        ground_state(model, 1)


@pytest.mark.slow
def test_a_weak_spiral_of_several_spins_on_a_tensor_is_found():
    model = Model.on(lattices.honeycomb(), [exchange(-1), dm((0, 0, 0.02), bond=(1, 0, (1, 0)))])
    close(ground_state(model, 1).energy, -(2 + 1.0004**0.5) / 8, 1e-8)


def test_a_state_remembers_what_its_legs_mean():
    lines = [exchange(1), exchange(0.4, 3)]
    environment = Environment(ground_state(Model.on(SQUARE, lines), 1).peps)
    with pytest.warns(StateWarning, match="found in the frame"):
        environment.energy(Model.on(SQUARE, lines, frame="laboratory"))
    with pytest.raises(ValueError, match="ambiguous"):
        Environment(ground_state(models.kitaev(0, -1, 0, 1), 1).peps).expectation("Sz")
