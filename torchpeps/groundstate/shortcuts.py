"""Most of a descent needs no large χ: a small one guides it, and the large one only corrects.

The guide's landscape is tilted so that it starts with the large χ's gradient. It then has the same
optimum, which it reaches in steps that cost a fraction.
"""

from collections.abc import Iterator

from torchpeps import defaults
from torchpeps.groundstate.descent import Descent
from torchpeps.groundstate.landscape import Landscape


def head_start(
    run: Descent, landscape: Landscape, chi: int, tolerance: float, limit: int
) -> Iterator[None]:
    """Go on at a small χ, untilted, while the gradient is larger than that χ's error in it."""
    while run.steps < limit and run.point.converged and not run.failures:
        error = defaults.TRUNCATION_SLOPE * run.point.truncation**2
        coarse = run.point.truncation > defaults.GUIDE_TRUNCATION
        if coarse or run.slope < error or run.converged(tolerance):
            return
        run.step(landscape, chi)
        yield


def shortcuts(
    run: Descent, landscape: Landscape, chi: int, guides: list[int], tolerance: float, limit: int
) -> Iterator[None]:
    """Follow each smaller χ in turn while it foretells the gain, and yield after each stretch."""
    while run.failed_guides < len(guides) and run.steps < limit and not run.converged(tolerance):
        steps = min(defaults.GUIDED_STEPS + run.steps, limit - run.steps)
        guide = _guided(run, landscape, guides[run.failed_guides], tolerance, steps)
        run.failed_guides += not (guide.steps and _followed(run, guide, landscape, chi))
        yield


def _guided(run: Descent, landscape: Landscape, chi: int, tolerance: float, steps: int) -> Descent:
    guide = Descent.begin(landscape, run.tensors, chi, run)
    tilted = landscape._replace(tilt=run.gradient - guide.gradient)
    guide.gradient, guide.history = run.gradient, [guide.energy + tilted.lift(guide.point)]
    smooth = landscape.symmetric or guide.point.truncation < defaults.GUIDE_TRUNCATION
    while smooth and guide.steps < steps and guide.point.converged and not guide.failures:
        if guide.slope < defaults.GUIDED_FALL * run.slope or guide.converged(tolerance):
            break
        guide.step(tilted, chi)
    return guide


def _followed(run: Descent, guide: Descent, landscape: Landscape, chi: int) -> bool:
    """Go where the guide went if that is downhill. Returns whether it foretold the gain."""
    accuracy = landscape.accuracy(guide.slope)
    point = landscape.moved(run.point, guide.tensors, chi, accuracy)
    if point is None:
        return False
    _, energy, gradient = landscape.read(point, accuracy)
    gain, foretold = run.energy - energy, guide.history[0] - guide.energy
    if gain <= 0:
        return False
    run.point, run.gradient = point, gradient()
    run.moves, run.changes, run.gains = guide.moves, guide.changes, guide.gains
    run.history.append(energy)
    run.steps += guide.steps
    run.recut(landscape, chi)
    return gain > defaults.FORETOLD_SHARE * foretold and not guide.failures
