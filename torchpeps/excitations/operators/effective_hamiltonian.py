"""The effective operators H_q, N_q and K_q, applied to blocks of tensors B."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.contraction.diagrams import Growth
from torchpeps.contraction.fixed_point import Fields, FixedPoint, from_frames, in_frames
from torchpeps.contraction.terms import Terms
from torchpeps.contraction.windows import LOG_NORM, metric_roots
from torchpeps.geometry.momenta import Momentum
from torchpeps.linalg.subspaces import seeded_normal
from torchpeps.response.channel_sums import Response, Tally
from torchpeps.response.commutators import Commutators
from torchpeps.response.derivatives import linearise
from torchpeps.response.lagrangian import second_derivatives, stationary_point
from torchpeps.response.layer_swap import LayerSwap
from torchpeps.response.linear_step import Layer, LinearStep, lowered
from torchpeps.response.plane_wave import Wave
from torchpeps.response.second_derivative import SecondDerivative
from torchpeps.runtime.memory import Footprint, cache_block, is_out_of_memory
from torchpeps.runtime.progress import logger

_PROBE_RESIDUAL = 1e-5  # of the solves that compare the two precisions
_SINGLE_MISS = defaults.ROUGH_TOLERANCE / 10  # eigenvalues of N down to that tolerance are in use


class EffectiveOperators:
    """H_q and N_q on one environment. All that does not depend on q is computed once.

    Tensors B are rows [site, s, u, r, d, l], flattened; on a symmetric environment they are in
    the real form of `Wave`. `memory` is the budget in bytes for responses and their solves.

    With `with_k` every product also gives K_q·B. With B in the ket at q and B' in the ket at -q,
    the energy's second derivative is B'ᵀ·K_q·B. `generators` are those of `commutators`.
    """

    def __init__(
        self,
        point: FixedPoint,
        terms: Terms,
        frozen: bool,
        clip: float,
        memory: float,
        generators: Tensor | None = None,
        with_k: bool = False,
    ) -> None:
        self.point = point.to(torch.promote_types(point.ket.dtype, terms.dtype))
        self._terms, self._frozen, self._clip = terms.to(self.point.ket), frozen, clip
        shape, real = (len(point.cell), *point.ket.shape[1:]), not self.point.ket.is_complex()
        footprint = Footprint.of(shape, point.symmetric, real, terms.load(shape[-1]))
        self.memory, self._vector_bytes = memory, footprint.vector(point.chi)
        self._derivative_bytes = footprint.second_derivative(point.chi)
        self._kernels: dict[bool, Kernel] = {}
        self.setup, self.generators, self.with_k = Tally(), generators, with_k

    def __getstate__(self) -> dict[str, Any]:
        """Recorded derivatives can be neither pickled nor copied, and are soon recorded again."""
        return vars(self) | {"_kernels": {}}

    @cached_property
    def step(self) -> LinearStep:
        return linearise(self.point, self._frozen, self._clip)

    @cached_property
    def stationary_point(self) -> tuple[Tensor, Growth]:
        """The energy's gradient and the Lagrange multipliers."""
        return stationary_point(self.step, self._terms, defaults.MULTIPLIER_TOLERANCE, self.setup)

    @property
    def gradient_norm(self) -> float:
        """Per site."""
        return float(self.stationary_point[0].norm()) / len(self.point.cell) ** 0.5

    def apply(
        self,
        q: Momentum,
        rows: Tensor,
        accuracy: float,
        tally: Tally,
        single: bool = False,
        norm_only: bool = False,
    ) -> list[Tensor]:
        """H_q, N_q and perhaps K_q times each row. With `norm_only`, H_q counts as zero."""
        kernel, products = self.kernel(single, norm_only, tally), list[list[Tensor]]()
        inputs, done = lowered(rows, kernel.step.point.ket.dtype), 0
        while done < len(rows):
            block = self.blocks(inputs[done:], self.memory, kernel)[0]
            with self.halving(len(block), kernel):
                products.append(kernel.apply(q, block, accuracy, tally, norm_only))
                done += len(block)
        return [torch.cat(parts).to(rows) for parts in zip(*products, strict=True)]

    @cached_property
    def commutators(self) -> Commutators:
        """Of the generators, in double precision."""
        assert self.generators is not None
        return Commutators(self.step, self._terms, self.generators)

    @cached_property
    def resolves_single(self) -> bool:
        """Whether float32 will do for rough products, by one product with N in each type.

        They agree to 1e-4 for most states, and less well where the tensor's entries cancel.
        """
        point, (roots, weights) = self.point, metric_roots(self.point)
        roots, tensors = roots * (weights > defaults.METRIC_FLOOR)[:, None], point.ket[: len(roots)]
        probe = seeded_normal(tensors.flatten(2).shape, tensors, seed=0) / tensors.numel() ** 0.5
        row = (probe @ roots.mT).view(1, -1)
        row = row if point.symmetric else row + 0j
        single, double = (
            self.apply(defaults.GENERIC_MOMENTUM, row, _PROBE_RESIDUAL, Tally(), x, True)[1]
            for x in (True, False)
        )
        miss = (single - double).view(probe.shape) @ roots.conj().to(row)
        return float(miss.norm()) < _SINGLE_MISS

    @contextmanager
    def halving(self, vectors: int, kernel: "Kernel") -> Iterator[None]:
        """If a block of so many vectors runs out of memory, go on with half the budget."""
        try:
            yield
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error) or (vectors == 1 and kernel.batch == 1):
                raise
            used = max(vectors * self._vector_bytes, kernel.batch * self._derivative_bytes)
            self.memory = min(self.memory, used) / 2
            logger.info("out of memory; going on with a budget of %.2g GB", self.memory / 1e9)
            kernel.forget()

    @cached_property
    def swap(self) -> LayerSwap:
        return LayerSwap(self.step)

    def kernel(self, single: bool, norm_only: bool, tally: Tally) -> "Kernel":
        """The derivatives that a product needs, recorded when they are first used."""
        if single not in self._kernels:
            self._kernels[single] = Kernel(self.step, single, self.with_k)
        kernel = self._kernels[single]
        if not norm_only and not kernel.lagrangian:
            kernel.record(self._terms, self.stationary_point[1])
        tally.converged &= self.setup.converged
        return kernel

    def blocks(self, rows: Tensor, memory: float, kernel: "Kernel") -> Sequence[Tensor]:
        """The rows in blocks that fit the cache and half of these bytes.

        The other half is for the kernel's second derivatives, whose batch this sets.
        """
        frames = 4 * len(self.point.cell)
        cached = cache_block(frames * self.point.edge[0].numel(), rows)
        most = min(max(int(memory / 2 / self._vector_bytes), 1), cached, len(rows))
        kernel.batch = min(max(int(memory / 2 / self._derivative_bytes), 1), 2 * frames * most)
        return rows.tensor_split(-(-len(rows) // most))


class Kernel:
    """The recorded derivatives in one precision."""

    def __init__(self, step: LinearStep, single: bool, with_k: bool) -> None:
        self._layers: list[Layer] = ["bra", "ket"] if with_k else ["bra"]
        lower = torch.complex64 if step.point.ket.is_complex() else torch.float32
        self.step = step.to(lower) if single else step
        copies = [()] * len(step.point.cell)
        self.norm = [SecondDerivative.recorded(self.step, LOG_NORM, copies, results=["bra"])]
        self._responses: dict[Momentum, list[Response]] = {}  # of the latest q, and of -q
        self.lagrangian: list[SecondDerivative] = []
        self.batch = 1  # how many entries a second derivative takes at once

    def forget(self) -> None:
        """Drop the adjoints that were recorded for a block's size."""
        self._responses = {}

    def apply(
        self, q: Momentum, rows: Tensor, accuracy: float, tally: Tally, norm_only: bool
    ) -> list[Tensor]:
        tangent, n = self.respond(q, rows, accuracy, tally, norm_only)
        h, *k = [0 * n] if norm_only else self.pull_back(q, tangent, accuracy, tally)
        return [h, n, *k]

    def record(self, terms: Terms, multipliers: Growth) -> None:
        like = self.step.point.ket
        multipliers = Growth(*(multiplier.to(like) for multiplier in multipliers))
        self.lagrangian = second_derivatives(self.step, terms.to(like), multipliers, self._layers)

    def respond(
        self, q: Momentum, rows: Tensor, accuracy: float, tally: Tally, norm_only: bool
    ) -> tuple[Fields, Tensor]:
        """The environment's response to each row in the ket, and N_q times the row."""
        point, ket = self.step.point, self._at(q)[0]
        tensors = rows.view(len(rows), len(point.cell), *point.ket.shape[1:]).transpose(0, 1)
        kets = ket.wave.split(in_frames(tensors))
        tangent = ket.to_ket(kets, accuracy, tally, with_projectors=not norm_only)
        return tangent, _as_rows(self.cotangent(self.norm, q, tangent).bra, ket.wave)

    def pull_back(
        self, q: Momentum, tangent: Fields, accuracy: float, tally: Tally
    ) -> list[Tensor]:
        """H_q and perhaps K_q times the rows with this response."""
        bra, cotangent = self._at(q)[1], self.cotangent(self.lagrangian, q, tangent)
        return [_as_rows(x, bra.wave) for x in bra.pull_back(cotangent, accuracy, tally)[0]]

    def cotangent(self, parts: list[SecondDerivative], q: Momentum, tangent: Fields) -> Fields:
        total = Fields(*(field.new_zeros(field.shape) for field in tangent))
        for part in parts:
            part.add_to(total, tangent, self._at(q)[0].wave, self.batch)
        return total

    def _at(self, q: Momentum) -> list[Response]:
        """The responses to the ket and to the bra."""
        if q not in self._responses:
            wave = Wave(self.step.point, q)
            self._responses = {p: x for p, x in self._responses.items() if p == (-q[0], -q[1])}
            self._responses[q] = [
                Response(self.step, w, self._layers) for w in (wave, wave.for_bra())
            ]
        return self._responses[q]


def _as_rows(cotangents: Tensor, wave: Wave) -> Tensor:
    return from_frames(wave.join(cotangents.conj())).transpose(0, 1).flatten(1)
