"""The one iteration of all solvers that do not build the matrices.

A small problem is solved in a subspace, which then grows by the residuals, preconditioned with N_q.
For the lowest variational levels that is LOBPCG with all its past directions kept: vectors are tiny
beside the cost of one product. With pairing it is Davidson's method. The solvers of torch and SciPy
take neither a singular N nor products of varying accuracy.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.direct.norm_cuts import Kept
from torchpeps.excitations.direct.pencil import Pencil, times
from torchpeps.excitations.direct.spans import Span, applied, new_directions
from torchpeps.linalg.subspaces import Blocks, product

Solution = TypeVar("Solution")
_FINER = 10  # products and new directions serve a residual this much below the tolerance
_ROUGHEST = 1e-2  # accuracy of a product


class Ritz(NamedTuple, Generic[Solution]):
    """The small problem's answer."""

    solution: Solution
    residuals: Blocks
    slack: Tensor | float = 0.0  # for each residual, a norm that is small enough for its purpose


class Search(NamedTuple, Generic[Solution]):
    solution: Solution
    steps: int
    converged: bool


def search(
    pencil: Pencil,
    kept: Kept,
    start: Blocks,
    solve: Callable[[list[Span]], Ritz[Solution]],
    limit: int,
) -> Search[Solution]:
    """Search every sector at once, from vectors in the `kept` coordinates.

    It ends when each residual is below the pencil's tolerance or its slack. It gives up as soon as
    N proves indefinite, for then ω has no lower bound.
    """
    tolerance, spans = pencil.precision.tolerance, list[Span]()
    known = [[x.new_zeros(x.shape[1], 0) for x in side] for side in kept.by_side]
    directions = [torch.nn.functional.normalize(x, dim=0, eps=defaults.METRIC_FLOOR) for x in start]
    worst, step = 1.0, 0
    while worst and (step := step + 1) <= limit:
        new = new_directions(known, directions, tolerance / _FINER)
        if spans and not any(x.numel() for side in new for x in side):
            break
        # A direction enters a variational level with a weight like the residual that it corrects.
        weight = 1 if pencil.paired else min(worst, 1)
        accuracy = min(tolerance / _FINER / weight, _ROUGHEST) * kept.tightening
        more = applied(pencil, list(map(times, kept.by_side, new)), accuracy)
        spans = list(map(Span.joined, spans, more)) if spans else more
        known = [list(map(_beside, *pair)) for pair in zip(known, new, strict=True)]
        ritz = solve(spans)
        if any((torch.linalg.eigvalsh(x.x.mH @ x.n) < -tolerance).any() for x in spans):
            break
        directions = list(map(_outside, pencil.stacked(known), kept.residuals(ritz.residuals)))
        sizes = torch.cat([torch.linalg.vector_norm(x, dim=0) for x in directions])
        worst = max(sizes[(sizes > tolerance) & (sizes >= ritz.slack)].tolist(), default=0.0)
    return Search(ritz.solution, min(step, limit), not worst)


def from_lower_triangle(small: Tensor) -> Tensor:
    """A search's earlier products are the more accurate ones, so that is the better half."""
    return small.tril(-1) + small.tril(-1).mH + small.diagonal().real.diag()


def _beside(first: Tensor, second: Tensor) -> Tensor:
    return torch.cat([first, second], dim=1)


def _outside(basis: Tensor, residuals: Tensor) -> Tensor:
    """What is left of them within the subspace is the products' noise, which no step removes."""
    return residuals - product(basis, product(basis.mH, residuals))
