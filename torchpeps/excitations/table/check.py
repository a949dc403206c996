"""The one check of a picture: the true operators on the vectors of a few poles.

At the same χ they show the error of the interpolation, and one step beyond those vectors shows that
of a small basis or of the norm cut. At the next χ they show the error from χ.
"""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.momentum_map import Saved
from torchpeps.excitations.poles import Poles, Solver
from torchpeps.excitations.table.nodes import Contracted
from torchpeps.excitations.table.subspace import Subspace
from torchpeps.excitations.verdict import Bound, Verdict, are_refuted, sensitivity, too_small
from torchpeps.geometry.momenta import Momentum
from torchpeps.runtime.torch_settings import own_arithmetic

_MARGIN = 2  # on the largest miss at a few momenta, for all others
_ALIKE = 0.2  # of its norm: a true level that holds this much of a pole may be the same level
_NEAR = 0.25  # of a pole's energy: a dark level this near may cross it at another momentum
_CROSSING_STEPS = 3  # which bring its coupling to the pole from five times too large to its value


class Sample(NamedTuple):
    """Some poles of one momentum, with their vectors in the whole coordinates."""

    k: Momentum
    poles: Poles
    places: Tensor  # of those that are checked
    grow: Tensor  # which of those get a step beyond their vectors
    crossings: bool = False  # whether they stand for other momenta too, and lack the dark levels

    @staticmethod
    def of(k: Momentum, poles: Poles, whole: bool) -> "Sample":
        """The bright poles, and the lowest, the most sensitive and the middle one.

        The bright ones grow, unless their basis is `whole` and uncut.
        """
        chosen, count = poles.bright[0].clone(), int((~poles.energies[0].isnan()).sum())
        chosen[[0, count // 2]] = True
        chosen[sensitivity(poles)[0].nan_to_num().argmax()] = True
        places = chosen.nonzero()[:, 0]
        grow = poles.bright[0, places] & (not whole or bool(poles.counts[0, 1]))
        return Sample(k, poles, places, grow)


@own_arithmetic()
def true_energies(source: Contracted, solver: Solver, sample: Sample) -> Saved:
    """What the true operators make of the poles.

    The record has the energies `within` the span of their vectors, and a step `beyond` it. It also
    has what the poles themselves claim.
    """
    k, poles, places, grow, crossings = sample
    own, bright = poles.columns(places[None]), poles.bright[0, places]
    bands = deciding_bands(solver, source.coordinates.tensors.shape[-1])
    deciding = poles.deciding(bands)[0, places]
    # The vectors have passed the user's cut, and a mode that the true operators spoil must show.
    solver = replace(solver, norm_cut=None, has_false_modes=False, noise=0.0, error=0.0)
    subspace = Subspace(source, solver, k, own)
    found = subspace.poles(subspace.no_operators)
    within, partners = _matched(own, found, subspace, bright)
    further, static = within, float(found.counts[0, 2])
    weights = torch.zeros_like(found.energies[0]).index_fill_(0, partners[grow], 1)
    if grow.any() and subspace.grow(found, weights, defaults.FAINT_NORM):
        further = _matched(own, subspace.poles(subspace.no_operators), subspace, bright)[0]
        if crossings:
            splitting = _splitting(own, subspace, deciding) / _MARGIN  # it is the worst case
            further = further.where((further - within).abs() > splitting, within - splitting)
    claimed = {
        "energies": own.energies[0],
        "sensitivity": sensitivity(own)[0],
        "bright": bright,
        "deciding": deciding,
        "lowest": places == 0,
    }
    numbers = {
        "converged": subspace.tally.converged,
        "static": static,
        "weight": float(poles.counts[0, 2]),
    }
    return Saved(claimed | {"within": within, "beyond": further}, numbers)


def deciding_bands(solver: Solver, D: int) -> int | None:
    """How many bright levels the accuracy is about: all, and from D = 3 one for each atom.

    The higher ones there stand for a continuum, and their positions settle only at ten times the
    cost. They have their own errors.
    """
    return None if D <= 2 else solver.sites * len(solver.generators) // 3


def _matched(
    poles: Poles, true: Poles, subspace: Subspace, bright: Tensor
) -> tuple[Tensor, Tensor]:
    """For each pole the energy and the place of the nearest true level that is like it."""
    likeness = subspace.overlaps(true, poles).square()
    alike = likeness >= likeness.amax(0).clamp_max(_ALIKE)
    # A dark level that crosses a bright one borrows its weight, and has it wherever that one lies.
    alike |= (true.brightness[0, :, None] > poles.brightness[0] / 2) & bright
    distances = (true.energies[0, :, None] - poles.energies[0]).abs().nan_to_num(math.inf)
    partners = distances.where(alike, math.inf).argmin(0)
    return true.energies[0, partners], partners


def _splitting(poles: Poles, subspace: Subspace, chosen: Tensor) -> Tensor:
    """For each chosen pole, its largest coupling to a dark level nearby.

    Where the two cross, the pole splits by that much to either side. That happens on a thin line in
    the zone, which a few momenta would miss.
    """
    for step in range(_CROSSING_STEPS + 1):
        true = subspace.poles(subspace.no_operators)
        distances = (true.energies[0, :, None] - poles.energies[0]).abs()
        near = (distances < _NEAR * poles.energies[0]) & ~true.bright[0, :, None] & chosen
        couplings = (subspace.overlaps(true, poles) * distances).where(near, 0)
        if step == _CROSSING_STEPS or not subspace.grow(true, 1.0 * near.any(1), 0.0):
            break
    return couplings.amax(0)


class Misses:
    """The errors that the records of several momenta show, level by level."""

    def __init__(self, main: Sequence[Saved], second: Sequence[Saved] | None, whole: bool) -> None:
        """`second` is None if no second χ was asked for. `whole` tells of the poles' basis."""

        def column(name: str, records: Sequence[Saved] = main) -> Tensor:
            return torch.cat([x.arrays[name] for x in records])

        self.energies, self._sensitivity = column("energies"), column("sensitivity")
        self.bright, self.deciding, self.lowest = map(column, ("bright", "deciding", "lowest"))
        self._within = within = column("within")
        self._rows = [n for n, x in enumerate(main) for _ in x.arrays["within"]]
        self.interpolation = self._distance(self.energies, within)
        outside = self._distance(within, column("beyond"))
        self.basis = outside * (not whole)
        self.chi = torch.full_like(within, math.nan)
        if second is not None:
            self.chi = self._distance(within, column("within", second)) + outside * whole
        self.solved = all(x.numbers["converged"] for x in (*main, *(second or ())))
        self._statics = [x.numbers["static"] for x in main]
        self.lost_weight = self._share_lost([x.numbers["weight"] for x in main])

    @property
    def refuted(self) -> Tensor:
        return are_refuted(self.energies, self.chi)

    def of_others(self, poles: Poles) -> "Misses":
        """For other poles at the same momenta, which miss each true level by their distance."""
        distances, other = (poles.energies[self._rows] - self._within[:, None]).abs(), copy(self)
        other.interpolation = _MARGIN * distances.nan_to_num(math.inf).amin(1)
        other.lost_weight = self._share_lost(poles.counts[:, 2].tolist())
        return other

    def judged(self, verdict: Verdict, tolerance: float) -> Verdict:
        """With these errors, and the doubts that they raise. `tolerance` is that on the weight."""
        verdict = replace(
            verdict,
            from_chi=self._bound(self.chi),
            from_interpolation=self._bound(self.interpolation + self.basis),
        )
        lost = (
            f"the total weight misses the static structure factor by {self.lost_weight:.1%}; "
            "try a larger chi"
        )
        return verdict.doubting(
            too_small(verdict.chi, "it is bright") if self.refuted[self.deciding].any() else None,
            lost if self.lost_weight > defaults.LOST_WEIGHT + tolerance else None,
        )

    def _share_lost(self, weights: list[float]) -> float:
        pairs = zip(self._statics, weights, strict=True)
        return max(abs(true - own) / max(true, defaults.FAINT_NORM) for true, own in pairs)

    def _distance(self, first: Tensor, second: Tensor) -> Tensor:
        """With the margin. A pole that is missing has none, and a true level that is has all."""
        distances = (first - second).abs().nan_to_num(math.inf, math.inf)
        return _MARGIN * distances.where(~self.energies.isnan(), 0)

    def _bound(self, errors: Tensor) -> Bound:
        relative = (errors / self._sensitivity).where(~self.energies.isnan(), 0)
        classes = (errors.where(x, 0) for x in (self.deciding, self.bright))
        return Bound(*(float(x.max()) for x in (*classes, relative)))
