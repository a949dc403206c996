"""A run's folder: refusing what another run has left there, or replacing it on request."""

import shutil
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TypeVar

from torchpeps.cli.ranks import Ranks
from torchpeps.io.runs import AnotherRun

Result = TypeVar("Result")


@contextmanager
def unless_overwriting(options: Namespace) -> Iterator[None]:
    """Refuse another run's files or, on request, go on past them."""
    try:
        yield
    except AnotherRun as error:
        if not options.overwrite:
            raise ValueError(f"{error}. Choose another --out, or pass --overwrite") from None


def replacing(options: Namespace, path: Path, work: Callable[[], Result], team: Ranks) -> Result:
    """Do the work, on request after removing what another run has left at its path."""
    with unless_overwriting(options):
        return work()
    team.meet()
    team.once(partial(shutil.rmtree, path) if path.is_dir() else path.unlink)
    return work()
