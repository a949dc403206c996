"""Operators on several sites, against one-site operators, exact cases and independent values."""

from math import cos, pi

import pytest
import torch
from helpers import EXCHANGE, SX, SY, SZ, close, hermitian, product, published, random_cell

from torchpeps import PEPS, Excitation, Levels, Model, ground_state, lattices, models
from torchpeps.terms import exchange, field, operator

HEISENBERG, Q, ONE = models.heisenberg(), (0.4, 1.3), torch.eye(2)
ROTATED = HEISENBERG.window_terms(HEISENBERG.cell)[0]


def moments(energies, weights):
    energies = energies.nan_to_num()
    mean = energies @ weights / weights.sum()
    return weights.sum(), mean, ((energies - mean) ** 2 @ weights / weights.sum()).sqrt()


@pytest.mark.parametrize(
    ("D", "chi", "expected", "digits"),
    [
        (2, 16, (0.75705, 3.4750, 0), 1e-4),
        # The weight is 0.7418 at the gap χ = 24 that is chosen, and 0.7389 at χ = 28 itself.
        pytest.param(3, 28, (0.7395, 3.738), 3e-3, marks=pytest.mark.validation),
    ],
)
@pytest.mark.filterwarnings("ignore::torchpeps.StateWarning", "ignore:the gap")
def test_b1g_raman_moments(neel, D, chi, expected, digits):
    peps = neel if D == 2 else PEPS.load(published(f"j2_0.0_D{D}.json"))
    excitation = Excitation(peps, HEISENBERG, chi, second_chi=0)
    found = excitation.structure_factor(Model(bond=(EXCHANGE, -EXCHANGE)), ["G"])
    close(moments(found.energies[0], found.weights[0])[: len(expected)], expected, digits)
    if D == 2:
        close(
            excitation.spectrum("G").weights(Model(bond=(ROTATED, -ROTATED))),
            found.weights[0],
            1e-9,
        )


@pytest.mark.slow
@pytest.mark.parametrize("pairing", [False, True])
def test_a_one_site_operator_written_on_a_bond(neel, pairing):
    excitation = Excitation(neel, HEISENBERG, 16, pairing=pairing, second_chi=0)
    both = (torch.kron(SX, ONE) + torch.kron(ONE, SX)) / 2
    plain = excitation.structure_factor("Sx", [Q]).weights
    for op, factor in [
        (Model(onsite=SX), 1),
        (Model(bond=(both, None)), cos(Q[0] / 2)),
        (Model(diagonal=(None, both)), cos((Q[0] - Q[1]) / 2)),
    ]:
        close(excitation.structure_factor(op, [Q]).weights, factor**2 * plain, 1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchpeps.StateWarning")
def test_the_same_on_a_complex_cell():
    op = hermitian(2)
    levels = Excitation(random_cell(), Model(bond=EXCHANGE), 12, second_chi=0).lowest(Q, 3)
    found = levels.weights(Model(bond=(None, torch.kron(ONE + 0j, op))))
    close(found, levels.weights(op), 1e-4)


@pytest.mark.parametrize("lattice", [lattices.triangular(), lattices.honeycomb()])
def test_terms_on_a_lattice_follow_its_frame_and_its_atoms(lattice):
    excitation = Excitation(ground_state(Model.on(lattice, [exchange(1)]), 1), pairing=True)
    for name, axis in ("Sx", (1, 0, 0)), ("Sz", (0, 0, 1)):
        plain, found = (
            excitation.structure_factor(x, [Q], omega=(0, 3)) for x in (name, [field(axis)])
        )
        close(found.intensity, plain.intensity, 1e-7)


def test_a_ferromagnet_is_blind_to_exchange_and_shows_its_bound_pairs():
    model = Model.on(lattices.square(), [exchange(-1), field((0, 0, 0.5))])
    excitation = Excitation(ground_state(model, 2))
    close(excitation.structure_factor([exchange(1, bond=(0, 0, (1, 0)))], [Q]).weights, 0, 1e-14)
    # At M a pair of flips on a bond is an eigenstate, with the energy 3 + 2h.
    pairs = operator(torch.kron(SX, SX) - torch.kron(SY, SY), [0, (0, (1, 0))])
    bands = excitation.structure_factor([pairs], ["M"]).bands()
    close([bands.energies[0, 0], bands.weights[0, 0]], [4, 0.25], 1e-9)
    turning = operator(torch.kron(SX, SZ) + torch.kron(SZ, SX), [0, (0, (1, 0))])
    close(excitation.spectrum(Q).weights([turning]).sum(), cos(Q[0] / 2) ** 2 / 4, 1e-9)


def test_mistakes_are_named(tmp_path):
    excitation, op = Excitation(product(1.0, 0.0), Model(-SZ, -EXCHANGE)), Model(bond=EXCHANGE)
    with pytest.raises(TypeError, match="must be a Model"):
        excitation.structure_factor([exchange(1)], ["X"])
    with pytest.raises(ValueError, match="zone does not hold"):
        excitation.zone().structure_factor(op)
    excitation.spectrum((pi, 0)).save(tmp_path / "levels.npz")
    with pytest.raises(ValueError, match="needs the state's environment"):
        Levels.load(tmp_path / "levels.npz").weights(op)
