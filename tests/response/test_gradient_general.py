"""The general gradient about an environment that has not quite converged, as a descent has it."""

import pytest
import torch
from helpers import close, noise, random_cell
from hypothesis import given
from hypothesis import strategies as st

from torchpeps import PEPS, Environment, models
from torchpeps.contraction.bond_gauge import balance
from torchpeps.contraction.diagrams import double_layer
from torchpeps.contraction.network import Network, converge, follow
from torchpeps.contraction.terms import Terms
from torchpeps.contraction.truncation import Truncation
from torchpeps.contraction.windows import total
from torchpeps.environments.expectation import seen_by
from torchpeps.response.adjoint_general import AdjointStep
from torchpeps.response.channel_sums import Tally
from torchpeps.response.gradient_general import energy_and_gradient

MODEL = models.heisenberg(jy=0.5, field=0.3)


@pytest.mark.parametrize("peps", [random_cell(), PEPS.load("triangular-D2")])
def test_the_energy_is_free_of_the_environments_first_order_error(peps):
    cuts, state = Truncation(5, for_descent=True), Network.of(peps)
    start = state.converge(cuts)
    terms = seen_by(start, Terms.of(MODEL.local, peps.cell))
    move = noise(*state.balanced.shape, seed=5, dtype=state.balanced.dtype)
    tensors = balance(state.balanced + 1e-6 * move, peps.cell)[0]
    rough, settled = (follow(tensors, start, cuts, tolerance) for tolerance in (1e-3, 1e-14))
    plain, exact = (float(total(x, x.background, terms).real) for x in (rough, settled))
    assert rough.steps == 1
    assert abs(plain - exact) > 1e-9
    close(energy_and_gradient(rough, terms, 1e-8, Tally())[0], exact, abs(plain - exact) / 100)


def growth(point):
    """Of a random cotangent in 30 steps."""
    step = AdjointStep(point, double_layer(point.ket, point.bra))
    parts = [noise(*x.shape) for x in (point.corner, point.edge, point.edge.flatten(2))]
    for _ in range(30):
        parts = step(parts)
    return parts[0].norm()


def test_the_step_does_not_amplify_its_gauge(monkeypatch):
    peps = PEPS.load("heisenberg-two-sites-D2")
    tensors = peps.site_tensors().detach() + 0.08 * noise(2, 2, 2, 2, 2, 2, seed=5)
    point = converge(balance(tensors, peps.cell)[0], peps.cell, False, Truncation(8))
    assert growth(point) < 1e-3
    monkeypatch.setattr(
        "torchpeps.response.adjoint_general._CLOSE_VALUES", 1e9
    )  # no gauge is fixed
    assert growth(point) > 1


@pytest.mark.slow
@given(st.integers(0, 1000))
def test_it_is_exact_with_states_far_below_the_floor_of_a_descent(seed):
    tensor = 0.05 * noise(2, 2, 2, 2, 2, seed=seed, dtype=torch.complex128)
    tensor[0, 0, 0, 0, 0] = 1
    peps, move = PEPS(tensor), noise(2, 2, 2, 2, 2, seed=seed + 1, dtype=torch.complex128)
    environment = Environment(peps, 16)
    environment.energy(MODEL).backward()
    assert environment.corner_spectrum[-1] < 1e-5
    ahead, behind = (Environment(PEPS(tensor + x * move), 16).energy(MODEL) for x in (1e-6, -1e-6))
    close((peps.tensor.grad.conj() * move).sum().real, (ahead - behind) / 2e-6, 1e-8)
