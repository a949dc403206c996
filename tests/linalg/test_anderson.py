import torch
from helpers import close, noise
from hypothesis import given
from hypothesis import strategies as st

from torchpeps.linalg.anderson import Anderson


@given(st.integers(0, 2**16))
def test_mixing_solves_a_linear_map_in_as_many_steps_as_it_has_unknowns(seed):
    matrix, source = 0.3 * noise(4, 4, seed=seed), noise(4, seed=seed + 1)
    mixing, x = Anderson(8), torch.zeros_like(source)
    for _ in range(6):
        image = matrix @ x + source
        (x,) = mixing.mixed([image], image - x)
    close(x, torch.linalg.solve(torch.eye(4) - matrix, source), 1e-6)
