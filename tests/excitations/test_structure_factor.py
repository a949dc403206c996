from math import cos, pi

import pytest
import torch
from helpers import CHECKERBOARD, EXCHANGE, SX, SY, SZ, close, product

from torchpeps import PEPS, Environment, Excitation, Model, models
from torchpeps.spins import turn_about_y

Q = (0.9, 2.0)


@pytest.fixture(scope="module")
def across(neel):
    """The spin's component in the xz plane that is perpendicular to the order."""
    x, z = (Environment(neel).expectation(op).detach() for op in (SX, SZ))
    return (z * SX - x * SZ) / x.hypot(z)


@pytest.fixture(scope="module")
def transverse(magnons, across):
    omega = torch.linspace(-2, 20, 4001)
    return magnons.structure_factor(across, [Q], broadening=0.1, lineshape="gaussian", omega=omega)


def test_the_two_transverse_components_are_alike(magnons, transverse):
    """The order leaves them equivalent, though the model's frame shifts one by (π, π)."""
    other = magnons.structure_factor(SY, [Q])
    close(transverse.energies[0, 0], other.energies[0, 0], 1e-5)
    close(transverse.weights[0, 0], other.weights[0, 0], 1e-3)


def test_the_moments_are_the_static_factor_and_the_single_mode_energy(magnons, across, transverse):
    static, omega = magnons.static_structure_factor(across, Q), transverse.omega
    close(torch.trapezoid(transverse.intensity[0], omega), static, 1e-6)
    first = torch.trapezoid(transverse.intensity[0] * omega, omega)
    close(first / static, magnons.single_mode_energy(across, Q), 1e-5)


def test_the_first_moment_is_the_double_commutator(neel, magnons):
    """Summed over the spin, ∫ ω S = -(4/3)·e·(1 - γ) × 3/2, exactly so for an eigenstate."""
    energy = Environment(neel, 16).energy(models.heisenberg())
    first = magnons.single_mode_energy(None, Q) * magnons.static_structure_factor(None, Q)
    close(first / (-2 * energy * (1 - (cos(Q[0]) + cos(Q[1])) / 2)), 1, 0.02)


def test_the_zone_average_is_the_local_variance_and_gives_the_correlations(neel, magnons):
    grid = [(n + 0.5) * pi / 5 for n in range(5)]
    static = torch.tensor(
        [[magnons.static_structure_factor(SY, (x, y)) for y in grid] for x in grid]
    )
    close(static.mean(), 0.25, 1e-5)
    neighbours = (static * torch.tensor(grid).cos()).mean()
    close(neighbours, Environment(neel, 16).correlation(SY, SY, 1, connected=True)[0], 1e-5)


def test_a_rotated_model_matches_its_laboratory_form(neel):
    turned = torch.einsum("Ss,surdl->Surdl", turn_about_y(pi), neel.tensor)
    laboratory = Excitation(PEPS([neel.tensor, turned], CHECKERBOARD), Model(bond=EXCHANGE), 6)
    op = SX + 1j * SY + 0.3 * SZ
    for peps in (neel, PEPS([neel.tensor] * 2, CHECKERBOARD)):
        rotated = Excitation(peps, models.heisenberg(), 6)
        close(
            rotated.static_structure_factor(op, Q), laboratory.static_structure_factor(op, Q), 1e-6
        )


def test_the_spiral_frame_matches_three_sublattices():
    spins = [turn_about_y(2 * pi / 3 * n)[:, 0].reshape(2, 1, 1, 1, 1) for n in range(3)]
    peps = PEPS(spins, [[0, 1, 2], [2, 0, 1], [1, 2, 0]])
    laboratory = Excitation(peps, models.triangular(spiral=False))
    rotated = Excitation(product(1.0, 0.0), models.triangular())
    for op in (SX, SZ + 1j * SX):
        close(rotated.single_mode_energy(op, Q), laboratory.single_mode_energy(op, Q), 1e-9)
