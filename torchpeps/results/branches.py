"""Poles as branches: equal ones merged, and each followed to the next momentum."""

import math

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchpeps import defaults

_FAINT = 1e-3  # of a momentum's brightest pole: a fainter one is not followed
_LONGEST_STEP = 0.25  # of the range of energies, from one momentum to the next
_UNLIKE = 0.03  # of that range: the distance that a factor e between two weights counts for


def merged(
    energies: Tensor, errors: Tensor, weights: Tensor, within: float, least: float
) -> list[Tensor]:
    """Ascending poles [point, pole] as bands [point, band], which NaN and zero weights pad.

    Poles `within` this distance are one band. It is kept if it has the `least` share of the weight.
    """
    rows = []
    for own, error, weight in zip(energies, errors, weights, strict=True):
        # Dark poles would chain bright ones together.
        seen = (
            ~own.isnan() & (weight > _FAINT * least * weight.sum()) & (weight > defaults.NO_WEIGHT)
        )
        own, error, weight = own[seen], error[seen], weight[seen]
        band = (own.diff(prepend=own[:1]) > within).cumsum(0)
        parts = torch.stack([own * weight, error * weight, weight], dim=1)
        sums = torch.zeros_like(parts).index_add_(0, band, parts)
        sums = sums[sums[:, 2] > least * weight.sum()]
        rows.append(torch.cat([sums[:, :2] / sums[:, 2:], sums[:, 2:]], dim=1))
    table = pad_sequence([*rows, energies.new_zeros(1, 3)], True, math.nan)[:-1]
    return [table[..., 0], table[..., 1], table[..., 2].nan_to_num()]


def moved_toward(
    here: tuple[Tensor, Tensor], there: tuple[Tensor, Tensor], share: Tensor, span: float
) -> tuple[Tensor, Tensor]:
    """Energies and weights [share, pole], part of the way to each pole's likeliest partner.

    `span` is the range of energies. A pole without a partner stays.
    """
    (energies, weights), (others, other_weights) = here, there
    steps = (others - energies[:, None]).nan_to_num(math.inf)
    ratios = (other_weights / weights[:, None]).log().abs().nan_to_num(math.inf)
    costs, partners = (steps.abs() / span + _UNLIKE * ratios).min(1)
    found = (costs < _LONGEST_STEP) & (weights > _FAINT * weights.max())
    step = steps.gather(1, partners[:, None])[:, 0].where(found, 0)
    growth = (other_weights[partners] / weights).where(found, 1)
    return energies.nan_to_num() + share[:, None] * step, weights * growth ** share[:, None]
