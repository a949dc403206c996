"""The overlaps ⟨B at q|[H, O_q]|state⟩, for one-site operators O.

Put 1 + z·O on a ket and 1 - z·O on its bra. The double layer stays as it is, so the environment
does not respond, and each window changes by z times the mean of its commutator. The derivative of
that by the bra takes one adjoint solve. For a symmetry's generator it vanishes at the symmetry's
momentum, whether or not the state is stationary.
"""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from torchpeps.contraction.fixed_point import Fields, from_frames
from torchpeps.contraction.terms import Strings, Terms
from torchpeps.contraction.windows import WINDOWS, Patch
from torchpeps.linalg.derivatives import Hessian
from torchpeps.response.channel_sums import Response, Tally
from torchpeps.response.lagrangian import energy_windows
from torchpeps.response.linear_step import LinearStep
from torchpeps.response.plane_wave import Wave
from torchpeps.response.second_derivative import SecondDerivative, slots_of

_RESULTS = "corner", "edge", "bra"


class Commutators:
    """For real `operators` [a, S, s], each on every site of the cell."""

    def __init__(self, step: LinearStep, terms: Terms, operators: Tensor) -> None:
        self._step, self._count, self._windows = step, len(operators), []
        point, operators = step.point, operators.to(step.point.ket)
        for size, copies in energy_windows(point, terms):
            patch = WINDOWS[size]
            pairs = zip(copies, patch.arguments(point, step.background), strict=False)
            each = [_slopes(patch, operators, *pair) for pair in pairs]
            bilinear = partial(_combined, list(map(torch.stack, zip(*each, strict=True))))
            self._windows.append(SecondDerivative(point, patch, bilinear, ["ket"], _RESULTS))

    def at(self, q: tuple[float, ...], tolerance: float, tally: Tally) -> Tensor:
        """Rows [(site, a), B], in the form that products with H_q have."""
        wave = Wave(self._step.point, q)
        response = Response(self._step, wave.for_bra())
        (bra,), _ = response.pull_back(self.cotangent(wave), tolerance, tally)
        return from_frames(wave.join(bra.conj())).transpose(0, 1).flatten(1).resolve_conj()

    def cotangent(self, wave: Wave) -> Fields:
        """That of the bra's tensor and of its response, with the batch (site, a)."""
        step = self._step
        sites, like = len(step.point.cell), step.point.ket
        units = like.new_ones(sites * self._count).diag().unflatten(1, (sites, -1))
        amounts = units.transpose(0, 1).repeat(4, 1, 1)
        amounts = wave.split(amounts if wave.real else amounts + 0j)
        cotangent = Fields(
            *(like.new_zeros(*amounts.shape[:2], *x.shape[1:]) for x in step.background)
        )
        for window in self._windows:
            window.add_to(cotangent, cotangent._replace(ket=amounts), wave, len(units))
        return cotangent


def _slopes(
    patch: Patch, operators: Tensor, term: Tensor | Strings, tensors: Sequence[Tensor]
) -> list[Tensor]:
    """For each result slot, the cotangents [(ket slot, a), entry] of the window's commutators."""
    kets = slots_of(patch, ["ket"])
    zero = operators.new_zeros(len(kets) * len(operators))
    function = partial(_turned, partial(patch.function, term), operators, kets)
    hessian = Hessian(function, [*tensors, zero], slots_of(patch, _RESULTS), [len(tensors)])
    return [x.flatten(1) for x in hessian([torch.ones_like(zero).diag()], 1)]


def _turned(
    window: Callable[..., Tensor], operators: Tensor, kets: list[int], *tensors: Tensor
) -> Tensor:
    """The last tensor holds the amounts z. Each bra's slot follows its ket's."""
    *moved, amounts = tensors
    turns = torch.tensordot(amounts.view(len(kets), -1), operators, dims=1)
    for slot, turn in zip(kets, turns, strict=True):
        moved[slot] = moved[slot] + torch.tensordot(turn, moved[slot], dims=1)
        moved[slot + 1] = moved[slot + 1] - torch.tensordot(turn.mT, moved[slot + 1], dims=1)
    return window(*moved)


def _combined(slopes: list[Tensor], tangents: list[Tensor], most: int) -> list[Tensor]:
    amounts = torch.cat(tangents, dim=2).conj()
    return [amounts @ slope for slope in slopes]
