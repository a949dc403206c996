"""The tuned kernels against plain versions."""

import pytest
import torch
from helpers import close, noise

from torchpeps import defaults
from torchpeps.contraction.diagrams import absorb, add_column, channel, double_layer


@pytest.mark.parametrize("cache", [1, 10**9])
def test_contractions_match_their_diagrams(monkeypatch, cache):
    monkeypatch.setattr(defaults, "CACHE_BYTES", cache)
    ket, bra = (noise(2, 3, 3, 3, 3, seed=seed) for seed in (0, 1))
    left, up, right = (noise(4, 9, 4, seed=seed) for seed in (2, 3, 4))
    layer = double_layer(ket, bra)
    corner = torch.einsum("ilx,xuj,urdl->dirj", left, up, layer).reshape(36, 36)
    close(absorb(left, up, ket, bra), corner, 1e-11)
    edge = torch.einsum("ila,iuj,urdl,jrb->adb", left, up, layer, right)
    close(channel(left, up, right, ket, bra), edge, 1e-10)


def test_a_column_with_many_physical_states_matches_its_diagram():
    ket, bra = (noise(3, 2, 2, 2, 2, seed=seed) for seed in (0, 1))
    left, up, down = (noise(3, 4, 3, seed=seed) for seed in (2, 3, 4))
    layer = torch.einsum("surdl,SURDL->sSuUrRdDlL", ket, bra).reshape(3, 3, 4, 4, 4, 4)
    expected = torch.einsum("ilx,xuj,zdi,sSurdl->sSzrj", left, up, down, layer)
    close(add_column(left, up, down, ket, bra, physical=True), expected, 1e-11)
