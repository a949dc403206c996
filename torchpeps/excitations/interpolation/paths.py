"""Levels along a path, from a few nodes on each of its legs."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import cast

import numpy as np

from torchpeps.excitations.interpolation.interpolant import FitContext, Interpolant
from torchpeps.excitations.interpolation.operations import Operation, reverses
from torchpeps.excitations.interpolation.refinement import Refinement
from torchpeps.excitations.interpolation.schemes import Leg
from torchpeps.geometry.momenta import Momentum
from torchpeps.results.levels import Levels
from torchpeps.runtime.workers import Workers

_SHORT_LEG = 8  # a path with fewer momenta on a leg is solved point by point


def along_legs(
    refinement: Refinement,
    branches: list[list[Momentum]],
    n: int | None,
    charge: int | None,
    workers: Workers,
) -> list[list[Levels]]:
    """The `n` lowest or all levels at the momenta of each branch."""
    context = refinement.context
    legs, stretches = legs_of(branches, context)
    found: list[list[Levels]] = [[] for _ in branches]
    fits = refinement.fitted(legs)
    for branch, last, number, operation in stretches:
        leg = cast(Leg, fits[number].scheme).image(operation.on_momenta)
        fit = Interpolant(context, leg, *fits[number].stored, fits[number].quality)
        momenta = branches[branch][len(found[branch]) : last + 1]
        found[branch] += fit.along(momenta, charge, n, workers)
    return found


def legs_of(
    branches: list[list[Momentum]], context: FitContext
) -> tuple[list[Leg], list[tuple[int, int, int, Operation]]]:
    """The distinct legs; and each stretch's branch, last point, leg, and symmetry from that leg."""
    legs: list[Leg] = []
    stretches = []
    for branch, momenta in enumerate(branches):
        ks = np.unwrap([context.geometry.on_tensors(q) for q in momenta], axis=0)
        for first, last in _straight_stretches(ks):
            stretches.append((branch, last, *_leg_for(ks[first : last + 1], legs, context)))
    return legs, stretches


def _leg_for(momenta: np.ndarray, legs: list[Leg], context: FitContext) -> tuple[int, Operation]:
    """The number of a leg, which is added if need be, and the symmetry that takes it there."""
    for (number, leg), operation in product(enumerate(legs), context.operations):
        if leg.image(operation.on_momenta).holds(momenta):
            return number, operation
    turns = partial(reverses, context.operations)
    legs.append(Leg.between(momenta[[0, -1]], turns, context.two_sided))
    return len(legs) - 1, context.operations[0]


def is_worth_it(branches: list[list[Momentum]], on_tensors: Callable[[Momentum], Momentum]) -> bool:
    """Whether the legs hold more momenta, on average, than they need nodes."""
    ks = np.unwrap([on_tensors(q) for q in branches[0]], axis=0)
    legs = list(_straight_stretches(ks))
    return bool(legs) and len(ks) >= _SHORT_LEG * len(legs)


def _straight_stretches(points: np.ndarray) -> Iterator[tuple[int, int]]:
    """The numbers of their first and last points. A point that is repeated does not end one."""
    first, heading = 0, np.zeros(2)
    for n, step in enumerate(np.diff(points, axis=0)):
        if (length := np.linalg.norm(step)) > 1e-9:
            if heading.any() and np.linalg.norm(step / length - heading) > 1e-8:
                yield first, n
                first = n
            heading = step / length
    if heading.any():
        yield first, len(points) - 1
