"""A run's folder: refusing what another run has left there, or replacing it on request."""

import shutil
import zipfile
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


def remove_damaged(options: Namespace) -> None:
    """On request, remove those of a run's own files that are truncated, to compute them again."""
    names = "state", "optimiser", options.command, "*-momenta/*", "choice/*/*"
    given = {
        Path(x).resolve() for name in ("state", "initial") if (x := getattr(options, name, None))
    }
    files = (file for name in names for file in options.out.glob(f"{name}.npz"))
    for file in files if options.overwrite else ():
        if file.resolve() not in given and not zipfile.is_zipfile(file):
            file.unlink()


def replacing(options: Namespace, path: Path, work: Callable[[], Result], team: Ranks) -> Result:
    """Do the work, on request after removing what another run has left at its path."""
    with unless_overwriting(options):
        return work()
    team.meet()
    team.once(partial(shutil.rmtree, path) if path.is_dir() else path.unlink)
    return work()
