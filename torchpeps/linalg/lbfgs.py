"""The two halves of a preconditioned L-BFGS step. torch's own takes no preconditioner."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

Preconditioner = Callable[[Tensor], Tensor]


def dot(first: Tensor, second: Tensor) -> Tensor:
    return torch.vdot(first.flatten(), second.flatten()).real


def direction(
    gradient: Tensor,
    moves: Sequence[Tensor],
    changes: Sequence[Tensor],
    precondition: Preconditioner,
) -> Tensor:
    """Minus the inverse Hessian times the gradient, from past moves and gradient changes."""
    pairs = [(move, change, dot(move, change)) for move, change in zip(moves, changes, strict=True)]
    weights = []
    for move, change, curvature in reversed(pairs):
        weights.append(dot(move, gradient) / curvature)
        gradient = gradient - weights[-1] * change
    result = precondition(gradient)
    if pairs:
        _, change, curvature = pairs[-1]
        result = result * (curvature / dot(change, precondition(change)))
    for (move, change, curvature), weight in zip(pairs, reversed(weights), strict=True):
        result = result + (weight - dot(change, result) / curvature) * move
    return -result


def backtrack(
    value_at: Callable[[float], float], value: float, slope: float, step: float, tries: int = 8
) -> float | None:
    """The first step that meets Armijo's condition, which is also the last one evaluated."""
    for _ in range(tries):
        rise = value_at(step) - value
        if rise <= 1e-4 * slope * step:
            return step
        parabola = -slope * step / (2 * (rise - slope * step)) if math.isfinite(rise) else 0.25
        step *= min(max(parabola, 0.1), 0.5)
    return None
