"""States and operators that several tests use."""

import weakref
from pathlib import Path

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchpeps import PEPS, models
from torchpeps.geometry.grid import symmetrise
from torchpeps.spins import exchange

ROOT = Path(__file__).resolve().parent.parent
SX, SY, SZ = models.spin_operators()
EXCHANGE = exchange(1, 1, 1)
CHECKERBOARD = [[0, 1], [1, 0]]


def published(name):
    path = ROOT.parent / "shared" / "states" / name
    if not path.exists():
        pytest.skip("the published states are not here")
    return path


def noise(*shape, seed=0, dtype=torch.float64):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def random_tensor(seed=0, D=2, dtype=torch.float64, symmetric=False):
    """A product state plus noise, which is short-ranged."""
    tensor = 0.15 * noise(2, D, D, D, D, seed=seed, dtype=dtype)
    tensor[0, 0, 0, 0, 0] += 1
    return symmetrise(tensor) if symmetric else tensor


def random_cell(seed=0):
    return PEPS([random_tensor(seed + n, dtype=torch.complex128) for n in (0, 100)], CHECKERBOARD)


def product(*amplitudes):
    return PEPS(torch.tensor(amplitudes, dtype=torch.float64).view(-1, 1, 1, 1, 1))


def hermitian(size, seed=0, dtype=torch.complex128):
    matrix = noise(size, size, seed=seed, dtype=dtype)
    return (matrix + matrix.mH) / 2


def dimer_state():
    """Singlets on the horizontal bonds that start at even x, in the rotated frame."""
    identity = torch.eye(2)
    return PEPS([identity.view(2, 1, 2, 1, 1), identity.view(2, 1, 1, 1, 2)], [[0, 1]])


def close(value, expected, tolerance):
    value, expected = (
        torch.as_tensor(x, dtype=torch.complex128).detach() for x in (value, expected)
    )
    torch.testing.assert_close(value, expected.expand_as(value), atol=tolerance, rtol=0)
    assert value.numel()


class LiveBytes(TorchDispatchMode):
    """The peak of the storage that was made under it."""

    def __init__(self):
        super().__init__()
        self.sizes, self.peak = {}, 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **options or {})
        old = {x.untyped_storage().data_ptr() for x in tree_leaves(arguments) if torch.is_tensor(x)}
        for storage in (x.untyped_storage() for x in tree_leaves(result) if torch.is_tensor(x)):
            if (place := storage.data_ptr()) not in old and place not in self.sizes:
                self.sizes[place] = storage.nbytes()
                weakref.finalize(storage, self.sizes.pop, place, None)
        self.peak = max(self.peak, sum(self.sizes.values()))
        return result
