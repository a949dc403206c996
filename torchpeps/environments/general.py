"""CTMRG for any cell of real or complex tensors.

The projectors span the leading invariant subspaces of the four enlarged corners round a vertex.
A periodic QR iteration finds them, one sweep in each step, and aligns each with its predecessor so
that the environment converges element by element. The left ones are the duals of the right ones.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.environments.contractions import (
    absorb,
    as_matrix,
    as_projector,
    channel,
    double_layer,
)
from torchpeps.environments.fixed_point import FixedPoint, gather, in_frames, select
from torchpeps.environments.truncation import Truncation
from torchpeps.lattice import DOWN, RIGHT, UP, UP_LEFT, Cell
from torchpeps.linalg.subspaces import polar, seeded_normal


class _Cut(NamedTuple):
    """What a look at the spectrum round each vertex decided."""

    counts: list[int]  # the states kept by each frame's projectors
    truncation: float
    right: Tensor  # orthonormal bases of the two subspaces, as matrices
    down: Tensor


def general_fixed_point(
    tensors: Tensor,
    cell: Cell,
    truncation: Truncation,
    tolerance: float,
    start: FixedPoint | None = None,
) -> FixedPoint:
    """Converge the environment of tensors [site, ...], from an open boundary or from `start`."""
    ctmrg = _Iteration(cell, in_frames(tensors), start)
    tolerance = max(tolerance, defaults.GENERAL_TOLERANCE)
    truncation = truncation._replace(gap_ratio=defaults.GENERAL_GAP_RATIO)
    if start is None:
        for _ in range(defaults.GROWTH_STEPS):
            ctmrg.recut(ctmrg.examine(truncation))
    goal = tolerance if start is not None and start.chi == truncation.chi else tolerance**0.25
    for attempt in range(defaults.CTMRG_ROUNDS):
        change = ctmrg.relax(goal, defaults.CTMRG_ROUND_STEPS // 3)
        free = attempt < defaults.CTMRG_FREE_ROUNDS
        # A cut that does not settle sits in a multiplet, whatever the spectrum seems to say.
        stalled = not free and truncation.adjust and change > max(defaults.CTMRG_STALL, goal)
        ceiling = [max(count - stalled, 1) for count in ctmrg.counts]
        cut, goal = ctmrg.examine(truncation, None if free else ceiling), tolerance
        converged = change <= tolerance
        if converged and cut.counts == ctmrg.counts:
            break
        if (cut.counts != ctmrg.counts or stalled) and attempt + 1 < defaults.CTMRG_ROUNDS:
            ctmrg.recut(cut)
    return ctmrg.result(cut.truncation, converged)


def follow_general(tensors: Tensor, start: FixedPoint, tolerance: float) -> FixedPoint:
    """The environment of nearby tensors, with the same cuts."""
    ctmrg = _Iteration(start.cell, in_frames(tensors), start)
    tolerance = max(tolerance, defaults.GENERAL_TOLERANCE)
    change = ctmrg.relax(tolerance, defaults.CTMRG_ROUND_STEPS // 3)
    return ctmrg.result(start.truncation, change <= tolerance)


class _Iteration:
    """The environment on its way to the fixed point. Projectors are held as matrices."""

    def __init__(self, cell: Cell, ket: Tensor, start: FixedPoint | None) -> None:
        self.cell, self.ket, self.bra, self.steps = cell, ket, ket.conj().resolve_conj(), 0
        self.following, self.preceding = cell.neighbours(1, RIGHT), cell.neighbours(-1, DOWN)
        if start is None:
            closed = torch.eye(ket.shape[-1], dtype=ket.dtype, device=ket.device).flatten()
            layer = double_layer(ket, self.bra)
            edge = torch.einsum("kurdl,u->kldr", layer, closed)
            self.corner = gather(cell, torch.einsum("kldr,l->kdr", edge, closed), 0, UP_LEFT)
            self.edge = gather(cell, edge, 0, UP)
        else:
            self.corner, self.edge = start.corner, start.edge
            self.right, self.down = as_matrix(start.right), as_matrix(start.down)
            self._keep((start.weights > 0).sum(1).tolist())

    def examine(self, truncation: Truncation, ceiling: list[int] | None = None) -> _Cut:
        """Find the leading spectrum round each vertex from scratch, and choose where to cut it."""
        enlarged = self._enlarge()
        width = min(truncation.chi + defaults.OVERSAMPLING, enlarged.shape[-1])
        right = down = seeded_normal((*enlarged.shape[:2], width), enlarged, seed=0)
        rates = []
        for _ in range(defaults.EXAMINING_SWEEPS):
            right, growth = self._sweep(enlarged, right, -1)
            down = self._sweep(enlarged.mT, down, 1)[0]
            rates.append(growth.clamp_min(1e-300).log())
        # Averaged over sweeps and over the vertex, growth rates tend to the magnitudes of the
        # eigenvalues, also for a complex pair. The weakest link sets the rank.
        vertex = [torch.stack(rates[len(rates) // 3 :]).mean(0)]
        for _ in range(3):
            vertex.append(select(vertex[-1], self.following))
        logs = torch.stack(vertex).sort(dim=0).values  # so that a vertex's frames agree to the bit
        logs = logs - logs[..., :1]
        spectra = logs.mean(0).exp() * (logs.amin(0).exp() > defaults.CORNER_FLOOR / 1e3)
        counts, dropped = [], 0.0
        for frame, spectrum in enumerate(spectra.cummin(1).values.tolist()):
            most = ceiling[frame] if ceiling else truncation.chi
            counts.append(count := truncation._replace(chi=most).count(spectrum))
            if count < width:
                dropped = max(dropped, spectrum[count])
        return _Cut(counts, dropped, right[..., : max(counts)], down[..., : max(counts)])

    def recut(self, cut: _Cut) -> None:
        """One step onto new subspaces, and one more to have projectors of the new shape."""
        self._keep(cut.counts)
        self._renormalise(self._enlarge(), cut.right * self.mask, cut.down * self.mask)
        shape = len(self.ket), self.edge.shape[1] * self.edge.shape[2], max(cut.counts)
        self.right = self.down = seeded_normal(shape, self.ket, seed=0) * self.mask
        enlarged = self._enlarge()
        self._renormalise(enlarged, *self._subspaces(enlarged)[:2])

    def relax(self, tolerance: float, limit: int) -> float:
        """Steps at fixed χ, until corner-edge-corner stops changing. Returns its last change.

        That is infinite if the cut splits a multiplet, so that no subspace is invariant.
        """
        before, changes = self._sides(), [math.inf]
        while len(changes) <= limit and changes[-1] > tolerance and not _stuck(changes):
            enlarged = self._enlarge()
            right, down, leak = self._subspaces(enlarged)
            if leak > defaults.SPLIT_LEAK:
                return math.inf
            self._renormalise(enlarged, right @ polar(right.mH @ self.right + self.padding), down)
            after = self._sides()
            phase = (after.conj() * before).sum(1, keepdim=True).sgn()
            changes.append(float((after * phase - before).norm(dim=1).max()))
            before = after
        return changes[-1]

    def result(self, truncation: float, converged: bool) -> FixedPoint:
        """The fixed point, in bases sorted by weight so that small numbers keep their digits."""
        core = self.down.mT @ self._enlarge() @ self.right
        basis, weights, _ = torch.linalg.svd(select(core, self.following))
        weights = weights / weights[:, :1] * self.mask[:, 0].real
        right, down = (as_projector(x, self.corner.shape[-1]) for x in (self.right, self.down))
        tensors = self.corner, self.edge, right, down, self.ket, weights
        point = FixedPoint(self.cell, *tensors, truncation, self.steps, converged)
        turned = point.regauge(point.background.as_batch(), basis * self.mask)
        corner, edge, right, down = (tensor[:, 0] for tensor in turned[:4])
        return replace(point, corner=corner, edge=edge, right=right, down=down)

    def _keep(self, counts: list[int]) -> None:
        self.counts = counts
        kept = [[state < count for state in range(max(counts))] for count in counts]
        self.mask = torch.tensor(kept, dtype=self.ket.dtype, device=self.ket.device)[:, None]
        self.padding = torch.diag_embed(1 - self.mask[:, 0])

    def _enlarge(self) -> Tensor:
        left = gather(self.cell, self.edge, -1) @ self.corner[:, None]
        return torch.stack(list(map(absorb, left, self.edge, self.ket, self.bra)))

    def _subspaces(self, enlarged: Tensor) -> tuple[Tensor, Tensor, float]:
        """Sweep until the bases barely move, for left and right ones that disagree have no dual."""
        right, down = self.right, self.down
        for _ in range(defaults.SUBSPACE_SWEEPS):
            before, right = right, self._sweep(enlarged, right, -1)[0] * self.mask
            down = self._sweep(enlarged.mT, down, 1)[0] * self.mask
            leak = float((before - right @ (right.mH @ before)).norm() / before.norm())
            if leak < defaults.SUBSPACE_LEAK:
                break
        return right, down, leak

    def _sweep(self, enlarged: Tensor, bases: Tensor, turn: int) -> tuple[Tensor, Tensor]:
        """Carry orthonormal bases once round every vertex, and note how each column grows."""
        sites, sources = len(self.cell), self.following if turn < 0 else self.preceding
        results, growth = list(bases), list(bases[:, 0].real)
        for k in range(4)[::turn]:
            frames = range(k * sites, (k + 1) * sites)
            carried = [enlarged[sources[frame]] @ results[sources[frame]] for frame in frames]
            isometry, triangle = torch.linalg.qr(torch.stack(carried))
            results[frames.start : frames.stop] = isometry
            growth[frames.start : frames.stop] = triangle.diagonal(dim1=1, dim2=2).abs()
        return torch.stack(results), torch.stack(growth)

    def _renormalise(self, enlarged: Tensor, right: Tensor, down: Tensor) -> None:
        overlap = select(right, self.preceding).mT @ down
        down = torch.linalg.solve_ex(overlap + self.padding, down, left=False).result
        if not bool(down.isfinite().all()):
            raise ValueError("the state has no environment: its tensors contract to zero")
        chi = self.corner.shape[-1]
        left = as_projector(gather(self.cell, down, 1), chi)
        edges = map(channel, left, self.edge, as_projector(right, chi), self.ket, self.bra)
        self.edge = gather(self.cell, _unit(torch.stack(list(edges))), 0, UP)
        self.corner = gather(self.cell, _unit(down.mT @ enlarged @ right), 0, UP_LEFT)
        self.right, self.down, self.steps = right, down, self.steps + 1

    def _sides(self) -> Tensor:
        sides = torch.einsum(
            "kai,kimj,kjb->kamb", self.corner, self.edge, gather(self.cell, self.corner, 1)
        )
        return _unit(sides.flatten(1))


def _stuck(changes: list[float]) -> bool:
    return len(changes) - changes.index(min(changes)) > defaults.CTMRG_PATIENCE


def _unit(tensors: Tensor) -> Tensor:
    return tensors / torch.linalg.vector_norm(
        tensors, dim=tuple(range(1, tensors.ndim)), keepdim=True
    )
