"""The pitch of a spiral that minimises the energy of a PEPS."""

from collections.abc import Callable

import numpy as np

from torchpeps.groundstate.descent import Descent
from torchpeps.groundstate.plan import Plan

_STEP = 0.01  # in radians, for the derivatives
_LONGEST = 0.2  # change of the pitch at a time, beyond which the tensors are no good start
_MOST_ROUNDS = 8
_LEAST_GAIN = 1e-6  # a round that promises less is not worth its descent


def best_pitch(
    plan: Plan, run: Descent, directions: np.ndarray, relax: Callable[[int, Plan, Descent], Descent]
) -> tuple[Plan, Descent]:
    """BFGS over the pitch, with the tensors relaxed by `relax` at each.

    The relaxed energy has the same slope as that of fixed tensors, and less curvature.
    """
    slope, curvatures = _derivatives(plan, run, directions)
    hessian = np.diag(np.maximum(curvatures, np.linalg.norm(slope) / _LONGEST + _LEAST_GAIN))
    for attempt in range(_MOST_ROUNDS):
        move = -np.linalg.solve(hessian, slope)
        move *= _LONGEST / max(float(np.linalg.norm(move)), _LONGEST)
        if -slope @ move / 2 < _LEAST_GAIN:
            break
        moved = plan.with_pitch(move @ directions)
        other = relax(attempt, moved, run)
        change = _derivatives(moved, other, directions)[0] - slope
        if (bend := change @ move) > 0:
            pushed = hessian @ move
            hessian += np.outer(change, change) / bend - np.outer(pushed, pushed) / (move @ pushed)
        if other.point.converged and other.energy < run.energy:
            plan, run, slope = moved, other, slope + change
        elif bend <= 0:
            break
    return plan, run


def _derivatives(plan: Plan, run: Descent, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The energy's first and second along each direction, with the tensors held fixed."""
    here = plan.landscape.energy(run.point)
    ahead, behind = (
        np.array([plan.with_pitch(step * x).landscape.energy(run.point) for x in directions])
        for step in (_STEP, -_STEP)
    )
    return (ahead - behind) / (2 * _STEP), (ahead + behind - 2 * here) / _STEP**2
