"""Saving the optimiser's state, so that a search goes on exactly where it stopped."""

import time
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.environments.fixed_point import FixedPoint
from torchpeps.groundstate.descent import Descent
from torchpeps.io import archive
from torchpeps.io.runs import require_same
from torchpeps.lattice import Cell

_POINT_TENSORS = ("corner", "edge", "right", "down", "ket", "weights")


class Checkpoint:
    """The runs of one search by name, finished or not. Without a file they stay in memory."""

    def __init__(
        self, file: archive.File | None, search: dict[str, Any], cell: Cell, device: torch.device
    ) -> None:
        self.runs: dict[str, Descent] = {}
        self._file, self._search, self._saved = file, search, time.monotonic()
        if file is not None and Path(file).exists():
            content = archive.read(file, "checkpoint")
            require_same(file, content.metadata["search"], search)
            tensors = {
                key: torch.tensor(array, device=device) for key, array in content.arrays.items()
            }
            for name, numbers in content.metadata["runs"].items():
                own = {k.split(".")[1]: v for k, v in tensors.items() if k.split(".")[0] == name}
                self.runs[name] = _restored(own, numbers, cell)

    def save(self, force: bool = False) -> None:
        due = force or time.monotonic() - self._saved > defaults.CHECKPOINT_SECONDS
        if self._file is None or not due:
            return
        arrays: dict[str, Any] = {}
        numbers = {}
        for name, run in self.runs.items():
            point = run.point
            tensors = {key: getattr(point, key) for key in _POINT_TENSORS}
            tensors["slopes"] = torch.stack([run.gradient, *run.moves, *run.changes])
            arrays |= {f"{name}.{key}": value.numpy(force=True) for key, value in tensors.items()}
            numbers[name] = {
                "point": [point.truncation, point.steps, point.converged],
                "history": run.history,
                "failures": run.failures,
            }
        archive.write(self._file, "checkpoint", arrays, {"search": self._search, "runs": numbers})
        self._saved = time.monotonic()


def _restored(tensors: dict[str, Tensor], numbers: dict[str, Any], cell: Cell) -> Descent:
    values: list[Any] = [tensors[key] for key in _POINT_TENSORS] + numbers["point"]
    point = FixedPoint(cell, *values)
    gradient, *past = tensors["slopes"]
    moves, changes = past[: len(past) // 2], past[len(past) // 2 :]
    return Descent(point, gradient, numbers["history"], moves, changes, numbers["failures"])
