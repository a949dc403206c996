"""The exchange of the network's two layers, which maps the ket's response to the bra's."""

import torch
from torch import Tensor

from torchpeps.contraction.fixed_point import Fields, FixedPoint
from torchpeps.geometry.grid import RIGHT, UP
from torchpeps.linalg.subspaces import polar, seeded_normal
from torchpeps.response.linear_step import LinearStep

_SWAP_STEPS = 1000  # of the search for the basis that exchanges ket and bra
_SWAP_TOLERANCE = 1e-9


class LayerSwap:
    """The conjugating exchange of ket and bra, which turns one's response into the other's.

    It maps the environment to itself up to a change of basis on the χ legs, and up to phases.
    `holds` is False if that basis was not found, as when the cut keeps half of a swapped pair.
    """

    def __init__(self, step: LinearStep) -> None:
        self._point = point = step.point
        self._basis = _basis(point)
        self._beside: tuple[Tensor, Tensor] | None = None
        background = step.background.as_batch()
        if not point.symmetric:
            self._beside = self._halfway_bases(background)
        self._phases = list(map(_phases, self._unphased(background), background))
        corner, edge = (image[:, 0] for image in self(background)[:2])
        weights = point.edge_weights()
        self.holds = all(
            (image - tensor).norm() < _SWAP_TOLERANCE * tensor.norm()
            for image, tensor in (
                (corner, point.corner),
                (weights * edge, weights * point.edge),
            )
        )

    def __call__(self, changes: Fields) -> Fields:
        """The image of tangents or cotangents [frame, batch, ...], in any form of `Wave`."""
        images = self._unphased(Fields(*map(self._point.by_background, changes)))
        triples = zip(images, self._phases, changes, strict=True)
        return Fields(*((image * phase.to(x)).reshape(x.shape) for image, phase, x in triples))

    def _unphased(self, fields: Fields) -> Fields:
        corner, edge, right, down, ket, bra = (field.conj() for field in fields)
        edge, right, down = map(_swap_layers, (edge, right, down))
        swapped = Fields(corner, edge, right, down, ket=bra, bra=ket)
        beside = self._beside and (self._beside[0].to(corner), self._beside[1].to(corner))
        return self._point.regauge(swapped, self._basis.to(corner), beside)

    def _halfway_bases(self, background: Fields) -> tuple[Tensor, Tensor]:
        """The unitaries on the new legs of the general step's W and Y, in phase with R and L."""
        identity = torch.ones_like(self._basis[:, 0]).diag_embed()
        self._beside, turns = (identity, identity), []
        for image, tensor in zip(self._unphased(background)[2:4], background[2:4], strict=True):
            images, tensors = (x.flatten(1, 3).chunk(2, dim=2) for x in (image, tensor))
            turns.append(images[1].mH @ tensors[1] * _phases(images[0], tensors[0]).conj())
        return turns[0], turns[1]


def _phases(images: Tensor, tensors: Tensor) -> Tensor:
    """For each frame, the phase that takes the image to the tensor."""
    return (images.conj() * tensors).sum(tuple(range(1, tensors.ndim)), keepdim=True).sgn()


def _swap_layers(tensor: Tensor) -> Tensor:
    D = round(tensor.shape[-2] ** 0.5)
    return tensor.unflatten(-2, (D, D)).transpose(-3, -2).flatten(-3, -2)


def _basis(point: FixedPoint) -> Tensor:
    """The unitary that takes the swapped right projectors back to themselves."""
    swapped = _swap_layers(point.neighbour(point.down, 1, RIGHT)).flatten(1, 2).mH
    basis = seeded_normal(point.corner.shape, point.corner, seed=0)
    for _ in range(_SWAP_STEPS):
        carried = point.neighbour(basis, 0, UP) @ point.right.flatten(2)
        before, basis = basis, swapped @ carried.view(swapped.mT.shape)
        basis = basis / torch.linalg.matrix_norm(basis, keepdim=True).clamp_min(1e-300)
        phases = (basis.conj() * before).sum((1, 2), keepdim=True).sgn()
        if (basis * phases - before).norm() < 1e-13:
            break
    return polar(basis + torch.diag_embed(point.weights == 0))
