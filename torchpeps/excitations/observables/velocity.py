"""The slope of the lowest band at a Goldstone point."""

import math
from collections.abc import Callable

import numpy as np

from torchpeps import defaults
from torchpeps.geometry.momenta import Momentum, label
from torchpeps.models import Model
from torchpeps.results.estimate import Estimate
from torchpeps.results.levels import Levels
from torchpeps.runtime.diagnostics import ConvergenceWarning, warn

# They take ω/k at k, 2k and 3k to k = 0: as a parabola, as a line, and as an even parabola.
_PARABOLA, _LINE, _EVEN = np.array([[3, -3, 1], [2, -1, 0], [4 / 3, -1 / 3, 0]])


def velocity(
    lowest: Callable[[np.ndarray], Levels], start: Momentum, direction: Momentum, model: Model
) -> Estimate:
    """From the levels at one, two and three steps. Their errors mostly shift ω² alike."""
    if not (length := np.linalg.norm(model.zone.cartesian(direction))):
        raise ValueError("the direction is zero")
    zero = lowest(np.array(start))
    gap, limit = float(zero.energies[0]), defaults.GOLDSTONE_GAP * model.scale
    if abs(gap) > limit + float(zero.errors.nan_to_num()[0]):
        raise ValueError(
            f"q = {label(start, model.zone)} is no Goldstone point: ω is {gap:.4g} there"
        )
    steps = defaults.VELOCITY_STEP / np.linalg.norm(model.on_grid(direction)) * np.arange(1, 4)
    levels = [lowest(np.add(start, step * np.array(direction))) for step in steps]
    secants, spreads = np.transpose(
        [(float(x.energies[0]), float(x.errors[0])) for x in levels]
    ) / (steps * length)
    value = _PARABOLA @ secants
    curvature = min(abs(value - weights @ secants) for weights in (_LINE, _EVEN))
    if failed := [x for x in (zero, *levels) if not x.converged]:
        cause = f"at q = {failed[0].label} {failed[0].cause}"
        warn(
            f"the velocity did not converge, and its error is unknown: {cause}", ConvergenceWarning
        )
        return Estimate(float(value), math.inf)
    return Estimate(float(value), float(curvature + max(abs(_PARABOLA @ spreads), spreads[0])))
