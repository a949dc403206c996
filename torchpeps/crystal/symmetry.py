"""The rotations and mirrors that keep a layer, and its direction up, as they are."""

from itertools import product

import numpy as np

from torchpeps.crystal.lattice import Lattice

TYPED = 0.01  # of a length: what numbers with three digits can be trusted to


def cell_operations(lattice: Lattice) -> list[tuple[np.ndarray, np.ndarray]]:
    """Those of the vectors alone: each as it acts on rows of cells, and on Cartesian rows."""
    matrices = np.reshape(list(product(range(-2, 3), repeat=4)), (-1, 2, 2))
    turns = np.linalg.inv(lattice.vectors) @ matrices @ lattice.vectors
    rigid = abs(turns @ turns.swapaxes(1, 2) - np.eye(2)).max((1, 2)) < TYPED
    return list(zip(matrices[rigid], turns[rigid], strict=True))


def breaks_symmetry(lattice: Lattice, exchange: np.ndarray) -> bool:
    """Whether an operation that keeps the atoms changes this matrix, with the spins turned too."""
    fractions, heights = lattice.positions[:, :2], lattice.positions[:, 2]
    level = abs(heights[:, None] - heights) < TYPED * np.linalg.norm(lattice.vectors[0])
    for matrix, turn in cell_operations(lattice):
        images = fractions @ matrix
        offsets = images[:, None] - fractions + (fractions - images[0])[:, None, None]
        lands = (abs(offsets - np.rint(offsets)).max(3) < TYPED) & level
        if lands.any(2).all(1).any():
            rotation = np.eye(3)
            rotation[:2, :2] = turn
            rotation = lattice.spin_axes @ rotation @ lattice.spin_axes.T
            if abs(rotation @ exchange @ rotation.T - exchange).max() > TYPED * abs(exchange).max():
                return True
    return False
