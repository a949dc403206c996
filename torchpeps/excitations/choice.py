"""What an accuracy chooses: whether to pair, and the smallest χ that a larger one confirms."""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.momentum_map import MomentumMap, Running, Saved, file_name
from torchpeps.excitations.operators.chi_sequence import ChiSequence
from torchpeps.excitations.soft_modes import SoftModes
from torchpeps.excitations.table.basis import MOST_MOMENTA, weighted_vectors
from torchpeps.excitations.table.sampler import Sampler, beside, height_of, spread_momenta
from torchpeps.geometry.momenta import Momentum
from torchpeps.runtime.progress import logger
from torchpeps.runtime.torch_settings import own_arithmetic

_CHI_SHARE = 0.6  # of the error wanted; the rest is for the interpolation and the basis
_AT_ONCE, _MOMENTA = 2, 4  # at which each χ is tried
_DECISIVE = 2  # if the first ones miss the mark by this factor, up or down, they are enough
_LARGEST = 2  # times the χ that is the default without `accuracy`


@dataclass(frozen=True)
class Trials:
    """What a few momenta have shown of the chosen χ. Energies are in units of the model's scale."""

    soft: np.ndarray  # the momenta (kx, ky, kz) that may have a zero mode
    accuracy: float | None
    height: float = 0.0  # of the bright bands
    error: float = 0.0  # of the deciding levels, from χ
    records: list[Saved] = field(default_factory=list)  # of the first `momenta`

    @property
    def momenta(self) -> np.ndarray:
        """One beside a soft momentum, one far from all of those, and others all over the zone."""
        spread = spread_momenta(MOST_MOMENTA - 1)
        offsets = spread[:, None, :2] - np.concatenate([self.soft, -self.soft])[:, :2]
        far = (1 - np.cos(offsets)).sum(2).min(1).argmax()
        return np.concatenate([beside(self.soft[:1]), np.roll(spread, -far, axis=0)])

    def tolerance(self, height: float) -> float:
        """For the interpolation. Where χ misses the accuracy by far, more nodes gain nothing."""
        if self.accuracy is None:
            return defaults.INTERPOLATION_TOLERANCE
        wanted, error = self.accuracy * height, self.error if self.error < math.inf else 0.0
        return max((1 - _CHI_SHARE) * wanted, 0.9 * wanted - 1.5 * error, error / 3)

    def vectors(
        self, sampler: Sampler, saved: MomentumMap[Saved], count: int
    ) -> list[dict[str, Tensor]]:
        """The `weighted_vectors` of so many of its momenta."""
        calls = {f"trial-{file_name(k)}": (k,) for k in map(tuple, self.momenta.tolist())}
        calls = dict(list(calls.items())[len(self.records) : count])
        more = saved.values(partial(_trial, sampler, False), calls, "choosing a basis")
        return [x.arrays for x in (*self.records, *more)]


@own_arithmetic()
def chosen(
    chis: ChiSequence, soft: SoftModes, chi_is_free: bool, running: Running
) -> tuple[ChiSequence, Trials]:
    """With all that the recipe leaves open settled."""
    recipe, accuracy = chis.recipe, chis.recipe.accuracy
    spin_waves = recipe.problem["D"] == 1
    if recipe.pairing == "auto":
        matters = spin_waves or (
            not chis.clusters and soft.need_pairing(accuracy or defaults.ACCURACY)
        )
        recipe = replace(recipe, pairing=matters)
    if accuracy and recipe.tolerance is None and not spin_waves:
        recipe = replace(
            recipe, tolerance=float(f"{min(accuracy / 2, defaults.ROUGH_TOLERANCE):.0e}")
        )
    chis, trials = chis.following(recipe), Trials(soft.on_grid, accuracy)
    if spin_waves or not (accuracy and chi_is_free) or chis.clusters or chis.second is chis.main:
        return chis, trials
    tried: dict[ChiSequence, Trials] = {}
    while True:
        last = chis.second is chis.main or chis.recipe.chi >= _LARGEST * defaults.chi(
            recipe.problem["D"]
        )
        found = tried[chis] = _tried(chis, trials, running, stops=not last)
        if found.error <= _CHI_SHARE * accuracy * found.height:
            return chis, found
        if last or _only_worsens(list(tried.values())):
            best = _best(tried, running)
            if last or _only_worsens(list(tried.values())):
                return best
        try:
            chis, trials = chis.raised(), replace(trials, height=found.height)
        except MemoryError:  # the check will tell what the best χ that fits has reached
            return _best(tried, running)


def _only_worsens(tried: list[Trials]) -> bool:
    """After two worse χ in a row, a still larger one would cost much and promise little.

    One is enough if the best is within the whole of the accuracy.
    """
    least, last = min(x.error for x in tried), tried[-1]
    worse = 1 if least < (last.accuracy or 0) * last.height else 2
    return all(least < x.error < math.inf for x in tried[-worse:])


def _best(tried: dict[ChiSequence, Trials], running: Running) -> tuple[ChiSequence, Trials]:
    """A trial that stopped early may have missed its worst momentum, so it is completed first."""
    while True:
        chis = min(tried, key=lambda x: tried[x].error)
        if len(tried[chis].records) == _MOMENTA or tried[chis].error == math.inf:
            return chis, tried[chis]
        tried[chis] = _tried(chis, tried[chis], running, stops=False)


def _tried(chis: ChiSequence, trials: Trials, running: Running, stops: bool) -> Trials:
    """If it `stops`, then as soon as the error is hopeless."""
    assert trials.accuracy
    sampler = Sampler.of(chis, trials.accuracy)
    saved = MomentumMap(running, chis.key(levels="choice"), partial(Saved.load, chis.gauge.device))
    records = trials.records
    while len(records) < _MOMENTA:
        momenta = map(tuple, trials.momenta[len(records) :][:_AT_ONCE].tolist())
        calls, title = {file_name(k): (k,) for k in momenta}, f"trying chi = {chis.point.chi}"
        records = records + saved.values(partial(_trial, sampler, True), calls, title)
        height = max(trials.height, *(x.numbers["height"] for x in records))
        error = max(x.numbers["error"] for x in records)
        logger.debug(
            "at chi = %d the bright levels err by %.1e of %.3g", chis.point.chi, error, height
        )
        share = error / (_CHI_SHARE * trials.accuracy * height)
        if share < 1 / _DECISIVE or (stops and share > _DECISIVE):
            break
    return replace(trials, height=height, error=error, records=records)


def _trial(sampler: Sampler, checked: bool, k: Momentum) -> Saved:
    poles, _, solved = sampler.poles(k, sampler.whole.images[:0], sampler.searches)
    numbers = {"height": height_of(poles)}
    if checked:
        misses = sampler.misses([sampler.both_checks(k, poles, searched=False)], whole=True)
        verdict = sampler.verdict(misses, 1.0, solved)
        numbers["error"] = verdict.from_chi.deciding if verdict.converged else math.inf
    return Saved(weighted_vectors(poles, sampler.whole) if sampler.searches else {}, numbers)
