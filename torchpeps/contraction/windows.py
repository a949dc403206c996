"""Windows: the contraction of patches of up to 3×2 sites, with the model's terms in them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.contraction.copies import over_copies
from torchpeps.contraction.diagrams import (
    absorb_fused,
    add_column,
    double_layer,
    flip,
    open_columns,
    side,
    sides_at_once,
)
from torchpeps.contraction.fixed_point import Fields, FixedPoint, select
from torchpeps.contraction.terms import Strings, Terms
from torchpeps.geometry.grid import DOWN, DOWN_RIGHT, HERE, RIGHT, Shift
from torchpeps.geometry.shapes import BLOCK, BOND, PLAQUETTE, ROW, SITE
from torchpeps.linalg.subspaces import hermitian
from torchpeps.runtime.memory import cache_block


class Slot(NamedTuple):
    """One argument of a local function: a field, in the frame `shift` away and turned by `turn`."""

    field: str
    turn: int = 0
    shift: Shift = HERE


class Patch(NamedTuple):
    """A function of the tensors near a site, which the lattice repeats in the given directions."""

    function: Callable[..., Tensor]
    slots: list[Slot]
    directions: int  # frames 0 to directions - 1 hold each copy once
    centre: tuple[float, float]

    def stacks(self, point: FixedPoint, fields: Fields) -> list[Tensor]:
        """For each slot, its tensor of each copy in the cell. A symmetric cell needs just one."""
        copies = 1 if point.symmetric else self.directions * len(point.cell)
        return [
            point.neighbour(getattr(fields, x.field), x.turn, x.shift)[:copies] for x in self.slots
        ]

    def arguments(self, point: FixedPoint, fields: Fields) -> list[tuple[Tensor, ...]]:
        """The same, for each copy."""
        return list(zip(*self.stacks(point, fields), strict=True))


def _half_slots(turn: int, shift: Shift) -> list[Slot]:
    around = [("edge", -2), ("corner", -1), ("edge", -1), ("corner", 0), ("edge", 0)]
    return [Slot(field, turn + k, shift) for field, k in [*around, ("ket", 0), ("bra", 0)]]


def _half(*tensors: Tensor, physical: bool = True) -> Tensor:
    """A site with everything to its left, as [s, S, lower χ, site, upper χ]."""
    down, lower_corner, left, upper_corner, up, ket, bra = tensors
    return add_column(side(lower_corner, left, upper_corner), up, down, ket, bra, physical)


def _ring(*tensors: Tensor) -> Tensor:
    """All that surrounds a site, as a matrix [bra's virtual legs, ket's]."""
    down, *left, up, ket, _ = tensors[:7]
    upper = torch.tensordot(side(*left), up, dims=1)
    lower = torch.tensordot(side(*tensors[7:]), down, dims=1)
    ring = torch.einsum("zluj,jrdz->urdl", upper, lower).reshape([ket.shape[1]] * 8)
    return ring.permute(1, 3, 5, 7, 0, 2, 4, 6).reshape(ket[0].numel(), -1)


def _site_density(*tensors: Tensor) -> Tensor:
    ket, bra = tensors[5:7]
    return bra.flatten(1) @ _ring(*tensors) @ ket.flatten(1).mT


def _site_log_norm(*tensors: Tensor) -> Tensor:
    closed = _half(*tensors[:7], physical=False)
    return torch.einsum("zrj,jrz->", closed, side(*tensors[7:])).log()


def _bond_density(*tensors: Tensor) -> Tensor:
    return torch.einsum("sSzrj,tTjrz->STst", _half(*tensors[:7]), _half(*tensors[7:]))


def _of_density(density: Callable[..., Tensor], term: Tensor, *tensors: Tensor) -> Tensor:
    matrix, size = density(*tensors), term.shape[: term.ndim // 2].numel()
    return (term * matrix).sum() / matrix.reshape(size, size).diagonal().sum()


def _of_halves(term: Strings, first: Tensor, second: Tensor) -> Tensor:
    """From the last branches of both halves, with their legs in the same order."""
    values = first.flatten(1) @ second.flatten(1).mT
    return (term.coefficients * values).sum() / values[0, 0]


def _layers(term: Strings, site: int, ket: Tensor, bra: Tensor) -> Tensor:
    """The double layers with each of a site's operators between ket and bra."""
    return double_layer(torch.tensordot(term.operators[site], ket, dims=1), bra[None])


def _branches(term: Strings, site: int, before: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
    """For each branch at a site, its tensor from the site before and that of its operator."""
    parents, operators = zip(*term.branches[site], strict=True)
    return select(before, list(parents)), select(own, list(operators))


def _two_corners(
    term: Strings, site: int, tensors: Sequence[Tensor], transposed: bool = False
) -> Tensor:
    """The enlarged corners of this site and the next, clockwise, for each branch."""
    corners = []
    for n in 0, 1:
        left, corner, up, ket, bra = tensors[5 * n : 5 * n + 5]
        layers = _layers(term, site + n, ket, bra)
        corners.append(absorb_fused((left @ corner)[None], up[None], layers).unbind())
    firsts = [corners[0][operator] for _, operator in term.branches[site]]
    pairs = [(firsts[parent], corners[1][n]) for parent, n in term.branches[site + 1]]
    return torch.stack([y.T @ x.T if transposed else x @ y for x, y in pairs])


def _outer_half(term: Strings, site: int, tensors: Sequence[Tensor]) -> Tensor:
    """`_half` with the operator of each branch that begins at this site."""
    down, *left, up, ket, bra = tensors
    layers = select(_layers(term, site, ket, bra), [n for _, n in term.branches[site]])
    around = torch.einsum("zluk,ydz->ylukd", torch.tensordot(side(*left), up, dims=1), down)
    return torch.einsum("ylukd,nurdl->nyrk", around, layers)


def _bond(term: Tensor | Strings, *tensors: Tensor) -> Tensor:
    if isinstance(term, Tensor):
        return _of_density(_bond_density, term, *tensors)
    right = _outer_half(term, 1, tensors[7:])
    return _of_halves(term, _outer_half(term, 0, tensors[:7]), flip(right))


def _plaquette(term: Strings, *tensors: Tensor) -> Tensor:
    lower = _two_corners(term, 2, tensors[10:], transposed=True)
    return _of_halves(term, _two_corners(term, 0, tensors), lower)


def _row(term: Strings, *tensors: Tensor) -> Tensor:
    left, right = _outer_half(term, 0, tensors[:7]), _outer_half(term, 2, tensors[7:14])
    up, down, ket, bra = tensors[14:]
    kets = torch.tensordot(term.operators[1], ket, dims=1)
    grown = [
        add_column(x, up, down, own, bra)
        for x, own in zip(*_branches(term, 1, left, kets), strict=True)
    ]
    return _of_halves(term, torch.stack(grown), flip(right))


def _block(term: Strings, *tensors: Tensor) -> Tensor:
    """
    Q₁ ── up ───── Q₄
    │     site 2   │
    │     site 3   │
    Q₀ ── down ─── Q₅
    """
    (up, *upper), (down, *lower), legs = tensors[20:23], tensors[23:], tensors[20].shape[1]
    half = _two_corners(term, 0, tensors).unflatten(2, (legs, -1))
    half = torch.einsum("nxlj,juk->nxluk", half, up)
    half = torch.einsum("nxluk,nurdl->nxdrk", *_branches(term, 2, half, _layers(term, 2, *upper)))
    half, layers = _branches(term, 3, half.unflatten(1, (legs, -1)), _layers(term, 3, *lower))
    half = torch.einsum(
        "nzULrk,yUz->nLyrk", torch.einsum("nmzdrk,nUmdL->nzULrk", half, layers), down
    )
    return _of_halves(term, half, _two_corners(term, 4, tensors[10:], transposed=True))


def _slots(fields: str, *sites: tuple[int, Shift]) -> list[Slot]:
    """These fields for each frame's turn and shift. "left" is the edge to its left."""
    return [
        Slot("edge", turn - 1, shift) if field == "left" else Slot(field, turn, shift)
        for turn, shift in sites
        for field in fields.split()
    ]


_CORNER = "left corner edge ket bra"
_AROUND_SITE = [*_half_slots(0, HERE), Slot("corner", 1), Slot("edge", 1), Slot("corner", 2)]
_AROUND_BOND = _half_slots(0, HERE) + _half_slots(2, RIGHT)
_AROUND_ROW = [
    *_half_slots(0, HERE),
    *_half_slots(2, (2, 0)),
    *_slots("edge", (0, RIGHT), (2, RIGHT)),
    *_slots("ket bra", (0, RIGHT)),
]
_AROUND_PLAQUETTE = _slots(_CORNER, *enumerate([HERE, RIGHT, DOWN_RIGHT, DOWN]))
_AROUND_BLOCK = [
    *_slots(_CORNER, (3, DOWN), (0, HERE), (1, (2, 0)), (2, (2, -1))),
    *_slots("edge ket bra", (0, RIGHT), (2, DOWN_RIGHT)),
]

# The expectation value of a term, by the number of sites. `shapes.py` has their order.
WINDOWS = {
    SITE: Patch(partial(_of_density, _site_density), _AROUND_SITE, 1, HERE),
    BOND: Patch(_bond, _AROUND_BOND, 2, (0.5, 0)),
    ROW: Patch(_row, _AROUND_ROW, 2, (1, 0)),
    PLAQUETTE: Patch(_plaquette, _AROUND_PLAQUETTE, 1, (0.5, -0.5)),
    BLOCK: Patch(_block, _AROUND_BLOCK, 2, (1, -0.5)),
}
LOG_NORM = Patch(_site_log_norm, _AROUND_SITE, 1, HERE)


def site_metrics(point: FixedPoint, fields: Fields | None = None) -> Tensor:
    """For each site, its environment as a matrix [bra's virtual legs, ket's], with A†·ρ·A = 1."""
    metrics = []
    for tensors in LOG_NORM.arguments(point, fields or point.background):
        ring, (ket, bra) = _ring(*tensors), tensors[5:7]
        metrics.append(ring / (bra.flatten(1) @ ring * ket.flatten(1)).sum())
    return torch.stack(metrics)


def metric_roots(point: FixedPoint) -> tuple[Tensor, Tensor]:
    """For each site, columns in which its environment is 1; and each column's weight in it.

    The state's own tensor has the weight 1, so N_q is of order 1 in these columns. The largest
    weight is no such unit, as `groundstate/restraint.py` tells. Columns with next to no weight are
    scaled less.
    """
    weights, axes = torch.linalg.eigh(hermitian(site_metrics(point)))
    weights = weights.abs()
    return axes / weights.clamp_min(defaults.METRIC_FLOOR / 100).sqrt()[:, None], weights


def site_densities(point: FixedPoint, fields: Fields | None = None) -> Tensor:
    """For each site its density matrix [bra, ket], of trace 1."""
    around = LOG_NORM.arguments(point, fields or point.background)
    densities = [_site_density(*tensors) for tensors in around]
    return torch.stack([density / density.trace() for density in densities])


def _all_bonds(point: FixedPoint, fields: Fields, terms: list[Any]) -> Tensor:
    """The sum of `WINDOWS[BOND]` over a general cell at once. Each frame is half of one bond."""
    down, lower, left, upper, up, ket, bra = (
        point.neighbour(getattr(fields, x.field), x.turn) for x in _half_slots(0, HERE)
    )
    halves = open_columns(sides_at_once(lower, left, upper), up, down, ket, bra)
    facing = select(halves, point.cell.neighbours(2, RIGHT)[: len(terms)])
    densities = torch.einsum("nsSzrj,ntTjrz->nSTst", halves[: len(terms)], facing)
    values = (torch.stack(terms) * densities).flatten(1).sum(1)
    return (values / torch.einsum("nstst->n", densities)).sum()


def total(point: FixedPoint, fields: Fields, terms: Terms) -> Tensor:
    """The sum over the cell of the terms' expectation values."""
    sums = []
    small = cache_block(point.ket.shape[1] * (point.chi * point.edge.shape[2]) ** 2, point.edge)
    for size, copies in terms.windows.items():
        if size == BOND and isinstance(copies[0], Tensor) and 1 < len(point.ket) <= small:
            sums.append(_all_bonds(point, fields, copies))
            continue
        patch, own = WINDOWS[size], [[x] for x in copies[: len(point.ket)]]
        if len(own) <= small:
            value = over_copies(patch.function, own, *patch.stacks(point, fields))
        else:
            pairs = zip(own, patch.arguments(point, fields), strict=True)
            value = torch.stack([patch.function(*x, *y) for x, y in pairs]).sum()
        sums.append(value * (len(copies) / len(own)))
    if terms.decoupled:
        densities = site_densities(point, fields)
        sums.append((terms.decoupled.mean_fields(densities) * densities).sum() / 2)
    return torch.stack(sums).sum()
