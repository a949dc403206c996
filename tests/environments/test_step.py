"""The tuned kernels against plain versions."""

import pytest
import torch
from helpers import close, noise, random_tensor

from torchpeps import defaults
from torchpeps.environments.contractions import absorb, channel, double_layer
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
    monkeypatch.setattr(defaults, "FUSED_LAYER_MAX_D", fused)
    monkeypatch.setattr(defaults, "CACHE_BYTES", cache)
    tuned = converge(random_tensor(symmetric=True)[None], Cell(), True, Truncation(6))
    plain = tuned.on(Cell()).to(torch.complex128)
    real = noise(1, 2, 2, 2, 2, 2, 2)
    tensor = ((1 + 1j) * real + (1 - 1j) * rotate(real, 2)) / 2
    fast, slow = (
        Response(linearise(point), Wave(point, (0.4, 1.3))).to_ket(in_frames(b), 1e-12, Tally())
        for point, b in ((tuned, real), (plain, tensor))
    )
    for fast_field, slow_field in zip(fast, slow, strict=True):
        close(fast_field, slow_field.real + slow_field.imag, 1e-7)
