"""Testing a fit at momenta that were left out of it."""

import numpy as np
import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.interpolation.interpolant import Interpolant
from torchpeps.excitations.interpolation.operations import reduced
from torchpeps.excitations.interpolation.schemes import Leg
from torchpeps.excitations.interpolation.tables import Table
from torchpeps.excitations.products.levels import PaddedProduct
from torchpeps.excitations.tangent_space import TangentSpace
from torchpeps.results.levels import Levels

_INTERPOLATION_MARGIN = 2  # on what the momenta that were left out of the fit have shown
_BRIGHT_WEIGHT = 0.05  # of the weight of all one-site operators


def points_to_test(fit: Interpolant) -> np.ndarray:
    """Some of the finer scheme's. On a grid, where the last change was largest, and typical."""
    new = fit.series.finer.points[len(fit.scheme.points) :]
    if isinstance(fit.scheme, Leg):
        return new
    new = reduced(new, fit.context.operations)[0]
    order = np.argsort([-float(fit.last_change(k[None]).norm()) for k in new])
    chosen = new[np.unique(order[[0, min(1, len(order) - 1), len(order) // 2]])]
    return np.concatenate([chosen, -chosen]) if fit.context.two_sided else chosen


def measure_quality(
    fit: Interpolant, points: np.ndarray, nodes: Tensor, product: PaddedProduct | None
) -> None:
    """Set its `quality`, from the true matrices at one node for each class of these points."""
    context, tolerance = fit.context, fit.context.parameters["interpolation"] * fit.context.scale
    true = Table(context.base, context.operations, points, nodes).summed(np.eye(len(points)))
    bases = [_scaled_basis(fit, k).to(true) for k in points.tolist()]
    scaled, misses, changes = (
        torch.stack([basis.mH @ x[:2] @ basis for basis, x in zip(bases, matrices, strict=True)])
        for matrices in (true, true - fit.matrices(points), fit.last_change(points))
    )
    miss, change = (float(torch.linalg.matrix_norm(x[:, 0], 2).max()) for x in (misses, changes))
    noise = _floor(scaled[:, 1], _INTERPOLATION_MARGIN * misses[:, 1])
    fit.quality = fit.quality._replace(noise=noise, lag=miss / max(change, miss, 1e-300))

    distinct = np.unique(reduced(points, context.operations)[1], return_index=True)[1]
    exact, error, from_D, passed = fit.solver_with(points, true), 0.0, 0.0, True
    for kx, ky in points[distinct].tolist():
        q = context.geometry.from_tensors((kx, ky))
        truth = exact.spectrum(q)
        distances, errors = bright_distances(truth, fit.solver.spectrum(q))
        # What χ leaves open, as where a level meets the norm cut, no finer scheme settles.
        allowed = (errors.nan_to_num() / defaults.ERROR_MARGIN).clamp_min(tolerance)
        passed &= bool((distances <= allowed).all())
        error = max([error, *distances.tolist()])
        if product:
            from_D = max(
                from_D, float(product.errors((kx, ky), truth.amplitudes).nan_to_num().max())
            )
    fit.quality = fit.quality._replace(
        error=error, error_from_D=from_D * fit.context.scale, passed=passed
    )


def _scaled_basis(fit: Interpolant, k: list[float]) -> Tensor:
    """That in which levels are solved, padded with zeros to one size."""
    base = fit.context.base
    basis = base.reduced(torch.cat(TangentSpace(base, (k[0], k[1])).bases, dim=1))
    return torch.nn.functional.pad(basis, (0, len(basis) - basis.shape[1]))


def _floor(n: Tensor, misses: Tensor) -> float:
    """How far below zero such misses, of either sign, could take N.

    Most of a miss lies in a few directions of long range, where N is large and it does no harm.
    """
    return max(-float(torch.linalg.eigvalsh(torch.cat([n + misses, n - misses])).min()), 0.0)


def bright_distances(truth: Levels, found: Levels) -> tuple[Tensor, Tensor]:
    """How far the lowest and the bright true levels are from those found, and their own errors."""
    weights = truth.amplitudes.abs().square().flatten(1).sum(1).nan_to_num()
    distances = (truth.energies[:, None] - found.energies).abs().nan_to_num(torch.inf, torch.inf)
    nearest = torch.cat([distances[:1, 0], distances[1:].amin(1)])
    wanted = weights > _BRIGHT_WEIGHT * weights.sum()
    wanted[0] = ~truth.energies[0].isnan()
    return nearest[wanted], truth.errors[wanted]
