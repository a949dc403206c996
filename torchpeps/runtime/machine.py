"""How much memory this process may still take."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

import torch

from torchpeps.runtime import slurm

_ASSUMED_MEMORY = 8e9  # where the system does not tell

# For each version of control groups: its line, its folder, its limit, its use, and its cache.
_CONTROL_GROUPS = [
    (r"^0::/(.*)", "", "memory.max", "memory.current", "inactive_file"),
    (
        r"^\d+:(?:\w+,)*memory(?:,\w+)*:/(.*)",
        "memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        "total_inactive_file",
    ),
]


def free_memory(device: torch.device, root: Path = Path("/")) -> float:
    """In bytes. The processes of a job on one node share the host's evenly."""
    if device.type == "cuda":
        index = torch.cuda.current_device() if device.index is None else device.index
        cached = torch.cuda.memory_reserved(index) - torch.cuda.memory_allocated(index)
        return torch.cuda.mem_get_info(index)[0] + cached  # torch 2.4 needs the index
    sharing = int(os.environ.get("LOCAL_WORLD_SIZE", 0)) or slurm.tasks_on_a_node()
    shared = min([_free_on_host(root), *_free_in_job(root)]) / sharing
    if granted := slurm.memory_of_a_node():  # Slurm may watch it without a control group
        used = 1024 * _number(root / "proc/self/status", r"^VmRSS:\s*(\d+)")
        shared = min(shared, granted / sharing - used)
    return max(min([shared, *_free_addresses(root)]), 0)


def _free_on_host(root: Path) -> float:
    if available := _number(root / "proc/meminfo", r"MemAvailable:\s*(\d+) kB"):
        return 1024 * available
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2
    return _ASSUMED_MEMORY


def _free_in_job(root: Path) -> Iterator[int]:
    """What each of this process's control groups has left: a batch system's limit."""
    membership = _text(root / "proc/self/cgroup")
    for line, controller, limit_name, used_name, cache_name in _CONTROL_GROUPS:
        for group in map(Path, re.findall(line, membership, re.MULTILINE)):
            for folder in (
                root / "sys/fs/cgroup" / controller / x for x in (group, *group.parents)
            ):
                if limit := _number(folder / limit_name):
                    cache = _number(folder / "memory.stat", rf"^{cache_name} (\d+)")
                    yield limit - max(_number(folder / used_name) - cache, 0)


def _free_addresses(root: Path) -> Iterator[int]:
    """What `ulimit -v` and `ulimit -d` leave."""
    for limit_name, used_name in ("address space", "VmSize"), ("data size", "VmData"):
        if limit := _number(root / "proc/self/limits", rf"^Max {limit_name}\s+(\d+)"):
            yield limit - 1024 * _number(root / "proc/self/status", rf"^{used_name}:\s*(\d+)")


def _number(file: Path, pattern: str = r"^(\d+)") -> int:
    """0 if there is none."""
    match = re.search(pattern, _text(file), re.MULTILINE)
    return int(match[1]) if match else 0


def _text(file: Path) -> str:
    try:
        return file.read_text()
    except OSError:
        return ""
