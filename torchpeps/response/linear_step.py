"""One CTMRG step, linearised about the fixed point: what its two forms share.

With Q the enlarged corner of `diagrams.absorb`, a step makes

    corner ── edge ──┐                  ┌── edge ──┐
       │       │     R ──           ── L     │     R ──
     edge ─── site ──┘                  └── site ──┘
       └── L ──┘                             │
           │
      new corner: Lᵀ·Q·R                 new edge

Its change is the sum over the places in these diagrams that carry a δ: `grow` has those on corner
and edges, `source` that on the site, and `truncate` those on the projectors R and L. The fixed
point about which this is taken is called the background.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Literal, Self

import torch
from torch import Tensor

from torchpeps.contraction.diagrams import LIVE_CORNERS, Growth, channels, double_layer, grow
from torchpeps.contraction.fixed_point import Fields, FixedPoint
from torchpeps.geometry.grid import DOWN, DOWN_RIGHT, HERE, LEFT, UP, UP_LEFT
from torchpeps.linalg.subspaces import dots
from torchpeps.response.plane_wave import Wave
from torchpeps.runtime.memory import cache_block

_FUSED_LAYER_MAX_D = 4  # up to here the inner loop is faster with ket and bra as one matrix

Layer = Literal["ket", "bra"]


class LinearStep(ABC):
    """The step in two halves: `grow` at fixed projectors, then `truncate` as they respond.

    Its unknowns are the changes of corner and edge. Every change is shaped [frame, batch, ...].
    Nothing here depends on the momentum, which each call brings as a `Wave`. With `frozen`, the
    projectors do not respond.
    """

    def __init__(self, point: FixedPoint, frozen: bool) -> None:
        self.point, self.frozen = point, frozen
        self._left_projector = point.neighbour(point.down, 1)
        self._layer = None
        if point.ket.shape[-1] <= _FUSED_LAYER_MAX_D:
            self._layer = double_layer(point.ket, point.bra).permute(0, 4, 3, 1, 2).contiguous()
        frames = map(self._plain_growth, *self._surroundings(point.ket, point.bra))
        self.grown = Growth(*map(torch.stack, zip(*frames, strict=True)))
        # Each new tensor is divided by its overlap with these, which is 1 at the fixed point.
        self.corner_gauge = _dual(self.grown.corner, point.weights[:, None, :] ** 2)
        self.edge_gauge = _dual(self.grown.edge, point.edge_weights(LEFT, HERE) ** 2)
        self._corner_scale = dots(self.corner_gauge, point.neighbour(point.corner, 0, DOWN_RIGHT))
        self._edge_scale = dots(self.edge_gauge, point.neighbour(point.edge, 0, DOWN))
        # Solvers measure an unknown by its effect, so that noise in faint states stalls nothing.
        self.edge_metric = metric(point.edge_weights())
        self.edge_metric = self.edge_metric / _norms(self.edge_metric * point.edge)

    @abstractmethod
    def grow(self, wave: Wave, *unknowns: Tensor) -> Growth:
        """The change of the grown tensors that comes from the environment's."""

    @abstractmethod
    def truncate(self, wave: Wave, growth: Growth) -> Sequence[Tensor]:
        """The new unknowns, followed by the projectors' changes in the form `projectors` takes."""

    @abstractmethod
    def projectors(self, *rows: Tensor) -> tuple[Tensor, Tensor]:
        """The changes of `bases`, from the results of `truncate` after the unknowns."""

    @abstractmethod
    def constraint_constants(self) -> list[Tensor]:
        """The leading arguments of `equations`, for every frame."""

    @staticmethod
    @abstractmethod
    def equations(*tensors: Tensor) -> Growth:
        """One frame's new corner and edge, and what leaks out of the span of its `bases`.

        They are right to second order. After the constants come the slots of `lagrangian.py`.
        """

    @property
    def bases(self) -> tuple[Tensor, Tensor]:
        """What responds on the enlarged corner's right and lower legs: the projectors first."""
        return self.point.right, self.point.down

    @property
    def background(self) -> Fields:
        right, down = self.bases
        return self.point.background._replace(right=right, down=down)

    def unknowns(self) -> list[tuple[Tensor, Tensor]]:
        """For each unknown, a background tensor of its shape and the weights of its entries."""
        corner = self.point.corner
        return [(corner, 1 / _norms(corner)), (self.point.edge, self.edge_metric)]

    def source(self, change: Tensor, layer: Layer) -> Growth:
        """The change of the grown tensors that comes from the ket's or from the bra's."""
        point = self.point
        batches = point.by_background(change)
        layers, axis = ((batches, point.bra), 3) if layer == "ket" else ((point.ket, batches), 4)
        block = cache_block(point.edge[0].numel() * point.edge.shape[2], change)
        arguments = self._surroundings(*layers)
        axes = tuple(0 if n == axis else None for n in range(len(arguments)))
        batched = torch.vmap(self._plain_growth, axes, chunk_size=block)
        if len(batches) > 1 and self._together(batches):
            parts = [part.flatten(0, 1) for part in torch.vmap(batched)(*arguments)]
        else:
            parts = list(map(torch.cat, zip(*map(batched, *arguments), strict=True)))
        return Growth(*(part.unflatten(0, change.shape[:2]) for part in parts))

    def to(self, dtype: torch.dtype) -> Self:
        """The same step in lower precision. Its constants keep the digits of the higher one."""
        other = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                setattr(other, name, lowered(value, dtype))
        other.point = self.point.to(dtype)
        other.grown = Growth(*(lowered(part, dtype) for part in self.grown))
        return other

    @staticmethod
    def _plain_growth(*tensors: Tensor) -> Growth:
        """The function of which `grow` and `source` are the derivatives."""
        return grow(*tensors)

    def _surroundings(self, ket: Tensor, bra: Tensor) -> tuple[Tensor, ...]:
        """The arguments of `_plain_growth` for every frame."""
        point = self.point
        left, projectors = point.neighbour(point.edge, -1), (point.down, point.right)
        return left, point.corner, point.edge, ket, bra, *projectors, self._left_projector

    def _channel(self, edges: Tensor) -> Tensor:
        """The paper's channel operator, on changes of the edge."""
        point, pieces = self.point, list[Tensor]()
        for own, (batch,) in self._in_groups(point.by_background(edges)):
            layer = None if self._layer is None else self._layer[own]
            pieces += channels(
                self._left_projector[own], batch, point.right[own], point.ket[own], layer
            )
        return torch.cat(pieces).view(edges.shape)

    def _in_groups(self, *changes: Tensor) -> Iterator[tuple[slice, Sequence[Tensor]]]:
        """Changes [background, batch, ...] one background at a time, or all at once if small."""
        if self._together(changes[0]):
            yield slice(None), changes
        else:
            for n, parts in enumerate(zip(*(x.split(1) for x in changes), strict=True)):
                yield slice(n, n + 1), parts

    def _together(self, changes: Tensor) -> bool:
        """Whether all their backgrounds fit the cache, with a double layer for each row of Q."""
        chi, legs = self.point.edge.shape[1:3]
        entries = changes.shape[:2].numel() * chi * legs**2 * max(LIVE_CORNERS * chi, legs**2)
        return self._layer is not None and entries <= cache_block(1, changes)

    def _renormalise(self, wave: Wave, corner: Tensor, edge: Tensor) -> tuple[Tensor, Tensor]:
        """Take out the change of scale, and hand the new tensors to the sites they surround."""
        corner = _rescaled(corner, self.grown.corner, self.corner_gauge, self._corner_scale)
        edge = _rescaled(edge, self.grown.edge, self.edge_gauge, self._edge_scale)
        return wave.move(corner, 0, UP_LEFT), wave.move(edge, 0, UP)


def lowered(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """In the precision of `dtype`, and as real or complex as it was."""
    return tensor.to(dtype.to_complex() if tensor.is_complex() else dtype.to_real())


def dual_to(projector: Tensor, partner_shift: Tensor) -> Tensor:
    """Rescale a projector so that its product with its partner stays 1 to second order."""
    return projector - projector @ (partner_shift.flatten(0, 1).mT @ projector.flatten(0, 1))


def metric(weights: Tensor) -> Tensor:
    """The weight in a solver's norm of an entry whose legs have this importance."""
    return weights.clamp_min(1e-20) ** 0.25


def _norms(tensors: Tensor) -> Tensor:
    return dots(tensors.conj(), tensors).real.sqrt()


def _dual(tensors: Tensor, weights: Tensor) -> Tensor:
    dual = tensors.conj() * weights
    return dual / dots(dual, tensors)


def _rescaled(change: Tensor, tensor: Tensor, gauge: Tensor, scale: Tensor) -> Tensor:
    flat = change.reshape(len(tensor), -1, tensor[0].numel())
    along = flat @ gauge.flatten(1)[:, :, None]
    flat = torch.addcmul(flat, along, tensor.flatten(1)[:, None], value=-1)
    return flat.mul_(scale.view(-1, 1, 1)).view(change.shape)
