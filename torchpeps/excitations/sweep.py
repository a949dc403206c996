"""Levels at many momenta, each saved as soon as it is known."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

from torchpeps.io import archive, runs
from torchpeps.io.archive import File
from torchpeps.momenta import Momentum, label
from torchpeps.progress import Progress
from torchpeps.results.levels import Levels


class Sweep:
    """A momentum's levels do not depend on which others came before, or on who computes them."""

    def __init__(
        self,
        solve: Callable[[Momentum], Levels],
        momenta: Iterable[Momentum],
        parameters: dict[str, Any],
        folder: File | None,
        device: torch.device,
        chi: int,
    ) -> None:
        self._solve, self._device, self._chi = solve, device, chi
        self._momenta = {_name(q): q for q in momenta}
        self._folder = None if folder is None else Path(folder)
        self._known: dict[str, Levels] = {}
        if self._folder is not None:
            runs.claim(self._folder, parameters)

    def complete(self, show: bool | None, group: "dist.ProcessGroup | None") -> None:
        """Compute what is not saved yet. A group's ranks take turns, and meet in the folder."""
        pending = [[q for name, q in self._momenta.items() if not self._is_saved(name)]]
        if group is None:
            self._compute(pending[0], show)
            return
        if self._folder is None:
            raise ValueError("the ranks of a group need a checkpoint folder that all can reach")
        dist.broadcast_object_list(pending, dist.get_global_rank(group, 0), group)
        self._compute(pending[0][group.rank() :: group.size()], show)
        dist.barrier(group)

    def _is_saved(self, name: str) -> bool:
        """Levels of format version 1 count unless its projectors failed or chose another χ."""
        if self._folder is None or not (file := self._folder / f"{name}.npz").exists():
            return False
        content = archive.read(file, "levels")
        with archive.complete(file):
            usable = content.metadata["converged"] and content.metadata["chi"] == self._chi
        return usable or content.format_version > 1

    def _compute(self, momenta: list[Momentum], show: bool | None) -> None:
        with Progress("momenta", len(momenta), show) as progress:
            for q in momenta:
                levels = self._solve(q)
                # Without its tensors a result is tiny, so memory does not grow along a path.
                levels = replace(levels, tensors=levels.tensors[:0].clone(), partners=None)
                self._known[_name(q)] = levels
                if self._folder is not None:
                    levels.save(self._folder / f"{_name(q)}.npz", overwrite=True)
                lowest = f"{float(levels.energies[0]):.5f}" if len(levels) else "none"
                progress.advance(f"omega = {lowest} at {label(q)}")

    def __getitem__(self, q: Momentum) -> Levels:
        if _name(q) not in self._known and self._folder is not None:
            self._known[_name(q)] = Levels.load(self._folder / f"{_name(q)}.npz", self._device)
        return self._known[_name(q)]


def _name(q: Momentum) -> str:
    return "q" + "".join(f"{round(part, 12) + 0.0:+.12f}" for part in q)
