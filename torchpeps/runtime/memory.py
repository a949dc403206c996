"""How much memory a computation needs, and the block sizes that follow."""

import re
from bisect import bisect_right
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.runtime.machine import free_memory

_CACHE_BYTES = 4_000_000
_GPU_BLOCK_BYTES = 2**30


def cache_block(entries: int, like: Tensor) -> int:
    """How many items, each with this many entries, to contract at once.

    On a CPU, temporaries beyond a few megabytes leave the cache and are paged in afresh each time,
    which costs more than their arithmetic. A GPU wants far more work at once.
    """
    return max(block_bytes(like.device) // (entries * like.element_size()), 1)


def block_bytes(device: torch.device) -> int:
    return _CACHE_BYTES if device.type == "cpu" else _GPU_BLOCK_BYTES


def is_out_of_memory(error: BaseException) -> bool:
    exhausted = isinstance(error, MemoryError | torch.cuda.OutOfMemoryError)
    phrases = r"can't allocate memory|out of memory|_STATUS_ALLOC_FAILED"
    return exhausted or (isinstance(error, RuntimeError) and bool(re.search(phrases, str(error))))


def budget(memory: float | str | None, device: torch.device) -> float:
    """Bytes from a number or a text such as "6GB"; by default most of what the device has free."""
    if memory is None:
        return defaults.MEMORY_SHARE * free_memory(device)
    match = re.fullmatch(r"\s*([\d.]+(?:e\+?\d+)?)\s*(?:([kmgt])(i?))?b?\s*", str(memory).lower())
    if not match or float(match[1]) <= 0:
        raise ValueError(
            f'memory must be a number of bytes or a size such as "6GB"; got {memory!r}'
        )
    return float(match[1]) * float(1024 if match[3] else 1000) ** " kmgt".index(match[2] or " ")


class Footprint(NamedTuple):
    """Estimates of peak memory in bytes, for a state of this size.

    The coefficients count the live tensors with χ²D⁴ and with χ²D² entries. They are within 10%
    of the C4v peaks that benchmarks/scaling.py measures.
    """

    d: int
    D: int
    frames: int  # that have a background of their own
    entry_bytes: int
    load: float  # of the energy's windows, as `Terms.load` counts it

    @staticmethod
    def of(shape: Sequence[int], symmetric: bool, real: bool, load: float = 0) -> "Footprint":
        """For site tensors of the shape [site, d, D, ...]."""
        sites, d, D = shape[:3]
        return Footprint(d, D, 1 if symmetric else 4 * sites, 8 if real else 16, load)

    def environment(self, chi: int) -> float:
        return self.frames * self.entry_bytes * (8 + 2 * self.d) * chi**2 * self.D**4

    def gradient(self, chi: int) -> float:
        return self.environment(chi) + self._graphs(chi) / 2

    def excitation(self, chi: int) -> float:
        """With one vector at a time."""
        size = max(self.frames // 4, 1) * self.d * self.D**4
        dense = 12 * self._wave_bytes * size**2
        return (
            self.environment(chi) + 2 * self._graphs(chi) + self.vector(chi, at_once=False) + dense
        )

    def levels(self, chi: int, second_chi: int | None) -> float:
        """With the second χ, at which half the precision is enough."""
        second = defaults.second_chi(chi) if second_chi is None else second_chi
        return self.excitation(chi) + self.excitation(second) / 2

    def second_derivative(self, chi: int) -> float:
        """What each entry of a batch adds while one copy of a window or of the step takes it."""
        return self.entry_bytes * max(16 + 6 * self.d, self.load) * chi**2 * self.D**4

    def vector(self, chi: int, at_once: bool = True) -> float:
        """What each vector of a block adds. A GPU contracts all its frames `at_once`."""
        krylov = 4 * (defaults.GMRES_RESTART + 30) * chi**2 * self.D**2
        copies = max(self.frames, 4) * (6 + 2 * self.d) if at_once else 12 * self.frames
        return self._wave_bytes * (max(self.frames // 4, 1) * krylov + copies * chi**2 * self.D**4)

    def require(self, need: Callable[[int], float], chi: int, available: float) -> None:
        """Refuse a job that cannot fit, and name the χ that would."""
        if need(chi) > available:
            fitting = bisect_right(range(1, chi), available, key=need)
            advice = f"chi = {fitting} would fit" if fitting else "no chi would fit"
            raise MemoryError(
                f"D = {self.D} with chi = {chi} needs about {need(chi) / 1e9:.3g} GB, but the "
                f"memory budget is {available / 1e9:.3g} GB; {advice}"
            )

    @property
    def _wave_bytes(self) -> int:
        """Of an entry of a plane wave, which only the C4v path keeps real."""
        return 8 if self.frames == 1 else 16

    def _graphs(self, chi: int) -> float:
        """The recorded derivatives of the constraints and of the energy's window."""
        copies = self.frames * (12 + 8 * self.d) + max(self.frames / 4, 1 / 2) * self.load
        return self.entry_bytes * copies * chi**2 * self.D**4
