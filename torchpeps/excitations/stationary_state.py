"""A copy of the state that is stationary at the χ in use, as the zero modes need it."""

import torch

from torchpeps import defaults
from torchpeps.contraction.fixed_point import FixedPoint
from torchpeps.contraction.network import reconverge
from torchpeps.contraction.terms import Terms
from torchpeps.contraction.truncation import Truncation
from torchpeps.groundstate.descent import Descent, Stage
from torchpeps.groundstate.landscape import Landscape
from torchpeps.runtime.diagnostics import StateWarning, warn
from torchpeps.runtime.progress import Progress, logger

_POLISH_STEPS = 300


def stationary(
    point: FixedPoint,
    terms: Terms,
    tolerance: float,
    cuts: Truncation,
    scale: float,
    warns: bool,
) -> FixedPoint:
    """The environment of the nearest optimum, or `point` itself if it is one."""
    point = point.to(torch.promote_types(point.ket.dtype, terms.dtype))
    landscape = Landscape(terms.to(point.ket), point.cell, point.symmetric, cuts=cuts)
    reading = landscape.read(point, tolerance / 10)
    run = Descent(point, reading.gradient(), [reading.energy])
    slope, energy = run.slope, run.energy
    if slope < tolerance:
        return point
    with Progress(f"polishing at chi = {point.chi}", _POLISH_STEPS, None) as progress:
        for _ in run.descend(landscape, Stage(cuts.chi, tolerance, _POLISH_STEPS)):
            progress.advance(f"gradient {run.slope * scale:.0e}", run.steps)
    message = (
        f"pairing needs a state that is stationary at chi = {point.chi}, so a copy was polished: "
        f"in {run.steps} steps its gradient went from {slope * scale:.0e} to "
        f"{run.slope * scale:.0e}, and its energy fell by {(energy - run.energy) * scale:.0e}"
    )
    if warns and slope > defaults.FLAT_GRADIENT:
        warn(f"{message}. The copy is in .stationary_peps", StateWarning)
    else:
        logger.info(message)
    if point.symmetric:  # another gap would have another optimum
        cuts = Truncation(run.point.chi, adjust=False)
    return reconverge(run.point, cuts, start=run.point)
