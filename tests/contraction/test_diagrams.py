"""The tuned kernels against plain versions."""

import pytest
import torch
from helpers import close, noise

from torchpeps.contraction.diagrams import (
    Absorption,
    absorb,
    absorb_fused,
    add_column,
    channel,
    double_layer,
    open_columns,
)


@pytest.mark.parametrize(("D", "cache"), [(3, 1), (3, 10**9), (2, 10**9)])
def test_contractions_match_their_diagrams(monkeypatch, D, cache):
    monkeypatch.setattr("torchpeps.runtime.memory._CACHE_BYTES", cache)
    ket, bra = (noise(2, D, D, D, D, seed=seed) for seed in (0, 1))
    left, up, right = (noise(4, D * D, 4, seed=seed) for seed in (2, 3, 4))
    layer = double_layer(ket, bra)
    corner = torch.einsum("ilx,xuj,urdl->dirj", left, up, layer).reshape(4 * D * D, -1)
    close(absorb(left, up, ket, bra), corner, 1e-11)
    edge = torch.einsum("ila,iuj,urdl,jrb->adb", left, up, layer, right)
    close(channel(left, up, right, ket, bra), edge, 1e-10)


def test_a_column_with_many_physical_states_matches_its_diagram():
    ket, bra = (noise(3, 2, 2, 2, 2, seed=seed) for seed in (0, 1))
    left, up, down = (noise(3, 4, 3, seed=seed) for seed in (2, 3, 4))
    layer = torch.einsum("surdl,SURDL->sSuUrRdDlL", ket, bra).reshape(3, 3, 4, 4, 4, 4)
    expected = torch.einsum("ilx,xuj,zdi,sSurdl->sSzrj", left, up, down, layer)
    close(add_column(left, up, down, ket, bra, physical=True), expected, 1e-11)
    twice = (torch.stack([x, -x]) for x in (left, up, down, ket, bra))
    close(open_columns(*twice), torch.stack([expected, -expected]), 1e-11)


def test_the_transposes_of_an_absorption_are_autograds():
    shapes = (2, 3, 4, 3), (2, 3, 4, 3), (2, 4, 4, 4, 4)
    tensors = [noise(*shape, seed=n).requires_grad_() for n, shape in enumerate(shapes)]
    value, cotangent, absorption = absorb_fused(*tensors), noise(2, 12, 12), Absorption(*tensors)
    close(absorption.value(), value, 1e-12)
    close(value, torch.einsum("filx,fxuj,furdl->fdirj", *tensors).reshape(2, 12, 12), 1e-12)
    found = *absorption.back(cotangent), absorption.back_to_layer(cotangent)
    for ours, expected in zip(found, torch.autograd.grad(value, tensors, cotangent), strict=True):
        close(ours.flatten(), expected.flatten(), 1e-11)
