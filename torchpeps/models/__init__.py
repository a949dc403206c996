"""Hamiltonians: `Model`, the built-in ones, and spin operators to write your own."""

from torchpeps.models.builtin import aklt, dimers, heisenberg, ising, j1j2, jq, triangular, xxz
from torchpeps.models.model import Model
from torchpeps.models.spins import spin_operators

__all__ = [
    "Model",
    "aklt",
    "dimers",
    "heisenberg",
    "ising",
    "j1j2",
    "jq",
    "spin_operators",
    "triangular",
    "xxz",
]
