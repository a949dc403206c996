"""The effective operators H_q and N_q, applied to blocks of tensors B."""

from functools import cached_property

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.environments.contractions import Growth
from torchpeps.environments.fixed_point import Fields, FixedPoint, from_frames, in_frames
from torchpeps.environments.lagrangian import SecondDerivative, second_derivatives, stationary_point
from torchpeps.environments.paths import linearise
from torchpeps.environments.response import Response, Tally
from torchpeps.environments.step import LinearStep
from torchpeps.environments.wave import Wave
from torchpeps.environments.windows import LOG_NORM
from torchpeps.memory import Footprint, cache_block
from torchpeps.momenta import Momentum


class EffectiveOperators:
    """H_q and N_q on one environment. All that does not depend on q is computed once.

    Tensors B are rows [site, s, u, r, d, l], flattened; on a symmetric environment they are in
    the real form of `Wave`. `memory` is the budget in bytes for the vectors of one block.
    """

    def __init__(
        self, point: FixedPoint, terms: Tensor, frozen: bool, clip: float, memory: float
    ) -> None:
        self.point = point if point.symmetric else point.to(torch.complex128)
        self._terms, self._frozen, self._clip = terms.to(self.point.ket), frozen, clip
        footprint = Footprint.of((len(point.cell), *point.ket.shape[1:]), point.symmetric)
        self._most_vectors = max(int(memory / footprint.vector(point.chi)), 1)
        self._kernels: dict[bool, _Kernel] = {}
        self.setup = Tally()

    @cached_property
    def step(self) -> LinearStep:
        return linearise(self.point, self._frozen, self._clip)

    @cached_property
    def stationary_point(self) -> tuple[Tensor, Growth]:
        """The energy's gradient and the Lagrange multipliers."""
        return stationary_point(self.step, self._terms, defaults.MULTIPLIER_TOLERANCE, self.setup)

    def apply(
        self,
        q: Momentum,
        rows: Tensor,
        accuracy: float,
        tally: Tally,
        single: bool = False,
        norm_only: bool = False,
    ) -> tuple[Tensor, Tensor]:
        """H_q and N_q times each row. With `norm_only`, H_q is skipped and counts as zero."""
        if single not in self._kernels:
            self._kernels[single] = _Kernel(self.step, single)
        kernel = self._kernels[single]
        if not norm_only and not kernel.lagrangian:
            kernel.record(self._terms, self.stationary_point[1])
        tally.converged &= self.setup.converged
        point = kernel.step.point
        entries = 4 * len(point.cell) * point.edge[0].numel()
        most = min(self._most_vectors, cache_block(entries, point.ket))
        products = [
            kernel.apply(q, block.to(point.ket), accuracy, tally, norm_only)
            for block in rows.tensor_split(-(-len(rows) // most))
        ]
        h, n = (torch.cat(parts).to(rows) for parts in zip(*products, strict=True))
        return h, n


class _Kernel:
    """The recorded derivatives in one precision."""

    def __init__(self, step: LinearStep, single: bool) -> None:
        lower = torch.complex64 if step.point.ket.is_complex() else torch.float32
        self.step = step.to(lower) if single else step
        point = self.step.point
        self.norm = [SecondDerivative(point, LOG_NORM, [()] * len(point.cell), results=["bra"])]
        self._responses: dict[Momentum, list[Response]] = {}  # of the latest momentum
        self.lagrangian: list[SecondDerivative] = []

    def record(self, terms: Tensor, multipliers: Growth) -> None:
        like = self.step.point.ket
        lowered = Growth(*(multiplier.to(like) for multiplier in multipliers))
        self.lagrangian = second_derivatives(self.step, terms.to(like), lowered)

    def apply(
        self, q: Momentum, rows: Tensor, accuracy: float, tally: Tally, norm_only: bool
    ) -> tuple[Tensor, Tensor]:
        point = self.step.point
        if q not in self._responses:
            wave = Wave(point, q)
            self._responses = {q: [Response(self.step, w) for w in (wave, wave.for_bra())]}
        ket, bra = self._responses[q]
        tensors = rows.view(len(rows), len(point.cell), *point.ket.shape[1:]).transpose(0, 1)
        tangent = ket.to_ket(in_frames(tensors), accuracy, tally, with_projectors=not norm_only)

        def cotangent(parts: list[SecondDerivative]) -> Fields:
            total = Fields(*(field.new_zeros(field.shape) for field in tangent))
            for part in parts:
                part.add_to(total, tangent, ket.wave)
            return total

        def as_rows(frames: Tensor) -> Tensor:
            return from_frames(frames).transpose(0, 1).flatten(1).conj()

        n = as_rows(cotangent(self.norm).bra)
        if norm_only:
            return torch.zeros_like(n), n
        return as_rows(bra.pull_back(cotangent(self.lagrangian), accuracy, tally)[0]), n
