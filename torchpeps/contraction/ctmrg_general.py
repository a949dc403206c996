"""CTMRG for any cell of real or complex tensors, with the projectors of `projectors.py`.

Each step carries the last one's singular vectors, and a few more, once round every vertex and
back. The product of the corners is never formed, for it would lose the faint states' digits. R is
aligned with its predecessor, so that the environment converges element by element.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor, baddbmm, bmm

from torchpeps import defaults
from torchpeps.contraction.diagrams import as_matrix, as_projector, double_layer, sides_at_once
from torchpeps.contraction.fixed_point import FixedPoint, gather, in_frames
from torchpeps.contraction.projectors import Vertices
from torchpeps.contraction.truncation import Truncation
from torchpeps.geometry.grid import UP, UP_LEFT, Cell
from torchpeps.linalg.anderson import Anderson
from torchpeps.linalg.subspaces import (
    cut_at_gap,
    dots,
    graded_singular_vectors,
    polar,
    seeded_normal,
    times_thin,
    upper_factor,
)

_ENERGY_FLOOR = 1e-4  # enough for a descent, whose gradient errs by a tenth of its square
_CTMRG_PATIENCE = 60  # steps without progress after which the general path gives up
_FOLLOWING_PATIENCE = 12
_ANDERSON_DEPTH = 8  # past steps that a descent's environment mixes
_LINEAR_CHANGE = 1e-2  # below it a step is linear enough for that
_LAST_DIGITS = 1e-6  # any other environment mixes only below this, and only once it has slowed
_UNSTABLE_DEPTH = 30  # past steps that hold an unstable fixed point, which has many ways out
_EXACT_TRIPS = 8  # round trips that make singular vectors exact enough to keep a multiplet whole
_GAUGE_SHARE = 1e-3  # the weight in that mixing of changes that the energy does not see
_OVERSAMPLING = 8  # singular vectors beyond χ, without which cuts at close values do not settle
_FOLLOWING_OVERSAMPLING = 4  # enough within a line search, where no cut is sought


def general_fixed_point(
    tensors: Tensor,
    cell: Cell,
    truncation: Truncation,
    tolerance: float,
    limit: int,
    start: FixedPoint | None = None,
    same_cut: bool = False,
) -> FixedPoint:
    """Converge the environment of tensors [site, ...], from an open boundary or from `start`.

    With `same_cut`, which is for descents, each cut keeps as many states as in `start`, as
    long as it has that rank.
    """
    ket = in_frames(tensors)
    ctmrg = _Iteration(cell, ket, truncation, start)
    if truncation.for_descent:
        change = ctmrg.run(tolerance, limit, _LINEAR_CHANGE, same_cut)
        return ctmrg.result(change, change <= tolerance)
    change = ctmrg.run(tolerance, min(limit, defaults.CTMRG_ROUND_STEPS), mixed_below=0)
    if change > tolerance and ctmrg.steps < limit:
        change = ctmrg.run(tolerance, limit, _LAST_DIGITS)
    if change > tolerance and ctmrg.steps < limit and start is None:
        again = _SymmetricIteration(cell, ket, truncation)
        if (last := again.run(tolerance, limit - ctmrg.steps, _LINEAR_CHANGE)) <= tolerance:
            return replace(again.result(last, True), steps=ctmrg.steps + again.steps)
    return ctmrg.result(change, change <= tolerance)


class _Patience:
    """Counts the steps since the change last fell to a new low.

    One that doubles again and again is leaving an unstable fixed point, as the symmetric one of a
    chiral state is, and the lows then count from its peak.
    """

    def __init__(self, steps: int) -> None:
        self._steps = self._left = steps
        self._best = self._low = self._peak = math.inf

    def lasts(self, change: float) -> bool:
        self._left -= 1
        escaping = 2 * self._peak < change < math.inf
        if change < self._best or escaping:
            self._best, self._peak = min(self._best, change), change
        if change < self._low or escaping:
            self._low, self._left = change, self._steps
        return self._left >= 0


class _Iteration:
    """The environment on its way to the fixed point. Bases are matrices, one for each cut."""

    def __init__(
        self, cell: Cell, ket: Tensor, truncation: Truncation, start: FixedPoint | None
    ) -> None:
        self.cell, self.ket, self.truncation, self.steps = cell, ket, truncation, 0
        self.vertices, self.layer = Vertices(cell, ket.device), double_layer(ket, ket.conj())
        self.floor = _ENERGY_FLOOR if truncation.for_descent else truncation.floor
        self.ceilings = [truncation.chi] * len(ket)
        self.falls = [0] * len(ket)
        self.settled = start is not None
        self.overlap: Tensor | None = None
        self.far: Tensor | None
        if start is None:
            closed = torch.eye(ket.shape[-1], dtype=ket.dtype, device=ket.device).flatten()
            edge = torch.einsum("kurdl,u->kldr", self.layer, closed)
            self.corner = gather(cell, torch.einsum("kldr,l->kdr", edge, closed), 0, UP_LEFT)
            self.edge = gather(cell, edge, 0, UP)
            self.right = self.far = edge.new_zeros(len(ket), edge.shape[2], 0)
            self._keep([0] * len(ket))
        else:
            self.corner, self.edge, self.right = start.corner, start.edge, as_matrix(start.right)
            self._keep((start.weights > 0).sum(1).tolist())
            self.far, self.dual = None, self.vertices.ahead(as_matrix(start.down), 1)
        self.sides, self.anderson = self._sides(), Anderson(_ANDERSON_DEPTH)
        self.mixture: list[Tensor] = []

    @torch.inference_mode()  # small steps are bound by overhead; the result is made outside
    def run(self, tolerance: float, most: int, mixed_below: float, same_cut: bool = False) -> float:
        """Go on to at most so many steps, and return the last one's change."""
        patience = _Patience(_FOLLOWING_PATIENCE if same_cut else _CTMRG_PATIENCE)
        change = math.inf
        while change > tolerance and self.steps < most and patience.lasts(change):
            change = self.step(same_cut, mixed_below)
        return change

    def step(self, same_cut: bool, mixed_below: float) -> float:
        """Returns the change of corner·edge·corner, which is infinite if a cut has moved."""
        if self.mixture:
            self.corner, self.edge, self.right, self.overlap = self.mixture
            self.sides, self.mixture = self._sides(), []
        enlarged = self.vertices.enlarge(self.corner, self.edge, self.layer)
        counts, before, old = self.counts, self.sides, (self.corner, self.edge)
        right, dual, floors = self._subspaces(enlarged, same_cut)
        waiting = self._choose_cuts(floors, same_cut)
        self._project(right, dual)
        corner, edge = self.vertices.renormalise(
            times_thin(enlarged, self.right), self.edge, self.layer, self.right, self.dual
        )
        self.corner, self.edge, self.steps = _unit(corner), _unit(edge), self.steps + 1
        self.sides = self._sides()
        if self.counts != counts or self.sides.shape != before.shape:
            self.overlap, self.settled = None, False
            self.anderson.forget()
            return math.inf
        moved = _difference(self.sides, before)
        change = _largest(moved)
        self.settled = change < defaults.SETTLED_CHANGE
        linear = change < mixed_below
        if self.truncation.energy_only:
            # The gauge of faint states can settle slowly, and the energy does not depend on it.
            seen = _difference(self._bonds(self.sides), self._bonds(before))
            moved = torch.cat([seen, _GAUGE_SHARE * moved], dim=1)
            change = max(change**2, _largest(seen))
        self._mix(old, moved, linear)
        return max(change, waiting * defaults.SETTLED_CHANGE)

    def result(self, change: float, converged: bool) -> FixedPoint:
        """The fixed point, in bases sorted by weight so that small numbers keep their digits."""
        chi, legs = self.corner.shape[-1], self.edge.shape[2]
        right, down = (
            as_projector(_resized(matrix, legs, chi, chi), chi)
            for matrix in (self.right, self.vertices.ahead(self.dual, -1))
        )
        weights = self.spectra[:, :chi].clamp_min(self.floor) * self.kept.real
        spectra = zip(self.spectra.tolist(), self.counts, strict=True)
        dropped = max(max(spectrum[count:], default=0.0) for spectrum, count in spectra)
        tensors = self.corner, self.edge, right, down, self.ket, weights
        point = FixedPoint(self.cell, *tensors, dropped, self.steps, converged, change)
        turned = point.regauge(point.background.as_batch(), self.alignment.mH)
        corner, edge, right, down = (tensor[:, 0] for tensor in turned[:4])
        return replace(point, corner=corner, edge=edge, right=right, down=down)

    def _mix(self, old: tuple[Tensor, Tensor], residual: Tensor, linear: bool) -> None:
        """Choose the next step's start. The gauge is mixed too, or it would not settle.

        Mixing also finds unstable fixed points, so it serves only descents, whose result the plain
        iteration checks, and an iteration that has had its time to leave one.
        """
        if not linear or self.overlap is None:
            self.anderson.forget()
            return
        new = map(_in_phase, (self.corner, self.edge), old)
        self.mixture = self.anderson.mixed([*new, self.right, self.overlap], residual)

    def _subspaces(self, enlarged: Tensor, same_cut: bool) -> tuple[Tensor, Tensor, Tensor]:
        """Orthonormal bases for R and L by descending weight, and each state's weakest link."""
        legs, size = self.edge.shape[2], enlarged.shape[-1]
        spare = _FOLLOWING_OVERSAMPLING if same_cut else _OVERSAMPLING
        width = min(self.truncation.chi, 2 * max(self.counts) or size) + spare
        if self.far is None:
            self.far = self._half(enlarged, 6, self.dual)[0]
        known, width = self.far.shape[-1], min(width, size)
        far = _resized(self.far, legs, size // legs, width)
        if known < width:
            far[..., known:] = seeded_normal((len(far), size, width - known), far, seed=0)
            far = torch.linalg.qr(far).Q
        if self.far.shape[1] != size or known < min(width, self.truncation.chi):
            for link in (0, 2, 4, 6):  # the last step's vectors say little about these corners
                far = self._half(enlarged, link, far)[0]
        right, first, _ = self._half(enlarged, 0, far)
        left, second, _ = self._half(enlarged, 2, right)
        turn, back = graded_singular_vectors(bmm(second.conj(), first), _OVERSAMPLING)
        within, first = torch.linalg.qr(bmm(first, back))
        right, left = bmm(right, within), bmm(left, turn.conj())
        dual, third, links = self._half(enlarged, 4, left)
        self.far, fourth, more = self._half(enlarged, 6, dual)
        returning = _diagonal(torch.stack([third, fourth]))
        if not bool(returning[..., 0].min() > 0):
            raise ValueError("the state has no environment: its tensors contract to zero")
        halves = _relative(returning)
        self.lean, self.spectra = _diagonal(first) / returning[0], (halves[0] * halves[1]) ** 0.25
        if not links:
            return right, dual, halves.amin(0).sqrt()
        return right, dual, _relative(_diagonal(torch.stack(links + more))).amin(0)

    def _half(
        self, enlarged: Tensor, link: int, bases: Tensor
    ) -> tuple[Tensor, Tensor, list[Tensor]]:
        """Bases past two corners, as an isometry and a triangle, and each corner's own triangle.

        A descent keeps no state so faint that it would need those.
        """
        carry = self.vertices.carry
        if self.truncation.for_descent:
            bases, both = torch.linalg.qr(carry(enlarged, link + 1, carry(enlarged, link, bases)))
            return bases, both, []
        bases, first = torch.linalg.qr(carry(enlarged, link, bases))
        bases, second = torch.linalg.qr(carry(enlarged, link + 1, bases))
        return bases, bmm(second, first.conj() if link % 4 else first), [first, second]

    def _choose_cuts(self, floors: Tensor, same_cut: bool) -> bool:
        """Returns whether a cut waits to rise.

        Until the environment has settled, a multiplet's values differ, and half of one, once kept,
        makes a gap of its own. So a cut first rises only to a clear gap. One that has fallen
        several times stays down, or it could move to and fro for ever.
        """
        ranks = (floors > self.floor).cumprod(1).sum(1).tolist()
        counts, waiting = [], False
        for cut, (rank, spectrum) in enumerate(zip(ranks, self.spectra.tolist(), strict=True)):
            before = self.counts[cut]
            count = min(rank, before if same_cut else self.ceilings[cut])
            if self.truncation.adjust and not same_cut:
                count = wanted = self.truncation.past_ties(spectrum, count)
                if count > before and not self.settled:
                    count = max(before, cut_at_gap(spectrum, count, defaults.GAP_RATIO))
                waiting |= count < wanted
            self.falls[cut] += count < before and self.steps >= defaults.GROWTH_STEPS
            if self.falls[cut] >= defaults.CTMRG_FREE_ROUNDS:
                self.ceilings[cut] = count
            counts.append(count)
        if counts != self.counts:
            self._keep(counts)
        return waiting

    def _keep(self, counts: list[int]) -> None:
        states = torch.arange(max(counts), device=self.ket.device)
        self.kept = (states < states.new_tensor(counts)[:, None]).to(self.ket.dtype)
        self.counts, self.padding = counts, (1 - self.kept).diag_embed()

    def _project(self, right: Tensor, dual: Tensor) -> None:
        """Make R and L of the kept states, in the gauge of the last step.

        The new and the old R are overlapped through all earlier steps. A best rotation for each
        step by itself can keep a wrong sign for ever.
        """
        legs, old, chi = self.edge.shape[2], self.corner.shape[-1], max(self.counts)
        kept, padding = self.kept[:, None], self.padding
        right, dual = right[..., :chi] * kept, dual[..., :chi] * kept
        # Q₁·Q₂·V/√S without its large numbers: each column is blind to the stronger ones of L.
        upper = upper_factor(baddbmm(padding, dual.mT, right))
        sizes = (_diagonal(upper) * self.lean[:, :chi]).sqrt().where(self.kept != 0, 0)
        right = torch.linalg.solve_triangular(upper, right, upper=True, left=False) * sizes[:, None]
        dual = torch.linalg.solve_ex(baddbmm(padding, right.mT, dual), dual, left=False).result
        before = _resized(self.right, legs, old, chi) * kept
        if self.overlap is not None:
            before = self.overlap[self.vertices.above, None] @ before.unflatten(1, (legs, old))
        overlap = bmm(dual.mT, before.view(right.shape))
        self.alignment = polar(overlap + padding) * kept
        self.overlap = _unit(bmm(self.alignment.mH, overlap))
        self.right, self.dual = bmm(right, self.alignment), bmm(dual, self.alignment.conj())

    def _sides(self) -> Tensor:
        turned = self.corner.index_select(0, self.vertices.turned)
        return sides_at_once(self.corner, self.edge, turned)

    def _bonds(self, sides: Tensor) -> Tensor:
        """The environment of the bond above each frame's site."""
        return sides.transpose(1, 2).flatten(2) @ sides[self.vertices.facing].permute(
            0, 3, 1, 2
        ).flatten(1, 2)


class _SymmetricIteration(_Iteration):
    """The last resort: it keeps a continuous symmetry of the state, even if that is unstable.

    An environment that has broken one can drift among its equivalents for ever. What breaks it is
    the error of the first steps' singular vectors, so here those converge. Mixing then holds the
    iteration at the symmetric fixed point. Published chiral singlets at D = 3 converge only so.
    """

    def __init__(self, cell: Cell, ket: Tensor, truncation: Truncation) -> None:
        super().__init__(cell, ket, truncation, None)
        self.anderson = Anderson(_UNSTABLE_DEPTH)

    def _subspaces(self, enlarged: Tensor, same_cut: bool) -> tuple[Tensor, Tensor, Tensor]:
        for _ in range(0 if self.settled else _EXACT_TRIPS):
            super()._subspaces(enlarged, same_cut)
        return super()._subspaces(enlarged, same_cut)


def _diagonal(triangles: Tensor) -> Tensor:
    return triangles.diagonal(dim1=-2, dim2=-1).abs()


def _relative(sizes: Tensor) -> Tensor:
    return sizes / sizes[..., :1]


def _resized(bases: Tensor, legs: int, chi: int, width: int) -> Tensor:
    """Matrices [(site, χ), state], cropped or padded with zeros."""
    if bases.shape[1:] == (legs * chi, width):
        return bases
    bases = bases.unflatten(1, (legs, -1))
    sizes = (0, width - bases.shape[3], 0, chi - bases.shape[2])
    return torch.nn.functional.pad(bases, sizes).flatten(1, 2)


def _unit(tensors: Tensor) -> Tensor:
    legs = tuple(range(1, tensors.ndim))
    return tensors / torch.linalg.vector_norm(tensors, dim=legs, keepdim=True)


def _in_phase(tensors: Tensor, like: Tensor) -> Tensor:
    return tensors * dots(tensors.conj(), like).sgn()


def _difference(first: Tensor, second: Tensor) -> Tensor:
    """A row for each frame, up to its scale and phase."""
    first, second = _unit(first.flatten(1)), _unit(second.flatten(1))
    return _in_phase(first, second) - second


def _largest(rows: Tensor) -> float:
    return float(torch.linalg.vector_norm(rows, dim=1).max())
