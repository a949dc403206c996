"""Progress: one bar in terminals and notebooks, and elsewhere a logged line every ten seconds."""

import logging
import sys
import time
from contextvars import ContextVar
from typing import Self

from tqdm import tqdm

LOG_SECONDS = 10
_BAR = "{desc}: {n_fmt} of {total_fmt} |{bar}| {remaining} left{postfix}"

logger = logging.getLogger("torchpeps")


class _Display:
    """What the user sees of one call, however many stages it has."""

    def __init__(self, show: bool | None) -> None:
        watched = sys.stderr.isatty() or "ipykernel" in sys.modules
        self.bar = (
            tqdm(leave=False, delay=0.5 * (show is None), smoothing=0, bar_format=_BAR)
            if show or (show is None and watched)
            else None
        )
        self.silent, self.logged = show is False, time.monotonic()
        self.stage: Progress | None = None
        self._started, self._numbers = time.monotonic(), dict[str, int]()

    def named(self, title: str) -> str:
        """With the stage's number and the whole call's time, since each stage counts anew."""
        number = self._numbers.setdefault(title, len(self._numbers) + 1)
        so_far = tqdm.format_interval(time.monotonic() - self._started)
        return title if number == 1 else f"stage {number} (after {so_far}), {title}"


_display = ContextVar[_Display | None]("display", default=None)


class Progress:
    """Counts the finished steps of one stage. Stages within another share its bar.

    `show=None` draws a bar where someone can watch it.
    """

    def __init__(self, title: str, total: int, show: bool | None, done: int = 0) -> None:
        self._title, self._total, self._show = title, total, show
        self._first, self._done, self._start = done, done, time.monotonic()

    def advance(self, status: str = "", done: int | None = None) -> None:
        done = self._done + 1 if done is None else done
        if self._done == self._first and done > self._done + 1:  # a run that goes on
            self._first = done - 1
        self._done, now, display = done, time.monotonic(), self._display
        if display.silent or self._show is False:
            return
        if (bar := display.bar) is not None:
            if display.stage is not self:
                display.stage, bar.total, bar.n = self, self._total, self._first
                bar.desc = display.named(self._title)
                bar.last_print_n = bar.initial = self._first
                bar.last_print_t = bar.start_t = time.time() - (now - self._start)
            bar.set_postfix_str(status, refresh=False)
            bar.update(done - bar.n)
        elif now - display.logged >= LOG_SECONDS:
            left = (now - self._start) * (self._total - done) / max(done - self._first, 1)
            title, time_left = display.named(self._title), tqdm.format_interval(left)
            line = f"{title}: {done} of {self._total}, {time_left} left"
            logger.info("%s", f"{line}; {status}" if status else line)
            display.logged = now

    def __enter__(self) -> Self:
        outer = _display.get()
        self._display = outer or _Display(self._show)
        self._token = None if outer else _display.set(self._display)
        return self

    def __exit__(self, *error: object) -> None:
        if self._token:
            _display.reset(self._token)
            if self._display.bar is not None:
                self._display.bar.close()


def one_display(show: bool | None) -> Progress:
    """A context in which all stages share one bar."""
    return Progress("", 0, show)
