"""Models as users write them, each with values that do not come from the search under test."""

from collections.abc import Callable
from functools import cache, partial, reduce
from math import inf, pi, sqrt
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator, eigsh
from torch import Tensor

from torchpeps import Model, ground_state, models

CHECKERBOARD = [[0, 1], [1, 0]]
SX, SY, SZ = SPIN = models.spin_operators()
LX, LY, LZ = SPIN_ONE = models.spin_operators(1)
ONE = torch.eye(2, dtype=torch.complex128)


class Expected(NamedTuple):
    """Energies per tensor: a run must get down to `reach`, and cannot get below `exact`.

    `doubt` is the error of `exact`.
    """

    reach: float
    exact: float
    source: str
    doubt: float = 0


class Level(NamedTuple):
    D: int
    q: tuple[float, float]
    energies: list[float]
    tolerance: float


class Entry(NamedTuple):
    model: Model
    expected: Callable[[int], Expected]  # of D
    pattern: str | None = None
    level: Level | None = None
    warning: str | None = None  # the right answer is to say this


def kron(*factors: Tensor) -> Tensor:
    return reduce(torch.kron, [factor.contiguous() for factor in factors])


def dot(first: list[Tensor], second: list[Tensor]) -> Tensor:
    return sum(kron(a, b) for a, b in zip(first, second, strict=True))


def known(two: float, three: float, exact: float, source: str) -> Callable[[int], Expected]:
    return lambda D: Expected(two if D == 2 else three, exact, source)


def exactly(energy: float) -> Callable[[int], Expected]:
    return known(energy, energy, energy, "exact")


def like(twin: Model) -> Callable[[int], Expected]:
    """The same model in another basis or frame, at D = 2."""
    energy = cache(lambda: ground_state(twin, 2, progress=False).energy)
    return lambda D: Expected(energy(), -inf, "another basis, D = 2")


def cluster_energy(onsite: Tensor, bonds: tuple[Tensor, Tensor], width: int, height: int) -> float:
    """Exact diagonalisation of an open rectangle."""
    d, sites = len(onsite), np.arange(width * height).reshape(width, height)
    terms = [(onsite, [site]) for site in sites.flat]
    for bond, grid in zip(bonds, (sites, sites.T), strict=True):
        terms += [(bond, pair) for pair in zip(grid[:-1].flat, grid[1:].flat, strict=True)]

    if sites.size == 1:
        return float(torch.linalg.eigvalsh(onsite)[0])

    def apply(vector: np.ndarray) -> np.ndarray:
        state, image = vector.reshape([d] * sites.size), 0
        for term, legs in terms:
            moved = np.moveaxis(state, legs, range(len(legs)))
            product = (term.numpy() @ moved.reshape(len(term), -1)).reshape(moved.shape)
            image = image + np.moveaxis(product, range(len(legs)), legs)
        return image.ravel()

    operator = LinearOperator((d**sites.size,) * 2, apply, dtype=complex)
    start = np.random.default_rng(0).normal(size=operator.shape[0])
    return float(eigsh(operator, 1, which="SA", v0=start, tol=1e-8)[0][0])


def linked_clusters(onsite: Tensor, bonds: tuple[Tensor, Tensor]) -> tuple[float, float]:
    """The energy per site from rectangles up to 3×3, and its change from those up to 2×2."""
    energy = cache(partial(cluster_energy, onsite, bonds))
    lower, series = (
        energy(n, n) - energy(n - 1, n) - energy(n, n - 1) + energy(n - 1, n - 1) for n in (2, 3)
    )
    return series, abs(series - lower)


def gapped(
    onsite: Tensor, bonds: tuple[Tensor, Tensor], channels: int, level: Level | None = None
) -> Entry:
    """A model near a product state, against its linked clusters.

    To second order each bond makes this many kinds of pairs, with equal gains, and holds D - 1.
    A run must get nine tenths of that share of the correlation energy.
    """
    model = Model(onsite, bonds)

    @cache
    def energies() -> tuple[float, float, float]:
        return ground_state(model, 1).energy, *linked_clusters(onsite, bonds)

    def expected(D: int) -> Expected:
        product, series, doubt = energies()
        share = 0.9 * min((D - 1) / channels, 1)
        return Expected(product + share * (series - product), series, "linked clusters", doubt)

    return Entry(model, expected, level=level)


def in_random_basis(bond: Tensor) -> Tensor:
    noise = torch.randn(2, 2, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    turn = kron(*[torch.linalg.qr(noise).Q] * 2)
    return turn @ bond @ turn.mH


EXCHANGE = dot(SPIN, SPIN)
FIRST, SECOND = [kron(s, ONE) for s in SPIN], [kron(ONE, s) for s in SPIN]
BOTH = [a + b for a, b in zip(FIRST, SECOND, strict=True)]
HEISENBERG_QMC, XY_QMC = -0.669437, -0.548824


def bose_hubbard() -> Entry:
    lower = torch.arange(1, 4, dtype=torch.float64).sqrt().diag(1)
    number = lower.T @ lower
    hopping = -0.04 * (kron(lower.T, lower) + kron(lower, lower.T))
    onsite = number @ number / 2 - (0.5 + 0.4) * number
    return gapped(onsite, (hopping, hopping), 2, Level(3, (0, 0), [0.2138, 0.2452], 1e-3))


def toric_code(field: float) -> Model:
    """A tensor holds the links to the right of its vertex and above it."""
    one, (x, _, z) = kron(ONE, ONE), (2 * s for s in SPIN)
    star = kron(kron(x, ONE), kron(x, x), kron(ONE, x), one)
    flux = kron(kron(z, ONE), one, kron(ONE, z), kron(z, z))
    return Model(onsite=-2 * field * BOTH[2], plaquette=-(star + flux) / 2)


def shastry_sutherland(ratio: float) -> Model:
    along, across = ratio * dot(SECOND, BOTH), ratio * dot(BOTH, FIRST)
    return Model(EXCHANGE, {0: (along, across), 1: (across, along)}, pattern=CHECKERBOARD)


def aklt() -> Model:
    spin = models.spin_operators(2)
    powers = [torch.linalg.matrix_power(dot(spin, spin), n) for n in range(1, 5)]
    return Model(bond=(90 * powers[0] + 63 * powers[1] + 14 * powers[2] + powers[3]) / 2520)


def biquadratic() -> Entry:
    """In the basis x, y, z of a spin 1, (S·S)² - 1 is Σ |aa⟩⟨bb|."""
    singlet = torch.eye(3, dtype=torch.float64).flatten()
    twin = Model(bond=-torch.outer(singlet, singlet) - torch.eye(9))
    exchange = dot(SPIN_ONE, SPIN_ONE)
    return Entry(Model(bond=-exchange @ exchange), like(twin))


def entries() -> dict[str, Entry]:
    """The cheap ones come first."""
    planar, twist = -kron(LX, LX) - kron(LY, LY), kron(LX, LY) - kron(LY, LX)
    easy_plane, rungs = planar + kron(LZ, LZ), dot(FIRST, FIRST) + dot(SECOND, SECOND)
    kitaev = -kron(SECOND[0], FIRST[0]), -kron(SECOND[1], FIRST[1])
    ferromagnet = -EXCHANGE + 0.5 * (kron(SX, SY) - kron(SY, SX))
    ising, sigma_x, sigma_y = 4 * kron(SZ, SZ), 2 * SX, 2 * SY
    dual = linked_clusters(-SX, (-0.1 * ising, -0.1 * ising))[0]
    neel = known(-0.662514, -0.668127, HEISENBERG_QMC, "ad-peps; Hasik; QMC")
    return {
        "ferromagnet with DM, in a field": Entry(
            Model(-SZ, ferromagnet), exactly(-1), level=Level(2, (pi / 2, 0), [2.5], 1e-6)
        ),
        "S·S without a pattern": Entry(Model(bond=EXCHANGE), neel, warning="pattern="),
        "Shastry-Sutherland, J′ = 0.4": Entry(shastry_sutherland(0.4), exactly(-0.75)),
        "Ising along x, field 4 along y": Entry(
            Model(4 * sigma_y, -kron(sigma_x, sigma_x)),
            known(-4.1337590, -4.133835, -inf, "another basis"),
            level=Level(2, (0, 0), [3.1466], 1e-3),
        ),
        "spin 1, easy plane": gapped(
            10 * LZ @ LZ, (easy_plane, easy_plane), 2, Level(3, (0, 0), [5.628, 5.628], 2e-3)
        ),
        "Bose-Hubbard": bose_hubbard(),
        "spin 1, easy plane, with DM": gapped(10 * LZ @ LZ, (planar + 0.7 * twist, planar), 2),
        "columnar dimers": gapped(EXCHANGE, (0.2 * dot(SECOND, FIRST), 0.2 * rungs), 3),
        "bilayer": gapped(EXCHANGE, (0.15 * rungs, 0.15 * rungs), 3),
        "Kitaev in a [111] field": gapped(-kron(SZ, SZ) - 0.5 * sum(BOTH) / sqrt(3), kitaev, 1),
        "honeycomb": Entry(
            Model(EXCHANGE, dot(SECOND, FIRST)),
            known(-2 * 0.537600, -2 * 0.541145, -2 * 0.5447, "variPEPS; QMC"),
        ),
        "Ising stripes, field 2.5": Entry(
            Model(2.5 * sigma_x, (ising, -ising)),
            known(-2.8107989, -2.810814, -inf, "another frame"),
            pattern="auto",
            level=Level(2, (0, 0), [3.6655], 1e-3),
        ),
        "AKLT": Entry(aklt(), exactly(0), pattern="auto"),
        "toric code, field 0.1": Entry(
            toric_code(0.1),
            known(-1.010321, -1.010321, dual - 0.5, "another code; the dual Ising model"),
            level=Level(2, (0, 0), [0.54283], 1e-3),
        ),
        "spin 1, biquadratic": biquadratic(),
        "XY": Entry(
            Model(bond=-kron(SX, SX) - kron(SY, SY)),
            known(-0.547658, -0.547658, XY_QMC, "another basis, D = 2; QMC"),
        ),
        "Heisenberg in a random basis": Entry(
            Model(bond=in_random_basis(EXCHANGE - 2 * kron(SX, SX) - 2 * kron(SZ, SZ))),
            known(-0.660231, -0.668127, HEISENBERG_QMC, "Hasik; QMC"),
            level=Level(2, (pi, 0), [2.292991], 1e-5),
        ),
        "triangular": Entry(models.triangular(), known(-0.52675, -0.54503, -inf, "variPEPS")),
        "coupled chains, jy = 0.5": Entry(
            models.heisenberg(jy=0.5),
            known(-0.516975, -0.516975, -inf, "invariant subspaces, D = 2"),
        ),
        "S·S in a field 3": Entry(
            Model(-3 * SZ, EXCHANGE), like(models.heisenberg(field=3)), pattern="auto"
        ),
        "S·S": Entry(Model(bond=EXCHANGE), neel, pattern="auto"),
    }
