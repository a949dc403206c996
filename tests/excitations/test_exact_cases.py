from math import cos, pi, sin

import numpy as np
import pytest
import scipy.linalg
import torch
from helpers import EXCHANGE, SX, SY, SZ, close, dimer_state, product, published
from hypothesis import given
from hypothesis import strategies as st

from torchpeps import PEPS, Environment, Excitation, Model, StateWarning, ground_state, models

momenta = st.tuples(st.floats(-pi, pi), st.floats(-pi, pi))
UP = product(1.0, 0.0)


@given(momenta)
def test_ferromagnet(q):
    excitation = Excitation(UP, Model(onsite=-0.7 * SZ, bond=-EXCHANGE))
    close(excitation.lowest(q).energies, 2.7 - cos(q[0]) - cos(q[1]), 1e-9)
    close(excitation.spectrum(q).weights(SX), 0.25, 1e-9)


@given(momenta)
def test_paramagnet(q):
    peps, model = product(1.0, -1.0), models.ising(5)
    close(Environment(peps).energy(model), -5, 1e-12)
    close(Excitation(peps, model).spectrum(q).energies, 10 - 2 * (cos(q[0]) + cos(q[1])), 1e-9)


def test_neel_state_also_when_padded_with_zeros():
    close(Excitation(UP, models.heisenberg()).lowest((0.3, 1)).energies, 2, 1e-9)
    padded = PEPS(torch.nn.functional.pad(UP.tensor.detach(), (0, 1) * 4))
    with pytest.warns(StateWarning, match="does not use its D = 2"):
        close(Excitation(padded, models.heisenberg(), 30).spectrum((0.3, 1)).energies, 2, 1e-9)


def test_a_real_instability_is_returned_with_one_warning():
    excitation = Excitation(UP, Model(onsite=-3 * SZ, bond=EXCHANGE))
    with pytest.warns(StateWarning, match="unstable") as caught:
        curve = excitation.dispersion(["M", (3, 3)])
    assert len(caught) == 1
    assert curve.converged
    close(curve.energies[0], -1, 1e-9)


def test_aklt():
    peps, model = PEPS.load(published("AKLT-S2_1x1.in")), models.aklt()
    close(Environment(peps, 16).energy(model), 0, 1e-10)
    levels = Excitation(peps, model, 16, adjust_chi=False).spectrum("G")
    close(levels.energies[0], 0.01987, 1e-4)
    close(levels.weights(models.spin_operators(2)[2]).sum(), 31.433, 0.01)


@given(momenta)
def test_dzyaloshinskii_moriya_fixes_the_sign_of_q(q):
    """A flipped spin hops from the second site to the first with the amplitude ⟨↓↑|h|↑↓⟩."""
    twist = torch.kron(SX, SY) - torch.kron(SY, SX)
    bonds = -EXCHANGE + 0.3 * twist, -EXCHANGE + 0.5 * twist
    expected = 3 + sum(
        2 * (complex(bond[2, 1]) * np.exp(1j * angle)).real
        for bond, angle in zip(bonds, q, strict=True)
    )
    close(expected, 3 - cos(q[0]) - cos(q[1]) + 0.3 * sin(q[0]) + 0.5 * sin(q[1]), 1e-12)
    close(Excitation(UP, Model(onsite=-SZ, bond=bonds)).lowest(q).energies, expected, 1e-9)


def test_triplets_of_decoupled_dimers():
    excitation, q = Excitation(dimer_state(), models.dimers(0)), (0.9, 0.4)
    levels = excitation.spectrum(q)
    close(levels.energies, [1, 1, 1], 1e-9)
    close(excitation.lowest(q, n=3).energies, 1, 1e-9)
    for op in ("Sx", "Sy"):  # one is staggered in the model's frame, and one is not
        result = excitation.structure_factor(op, [q])
        close(result.weights.sum(), (1 - cos(q[0])) / 4, 1e-9)


def ising_on_a_torus(field, momenta, size=4):
    """The lowest odd level at each momentum, by exact diagonalisation in the σˣ basis."""
    states, places = np.arange(2**size**2), list(np.ndindex(size, size))
    bit = {(x, y): 1 << (x * size + y) for x, y in places}
    flips = [
        bit[x, y] | bit[(x + dx) % size, (y + dy) % size]
        for x, y in places
        for dx, dy in ((1, 0), (0, 1))
    ]
    diagonal = field * sum(np.where(states & b, 1.0, -1.0) for b in bit.values())

    def hamiltonian(vector):
        return diagonal * vector - sum(vector[states ^ flip] for flip in flips)

    def lowest(start, steps=25):  # Lanczos stays in the symmetry sector of its start
        before, now, alphas, betas = 0, start / np.linalg.norm(start), [], [0]
        for _ in range(steps):
            new = hamiltonian(now) - betas[-1] * before
            alphas.append(now @ new)
            new -= alphas[-1] * now
            betas.append(np.linalg.norm(new))
            before, now = now, new / betas[-1]
        return scipy.linalg.eigvalsh_tridiagonal(alphas, betas[1:-1])[0]

    waves = [
        sum(cos(qx * x + qy * y) * (states == bit[x, y]) for x, y in places) for qx, qy in momenta
    ]
    return np.array([lowest(wave) for wave in waves]) - lowest(1.0 * (states == 0))


def test_exact_diagonalisation_deep_in_the_paramagnet():
    """Hops round the 4×4 torus first appear at fourth order, of size 1/field³."""
    points, model = [(0, 0), (pi / 2, 0), (pi, pi / 2), (pi, pi)], models.ising(20)
    curve = Excitation(ground_state(model, 2, 8).peps, model, 8).dispersion(points)
    close(curve.energies, ising_on_a_torus(20, points), 1e-3)
    series = [2, -4, -2, -3, -4.5, -11, -20.5078125]
    close(curve.energies[0], 20 * np.polynomial.polynomial.polyval(1 / 20, series), 1e-5)
