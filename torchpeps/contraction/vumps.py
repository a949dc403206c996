"""The paper's contraction of a real C4v tensor: a boundary MPS by VUMPS, then corner and channels.

The boundary MPS is {A_l, A_r, C} and the fixed points of its channels are G_l and G_r. By mirror
symmetry A_r and G_r are A_l and G_l flipped. The corner S is the leading eigenvector of the map
that adds one site to it. (S, G_l, A_l) are CTMRG's corner, edge and projector in another gauge.
"""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from torchpeps.contraction.ctmrg_c4v import Boundary, diagonal_gauge
from torchpeps.contraction.diagrams import absorb, as_matrix, as_projector, channel, flip
from torchpeps.linalg.krylov import leading_eigenpair
from torchpeps.linalg.subspaces import polar


def relax(
    ket: Tensor, boundary: Boundary, tolerance: float, limit: int
) -> tuple[Boundary, int, float]:
    """VUMPS iterations at a fixed χ, until the centre tensor A_c is A_l·C."""
    values, fixed = boundary
    corner, bond, centre = values.diag(), (values**2).diag(), values[:, None, None] * fixed * values
    error, steps = 1e-3, 0
    while steps < limit and (error > tolerance or steps == 0):
        precision = max(error * 1e-3, 1e-14)
        isometry = _left_isometry(centre, bond)
        fixed = _leading(partial(_along_channel, ket, isometry), fixed, precision)
        corner = _leading(partial(_round_corner, ket, isometry, fixed), corner, precision)
        centre = _leading(partial(_along_channel, ket, fixed), centre, precision)
        bond = _leading(partial(_between_channels, fixed), bond, precision)
        product = isometry @ bond
        error = float((centre - product * (centre * product).sum().sign()).norm())
        steps += 1
    return diagonal_gauge(corner, fixed), steps, error


def _left_isometry(centre: Tensor, bond: Tensor) -> Tensor:
    """A_l from A_c = A_l·C."""
    return as_projector(polar(as_matrix(centre)) @ polar(bond).mT, len(bond)).contiguous()


def _along_channel(ket: Tensor, rails: Tensor, tensor: Tensor) -> Tensor:
    grown = channel(rails, tensor, rails, ket, ket)
    return (grown + flip(grown)) / 2


def _between_channels(fixed: Tensor, bond: Tensor) -> Tensor:
    grown = fixed.flatten(0, 1).mT @ (bond @ fixed.flatten(1)).view(-1, len(bond))
    return (grown + grown.mT) / 2


def _round_corner(ket: Tensor, isometry: Tensor, fixed: Tensor, corner: Tensor) -> Tensor:
    return as_matrix(isometry).mT @ absorb(fixed @ corner, fixed, ket, ket) @ as_matrix(isometry)


def _leading(operator: Callable[[Tensor], Tensor], start: Tensor, precision: float) -> Tensor:
    return leading_eigenpair(operator, start, precision, size=8)[1]
