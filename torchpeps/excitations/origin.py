"""The state as its tangent spaces see it, at any momentum."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.contraction.fixed_point import FixedPoint
from torchpeps.contraction.windows import site_metrics
from torchpeps.symmetry.charges import Charges


class Origin(NamedTuple):
    point: FixedPoint
    root: Tensor  # of the inverse of each site's environment; the whole would square its condition
    charges: Charges | None

    @staticmethod
    def of(point: FixedPoint, charges: Charges | None = None) -> "Origin":
        """The `charges` count only if the environment has not broken their symmetry."""
        metrics = site_metrics(point)
        metrics = (metrics + metrics.mH) / 2
        weights, axes = torch.linalg.eigh(metrics)
        weights = weights.abs() / weights.abs().max()
        root = axes / weights.clamp_min(defaults.METRIC_FLOOR / 100).sqrt()[:, None]
        return Origin(point, root, charges if charges and charges.kept_by(metrics) else None)
