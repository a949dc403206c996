"""The cell that a model's order needs, as mean field finds it."""

import math
from typing import NamedTuple

import numpy as np

from torchpeps import defaults
from torchpeps.geometry.grid import Cell, is_full_turn
from torchpeps.geometry.momenta import Momentum, label
from torchpeps.models.classical.mean_field import MeanField, ProductState
from torchpeps.models.classical.quadratic_form import QuadraticForm

_ORDER_CURVATURE = 2e-3  # an instability must be this strong to count
_MOMENTUM_GRID = 48

# Order that sets in with a jump shows in no instability, so these cells are always tried.
_COMMON = [
    [[0, 1], [1, 0]],
    [[0, 1]],
    [[0], [1]],
    [[0, 1, 2], [2, 0, 1], [1, 2, 0]],
    [[0, 1, 2], [1, 2, 0], [2, 0, 1]],
    [[0, 1], [2, 3]],
]


class CellSearch(NamedTuple):
    """The best product states on the cell that was asked about, and on any small multiple of it.

    `spiral` is a momentum at which the order wants a modulation that none of these holds.
    """

    given: ProductState
    best: ProductState
    spiral: Momentum | None

    @property
    def gain(self) -> float:
        """Per site, in units of the model's scale."""
        return self.given.energy - self.best.energy

    def complaint(self, scale: float) -> str | None:
        """What is wrong with the cell that was asked about."""
        if self.spiral is not None:
            return (
                f"in mean field the order has a wave vector near q = {label(self.spiral)}, which "
                f"no pattern of up to {defaults.LARGEST_CELL} sites holds. Write the model in the "
                "spiral's frame, as Model.on does where it has an axis of symmetry"
                " (or with rotation=)"
            )
        if self.gain:
            return (
                "the cell is too small for this model's order: in mean field, "
                f"pattern={self.best.cell.site_pattern} gains {self.gain * scale:.2g} per site. "
                'Pass that, or pattern="auto"'
            )
        return None


def find_order(field: MeanField, cell: Cell) -> CellSearch:
    """Compare the best product state on a cell with those on its multiples."""
    momenta = momentum_grid(field, cell)
    best = given = field.best(cell)
    curvatures = QuadraticForm.of(field, given).curvatures(momenta)
    patterns = list(_COMMON)
    if curvatures.min() < -_ORDER_CURVATURE:
        softest = momenta[curvatures.argmin()]
        patterns += [
            wave_pattern(softest, period) for period in range(2, defaults.LARGEST_CELL + 1)
        ]
    for larger in distinct_multiples(cell, patterns):
        state = field.best(larger)
        if state.energy < best.energy - defaults.ORDER_GAIN:
            best = state
    return CellSearch(given, best, _missed(field, best, momenta, curvatures))


def instability(field: MeanField, state: ProductState) -> Momentum | None:
    """The momentum at which a product state is least stable, if it is unstable."""
    momenta = momentum_grid(field, state.cell)
    curvatures = QuadraticForm.of(field, state).curvatures(momenta)
    if curvatures.min() > -_ORDER_CURVATURE:
        return None
    return tuple(momenta[curvatures.argmin(), : 2 + field.stacked].tolist())


def momentum_grid(field: MeanField, cell: Cell) -> np.ndarray:
    """Rows (kx, ky, kz). A large cell folds the zone, and needs fewer along each axis."""
    side = max(_MOMENTUM_GRID // math.ceil(math.sqrt(len(cell) / defaults.LARGEST_CELL)), 2)
    angles = 2 * math.pi * np.fft.fftfreq(side)
    half = np.abs(angles[: len(angles) // 2 + 1])  # -q is as stable as q
    across = math.pi / 2 * np.arange(4 if field.stacked else 1)
    return np.stack(np.meshgrid(half, angles, across), axis=-1).reshape(-1, 3)


def _missed(
    field: MeanField, best: ProductState, momenta: np.ndarray, curvatures: np.ndarray
) -> Momentum | None:
    """A spiral can be stable on a cell of nearly its period, so ask the first cell's state too."""
    shifts = best.cell.translations()
    held = [all(is_full_turn(q[0] * x + q[1] * y) for x, y in shifts) for q in momenta.tolist()]
    if curvatures.min() > curvatures[held].min() - _ORDER_CURVATURE:
        return instability(field, best)
    if curvatures.min() > -_ORDER_CURVATURE:
        return None
    return tuple(momenta[curvatures.argmin(), : 2 + field.stacked].tolist())


def wave_pattern(q: np.ndarray, period: int) -> list[list[int]]:
    """The pattern of the wave with this period that is nearest to q."""
    a, b = (round(angle * period / math.tau) for angle in q[:2].tolist())
    width, height = (period // math.gcd(n, period) for n in (a, b))
    return [[(a * x - b * row) % period for x in range(width)] for row in range(height)]


def cell_for_wave(cell: Cell, q: Momentum) -> Cell:
    """The multiple of a cell that holds the wave of short period that is nearest to q."""
    turns = np.array(q[:2]) / math.tau
    periods = range(1, defaults.LARGEST_CELL + 1)
    period = min(periods, key=lambda n: round(np.linalg.norm(turns - np.rint(turns * n) / n), 6))
    return (distinct_multiples(cell, [wave_pattern(np.array(q), period)]) or [cell])[0]


def distinct_multiples(cell: Cell, patterns: list[list[list[int]]]) -> list[Cell]:
    """The small cells that hold both this one and a pattern, by ascending size."""
    found = {}
    for other in map(Cell, patterns):
        entries = math.lcm(cell.width, other.width) * math.lcm(cell.height, other.height)
        larger = cell.joined(other) if entries <= defaults.LARGEST_PATTERN else cell
        if len(cell) < len(larger) <= max(defaults.LARGEST_CELL, 2 * len(cell)):
            found[str(larger.site_pattern)] = larger
    return sorted(found.values(), key=len)
