"""The Lagrangian: the energy, plus multipliers times the equations of the fixed point.

It is stationary in the environment. Its first derivative is therefore the energy's gradient,
and its mixed second derivative needs only first-order responses.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.contraction.diagrams import Growth
from torchpeps.contraction.fixed_point import Fields, from_frames
from torchpeps.contraction.terms import Terms
from torchpeps.contraction.windows import WINDOWS, Patch, Slot, site_densities, total
from torchpeps.geometry.grid import DOWN, HERE, LEFT, RIGHT, symmetrise
from torchpeps.geometry.shapes import SITE
from torchpeps.linalg.derivatives import Hessian, gradients
from torchpeps.response.channel_sums import Response, Tally
from torchpeps.response.linear_step import Layer, LinearStep
from torchpeps.response.plane_wave import Wave
from torchpeps.runtime.memory import cache_block


def stationary_point(
    step: LinearStep, terms: Terms, tolerance: float, tally: Tally
) -> tuple[Tensor, Growth]:
    """The gradient [site, ...] of the cell's energy, and the multipliers of each frame."""
    point = step.point
    with torch.enable_grad():
        leaves = Fields(*(tensor.detach().requires_grad_() for tensor in step.background))
        energy = total(point, leaves, terms).real
        slopes = gradients(energy, leaves)
    response = Response(step, Wave(point, None))
    (bra,), growth = response.pull_back(Fields(*slopes).as_batch(), tolerance, tally)
    # The energy is real, so the ket's share of the gradient equals the bra's.
    gradient = 2 * bra[:, 0].conj()
    share = 4 if point.symmetric else 1  # one stored frame stands for four
    multipliers = Growth(*(part[:, 0].conj().resolve_conj() / share for part in growth))
    return symmetrise(gradient) if point.symmetric else from_frames(gradient), multipliers


def wave_gradient(step: LinearStep, terms: Terms, k: tuple[float, ...], tally: Tally) -> Tensor:
    """g [site, ...] with ⟨B at k|O|state⟩ = B†·g, for the terms O of `Terms.of(..., k)`.

    The step must be a general and complex one.
    """
    point, wave = step.point, Wave(step.point, k).for_bra()
    cotangent = Fields(*(torch.zeros_like(x) for x in step.background)).as_batch()
    for size, copies in terms.windows.items():
        patch, slopes = WINDOWS[size], []
        for term, tensors in zip(copies, patch.arguments(point, step.background), strict=True):
            with torch.enable_grad():
                leaves = [tensor.detach().requires_grad_() for tensor in tensors]
                slopes.append(gradients(patch.function(term, *leaves).real, leaves))
        for slot, own in zip(patch.slots, zip(*slopes, strict=True), strict=True):
            field, phases = getattr(cotangent, slot.field), wave.matrix(slot.turn, slot.shift)
            field += (phases[: len(own)].mH @ torch.stack(own).flatten(1)).view(field.shape)
    (bra,), _ = Response(step, wave).pull_back(cotangent, defaults.RESPONSE_TOLERANCE, tally)
    return from_frames(bra[:, 0].conj())


class SecondDerivative:
    """A patch's mixed second derivative: from the ket's response to a cotangent of the bra's.

    It does not depend on the momentum, which only sets the phase in each slot. `constants` holds
    the function's leading arguments for each copy of the patch.
    """

    def __init__(
        self,
        step: LinearStep,
        patch: Patch,
        constants: Sequence[Sequence[object]],
        results: Sequence[str],
    ) -> None:
        self.point, self.patch = step.point, patch
        rows = [n for n, slot in enumerate(patch.slots) if slot.field in results]
        columns = [n for n, slot in enumerate(patch.slots) if slot.field != "bra"]
        self._results, self._tangents = ([patch.slots[n] for n in ns] for ns in (rows, columns))
        self._numbers = rows, columns
        self._copies = list(
            zip(constants, patch.arguments(step.point, step.background), strict=False)
        )
        self._each = [self._hessian(patch.function, *copy) for copy in self._copies]
        edge = self.point.edge[0]
        self._block = cache_block(edge.numel() * edge.shape[1] * self.point.ket.shape[1], edge)

    def add_to(self, cotangent: Fields, tangent: Fields, wave: Wave, most: int) -> None:
        """With at most so many entries of the batch at a time."""
        copies = self.patch.directions * wave.frames // 4

        def phases(wave: Wave, slot: Slot) -> Tensor:
            return wave.matrix(slot.turn, slot.shift, self.patch.centre)[:copies]

        inputs = []
        for slot in self._tangents:
            field = getattr(tangent, slot.field)
            moved = phases(wave, slot) @ field.flatten(1)
            inputs.append(moved.view(len(self._copies), -1, *field.shape[2:]))
        outputs = self._applied(inputs, min(self._block, most))
        bra_wave = wave.for_bra()
        for slot, output in zip(self._results, outputs, strict=True):
            field = getattr(cotangent, slot.field)
            field.view(len(field), -1).addmm_(phases(bra_wave, slot).mH, output.reshape(copies, -1))

    def _applied(self, tangents: list[Tensor], block: int) -> list[Tensor]:
        """To tensors [copy, batch, ...]. Small ones are bound by overhead, and go together."""
        count, batch = tangents[0].shape[:2]
        alike = all(isinstance(x, Tensor) for x in self._copies[0][0])
        if alike and 2 < 2 * count <= block and batch < defaults.VMAP_BATCH:  # it has a graph too
            images = self._together([x.transpose(0, 1) for x in tangents], 1)
            return [image.transpose(0, 1) for image in images]
        block = min(block, batch)
        each = [hessian([x[n] for x in tangents], block) for n, hessian in enumerate(self._each)]
        return list(map(torch.cat, zip(*each, strict=True)))

    @cached_property
    def _together(self) -> Hessian:
        parts = zip(*self._copies, strict=True)
        fixed, tensors = (list(map(torch.stack, zip(*x, strict=True))) for x in parts)
        return self._hessian(partial(_summed, self.patch.function), fixed, tensors)

    def _hessian(
        self, function: Callable[..., Tensor], fixed: Sequence[object], tensors: Sequence[Tensor]
    ) -> Hessian:
        return Hessian(partial(function, *fixed), tensors, *self._numbers)


def _summed(function: Callable[..., Tensor], *stacks: Tensor) -> Tensor:
    return torch.vmap(function)(*stacks).sum()


def second_derivatives(
    step: LinearStep, terms: Terms, multipliers: Growth, layers: Sequence[Layer]
) -> list[SecondDerivative]:
    """Those of the Lagrangian's two parts: the energy and the constraints.

    The second derivative is taken along the environment and these layers: the bra for H_q, and the
    ket for K_q. Decoupled terms count with their mean field held fixed.
    """
    windows = list(terms.windows.items())
    if terms.decoupled:
        windows.append((SITE, list(terms.decoupled.mean_fields(site_densities(step.point)))))
    results = ("corner", "edge", "right", "down", *layers)
    constraints = Patch(partial(_constraints, step.equations), _STEP_SLOTS, 4, HERE)
    constants = [*multipliers, step.corner_gauge, step.edge_gauge, *step.constraint_constants()]
    return [
        *(
            SecondDerivative(step, WINDOWS[size], [[term] for term in copies], results)
            for size, copies in windows
        ),
        SecondDerivative(step, constraints, list(zip(*constants, strict=True)), results),
    ]


def _constraints(equations: Callable[..., Growth], *tensors: Tensor) -> Tensor:
    """Multipliers times the step's normalised results, and times what leaks out of its bases.

    A projector is right if the enlarged corner takes it into the span of the one before:

            ┌─ Q ─ R ──         R' ── (Lᵀ·Q·R) ──
            │              -    │                     =  0,   and the same for Qᵀ and L.

    R' is the partner of the frame's L, across the cut on the lower legs.
    """
    multipliers, (corner_gauge, edge_gauge) = Growth(*tensors[:4]), tensors[4:6]
    new = equations(*tensors[6:])
    return (
        (multipliers.corner * new.corner).sum() / (corner_gauge * new.corner).sum()
        + (multipliers.edge * new.edge).sum() / (edge_gauge * new.edge).sum()
        + (multipliers.right * new.right).sum()
        + (multipliers.down * new.down).sum()
    )


# The enlarged corner, its two projectors and the upper edge's left one, and their three partners.
# A partner lies across the cut, and belongs to the next corner round the vertex.
_STEP_SLOTS = [
    *(Slot("edge", -1), Slot("corner"), Slot("edge"), Slot("ket"), Slot("bra")),
    *(Slot("down"), Slot("right"), Slot("down", 1)),
    *(Slot("right", -1, DOWN), Slot("down", 1, RIGHT), Slot("right", 0, LEFT)),
]
