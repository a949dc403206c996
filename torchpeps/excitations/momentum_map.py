"""Levels at many momenta, each saved as soon as it is known."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import torch

from torchpeps.excitations.turns import Running, turns
from torchpeps.geometry.momenta import Momentum
from torchpeps.io import archive, runs
from torchpeps.results.levels import Levels, trimmed
from torchpeps.runtime.progress import Progress


class Sweep:
    """A momentum's levels do not depend on which others came before, or on who computes them."""

    def __init__(
        self,
        solve: Callable[[Momentum], Levels],
        momenta: Iterable[Momentum],
        parameters: dict[str, Any],
        running: Running,
        device: torch.device,
        chi: int,
        oldest_format: int,
    ) -> None:
        self._oldest_format = oldest_format
        self._solve, self._device, self._chi, self._running = solve, device, chi, running
        self._momenta = {file_name(q): q for q in momenta}
        self._folder = None if running.checkpoint is None else Path(running.checkpoint)
        self._known: dict[str, Levels] = {}
        if self._folder is not None:
            runs.claim(self._folder, parameters)

    def complete(self) -> None:
        """Compute what is not saved yet."""
        with Progress("momenta", len(self._momenta), self._running.progress) as progress:
            for name, done in turns(list(self._momenta), self._is_saved, self._running):
                self._known[name] = levels = trimmed(self._solve(self._momenta[name]))
                if self._folder is not None:
                    levels.save(self._folder / f"{name}.npz", overwrite=True)
                lowest = f"{float(levels.energies[0]):.5f}" if len(levels) else "none"
                progress.advance(f"omega = {lowest} at {levels.label}", done + 1)

    def _is_saved(self, name: str) -> bool:
        """Levels of format version 1 count unless its projectors failed or chose another χ."""
        if self._folder is None or not (file := self._folder / f"{name}.npz").exists():
            return False
        content = archive.read(file, "levels")
        with archive.complete(file):
            usable = content.metadata["converged"] and content.metadata["chi"] == self._chi
        return (
            usable or content.format_version > 1
        ) and content.format_version >= self._oldest_format

    def __getitem__(self, q: Momentum) -> Levels:
        if file_name(q) not in self._known and self._folder is not None:
            self._known[file_name(q)] = Levels.load(
                self._folder / f"{file_name(q)}.npz", self._device
            )
        return self._known[file_name(q)]


def file_name(q: Momentum) -> str:
    return "q" + "".join(f"{round(part, 12) + 0.0:+.12f}" for part in q)
