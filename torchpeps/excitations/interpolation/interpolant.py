"""Levels at any momentum, from the matrices at a scheme's points."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.contraction.fixed_point import FixedPoint
from torchpeps.excitations.decoupled import Decoupling
from torchpeps.excitations.interpolation.operations import Operation
from torchpeps.excitations.interpolation.rational import Rational
from torchpeps.excitations.interpolation.schemes import Scheme
from torchpeps.excitations.interpolation.tables import Table, Tabulated
from torchpeps.excitations.level_solver import LevelSolver
from torchpeps.excitations.origin import Origin
from torchpeps.excitations.solvers.pencil import times
from torchpeps.excitations.solvers.precision import Precision
from torchpeps.excitations.tangent_space import TangentSpace
from torchpeps.geometry.momenta import Momentum
from torchpeps.linalg.subspaces import seeded_normal
from torchpeps.models.geometry import Geometry
from torchpeps.results.levels import Levels


class Subject(NamedTuple):
    """All that levels need of state and model, beside the matrices."""

    origin: Origin
    second: FixedPoint | None  # at the χ that confirms levels
    gauge: Tensor
    operations: list[Operation]
    geometry: Geometry
    parameters: dict[str, Any]
    scale: float
    gradient_norms: list[float]  # at both χ
    decoupling: Decoupling | None  # the matrices hold only its mean field

    @property
    def pairing(self) -> bool:
        return bool(self.parameters["pairing"])

    @property
    def two_sided(self) -> bool:
        """Whether the levels at k need the matrices at -k."""
        return self.origin.two_sided(self.pairing)


class Quality(NamedTuple):
    """What the momenta that were left out of a fit have shown."""

    error: float = 0.0  # the largest miss of a lowest or bright level, in the model's unit
    noise: float = 0.0  # the eigenvalue of the scaled N below which its miss could exceed it
    lag: float = 0.0  # the matrices' miss, over their change from the coarser scheme
    error_from_D: float = 0.0  # of a product state, which needs the model's terms
    passed: bool = True
    solved: bool = True  # whether every linear solve converged
    rational: bool = False  # whether a denominator does better than none


class Interpolant:
    """`second` holds the matrices at the second χ, on the `rough` points, if they differ.

    Levels are confirmed on matrices that differ by as much as χ and the interpolation err. So a
    level that either has made up is refuted, and each level's error includes both.
    """

    padded_product = None

    def __init__(
        self,
        subject: Subject,
        scheme: Scheme,
        first: Tensor,
        second: Tensor | None,
        quality: Quality,
    ) -> None:
        self.subject, self.scheme, self.decoupling = subject, scheme, subject.decoupling
        self.origin, self.gauge, self.scale = subject.origin, subject.gauge, subject.scale
        self.gradient_norm, rough = subject.gradient_norms[1], rough_scheme(subject, scheme)
        self.tables = [
            Table(subject.origin.point, subject.operations, x.points, matrices)
            for x, matrices in ((scheme, first), (rough, second))
            if matrices is not None
        ]
        basis = torch.cat(TangentSpace(self.origin, defaults.GENERIC_MOMENTUM).bases, 1).to(first)
        probes = basis @ seeded_normal((basis.shape[1], defaults.SAMPLED_COLUMNS), basis, seed=0)
        samples = self.tables[0].between(probes).flatten(1).numpy(force=True)
        self._fitted = [
            Rational.fitted(x, samples, subject.operations) for x in (scheme, scheme.coarser, rough)
        ]
        self._set_up(quality)

    def with_quality(self, quality: Quality) -> "Interpolant":
        twin = copy.copy(self)
        twin._set_up(quality)
        return twin

    def precision(self, space: TangentSpace) -> Precision:
        return Precision(self.subject.parameters["tolerance"], False, 1.0, 1.0, self.quality.noise)

    def matrices(self, momenta: np.ndarray) -> Tensor:
        return self.tables[0].summed(self.series.weights(momenta))

    def last_change(self, momenta: np.ndarray) -> Tensor:
        """Of the matrices, from the coarser scheme to this one."""
        return self.tables[0].summed(self._weights(momenta, 1, -1, 0))

    def levels(self, q: Momentum, charge: int | None = None, count: int | None = None) -> Levels:
        """All or the `count` lowest, with the warnings that they deserve."""
        problem, found = self.solver.solved(q, charge, count or 1)
        if (
            count
            and found.norm_cut < defaults.METRIC_FLOOR
            and not found.dark
            and count > len(found.energies)
        ):
            raise ValueError(f"n = {count} is above the {len(found.energies)} levels at this q")
        return self._judged(self.solver.levels(q, problem, found, count))

    def levels_and_vectors(self, q: Momentum) -> tuple[Levels, Tensor]:
        """With the confirmed ones' B as columns, in the form that the matrices take."""
        problem, found = self.solver.solved(q)
        vectors = torch.cat(times(problem.main.space.bases, found.vectors), dim=1)
        return self._judged(self.solver.levels(q, problem, found, None)), vectors[:, found.real]

    def _judged(self, found: Levels) -> Levels:
        quality = self.quality
        found = replace(found, errors=found.errors + quality.error + quality.error_from_D)
        if found.converged and not quality.passed:
            cause = (
                f"on {self.scheme} the interpolation still misses by {quality.error:.1e}. The "
                "correlation length may be too long for it, or the memory too small for more nodes"
            )
            found = replace(found, converged=False, cause=cause)
        return self.solver.told(found)

    def exact_at(self, points: np.ndarray, matrices: Tensor) -> LevelSolver:
        """A solver with the true matrices of these points, and the same change at the second χ."""
        twin = self.with_quality(Quality())

        def true(momenta: np.ndarray) -> Tensor:
            nearest = abs(np.exp(1j * points) - np.exp(1j * momenta)).sum(1).argmin()
            return matrices[int(nearest), None]

        twin.main.matrices = true
        if second := twin.second:
            second.matrices = lambda k: true(k) + twin._confirming(k) - twin.matrices(k)
        return twin.solver

    @property
    def stored(self) -> tuple[Tensor, Tensor | None]:
        """The arguments `first` and `second`."""
        return self.tables[0].matrices, self.tables[1].matrices if self.tables[1:] else None

    def _set_up(self, quality: Quality) -> None:
        self.quality, subject = quality, self.subject
        self.series, self._coarser, self._rough = (
            series if quality.rational else Rational.plain(series.scheme) for series in self._fitted
        )
        self.main = self._operators(self.origin.point, 0, self.matrices)
        self.second = (
            self._operators(subject.second, 1, self._confirming) if subject.second else None
        )
        self.solver = LevelSolver(self, subject.geometry, subject.parameters)

    def _operators(
        self, point: FixedPoint, which: int, matrices: Callable[[np.ndarray], Tensor]
    ) -> Tabulated:
        gradient = self.subject.gradient_norms[which]
        return Tabulated(point, self.subject.pairing, gradient, self.quality.solved, matrices)

    def _confirming(self, momenta: np.ndarray) -> Tensor:
        lag, truncated = self.quality.lag, len(self.tables) > 1
        total = self.tables[0].summed(self._weights(momenta, 1 + lag, -lag, -truncated))
        return total + self.tables[1].summed(self._rough.weights(momenta)) if truncated else total

    def _weights(self, momenta: np.ndarray, own: float, coarser: float, rough: float) -> np.ndarray:
        total = own * self.series.weights(momenta)
        for factor, series in (coarser, self._coarser), (rough, self._rough):
            if factor:
                total[:, : len(series.values)] += factor * series.weights(momenta)
        return total


def rough_scheme(subject: Subject, scheme: Scheme) -> Scheme:
    """That of the second χ. With pairing it has a state of its own, so its change is not small."""
    return scheme if subject.pairing else scheme.rough
