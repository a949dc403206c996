"""A copy of the state that is stationary at the χ in use, as the full K needs it."""

from dataclasses import replace

import torch

from torchpeps.contraction.fixed_point import FixedPoint
from torchpeps.contraction.network import reconverge
from torchpeps.contraction.terms import Terms
from torchpeps.contraction.truncation import Truncation
from torchpeps.groundstate.descent import Descent, Stage
from torchpeps.groundstate.landscape import Landscape
from torchpeps.runtime.diagnostics import StateWarning, warn
from torchpeps.runtime.progress import Progress, logger

_POLISH_STEPS = 300
_PATIENCE = 30  # steps with no smaller gradient: the descent then only exploits the truncation


def stationary(
    point: FixedPoint,
    terms: Terms,
    tolerance: float,
    cuts: Truncation,
    scale: float,
    noticeable: float,
) -> FixedPoint:
    """The environment of the nearest optimum, or `point` itself if it is one.

    A gradient that is `noticeable` gets a warning.
    """
    point = point.to(torch.promote_types(point.ket.dtype, terms.dtype))
    landscape = Landscape(terms.to(point.ket), point.cell, point.symmetric, cuts=cuts)
    reading = landscape.read(point, tolerance / 10)
    run = Descent(point, reading.gradient(), [reading.energy])
    slope, energy = run.slope, run.energy
    if slope < tolerance:
        return point
    best = replace(run, history=[run.energy])
    with Progress(f"polishing at chi = {point.chi}", _POLISH_STEPS, None) as progress:
        for _ in run.descend(landscape, Stage(cuts.chi, tolerance, _POLISH_STEPS)):
            progress.advance(f"gradient {run.slope * scale:.0e}", run.steps)
            best = replace(run, history=[run.energy]) if run.slope < best.slope else best
            if run.steps > best.steps + _PATIENCE:
                break
    run = best
    gain = (energy - run.energy) * scale
    warn_of_polishing(point.chi, slope * scale, run.slope * scale, gain, slope > noticeable)
    if point.symmetric:  # another gap would have another optimum
        cuts = Truncation(run.point.chi, adjust=False)
    return reconverge(run.point, cuts, start=run.point)


def warn_of_polishing(chi: int, before: float, after: float, gain: float, noticeable: bool) -> None:
    message = (
        f"the full pairing needs a state that is stationary at chi = {chi}, so a copy was "
        "polished: "
        f"its gradient went from {before:.0e} to {after:.0e}, and its energy fell by {gain:.0e}"
    )
    if noticeable:
        warn(f"{message}. The copy is in .stationary_peps", StateWarning)
    else:
        logger.debug(message)
