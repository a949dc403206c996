"""Running a command: its logging, signals, and errors without tracebacks."""

import codecs
import io
import logging
import shlex
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib

from torchpeps.cli import excitations, ground_state, inspection, selftest, sweeps
from torchpeps.cli.arguments import parser, with_negative_momenta
from torchpeps.runtime.diagnostics import ConvergenceWarning, StateWarning
from torchpeps.runtime.memory import is_out_of_memory
from torchpeps.runtime.progress import logger
from torchpeps.runtime.text import spelled

_COMMANDS = {
    "ground-state": ground_state.find_ground_state,
    "dispersion": excitations.dispersion,
    "spectrum": excitations.spectrum,
    "zone": excitations.zone,
    "sweep": sweeps.sweep,
    "plot": inspection.plot,
    "info": inspection.info,
    "selftest": selftest.selftest,
}
_MISTAKES = ValueError, TypeError, OSError, NotImplementedError


def run(arguments: list[str]) -> int:
    _spell_out_what_cannot_be_encoded()
    options = parser().parse_args(with_negative_momenta(arguments))
    options.typed = shlex.join(["torchpeps", *arguments])
    matplotlib.use("agg")
    try:
        with _reporting(getattr(options, "quiet", False)):
            return 0 if _COMMANDS[options.command](options) else 3
    except (*_MISTAKES, MemoryError, RuntimeError) as error:
        if not (isinstance(error, _MISTAKES) or is_out_of_memory(error)):
            raise
        print(f"torchpeps: error: {error}", file=sys.stderr)
        return 1


def _spell_out_what_cannot_be_encoded() -> None:
    """A cluster's locale may have no Greek."""
    codecs.register_error("spelled", spelled)
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper) and not stream.encoding.lower().startswith("utf"):
            stream.reconfigure(errors="spelled")


@contextmanager
def _reporting(quiet: bool) -> Iterator[None]:
    """Plain lines on stderr, and SIGTERM as gentle as Ctrl-C."""

    def stop(number: int, frame: Any) -> None:
        raise KeyboardInterrupt(number)

    handler, level = logging.StreamHandler(), logger.level
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
    logger.addHandler(handler)
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    previous = signal.signal(signal.SIGTERM, stop)
    try:
        with warnings.catch_warnings():
            for category in (ConvergenceWarning, StateWarning):
                warnings.simplefilter("default", category)
            warnings.showwarning = lambda text, *_, **__: logger.warning("warning: %s", text)
            yield
    finally:
        signal.signal(signal.SIGTERM, previous)
        logger.removeHandler(handler)
        logger.setLevel(level)
