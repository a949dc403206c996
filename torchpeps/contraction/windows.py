"""Windows: the 1×1, 2×1 and 2×2 patches of sites whose density matrices hold the model's terms."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpeps.contraction.diagrams import absorb, add_column, side
from torchpeps.contraction.fixed_point import Fields, FixedPoint
from torchpeps.lattice import DOWN, DOWN_RIGHT, HERE, RIGHT, Shift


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

    def arguments(self, point: FixedPoint, fields: Fields) -> list[list[Tensor]]:
        """The tensors in the slots, for each copy in the cell. A symmetric cell needs just one."""
        columns = [
            point.neighbour(getattr(fields, slot.field), slot.turn, slot.shift).unbind()
            for slot in self.slots
        ]
        copies = 1 if point.symmetric else self.directions * len(point.cell)
        return [[column[copy] for column in columns] for copy in range(copies)]


def _half_slots(turn: int, shift: Shift) -> list[Slot]:
    around = [("edge", -2), ("corner", -1), ("edge", -1), ("corner", 0), ("edge", 0)]
    return [Slot(field, turn + k, shift) for field, k in [*around, ("ket", 0), ("bra", 0)]]


def _half(*tensors: Tensor, physical: bool = True) -> Tensor:
    """A site with everything to its left, as [s, S, lower χ, site, upper χ]."""
    down, lower_corner, left, upper_corner, up, ket, bra = tensors
    return add_column(side(lower_corner, left, upper_corner), up, down, ket, bra, physical)


def _site_density(*tensors: Tensor) -> Tensor:
    return torch.einsum("sSzrj,jrz->Ss", _half(*tensors[:7]), side(*tensors[7:]))


def _site_log_norm(*tensors: Tensor) -> Tensor:
    closed = _half(*tensors[:7], physical=False)
    return torch.einsum("zrj,jrz->", closed, side(*tensors[7:])).log()


def _bond_density(*tensors: Tensor) -> Tensor:
    return torch.einsum("sSzrj,tTjrz->STst", _half(*tensors[:7]), _half(*tensors[7:]))


def _plaquette_density(*tensors: Tensor) -> Tensor:
    quarters = []
    for start in range(0, 20, 5):
        left, corner, up, ket, bra = tensors[start : start + 5]
        quarters.append(absorb(left @ corner, up, ket, bra, physical=True))
    upper, lower = (torch.einsum("sSab,tTbc->sStTac", *quarters[k : k + 2]) for k in (0, 2))
    return torch.einsum("sStTac,uUvVca->STUVstuv", upper, lower)


_AROUND_SITE = [*_half_slots(0, HERE), Slot("corner", 1), Slot("edge", 1), Slot("corner", 2)]
_AROUND_PLAQUETTE = [
    Slot(field, k + turn, shift)
    for k, shift in enumerate([HERE, RIGHT, DOWN_RIGHT, DOWN])
    for field, turn in [("edge", -1), ("corner", 0), ("edge", 0), ("ket", 0), ("bra", 0)]
]

# Unnormalised density matrices [bra indices, ket indices], by their number of sites. A bond
# runs to the right in frame 0 and downward in frame 1; a plaquette clockwise from the upper left.
WINDOWS = {
    1: Patch(_site_density, _AROUND_SITE, 1, HERE),
    2: Patch(_bond_density, _half_slots(0, HERE) + _half_slots(2, RIGHT), 2, (0.5, 0)),
    4: Patch(_plaquette_density, _AROUND_PLAQUETTE, 1, (0.5, -0.5)),
}
LOG_NORM = Patch(_site_log_norm, _AROUND_SITE, 1, HERE)


def site_metrics(point: FixedPoint) -> Tensor:
    """For each site, its environment as a matrix [bra's virtual legs, ket's], with A†·ρ·A = 1."""
    metrics = []
    for tensors in LOG_NORM.arguments(point, point.background):
        down, *left, up, ket, bra = tensors[:7]
        upper = torch.tensordot(side(*left), up, dims=1)
        lower = torch.tensordot(side(*tensors[7:]), down, dims=1)
        ring = torch.einsum("zluj,jrdz->urdl", upper, lower).reshape([ket.shape[1]] * 8)
        ring = ring.permute(1, 3, 5, 7, 0, 2, 4, 6).reshape(ket[0].numel(), -1)
        metrics.append(ring / (bra.flatten(1) @ ring * ket.flatten(1)).sum())
    return torch.stack(metrics)


def expectation(window: Patch, term: Tensor, *tensors: Tensor) -> Tensor:
    """⟨term⟩ in one copy of a window."""
    density = window.function(*tensors)
    size = term.shape[: term.ndim // 2].numel()
    return (term * density).sum() / density.reshape(size, size).diagonal().sum()


def total(point: FixedPoint, fields: Fields, terms: Tensor) -> Tensor:
    """The sum over the cell of the expectation values of `terms`, one for each copy of a window."""
    window = WINDOWS[terms.ndim // 2]
    copies = zip(terms, window.arguments(point, fields), strict=False)
    values = [expectation(window, term, *tensors) for term, tensors in copies]
    return torch.stack(values).mean() * len(terms)
