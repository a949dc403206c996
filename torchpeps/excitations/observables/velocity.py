"""The slope of the lowest band at a Goldstone point."""

import math
from collections.abc import Callable

import numpy as np

from torchpeps import defaults
from torchpeps.excitations.direct.level_solver import LevelSolver
from torchpeps.excitations.direct.lowest import lowest
from torchpeps.geometry.momenta import Momentum, label
from torchpeps.models.model import Model
from torchpeps.results.estimate import Estimate
from torchpeps.results.levels import Levels
from torchpeps.runtime.diagnostics import ConvergenceWarning, warn
from torchpeps.runtime.torch_settings import own_arithmetic

# They take ω/k at k, 2k and 3k to k = 0: as a parabola, as a line, and as an even parabola.
_PARABOLA, _LINE, _EVEN = np.array([[3, -3, 1], [2, -1, 0], [4 / 3, -1 / 3, 0]])
_GOLDSTONE_GAP = 0.01  # a level that lies further from zero than this and its error is gapped
_STEP = 0.08  # small for the lattice's curvature, and large for the zero mode's error


# The lowest level at a momentum and, if asked, its energy when it is solved anew at the second χ.
Level = Callable[[Momentum, bool], tuple[Levels, float]]


@own_arithmetic()
def direct_level(solver: LevelSolver, q: Momentum, again: bool) -> tuple[Levels, float]:
    problem, smaller = solver.problem(q), solver.chis.smaller
    found = lowest(problem, smaller, 1, seed=0)
    levels = solver.with_warnings(solver.levels(q, problem, found, 1))
    if again and problem.second and problem.truncated:
        found = lowest(problem._replace(main=problem.second, second=None), smaller, 1, seed=0)
    return levels, float(found.energies.sum()) * solver.chis.scale


def velocity(
    geometry: Model, level_at: Level, start: Momentum, direction: Momentum, step: float = _STEP
) -> Estimate:
    """From the levels at one, two and three steps.

    The error is the slope's change with the form of the fit, at the second χ, and when the gap
    that is left at the Goldstone point is taken out.
    """
    scale = geometry.scale
    if not (length := np.linalg.norm(geometry.zone.cartesian(direction))):
        raise ValueError("the direction is zero")

    def level(share: float) -> tuple[Levels, float]:
        return level_at(tuple(np.add(start, share * np.array(direction)).tolist()), bool(share))

    gap = float((zero := level(0)[0]).energies[0])
    if abs(gap) > _GOLDSTONE_GAP * scale + float(zero.errors.nan_to_num()[0]):
        raise ValueError(
            f"q = {label(start, geometry.zone)} is no Goldstone point: ω is {gap:.4g} there"
        )
    steps = step / np.linalg.norm(geometry.on_grid(direction)) * np.arange(1, 4)
    levels, at_second_chi = zip(*map(level, steps), strict=True)
    energies, lengths = np.array([float(x.energies[0]) for x in levels]), steps * length
    value = float(_PARABOLA @ (energies / lengths))
    if failed := [x for x in (zero, *levels) if not x.converged]:
        cause = f"at q = {failed[0].label} {failed[0].cause}"
        warn(
            f"the velocity did not converge, and its error is unknown: {cause}", ConvergenceWarning
        )
        return Estimate(value, math.inf)
    from_fit = min(abs(value - weights @ (energies / lengths)) for weights in (_LINE, _EVEN))
    from_chi = defaults.ERROR_MARGIN * abs(value - _PARABOLA @ (at_second_chi / lengths))
    from_gap = abs(_PARABOLA @ (gap**2 / (2 * energies) / lengths))
    # The errors from D and from decoupled terms are shares of a typical energy.
    relative = float((levels[0].errors - levels[0].errors_from_chi)[0]) / scale
    return Estimate(value, float(from_fit + from_chi + from_gap + relative * abs(value)))
