"""The exact gradient on the general path, by one adjoint solve at the fixed point."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchpeps.contraction.bond_gauge import without_gauge_modes
from torchpeps.contraction.diagrams import double_layer
from torchpeps.contraction.fixed_point import Fields, FixedPoint, from_frames
from torchpeps.contraction.terms import Terms
from torchpeps.contraction.windows import total
from torchpeps.linalg.derivatives import gradients
from torchpeps.response.adjoint_general import AdjointStep
from torchpeps.response.channel_sums import Tally
from torchpeps.response.linear_step import metric


def energy_and_gradient(
    point: FixedPoint,
    terms: Terms,
    tolerance: float,
    tally: Tally,
    penalty: Callable[[FixedPoint, Fields], Tensor] | None = None,
) -> tuple[float, Tensor]:
    """The cell's energy with any `penalty`, and its gradient [site, ...].

    The energy is the Lagrangian's, so an environment that is not quite converged spoils it only to
    second order.
    """
    with torch.enable_grad():
        corner, edge, ket = leaves = [
            x.detach().requires_grad_() for x in (point.corner, point.edge, point.ket)
        ]
        fields = point.background._replace(corner=corner, edge=edge, ket=ket, bra=ket.conj())
        energy = total(point, fields, terms).real + (penalty(point, fields) if penalty else 0)
        *source, direct = gradients(energy, leaves)
    layer, shortfall = _summed(point, [x.conj() for x in source], tolerance, tally)
    D = ket.shape[-1]
    layer = layer.reshape(-1, *[D] * 8).permute(0, 1, 3, 5, 7, 2, 4, 6, 8).reshape(-1, D**4, D**4)
    through = torch.bmm(point.ket.flatten(2), layer + layer.mH).view(direct.shape)
    balanced = point.ket[: len(point.cell)]
    gradient = without_gauge_modes(from_frames(direct + through), balanced, point.cell)
    linear = point.converged and tally.converged
    return float(energy.detach()) + (shortfall if linear else 0), gradient


@torch.inference_mode()  # small steps are bound by overhead
def _summed(
    point: FixedPoint, source: list[Tensor], tolerance: float, tally: Tally
) -> tuple[Tensor, float]:
    """`AdjointStep.finish` of the corners' and edges' cotangents, summed over all earlier steps."""
    step = AdjointStep(point, double_layer(point.ket, point.bra))
    source = [*source, torch.zeros_like(point.edge).flatten(2)]
    # Cotangents are measured by their effect, as in `Response`.
    each = point.weights.new_ones(()), point.edge_weights(), point.weights[:, :, None] ** 2
    weights = torch.cat(
        [metric(w).expand(x.shape).flatten() for w, x in zip(each, source, strict=True)]
    )
    sizes = [x.numel() for x in source]

    def pack(parts: list[Tensor]) -> Tensor:
        row = torch.cat([x.flatten() for x in parts]) / weights
        return (torch.view_as_real(row) if row.is_complex() else row).view(1, -1)

    def unpack(row: Tensor) -> list[Tensor]:
        parts = (row[0].view(point.ket.dtype) * weights).split(sizes)
        return [x.view(like.shape) for x, like in zip(parts, source, strict=True)]

    solution = tally.solve(
        lambda row: pack(step(unpack(row))), pack(source), tolerance, contracting=True
    )
    return step.finish(unpack(solution))
