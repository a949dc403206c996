"""The usual lattices. `a` is the length of their vectors."""

from math import sqrt

import numpy as np

from torchpeps.crystal.lattice import Lattice
from torchpeps.crystal.symmetry import keeps_axes

__all__ = ["bilayer", "honeycomb", "kagome", "shastry_sutherland", "square", "triangular"]


def square(a: float = 1.0) -> Lattice:
    """The square lattice, with one atom at the origin.

    Args:
        a: the length of the lattice's vectors. Form factors need it in Å.

    Returns:
        The `Lattice`.
    """
    return Lattice([(a, 0), (0, a)], name="square")


def triangular(a: float = 1.0) -> Lattice:
    """The triangular lattice. Its vectors are at 120°, so the neighbours lie along a₁, a₂ and a₁ +
    a₂.

    It has the symmetry D3d of a layer of octahedra that share edges.

    Args:
        a: the length of the lattice's vectors. Form factors need it in Å.

    Returns:
        The `Lattice`.
    """
    return _with_octahedra(Lattice(_hexagonal(a, -1), name="triangular"), 90)


def honeycomb(a: float = 1.0) -> Lattice:
    """The honeycomb lattice. Its vectors are at 60°, and atom 1 lies beside atom 0 of the cells at
    0, a₁ and a₂.

    It has the symmetry D3d of a layer of octahedra that share edges.

    Args:
        a: the length of the lattice's vectors. Form factors need it in Å.

    Returns:
        The `Lattice`.
    """
    atoms = [(1 / 3, 1 / 3), (2 / 3, 2 / 3)]
    return _with_octahedra(Lattice(_hexagonal(a, 1), atoms, name="honeycomb"), 0)


def kagome(a: float = 1.0) -> Lattice:
    """The kagome lattice. Its vectors are at 120°, and its atoms make a triangle, in the order of
    peps-torch's states.

    Args:
        a: the length of the lattice's vectors. Form factors need it in Å.

    Returns:
        The `Lattice`.
    """
    return Lattice(_hexagonal(a, -1), [(0, 0), (0, -1 / 2), (1 / 2, 0)], name="kagome")


def shastry_sutherland(a: float = 1.0) -> Lattice:
    """The Shastry-Sutherland lattice. Shell 1 is the dimers (0, 1) and (2, 3), and shell 2 couples
    them. A tensor holds a dimer.

    Args:
        a: the length of the lattice's vectors. Form factors need it in Å.

    Returns:
        The `Lattice`.
    """
    half = 1 / 8
    atoms = [(-half, -half), (half, half), (0.5 - half, 0.5 + half), (0.5 + half, 0.5 - half)]
    lattice = Lattice([(a, 0), (0, a)], atoms, name="Shastry-Sutherland")
    lattice.grouping = [[0, 1], [2, 3]]  # only a default, so that D = 1 holds the Néel phase too
    return lattice


def bilayer(a: float = 1.0, spacing: float | None = None) -> Lattice:
    """Two square layers, one above the other.

    Args:
        a: the length of the lattice's vectors. Form factors need it in Å.
        spacing: the distance between the layers. By default it is a/2, so that shell 1 is the rungs
            and shell 2 the layers.

    Returns:
        The `Lattice`.
    """
    height = a / 2 if spacing is None else spacing
    return Lattice([(a, 0), (0, a)], [(0, 0, 0), (0, 0, height)], name="bilayer")


def _with_octahedra(lattice: Lattice, degrees: float) -> Lattice:
    """With the symmetry D3d of octahedra that share edges, one of whose axes leans this way."""
    angles = np.radians(degrees + np.array([0, 120, 240]))
    axes = np.stack([sqrt(2) * np.cos(angles), sqrt(2) * np.sin(angles), np.ones(3)], 1) / sqrt(3)
    lattice.operations = [x for x in lattice.operations if keeps_axes(x, axes)]
    return lattice


def _hexagonal(a: float, lean: int) -> list[tuple[float, float]]:
    return [(a, 0), (lean * a / 2, sqrt(3) * a / 2)]
