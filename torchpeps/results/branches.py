"""Poles as branches: equal ones merged, and each followed to the next momentum."""

import math

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchpeps import defaults

_FAINT = 1e-3  # of a momentum's brightest pole: a fainter one is not followed
_LONGEST_STEP = 0.25  # of the range of energies, from one momentum to the next
_UNLIKE = 0.03  # of that range: the distance that a factor e between two weights counts for


def merged(poles: Tensor, weights: Tensor, within: float, least: float) -> tuple[Tensor, Tensor]:
    """The bands [point, band, number] and their weights, which NaN and zeros pad.

    The numbers of ascending poles [point, pole, number] are their energy and their errors. Poles
    `within` this distance are one band. It is kept if it has the `least` share of the weight.
    """
    rows = []
    for own, weight in zip(poles, weights, strict=True):
        # Dark poles would chain bright ones together.
        faint = max(_FAINT * least * float(weight.sum()), defaults.NO_WEIGHT)
        seen = ~own[:, 0].isnan() & (weight > faint)
        own, weight = own[seen], weight[seen, None]
        band = (own[:, 0].diff(prepend=own[:1, 0]) > within).cumsum(0)
        parts = torch.cat([own * weight, weight], dim=1)
        sums = torch.zeros_like(parts).index_add_(0, band, parts)
        sums = sums[sums[:, -1] > least * weight.sum()]
        rows.append(torch.cat([sums[:, :-1] / sums[:, -1:], sums[:, -1:]], dim=1))
    table = pad_sequence([*rows, poles.new_zeros(1, poles.shape[2] + 1)], True, math.nan)[:-1]
    return table[..., :-1], table[..., -1].nan_to_num()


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
