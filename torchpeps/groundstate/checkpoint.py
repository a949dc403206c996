"""Saving the optimiser's state, so that a search goes on exactly where it stopped."""

import math
import time
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchpeps.contraction.fixed_point import FixedPoint
from torchpeps.geometry.grid import Cell
from torchpeps.groundstate.descent import Descent
from torchpeps.io import archive
from torchpeps.io.runs import require_same
from torchpeps.peps import PEPS

_CHECKPOINT_SECONDS = 2  # between two saves, at least
_CHECKPOINT_SHARE = 0.01  # of the time, at most
_RUN_NUMBERS = ("history", "failures", "steps", "gains", "corrections", "failed_guides")


class Checkpoint:
    """The runs of one search by name, finished or not. Without a file they stay in memory.

    Those of format version 1 belong to another search and other projectors. Of them the most
    advanced tensors [site, ...] go on, as `inherited`. A search that began before version 3 keeps
    the order that it began with.
    """

    def __init__(self, file: archive.File | None, search: dict[str, Any]) -> None:
        self.runs: dict[str, Descent] = {}
        self.inherited: dict[str, Any] = {}
        self._file, self._search, self._due = file, search, -math.inf
        self._stored: archive.Archive | None = None
        self.compares_orders = True
        if file is not None and Path(file).exists():
            content = archive.read(file, "checkpoint")
            require_same(file, content.metadata["search"], search)
            self.compares_orders = content.metadata.get("compares_orders", False)
            if content.format_version == 1:
                self.inherited = _most_advanced(content)
            else:
                self._stored = content
                self.inherited = {k: v for k, v in content.arrays.items() if k == "inherited"}

    def inherited_state(self, cell: Cell) -> PEPS | None:
        """On the cell that format version 1 optimised: that of the model, pattern and start."""
        return (
            PEPS(list(self.inherited["inherited"]), cell.site_pattern) if self.inherited else None
        )

    def restore(self, cell: Cell, device: torch.device) -> None:
        if self._stored is None:
            return
        tensors = {name: torch.tensor(x, device=device) for name, x in self._stored.arrays.items()}
        for name, numbers in self._stored.metadata["runs"].items():
            own = Cell(numbers["pattern"]) if "pattern" in numbers else cell
            self.runs[name] = _restored(tensors, f"{name}.", numbers, own)

    def save(self, force: bool = False) -> None:
        start = time.monotonic()
        if self._file is None or not (force or start > self._due):
            return
        arrays, numbers = dict(self.inherited), {}
        for name, run in self.runs.items():
            tensors = run.point.tensors()
            tensors["slopes"] = torch.stack([run.gradient, *run.moves, *run.changes])
            arrays |= {f"{name}.{key}": value.numpy(force=True) for key, value in tensors.items()}
            numbers[name] = {key: getattr(run, key) for key in _RUN_NUMBERS}
            numbers[name] |= {"point": run.point.numbers(), "pattern": run.point.cell.pattern}
        record = {"search": self._search, "runs": numbers, "compares_orders": self.compares_orders}
        archive.write(self._file, "checkpoint", arrays, record)
        pause = (time.monotonic() - start) / _CHECKPOINT_SHARE
        self._due = time.monotonic() + max(pause, _CHECKPOINT_SECONDS)


def _most_advanced(content: archive.Archive) -> dict[str, Any]:
    """The tensors of the last stage or, among its trials, of the lowest."""
    runs = content.metadata["runs"]

    def progress(name: str) -> tuple[int, bool, bool, float]:
        D = content.arrays[f"{name}.ket"].shape[-1]
        return D, name == "final", name == "rough", -runs[name]["history"][-1]

    name = max(runs, key=progress)
    return {"inherited": content.arrays[f"{name}.ket"][: content.arrays[f"{name}.slopes"].shape[1]]}


def _restored(
    tensors: dict[str, Tensor], prefix: str, numbers: dict[str, Any], cell: Cell
) -> Descent:
    point = FixedPoint.restored(cell, tensors, prefix, numbers["point"])
    gradient, *past = tensors[f"{prefix}slopes"]
    moves, changes = past[: len(past) // 2], past[len(past) // 2 :]
    record = {key: numbers[key] for key in _RUN_NUMBERS if key in numbers}
    return Descent(point, gradient, moves=moves, changes=changes, **record)
