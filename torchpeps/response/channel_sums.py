"""The environment's first-order response to a plane wave, and the adjoint of that response."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.contraction.diagrams import Growth
from torchpeps.contraction.fixed_point import Fields
from torchpeps.linalg.derivatives import Adjoint
from torchpeps.linalg.krylov import LinearMap, gmres
from torchpeps.response.linear_step import Layer, LinearStep
from torchpeps.response.plane_wave import Wave

_GMRES_STEPS = 300


@dataclass
class Tally:
    """What the linear solves of one computation took, and whether all of them converged."""

    steps: int = 0
    converged: bool = True

    def solve(
        self, step: LinearMap, source: Tensor, tolerance: float, contracting: bool = False
    ) -> Tensor:
        """The rows x = step(x) + source, by GMRES."""
        limits = defaults.GMRES_RESTART, _GMRES_STEPS
        solution = gmres(step, source, tolerance, *limits, contracting)
        self.steps += solution.steps
        self.converged &= solution.converged
        return solution.vectors


class Response:
    """Sums the linearised step over all distances, by GMRES: the paper's channel sums.

    `layers` are those that `pull_back` reaches. They share its solve.
    """

    def __init__(self, step: LinearStep, wave: Wave, layers: Sequence[Layer] = ("bra",)) -> None:
        self.step, self.wave, self._layers = step, wave, layers
        self._like, weights = zip(*step.unknowns(), strict=True)
        self._weights = [weight.repeat_interleave(wave.parts, 0)[:, None] for weight in weights]
        self._adjoints: dict[int, tuple[Adjoint, Adjoint, Adjoint]] = {}

    def to_ket(
        self, kets: Tensor, tolerance: float, tally: Tally, with_projectors: bool = True
    ) -> Fields:
        """The change of every tensor that follows from changes [frame, batch, ...] of the ket."""
        step, wave = self.step, self.wave
        source = step.source(kets, "ket")
        unknowns = self._solve(
            lambda *parts: step.truncate(wave, step.grow(wave, *parts)),
            step.truncate(wave, source),
            self._weights,
            tolerance,
            tally,
        )
        right = down = torch.zeros_like(source.right)
        if with_projectors:
            growth = Growth(*map(torch.add, step.grow(wave, *unknowns), source))
            right, down = step.projectors(*step.truncate(wave, growth)[2:])
        return Fields(unknowns[0], unknowns[1], right, down, kets, torch.zeros_like(kets))

    def pull_back(
        self, cotangent: Fields, tolerance: float, tally: Tally
    ) -> tuple[list[Tensor], Growth]:
        """The adjoint of the response to each layer.

        Returns their total cotangents, and that of the grown tensors: the Lagrange multipliers.
        """
        back_grow, back_truncate, back_ends = self._recorded(cotangent.bra)
        direct = [cotangent.corner, cotangent.edge]
        projectors = back_ends(cotangent.right, cotangent.down)[len(self._layers) :]
        through_projectors = back_truncate(*map(torch.zeros_like, direct), *projectors)
        unknowns = self._solve(
            lambda *parts: back_grow(*back_truncate(*parts)),
            list(map(torch.add, direct, back_grow(*through_projectors))),
            [1 / weight for weight in self._weights],
            tolerance,
            tally,
        )
        growth = Growth(*back_truncate(*unknowns, *projectors))
        pulled = zip(
            self._layers, back_ends(cotangent.right, cotangent.down, *growth), strict=False
        )
        return [getattr(cotangent, layer) + part for layer, part in pulled], growth

    def _zeros(self, batch: Tensor) -> list[Tensor]:
        """Unknowns for a batch [frame, batch, ...]."""
        return [
            like.new_zeros(self.wave.parts * len(like), batch.shape[1], *like.shape[1:])
            for like in self._like
        ]

    def _recorded(self, bras: Tensor) -> tuple[Adjoint, Adjoint, Adjoint]:
        """The adjoints of the step's two halves, and of what comes before and after the solve."""
        if bras.shape[1] not in self._adjoints:
            step, wave, unknowns = self.step, self.wave, self._zeros(bras)
            back_grow = Adjoint(lambda *parts: step.grow(wave, *parts), unknowns)
            back_truncate = Adjoint(
                lambda *parts: step.truncate(wave, Growth(*parts)), back_grow.outputs
            )
            back_ends = Adjoint(
                self._ends, [bras] * len(self._layers) + [*back_truncate.outputs[2:]]
            )
            self._adjoints = {bras.shape[1]: (back_grow, back_truncate, back_ends)}
        return self._adjoints[bras.shape[1]]

    def _ends(self, *tensors: Tensor) -> list[Tensor]:
        """The projectors' changes and the source, from changes of the layers and the rows."""
        sources = map(self.step.source, tensors, self._layers)
        source = [reduce(torch.add, parts) for parts in zip(*sources, strict=True)]
        return [*self.step.projectors(*tensors[len(self._layers) :]), *source]

    def _solve(
        self,
        iterate: Callable[..., Sequence[Tensor]],
        source: Sequence[Tensor],
        weights: Sequence[Tensor],
        tolerance: float,
        tally: Tally,
    ) -> list[Tensor]:
        """Solve x = iterate(x) + source for the unknowns x, in the norm with these weights."""
        shapes = [part.transpose(0, 1).shape for part in source[: len(weights)]]
        sizes = [shape[1:].numel() for shape in shapes]
        inverses = [1 / weight for weight in weights]

        def views(rows: Tensor) -> list[Tensor]:
            parts = zip(rows.split(sizes, dim=1), shapes, strict=True)
            return [part.view(shape).transpose(0, 1) for part, shape in parts]

        def pack(parts: Sequence[Tensor]) -> Tensor:
            rows = parts[0].new_empty(shapes[0][0], sum(sizes))
            for part, weight, view in zip(parts, weights, views(rows), strict=False):
                torch.mul(part, weight, out=view)
            return rows

        def unpack(rows: Tensor) -> list[Tensor]:
            return [
                torch.mul(view, inverse, out=view.new_empty(view.shape))
                for view, inverse in zip(views(rows), inverses, strict=True)
            ]

        return unpack(tally.solve(lambda x: pack(iterate(*unpack(x))), pack(source), tolerance))
