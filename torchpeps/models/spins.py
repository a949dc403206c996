"""Spin operators."""

import torch
from torch import Tensor


def spin_operators(spin: float = 0.5) -> tuple[Tensor, Tensor, Tensor]:
    """The complex matrices Sˣ, Sʸ and Sᶻ, in the basis m = spin, ..., -spin."""
    if spin <= 0 or 2 * spin != round(2 * spin):
        raise ValueError(f"spin must be a positive multiple of 1/2; got {spin}")
    m = spin - torch.arange(round(2 * spin) + 1, dtype=torch.float64, device="cpu")
    raising = (spin * (spin + 1) - m[1:] * (m[1:] + 1)).sqrt().diag(1).to(torch.complex128)
    return (raising + raising.mT) / 2, (raising - raising.mT) / 2j, m.diag().to(torch.complex128)


def turn_about_y(angle: float, spin: float = 0.5) -> Tensor:
    """The real matrix exp(-i·angle·Sʸ)."""
    return torch.linalg.matrix_exp((-1j * angle * spin_operators(spin)[1]).real)


def exchange(x: float, y: float, z: float, spin: float = 0.5) -> Tensor:
    """The real matrix x·SˣSˣ + y·SʸSʸ + z·SᶻSᶻ on two sites."""
    products = [torch.kron(s.contiguous(), s.contiguous()).real for s in spin_operators(spin)]
    return x * products[0] + y * products[1] + z * products[2]
