"""The slope of the lowest band at a Goldstone point."""

from collections.abc import Sequence

import numpy as np

from torchpeps.results.estimate import Estimate

# They take ω/k at k, 2k and 3k to k = 0: as a parabola, as a line, and as an even parabola.
_PARABOLA, _LINE, _EVEN = np.array([[3, -3, 1], [2, -1, 0], [4 / 3, -1 / 3, 0]])


def slope(step: float, energies: Sequence[float], errors: Sequence[float]) -> Estimate:
    """From the levels at one, two and three steps. Their errors mostly shift ω² alike."""
    distances = step * np.arange(1, 4)
    secants, spreads = np.divide(energies, distances), np.divide(errors, distances)
    value = _PARABOLA @ secants
    curvature = min(abs(value - weights @ secants) for weights in (_LINE, _EVEN))
    return Estimate(float(value), float(curvature + max(abs(_PARABOLA @ spreads), spreads[0])))
