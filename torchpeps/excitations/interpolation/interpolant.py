"""Levels at any momentum, from the matrices at a scheme's points."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.contraction.fixed_point import FixedPoint
from torchpeps.excitations.interpolation.operations import Operation
from torchpeps.excitations.interpolation.rational import Rational
from torchpeps.excitations.interpolation.schemes import Scheme
from torchpeps.excitations.interpolation.tables import Matrices, Table, Tabulated
from torchpeps.excitations.level_solver import Context, LevelSolver
from torchpeps.excitations.tangent_space import TangentSpace
from torchpeps.geometry.momenta import Momentum
from torchpeps.linalg.subspaces import seeded_normal
from torchpeps.results.levels import Levels, trimmed
from torchpeps.runtime.diagnostics import Warner
from torchpeps.runtime.progress import Progress
from torchpeps.runtime.workers import Workers

_BATCH = 17  # momenta that a worker gets at once
_SAMPLED_COLUMNS = 24  # random ones, between which the matrices set their common denominator


@dataclass(frozen=True)
class FitContext(Context):
    """With what takes the place of the environments."""

    second: FixedPoint | None  # at the χ that confirms levels
    operations: list[Operation]
    gradient_norms: list[float]  # at both χ


class Quality(NamedTuple):
    """What the momenta that were left out of a fit have shown."""

    error: float = 0.0  # the largest miss of a lowest or bright level, in the model's unit
    noise: float = 0.0  # the eigenvalue of the scaled N below which its miss could exceed it
    lag: float = 0.0  # the matrices' miss, over their change from the coarser scheme
    error_from_D: float = 0.0  # of a product state, which needs the model's terms
    error_from_chi: float = 0.0  # with `accuracy`, whose nodes have no second χ
    error_from_basis: float = 0.0  # if that is a small one
    passed: bool = True
    solved: bool = True  # whether every linear solve converged
    rational: bool = True  # a product state's series is finite, and needs no denominator


class Interpolant:
    """`second` holds the matrices at the second χ, on the `rough` points, if they differ.

    Levels are confirmed on matrices that differ by as much as χ and the interpolation err. So a
    level that either has made up is refuted, and each level's error includes both.
    """

    def __init__(
        self,
        context: FitContext,
        scheme: Scheme,
        first: Tensor,
        second: Tensor | None,
        quality: Quality,
    ) -> None:
        self.context, self.scheme, self.quality, self.warn = context, scheme, quality, Warner()
        rough = rough_scheme(context, scheme)
        self.tables = [
            Table(context.base, context.operations, x.points, matrices)
            for x, matrices in ((scheme, first), (rough, second))
            if matrices is not None
        ]
        space = TangentSpace(context.base, defaults.GENERIC_MOMENTUM)
        basis = context.base.reduced(torch.cat(space.bases, 1)).to(first)
        probes = basis @ seeded_normal((basis.shape[1], _SAMPLED_COLUMNS), basis, seed=0)
        samples = self.tables[0].between(probes).flatten(1).numpy(force=True)
        self.series, self._coarser, self._rough = (
            Rational.fitted(x, samples, context.operations)
            if quality.rational
            else Rational.plain(x)
            for x in (scheme, scheme.coarser, rough)
        )

    def matrices(self, momenta: np.ndarray) -> Tensor:
        return self.tables[0].summed(self.series.weights(momenta))

    def last_change(self, momenta: np.ndarray) -> Tensor:
        """Of the matrices, from the coarser scheme to this one."""
        return self.tables[0].summed(self._weights(momenta, 1, -1, 0))

    @property
    def solver(self) -> LevelSolver:
        confirming = partial(self._confirming, self.quality.lag)
        return self._solver(self.matrices, confirming, self.quality)

    def solver_with(self, points: np.ndarray, matrices: Tensor) -> LevelSolver:
        """With the true matrices of these points, and the same change at the second χ."""

        def true(momenta: np.ndarray) -> Tensor:
            nearest = abs(np.exp(1j * points) - np.exp(1j * momenta)).sum(1).argmin()
            return matrices[int(nearest), None]

        return self._solver(
            true, lambda k: true(k) + self._confirming(0, k) - self.matrices(k), Quality()
        )

    def levels(self, q: Momentum, charge: int | None = None, count: int | None = None) -> Levels:
        """All or the `count` lowest, with the warnings that they deserve."""
        return self.judged(self._solved(q, charge, count))

    def along(
        self, momenta: list[Momentum], charge: int | None, count: int | None, workers: Workers
    ) -> list[Levels]:
        """The same at many momenta, without their tensors."""
        batches = [momenta[n : n + _BATCH] for n in range(0, len(momenta), _BATCH)]
        found: list[Levels] = []
        with Progress("interpolating", len(momenta), None) as progress:
            for batch in workers.in_order(partial(self._batch, charge, count), batches):
                found += map(self.judged, batch)
                progress.advance(done=len(found))
        return found

    def _batch(
        self, charge: int | None, count: int | None, momenta: list[Momentum]
    ) -> list[Levels]:
        return [trimmed(self._solved(q, charge, count)) for q in momenta]

    def _solved(self, q: Momentum, charge: int | None, count: int | None) -> Levels:
        return (
            self.solver.lowest(q, count, charge, []) if count else self.solver.spectrum(q, charge)
        )

    def judged(self, found: Levels) -> Levels:
        """With the verdict on the interpolation, and after their warnings."""
        if found.converged and not self.quality.passed:
            cause = (
                f"on {self.scheme} the interpolation still misses by {self.quality.error:.1e}. The "
                "correlation length may be too long for it, or the memory too small for more "
                "momenta. Compute a path with interpolate=False"
            )
            found = replace(found, converged=False, cause=cause)
        return self.solver.with_warnings(found)

    @property
    def stored(self) -> tuple[Tensor, Tensor | None]:
        """The arguments `first` and `second`."""
        return self.tables[0].matrices, self.tables[1].matrices if self.tables[1:] else None

    def _solver(self, first: Matrices, second: Matrices, quality: Quality) -> LevelSolver:
        context, (near, far) = self.context, self.context.gradient_norms
        main = Tabulated(
            context.base.point, context.pairing, near, quality.solved, first, context.base.small
        )
        other = (
            replace(main, point=context.second, gradient_norm=far, matrices=second)
            if context.second
            else None
        )
        interpolation = quality.error + quality.error_from_basis
        errors = quality.error_from_D, interpolation, quality.noise, quality.error_from_chi
        return LevelSolver(context, main, other, None, *errors, self.warn)

    def _confirming(self, lag: float, momenta: np.ndarray) -> Tensor:
        truncated = len(self.tables) > 1
        total = self.tables[0].summed(self._weights(momenta, 1 + lag, -lag, -truncated))
        return total + self.tables[1].summed(self._rough.weights(momenta)) if truncated else total

    def _weights(self, momenta: np.ndarray, own: float, coarser: float, rough: float) -> np.ndarray:
        total = own * self.series.weights(momenta)
        for factor, series in (coarser, self._coarser), (rough, self._rough):
            if factor:
                total[:, : len(series.values)] += factor * series.weights(momenta)
        return total


def rough_scheme(context: Context, scheme: Scheme) -> Scheme:
    """That of the second χ. With pairing it has a state of its own, so its change is not small."""
    return scheme if context.pairing else scheme.rough
