"""Expectation values whose backward pass is the implicit gradient."""

from typing import Any

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.contraction.fixed_point import FixedPoint
from torchpeps.contraction.terms import Terms
from torchpeps.contraction.windows import total
from torchpeps.response.channel_sums import Tally
from torchpeps.response.derivatives import energy_gradient
from torchpeps.runtime.diagnostics import ConvergenceWarning, warn


class CellExpectation(torch.autograd.Function):
    """The sum over a cell of Hermitian window terms, as a function of the site tensors.

    `point` must be the tensors' environment. The backward pass is one linear solve at that fixed
    point: it stores no CTMRG step and differentiates no decomposition.
    """

    @staticmethod
    def forward(ctx: Any, tensors: Tensor, point: FixedPoint, terms: Terms) -> Tensor:
        ctx.point, ctx.terms = point, seen_by(point, terms)
        return total(point, point.background, ctx.terms).real.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor, None, None]:
        tally = Tally()
        gradient = energy_gradient(ctx.point, ctx.terms, defaults.MULTIPLIER_TOLERANCE, tally)
        if not tally.converged:
            warn(
                "the gradient's linear solve did not converge; try another chi", ConvergenceWarning
            )
        return slope * gradient, None, None


def seen_by(point: FixedPoint, terms: Terms) -> Terms:
    """Hermitian terms in the type of a state: a real one is blind to their imaginary part."""
    if terms.local.is_complex and not point.ket.is_complex():
        terms = Terms.of(terms.local.real, point.cell)
    return terms.to(point.ket)
