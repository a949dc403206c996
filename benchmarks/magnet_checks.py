"""What is known of each magnet without the search under test, and five more magnets."""

from collections.abc import Callable
from math import cos, inf, pi, sin, sqrt
from typing import Any, NamedTuple

import numpy as np
from spin_waves import Directions

from torchpeps import Lattice, Model, lattices, models, terms

J, ABOVE = terms.exchange, (0, 0, (0, 0, 1))
X, Z = np.eye(3)[[0, 2]]


class Waves(NamedTuple):
    """The lowest bright levels lie within a `share` of the top of these spin waves."""

    directions: Directions
    periods: tuple[int, int, int]
    share: float
    of: Callable[[], Model] | None = None  # the magnet with larger spins, to be held against them


class Known(NamedTuple):
    title: str
    order: str
    length: float  # of the propagation vector, in units of a reciprocal lattice vector
    source: str
    energy: float = inf  # per spin, which the search must reach
    waves: Waves | None = None
    levels: dict[str, float] | None = None  # which the lowest level's error must cover, to 2%
    by_hand: list[dict[str, Any]] | None = None  # frames and patterns that must not be lower


def collinear(axis: np.ndarray, *phases: float, atoms: float = 0) -> Directions:
    return lambda atom, cell: (
        axis * np.sign(cos(pi * (cell[: len(phases)] @ phases + atoms * atom) + 0.1))
    )


def planar(*phases: float, atoms: float = 0) -> Directions:
    def direction(atom: int, cell: np.ndarray) -> np.ndarray:
        angle = pi * (cell[: len(phases)] @ phases + atoms * atom)
        return np.array([cos(angle), sin(angle), 0])

    return direction


K, ONE = 1 / sqrt(3), (1, 1, 1)
THREE_SITES = {"frame": "laboratory", "pattern": [[0, 1, 2], [2, 0, 1], [1, 2, 0]]}
TRIANGULAR_ORDERS = [THREE_SITES, {"frame": "M"}, {"frame": "G"}]
REFERENCE = "another implementation"

KNOWN = {
    "Ba3CoSb2O9": Known(
        "triangular, easy plane, S = ½", "120° order", K, REFERENCE, levels={"M": 1.045, "K": 0}
    ),
    "plateau": Known(
        "the same in a field", "up-up-down", K, "cells by hand", by_hand=TRIANGULAR_ORDERS
    ),
    "Na2BaCo(PO4)2": Known(
        "triangular, easy axis, S = ½",
        "coplanar order",
        K,
        "cells by hand; a Goldstone mode",
        levels={"K": 0},
        by_hand=TRIANGULAR_ORDERS,
    ),
    "Cs2CuCl4": Known(
        "triangular chains, S = ½", "spiral", 0.52 * sqrt(3) / 2, "pitches by hand", -0.162204
    ),
    "NiGa2S4": Known(
        "triangular, strong J₃, S = 1",
        "spiral",
        0.16 * sqrt(3),
        "spin waves",
        waves=Waves(planar(1 / 3, 1 / 3), (6, 6, 1), 0.15),
    ),
    "FeI2": Known(
        "triangular J₁-J₂-J₃, easy axis, S = 1",
        "collinear antiferromagnet",
        0.25,
        "spin waves",
        waves=Waves(collinear(Z, 0.5), (4, 1, 1), 0.03),
    ),
    "YbCl3": Known("honeycomb, S = ½", "Néel", 0, "variPEPS's energy", -0.537600 * 0.42),
    "RuCl3": Known("Kitaev-Γ, S = ½", "zigzag", 0.5, "cells by hand", -1.709265),
    "CrI3": Known(
        "honeycomb ferromagnet, S = 3/2",
        "ferromagnet",
        0,
        "exact magnons",
        waves=Waves(collinear(Z), ONE, 1e-6),
    ),
    "MnPS3": Known(
        "honeycomb J₁-J₂-J₃, S = 5/2",
        "Néel",
        0,
        "spin waves",
        waves=Waves(collinear(Z, atoms=1), ONE, 0.08),
    ),
    "NiPS3": Known("honeycomb, strong J₃, S = 1", "zigzag", 0.5, REFERENCE, -22.990),
    "ferrimagnet": Known(
        "honeycomb, S = 1 and ½", "ferrimagnet", 0, "a Goldstone mode", levels={"G": 0}
    ),
    "Rb2MnF4": Known(
        "square, easy axis, S = 5/2",
        "Néel",
        sqrt(0.5),
        REFERENCE,
        levels={"G": 0.6090, "X": 6.7048},
    ),
    "stripe": Known(
        "square, J₂ = 0.8, S = ½",
        "stripe",
        0.5,
        "frames by hand",
        by_hand=[{"frame": x} for x in "XYM"],
    ),
    "chains": Known(
        "coupled chains, S = ½", "Néel", sqrt(0.5), "a Goldstone mode", levels={"M": 0}
    ),
    "SrCu2(BO3)2": Known(
        "Shastry-Sutherland, J′ = 0.6",
        "no magnetic order",
        0,
        "exact energy; series",
        -0.375,
        levels={"G": 0.5},
    ),
    "jarosite": Known(
        "kagome J₁-J₂, S = 5/2",
        "120° order",
        0,
        "spin waves at S = 5",
        waves=Waves(
            planar(atoms=2 / 3),
            ONE,
            0.08,
            lambda: Model.on(lattices.kagome(7.3), [J(3.18), J(0.11, 2)], spin=5),
        ),
    ),
    "stack": Known(
        "stacked triangular ferromagnet with J₃, S = 1",
        "ferromagnet",
        0,
        "exact magnons",
        waves=Waves(collinear(Z), ONE, 1e-6),
    ),
    "stacked spiral": Known(
        "stacked triangular, easy plane, S = 5/2",
        "120° order",
        K,
        "spin waves",
        waves=Waves(planar(2 / 3, 2 / 3, 1), (3, 3, 2), 0.08),
    ),
    "stripy": Known("Kitaev-Heisenberg at K = −2J", "stripy", 0.5, "exact energy", -0.375),
    "quantum stripe": Known(
        "square, J₁ = −1, J₂ = 0.47, S = ½",
        "stripe",
        0.5,
        "frames by hand",
        by_hand=[{"frame": x} for x in "GXM"],
    ),
    "long bonds": Known(
        "square with fifth neighbours, S = 3/2",
        "Néel",
        sqrt(0.5),
        "spin waves",
        waves=Waves(collinear(Z, 1, 1), (2, 2, 1), 0.08),
    ),
}


def stacked_triangular(spacing: float) -> Lattice:
    return Lattice([(1, 0, 0), (-0.5, sqrt(3) / 2, 0), (0, 0, spacing)], name="stacked triangular")


MORE: dict[str, Callable[[], tuple[Model, str]]] = {
    "stack": lambda: (
        Model.on(
            stacked_triangular(2),
            [J(-1), J(0.1, 3), J(-0.2, bond=ABOVE), terms.anisotropy(-0.1)],
            1,
        ),
        "G M K Z",
    ),
    "stacked spiral": lambda: (
        Model.on(stacked_triangular(1.3), [J(1), J(0.05, bond=ABOVE), terms.anisotropy(0.3)], 2.5),
        "M K",
    ),
    "stripy": lambda: (models.kitaev(K=-2, J=1), "G M"),
    "quantum stripe": lambda: (Model.on(lattices.square(), [J(-1), J(0.47, 2)]), "M S"),
    "long bonds": lambda: (Model.on(lattices.square(), [J(1), J(-0.1, 5)], 1.5), "X S"),
}
