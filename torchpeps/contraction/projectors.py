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
from torchpeps.grid import RIGHT, UP, UP_LEFT, Cell
from torchpeps.linalg.subspaces import times_thin

# The corners that a basis passes on its round trip from V by R to U, and back by L to V.
ROUND_TRIP = (2, 1, 0, -1, -1, 0, 1, 2)


class Vertices:
    """Where the frames of a cell lie to each other, and the CTMRG step of all of them at once."""

    def __init__(self, cell: Cell, device: torch.device) -> None:
        def order(turn: int, shift: tuple[int, int] = (0, 0)) -> Tensor:
            return torch.tensor(cell.neighbours(turn, shift), device=device)

        ahead = order(1, RIGHT)
        self._round = [order(0), ahead, ahead[ahead], ahead[ahead][ahead]]
        self._left, self.turned = order(-1), order(1)
        self.facing = order(2, UP)
        self._above, self._upper_left = order(0, UP), order(0, UP_LEFT)

    def ahead(self, tensors: Tensor, corners: int) -> Tensor:
        """For each frame, the tensor of the frame so many corners further round its vertex."""
        if corners % 4 == 0:
            return tensors
        if tensors.ndim == 3 and not tensors.is_contiguous():  # QR's columns stay as they lie
            return tensors.mT.index_select(0, self._round[corners % 4]).mT
        return tensors.index_select(0, self._round[corners % 4])

    def above(self, tensors: Tensor) -> Tensor:
        return tensors[self._above]

    def enlarge(self, corner: Tensor, edge: Tensor, layer: Tensor) -> Tensor:
        """Q of every frame. `layer` is the double layer a[frame, u, r, d, l]."""
        return absorb_fused((edge[self._left].flatten(1, 2) @ corner).view(edge.shape), edge, layer)

    def carry(self, enlarged: Tensor, link: int, bases: Tensor) -> Tensor:
        """Each cut's basis, past one link of the round trip. At U and V it is conjugated."""
        corners = ROUND_TRIP[link]
        matrices = enlarged if link < 4 else enlarged.mT
        carried = self.ahead(times_thin(matrices, self.ahead(bases, -corners)), corners)
        return carried.conj() if link % 4 == 3 else carried

    def renormalise(
        self, enlarged_right: Tensor, edge: Tensor, layer: Tensor, right: Tensor, dual: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The new corners and edges, from Q·R and from each cut's R and L as matrices."""
        down, legs = self.ahead(dual, -1), edge.shape[2]
        projector = right.unflatten(1, (legs, -1)).transpose(1, 2)
        half = absorb_fused(edge, projector, layer.permute(0, 2, 3, 4, 1))
        new_edge = (down[self.turned].mT @ half).unflatten(2, (legs, -1))
        return (down.mT @ enlarged_right)[self._upper_left], self.above(new_edge)


class RoundTrip(NamedTuple):
    """The orthonormal bases before each link at a fixed point: V, W, R, ·, Ū, Y, L and ·.

    A link takes its basis to the next one times a matrix that is no worse conditioned than one
    corner, where the product of four would lose the faint states' digits.
    """

    vertices: Vertices
    enlarged: Tensor
    bases: list[Tensor]
    padding: Tensor  # the identity on the states that a cut does not keep

    @staticmethod
    def of(point: FixedPoint, layer: Tensor) -> "RoundTrip":
        vertices = Vertices(point.cell, layer.device)
        enlarged = vertices.enlarge(point.corner, point.edge, layer)
        kept = (point.weights > 0).to(layer.dtype)
        projectors = {2: as_matrix(point.right), 6: vertices.ahead(as_matrix(point.down), 1)}
        bases = {link: torch.linalg.qr(x).Q * kept[:, None] for link, x in projectors.items()}
        for link in (2, 3, 4, 6, 7, 0):
            carried = vertices.carry(enlarged, link, bases[link])
            bases[(link + 1) % 8] = torch.linalg.qr(carried).Q * kept[:, None]
        return RoundTrip(vertices, enlarged, [bases[n] for n in range(8)], (1 - kept).diag_embed())

    def inverse(self, link: int, dual: Tensor) -> Tensor:
        """The inverse of a link's matrix, as measured with the dual of the next basis."""
        core = dual.mT @ self.vertices.carry(self.enlarged, link, self.bases[link])
        return torch.linalg.inv(core + self.padding) - self.padding
