"""The directions in which quantum fluctuations can change a spiral's pitch."""

import math

import numpy as np

from torchpeps import defaults
from torchpeps.crystal.couplings import strength
from torchpeps.crystal.symmetry import TYPED, cell_operations
from torchpeps.models.classical.frames import Frame, is_collinear
from torchpeps.models.crystal import Crystal


def free_directions(crystal: Crystal) -> np.ndarray:
    """Rows of changes of `Frame.angles`: none, one or two.

    A pitch on a line or point of symmetry stays there. The grid of tensors breaks the lattice's
    symmetry, so the energy of a PEPS alone would move even the 120° order off the zone's corner.
    """
    frame, lattice = crystal.frame, crystal.lattice
    if is_collinear(frame.pitch):
        return np.zeros((0, 3))
    q = np.array(crystal.layout.phases(frame.pitch))
    kept = [x for x in _point_group(crystal) if abs(np.exp(1j * (x @ q - q)) - 1).max() < 1e-4]
    axes, sizes, _ = np.linalg.svd(np.mean(kept, axis=0))  # the mean projects on what they keep
    steps = [lattice.zone.completed(x.tolist()) for x in axes.T[sizes > 0.5]]
    return np.array([crystal.on_grid(step) for step in steps]).reshape(-1, 3)


def turned(frame: Frame, change: np.ndarray) -> Frame:
    *pitch, stacking = (frame.angles + change).round(defaults.PITCH_DIGITS).tolist()
    return frame._replace(pitch=tuple(pitch), stacking=stacking if change[2] else frame.stacking)


def _point_group(crystal: Crystal) -> list[np.ndarray]:
    """The matrices on phases that take every bond to one of the same length and strength."""
    vectors = crystal.lattice.vectors
    pairs = [x for x in crystal.sums if len(x.sites) == 2]
    ways = np.array([np.subtract(*map(crystal.lattice.cartesian, x.sites))[:2] for x in pairs])
    sizes = np.array([strength(x, crystal.spins) for x in pairs])
    ways, sizes = np.concatenate([ways, -ways]).reshape(-1, 2), np.tile(sizes, 2)
    length, found = math.sqrt(abs(np.linalg.det(vectors))), []
    for matrix, turn in cell_operations(vectors):
        near = abs((ways @ turn)[:, None] - ways).max(2) < TYPED * length
        if (near & np.isclose(sizes[:, None], sizes, 1e-6, 0)).any(1).all():
            found.append(matrix)
    return found
