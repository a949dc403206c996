"""The gauge of the bonds in which the general path contracts a state.

Singular values, and with them the truncation, depend on that gauge. Of all equivalent tensors the
balanced ones have the least norm, which makes them unique up to unitaries (the minimal canonical
form). Every result is therefore the same in whatever gauge a state is given.
"""

import torch
from torch import Tensor

from torchpeps.contraction.fixed_point import gather, in_frames
from torchpeps.geometry.grid import UP, Cell, rotate

_BALANCE_STEPS = 40
_BALANCE_TOLERANCE = 1e-12  # on the difference between the two ends of a bond
_BALANCE_FLOOR = 1e-11  # fainter bond states stay as they are; their best gauge may be singular


def balance(tensors: Tensor, cell: Cell) -> tuple[Tensor, Tensor]:
    """Balanced tensors [site, ...] of norm 1, and the gauge that `transformed` makes them with.

    The logarithm of the norm is convex along Hermitian gauge modes, and Newton's method finds its
    minimum.
    """
    sites, D = len(cell), tensors.shape[-1]
    gauge = torch.eye(D, dtype=tensors.dtype, device=tensors.device).repeat(4 * sites, 1, 1)
    balanced, gauge = _normalised(tensors.contiguous(), gauge)
    for _ in range(_BALANCE_STEPS):
        modes, slope, generators = _hermitian_modes(balanced, cell)
        if slope.norm() < _BALANCE_TOLERANCE:
            break
        move = _solve(modes, slope / -2).view(2 * sites, -1).to(generators)
        length = move.norm()
        move = torch.tensordot(move / length.clamp_min(1), generators, dims=1)
        opposite = gather(cell, move.repeat(2, 1, 1), 2, UP)[2 * sites :]
        gauge = torch.linalg.matrix_exp(torch.cat([move, -opposite.mT]).contiguous()) @ gauge
        balanced, gauge = _normalised(transformed(tensors, gauge), gauge)
        if length**2 < _BALANCE_TOLERANCE:  # the slope that Newton's step leaves
            break
    return balanced, gauge


def transformed(tensors: Tensor, gauge: Tensor) -> Tensor:
    """Tensors [..., site, s, u, r, d, l], with each frame's matrix applied to its upper leg."""
    for matrices in gauge.to(tensors.dtype).chunk(4):
        tensors = rotate((matrices[:, None] @ tensors.flatten(-3)).view(tensors.shape), 1)
    return tensors.contiguous()


def without_gauge_modes(gradient: Tensor, balanced: Tensor, cell: Cell) -> Tensor:
    """A function's gradient at balanced tensors, if it balances its argument first.

    Balancing undoes a move along the gauge modes, and leaves one across them alone.
    """
    modes = _hermitian_modes(balanced, cell)[0]
    weights = _solve(modes, (modes.conj() @ gradient.flatten()).real)
    return gradient - (weights.to(modes) @ modes).view(gradient.shape)


def gauge_modes(tensors: Tensor, cell: Cell, matrices: Tensor, phases: Tensor) -> Tensor:
    """Tensors [bond, matrix, site, ...]: a matrix put on a bond, and taken off from its far end.

    The bonds are those above each site, then those to its right. `phases` are their far ends'.
    """
    sites, framed = len(cell), in_frames(tensors).flatten(3).unflatten(0, (4, -1, 1))
    far = cell.neighbours(2, UP)[: 2 * sites]
    factors = [matrices, matrices, -phases[0] * matrices.mT, -phases[1] * matrices.mT]
    ends = torch.stack(factors)[:, None, :, None] @ framed
    ends = ends.view(4, sites, len(matrices), *tensors.shape[1:])
    ends = torch.cat([rotate(end, -k) for k, end in enumerate(ends)])
    modes = tensors.new_zeros(2 * sites, len(matrices), *tensors.shape)
    for bond in range(2 * sites):
        modes[bond, :, bond % sites] += ends[bond]
        modes[bond, :, far[bond] % sites] += ends[far[bond]]
    return modes


def _normalised(tensors: Tensor, gauge: Tensor) -> tuple[Tensor, Tensor]:
    norms = torch.linalg.vector_norm(tensors.flatten(1), dim=1).view(-1, 1, 1)
    gauge = torch.cat([gauge[: len(norms)] / norms, gauge[len(norms) :]])
    return tensors / norms[..., None, None, None], gauge


def _hermitian_modes(tensors: Tensor, cell: Cell) -> tuple[Tensor, Tensor, Tensor]:
    """Rows of modes that keep each tensor's norm, their parts that do not, and their matrices."""
    D = tensors.shape[-1]
    units = torch.eye(D * D, dtype=tensors.dtype, device=tensors.device).view(-1, D, D)
    generators = units + units.mT
    if tensors.is_complex():
        generators = generators + 1j * (units - units.mT)
    modes = gauge_modes(tensors, cell, generators / 2, tensors.new_ones(2)).flatten(0, 1).flatten(2)
    along = (modes * tensors.flatten(1).conj()).sum(2, keepdim=True).real
    return (modes - along * tensors.flatten(1)).flatten(1), along.sum((1, 2)), generators / 2


def _solve(modes: Tensor, overlaps: Tensor) -> Tensor:
    """The combination of the modes that has these overlaps with them."""
    gram = (modes.conj() @ modes.mT).real
    gram.diagonal().add_(_BALANCE_FLOOR)
    return torch.linalg.solve(gram, overlaps)
