"""The choice between the tuned path for real C4v states and the general one."""

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.environments import vumps
from torchpeps.environments.fixed_point import FixedPoint
from torchpeps.environments.general import follow_general, general_fixed_point
from torchpeps.environments.general_step import GeneralStep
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
) -> FixedPoint:
    """The environment of tensors [site, ...]. `start` must be of the same kind and cell."""
    if method == "vumps":
        if not symmetric:
            raise NotImplementedError(
                'method="vumps" needs one real tensor with C4v symmetry; use method="ctmrg"'
            )
        truncation = truncation._replace(floor=defaults.VUMPS_CORNER_FLOOR)
        return symmetric_fixed_point(tensors[0], truncation, tolerance, start, vumps.relax)
    if symmetric:
        return symmetric_fixed_point(tensors[0], truncation, tolerance, start)
    return general_fixed_point(tensors, cell, truncation, tolerance, start)


def follow(tensors: Tensor, start: FixedPoint, tolerance: float) -> FixedPoint:
    """The environment of nearby tensors with the same cut, so that the energy changes smoothly."""
    if start.symmetric:
        return follow_symmetric(tensors[0], start, tolerance)
    return follow_general(tensors, start, tolerance)


def linearise(point: FixedPoint, frozen: bool = False, clip: float = 1.0) -> LinearStep:
    """Only the symmetric step can `clip`; the general one relies on a cut at a gap."""
    return SymmetricStep(point, frozen, clip) if point.symmetric else GeneralStep(point, frozen)
