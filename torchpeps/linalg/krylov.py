"""Krylov solvers for blocks of vectors, with at most one host synchronisation in a step."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

LinearMap = Callable[[Tensor], Tensor]


class Solution(NamedTuple):
    vectors: Tensor
    steps: int
    converged: bool


class _Arnoldi:
    """One orthonormal Krylov basis for each row of `start`."""

    def __init__(self, operator: LinearMap, start: Tensor, size: int) -> None:
        self.operator, self.steps = operator, 0
        self.tiny = torch.finfo(start.dtype).tiny ** 0.5
        self.basis = start.new_empty(len(start), size + 1, start.shape[1])
        self.hessenberg = start.new_zeros(len(start), size + 1, size)
        self.start_norm = _row_norms(start)
        self.basis[:, 0] = start / self.start_norm.clamp_min(self.tiny)

    def extend(self, passes: int) -> Tensor:
        """Add one vector by classical Gram-Schmidt, and return the new Hessenberg column."""
        self.steps += 1
        known = self.basis[:, : self.steps]
        column = self.hessenberg[:, : self.steps + 1, self.steps - 1]
        vector = self.operator(known[:, -1])[:, None]
        for _ in range(passes):
            overlaps = (vector.conj() @ known.mT).conj()
            vector = torch.baddbmm(vector, overlaps, known, alpha=-1)
            column[:, :-1] += overlaps[:, 0]
        norm = _row_norms(vector[:, 0])
        column[:, -1:] = norm
        torch.div(vector[:, 0], norm.clamp_min(self.tiny), out=self.basis[:, self.steps])
        return column

    def combine(self, coefficients: Tensor) -> Tensor:
        return (coefficients[:, None] @ self.basis[:, : coefficients.shape[1]])[:, 0]


def _row_norms(rows: Tensor) -> Tensor:
    parts = torch.view_as_real(rows.resolve_conj()).flatten(1) if rows.is_complex() else rows
    return torch.linalg.vector_norm(parts, dim=1, keepdim=True)


def gmres(
    step: LinearMap,
    source: Tensor,
    tolerance: float,
    restart: int,
    limit: int,
    contracting: bool = False,
) -> Solution:
    """Solve x = step(x) + source for each row of `source`, to a relative residual.

    A `contracting` step is then taken once more, which costs nothing: its image is in the basis.
    """
    norms = _row_norms(source)
    # A row that is rounding error beside the others has no digits to converge.
    goal = tolerance * norms.clamp_min(1e-6 * norms.max())
    solution, residual, steps = torch.zeros_like(source), source, 0
    while True:
        cycle = _gmres_cycle(step, residual, goal, min(restart, limit - steps), contracting)
        solution, steps = solution + cycle.vectors, steps + cycle.steps
        if cycle.converged or steps >= limit:
            return Solution(solution, steps, cycle.converged)
        residual = source + step(solution) - solution


def _gmres_cycle(
    step: LinearMap, source: Tensor, goal: Tensor, size: int, once_more: bool
) -> Solution:
    # The basis is built from `step` and not from 1 - step, whose cancellation would call for a
    # second Gram-Schmidt pass.
    krylov = _Arnoldi(step, source, size)
    identity = torch.eye(size + 1, size, dtype=source.dtype, device=source.device)
    # The least-squares residual lies along the left null vector of the Hessenberg matrix.
    null, converged = source.new_ones(len(source), 1), False
    while not converged and krylov.steps < size:
        column = krylov.extend(passes=1)
        column = identity[: krylov.steps + 1, krylov.steps - 1] - column
        null = torch.cat([null * column[:, -1:], -(null * column[:, :-1]).sum(1, True)], dim=1)
        null = null / _row_norms(null).clamp_min(krylov.tiny)
        converged = bool((null[:, :1].abs() * krylov.start_norm <= goal).all())
    matrix = (identity - krylov.hessenberg)[:, : krylov.steps + 1, : krylov.steps]
    isometry, triangle = torch.linalg.qr(matrix)
    weights = torch.linalg.solve_triangular(triangle, isometry.mH[:, :, :1], upper=True)
    if once_more and converged:
        weights = krylov.hessenberg[:, : krylov.steps + 1, : krylov.steps] @ weights
        weights[:, 0] += 1
    return Solution(krylov.combine(weights[:, :, 0] * krylov.start_norm), krylov.steps, converged)


def leading_eigenpair(
    operator: LinearMap, start: Tensor, tolerance: float, size: int = 20, restarts: int = 30
) -> tuple[Tensor, Tensor, bool]:
    """The eigenvalue of largest magnitude, its unit vector and whether they converged.

    Restarted Arnoldi. The eigenvalue is complex; the vector has the shape and type of `start`.
    """
    vector, size = start.reshape(1, -1), min(size, start.numel())
    for _ in range(restarts):
        krylov = _Arnoldi(lambda v: operator(v.reshape(start.shape)).reshape(1, -1), vector, size)
        while krylov.steps < size:
            column = krylov.extend(passes=2)[0].abs()
            if column[-1] <= 1e-13 * column.max():  # the basis spans an invariant subspace
                break
        values, vectors = torch.linalg.eig(krylov.hessenberg[0, : krylov.steps, : krylov.steps])
        best = values.abs().argmax()
        value, weights = values[best], vectors[:, best]
        converged = bool(column[-1] * weights[-1].abs() <= tolerance * value.abs())
        weights = weights / weights[weights.abs().argmax()].sgn()
        vector = krylov.combine((weights if start.is_complex() else weights.real)[None])
        if converged:
            break
    return value, (vector / vector.norm()).reshape(start.shape), converged
