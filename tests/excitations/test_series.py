"""The series of a table, against functions whose Fourier terms are known."""

from math import pi

import numpy as np
import pytest
import torch
from helpers import close, noise
from hypothesis import given
from hypothesis import strategies as st

from torchpeps.excitations.poles import Solver
from torchpeps.excitations.table.coordinates import Coordinates
from torchpeps.excitations.table.series import Grid, Series
from torchpeps.excitations.table.symmetries import Symmetry
from torchpeps.excitations.table.table import Table, node_momenta
from torchpeps.geometry.grid import Cell

SEEDS = st.integers(0, 2**16)
SQUARE, HEXAGONAL, NO_PINS = (1, 0, 1), (1, -0.5, 1), np.zeros((0, 2))


def series(seed, reach, metric=SQUARE):
    """A random Fourier series with all distances up to `reach`."""
    x, y = np.mgrid[-9:10, -9:10].reshape(2, -1)
    distances = np.stack([x, y])[:, x * x + 2 * metric[1] * x * y + y * y <= reach**2]
    phases = np.random.default_rng(seed).uniform(0, 7, distances.shape[1])
    return lambda momenta: np.cos(momenta @ distances + phases).sum(1)


@pytest.mark.parametrize(
    ("level", "metric", "reach"),
    [
        (2, SQUARE, 2.9),
        (3, SQUARE, 4.2),
        (4, SQUARE, 5.9),
        (2, HEXAGONAL, 2.9),
        (4, HEXAGONAL, 5.9),
    ],
)
@given(SEEDS)
def test_a_grid_is_exact_up_to_half_its_period_in_the_true_metric(level, metric, reach, seed):
    grid, function = Grid(level, metric), series(seed, reach, metric)
    momenta = np.random.default_rng(seed).uniform(-9, 9, (5, 2))
    close(grid.weights(momenta) @ function(grid.points), function(momenta), 1e-10)


def table_of(function):
    """With these matrices [momentum, 3, 6] for H and N, on a grid of 12×12."""
    identity, grid = torch.eye(3, dtype=torch.float64), Grid(4)
    tensors, symmetries = identity[0].view(1, 3, 1, 1, 1, 1), [Symmetry(0, False, False, [0])]
    coordinates = Coordinates(tensors, Cell(), False, identity, identity, holds_null_modes=False)
    nodes = function(node_momenta(grid, NO_PINS, symmetries)[0])
    return Table(
        coordinates, symmetries, nodes, Solver(identity[None], 1, False, False), grid, NO_PINS
    )


@given(SEEDS)
def test_damping_takes_out_the_poles_of_a_long_correlation_length(seed):
    def function(momenta):
        """A soft mode at (0.7, 0), which all coordinates see."""
        soft = torch.from_numpy(1 / (2.1 - np.cos(momenta - (0.7, 0)).sum(1)))[:, None, None]
        n = torch.eye(3) + soft * torch.outer(mode, mode)
        return torch.cat([n @ energies.diag() @ n, n], dim=2) + 0j

    mode, energies = torch.nn.functional.normalize(noise(2, 3, seed=seed), dim=1)
    table, momenta = table_of(function), np.random.default_rng(seed).uniform(0, pi, (20, 2))
    damped, plain = (
        (torch.cat(x.matrices(momenta)[:2], dim=2) - function(momenta)).abs().amax((1, 2)).median()
        for x in (table.damped(), table)
    )
    assert damped < plain / 10


@given(SEEDS)
def test_damping_keeps_the_nodes_even_where_the_norm_is_noise(seed):
    matrices = 30 * noise(144, 2, 3, 3, seed=seed, dtype=torch.complex128)
    table = table_of(lambda _: torch.cat((matrices + matrices.mH).unbind(1), dim=2))
    momenta = node_momenta(table.grid, NO_PINS, table.symmetries)[0]
    close(torch.cat(table.damped().matrices(momenta)[:2], dim=2), table.nodes, 1e-6)


@given(SEEDS)
def test_a_series_that_is_too_short_is_still_exact_at_its_pins(seed):
    pins, function = np.random.default_rng(seed).uniform(0, 7, (3, 2)), series(seed, 4)
    fit = Series(Grid(2), pins)
    assert abs(fit.grid.weights(pins) @ function(fit.grid.points) - function(pins)).max() > 0.01
    close(
        fit.weights(pins + 2 * pi) @ function(np.concatenate([fit.grid.points, pins])),
        function(pins),
        1e-8,
    )
