"""The shortcuts to H_q and N_q, against two complex solves for every column."""

from dataclasses import replace
from math import pi

import pytest
import torch
from helpers import CHECKERBOARD, SX, SY, SZ, close, noise, random_cell, random_tensor

from torchpeps import PEPS, models
from torchpeps.contraction.network import converge
from torchpeps.contraction.terms import Terms
from torchpeps.contraction.truncation import Truncation
from torchpeps.excitations.operators.effective_hamiltonian import EffectiveOperators
from torchpeps.excitations.operators.generators import real_span
from torchpeps.excitations.operators.matrices import by_layer_swap
from torchpeps.excitations.operators.tangent_space import BasePoint, TangentSpace
from torchpeps.response.channel_sums import Tally

STATES = {
    "C4v": PEPS(random_tensor(symmetric=True)),
    "real": PEPS([random_tensor(0), random_tensor(1)], CHECKERBOARD),
    "complex": random_cell(),
}


def environment(kind):
    peps = STATES[kind]
    return converge(peps.site_tensors().detach(), peps.cell, peps.symmetric, Truncation(5))


def operators(point, memory=1e9):
    terms = Terms.of(models.heisenberg().local, point.cell)
    return EffectiveOperators(point, terms, frozen=False, clip=1.0, memory=memory)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "q"),
    [("C4v", q) for q in ((0.4, 1.3), (pi, 0), (0, 1), (1, 1), (1, -1))]
    + [("real", (0.4, 1.3)), ("real", (pi, 0)), ("complex", (0.4, 1.3))],
)
def test_one_solve_for_each_column_gives_the_matrix_of_two(kind, q):
    point, one, two = environment(kind), Tally(), Tally()
    space, effective = TangentSpace(BasePoint.of(point), q), operators(point)
    products = effective.apply(q, space.pack(space.identity()), 1e-11, two)
    matrices = by_layer_swap(effective, space, 1e-11, one, single=False)
    for blocks, rows in zip(matrices, products, strict=True):
        for block, expected in zip(blocks, space.unpack(rows, space.identity()), strict=True):
            close(block, expected, 1e-7)
    assert one.steps < 0.7 * two.steps


@pytest.mark.parametrize(
    ("kind", "q"), [("C4v", (1, 1)), ("real", (0.4, 1.3)), ("complex", (0.4, 1.3))]
)
def test_the_columns_solves_give_the_commutators_of_an_adjoint_solve(kind, q):
    point = environment(kind)
    space, effective = TangentSpace(BasePoint.of(point), q), operators(point)
    effective.generators = real_span(torch.stack([SX + 0j, SY, SZ + 0j]))
    found = by_layer_swap(effective, space, 1e-11, Tally(), False, with_commutators=True)[-1]
    rows = effective.commutators.at(q, 1e-11, Tally())
    assert rows.abs().max() > 0.01
    for block, basis in zip(found, space.bases, strict=True):
        close(block, basis.mH @ rows.mT, 1e-7)


def test_the_matrices_keep_to_the_memory_budget():
    point, tallies = environment("C4v"), [Tally() for _ in range(3)]
    space = TangentSpace(BasePoint.of(point), (1, 1))
    refused, tight, ample = (
        by_layer_swap(operators(point, budget), space, 1e-11, tally, single=False)
        for budget, tally in zip((0, 4e5, 1e9), tallies, strict=True)
    )
    assert refused is None
    assert tallies[1].steps > 2 * tallies[2].steps
    for block, expected in zip(tight[0], ample[0], strict=True):
        close(block, expected, 1e-8)


@pytest.mark.parametrize("q", [(0.4, 1.3), (pi, 0)])
def test_real_arithmetic_on_a_real_cell_gives_the_complex_products(q):
    point = environment("real")
    rows = noise(2, 64, dtype=torch.float64 if q == (pi, 0) else torch.complex128)
    fast = operators(point).apply(q, rows, 1e-11, Tally())
    slow = operators(point.to(torch.complex128)).apply(q, rows + 0j, 1e-11, Tally())
    close(torch.stack(fast), torch.stack(slow), 1e-8)


def test_an_environment_that_the_layer_swap_changes_is_noticed():
    point = environment("real")
    spoiled = replace(point, edge=point.edge + 1e-4 * noise(*point.edge.shape))
    assert operators(point).swap.holds
    assert not operators(spoiled).swap.holds
