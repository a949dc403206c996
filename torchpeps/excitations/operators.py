"""The effective operators H_q and N_q, applied to blocks of tensors B."""

from collections.abc import Sequence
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
from torchpeps.environments.symmetries import LayerSwap, mirrored
from torchpeps.environments.wave import Wave
from torchpeps.environments.windows import LOG_NORM
from torchpeps.excitations.tangent import TangentSpace
from torchpeps.linalg.lobpcg import Blocks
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
        self.point = point.to(torch.promote_types(point.ket.dtype, terms.dtype))
        self._terms, self._frozen, self._clip = terms.to(self.point.ket), frozen, clip
        shape, real = (len(point.cell), *point.ket.shape[1:]), not self.point.ket.is_complex()
        footprint = Footprint.of(shape, point.symmetric, real)
        self._memory, self._vector_bytes = memory, footprint.vector(point.chi)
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
        kernel, products = self._kernel(single, norm_only, tally), []
        for block in self._blocks(rows, kernel, self._memory):
            tangent, n = kernel.respond(q, block, accuracy, tally, norm_only)
            h = torch.zeros_like(n) if norm_only else kernel.pull_back(q, tangent, accuracy, tally)
            products.append((h, n))
        h, n = (torch.cat(parts).to(rows) for parts in zip(*products, strict=True))
        return h, n

    def matrices(
        self, space: TangentSpace, accuracy: float, tally: Tally, single: bool
    ) -> tuple[Blocks, Blocks]:
        """H_q and N_q in each sector.

        The bra's responses are the ket's with the layers swapped. So if the budget holds them all,
        one solve for each column does the work of two.
        """
        identity, kernel = space.identity(), self._kernel(single, False, tally)
        rows, point = space.pack(identity), self.point
        entries = 4 * len(point.cell) * sum(field[0].numel() for field in point.background[:5])
        spare = self._memory - len(rows) * entries * kernel.lowered(rows[:0]).element_size()
        if spare < 0 or not self._swap.holds:
            h, n = self.apply(space.q, rows, accuracy, tally, single)
            return space.unpack(h, identity), space.unpack(n, identity)
        responses = kernel.lowered(rows[:0]).new_empty(len(rows), entries)
        h, norms = rows.new_zeros(len(identity), len(rows), len(rows)), []
        wave, stop = Wave(point, space.q), 0
        for block in self._blocks(rows, kernel, spare):
            start, stop = stop, stop + len(block)
            tangent, n = kernel.respond(space.q, block, accuracy, tally, norm_only=False)
            responses[start:stop] = _flattened(tangent, wave)
            cotangent = self._swap(kernel.cotangent(kernel.lagrangian, space.q, tangent))
            for matrix, parities in zip(h, space.parities, strict=True):
                part = _flattened(_in_sector(cotangent, parities), wave)
                matrix[start:stop, :stop] = part.conj() @ responses[:stop].mT
                matrix[:start, start:stop] = matrix[start:stop, :start].mH
            norms.append(n)
        blocks = [matrix[: len(x), : len(x)] for matrix, x in zip(h, identity, strict=True)]
        return blocks, space.unpack(torch.cat(norms).to(rows), identity)

    @cached_property
    def _swap(self) -> LayerSwap:
        return LayerSwap(self.point)

    def _kernel(self, single: bool, norm_only: bool, tally: Tally) -> "_Kernel":
        if single not in self._kernels:
            self._kernels[single] = _Kernel(self.step, single)
        kernel = self._kernels[single]
        if not norm_only and not kernel.lagrangian:
            kernel.record(self._terms, self.stationary_point[1])
        tally.converged &= self.setup.converged
        return kernel

    def _blocks(self, rows: Tensor, kernel: "_Kernel", memory: float) -> Sequence[Tensor]:
        rows = kernel.lowered(rows)
        cached = cache_block(4 * len(self.point.cell) * self.point.edge[0].numel(), rows)
        most = min(max(int(memory / self._vector_bytes), 1), cached)
        return rows.tensor_split(-(-len(rows) // most))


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
        multipliers = Growth(*(multiplier.to(like) for multiplier in multipliers))
        self.lagrangian = second_derivatives(self.step, terms.to(like), multipliers)

    def lowered(self, rows: Tensor) -> Tensor:
        dtype = self.step.point.ket.dtype
        return rows.to(dtype.to_complex() if rows.is_complex() else dtype)

    def respond(
        self, q: Momentum, rows: Tensor, accuracy: float, tally: Tally, norm_only: bool
    ) -> tuple[Fields, Tensor]:
        """The environment's response to each row in the ket, and N_q times the row."""
        point, ket = self.step.point, self._at(q)[0]
        tensors = rows.view(len(rows), len(point.cell), *point.ket.shape[1:]).transpose(0, 1)
        kets = ket.wave.split(in_frames(tensors))
        tangent = ket.to_ket(kets, accuracy, tally, with_projectors=not norm_only)
        return tangent, _as_rows(self.cotangent(self.norm, q, tangent).bra, ket.wave)

    def pull_back(self, q: Momentum, tangent: Fields, accuracy: float, tally: Tally) -> Tensor:
        """H_q times the rows with this response."""
        bra, cotangent = self._at(q)[1], self.cotangent(self.lagrangian, q, tangent)
        return _as_rows(bra.pull_back(cotangent, accuracy, tally)[0], bra.wave)

    def cotangent(self, parts: list[SecondDerivative], q: Momentum, tangent: Fields) -> Fields:
        total = Fields(*(field.new_zeros(field.shape) for field in tangent))
        for part in parts:
            part.add_to(total, tangent, self._at(q)[0].wave)
        return total

    def _at(self, q: Momentum) -> list[Response]:
        """The responses to the ket and to the bra."""
        if q not in self._responses:
            wave = Wave(self.step.point, q)
            self._responses = {q: [Response(self.step, w) for w in (wave, wave.for_bra())]}
        return self._responses[q]


def _as_rows(cotangents: Tensor, wave: Wave) -> Tensor:
    return from_frames(wave.join(cotangents.conj())).transpose(0, 1).flatten(1)


def _flattened(changes: Fields, wave: Wave) -> Tensor:
    """One row for each entry of the batch, without the bra."""
    return torch.cat([wave.join(field).transpose(0, 1).flatten(1) for field in changes[:5]], dim=1)


def _in_sector(changes: Fields, parities: dict[int, int]) -> Fields:
    for axis, sign in parities.items():
        pairs = zip(changes, mirrored(changes, axis), strict=True)
        changes = Fields(*(torch.add(field, image, alpha=sign).div_(2) for field, image in pairs))
    return changes
