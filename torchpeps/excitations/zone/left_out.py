"""Testing a fit at momenta that were left out of it."""

import numpy as np
import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.tangent import TangentSpace
from torchpeps.excitations.unused_bonds import PaddedProduct
from torchpeps.excitations.zone.interpolant import Interpolant
from torchpeps.excitations.zone.operations import reduced
from torchpeps.excitations.zone.schemes import Leg
from torchpeps.excitations.zone.tables import Table
from torchpeps.results.levels import Levels


def points_to_test(fit: Interpolant) -> np.ndarray:
    """Some of the finer scheme's. On a grid, where the last change was largest, and typical."""
    new = fit.scheme.finer.points[len(fit.scheme.points) :]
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
    miss, noise = _sizes(fit, true - fit.matrices(points), points)
    change = _sizes(fit, fit.last_change(points), points)[0]
    quality = fit.quality._replace(noise=noise, lag=miss / max(change, miss, 1e-300))
    fit = Interpolant(subject, fit.scheme, *fit.stored, quality)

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


def _sizes(fit: Interpolant, matrices: Tensor, points: np.ndarray) -> list[float]:
    """The largest norm of H and that of N, in the basis in which levels are solved."""
    norms = []
    for (kx, ky), kinds in zip(points.tolist(), matrices, strict=True):
        basis = torch.cat(TangentSpace(fit.origin, (kx, ky)).bases, dim=1).to(kinds)
        norms.append(torch.linalg.matrix_norm(basis.mH @ kinds[:2] @ basis, 2))
    return torch.stack(norms).amax(0).tolist()


def _distances(truth: Levels, found: Levels) -> tuple[Tensor, Tensor]:
    """How far the lowest and the bright true levels are from those found, and their own errors."""
    weights = truth.amplitudes.abs().square().flatten(1).sum(1).nan_to_num()
    distances = (truth.energies[:, None] - found.energies).abs().nan_to_num(torch.inf, torch.inf)
    nearest = torch.cat([distances[:1, 0], distances[1:].amin(1)])
    wanted = weights > defaults.BRIGHT_WEIGHT * weights.sum()
    wanted[0] = ~truth.energies[0].isnan()
    return nearest[wanted], truth.errors[wanted]
