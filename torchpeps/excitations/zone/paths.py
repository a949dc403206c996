"""Levels along a path, from a few nodes on each of its legs."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from torchpeps import defaults
from torchpeps.excitations.zone.operations import reverses
from torchpeps.excitations.zone.refinement import Refinement
from torchpeps.excitations.zone.schemes import Leg
from torchpeps.momenta import Momentum
from torchpeps.results.levels import Levels, trimmed


def along_legs(
    refinement: Refinement, branches: list[list[Momentum]], n: int | None, charge: int | None
) -> list[list[Levels]]:
    """The `n` lowest or all levels at the momenta of each branch."""
    subject = refinement.subject
    stretches = []
    for branch, momenta in enumerate(branches):
        ks = np.unwrap([subject.geometry.on_tensors(q) for q in momenta], axis=0)
        for first, last in _straight_stretches(ks):
            leg = Leg.between(
                ks[[first, last]], partial(reverses, subject.operations), subject.two_sided
            )
            stretches.append((branch, last, leg))
    found: list[list[Levels]] = [[] for _ in branches]
    fits = refinement.fitted([leg for _, _, leg in stretches])
    for (branch, last, _), fit in zip(stretches, fits, strict=True):
        momenta = branches[branch][len(found[branch]) : last + 1]
        found[branch] += [trimmed(fit.levels(q, charge), n) for q in momenta]
    return found


def is_worth_it(branches: list[list[Momentum]], on_tensors: Callable[[Momentum], Momentum]) -> bool:
    """Whether the legs hold more momenta, on average, than they need nodes."""
    ks = np.unwrap([on_tensors(q) for q in branches[0]], axis=0)
    legs = list(_straight_stretches(ks))
    return bool(legs) and len(ks) >= defaults.SHORT_LEG * len(legs)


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
