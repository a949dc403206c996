"""Spin operators."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.runtime.checks import Array, as_operator, one_of, real_array

SPIN_NAMES = ("Sx", "Sy", "Sz")


def multiplicity(spin: float) -> int:
    return round(2 * spin) + 1


def spin_operators(spin: float = 0.5) -> tuple[Tensor, Tensor, Tensor]:
    """The complex matrices Sˣ, Sʸ and Sᶻ, in the basis m = spin, ..., -spin.

    Args:
        spin: the spin S.

    Returns:
        Three tensors [2S + 1, 2S + 1].
    """
    if not 0 < 2 * spin < defaults.LARGEST_d or 2 * spin != round(2 * spin):
        raise ValueError(
            f"spin must be a positive multiple of 1/2, below {defaults.LARGEST_d // 2}; got {spin}"
        )
    m = spin - torch.arange(multiplicity(spin), dtype=torch.float64, device="cpu")
    raising = (spin * (spin + 1) - m[1:] * (m[1:] + 1)).sqrt().diag(1).to(torch.complex128)
    return (raising + raising.mT) / 2, (raising - raising.mT) / 2j, m.diag().to(torch.complex128)


def spin_matrices(spin: float) -> np.ndarray:
    """The same as one array [3, S, s]."""
    return _stacked(spin).copy()


@cache
def _stacked(spin: float) -> np.ndarray:
    return torch.stack(spin_operators(spin)).numpy()


def on_factor(operators: np.ndarray, factor: int, sizes: Sequence[int]) -> np.ndarray:
    """Matrices [..., S, s] on one of several atoms, times the identity on the others."""
    before, after = (np.eye(math.prod(part)) for part in (sizes[:factor], sizes[factor + 1 :]))
    return np.kron(np.kron(before, operators), after)


def turn(rotation: np.ndarray, spin: float) -> np.ndarray:
    """exp(-i·rotation·S)."""
    if not rotation.any():
        return np.eye(multiplicity(spin), dtype=complex)
    angles, axes = np.linalg.eigh(np.tensordot(rotation, spin_matrices(spin), 1))
    return axes * np.exp(-1j * angles) @ axes.conj().T


def spin_tensor(value: Array, name: str) -> np.ndarray:
    """A 3×3 matrix, such as an exchange or a g-tensor, from itself, its diagonal or a number."""
    array = real_array(value, name)
    if array.shape not in ((), (3,), (3, 3)):
        raise ValueError(f"{name} must be a number, three numbers or a 3×3 matrix; got {value!r}")
    return array if array.ndim == 2 else array * np.eye(3)


def site_operator(op: Array, name: str, d: int) -> Tensor:
    """A matrix, or a component by its name: that of a single spin with d states."""
    if isinstance(op, str):
        component = SPIN_NAMES.index(one_of(op.capitalize(), name, *SPIN_NAMES))
        op = spin_operators((d - 1) / 2)[component]
    return as_operator(op, name, 1, d)


def turn_about_y(angle: float, spin: float = 0.5) -> Tensor:
    """The real matrix exp(-i·angle·Sʸ)."""
    return torch.linalg.matrix_exp((-1j * angle * spin_operators(spin)[1]).real)


def exchange(x: float, y: float, z: float, spin: float = 0.5) -> Tensor:
    """The real matrix x·SˣSˣ + y·SʸSʸ + z·SᶻSᶻ on two sites."""
    products = [torch.kron(s.contiguous(), s.contiguous()).real for s in spin_operators(spin)]
    return x * products[0] + y * products[1] + z * products[2]
