"""The tuned kernels against plain versions."""

from functools import partial

import pytest
import torch
from helpers import close, noise, random_cell, random_tensor

from torchpeps.contraction.fixed_point import in_frames
from torchpeps.contraction.network import Network, converge
from torchpeps.contraction.truncation import Truncation
from torchpeps.geometry.grid import Cell, rotate
from torchpeps.response.channel_sums import Response, Tally
from torchpeps.response.derivatives import linearise
from torchpeps.response.plane_wave import Wave


@pytest.mark.parametrize(("fused", "cache"), [(4, 10**9), (0, 10**9), (0, 1)])
def test_the_real_symmetric_response_is_the_general_complex_one(monkeypatch, fused, cache):
    """At frozen projectors, for theirs respond alike only to the truncation error."""
    monkeypatch.setattr("torchpeps.response.linear_step._FUSED_LAYER_MAX_D", fused)
    monkeypatch.setattr("torchpeps.runtime.memory._CACHE_BYTES", cache)
    tuned = converge(random_tensor(symmetric=True)[None], Cell(), True, Truncation(6))
    plain = tuned.on(Cell()).to(torch.complex128)
    real = noise(1, 2, 2, 2, 2, 2, 2)
    tensor = ((1 + 1j) * real + (1 - 1j) * rotate(real, 2)) / 2
    fast, slow = (
        Response(linearise(point, frozen=True), Wave(point, (0.4, 1.3))).to_ket(
            in_frames(b), 1e-12, Tally()
        )
        for point, b in ((tuned, real), (plain, tensor))
    )
    for fast_field, slow_field in zip(fast[:2], slow[:2], strict=True):
        close(fast_field, slow_field.real + slow_field.imag, 1e-7)


@pytest.mark.parametrize("cache", [1, 10**9])
def test_the_general_step_is_the_derivative_of_its_plain_form(monkeypatch, cache):
    monkeypatch.setattr("torchpeps.runtime.memory._CACHE_BYTES", cache)
    point = Network.of(random_cell()).converge(Truncation(5))
    step = linearise(point)
    changes = [noise(8, 2, *x.shape[1:], dtype=x.dtype) for x in (point.corner, point.edge)]
    fast = step.grow(Wave(point, None), *changes)
    for frame, around in enumerate(zip(*step._surroundings(point.ket, point.bra), strict=True)):
        tangents = point.neighbour(changes[1], -1), *changes
        plain = partial(lambda *tensors, rest: step._plain_growth(*tensors, *rest), rest=around[3:])
        slow = torch.func.jvp(plain, around[:3], tuple(x[frame, 1] for x in tangents))[1]
        for fast_field, slow_field in zip(fast, slow, strict=True):
            close(fast_field[frame, 1] / slow_field.norm(), slow_field / slow_field.norm(), 1e-12)
