"""Sharing work between the ranks of a group, which meet only in a folder."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import torch.distributed as dist

from torchpeps import defaults
from torchpeps.io.archive import File
from torchpeps.io.runs import locked


class Running(NamedTuple):
    """How a long computation runs, which changes none of its numbers."""

    checkpoint: File | None
    progress: bool | None
    group: "dist.ProcessGroup | None"


def turns(
    names: list[str], is_saved: Callable[[str], bool], running: Running
) -> Iterator[tuple[str, int]]:
    """The pieces that this rank is to compute and save, each with how many are known to be done.

    A rank starts with its own share, and then takes whatever is free: pieces differ in cost, and a
    rank may die. It ends when all are saved. No rank waits in a collective call, which would time
    out.
    """
    pending = [name for name in names if not is_saved(name)]
    if running.group is None:
        yield from ((name, len(names) - len(pending) + n) for n, name in enumerate(pending))
        return
    if running.checkpoint is None:
        raise ValueError("the ranks of a group need a checkpoint folder that all can reach")
    own = set(names[running.group.rank() :: running.group.size()])
    pending = [x for x in pending if x in own] + [x for x in reversed(pending) if x not in own]
    while pending:
        for name in list(pending):
            with locked(Path(running.checkpoint) / f".{name}.lock") as free:
                if free:
                    if not is_saved(name):
                        yield name, len(names) - len(pending)
                    pending.remove(name)
        time.sleep(defaults.POLL_SECONDS * bool(pending))
