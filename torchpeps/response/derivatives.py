"""The first derivatives of either kind of fixed point."""

from torch import Tensor

from torchpeps.contraction.fixed_point import FixedPoint
from torchpeps.contraction.terms import Terms
from torchpeps.response.channel_sums import Tally
from torchpeps.response.gradient_general import energy_and_gradient
from torchpeps.response.lagrangian import stationary_point
from torchpeps.response.linear_step import LinearStep
from torchpeps.response.step_c4v import SymmetricStep
from torchpeps.response.step_general import GeneralStep


def energy_gradient(point: FixedPoint, terms: Terms, tolerance: float, tally: Tally) -> Tensor:
    """The exact gradient [site, ...] of the cell's energy."""
    if point.symmetric:
        return stationary_point(linearise(point), terms, tolerance, tally)[0]
    return energy_and_gradient(point, terms, tolerance, tally)[1]


def linearise(point: FixedPoint, frozen: bool = False, clip: float = 1.0) -> LinearStep:
    """Only the symmetric step can `clip`; the general one has no resonance to cap."""
    return SymmetricStep(point, frozen, clip) if point.symmetric else GeneralStep(point, frozen)
