"""CTMRG for a real tensor with the full point group C4v.

The enlarged corner is symmetric, and both projectors are its leading eigenvectors. A full
diagonalisation only chooses χ and checks the result; the steps between take the projector from
corner times edge, which at the fixed point spans the same space.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.contraction.diagrams import (
    absorb,
    as_matrix,
    as_projector,
    channel,
    double_layer,
    flip,
)
from torchpeps.contraction.fixed_point import FixedPoint
from torchpeps.contraction.truncation import Truncation
from torchpeps.geometry.grid import Cell
from torchpeps.linalg.subspaces import polar


class Boundary(NamedTuple):
    """The corner's diagonal, by descending magnitude from 1, and the edge in that basis."""

    corner: Tensor
    edge: Tensor


# (ket, boundary, tolerance, limit of steps) -> (boundary, steps taken, remaining change)
Relaxation = Callable[[Tensor, Boundary, float, int], tuple[Boundary, int, float]]


def diagonal_gauge(corner: Tensor, edge: Tensor) -> Boundary:
    """Normalise a corner matrix and an edge, in the basis that makes the corner diagonal."""
    values, basis = _eigenpairs(corner)
    edge = torch.tensordot(basis.mT, edge @ basis, dims=1)
    edge = edge + flip(edge)
    return Boundary(values / values[0], edge / edge.norm())


def relax(
    ket: Tensor, boundary: Boundary, tolerance: float, limit: int
) -> tuple[Boundary, int, float]:
    """CTMRG steps at a fixed χ, until corner-edge-corner stops changing element by element."""
    change, steps = math.inf, 0
    while change > tolerance and steps < limit:
        values, edge = boundary
        projector, remainder = _factorise(boundary)
        new_edge = channel(projector, edge, projector, ket, ket)
        new_corner = projector.flatten(0, 1).mT @ (remainder.mT @ new_edge.flatten(1)).view(
            -1, len(values)
        )
        before = values[:, None, None] * edge * values
        after = torch.tensordot(new_corner, new_edge @ new_corner, dims=1)
        after = after * (before.square().sum() / (before * after).sum())
        change, steps = float((after - before).norm() / before.norm()), steps + 1
        boundary = diagonal_gauge(new_corner, new_edge)
    return boundary, steps, change


def symmetric_fixed_point(
    ket: Tensor,
    truncation: Truncation,
    tolerance: float,
    limit: int,
    start: FixedPoint | None = None,
    relaxation: Relaxation = relax,
) -> FixedPoint:
    """Converge the environment of a real C4v tensor, from an open boundary or from `start`."""
    if start is None:
        boundary, steps = _open_boundary(ket), min(defaults.GROWTH_STEPS, limit - 1)
        for _ in range(steps):  # half a multiplet, once kept, makes a gap of its own
            boundary = _truncate(ket, boundary, truncation._replace(gap_ratio=1))
    else:
        boundary, steps = Boundary(start.corner[0].diagonal(), start.edge[0]), 0
    # The first round is rough when χ has yet to be chosen from a settled spectrum.
    goal = tolerance if start is not None and start.chi == truncation.chi else tolerance**0.5
    change = math.inf
    for attempt in range(defaults.CTMRG_ROUNDS):
        before = change
        allowed = min(defaults.CTMRG_ROUND_STEPS, limit - steps)
        boundary, taken, change = relaxation(ket, boundary, goal, allowed)
        steps, goal, chi = steps + taken, tolerance, len(boundary.corner)
        enlarged = _enlarge(ket, boundary)
        spectrum = torch.linalg.eigvalsh(enlarged).abs().sort(descending=True).values
        spectrum = spectrum / spectrum[0]
        wanted = truncation.count(spectrum.tolist())
        # A step at fixed χ cannot bring in a state of another symmetry, however large it is.
        leading = bool((spectrum[:chi] <= 1.01 * boundary.corner.abs() + 1e-14).all())
        converged = change <= tolerance and (leading or attempt >= defaults.CTMRG_FREE_ROUNDS)
        if attempt >= defaults.CTMRG_FREE_ROUNDS:  # or the cut could move to and fro for ever
            # A cut that drifts away sits in a near multiplet, though the spectrum shows a gap.
            drifting = truncation.adjust and change > max(before, tolerance)
            truncation = truncation._replace(chi=max(min(wanted, chi - drifting), 1))
            wanted = truncation.count(spectrum.tolist())
        if (converged and wanted == chi) or steps >= limit:
            break
        if (
            wanted != chi or not leading or change > goal**0.5
        ) and attempt + 1 < defaults.CTMRG_ROUNDS:
            boundary = _truncate(ket, boundary, Truncation(wanted, adjust=False))
    dropped = float(spectrum[chi]) if chi < len(spectrum) else 0.0
    return _result(ket, boundary, dropped, steps, converged, change)


def follow_symmetric(ket: Tensor, start: FixedPoint, tolerance: float) -> FixedPoint:
    """The environment of a nearby tensor, with the same cut."""
    boundary = Boundary(start.corner[0].diagonal(), start.edge[0])
    boundary, steps, change = relax(ket, boundary, tolerance, defaults.CTMRG_ROUND_STEPS)
    return _result(ket, boundary, start.truncation, steps, change <= tolerance, change)


def _result(
    ket: Tensor, boundary: Boundary, dropped: float, steps: int, converged: bool, change: float
) -> FixedPoint:
    projector = _factorise(boundary)[0][None]
    return FixedPoint(
        Cell(),
        boundary.corner.diag()[None],
        boundary.edge.contiguous()[None],
        projector,
        projector,
        ket[None],
        weights=boundary.corner.abs()[None],
        truncation=dropped,
        steps=steps,
        converged=converged,
        change=change,
    )


def _open_boundary(ket: Tensor) -> Boundary:
    layer = double_layer(ket, ket)
    closed = torch.eye(ket.shape[1], dtype=ket.dtype, device=ket.device).flatten()
    edge = torch.einsum("urdl,u->ldr", layer, closed)
    return diagonal_gauge(torch.einsum("ldr,l->dr", edge, closed), edge)


def _enlarge(ket: Tensor, boundary: Boundary) -> Tensor:
    return absorb(boundary.edge * boundary.corner, boundary.edge, ket, ket)


def _truncate(ket: Tensor, boundary: Boundary, truncation: Truncation) -> Boundary:
    """One step whose projector comes from a full diagonalisation."""
    values, vectors = _eigenpairs(_enlarge(ket, boundary))
    chi = truncation.count((values / values[0]).abs().tolist())
    projector = as_projector(vectors[:, :chi], len(boundary.corner))
    edge = channel(projector, boundary.edge, projector, ket, ket)
    return diagonal_gauge(values[:chi].diag(), edge)


def _factorise(boundary: Boundary) -> tuple[Tensor, Tensor]:
    """The isometry P and the matrix M with corner·edge = P·M and M closest to the corner."""
    values, edge = boundary
    isometry, triangle = torch.linalg.qr(as_matrix(values[:, None, None] * edge))
    rotation = polar(triangle) * values.sign()
    return as_projector(isometry @ rotation, len(values)).contiguous(), rotation.mT @ triangle


def _eigenpairs(matrix: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = torch.linalg.eigh(matrix + matrix.mT)
    order = values.abs().argsort(descending=True)
    return values[order] / 2, vectors[:, order]
