"""The shape of a pole of weight 1. Widths are half widths at half maximum."""

import math

import torch
from torch import Tensor

_SHORT = 0.05  # of the width: a pole that reaches less far is a plain line
_GAUSSIAN = math.sqrt(math.log(2))


def line(offsets: Tensor, width: float | Tensor, lineshape: str) -> Tensor:
    x = offsets / width
    if lineshape == "gaussian":
        return 2 ** -(x**2) * (_GAUSSIAN / math.sqrt(math.pi) / width)
    return 1 / (math.pi * width * (1 + x**2))


def spread_line(
    offsets: Tensor, width: float | Tensor, lineshape: str, reaches: Tensor | None
) -> Tensor:
    """The line folded with two triangles, which fall to zero at `reaches` [..., (down, up)].

    Their weights are such that the mean energy stays.
    """
    sharp = line(offsets, width, lineshape)
    if reaches is None:
        return sharp
    found = torch.zeros_like(sharp)
    for sign, own, other in zip(
        (-1, 1), reaches.unbind(-1), reaches.flip(-1).unbind(-1), strict=True
    ):
        x, long = sign * offsets, own > _SHORT * width
        rise = _integral(x, width, lineshape, 2) - _integral(x - own, width, lineshape, 2)
        triangle = 2 * (_integral(x, width, lineshape, 1) - rise / own) / own
        found += (other / (own + other)).nan_to_num(0.5) * triangle.where(long, sharp)
    return found.clamp_min(0)


def _integral(offsets: Tensor, width: float | Tensor, lineshape: str, times: int) -> Tensor:
    """Of the line, once or twice."""
    x = offsets / width
    if lineshape == "gaussian":
        once, rest = torch.erf(_GAUSSIAN * x) / 2, 2 ** -(x**2) / (2 * _GAUSSIAN * math.pi**0.5)
    else:
        once, rest = torch.atan(x) / math.pi, -torch.log1p(x**2) / math.tau
    return once if times == 1 else offsets * once + width * rest
