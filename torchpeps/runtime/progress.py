"""Progress: a bar in terminals and notebooks, and plain lines through `logging` elsewhere."""

import logging
import sys
import time
from types import TracebackType
from typing import Self

from tqdm import tqdm

_LOG_SECONDS = 10

logger = logging.getLogger("torchpeps")


class Progress:
    """Counts finished steps. `show=None` draws a bar where someone can watch it."""

    def __init__(self, title: str, total: int, show: bool | None, done: int = 0) -> None:
        self._silent, self._logged = show is False, -float("inf")
        watched = sys.stderr.isatty() or "ipykernel" in sys.modules
        self._drawn = watched if show is None else show
        self._bar = tqdm(
            desc=title, total=total, initial=done, disable=not self._drawn, leave=False
        )
        self._title, self._total, self._first, self._done = title, total, done, done
        self._start = time.monotonic()

    def advance(self, status: str, done: int | None = None) -> None:
        done = self._done + 1 if done is None else done
        if self._done == self._first and done > self._done + 1:  # a run that goes on
            self._first = done - 1
        self._bar.set_postfix_str(status, refresh=False)
        self._bar.update(done - self._done)
        self._done, now = done, time.monotonic()
        due = now - self._logged >= _LOG_SECONDS or done == self._total
        if due and not self._drawn and not self._silent:
            left = (now - self._start) * (self._total - done) / max(done - self._first, 1)
            remaining = tqdm.format_interval(left)
            logger.info("%s %d/%d, %s left: %s", self._title, done, self._total, remaining, status)
            self._logged = now

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: type[BaseException] | BaseException | TracebackType | None) -> None:
        self._bar.close()
