"""The tuned kernels against plain versions."""

from functools import partial

import pytest
import torch
from helpers import close, noise, random_cell, random_tensor

from torchpeps import defaults
from torchpeps.environments.contractions import absorb, add_column, channel, double_layer
from torchpeps.environments.environment import Network
from torchpeps.environments.fixed_point import in_frames
from torchpeps.environments.paths import converge, linearise
from torchpeps.environments.response import Response, Tally
from torchpeps.environments.truncation import Truncation
from torchpeps.environments.wave import Wave
from torchpeps.lattice import Cell, rotate


@pytest.mark.parametrize("cache", [1, 10**9])
def test_contractions_match_their_diagrams(monkeypatch, cache):
    monkeypatch.setattr(defaults, "CACHE_BYTES", cache)
    ket, bra = (noise(2, 3, 3, 3, 3, seed=seed) for seed in (0, 1))
    left, up, right = (noise(4, 9, 4, seed=seed) for seed in (2, 3, 4))
    layer = double_layer(ket, bra)
    corner = torch.einsum("ilx,xuj,urdl->dirj", left, up, layer).reshape(36, 36)
    close(absorb(left, up, ket, bra), corner, 1e-11)
    close(torch.einsum("ss...", absorb(left, up, ket, bra, physical=True)), corner, 1e-11)
    edge = torch.einsum("ila,iuj,urdl,jrb->adb", left, up, layer, right)
    close(channel(left, up, right, ket, bra), edge, 1e-10)


@pytest.mark.parametrize(("fused", "cache"), [(4, 10**9), (0, 10**9), (0, 1)])
def test_the_real_symmetric_response_is_the_general_complex_one(monkeypatch, fused, cache):
    """At frozen projectors, for theirs respond alike only to the truncation error."""
    monkeypatch.setattr(defaults, "FUSED_LAYER_MAX_D", fused)
    monkeypatch.setattr(defaults, "CACHE_BYTES", cache)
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
    monkeypatch.setattr(defaults, "CACHE_BYTES", cache)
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


def test_a_column_with_many_physical_states_matches_its_diagram():
    ket, bra = (noise(3, 2, 2, 2, 2, seed=seed) for seed in (0, 1))
    left, up, down = (noise(3, 4, 3, seed=seed) for seed in (2, 3, 4))
    layer = torch.einsum("surdl,SURDL->sSuUrRdDlL", ket, bra).reshape(3, 3, 4, 4, 4, 4)
    expected = torch.einsum("ilx,xuj,zdi,sSurdl->sSzrj", left, up, down, layer)
    close(add_column(left, up, down, ket, bra, physical=True), expected, 1e-11)
