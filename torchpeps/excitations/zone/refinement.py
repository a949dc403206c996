"""Refining a scheme until it foretells the levels at momenta that it was not fitted to."""

from collections.abc import Sequence
from numbers import Real

import numpy as np
import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.solver import Solver
from torchpeps.excitations.tangent import TangentSpace
from torchpeps.excitations.turns import Running
from torchpeps.excitations.zone.interpolant import Interpolant, Quality, Subject, rough_scheme
from torchpeps.excitations.zone.nodes import Nodes
from torchpeps.excitations.zone.operations import find_operations, reduced
from torchpeps.excitations.zone.schemes import Leg, Scheme
from torchpeps.excitations.zone.tables import Table
from torchpeps.progress import logger
from torchpeps.results.levels import Levels
from torchpeps.torch_settings import own_arithmetic


class Refinement:
    """`tolerance` is on the lowest and on the bright levels, in units of the model's scale."""

    @own_arithmetic()
    def __init__(self, solver: Solver, running: Running, tolerance: float) -> None:
        tolerance = checked_tolerance(tolerance)
        given = self._resolutions = solver.resolutions
        own = {"tolerance": given.tolerance_for(tolerance), "interpolation": tolerance}
        self._nodes = Nodes(given, solver.parameters, running, own["tolerance"])
        self._quiet = running.progress is False
        self._truncated = given.second not in (None, given.main)
        self._tolerance = tolerance * given.scale
        self.subject = Subject(
            given.origin,
            given.second.point if given.second else None,
            given.gauge,
            find_operations(given.main),
            solver.model,
            solver.parameters | own,
            given.scale,
            [given.main.gradient_norm, given.gradient_norm],
        )

    @own_arithmetic()
    def fitted(self, schemes: Sequence[Scheme]) -> list[Interpolant]:
        """All are refined side by side, so that ranks can share their nodes."""
        pending, done = dict(enumerate(schemes)), dict[int, Interpolant]()
        while pending:
            fits = dict(zip(pending, self._interpolants(list(pending.values())), strict=True))
            left_out = {n: self._left_out(fit) for n, fit in fits.items()}
            self._nodes.complete(self._classes(list(left_out.values())), np.zeros((0, 2)))
            for n, fit in fits.items():
                fit = self._tested(fit, left_out[n])
                if not self._quiet:
                    logger.info(
                        "%s: the interpolation misses by %.0e", fit.scheme, fit.quality.error
                    )
                pending[n] = fit.scheme.finer
                if fit.quality.passed or fit.scheme.finest or self._fills_memory(fit):
                    done[n] = self._completed(fit)
                    del pending[n]
        return [done[n] for n in range(len(schemes))]

    def _fills_memory(self, fit: Interpolant) -> bool:
        """A finer scheme has up to twice the nodes, and holds each of them twice for a while."""
        taken = sum(matrices.nbytes for matrices in fit.stored if matrices is not None)
        return 5 * taken > self._resolutions.main.memory

    def _classes(self, points: list[np.ndarray]) -> np.ndarray:
        return reduced(np.concatenate(points), self.subject.operations)[0]

    def _interpolants(self, schemes: list[Scheme]) -> list[Interpolant]:
        firsts = [self._classes([x.points]) for x in schemes]
        seconds = [self._classes([rough_scheme(self.subject, x).points]) for x in schemes]
        self._nodes.complete(
            np.concatenate(firsts), np.concatenate(seconds)[: None if self._truncated else 0]
        )
        found = []
        for scheme, first, second in zip(schemes, firsts, seconds, strict=True):
            main, other = self._nodes.at(first), self._truncated and self._nodes.at(second, True)
            quality = Quality(solved=main.converged and (not other or other.converged))
            matrices = main.matrices, other.matrices if other else None
            found.append(Interpolant(self.subject, scheme, *matrices, quality))
        return found

    def _left_out(self, fit: Interpolant) -> np.ndarray:
        """Points of the finer scheme. On a grid, where the last change was largest, and typical."""
        new = fit.scheme.finer.points[len(fit.scheme.points) :]
        if isinstance(fit.scheme, Leg):
            return new
        new = self._classes([new])
        order = np.argsort([-float(fit.last_change(k[None]).norm()) for k in new])
        chosen = new[np.unique(order[[0, 1, len(order) // 2]])]
        return np.concatenate([chosen, -chosen]) if self.subject.two_sided else chosen

    def _tested(self, fit: Interpolant, points: np.ndarray) -> Interpolant:
        subject, nodes = self.subject, self._nodes.at(self._classes([points]))
        table = Table(subject.origin.point, subject.operations, points, nodes.matrices)
        true = table.summed(np.eye(len(points)))
        misses, changes = true - fit.matrices(points), fit.last_change(points)
        (miss, noise), (change, _) = (self._sizes(x, points) for x in (misses, changes))
        quality = fit.quality._replace(noise=noise, lag=miss / max(change, miss, 1e-300))
        fit = Interpolant(subject, fit.scheme, *fit.stored, quality)
        exact, error, from_D, passed = fit.exact_at(points, true), 0.0, 0.0, True
        for k in points[
            np.unique(reduced(points, subject.operations)[1], return_index=True)[1]
        ].tolist():
            q = subject.geometry.from_tensors((k[0], k[1]))
            truth = exact.spectrum(q)
            distances, errors = _distances(truth, fit.solver.spectrum(q))
            # What χ leaves open, as where a level meets the norm cut, no finer scheme settles.
            allowed = (errors.nan_to_num() / defaults.ERROR_MARGIN).clamp_min(self._tolerance)
            passed &= bool((distances <= allowed).all())
            error = max([error, *distances.tolist()])
            if product := self._resolutions.padded_product:
                variances = product.errors(k, truth.amplitudes).nan_to_num() * subject.scale
                from_D = max(from_D, float(variances.max()))
        fit.quality = quality._replace(error=error, error_from_D=from_D, passed=passed)
        return fit

    def _completed(self, fit: Interpolant) -> Interpolant:
        """The points that tested a leg are all that its finer scheme needs."""
        if not isinstance(fit.scheme, Leg):
            return fit
        finer = self._interpolants([fit.scheme.finer])[0]
        quality = fit.quality._replace(solved=finer.quality.solved)
        return Interpolant(self.subject, finer.scheme, *finer.stored, quality)

    def _sizes(self, matrices: Tensor, points: np.ndarray) -> tuple[float, float]:
        """The largest norm of H and of N, in the basis in which levels are solved."""
        norms = []
        for (kx, ky), kinds in zip(points.tolist(), matrices, strict=True):
            basis = torch.cat(TangentSpace(self.subject.origin, (kx, ky)).bases, dim=1).to(kinds)
            norms.append(torch.linalg.matrix_norm(basis.mH @ kinds[:2] @ basis, 2))
        h, n = torch.stack(norms).amax(0).tolist()
        return h, n


def checked_tolerance(tolerance: float) -> float:
    if not (isinstance(tolerance, Real) and 1e-8 <= tolerance <= 0.1):
        raise ValueError(
            f"the interpolation's tolerance must lie between 1e-8 and 0.1; got {tolerance!r}"
        )
    return float(tolerance)


def _distances(truth: Levels, found: Levels) -> tuple[Tensor, Tensor]:
    """How far the lowest and the bright true levels are from those found, and their own errors."""
    weights = truth.amplitudes.abs().square().flatten(1).sum(1).nan_to_num()
    distances = (truth.energies[:, None] - found.energies).abs().nan_to_num(torch.inf, torch.inf)
    nearest = torch.cat([distances[:1, 0], distances[1:].amin(1)])
    wanted = weights > defaults.BRIGHT_WEIGHT * weights.sum()
    wanted[0] = ~truth.energies[0].isnan()
    return nearest[wanted], truth.errors[wanted]
