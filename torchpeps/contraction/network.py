"""A state as it is contracted: by the tuned CTMRG if it is real and C4v, or by the general one."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.contraction import vumps
from torchpeps.contraction.bond_gauge import balance
from torchpeps.contraction.ctmrg_c4v import follow_symmetric, symmetric_fixed_point
from torchpeps.contraction.ctmrg_general import general_fixed_point
from torchpeps.contraction.fixed_point import FixedPoint, select
from torchpeps.contraction.truncation import Truncation
from torchpeps.geometry.grid import Cell
from torchpeps.peps import PEPS

_TOLERANCE = 1e-12  # on the change of corner·edge·corner in one step

_VUMPS_CORNER_FLOOR = 1e-6  # VUMPS works with their squares


class Network(NamedTuple):
    """A state's tensors [site, ...] as they are given, and as they are contracted."""

    given: Tensor
    balanced: Tensor
    gauge: Tensor
    cell: Cell
    symmetric: bool

    @staticmethod
    def of(peps: PEPS) -> "Network":
        given, symmetric = peps.site_tensors().detach(), peps.symmetric
        if symmetric:  # both ends of a bond are alike already
            identity = given.new_ones(4, peps.D).diag_embed()
            return Network(given, given, identity, peps.cell, symmetric)
        return Network(given, *balance(given, peps.cell), peps.cell, symmetric)

    def converge(self, truncation: Truncation, *args: Any, **options: Any) -> FixedPoint:
        """As the function of that name."""
        return converge(self.balanced, self.cell, self.symmetric, truncation, *args, **options)

    def gauge_on(self, cell: Cell) -> Tensor:
        """The gauge on a cell that contains the state's own."""
        return select(self.gauge, self.cell.frames_on(cell))


@torch.no_grad()
def converge(
    tensors: Tensor,
    cell: Cell,
    symmetric: bool,
    truncation: Truncation,
    tolerance: float = _TOLERANCE,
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
        truncation = truncation._replace(floor=_VUMPS_CORNER_FLOOR)
        return symmetric_fixed_point(tensors[0], truncation, tolerance, limit, start, vumps.relax)
    if symmetric:
        return symmetric_fixed_point(tensors[0], truncation, tolerance, limit, start)
    return general_fixed_point(tensors, cell, truncation, tolerance, limit, start)


def reconverge(point: FixedPoint, truncation: Truncation, *args: Any, **options: Any) -> FixedPoint:
    """`converge` for the tensors of a fixed point."""
    tensors = point.ket[: len(point.cell)]
    return converge(tensors, point.cell, point.symmetric, truncation, *args, **options)


def follow(tensors: Tensor, start: FixedPoint, cuts: Truncation, tolerance: float) -> FixedPoint:
    """The environment of nearby tensors with the same cut, so that the energy changes smoothly."""
    if start.symmetric:
        return follow_symmetric(tensors[0], start, tolerance)
    limit = defaults.FOLLOWING_STEPS
    return general_fixed_point(tensors, start.cell, cuts, tolerance, limit, start, same_cut=True)


def unsettled(point: FixedPoint) -> str:
    """What to tell about an environment that did not converge."""
    return (
        f"the environment did not converge at chi = {point.chi}: after {point.steps} steps it "
        f"still changes by {point.change:.0e}. Try a larger chi. If that does not help, the state "
        "may be critical or a superposition of ordered ones"
    )
