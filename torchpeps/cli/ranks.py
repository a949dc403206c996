"""The processes of one run: a single one, or those that torchrun or srun starts."""

import os
import signal
import socket
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

from torchpeps.io.runs import locked
from torchpeps.runtime import slurm
from torchpeps.runtime.checks import available
from torchpeps.runtime.memory import budget
from torchpeps.runtime.progress import logger

_MEETING_MINUTES = 10  # for all of Slurm's tasks to start


class Ranks(NamedTuple):
    group: "dist.ProcessGroup | None"
    device: torch.device
    sharing: int = 1  # how many ranks use this GPU

    @property
    def first(self) -> bool:
        return self.group is None or self.group.rank() == 0

    def memory(self, given: str | None) -> float | str | None:
        """This rank's budget."""
        return given or (budget(None, self.device) / self.sharing if self.sharing > 1 else None)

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
def ranks(device: str, folder: Path, alone: bool) -> Iterator[Ranks]:
    """Those of a job, which has the folder to itself while it runs."""
    with _team(device, folder, alone) as team, ExitStack() as held:
        if not team.once(lambda: held.enter_context(_holding(folder))):
            raise ValueError(
                f"{folder} is in use by another job; wait for it, or choose another --out"
            )
        yield team


@contextmanager
def _holding(folder: Path) -> Iterator[bool]:
    new = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with locked(folder / ".lock") as free:
            yield free
    finally:
        with suppress(OSError):  # a job that wrote nothing leaves nothing
            for path in new:
                path.rmdir()


@contextmanager
def _team(device: str, folder: Path, alone: bool) -> Iterator[Ranks]:
    """Only small messages pass between ranks, so gloo serves GPUs as well."""
    torchrun = "WORLD_SIZE" in os.environ and "RANK" in os.environ
    size = int(os.environ["WORLD_SIZE"]) if torchrun else slurm.tasks()
    local = int(os.environ.get("LOCAL_RANK" if torchrun else "SLURM_LOCALID", 0))
    if device == "cuda" and size > 1:  # a task may see one GPU, or fewer than the node has tasks
        device = f"cuda:{local % max(torch.cuda.device_count(), 1)}"
    own = available(device)
    if size == 1 or alone:
        yield Ranks(None, own)
        return
    try:
        _meet(size, torchrun)
    except RuntimeError as error:
        raise ConnectionError(
            f"the {size} ranks did not meet: {str(error).splitlines()[0]}"
        ) from None
    try:
        # Tasks with folders of their own are jobs of their own.
        together = torchrun or _alike(str(folder.resolve()), size) == size
        yield Ranks(dist.group.WORLD if together else None, own, _sharing(own, size))
    except RuntimeError as error:
        if "gloo" not in str(error).lower():
            raise
        raise ConnectionError(
            "another rank has stopped; the same command goes on from here"
        ) from None
    finally:
        dist.destroy_process_group()


def _meet(size: int, torchrun: bool) -> None:
    """torch waits without returning to Python, so signals act as the system has them meanwhile."""
    patience, wait = timedelta(days=30), timedelta(minutes=_MEETING_MINUTES)
    handlers = {x: signal.signal(x, signal.SIG_DFL) for x in (signal.SIGINT, signal.SIGTERM)}
    try:
        if torchrun:
            dist.init_process_group("gloo", timeout=patience)  # they wait for the ground state
            return
        logger.info("waiting for all %d tasks of this step; --alone runs without them", size)
        rank = int(os.environ["SLURM_PROCID"])
        store = dist.TCPStore(*slurm.meeting_place(), size, rank == 0, wait)  # type: ignore[attr-defined]
        dist.init_process_group("gloo", store=store, rank=rank, world_size=size, timeout=patience)
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _sharing(device: torch.device, size: int) -> int:
    if device.type != "cuda":
        return 1
    properties, visible = (
        torch.cuda.get_device_properties(device),
        os.environ.get("CUDA_VISIBLE_DEVICES"),
    )
    return _alike(
        (socket.gethostname(), str(getattr(properties, "uuid", (visible, device.index)))), size
    )


def _alike(own: Any, size: int) -> int:
    """How many ranks have the same."""
    everyone: list[Any] = [None] * size
    dist.all_gather_object(everyone, own)
    return everyone.count(own)
