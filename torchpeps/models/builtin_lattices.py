"""The built-in Hamiltonians that are written with `Model.on`."""

from functools import reduce

import numpy as np

from torchpeps import defaults, lattices, terms
from torchpeps.crystal.lattice import Lattice
from torchpeps.models.model import Model
from torchpeps.runtime.checks import Array, positive_integer, real_array
from torchpeps.spins import spin_matrices


def kitaev(
    K: float = -1.0, J: float = 0.0, gamma: float = 0.0, field: Array = 0.0, spin: float = 0.5
) -> Model:
    """Σ K SᶜSᶜ + J S·S + gamma (SᵃSᵇ + SᵇSᵃ) on the honeycomb's bonds c, and -Σ field·S.

    x, y and z are the cubic axes, and a tensor holds a z bond.

    Args:
        K: the Kitaev coupling.
        J: the Heisenberg coupling.
        gamma: the off-diagonal coupling Γ.
        field: three numbers in the couplings' unit, or one for a field along [111].
        spin: the spin S of each site.

    Returns:
        The `Model`.
    """
    strength = real_array(field, "field")
    lines = []
    for c, bond in enumerate([(1, 0, (1, 0)), (1, 0, (0, 1)), (0, 1, (0, 0))]):
        matrix, (a, b) = J * np.eye(3), np.delete(range(3), c)
        matrix[c, c], matrix[a, b], matrix[b, a] = J + K, gamma, gamma
        lines.append(terms.exchange(matrix, bond=bond))
    if strength.any():
        lines.append(terms.field(strength if strength.ndim else strength * np.ones(3) / 3**0.5))
    name = f"kitaev({K=:g}, {J=:g}, {gamma=:g}, field={strength.tolist()}, {spin=:g})"
    # Each axis is normal to its own bond, and [111] to the plane.
    angles, plane = np.radians([240, 0, 120]), lattices.honeycomb()
    axes = np.stack([2**0.5 * np.cos(angles), 2**0.5 * np.sin(angles), np.ones(3)], 1) / 3**0.5
    lattice = Lattice(plane.vectors, plane.positions, name=plane.name, spin_axes=axes)
    return Model.on(lattice, lines, spin, name=name)


def bose_hubbard(t: float, mu: float, U: float = 1.0, n_max: int = 3) -> Model:
    """-t Σ (b†b + h.c.) + Σ U n(n - 1)/2 - mu n on the square lattice. States count n from 0.

    Args:
        t: the hopping.
        mu: the chemical potential.
        U: the repulsion on a site.
        n_max: the most bosons on a site.

    Returns:
        The `Model`.
    """
    number = np.arange(positive_integer(n_max, "n_max", defaults.LARGEST_d - 1) + 1.0)
    lower = np.diag(number[1:] ** 0.5, 1)
    hopping = -t * (np.kron(lower.T, lower) + np.kron(lower, lower.T))
    lines = [terms.operator(hopping, [0, (0, cell)], "hopping") for cell in ((1, 0), (0, 1))]
    lines.append(
        terms.operator(np.diag(U * number * (number - 1) / 2 - mu * number), [0], "onsite")
    )
    name = f"bose_hubbard({t=:g}, {mu=:g}, {U=:g}, {n_max=})"
    return Model.on(lattices.square(), lines, n_max / 2, frame="laboratory", name=name)


def toric_code(field: float = 0.0) -> Model:
    """-½ Σ stars - ½ Σ plaquettes - field Σ σᶻ. A tensor holds two links; energies are per link.

    Args:
        field: the field along z, in units of a charge's energy.

    Returns:
        The `Model`.
    """
    links = Lattice([(1, 0), (0, 1)], [(0.5, 0), (0, 0.5)], name="square links")
    x, _, z = 2 * spin_matrices(0.5)
    lines = [
        terms.operator(-reduce(np.kron, [x] * 4) / 2, [0, 1, (0, (-1, 0)), (1, (0, -1))], "star"),
        terms.operator(
            -reduce(np.kron, [z] * 4) / 2, [0, 1, (0, (0, 1)), (1, (1, 0))], "plaquette"
        ),
        terms.field((0, 0, 2 * field)),
    ]
    return Model.on(links, lines, frame="laboratory", name=f"toric_code({field=:g})")
