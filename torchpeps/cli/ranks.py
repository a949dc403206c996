"""The processes of one run: a single one, or those that torchrun starts."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

from torchpeps.checks import available


class Ranks(NamedTuple):
    group: "dist.ProcessGroup | None"
    device: torch.device

    @property
    def first(self) -> bool:
        return self.group is None or self.group.rank() == 0

    def once(self, work: Callable[[], Any]) -> Any:
        """Let the first rank do it while the others wait, and hand its result to all."""
        result = [work() if self.first else None]
        if self.group is not None:
            dist.broadcast_object_list(result, 0, self.group)
        return result[0]

    def meet(self) -> None:
        if self.group is not None:
            dist.barrier(self.group)


@contextmanager
def ranks(device: str) -> Iterator[Ranks]:
    """Only small messages pass between ranks, so gloo serves GPUs as well."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield Ranks(None, available(device))
        return
    own = available(f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if device == "cuda" else device)
    dist.init_process_group("gloo", timeout=timedelta(days=30))  # they wait for the ground state
    try:
        yield Ranks(dist.group.WORLD, own)
    except RuntimeError as error:
        if "gloo" not in str(error).lower():
            raise
        raise ConnectionError(
            "another rank has stopped; the same command goes on from here"
        ) from None
    finally:
        dist.destroy_process_group()
