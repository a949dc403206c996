"""How a model's terms depend on those of the user's tensors that require a gradient."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpeps.crystal.couplings import Coupling, Placed
from torchpeps.geometry.grid import is_full_turn
from torchpeps.models.crystal import Crystal
from torchpeps.models.local_terms import LocalTerms, collected

_STEP = 1e-5  # of an argument's size. Terms are linear in all but an axis, so this is exact.


class Dependence(NamedTuple):
    """`change` gives the terms' derivative along a direction of `tensor`, in a model's frame."""

    tensor: Tensor
    change: Callable[[Tensor, Crystal | None], LocalTerms]


def dependences_of(lines: Sequence[Coupling]) -> Iterator[Dependence]:
    for number, line in enumerate(lines):
        for tensor, remade in line.inputs:
            yield Dependence(tensor, partial(_change, number, tensor.detach().clone(), remade))


def with_gradients(
    energy: Tensor,
    dependences: Sequence[Dependence],
    crystal: Crystal | None,
    measure: Callable[[LocalTerms], float],
) -> Tensor:
    """The same energy, now a function of the couplings too. `measure` gives that of any terms."""
    for tensor, change in dependences:

        def slope(direction: Tensor, change: Callable[..., LocalTerms] = change) -> float:
            terms = change(direction, crystal)
            return measure(terms) if terms.matrices or terms.decoupled else 0.0

        energy = energy + _Linear.apply(tensor, slope).to(energy)
    return energy


class _Linear(torch.autograd.Function):
    """Zero, with a gradient that is measured entry by entry when it is asked for."""

    @staticmethod
    def forward(ctx: torch.autograd.function.FunctionCtx, tensor: Tensor, slope: object) -> Tensor:
        vars(ctx).update(slope=slope, like=tensor.detach())
        return tensor.real.new_zeros((), dtype=torch.float64)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: torch.autograd.function.FunctionCtx, weight: Tensor) -> tuple[Tensor, None]:
        slope, like = vars(ctx)["slope"], vars(ctx)["like"]
        units = torch.eye(like.numel(), dtype=torch.float64, device="cpu").view(-1, *like.shape)
        entries = [slope(x) + (1j * slope(1j * x) if like.is_complex() else 0) for x in units]
        return (weight * like.new_tensor(entries).view(like.shape)).to(like), None


def _change(
    number: int,
    value: Tensor,
    remade: Callable[[Tensor], Coupling],
    direction: Tensor,
    crystal: Crystal | None,
) -> LocalTerms:
    assert crystal
    value = value.cpu().to(torch.promote_types(value.dtype, torch.float64))
    step = _STEP * (float(value.abs().max()) or 1)

    def placed(way: Tensor) -> list[Placed]:
        return remade(value + step * way).placed(crystal.lattice, crystal.spins, crystal.unit)

    try:
        ahead, behind = placed(direction), placed(-direction)
    except ValueError:  # this term takes only a symmetric matrix
        ahead, behind = (
            placed((direction + direction.mH) / 2),
            placed(-(direction + direction.mH) / 2),
        )
    terms = []
    for own, first, second in zip(crystal.couplings[number], ahead, behind, strict=True):
        matrix = (first.matrix - second.matrix) / (2 * step)
        # A change that breaks the frame's symmetry differs from cell to cell; this is its mean.
        parts = crystal.frame.transfers(matrix, [crystal.spins[atom] for atom, _ in own.sites])
        kept = [x for m, x in parts.items() if all(map(is_full_turn, m * crystal.frame.angles))]
        matrix = (np.sum(kept, axis=0) + np.sum(kept, axis=0).conj().T) / 2
        terms += [crystal.on_tensors(matrix, x, own.decoupled) for x in crystal.layout.copies(own)]
    return collected(terms, crystal.local.d, crystal.layout.cell)
