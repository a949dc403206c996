"""Choosing between magnetic orders by the energy of a small PEPS."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchpeps.contraction.windows import site_densities
from torchpeps.environments.naming import name_order
from torchpeps.geometry.grid import Cell
from torchpeps.groundstate.descent import Descent
from torchpeps.groundstate.plan import CellChoice, Plan
from torchpeps.groundstate.stages import Stages
from torchpeps.models import Model
from torchpeps.models.classical.candidates import Unreachable
from torchpeps.results.spin_order import Order
from torchpeps.runtime.diagnostics import StateWarning, warn

TRIAL_D = 2
# Of the energy that fluctuations gain. D = 3 adds 5 to 15% to that, and not alike for all orders.
_TOO_CLOSE = 0.02


class Comparison(NamedTuple):
    winner: Stages
    orders: list[Order]  # by ascending energy
    rivals: list[Order]  # other kinds of order that lie too close to the winner


def is_open(model: Model, pattern: CellChoice) -> bool:
    """Whether the user leaves the choice of the order to the search."""
    return isinstance(pattern, str) or (model._has_free_frame and pattern is None)


def compared(searches: list[Stages], chi: int, beyond: Unreachable | None) -> Comparison:
    """Run each search up to `TRIAL_D`. They come by ascending energy in mean field."""
    if len(searches) == 1:  # mean field leaves no doubt
        _warn_of(beyond)
        return Comparison(searches[0], [], [])
    runs: list[Descent] = []
    for search in searches:
        lowest = min((run.energy for run in runs if run.point.converged), default=math.inf)
        gain = max(searches[0].plan.product.energy - lowest, 0)
        runs.append(search.trial(TRIAL_D, chi, rival=lowest + 2 * _TOO_CLOSE * gain))
    ranks = sorted(
        range(len(runs)), key=lambda n: (not runs[n].point.converged, round(runs[n].energy, 9))
    )
    orders = [order_of(searches[n].plan, runs[n]) for n in ranks]
    winner, lowest = searches[ranks[0]], runs[ranks[0]].energy
    if beyond and runs[0].energy - beyond.gain <= lowest:
        _warn_of(beyond)
    margin = _TOO_CLOSE * (winner.plan.product.energy - lowest) * winner.scale
    rivals = [
        x for x in orders if x.energy < orders[0].energy + margin and x.name != orders[0].name
    ]
    winner.try_own_seed(TRIAL_D, chi)
    return Comparison(winner, orders, rivals)


def order_of(plan: Plan, run: Descent) -> Order:
    energy = run.energy * plan.model.scale
    return named_order(plan.model, densities_of(plan, run), run.point.cell, energy)


def densities_of(plan: Plan, run: Descent) -> np.ndarray:
    """The tensors' density matrices, in the model's basis."""
    ket = plan.ansatz.to_user(run.point.ket)
    return site_densities(replace(run.point.to(ket.dtype), ket=ket)).numpy(force=True)


def named_order(model: Model, densities: np.ndarray, cell: Cell, energy: float) -> Order:
    """From the tensors' density matrices, and the energy of one tensor."""
    name, vector = name_order(densities, cell, model.crystal)
    if model.zone.axes:
        vector = tuple((model.zone.to_rlu(math.tau * np.array(vector)).round(6) + 0.0).tolist())
    return Order(name, vector, energy / model.spins_per_tensor, cell.site_pattern)


def _warn_of(beyond: Unreachable | None) -> None:
    if beyond:
        warn(beyond.message, StateWarning)
