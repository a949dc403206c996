"""Folders of long runs, which belong to one set of parameters."""

import errno
import json
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from torchpeps.io.archive import File, atomically, complete

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl


class AnotherRun(ValueError):
    """A file or folder holds the work of other parameters."""


def require_same(place: File, stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
    """Refuse to mix two runs, and name what differs."""
    wanted = json.loads(json.dumps(wanted))
    differences = [
        f"{name} is {_brief(stored.get(name))} there and {_brief(wanted.get(name))} here"
        for name in {**stored, **wanted}
        if stored.get(name) != wanted.get(name)
    ]
    if differences:
        raise AnotherRun(f"{place} holds another run: {'; '.join(differences)}")


def claim(folder: Path, parameters: Mapping[str, Any]) -> None:
    """Record a folder's parameters or, once it holds results, check them against those it has."""
    manifest = folder / "parameters.json"
    if not any(folder.glob("*.npz")):
        with atomically(manifest) as stream:
            stream.write(json.dumps(parameters, indent=1).encode())
    elif not manifest.exists():
        raise AnotherRun(f"{folder} holds results, but no {manifest.name} that says whose")
    else:
        require_same(folder, parameters_of(folder), parameters)


def folder_of(checkpoint: File | None) -> Path | None:
    """A checkpoint is a folder, unless it is an existing file or its name ends in .npz."""
    if checkpoint is None:
        return None
    path = Path(checkpoint)
    return None if path.is_file() or (path.suffix == ".npz" and not path.is_dir()) else path


def parameters_of(folder: File) -> dict[str, Any]:
    """Those of the results that a folder holds, if it holds any."""
    manifest = Path(folder) / "parameters.json"
    if not (manifest.exists() and any(manifest.parent.glob("*.npz"))):
        return {}
    with complete(manifest):
        return dict(json.loads(manifest.read_bytes()))


@contextmanager
def locked(file: Path) -> Iterator[bool]:
    """Whether this process has got the lock. It ends with the process, however that ends.

    On a file system without locks everyone gets it.
    """
    with file.open("ab") as stream:
        if not _acquired(stream, file):
            yield False
            return
        try:
            yield True
        finally:
            with suppress(OSError):
                file.unlink()


def _acquired(stream: IO[bytes], file: Path) -> bool:
    """The system's own lock. Libraries fall back on a marker, which a killed job leaves behind."""
    try:
        if sys.platform == "win32":
            msvcrt.locking(stream.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            fcntl.flock(stream.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    try:  # the last holder may have removed this file since it was opened
        return os.path.samestat(os.fstat(stream.fileno()), file.stat())
    except FileNotFoundError:
        return False


def _brief(value: Any) -> str:
    text = " ".join(map(str, value.values())) if isinstance(value, dict) else str(value)
    return text if len(text) <= 70 else f"{text[:67]}..."
