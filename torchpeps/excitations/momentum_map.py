"""A function at many momenta, whose values are saved as soon as they are known.

The ranks of a group share the momenta, and meet only in the folder. A value does not depend on
which others came before, or on who computes it.
"""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchpeps.excitations.recipe import digest
from torchpeps.geometry.momenta import Momentum
from torchpeps.io import archive, runs
from torchpeps.io.archive import File
from torchpeps.runtime.progress import Progress
from torchpeps.runtime.workers import Workers

_POLL_SECONDS = 0.1  # while other ranks finish the last momenta


class Running(NamedTuple):
    """How a long computation runs, which changes none of its numbers."""

    checkpoint: File | None
    progress: bool | None
    group: "dist.ProcessGroup | None"
    workers: Workers
    shared_folder: Path | None = None  # for all calls on one object that name no checkpoint

    def folder_for(self, key: Mapping[str, Any]) -> Path | None:
        if self.checkpoint is not None:
            return Path(self.checkpoint)
        return self.shared_folder and self.shared_folder / f"{key['levels']}-{digest(key)}"


class Savable(Protocol):
    def save(self, file: File, overwrite: bool) -> None: ...


class Saved(NamedTuple):
    """Tensors and plain data by name: a node, a basis, or the result of a check."""

    arrays: dict[str, Tensor]
    numbers: dict[str, Any]

    def save(self, file: File, overwrite: bool) -> None:
        arrays = {name: x.numpy(force=True) for name, x in self.arrays.items()}
        archive.write(file, "matrices", arrays, self.numbers, overwrite)

    @staticmethod
    def load(device: torch.device, file: File, kind: str = "matrices") -> "Saved":
        content = archive.read(file, kind)
        arrays = {name: torch.from_numpy(x).to(device) for name, x in content.arrays.items()}
        return Saved(arrays, content.metadata | {"format_version": content.format_version})


Value = TypeVar("Value", bound=Savable)


class MomentumMap(Generic[Value]):
    """Values by name. `load` reads one, or gives None if the file's value is out of date."""

    def __init__(
        self, running: Running, parameters: dict[str, Any], load: Callable[[Path], Value | None]
    ) -> None:
        self._running, self._load, self._known = running, load, dict[str, Value]()
        self._folder = running.folder_for(parameters)
        if self._folder is not None:
            runs.claim(self._folder, parameters)
        elif running.group is not None:
            raise ValueError("the ranks of a group need a checkpoint folder that all can reach")

    def complete(
        self,
        function: Callable[..., Value],
        calls: Mapping[str, tuple[Any, ...]],
        title: str,
        in_this_process: bool = False,
    ) -> None:
        """Call the function for each name whose value is neither known nor saved."""
        names = [name for name in calls if name not in self._known]
        pending = {name: calls[name] for name in names if name not in self}
        if self._running.group is None:
            values = (Workers(1) if in_this_process else self._running.workers).map(
                function, pending
            )
        else:
            values = ((name, function(*calls[name])) for name in self._turns(list(pending)))
        before = len(self._known) + len(pending) - len(names)
        # A notebook keeps the traceback of Ctrl-C, and with it these calls and their workers.
        with closing(values), Progress(title, len(names), self._running.progress) as progress:
            for name, value in values:
                self._known[name] = value
                if self._folder is not None:
                    value.save(self._folder / f"{name}.npz", overwrite=True)
                progress.advance(done=len(self._known) - before)

    def values(
        self, function: Callable[..., Value], calls: Mapping[str, tuple[Any, ...]], title: str
    ) -> list[Value]:
        self.complete(function, calls, title)
        return [self._known[name] for name in calls]

    def once(self, name: str, function: Callable[[], Value]) -> Value:
        """A value that one rank computes for all, so that all go on from the same numbers."""
        self.complete(function, {name: ()}, name, in_this_process=True)
        return self._known[name]

    def __contains__(self, name: str) -> bool:
        file = self._folder and self._folder / f"{name}.npz"
        saved = name not in self._known and file and file.exists()
        if file and saved and (value := self._load(file)) is not None:
            self._known[name] = value
        return name in self._known

    def __getitem__(self, name: str) -> Value:
        return self._known[name]

    def _turns(self, pending: list[str]) -> Iterator[str]:
        """The names that this rank is to compute. It ends when all are saved.

        A rank starts with its own share, and then takes whatever is free: momenta differ in cost,
        and a rank may die. No rank waits in a collective call, which would time out.
        """
        group = self._running.group
        assert group is not None
        assert self._folder is not None
        own = pending[group.rank() :: group.size()]
        pending = own + [name for name in reversed(pending) if name not in own]
        while pending:
            for name in list(pending):
                with runs.locked(self._folder / f".{name}.lock") as free:
                    if free:
                        if name not in self:
                            yield name
                        pending.remove(name)
            time.sleep(_POLL_SECONDS * bool(pending))


def file_name(q: Momentum) -> str:
    return "q" + "".join(f"{round(part, 12) + 0.0:+.12f}" for part in q)
