"""Hamiltonians: `Model`, the built-in ones, and spin operators to write your own."""

from torchpeps.models.builtin import aklt, dimers, heisenberg, ising, j1j2, jq, triangular, xxz
from torchpeps.models.builtin_lattices import bose_hubbard, kitaev, toric_code
from torchpeps.models.files import load
from torchpeps.models.model import Model
from torchpeps.spins import spin_operators

__all__ = [
    "Model",
    "aklt",
    "bose_hubbard",
    "dimers",
    "heisenberg",
    "ising",
    "j1j2",
    "jq",
    "kitaev",
    "load",
    "spin_operators",
    "toric_code",
    "triangular",
    "xxz",
]
