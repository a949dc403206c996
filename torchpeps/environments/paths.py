"""The choice between the tuned path for real C4v states and the general one."""

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.environments import vumps
from torchpeps.environments.fixed_point import FixedPoint
from torchpeps.environments.general import general_fixed_point
from torchpeps.environments.general_gradient import general_gradient
from torchpeps.environments.general_step import GeneralStep
from torchpeps.environments.lagrangian import stationary_point
from torchpeps.environments.response import Tally
from torchpeps.environments.step import LinearStep
from torchpeps.environments.symmetric import follow_symmetric, symmetric_fixed_point
from torchpeps.environments.symmetric_step import SymmetricStep
from torchpeps.environments.truncation import Truncation
from torchpeps.lattice import Cell


@torch.no_grad()
def converge(
    tensors: Tensor,
    cell: Cell,
    symmetric: bool,
    truncation: Truncation,
    tolerance: float = defaults.ENVIRONMENT_TOLERANCE,
    start: FixedPoint | None = None,
    method: str = "ctmrg",
    max_steps: int | None = None,
) -> FixedPoint:
    """The environment of tensors [site, ...]. `start` must be of the same kind and cell.

    Tensors that are not `symmetric` must be balanced.
    """
    limit = max_steps or defaults.CTMRG_ROUNDS * defaults.CTMRG_ROUND_STEPS
    if method == "vumps":
        if not symmetric:
            raise NotImplementedError(
                'method="vumps" needs one real tensor with C4v symmetry; use method="ctmrg"'
            )
        truncation = truncation._replace(floor=defaults.VUMPS_CORNER_FLOOR)
        return symmetric_fixed_point(tensors[0], truncation, tolerance, limit, start, vumps.relax)
    if symmetric:
        return symmetric_fixed_point(tensors[0], truncation, tolerance, limit, start)
    return general_fixed_point(tensors, cell, truncation, tolerance, limit, start)


def follow(tensors: Tensor, start: FixedPoint, tolerance: float) -> FixedPoint:
    """The environment of nearby tensors with the same cut, so that the energy changes smoothly."""
    if start.symmetric:
        return follow_symmetric(tensors[0], start, tolerance)
    truncation, limit = Truncation(start.chi, energy_only=True), defaults.FOLLOWING_STEPS
    return general_fixed_point(tensors, start.cell, truncation, tolerance, limit, start, True)


def gradient(point: FixedPoint, terms: Tensor, tolerance: float, tally: Tally) -> Tensor:
    """The exact gradient [site, ...] of the cell's energy."""
    if point.symmetric:
        return stationary_point(linearise(point), terms, tolerance, tally)[0]
    return general_gradient(point, terms, tolerance, tally)


def linearise(point: FixedPoint, frozen: bool = False, clip: float = 1.0) -> LinearStep:
    """Only the symmetric step can `clip`; the general one has no resonance to cap."""
    return SymmetricStep(point, frozen, clip) if point.symmetric else GeneralStep(point, frozen)
