"""How much memory a computation needs, and the block sizes that follow."""

import os
import re
from bisect import bisect_right
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchpeps import defaults


def cache_block(entries: int, like: Tensor) -> int:
    """How many items, each with this many entries, to contract at once.

    On a CPU, temporaries beyond a few megabytes leave the cache and are paged in afresh each time,
    which costs more than their arithmetic. A GPU wants all the work at once.
    """
    if like.device.type != "cpu":
        return 2**30
    return max(defaults.CACHE_BYTES // (entries * like.element_size()), 1)


def budget(memory: float | str | None, device: torch.device) -> float:
    """Bytes from a number or a text such as "6GB"; by default most of what the device has free."""
    if memory is None:
        return defaults.MEMORY_SHARE * _free(device)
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
    window: int = 2  # sites

    @staticmethod
    def of(shape: Sequence[int], symmetric: bool, real: bool, window: int = 2) -> "Footprint":
        """For site tensors of the shape [site, d, D, ...]."""
        sites, d, D = shape[:3]
        return Footprint(d, D, 1 if symmetric else 4 * sites, 8 if real else 16, window)

    def environment(self, chi: int) -> float:
        return self.frames * self.entry_bytes * (8 + 2 * self.d) * chi**2 * self.D**4

    def gradient(self, chi: int) -> float:
        return self.environment(chi) + self._graphs(chi) / 2

    def excitation(self, chi: int) -> float:
        """With one vector at a time."""
        size = max(self.frames // 4, 1) * self.d * self.D**4
        dense = 12 * self._wave_bytes * size**2
        return self.environment(chi) + 2 * self._graphs(chi) + self.vector(chi) + dense

    def levels(self, chi: int, second_chi: int | None) -> float:
        """With the second χ, at which half the precision is enough."""
        second = defaults.second_chi(chi) if second_chi is None else second_chi
        return self.excitation(chi) + self.excitation(second) / 2

    def vector(self, chi: int) -> float:
        """What each further vector of a block adds."""
        krylov = 4 * (defaults.GMRES_RESTART + 30) * chi**2 * self.D**2
        passing = self.frames * 12 * chi**2 * self.D**4
        return self._wave_bytes * (max(self.frames // 4, 1) * krylov + passing)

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
        open_legs = {1: 0, 2: 5 * self.d**2, 4: 3 * self.d**4 + 8 * self.d**2}[self.window]
        copies = self.frames * (12 + 8 * self.d) + max(self.frames // self.window, 1) * open_legs
        return self.entry_bytes * copies * chi**2 * self.D**4


def _free(device: torch.device) -> float:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    sharing = int(os.environ.get("LOCAL_WORLD_SIZE", 1))  # torchrun's processes on this node
    return min([_free_host_memory(), *_job_limits()]) / sharing


def _job_limits() -> list[int]:
    """What control groups allow this process, which is how batch systems limit a job."""
    root, membership = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
    groups = re.findall(r"^0::/(.*)", membership.read_text(), re.M) if membership.exists() else []
    folders = [folder for group in groups for folder in (Path(group), *Path(group).parents)]
    files = [file for folder in folders if (file := root / folder / "memory.max").exists()]
    return [int(text) for file in files if (text := file.read_text().strip()).isdigit()]


def _free_host_memory() -> float:
    try:
        match = re.search(r"MemAvailable:\s*(\d+) kB", Path("/proc/meminfo").read_text())
        if match:
            return 1024 * int(match[1])
    except OSError:
        pass
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2
    return defaults.ASSUMED_MEMORY
