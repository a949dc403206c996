"""A few tensors B that hold the bright poles of every momentum."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchpeps.excitations.poles import Poles
from torchpeps.excitations.table.coordinates import Coordinates
from torchpeps.excitations.table.symmetries import Symmetry
from torchpeps.linalg.subspaces import beyond, product, svd
from torchpeps.runtime.progress import logger

_WORTH_IT = 0.5  # of all columns: a larger basis saves too little
_LEFT_OUT = 0.07  # of the accuracy: the square of what a weighted vector may have outside the basis
_ENOUGH = 1.5  # times that: if new momenta have no more outside, the basis is complete
_FIRST_MOMENTA, _MORE_MOMENTA, MOST_MOMENTA = 4, 2, 16


def weighted_vectors(poles: Poles, coordinates: Coordinates) -> dict[str, Tensor]:
    """The tensors B of one momentum's u and v, as columns with the roots of their weights."""
    u, v = (x[0].mT * poles.root_weights[0] for x in (poles.u, poles.v))
    v = v.conj() if coordinates.tensors.is_complex() else v
    return {x: product(coordinates.columns, y) for x, y in (("u", u), ("v", v)) if len(y)}


def small_basis(
    whole: Coordinates,
    generators: Tensor,
    symmetries: list[Symmetry],
    accuracy: float,
    vectors_of: Callable[[int], list[dict[str, Tensor]]],
) -> Tensor:
    """Orthonormal columns in the `whole` coordinates; none if they would not pay.

    It holds the generators, and the gauge modes of all momenta: if those could not be taken out
    exactly, the interpolation's error would make bright levels of them. It then takes in what the
    `weighted_vectors` of more and more momenta have outside it. `vectors_of` gives those.
    """
    known, least, basis = whole.own_span, (_LEFT_OUT * accuracy) ** 0.5, whole.gauge_span
    spins = whole.of_operators(generators)
    basis = torch.cat([basis, beyond(torch.cat([known, basis], 1), spins)], dim=1)
    for count in range(_FIRST_MOMENTA, MOST_MOMENTA + 1, _MORE_MOMENTA):
        largest = 0.0
        new = slice(0 if count == _FIRST_MOMENTA else count - _MORE_MOMENTA, count)
        for vectors in vectors_of(count)[new]:
            for columns in map(whole.of_tensors, vectors.values()):
                left, sizes, _ = svd(columns - product(basis, product(basis.mH, columns)))
                largest, more = max(largest, float(sizes[0])), (left * sizes)[:, sizes > least]
                more = _closed(more, torch.cat([known, basis], 1), whole, symmetries, least / 2)
                basis = torch.cat([basis, more], dim=1)
            if basis.shape[1] > _WORTH_IT * len(whole):
                return basis[:, :0]
        logger.debug("%d columns, after a vector with %.1e outside", basis.shape[1], largest)
        if largest < _ENOUGH * least:
            break
    return basis


def _closed(
    columns: Tensor, known: Tensor, whole: Coordinates, symmetries: list[Symmetry], least: float
) -> Tensor:
    """What they add to the known ones, with all their images, so that nodes can be turned.

    Each site's part counts by itself, for a fold gives it its own phase. Real tensors keep a real
    basis.
    """
    if not whole.tensors.is_complex():
        columns = torch.cat([columns.real, (columns + 0j).imag], dim=1)
    if not columns.shape[1]:
        return known[:, :0]
    tensors = torch.block_diag(*(whole.columns @ columns.to(known)).chunk(len(whole.cell)))
    tensors = tensors.mT.unflatten(1, whole.tensors.shape)
    images = [x.on_tensors(tensors) for x in symmetries if not any(x.fold)]
    return beyond(
        known, whole.of_tensors(torch.cat(images).flatten(1).mT) / len(images) ** 0.5, least
    )
