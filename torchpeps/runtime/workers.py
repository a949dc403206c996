"""Spreading independent calls of one function over processes."""

import pickle
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, as_completed
from typing import Any, TypeVar

import torch

from torchpeps.runtime.checks import positive_integer

Value = TypeVar("Value")
WorkerChoice = int | Executor | None

_START_SECONDS = 8  # of work that is left, which pay for new processes and their import of torch
_IDLE_SECONDS = 120  # after which such a process ends
_MOST_WORKERS = 1024

_in_worker = threading.local()  # the last function, whose recorded derivatives are worth keeping


class Workers:
    """A number of local processes, or the user's executor.

    With `only_if_worth_it`, processes start once the first calls have shown that the work is long.
    """

    def __init__(self, choice: WorkerChoice, only_if_worth_it: bool = False) -> None:
        self._executor, self._patient = None, only_if_worth_it
        if isinstance(choice, Executor):
            self._executor, choice = choice, None
        self.count = 1 if choice is None else positive_integer(choice, "workers", _MOST_WORKERS)

    def __getstate__(self) -> dict[str, Any]:
        """An executor cannot be pickled, so a copy works alone."""
        return vars(self) | {"_executor": None}

    def map(
        self, function: Callable[..., Value], calls: Mapping[str, tuple[Any, ...]]
    ) -> Iterator[tuple[str, Value]]:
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
        futures = {executor.submit(_call, packed, pickle.dumps(calls[x])): x for x in pending}
        try:
            for future in as_completed(futures):
                yield futures.pop(future), pickle.loads(future.result())
        finally:
            for future in futures:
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
        return get_reusable_executor(self.count, timeout=_IDLE_SECONDS, env=env)


def _call(function: bytes, arguments: bytes) -> bytes:
    """As bytes, or torch would pass tensors in shared memory, which no other machine can read."""
    if getattr(_in_worker, "packed", None) != function:
        _in_worker.function, _in_worker.packed = pickle.loads(function), function
    return pickle.dumps(_in_worker.function(*pickle.loads(arguments)))
