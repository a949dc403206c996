import numpy as np
import pytest
import torch
from helpers import CHECKERBOARD, random_tensor

from torchpeps import PEPS
from torchpeps.geometry.grid import Cell


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((torch.ones(2, 2, 2, 2),), "five legs"),
        ((torch.zeros(2, 2, 2, 2, 2),), "zero"),
        ((torch.full((2, 2, 2, 2, 2), torch.nan),), "NaN"),
        ((torch.ones(2, 2, 2, 3, 3),), "bond dimensions do not match"),
        (([random_tensor(), random_tensor()],), "need a pattern"),
        (([random_tensor(), random_tensor()], [[0, 2]]), "each number"),
        (([random_tensor(), random_tensor()], [[0, 1], [0]]), "equally long"),
        (([random_tensor(), torch.ones(3, 2, 2, 2, 2)], CHECKERBOARD), "physical dimension"),
    ],
)
def test_bad_states(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        PEPS(*arguments)


@pytest.mark.parametrize("library", [np, torch], ids=["numpy", "torch"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_tensors_are_copied_and_promoted(library, dtype):
    """Promotion copies anyway, so only double precision shows a missing copy."""
    array = library.ones((2, 1, 1, 1, 1), dtype=getattr(library, dtype))
    peps = PEPS(array)
    array[0] = 5
    assert peps.tensor.dtype == torch.float64
    assert peps.tensor.flatten().tolist() == [1, 1]
    assert list(peps.parameters()) == [peps.tensor]


def test_a_missing_device_is_named():
    with pytest.raises(ValueError, match="cuda:99"):
        PEPS(random_tensor()).to("cuda:99")


def test_only_an_exactly_symmetric_state_counts_as_one():
    tensor = random_tensor(symmetric=True)
    assert PEPS(tensor).symmetric
    assert not PEPS(tensor + 1e-9 * random_tensor()).symmetric


@pytest.mark.parametrize(
    ("pattern", "sites"),
    [
        (CHECKERBOARD, 2),
        ([[0, 0], [0, 0]], 1),
        ([[0, 0, 1]], 3),
        ([[0, 1, 2], [2, 0, 1], [1, 2, 0]], 3),
    ],
)
def test_a_cell_has_one_site_for_each_surrounding(pattern, sites):
    assert len(Cell(pattern)) == sites


def test_rows_run_downward():
    assert [Cell([[0], [1], [2]]).label(0, y) for y in (0, -1, 1)] == [0, 1, 2]
