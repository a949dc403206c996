"""Folders of long runs, which belong to one set of parameters."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from torchpeps.io.archive import File, atomically, complete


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
        with complete(manifest):
            stored = dict(json.loads(manifest.read_bytes()))
        require_same(folder, stored, parameters)


@contextmanager
def locked(file: Path) -> Iterator[bool]:
    """Whether this process has got the lock. It ends with the process, however that ends.

    On a file system without locks everyone gets it.
    """
    lock = FileLock(file)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        yield False
        return
    except NotImplementedError:
        pass
    try:
        yield True
    finally:
        with suppress(OSError):
            file.unlink()
        lock.release()


def _brief(value: Any) -> str:
    text = " ".join(map(str, value.values())) if isinstance(value, dict) else str(value)
    return text if len(text) <= 70 else f"{text[:67]}..."
