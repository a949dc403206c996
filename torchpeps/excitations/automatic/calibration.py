"""The smallest χ at which the bright levels of a few momenta reach an accuracy."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.automatic.small_basis import SmallBases, trial_momenta
from torchpeps.excitations.automatic.soft_modes import SoftModes
from torchpeps.excitations.chi_sequence import ChiSequence
from torchpeps.excitations.level_solver import LevelSolver
from torchpeps.geometry.momenta import Momentum
from torchpeps.runtime.progress import Progress, logger
from torchpeps.runtime.workers import Workers

CHI_SHARE = 0.6  # of the error wanted; the rest is for the interpolation and the basis
_MOMENTA = 4  # at which each χ is tried
_LARGEST = 2  # times the χ that is the default without `accuracy`


class Calibration(NamedTuple):
    """Energies are in the model's unit."""

    chis: ChiSequence
    height: float  # of the bright bands
    error: float  # of the bright levels, from χ
    samples: list[Tensor]  # of `SmallBases`, at the first of the trial momenta


def calibrated(
    chis: ChiSequence,
    soft: SoftModes,
    solver_of: Callable[[ChiSequence], LevelSolver],
    fixed: bool,
    workers: Workers,
) -> Calibration:
    """Raise χ, unless it is `fixed`, until the next one confirms the bright levels."""
    accuracy, D = chis.settings.accuracy, chis.balanced.shape[-1]
    assert accuracy
    momenta = trial_momenta(soft.geometry, soft.momenta[0])[:_MOMENTA]
    height = max(soft.at(momenta[1]).plain, defaults.FAINT_NORM) * chis.scale
    if chis.settings.tolerance is None and D > 1:  # a zero mode errs by about this tolerance
        tolerance = min(accuracy * height / chis.scale / 4, defaults.ROUGH_TOLERANCE)
        chis = chis.changed(tolerance=float(f"{tolerance:.0e}"))
    tried: list[Calibration] = []
    while True:
        bases = SmallBases(chis, solver_of(chis), accuracy, height)
        last = fixed or chis.second is chis.main or chis.settings.chi >= _LARGEST * defaults.chi(D)
        found = _measured(bases, momenta, math.inf if last else 2 * accuracy * height, workers)
        if found.error <= CHI_SHARE * accuracy * found.height:
            return found
        tried.append(found)
        best = min(tried, key=lambda x: x.error)
        # After two worse χ in a row, a still larger one would cost much and promise little.
        if last or all(best.error < x.error < math.inf for x in tried[-2:]):
            bases = SmallBases(best.chis, solver_of(best.chis), accuracy, height)
            complete = len(best.samples) == len(momenta)
            return best if complete else _measured(bases, momenta, math.inf, workers)
        chis, height = chis.raised(), max(found.height, height)


def _measured(
    bases: SmallBases, momenta: list[Momentum], hopeless: float, workers: Workers
) -> Calibration:
    """It ends at the first momentum whose error is `hopeless`."""
    height, error, samples, chi = 0.0, 0.0, [], bases.solver.main.point.chi
    bases.chis.roughest  # noqa: B018 (or each worker would set it up)
    with Progress(f"trying chi = {chi}", len(momenta), None) as progress:
        for tensors, energies, errors, sound in workers.in_order(bases.sample, momenta):
            error = max([error, *errors.nan_to_num(math.inf).tolist()]) if sound else math.inf
            height = max([height, *energies.tolist()])
            samples.append(tensors)
            progress.advance()
            logger.debug("at chi = %d the bright levels %s err by %s", chi, energies, errors)
            if error > hopeless:
                break
    return Calibration(bases.chis, height or bases.height, error, samples)
