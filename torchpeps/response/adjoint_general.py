"""The transpose of the general path's whole step, singular vectors included, for the gradient.

Plane waves need a holomorphic step, so their response leaves the singular vectors as they are.
That would be wrong here by the truncation error, and a descent would stall on it. A uniform change
allows conjugates, so V joins the unknowns and makes the whole `RoundTrip`. To first order,

    δb' = (1 - b'·b'†)·(Q·δb + δQ·b)·K⁻¹      for a link that takes its basis b to b'·K,
    δR  = (1 - R·Lᵀ)·δb₂·b₂†·R + R·X          and likewise δL, from b₆ and with -Xᵀ,

where X keeps even the shares of S that R and L have, and fixes the gauge. The transpose is written
out, because on small matrices autograd takes twice as long.

A cotangent x̄ stands for δE = Re Σ x̄·δx, with no conjugate. Bases are rows [frame, state, legs].
"""

from typing import NamedTuple

import torch
from torch import Tensor, baddbmm, bmm

from torchpeps.contraction.diagrams import Absorption, as_matrix
from torchpeps.contraction.fixed_point import FixedPoint
from torchpeps.contraction.projectors import ROUND_TRIP, RoundTrip
from torchpeps.linalg.subspaces import dots

_CLOSE_VALUES = 0.1  # singular vectors with a smaller relative gap are no firm gauge for a gradient


class _Halfway(NamedTuple):
    """The cotangents before the last contraction, that of Q, is undone."""

    half: Tensor  # of the channel that makes the new edge
    edge: Tensor  # by way of that channel
    enlarged: Tensor
    far: Tensor
    leaks: list[Tensor]  # of each link's δQ·b
    grams: list[Tensor]  # of each twin's M·M†


class AdjointStep:
    """About a fixed point, or close to one. The unknowns are the corners, the edges and V."""

    def __init__(self, point: FixedPoint, layer: Tensor) -> None:
        trip = RoundTrip.of(point, layer)
        self._vertices = vertices = trip.vertices
        self._corner, self._left = point.corner, point.edge[vertices.left].flatten(1, 2)
        self._enlarging = Absorption(vertices.across(point.corner, point.edge), point.edge, layer)
        self._channel = Absorption(point.edge, point.right, layer.permute(0, 2, 3, 4, 1))
        self._half = self._channel.value()

        self._right, self._down = (as_matrix(x).mT.contiguous() for x in (point.right, point.down))
        self._dual = vertices.ahead(self._down, 1)
        self._channel_left = self._down[vertices.turned]
        self._past_right = bmm(self._right, trip.enlarged.mT)
        self._past_down = bmm(self._down, trip.enlarged)
        self._within = bmm(trip.bases[2].mH, self._right.mT), bmm(trip.bases[6].mH, self._dual.mT)
        corner = bmm(self._down, self._past_right.mT)[vertices.upper_left]
        edge = bmm(self._channel_left, self._half)[vertices.above].view(point.edge.shape)
        self._scales = (
            _Scale.of(corner, point.corner, 1),
            _Scale.of(edge, point.edge, point.edge_weights() ** 2),
        )
        self._links = _links(trip)
        self._shares = (
            _Share.of(trip, 0, self._dual, vertices.ahead(self._past_down, 1), point.weights),
            _Share.of(trip, 4, self._right, self._past_right, point.weights),
        )
        self._turns = _turns(point.weights)

    def __call__(self, unknowns: list[Tensor]) -> list[Tensor]:
        """The cotangents of the unknowns, from those that they have after the step."""
        halfway, shape = self._halfway(unknowns), unknowns[1].shape
        across, up = self._enlarging.back(halfway.enlarged)
        left = bmm(across, self._corner.mT).index_select(0, self._vertices.turned)
        edge = (halfway.edge + left).view(shape) + up.view(shape)
        return [bmm(self._left.mT, across), edge, halfway.far]

    def finish(self, unknowns: list[Tensor]) -> tuple[Tensor, float]:
        """The cotangent of the double layer, and the δE of what one more step would change.

        That is each equation's miss times its cotangent. Of the links only those that end at R and
        L can miss.
        """
        halfway = self._halfway(unknowns)
        layer = self._enlarging.back_to_layer(halfway.enlarged)
        layer = layer + self._channel.back_to_layer(halfway.half).permute(0, 4, 1, 2, 3)
        pairs = [
            *((x, scale.miss) for x, scale in zip(unknowns, self._scales, strict=False)),
            *((halfway.leaks[n], self._links[n].image) for n in (1, 5)),
            *((x.mT, share.gram) for x, share in zip(halfway.grams, self._shares, strict=True)),
        ]
        return layer, float(torch.stack([(x * miss).sum() for x, miss in pairs]).sum().real)

    def _halfway(self, unknowns: list[Tensor]) -> _Halfway:
        vertices, shape = self._vertices, unknowns[1].shape
        new_corner = self._scales[0].back(unknowns[0]).index_select(0, vertices.lower_right)
        new_edge = self._scales[1].back(unknowns[1]).index_select(0, vertices.below).flatten(2)

        # The new corner is Lᵀ·Q·R, and the new edge Lᵀ·half.
        half = bmm(self._channel_left.mT, new_edge)
        edge, right = self._channel.back(half)
        right = right.view(shape).transpose(1, 3).flatten(2)
        right = baddbmm(right, new_corner.mT, self._past_down)
        down = bmm(new_edge, self._half.mT).index_select(0, vertices.left)
        dual = vertices.ahead(baddbmm(down, new_corner, self._past_right), 1)
        far, leaks, grams = self._through_projectors(unknowns[2], right, dual)

        # δQ always acts on one of the eight bases, so that its cotangent is a single product.
        on = leaks.copy()
        on[2] = baddbmm(on[2], bmm(self._within[0], new_corner.mT), self._down)
        for link, share, gram in zip((0, 4), self._shares, grams, strict=True):
            change = gram * share.roots
            second = vertices.ahead(bmm(share.first, change), -ROUND_TRIP[link + 1])
            on[link + 1] = baddbmm(on[link + 1], second, share.dual)
            on[link] = baddbmm(on[link], vertices.ahead(change, -ROUND_TRIP[link]), share.back)
        bases = [link.basis for link in self._links]
        enlarged = bmm(torch.cat(on[:4] + bases[4:], 1).mT, torch.cat(bases[:4] + on[4:], 1))
        return _Halfway(half, edge, enlarged, far, leaks, grams)

    def _through_projectors(
        self, far: Tensor, right: Tensor, dual: Tensor
    ) -> tuple[Tensor, list[Tensor], list[Tensor]]:
        """From the cotangents of the new V, R and L, those of V, of each δQ·b, and of the M·M†."""
        ahead = self._vertices.ahead
        on_right, on_dual = bmm(right, self._right.mT), bmm(dual, self._dual.mT)
        entering = {
            1: bmm(self._within[0], baddbmm(right, on_right, self._dual, alpha=-1)),
            5: bmm(self._within[1], baddbmm(dual, on_dual, self._right, alpha=-1)),
        }
        leaks: list[Tensor] = []
        for number in reversed(range(8)):
            link, place = self._links[number], ROUND_TRIP[number]
            far = ahead(far, ROUND_TRIP[(number + 1) % 8] - place)
            if number in entering:
                far = far + ahead(entering[number], -place)
            leak = bmm(link.inverse, baddbmm(far, bmm(far, link.target), link.dual, alpha=-1))
            leaks.insert(0, leak.conj() if number % 4 == 3 else leak)
            far = bmm(leaks[0], link.enlarged)
        grams = (on_right - on_dual.mT) * self._turns
        grams = grams + grams.mH
        return far, leaks, [grams[0], grams[1].conj()]


class _Scale(NamedTuple):
    """The rescaling of new corners or edges to the old ones."""

    new: Tensor
    gauge: Tensor
    factor: Tensor
    miss: Tensor

    @staticmethod
    def of(new: Tensor, old: Tensor, weights: Tensor | float) -> "_Scale":
        gauge = old.conj() * weights
        gauge = gauge / dots(gauge, new)
        factor = dots(gauge, old)
        return _Scale(new, gauge, factor, factor * new - old)

    def back(self, cotangent: Tensor) -> Tensor:
        return (cotangent - self.gauge * dots(cotangent, self.new)) * self.factor


class _Link(NamedTuple):
    """One link of the round trip, in the order of the frames whose corners it passes."""

    basis: Tensor  # b
    image: Tensor  # Q·b
    target: Tensor  # b', as columns
    dual: Tensor  # b'†
    inverse: Tensor  # K⁻¹
    enlarged: Tensor  # Q or Qᵀ


def _links(trip: RoundTrip) -> list[_Link]:
    frames = torch.arange(len(trip.enlarged), device=trip.enlarged.device)
    order = [trip.vertices.ahead(frames, -place) for place in ROUND_TRIP]
    among_all = torch.cat([cuts + link * len(frames) for link, cuts in enumerate(order)])
    bases, images, targets = (
        torch.cat([x.mT for x in columns]).index_select(0, among_all)
        for columns in (trip.bases, trip.images, [*trip.bases[1:], trip.bases[0]])
    )
    duals, padding = targets.conj().resolve_conj(), trip.padding[torch.cat(order)]
    inverses = torch.linalg.inv(baddbmm(padding, duals, images.mT)) - padding
    parts = (x.chunk(8) for x in (bases, images, targets.mT, duals, inverses))
    return list(map(_Link, *parts, [trip.enlarged] * 4 + [trip.enlarged.mT] * 4))


class _Share(NamedTuple):
    """How M = Lᵀ·Q₁·Q₂·V, or its twin from Ū, changes with its two corners, at fixed L and V.

    R and L share S evenly if the twins have the same M·M†.
    """

    first: Tensor  # K of Q₂
    dual: Tensor  # L
    back: Tensor  # Lᵀ·Q₁
    roots: Tensor  # M† as √S with phases: as computed, its strong columns would swamp faint rows
    gram: Tensor  # M·M†, in units of S₀

    @staticmethod
    def of(trip: RoundTrip, link: int, dual: Tensor, back: Tensor, weights: Tensor) -> "_Share":
        ahead, halfway = trip.vertices.ahead, trip.bases[link + 1]
        first = bmm(halfway.mH, trip.images[link])
        matrix = bmm(bmm(back, halfway), first)
        diagonal = matrix.diagonal(dim1=1, dim2=2)
        roots = (diagonal.sgn() * weights**2 / diagonal[:, :1].abs()).conj()
        placed = ahead(dual, -ROUND_TRIP[link + 1]), ahead(back, -ROUND_TRIP[link])
        return _Share(first, *placed, roots[:, :, None], matrix * roots[:, None])


def _turns(weights: Tensor) -> Tensor:
    """What Xᵀ takes, entry by entry, from the change of each twin's M·M†.

    Its Hermitian part keeps them equal. The rest is a unitary gauge, which here keeps them diagonal
    except between close values. A step that did not would amplify the last one's gauge, and with it
    every error of an environment that has not quite converged.
    """
    values = weights**4 + (weights == 0)
    sums = values[:, :, None] + values[:, None]
    gaps = (values[:, :, None] - values[:, None]) / sums
    unitary = gaps / (gaps**2 + _CLOSE_VALUES**2)
    return torch.stack([unitary + 1, unitary - 1]) / (2 * sums)
