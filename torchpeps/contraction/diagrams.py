"""The contractions that everything else is built from, each written in its own frame.

Environment legs run clockwise: `corner[down, right]` and `edge[left, site, right]`. A leg that
meets a site fuses its ket and bra index, in this order. A projector is `[χ, site, new χ]`.
"""

from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchpeps.geometry.grid import rotate
from torchpeps.runtime.memory import cache_block

LIVE_CORNERS = 4  # temporaries of an enlarged corner's size, which a block must keep in the cache


class Growth(NamedTuple):
    """What one CTMRG step makes of a frame. Q is the enlarged corner, R and L its projectors."""

    corner: Tensor  # Lᵀ Q R
    edge: Tensor
    right: Tensor  # Q R
    down: Tensor  # Qᵀ L


def flip(tensor: Tensor) -> Tensor:
    """An edge or projector with its two χ legs exchanged."""
    return tensor.transpose(-3, -1)


def as_matrix(projector: Tensor) -> Tensor:
    """A projector as the matrix [(site, χ), new χ] that fits the result of `absorb`."""
    return projector.transpose(-3, -2).flatten(-3, -2)


def as_projector(matrix: Tensor, chi: int) -> Tensor:
    """The inverse of `as_matrix`, for a first leg of size `chi`."""
    return matrix.unflatten(-2, (-1, chi)).transpose(-3, -2)


def double_layer(ket: Tensor, bra: Tensor) -> Tensor:
    """The tensor a[..., u, r, d, l] with fused legs."""
    layer = torch.einsum("...surdl,...sURDL->...uUrRdDlL", ket, bra)
    return layer.reshape(*ket.shape[:-5], *[ket.shape[-1] ** 2] * 4)


def absorb(left: Tensor, up: Tensor, ket: Tensor, bra: Tensor) -> Tensor:
    """Two edges and the site between them, as the matrix [(d, i), (r, j)].

          ┌───── up ── j
          │       │
        left ─── site ─ r
          │       │
          i       d

    Ket and bra are contracted in turn, at a cost of O(χ³D⁴ + dχ²D⁶). The χ legs stay last
    throughout, so that the two copies move long runs of memory.
    """
    D, i, j = ket.shape[1], left.shape[0], up.shape[2]
    if D <= 2:  # the double layer takes no more flops
        return absorb_fused(left[None], up[None], double_layer(ket, bra)[None])[0]
    pair = (left.flatten(0, 1) @ up.flatten(1)).view(i, D, D, D, D, j)
    pair = pair.permute(1, 3, 2, 4, 0, 5).reshape(D * D, -1)  # [(l u), (L U i j)]
    pair = ket.permute(3, 2, 0, 4, 1).reshape(-1, D * D) @ pair  # [(d r s), (L U i j)]
    layer = bra.permute(3, 2, 0, 4, 1).reshape(1, D * D, -1)
    pair = torch.bmm(layer.expand(D * D, -1, -1), pair.view(D * D, -1, i * j))
    return pair.view(D, D, D, D, i, j).permute(0, 2, 4, 1, 3, 5).reshape(D * D * i, D * D * j)


def absorb_fused(left: Tensor, up: Tensor, layer: Tensor) -> Tensor:
    """`absorb` for many double layers a[frame, u, r, d, l], with edges for each or one for all."""
    return Absorption(left, up, layer).value()


class Absorption:
    """`absorb_fused` of given tensors. Its transposes need edges for each frame."""

    def __init__(self, left: Tensor, up: Tensor, layer: Tensor) -> None:
        frames, legs = layer.shape[:2]
        self._sizes = frames, legs, left.shape[1], up.shape[3]
        self._left, self._up = left.flatten(1, 2), up.flatten(2)
        pair = torch.bmm(self._left, self._up).view(-1, left.shape[1], legs * legs, up.shape[3])
        self._site = layer.permute(0, 3, 2, 4, 1).reshape(len(pair), -1, legs * legs)
        self._pair = pair.transpose(1, 2).flatten(2)

    def value(self) -> Tensor:
        frames, legs, i, j = self._sizes
        result = torch.bmm(self._site, self._pair).view(frames, legs, legs, i, j)
        return result.transpose(2, 3).reshape(frames, legs * i, legs * j)

    def back(self, cotangent: Tensor) -> tuple[Tensor, Tensor]:
        """The cotangents of `left` and `up`, as matrices."""
        frames, _, i, j = self._sizes
        pair = torch.bmm(self._site.mT, self._by_legs(cotangent)).view(frames, -1, i, j)
        pair = pair.transpose(1, 2).reshape(cotangent.shape)
        return torch.bmm(pair, self._up.mT), torch.bmm(self._left.mT, pair)

    def back_to_layer(self, cotangent: Tensor) -> Tensor:
        frames, legs, _, _ = self._sizes
        site = torch.bmm(self._by_legs(cotangent), self._pair.mT)
        return site.view(frames, *[legs] * 4).permute(0, 4, 2, 1, 3)

    def _by_legs(self, matrices: Tensor) -> Tensor:
        frames, legs, i, j = self._sizes
        return matrices.view(frames, legs, i, legs, j).transpose(2, 3).reshape(frames, -1, i * j)


def half_channel(edge: Tensor, right: Tensor, ket: Tensor, bra: Tensor) -> Tensor:
    """An edge grown by one site and projected on its right, as the matrix [(l, i), (d, b)].

    i ── edge ──┐
          │    right ── b
    l ── site ──┘
          │
          d
    """
    return absorb(edge, right, rotate(ket, 1), rotate(bra, 1))


def channel(left: Tensor, edge: Tensor, right: Tensor, ket: Tensor, bra: Tensor) -> Tensor:
    """An edge grown by one site and projected on both sides."""
    rows = cache_block(ket.shape[1] ** 4 * right.shape[2], edge)
    pieces = (
        as_matrix(left_rows).mT @ half_channel(edge_rows, right, ket, bra)
        for left_rows, edge_rows in zip(left.split(rows), edge.split(rows), strict=True)
    )
    return reduce(torch.add, pieces).unflatten(1, (-1, right.shape[2]))


def for_batch(matrices: Tensor, copies: int) -> Tensor:
    """Each frame's matrix so many times over. For one frame that is a view."""
    return matrices[:, None].expand(-1, copies, -1, -1).flatten(0, 1)


def through_layer(layer: Tensor, pairs: Tensor) -> Tensor:
    """Each frame's matrix on the middle axis of [frame, rows, two legs, χ].

    Two copies and one GEMM take about half the time of a GEMM with χ columns for each row.
    """
    frames, rows, _, chi = pairs.shape
    found = torch.bmm(layer, pairs.transpose(1, 2).reshape(frames, -1, rows * chi))
    return found.view(frames, -1, rows, chi).transpose(1, 2).contiguous()


def channels(
    left: Tensor, edges: Tensor, right: Tensor, ket: Tensor, layer: Tensor | None
) -> Iterator[Tensor]:
    """`channel` of edges [frame, batch, ...], in blocks [(frame, batch), χ, (site χ)].

    `layer` is a[frame, l, d, u, r], or None to contract ket and bra of a single frame in turn.
    """
    count, chi, legs = right.shape[:3]
    for block in edges.split(cache_block(LIVE_CORNERS * (chi * legs) ** 2, edges), dim=1):
        batch = block.shape[1]
        if layer is not None:
            # More flops than ket and bra in turn, but fatter GEMMs.
            half = (block.reshape(count, -1, chi) @ right.flatten(2)).view(
                count, -1, legs * legs, chi
            )
            half = through_layer(layer.view(count, legs * legs, -1), half)
            half = half.view(count * batch, chi * legs, -1)
            yield torch.bmm(for_batch(left.flatten(1, 2).mT, batch), half)
        elif batch == 1:
            yield channel(left[0], block[0, 0], right[0], ket[0], ket[0].conj()).flatten(1)[None]
        else:
            half = half_channel(block.flatten(0, 2), right[0], ket[0], ket[0].conj())
            half = half.view(legs, -1, chi, legs * chi).transpose(0, 1).flatten(1, 2)
            yield torch.bmm(for_batch(as_matrix(left).mT, batch), half)


def grow(
    left: Tensor,
    corner: Tensor,
    up: Tensor,
    ket: Tensor,
    bra: Tensor,
    down_projector: Tensor,
    right_projector: Tensor,
    left_projector: Tensor,
) -> Growth:
    """One CTMRG step of one frame, with given projectors."""
    enlarged, chi = absorb(left @ corner, up, ket, bra), len(corner)
    right, down = enlarged @ as_matrix(right_projector), enlarged.mT @ as_matrix(down_projector)
    return Growth(
        as_matrix(down_projector).mT @ right,
        channel(left_projector, up, right_projector, ket, bra),
        as_projector(right, chi),
        as_projector(down, chi),
    )


def side(lower_corner: Tensor, left: Tensor, upper_corner: Tensor) -> Tensor:
    """The left edge between its two corners."""
    return torch.tensordot(lower_corner, left @ upper_corner, dims=1)


def sides_at_once(lower_corners: Tensor, left: Tensor, upper_corners: Tensor) -> Tensor:
    """`side` for every frame."""
    half = torch.bmm(left.flatten(1, 2), upper_corners).view(left.shape)
    return torch.bmm(lower_corners, half.flatten(2)).view(left.shape)


def add_column(
    left: Tensor, up: Tensor, down: Tensor, ket: Tensor, bra: Tensor, physical: bool = False
) -> Tensor:
    """A left boundary carried past one column, as [z, r, j].

      ┌───── up ── j
    left ─── site ─ r
      └──── down ── z

    With `physical`, the ket's and the bra's physical legs stay open, in front. The lower legs close
    before the bra's opens, which is d times cheaper, and in an order that needs no large copy.
    """
    if not physical:
        return (down.flatten(1) @ absorb(left, up, ket, bra)).unflatten(-1, (-1, up.shape[2]))
    (d, D), i, j, z = ket.shape[:2], len(left), up.shape[2], len(down)
    left, up, down = (edge.unflatten(1, (D, D)) for edge in (left, up, down))
    pair = left.transpose(0, 1).reshape(D, 1, i * D, -1) @ up.transpose(0, 1).flatten(2)
    ket, bra = (layer.permute(0, 2, 3, 4, 1) for layer in (ket, bra))
    pair = ket.reshape(-1, D * D) @ pair.view(D * D, -1)  # [(s r d), (i L U j)]
    down = down.transpose(1, 2).reshape(1, z * D, D * i).expand(d * D, -1, -1)
    pair = torch.bmm(down, pair.view(d * D, D * i, -1))  # [(s r), (z E), (L U j)]
    bra = bra.reshape(1, d * D, -1).expand(d * D * z, -1, -1)
    pair = torch.bmm(bra, pair.view(d * D * z, -1, j))  # [(s r z), (S R), j]
    return pair.view(d, D, z, d, D, j).permute(0, 3, 2, 1, 4, 5).flatten(3, 4)


def open_columns(left: Tensor, up: Tensor, down: Tensor, ket: Tensor, bra: Tensor) -> Tensor:
    """`add_column` with physical legs, for many small frames: one more copy, but few operations."""
    (frames, d, D), chi = ket.shape[:3], left.shape[1]
    pair = torch.bmm(left.flatten(1, 2), up.flatten(2)).view(frames, chi, D, D, D, D, chi)
    pair = pair.permute(0, 2, 4, 1, 3, 5, 6).reshape(frames, D * D, -1)
    ket, bra = (layer.permute(0, 1, 3, 4, 5, 2) for layer in (ket, bra))
    pair = torch.bmm(ket.reshape(frames, -1, D * D), pair)  # [(s r d), (i L U j)]
    down = down.view(frames, chi, D, D, chi).transpose(2, 3).reshape(frames, chi * D, -1)
    pair = torch.bmm(for_batch(down, d * D), pair.view(frames * d * D, D * chi, -1))
    pair = pair.view(frames, -1, D**3, chi).transpose(1, 2).flatten(2)  # [(E L U), (s r z j)]
    pair = torch.bmm(bra.reshape(frames, d * D, -1), pair)
    return pair.view(frames, d, D, d, D, chi, chi).permute(0, 3, 1, 5, 4, 2, 6).flatten(4, 5)
