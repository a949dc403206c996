"""Spreading independent calls of one function over processes."""

import os
import pickle
import signal
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, as_completed
from typing import Any, TypeVar

import torch

from torchpeps.runtime.checks import positive_integer

Value = TypeVar("Value")
WorkerChoice = int | Executor | None

_START_SECONDS = 8  # of work that is left, which pay for new processes and their import of torch
_IDLE_SECONDS = 120  # after which such a process ends
_WATCH_SECONDS = 0.5  # between two looks of a worker at its parent
_MOST_WORKERS = 1024

_in_worker = threading.local()  # the last function, whose recorded derivatives are worth keeping


class Workers:
    """A number of local processes, or the user's executor.

    With `only_if_worth_it`, processes start once the first calls have shown that the work is long.
    """

    def __init__(self, choice: WorkerChoice, only_if_worth_it: bool = False) -> None:
        self._executor, self._patient = None, only_if_worth_it
        if hasattr(choice, "get_executor"):
            raise TypeError("workers must be an Executor; for Dask pass client.get_executor()")
        if isinstance(choice, Executor):
            self._executor, choice = choice, min(_slots(choice), _MOST_WORKERS)
        self.count = 1 if choice is None else positive_integer(choice, "workers", _MOST_WORKERS)

    def __getstate__(self) -> dict[str, Any]:
        """An executor cannot be pickled, so a copy works alone."""
        return vars(self) | {"_executor": None}

    def map(
        self, function: Callable[..., Value], calls: Mapping[str, tuple[Any, ...]]
    ) -> Generator[tuple[str, Value], None, None]:
        """The name and the value of each call, in the order in which they end."""
        pending, start = list(calls), time.monotonic()
        while pending and not self._shares(len(pending), len(calls), time.monotonic() - start):
            yield (name := pending.pop(0)), function(*calls[name])
        if not pending:
            return
        self._patient, executor, packed = (
            False,
            self._executor or self._pool(),
            pickle.dumps(function),
        )
        futures = {}
        try:
            for name in pending:
                futures[executor.submit(_call, packed, pickle.dumps(calls[name]))] = name
            for future in as_completed(futures):
                yield futures.pop(future), pickle.loads(future.result())
        except BrokenExecutor:
            raise ChildProcessError(
                "a worker was killed, most likely for lack of memory. Run it again with fewer "
                "workers or a smaller memory=; with a checkpoint it goes on from here"
            ) from None
        finally:
            if futures and self._executor is None:  # or they would finish the work that is lost
                executor.shutdown(wait=False, kill_workers=True)  # type: ignore[call-arg]
            for future in futures if self._executor else ():
                future.cancel()

    def in_order(
        self, function: Callable[[Any], Value], arguments: Sequence[Any]
    ) -> Iterator[Value]:
        """The value for each argument."""
        early, given = dict[str, Value](), 0
        for name, value in self.map(function, {str(n): (x,) for n, x in enumerate(arguments)}):
            early[name] = value
            while str(given) in early:
                yield early.pop(str(given))
                given += 1

    def warm_up(self) -> None:
        """Start the processes, so that they import torch while this one does other work."""
        if self._executor is None and self.count > 1:
            for _ in range(self.count):
                self._pool().submit(_call, pickle.dumps(time.sleep), pickle.dumps((0.1,)))

    def _shares(self, left: int, total: int, seconds: float) -> bool:
        if self._executor is None and (self.count == 1 or left == 1):
            return False
        return not self._patient or seconds * left > _START_SECONDS * max(total - left, 1)

    def _pool(self) -> Executor:
        from loky import get_reusable_executor  # unlike the standard pool, it runs from a notebook

        threads = str(max(torch.get_num_threads() // self.count, 1))
        names = "OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"
        # loky would take the derivatives that a worker keeps for a leak, and restart it.
        env = dict.fromkeys(names, threads) | {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}
        return get_reusable_executor(
            self.count,
            timeout=_IDLE_SECONDS,
            env=env,
            initializer=_end_with,
            initargs=(os.getpid(),),
        )


def _slots(executor: Executor) -> int:
    """How many of its calls may share one machine's memory. No executor has a public count."""
    if client := getattr(executor, "_client", None):  # Dask's
        hosts = Counter[str]()
        for address, threads in client.nthreads().items():
            hosts[address.split("://")[-1].split("/")[0].rpartition(":")[0]] += threads
        return max(hosts.values(), default=1)
    return getattr(executor, "_max_workers", None) or 1


def _end_with(parent: int) -> None:
    """In a worker. A parent that a signal ends has no chance to stop it."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_WATCH_SECONDS)
        os._exit(1)

    signal.signal(
        signal.SIGINT, signal.SIG_IGN
    )  # on Ctrl-C the parent ends it, without a traceback
    if sys.platform != "win32":
        threading.Thread(target=watch, daemon=True).start()


def _call(function: bytes, arguments: bytes) -> bytes:
    """As bytes, or torch would pass tensors in shared memory, which no other machine can read."""
    if getattr(_in_worker, "packed", None) != function:
        _in_worker.function, _in_worker.packed = pickle.loads(function), function
    return pickle.dumps(_in_worker.function(*pickle.loads(arguments)))
