import math

import numpy as np
import pytest
import torch
from helpers import (
    CHECKERBOARD,
    EXCHANGE,
    SX,
    SY,
    SZ,
    close,
    dimer_state,
    noise,
    product,
    published,
    random_cell,
    random_tensor,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ellipk

from torchpeps import PEPS, ConvergenceWarning, Environment, Model, defaults, models


def thermal_ising(beta):
    """The state whose σᶻ correlations are those of the classical Ising model."""
    values, vectors = torch.linalg.eigh(
        torch.tensor([[1.0, -1], [-1, 1]]).double().mul(beta / 2).exp()
    )
    root = vectors * values.sqrt()
    return PEPS(torch.einsum("su,sr,sd,sl->surdl", root, root, root, root))


@pytest.mark.parametrize("method", ["ctmrg", "vumps"])
def test_onsagers_solution(method):
    beta = 0.3
    environment = Environment(thermal_ising(beta), 24, method=method)
    k = 2 * math.sinh(2 * beta) / math.cosh(2 * beta) ** 2
    integral = 2 / math.pi * (2 * math.tanh(2 * beta) ** 2 - 1) * ellipk(k**2)
    neighbours = (1 + integral) / math.tanh(2 * beta) / 2
    close(environment.energy(models.ising(0)), -2 * neighbours, 1e-9)
    close(environment.correlation(2 * SZ, 2 * SZ, 3, direction="y")[0], neighbours, 1e-9)
    exact_length = -1 / (2 * beta + math.log(math.tanh(beta)))
    assert 0.9 * exact_length < environment.correlation_length() < exact_length


@pytest.mark.slow
def test_vumps_is_the_same_fixed_point():
    peps, model = PEPS.load("heisenberg-D3"), models.heisenberg()
    ctmrg, vumps = (Environment(peps, 15, method=method) for method in ("ctmrg", "vumps"))
    assert vumps.steps < ctmrg.steps  # so it is another iteration that has led there
    close(vumps.corner_spectrum, ctmrg.corner_spectrum, 1e-8)
    close(vumps.energy(model), ctmrg.energy(model), 1e-9)
    with pytest.raises(NotImplementedError, match="C4v"):
        Environment(random_cell(), method="vumps")


def test_published_observables():
    environment = Environment(PEPS.load(published("j2_0.3_D2.json")), 32)
    _, _, chi, energy, magnetisation, _, second = np.loadtxt(published("j2_0.3_D2.dat"))[-1, :7]
    close(environment.energy(models.j1j2(0.3)), energy, 1e-9)
    close(
        torch.hypot(environment.expectation(SX), environment.expectation(SZ)), magnetisation, 1e-8
    )
    assert environment.correlation_length() == pytest.approx(-1 / math.log(second), rel=0.02)


def test_published_stripes():
    peps = PEPS.load(published("j2_0.55_D2_2x1.json"), pattern=[[0, 1]])
    environment = Environment(peps, 32)
    close(
        environment.energy(Model(bond=EXCHANGE, diagonal=0.55 * EXCHANGE)), -0.4434604, 1e-6
    )  # the reference is good to six decimals
    close(
        torch.hypot(environment.expectation(SX), environment.expectation(SZ)).mean(),
        0.3184896,
        1e-6,
    )


def test_chi_above_the_rank():
    padded = torch.nn.functional.pad(product(0.6, 0.8).tensor.detach(), (0, 2) * 4)
    environment = Environment(PEPS(padded), 50)
    assert (environment.chi, environment.converged) == (1, True)
    assert environment.correlation_length() == 0
    close(environment.expectation(SX), 0.48, 1e-12)
    environment.energy(models.heisenberg()).backward()
    assert environment.peps.tensor.grad.isfinite().all()


def test_chi_moves_to_a_gap_unless_told_not_to(neel):
    assert Environment(neel, 16).chi == 14
    assert Environment(neel, 16, adjust_chi=False).chi == 16


@pytest.mark.parametrize("chi", [5, 7, 8, 9])
def test_the_general_path_converges_where_chi_splits_a_multiplet(chi):
    environment = Environment(PEPS.load("heisenberg-two-sites-D2"), chi)
    assert environment.converged
    close(environment.energy(models.heisenberg()), -0.662514, 5e-5)


def test_decoupled_dimers():
    environment = Environment(dimer_state())
    assert environment.converged
    close(environment.energy(models.dimers(0.3)), -3 / 8, 1e-12)
    close(environment.correlation(SY, SY, 3), [-0.25, 0, 0], 1e-12)
    close(environment.correlation(SY, SY, 2, origin=(1, 0)), 0, 1e-12)


def test_decoupled_aklt_chains():
    raising = torch.tensor([[0.0, 1], [0, 0]]).double()
    matrices = torch.stack([2**0.5 * raising, -2 * SZ.real, -(2**0.5) * raising.T])
    environment = Environment(PEPS(matrices.permute(0, 2, 1).reshape(3, 1, 2, 1, 2)))
    sz = models.spin_operators(1)[2]
    assert environment.converged
    close(environment.correlation(sz, sz, 4), [4 / 3 * (-1 / 3) ** r for r in range(1, 5)], 1e-10)
    close(environment.correlation(sz, sz, 2, direction="y"), 0, 1e-10)
    assert environment.correlation_length() == pytest.approx(1 / math.log(3))


def slope_and_difference(peps, measure, direction):
    environment = Environment(peps, 16)
    measure(environment).backward()
    slope = sum(
        (t.grad.conj() * d).sum().real for t, d in zip(peps.tensors, direction, strict=True)
    )

    def value(step):
        moved = [t.detach() + step * d for t, d in zip(peps.tensors, direction, strict=True)]
        return measure(Environment(PEPS(moved, peps.pattern), 16))

    return slope, (value(1e-5) - value(-1e-5)) / 2e-5


@given(st.integers(0, 1000), st.sampled_from([models.ising(2), models.j1j2(0.4)]))
def test_the_gradient_matches_finite_differences(seed, model):
    peps = PEPS(3 * random_tensor(seed, symmetric=True))
    direction = [random_tensor(seed + 1, symmetric=True)]
    close(*slope_and_difference(peps, lambda env: env.energy(model), direction), 1e-7)


@pytest.mark.parametrize(
    ("peps", "measure"),
    [
        (random_cell(), lambda env: env.energy(models.heisenberg(jy=0.5, field=0.3))),
        (random_cell(), lambda env: env.expectation(SX + 1j * SY)[1].imag),
        (PEPS(random_tensor()), lambda env: env.energy(models.dimers(0.5))),
        (PEPS(random_tensor(symmetric=True)), lambda env: env.energy(models.triangular())),
        (PEPS(random_tensor(symmetric=True)), lambda env: env.energy(models.heisenberg())),
    ],
)
def test_the_gradient_in_any_direction_of_any_cell(peps, measure):
    direction = [noise(*t.shape, seed=7, dtype=t.dtype) for t in peps.tensors]
    close(*slope_and_difference(peps, measure, direction), 2e-6)


def test_the_backward_pass_stores_no_ctmrg_step(neel):
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: saved.append(t.numel()) or t, lambda t: t
    ):
        Environment(neel, 16).energy(models.heisenberg())
    assert sum(saved) < 10 * neel.tensor.numel()


def test_it_follows_a_state_that_an_optimiser_changes():
    peps, model = PEPS(random_tensor(symmetric=True)), models.heisenberg()
    environment, optimiser = Environment(peps, 8), torch.optim.SGD(peps.parameters(), lr=0.05)
    before = environment.energy(model)
    before.backward()
    optimiser.step()
    assert environment.energy(model) < before
    close(environment.energy(model), Environment(PEPS(peps.tensor), 8).energy(model), 1e-12)


def test_an_unconverged_environment_says_so(monkeypatch):
    monkeypatch.setattr(defaults, "CTMRG_ROUNDS", 1)
    monkeypatch.setattr(defaults, "CTMRG_ROUND_STEPS", 3)
    for peps in (thermal_ising(0.42), PEPS([thermal_ising(0.42).tensor] * 2, CHECKERBOARD)):
        with pytest.warns(ConvergenceWarning, match="did not converge"):
            assert not Environment(peps, 8).converged


def test_bad_input(neel):
    with pytest.raises(ValueError, match="chi must be a positive integer"):
        Environment(neel, 0)
    with pytest.raises(ValueError, match="physical dimension 5"):
        Environment(neel).energy(models.aklt())
    with pytest.raises(ValueError, match="physical dimension 3"):
        Environment(neel).expectation(torch.eye(3))
    with pytest.raises(TypeError, match="must be a PEPS"):
        Environment(neel.tensor)
