"""What the benchmarks share: states, timing, and a fresh process for each measurement."""

import json
import multiprocessing
import re
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from torchpeps import PEPS

SHARED = Path(__file__).resolve().parents[2] / "shared"


def published(D: int) -> Path:
    """Hasik's Heisenberg state (SciPost Phys. 10, 012), to which the reference values belong."""
    return SHARED / f"states/j2_0.0_D{D}.json"


def heisenberg_state(D: int) -> PEPS:
    """The published state, or else the shipped one."""
    shipped = "heisenberg-optimal-D3" if D == 3 else f"heisenberg-D{D}"
    return PEPS.load(published(D) if published(D).exists() else shipped)


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def best_time(work: Callable[[], Any], repeats: int = 5) -> float:
    return min(timed(work)[0] for _ in range(repeats))


def isolated(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result, and the peak resident memory in GB of a process that did nothing else."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, work, *arguments).result()


def stored(folder: Path, name: str, work: Callable[[], Any]) -> Any:
    """The work's result from its file, or None while another copy is at it.

    Remove the `.busy` files that a killed copy leaves.
    """
    folder.mkdir(parents=True, exist_ok=True)
    file = folder / f"{file_stem(name)}.json"
    if not file.exists():
        try:
            file.with_suffix(".busy").touch(exist_ok=False)
        except FileExistsError:
            return None
        try:
            file.write_text(json.dumps(work()))
        finally:
            file.with_suffix(".busy").unlink()
    return json.loads(file.read_text())


def file_stem(name: str) -> str:
    return re.sub(r"[^0-9A-Za-z]+", "-", name)


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: str) -> None:
    row(*cells)
    row(*["---"] * len(cells))


def _with_peak(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    return work(*arguments), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
