"""The entry point."""

import signal
import sys
from collections.abc import Sequence


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0, 1 after an error, 3 for results that did not converge, or 128 + a signal."""
    try:
        from torchpeps.cli.commands import run  # it takes seconds, in which Ctrl-C may come

        return run(list(sys.argv[1:] if arguments is None else arguments))
    except KeyboardInterrupt as stop:
        print("torchpeps: stopped; the same command goes on from here", file=sys.stderr)
        return 128 + int(stop.args[0] if stop.args else signal.SIGINT)
