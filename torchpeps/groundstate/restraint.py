"""A penalty that gives the energy a minimum where it has only a limit.

The set of PEPS of one D is not closed. Near a product state the energy may fall for ever toward a
state outside it, while the terms of the network cancel each other more and more exactly. A site's
environment, in which the state's own tensor has the weight 1, then gets a direction of ever larger
weight. The descent crawls, float32 fails, and the levels converge slowly with χ.

For the plateau of the triangular antiferromagnet at D = 2, that weight grows from 10 to 440 for a
gain of 1e-6 in the energy. Ordinary states have at most 2.5·D.
"""

import torch
from torch import Tensor

from torchpeps.contraction.fixed_point import Fields, FixedPoint
from torchpeps.contraction.windows import site_metrics

_LARGEST_NORM = 4  # times D: up to this norm of a site's environment there is no penalty
_STIFFNESS = 1e-5  # in the model's scale: a gain that is worth having goes past the penalty


def penalty(point: FixedPoint, fields: Fields) -> Tensor:
    """The sum over the cell. It is exactly zero for an ordinary state."""
    # The factor is 1, but keeps the gradient from changing the tensors' norms.
    squares = (fields.ket * fields.bra).real.flatten(1).sum(1)[: len(point.cell)]
    norms = torch.linalg.matrix_norm(site_metrics(point, fields)) * squares
    excess = (norms / (_LARGEST_NORM * point.ket.shape[-1])).log().clamp_min(0)
    return _STIFFNESS * excess.square().sum()
