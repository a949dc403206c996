"""The state as its tangent spaces see it, at any momentum."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.contraction.fixed_point import FixedPoint
from torchpeps.contraction.windows import site_metrics
from torchpeps.geometry.grid import mirror, rotate
from torchpeps.linalg.subspaces import hermitian
from torchpeps.symmetry.charges import Charges


class Origin(NamedTuple):
    point: FixedPoint
    root: Tensor  # of the inverse of each site's environment; the whole would square its condition
    charges: Charges | None

    @staticmethod
    def of(point: FixedPoint, charges: Charges | None = None) -> "Origin":
        """The `charges` count only if the environment and any point group in use keep them."""
        metrics = hermitian(site_metrics(point))
        weights, axes = torch.linalg.eigh(metrics)
        weights = weights.abs() / weights.abs().max()
        root = axes / weights.clamp_min(defaults.METRIC_FLOOR / 100).sqrt()[:, None]
        functions = [lambda x: (x.flatten(2) @ metrics.mT).view(x.shape)]
        functions += [partial(rotate, k=1), mirror] * point.symmetric
        like = point.ket[: len(point.cell)]
        kept = charges and all(charges.conserved_by(function, like) for function in functions)
        return Origin(point, root, charges if kept else None)

    def two_sided(self, pairing: bool) -> bool:
        """Whether levels need the tangent space at -q too. For real tensors it is the conjugate."""
        return pairing and self.point.ket.is_complex()
