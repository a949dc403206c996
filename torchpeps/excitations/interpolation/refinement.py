"""Refining a scheme until it predicts the levels at momenta that it was not fitted to."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real

import numpy as np

from torchpeps.excitations.chi_sequence import ChiSequence
from torchpeps.excitations.interpolation.interpolant import (
    FitContext,
    Interpolant,
    Quality,
    rough_scheme,
)
from torchpeps.excitations.interpolation.left_out import measure_quality, points_to_test
from torchpeps.excitations.interpolation.nodes import Node, Nodes
from torchpeps.excitations.interpolation.operations import reduced
from torchpeps.excitations.interpolation.schemes import Grid, Leg, Scheme
from torchpeps.excitations.level_solver import Context
from torchpeps.excitations.momentum_map import Running
from torchpeps.runtime.progress import logger
from torchpeps.runtime.torch_settings import own_arithmetic


class Refinement:
    """`tolerance` is on the lowest and on the bright levels, in units of the model's scale.

    An `error_from_chi` that has been measured on the bright levels saves the nodes at the second χ.
    `train` gives a small basis.
    """

    @own_arithmetic()
    def __init__(
        self,
        chis: ChiSequence,
        context: Context,
        running: Running,
        tolerance: float,
        error_from_chi: float | None = None,
        train: Callable[[], Node] | None = None,
    ) -> None:
        self._chis, tolerance = chis, checked_tolerance(tolerance)
        own = {"tolerance": chis.tolerance_for(tolerance), "interpolation": tolerance}
        self._nodes = Nodes(chis, context, running, own["tolerance"])
        from_basis = self._nodes.use_basis(train).error if train else 0.0
        if not self._nodes.builder.context.base.small and context.parameters["D"] > 2:
            error_from_chi = None  # from D = 3 on, a small χ makes up dark levels below the rest
        self._quality = Quality(
            error_from_chi=error_from_chi or 0.0,
            error_from_basis=from_basis,
            rational=context.base.point.chi > 1,
        )
        second, context = (
            chis.second if error_from_chi is None else chis.main,
            self._nodes.builder.context,
        )
        self._truncated = second not in (None, chis.main)
        self.context = FitContext(
            **vars(replace(context, parameters=context.parameters | own)),
            second=second.point if second else None,
            operations=chis.operations,
            gradient_norms=[chis.main.gradient_norm, (second or chis.main).gradient_norm],
        )

    @cached_property
    def zone(self) -> Interpolant:
        return self.fitted([Grid()])[0]

    @own_arithmetic()
    def fitted(self, schemes: Sequence[Scheme]) -> list[Interpolant]:
        """All are refined side by side, so that ranks can share their nodes."""
        pending, done = dict(enumerate(schemes)), dict[int, Interpolant]()
        while pending:
            fits = dict(zip(pending, self._interpolants(list(pending.values())), strict=True))
            left_out = {n: points_to_test(fit) for n, fit in fits.items()}
            self._nodes.complete(self._classes(list(left_out.values())), np.zeros((0, 2)))
            for n, points in left_out.items():
                true, fit = self._nodes.at(self._classes([points])), fits[n]
                fit.quality = fit.quality._replace(solved=fit.quality.solved and true.converged)
                measure_quality(fit, points, true.matrices, self._chis.padded_product)
                logger.debug("%s: the interpolation misses by %.0e", fit.scheme, fit.quality.error)
                pending[n] = fits[n].series.finer
                if fit.quality.passed or fit.scheme.finest or self._fills_memory(fit):
                    done[n] = self._completed(fit, pending[n])
                    del pending[n]
        return [done[n] for n in range(len(schemes))]

    def _fills_memory(self, fit: Interpolant) -> bool:
        """A finer scheme has up to twice the nodes, and holds each of them twice for a while."""
        taken = sum(matrices.nbytes for matrices in fit.stored if matrices is not None)
        return 5 * taken > self._chis.main.memory

    def _classes(self, points: list[np.ndarray]) -> np.ndarray:
        return reduced(np.concatenate(points), self.context.operations)[0]

    def _interpolants(self, schemes: list[Scheme]) -> list[Interpolant]:
        firsts = [self._classes([x.points]) for x in schemes]
        seconds = [self._classes([rough_scheme(self.context, x).points]) for x in schemes]
        confirming = np.concatenate(seconds) if self._truncated else np.zeros((0, 2))
        self._nodes.complete(np.concatenate(firsts), confirming)
        found = []
        for scheme, first, second in zip(schemes, firsts, seconds, strict=True):
            main, other = self._nodes.at(first), self._truncated and self._nodes.at(second, True)
            solved = main.converged and (not other or other.converged)
            quality = self._quality._replace(solved=solved)
            matrices = main.matrices, other.matrices if other else None
            found.append(Interpolant(self.context, scheme, *matrices, quality))
        return found

    def _completed(self, fit: Interpolant, finer: Scheme) -> Interpolant:
        """The points that tested a leg are all that its finer scheme needs."""
        if not isinstance(finer, Leg):
            return fit
        (found,) = self._interpolants([finer])
        found.quality = fit.quality._replace(solved=found.quality.solved)
        return found


def checked_tolerance(tolerance: float) -> float:
    if not (isinstance(tolerance, Real) and 1e-8 <= tolerance <= 0.1):
        raise ValueError(
            f"the interpolation's tolerance must lie between 1e-8 and 0.1; got {tolerance!r}"
        )
    return float(tolerance)
