"""The Lagrangian: the energy, plus multipliers times the equations of the fixed point.

It is stationary in the environment. Its first derivative is therefore the energy's gradient,
and its mixed second derivative needs only first-order responses.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.contraction.diagrams import Growth
from torchpeps.contraction.fixed_point import Fields, FixedPoint, from_frames
from torchpeps.contraction.terms import Strings, Terms
from torchpeps.contraction.windows import WINDOWS, Patch, Slot, site_densities, total
from torchpeps.geometry.grid import DOWN, HERE, LEFT, RIGHT, symmetrise
from torchpeps.geometry.shapes import PLAQUETTE, SITE
from torchpeps.linalg.derivatives import gradients
from torchpeps.response.channel_sums import Response, Tally
from torchpeps.response.linear_step import Layer, LinearStep
from torchpeps.response.plane_wave import Wave
from torchpeps.response.plaquette import PlaquetteDerivative
from torchpeps.response.second_derivative import KET_SIDE, SecondDerivative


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


def energy_windows(point: FixedPoint, terms: Terms) -> list[tuple[int, list[Tensor | Strings]]]:
    """Each size of window with its terms. Decoupled ones count with their mean field held fixed."""
    windows = list(terms.windows.items())
    if terms.decoupled:
        windows.append((SITE, list(terms.decoupled.mean_fields(site_densities(point)))))
    return windows


def second_derivatives(
    step: LinearStep, terms: Terms, multipliers: Growth, layers: Sequence[Layer]
) -> list[SecondDerivative]:
    """Those of the Lagrangian's two parts: the energy and the constraints.

    The second derivative is taken along the environment and these layers: the bra for H_q, and the
    ket for K_q.
    """
    results = ("corner", "edge", "right", "down", *layers)
    constraints = Patch(partial(_constraints, step.equations), _STEP_SLOTS, 4, HERE)
    constants = [*multipliers, step.corner_gauge, step.edge_gauge, *step.constraint_constants()]
    windows = [
        _of_window(step, size, copies, results)
        for size, copies in energy_windows(step.point, terms)
    ]
    each = list(zip(*constants, strict=True))
    return [*windows, SecondDerivative.recorded(step, constraints, each, results)]


def _of_window(
    step: LinearStep, size: int, copies: list[Any], results: Sequence[str]
) -> SecondDerivative:
    """By autograd, but for the plaquette's part of H_q."""
    patch = WINDOWS[size]
    if size != PLAQUETTE or "ket" in results:
        return SecondDerivative.recorded(step, patch, [[term] for term in copies], results)
    bilinear = PlaquetteDerivative(copies, patch.arguments(step.point, step.background))
    return SecondDerivative(step.point, patch, bilinear, KET_SIDE, results)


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
