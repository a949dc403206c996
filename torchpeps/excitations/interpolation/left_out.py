"""Testing a fit at momenta that were left out of it."""

import numpy as np
import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.interpolation.interpolant import Interpolant
from torchpeps.excitations.interpolation.operations import reduced
from torchpeps.excitations.interpolation.schemes import Leg
from torchpeps.excitations.interpolation.tables import Table
from torchpeps.excitations.product_states import PaddedProduct
from torchpeps.excitations.tangent_space import TangentSpace
from torchpeps.results.levels import Levels


def points_to_test(fit: Interpolant) -> np.ndarray:
    """Some of the finer scheme's. On a grid, where the last change was largest, and typical."""
    new = fit.series.finer.points[len(fit.scheme.points) :]
    if isinstance(fit.scheme, Leg):
        return new
    new = reduced(new, fit.subject.operations)[0]
    order = np.argsort([-float(fit.last_change(k[None]).norm()) for k in new])
    chosen = new[np.unique(order[[0, min(1, len(order) - 1), len(order) // 2]])]
    return np.concatenate([chosen, -chosen]) if fit.subject.two_sided else chosen


def tested(
    fit: Interpolant, points: np.ndarray, nodes: Tensor, product: PaddedProduct | None
) -> Interpolant:
    """With its `quality`, from the true matrices at one node for each class of these points."""
    subject, tolerance = fit.subject, fit.subject.parameters["interpolation"] * fit.scale
    true = Table(fit.origin.point, subject.operations, points, nodes).summed(np.eye(len(points)))
    both = (fit.with_quality(fit.quality._replace(rational=x)) for x in (False, True))
    fit = min(both, key=lambda one: float((true - one.matrices(points)).norm()))
    bases = [_scaled_basis(fit, k).to(true) for k in points.tolist()]
    scaled, misses, changes = (
        torch.stack([basis.mH @ x[:2] @ basis for basis, x in zip(bases, matrices, strict=True)])
        for matrices in (true, true - fit.matrices(points), fit.last_change(points))
    )
    miss, change = (float(torch.linalg.matrix_norm(x[:, 0], 2).max()) for x in (misses, changes))
    noise = _floor(scaled[:, 1], defaults.INTERPOLATION_MARGIN * misses[:, 1])
    quality = fit.quality._replace(noise=noise, lag=miss / max(change, miss, 1e-300))
    fit = fit.with_quality(quality)

    distinct = np.unique(reduced(points, subject.operations)[1], return_index=True)[1]
    exact, error, from_D, passed = fit.exact_at(points, true), 0.0, 0.0, True
    for kx, ky in points[distinct].tolist():
        q = subject.geometry.from_tensors((kx, ky))
        truth = exact.spectrum(q)
        distances, errors = _distances(truth, fit.solver.spectrum(q))
        # What χ leaves open, as where a level meets the norm cut, no finer scheme settles.
        allowed = (errors.nan_to_num() / defaults.ERROR_MARGIN).clamp_min(tolerance)
        passed &= bool((distances <= allowed).all())
        error = max([error, *distances.tolist()])
        if product:
            from_D = max(
                from_D, float(product.errors((kx, ky), truth.amplitudes).nan_to_num().max())
            )
    fit.quality = quality._replace(error=error, error_from_D=from_D * fit.scale, passed=passed)
    return fit


def dip(fit: Interpolant) -> np.ndarray | None:
    """A momentum of a leg at which N is far more negative than at any node, if there is one.

    Near a Goldstone point N has small eigenvalues, which a miss that passed elsewhere can exceed.
    """

    def least(k: np.ndarray) -> float:
        basis, n = _scaled_basis(fit, k.tolist()), fit.matrices(k[None])[0, 1]
        return float(torch.linalg.eigvalsh(basis.to(n).mH @ n @ basis.to(n))[0])

    def lowest(momenta: np.ndarray) -> tuple[float, np.ndarray]:
        return min(((least(k), k) for k in momenta), key=lambda pair: pair[0])

    line = fit.scheme.elsewhere
    distinct = np.unique(reduced(line, fit.subject.operations)[1], return_index=True)[1]
    value, k = lowest(line[np.sort(distinct)[:: len(distinct) // defaults.SCANNED_MOMENTA + 1]])
    rounding = defaults.NORM_RESOLUTION
    if value > -rounding or value > defaults.INTERPOLATION_MARGIN * lowest(fit.scheme.points)[0]:
        return None
    return k


def _scaled_basis(fit: Interpolant, k: list[float]) -> Tensor:
    """That in which levels are solved, padded with zeros to one size."""
    basis = torch.cat(TangentSpace(fit.origin, (k[0], k[1])).bases, dim=1)
    return torch.nn.functional.pad(basis, (0, len(basis) - basis.shape[1]))


def _floor(n: Tensor, misses: Tensor) -> float:
    """How far below zero such misses, of either sign, could take N.

    Most of a miss lies in a few directions of long range, where N is large and it does no harm.
    """
    return max(-float(torch.linalg.eigvalsh(torch.cat([n + misses, n - misses])).min()), 0.0)


def _distances(truth: Levels, found: Levels) -> tuple[Tensor, Tensor]:
    """How far the lowest and the bright true levels are from those found, and their own errors."""
    weights = truth.amplitudes.abs().square().flatten(1).sum(1).nan_to_num()
    distances = (truth.energies[:, None] - found.energies).abs().nan_to_num(torch.inf, torch.inf)
    nearest = torch.cat([distances[:1, 0], distances[1:].amin(1)])
    wanted = weights > defaults.BRIGHT_WEIGHT * weights.sum()
    wanted[0] = ~truth.energies[0].isnan()
    return nearest[wanted], truth.errors[wanted]
