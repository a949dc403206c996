import pytest
import torch
from helpers import close, noise
from hypothesis import given
from hypothesis import strategies as st

from torchpeps.linalg.krylov import gmres, leading_eigenpair
from torchpeps.linalg.subspaces import cut_at_gap

seeds, dtypes = st.integers(0, 10_000), st.sampled_from([torch.float64, torch.complex128])


@given(seeds, dtypes, st.sampled_from([4, 40]))
def test_gmres_solves_every_row_with_or_without_restarts(seed, dtype, restart):
    matrix, source = noise(30, 30, seed=seed, dtype=dtype) / 10, noise(3, 30, seed=1, dtype=dtype)
    source[1] = 0
    solution = gmres(lambda x: x @ matrix, source, 1e-11, restart, 200)
    assert solution.converged
    close(solution.vectors, source @ (torch.eye(30) - matrix).inverse(), 1e-9)


@given(seeds, dtypes)
def test_a_contracting_step_is_taken_once_more_for_free(seed, dtype):
    matrix, source = noise(30, 30, seed=seed, dtype=dtype) / 30, noise(2, 30, seed=1, dtype=dtype)
    plain, more = (gmres(lambda x: x @ matrix, source, 1e-3, 40, 200, x) for x in (False, True))
    assert more.steps == plain.steps
    close(more.vectors, plain.vectors @ matrix + source, 1e-12)


def test_gmres_says_when_it_stops_short():
    assert not gmres(lambda x: x @ noise(30, 30), noise(1, 30), 1e-10, 5, 10).converged


def test_gmres_synchronises_once_in_a_step():
    matrix = noise(30, 30) / 10
    with torch.profiler.profile() as profile:
        solution = gmres(lambda x: x @ matrix, noise(2, 30), 1e-10, 40, 100)
    reads = [event for event in profile.events() if event.name == "aten::_local_scalar_dense"]
    assert len(reads) == solution.steps


@given(seeds)
def test_arnoldi_finds_the_leading_eigenpair(seed):
    matrix = noise(40, 40, seed=seed).abs()
    value, vector, converged = leading_eigenpair(lambda x: matrix @ x, noise(40), 1e-12, size=8)
    assert converged
    close(value.abs(), torch.linalg.eigvals(matrix).abs().max(), 1e-9)
    close(matrix @ vector, value * vector, 1e-9)


@pytest.mark.parametrize(("most", "kept"), [(1, 1), (2, 1), (3, 3), (5, 3), (6, 6), (9, 7)])
def test_a_cut_does_not_split_a_multiplet(most, kept):
    assert cut_at_gap([1, 0.5, 0.5, 0.1, 0.099, 0.098, 0.01], most, 0.9) == kept
