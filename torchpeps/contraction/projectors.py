"""The four enlarged corners round each vertex, from which the general path takes its projectors.

         Q₀ ── R   L ── Q₁
         │               │          The cut on the right legs of Q₀ holds R·Lᵀ. U and V are the
         Q₋₁ ── U   V ── Q₂         leading singular vectors of Q₋₁·Q₀·Q₁·Q₂.

With the singular values S, R = Q₁·Q₂·V/√S and L = (Q₋₁·Q₀)ᵀ·Ū/√S.
Each frame is the Q₀ of one cut, and numbers it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpeps.contraction.diagrams import absorb_fused, as_matrix
from torchpeps.contraction.fixed_point import FixedPoint
from torchpeps.geometry.grid import DOWN, DOWN_RIGHT, HERE, RIGHT, UP, UP_LEFT, Cell, Shift

# The corners that a basis passes on its round trip from V by R to U, and back by L to V.
ROUND_TRIP = (2, 1, 0, -1, -1, 0, 1, 2)


class Vertices:
    """Where the frames of a cell lie to each other, and the CTMRG step of all of them at once."""

    def __init__(self, cell: Cell, device: torch.device) -> None:
        def order(turn: int, shift: Shift = HERE) -> Tensor:
            return torch.tensor(cell.neighbours(turn, shift), device=device)

        ahead = order(1, RIGHT)
        self._round = [order(0), ahead, ahead[ahead], ahead[ahead][ahead]]
        self.left, self.turned, self.facing = order(-1), order(1), order(2, UP)
        self.above, self.below = order(0, UP), order(0, DOWN)
        self.upper_left, self.lower_right = order(0, UP_LEFT), order(0, DOWN_RIGHT)

    def ahead(self, tensors: Tensor, corners: int) -> Tensor:
        """For each frame, the tensor of the frame so many corners further round its vertex."""
        return tensors.index_select(0, self._round[corners % 4]) if corners % 4 else tensors

    def across(self, corner: Tensor, edge: Tensor) -> Tensor:
        """Each frame's left edge with its corner."""
        return torch.bmm(edge.index_select(0, self.left).flatten(1, 2), corner).view(edge.shape)

    def enlarge(self, corner: Tensor, edge: Tensor, layer: Tensor) -> Tensor:
        """Q of every frame. `layer` is the double layer a[frame, u, r, d, l]."""
        return absorb_fused(self.across(corner, edge), edge, layer)

    def carry(self, enlarged: Tensor, link: int, bases: Tensor) -> Tensor:
        """Each cut's basis, past one link of the round trip. At U and V it is conjugated."""
        corners = ROUND_TRIP[link]
        rows = torch.bmm(self.ahead(bases.mT, -corners), enlarged.mT if link < 4 else enlarged)
        carried = self.ahead(rows, corners).mT
        return carried.conj() if link % 4 == 3 else carried

    def renormalise(
        self, enlarged_right: Tensor, edge: Tensor, layer: Tensor, right: Tensor, dual: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The new corners and edges, from Q·R and from each cut's R and L as matrices."""
        down, legs = self.ahead(dual, -1), edge.shape[2]
        projector = right.unflatten(1, (legs, -1)).transpose(1, 2)
        half = absorb_fused(edge, projector, layer.permute(0, 2, 3, 4, 1))
        new_edge = torch.bmm(down.index_select(0, self.turned).mT, half).unflatten(2, (legs, -1))
        new_corner = torch.bmm(down.mT, enlarged_right)
        return new_corner.index_select(0, self.upper_left), new_edge.index_select(0, self.above)


class RoundTrip(NamedTuple):
    """The orthonormal bases before each link at a fixed point: V, W, R, ·, Ū, Y, L and ·.

    A link takes its basis to the next one times a matrix that is no worse conditioned than one
    corner, where the product of four would lose the faint states' digits.
    """

    vertices: Vertices
    enlarged: Tensor
    bases: list[Tensor]
    images: list[Tensor]  # of each basis past its link
    padding: Tensor  # the identity on the states that a cut does not keep

    @staticmethod
    def of(point: FixedPoint, layer: Tensor) -> "RoundTrip":
        vertices = Vertices(point.cell, layer.device)
        enlarged = vertices.enlarge(point.corner, point.edge, layer)
        kept = (point.weights > 0).to(layer.dtype)
        projectors = {2: as_matrix(point.right), 6: vertices.ahead(as_matrix(point.down), 1)}
        bases = {link: torch.linalg.qr(x).Q * kept[:, None] for link, x in projectors.items()}
        images = {}
        for link in (2, 3, 4, 5, 6, 7, 0, 1):
            images[link] = vertices.carry(enlarged, link, bases[link])
            if (link + 1) % 8 not in projectors:
                bases[(link + 1) % 8] = torch.linalg.qr(images[link]).Q * kept[:, None]
        in_order, carried = ([x[link] for link in range(8)] for x in (bases, images))
        return RoundTrip(vertices, enlarged, in_order, carried, (1 - kept).diag_embed())

    def inverse(self, link: int, dual: Tensor) -> Tensor:
        """The inverse of a link's matrix, as measured with the dual of the next basis."""
        return torch.linalg.inv(dual.mT @ self.images[link] + self.padding) - self.padding
