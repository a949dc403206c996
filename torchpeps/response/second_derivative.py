"""A patch's mixed second derivative: from a plane wave in the ket to a cotangent of the bra's."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Protocol

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.contraction.copies import Constants, over_copies
from torchpeps.contraction.fixed_point import Fields, FixedPoint
from torchpeps.contraction.windows import Patch, Slot
from torchpeps.linalg.derivatives import Hessian
from torchpeps.response.linear_step import LinearStep
from torchpeps.response.plane_wave import Wave
from torchpeps.runtime.memory import cache_block

KET_SIDE = "corner", "edge", "right", "down", "ket"  # the fields that a change of the ket moves


class Bilinear(Protocol):
    """The second derivative between the slots of a patch, which does not depend on the momentum."""

    def __call__(self, tangents: list[Tensor], most: int) -> list[Tensor]:
        """Cotangents from tangents [copy, batch, ...], with `most` of the batch at a time."""


class SecondDerivative:
    """It gives each slot of a patch its phase, applies the `bilinear` map, and sums the results."""

    def __init__(
        self,
        point: FixedPoint,
        patch: Patch,
        bilinear: Bilinear,
        tangents: Sequence[str],
        results: Sequence[str],
    ) -> None:
        self._patch, self._bilinear = patch, bilinear
        self._copies = 1 if point.symmetric else patch.directions * len(point.cell)
        self._tangents, self._results = (
            [patch.slots[n] for n in slots_of(patch, fields)] for fields in (tangents, results)
        )

    @staticmethod
    def recorded(
        step: LinearStep,
        patch: Patch,
        constants: Sequence[Constants],
        results: Sequence[str],
    ) -> "SecondDerivative":
        """By autograd. `constants` holds the function's leading arguments for each copy."""
        bilinear = _Recorded(step, patch, constants, results)
        return SecondDerivative(step.point, patch, bilinear, KET_SIDE, results)

    def add_to(self, cotangent: Fields, tangent: Fields, wave: Wave, most: int) -> None:
        """With at most so many entries of the batch at a time."""
        copies = self._patch.directions * wave.frames // 4

        def phases(wave: Wave, slot: Slot) -> Tensor:
            return wave.matrix(slot.turn, slot.shift, self._patch.centre)[:copies]

        inputs = []
        for slot in self._tangents:
            field = getattr(tangent, slot.field)
            moved = phases(wave, slot) @ field.flatten(1)
            inputs.append(moved.view(self._copies, -1, *field.shape[2:]))
        bra_wave = wave.for_bra()
        for slot, output in zip(self._results, self._bilinear(inputs, most), strict=True):
            field = getattr(cotangent, slot.field)
            field.view(len(field), -1).addmm_(phases(bra_wave, slot).mH, output.reshape(copies, -1))


def slots_of(patch: Patch, fields: Sequence[str]) -> list[int]:
    return [n for n, slot in enumerate(patch.slots) if slot.field in fields]


class _Recorded:
    def __init__(
        self,
        step: LinearStep,
        patch: Patch,
        constants: Sequence[Constants],
        results: Sequence[str],
    ) -> None:
        self._function, point = patch.function, step.point
        self._numbers = slots_of(patch, results), slots_of(patch, KET_SIDE)
        self._copies = list(zip(constants, patch.arguments(point, step.background), strict=False))
        edge = point.edge[0]
        self._block = cache_block(edge.numel() * edge.shape[1] * point.ket.shape[1], edge)

    def __call__(self, tangents: list[Tensor], most: int) -> list[Tensor]:
        count, block = len(tangents[0]), min(self._block, most)
        if count > 1 and self._block >= count * defaults.VMAP_BATCH and block >= count:
            images = self._together([x.transpose(0, 1) for x in tangents], block // count)
            return [image.transpose(0, 1) for image in images]
        each = [hessian([x[n] for x in tangents], block) for n, hessian in enumerate(self._each)]
        return list(map(torch.cat, zip(*each, strict=True)))

    @cached_property
    def _each(self) -> list[Hessian]:
        return [Hessian(partial(self._function, *x), y, *self._numbers) for x, y in self._copies]

    @cached_property
    def _together(self) -> Hessian:
        constants, tensors = zip(*self._copies, strict=True)
        stacks = list(map(torch.stack, zip(*tensors, strict=True)))
        return Hessian(partial(over_copies, self._function, constants), stacks, *self._numbers)
