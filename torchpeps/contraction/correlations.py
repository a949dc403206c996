"""Correlations along the rows of a frame: transfer matrices and two-point functions."""

import math
from collections.abc import Iterator
from itertools import count, islice

import torch
from torch import Tensor

from torchpeps.contraction.diagrams import add_column, side
from torchpeps.contraction.fixed_point import Fields, FixedPoint
from torchpeps.geometry.grid import UNIT, Shift
from torchpeps.linalg.krylov import leading_eigenpair
from torchpeps.linalg.subspaces import seeded_normal

_Column = tuple[Tensor, Tensor, Tensor, Tensor]  # upper edge, lower edge, ket and bra


def correlation_length(point: FixedPoint) -> tuple[float, bool]:
    """The largest one over all rows and columns, and whether its eigenvalues converged."""
    if not point.symmetric:  # its eigenvalues may be complex
        point = point.to(torch.complex128)
    cell, length, converged = point.cell, 0.0, True
    for k in range(1 if point.symmetric else 2):
        period = (cell.width, cell.height)[k]
        for origin in cell.positions:
            row = islice(_row(origin, k), period)
            ratio, found = _subleading_ratio([_column(point, k, position) for position in row])
            converged &= found
            if ratio > 1e-12:
                length = max(length, -period / math.log(ratio) if ratio < 1 - 1e-12 else math.inf)
    return length, converged


def two_point(
    point: FixedPoint, first: Tensor, second: Tensor, distance: int, k: int, origin: Shift
) -> tuple[Tensor, Tensor]:
    """⟨first(0) second(r)⟩ and ⟨first(0)⟩⟨second(r)⟩ for r = 1 to `distance`, right in frame k."""
    values, products = [], []
    for r, position in enumerate(islice(_row(origin, k), distance + 1)):
        up, right, down, left = (_at(point, k + turn, position) for turn in range(4))
        column = _column(point, k, position)
        if r == 0:
            opened = add_column(side(left.corner, left.edge, up.corner), *column, physical=True)
            carried = torch.stack([_closed(opened, first), _closed(opened, None)])
            continue
        opened = torch.stack([add_column(part, *column, physical=True) for part in carried], dim=2)
        ending = side(right.corner, right.edge, down.corner).permute(2, 1, 0)
        carried = _closed(opened, None)
        only_first, norm = (carried * ending).sum((1, 2, 3))
        both, only_second = (_closed(opened, second) * ending).sum((1, 2, 3))
        values.append(both / norm)
        products.append(only_first * only_second / norm**2)
        carried = carried / norm
    return torch.stack(values), torch.stack(products)


def _closed(opened: Tensor, operator: Tensor | None) -> Tensor:
    if operator is None:
        return torch.einsum("ss...->...", opened)
    return torch.einsum("Ss,sS...->...", operator, opened)


def _row(origin: Shift, k: int) -> Iterator[Shift]:
    dx, dy = UNIT[(k + 1) % 4]
    return ((origin[0] + n * dx, origin[1] + n * dy) for n in count())


def _at(point: FixedPoint, k: int, position: Shift) -> Fields:
    frame = (k % 4 * len(point.cell) + point.cell.site(*position)) % len(point.ket)
    return Fields(*(tensor[frame] for tensor in point.background))


def _column(point: FixedPoint, k: int, position: Shift) -> _Column:
    up, down = _at(point, k, position), _at(point, k + 2, position)
    return up.edge, down.edge, up.ket, up.bra


def _subleading_ratio(columns: list[_Column]) -> tuple[float, bool]:
    """|λ₁/λ₀| of the transfer matrix of a row. The edges alone would miss decoupled chains."""

    def transfer(boundary: Tensor) -> Tensor:
        for column in columns:
            boundary = add_column(boundary, *column)
        return boundary

    start = seeded_normal(columns[0][0].shape, columns[0][0], seed=0)
    largest, leading, first_found = leading_eigenpair(transfer, start, 1e-12)

    def deflated(matrix: Tensor) -> Tensor:
        matrix = transfer(matrix)
        return matrix - leading * (leading.conj() * matrix).sum()

    second, _, second_found = leading_eigenpair(deflated, start, 1e-6, size=60)
    ratio = float((second / largest).abs())
    return ratio, first_found and (second_found or ratio < 1e-12)
