"""The sum of a local function over its copies in a cell, in few operations.

Small tensors are bound by the overhead of each operation, and a GPU by its launches. So all copies
that take the same contractions go through them together.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial

import torch
from torch import Tensor

from torchpeps.contraction.fixed_point import select
from torchpeps.contraction.terms import Strings

Constants = Sequence[Tensor | Strings]  # a function's leading arguments, for one copy


def over_copies(
    function: Callable[..., Tensor], constants: Sequence[Constants], *stacks: Tensor
) -> Tensor:
    """Each of the `stacks` holds one further argument of every copy."""
    alike: dict[Hashable, list[int]] = {}
    for copy, own in enumerate(constants):
        alike.setdefault(_structure(own), []).append(copy)
    # A window without a term adds nothing, unless there is no other.
    sums, groups = [], [x for structure, x in alike.items() if structure is not None]
    for group in groups or alike.values():
        first = constants[group[0]]
        if len(group) == 1:
            sums.append(function(*first, *(x[group[0]] for x in stacks)))
            continue
        fixed = list(map(torch.stack, zip(*(_tensors(constants[n]) for n in group), strict=True)))
        chosen = stacks if len(group) == len(constants) else [select(x, group) for x in stacks]
        sums.append(torch.vmap(partial(_rebuilt, function, first))(fixed, *chosen).sum())
    return torch.stack(sums).sum()


def _structure(constants: Constants) -> Hashable:
    if (term := _strings(constants)) is None:
        return ()
    if term.is_empty:
        return None
    return *map(len, term.operators), *map(tuple, term.branches)


def _strings(constants: Constants) -> Strings | None:
    """They are the only constant of a function that takes them."""
    return next((x for x in constants if isinstance(x, Strings)), None)


def _tensors(constants: Constants) -> list[Tensor]:
    if term := _strings(constants):
        return [*term.operators, term.coefficients]
    return [x for x in constants if isinstance(x, Tensor)]


def _rebuilt(
    function: Callable[..., Tensor], like: Constants, fixed: list[Tensor], *tensors: Tensor
) -> Tensor:
    if term := _strings(like):
        return function(term._replace(operators=fixed[:-1], coefficients=fixed[-1]), *tensors)
    return function(*fixed, *tensors)
