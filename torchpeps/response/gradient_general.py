"""The exact gradient on the general path.

Plane waves need a holomorphic step, so their response leaves the singular vectors as they are.
That would be wrong here by the truncation error, and a descent would stall on it. A uniform change
allows conjugates, so V joins the unknowns and makes the whole `RoundTrip`.
"""

import torch
from torch import Tensor

from torchpeps.contraction.bond_gauge import without_gauge_modes
from torchpeps.contraction.diagrams import as_matrix, double_layer
from torchpeps.contraction.fixed_point import FixedPoint, in_frames
from torchpeps.contraction.projectors import ROUND_TRIP, RoundTrip
from torchpeps.contraction.terms import Terms
from torchpeps.contraction.windows import total
from torchpeps.linalg.derivatives import gradients
from torchpeps.linalg.subspaces import times_thin
from torchpeps.response.channel_sums import Tally
from torchpeps.response.linear_step import metric


@torch.enable_grad()
def general_gradient(point: FixedPoint, terms: Terms, tolerance: float, tally: Tally) -> Tensor:
    """The gradient [site, ...] of the cell's energy, by one adjoint solve at the fixed point."""
    balanced = point.ket[: len(point.cell)]
    leaves = balanced, point.corner, point.edge, torch.zeros_like(point.right.flatten(1, 2))
    tensors, *unknowns = (leaf.detach().requires_grad_() for leaf in leaves)
    ket = in_frames(tensors)
    fields = point.background._replace(
        corner=unknowns[0], edge=unknowns[1], ket=ket, bra=ket.conj()
    )
    direct, *source = gradients(total(point, fields, terms).real, [tensors, *unknowns])
    ket = in_frames(tensors)
    results = _step(point, double_layer(ket, ket.conj()), *unknowns)
    # Cotangents are measured by their effect, as in `Response`.
    weights: list[Tensor | float] = [
        1,
        metric(point.edge_weights()),
        metric(point.weights**2)[:, None],
    ]

    def pack(parts: list[Tensor]) -> Tensor:
        row = torch.cat([(x / w).flatten() for x, w in zip(parts, weights, strict=True)])
        return (torch.view_as_real(row) if row.is_complex() else row).view(1, -1)

    def pull_back(row: Tensor, inputs: list[Tensor]) -> list[Tensor]:
        parts = row[0].view(ket.dtype).split([unknown.numel() for unknown in unknowns])
        cotangents = [x.view(u.shape) * w for x, u, w in zip(parts, unknowns, weights, strict=True)]
        return list(torch.autograd.grad(results, inputs, cotangents, retain_graph=True))

    solution = tally.solve(lambda row: pack(pull_back(row, unknowns)), pack(source), tolerance)
    gradient = direct + pull_back(solution, [tensors])[0]
    return without_gauge_modes(gradient, balanced, point.cell)


def _step(
    point: FixedPoint, layer: Tensor, corner: Tensor, edge: Tensor, far_change: Tensor
) -> list[Tensor]:
    """The next corner, edge and change of V, right to first order about the fixed point."""
    trip = RoundTrip.of(point, layer.detach())
    vertices, bases = trip.vertices, trip.bases
    enlarged = vertices.enlarge(corner, edge, layer) - trip.enlarged
    placed = [vertices.ahead(basis, -n) for basis, n in zip(bases, ROUND_TRIP, strict=True)]
    products = (
        *times_thin(enlarged, torch.cat(placed[:4], dim=2)).chunk(4, dim=2),
        *times_thin(enlarged.mT, torch.cat(placed[4:], dim=2)).chunk(4, dim=2),
    )
    leaks = [vertices.ahead(leak, n) for leak, n in zip(products, ROUND_TRIP, strict=True)]
    changes = [far_change]
    for link, target in enumerate([*bases[1:], bases[0]]):
        carried = vertices.carry(trip.enlarged, link, changes[-1])
        carried = carried + (leaks[link].conj() if link % 4 == 3 else leaks[link])
        outside = torch.baddbmm(carried.mT, carried.mT @ target.conj(), target.mT, alpha=-1)
        changes.append((trip.inverse(link, target.conj()).mT @ outside).mT)
    right, dual = as_matrix(point.right), vertices.ahead(as_matrix(point.down), 1)
    within = bases[2].mH @ right
    # R and L share S evenly: the halves that they stand for have the same Gram matrix.
    lean = _gram_change(trip, leaks, 0, dual, point.weights)
    lean = lean - _gram_change(trip, leaks, 4, right, point.weights).conj()
    values = point.weights**4 + (point.weights == 0)
    shift = changes[2] @ within
    shift = shift + right @ (lean / (2 * (values[:, :, None] + values[:, None])) - dual.mT @ shift)
    right, left = right + shift, bases[6] + changes[6]
    dual = left @ torch.linalg.inv(right.mT @ left + trip.padding)
    enlarged_right = leaks[2] @ within + times_thin(trip.enlarged, right)
    corner, edge = vertices.renormalise(enlarged_right, edge, layer, right, dual)
    return [
        _scaled_as(corner, point.corner, 1),
        _scaled_as(edge, point.edge, point.edge_weights() ** 2),
        changes[8],
    ]


def _gram_change(
    trip: RoundTrip, leaks: list[Tensor], link: int, dual: Tensor, weights: Tensor
) -> Tensor:
    """δ(M·M†) for M = Lᵀ·Q₁·Q₂·V, or its twin from Ū, at fixed L and V and in units of S₀.

    M itself is √S up to phases. As computed, its error in strong columns would swamp faint rows.
    """
    first = trip.bases[link + 1].mH @ trip.vertices.carry(trip.enlarged, link, trip.bases[link])
    back = trip.vertices.carry(trip.enlarged, 2 if link else 6, dual).mT
    diagonal = (back @ trip.bases[link + 1] @ first).diagonal(dim1=1, dim2=2)
    roots = diagonal.sgn() * weights**2 / diagonal[:, :1].abs()
    change = (dual.mT @ leaks[link + 1] @ first + back @ leaks[link]) * roots[:, None].conj()
    return change + change.mH


def _scaled_as(new: Tensor, old: Tensor, weights: Tensor | float) -> Tensor:
    legs, gauge = tuple(range(1, old.ndim)), old.conj() * weights
    return new * ((gauge * old).sum(legs, keepdim=True) / (gauge * new).sum(legs, keepdim=True))
