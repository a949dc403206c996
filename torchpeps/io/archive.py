"""The package's own files: npz archives with a kind, a format version and JSON metadata."""

import io
import json
import math
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from torchpeps.version import __version__

File = str | os.PathLike[str]
FORMAT_VERSION = 4
_LARGEST_CONTENT = 64e9  # bytes, once they are unpacked


class Archive(NamedTuple):
    kind: str
    arrays: dict[str, np.ndarray]
    metadata: dict[str, Any]
    package_version: str
    format_version: int


@contextmanager
def atomically(file: File, overwrite: bool = True) -> Iterator[IO[bytes]]:
    """A stream whose content appears under the file's name whole, or not at all."""
    path = Path(file)
    if not overwrite and path.exists():
        raise FileExistsError(f"{path} exists; choose another name, or pass overwrite=True")
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.part")
    try:
        with draft.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, f"cannot write {path}: {error.strerror}") from None
    finally:
        draft.unlink(missing_ok=True)


def write(
    file: File,
    kind: str,
    arrays: Mapping[str, Any],
    metadata: Mapping[str, Any],
    overwrite: bool = True,
) -> None:
    header: dict[str, Any] = {
        "kind": kind,
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "metadata": json.dumps(_plain(metadata)),
    }
    content = io.BytesIO()  # NumPy 1 leaves its archive open if the disk is full
    random = kind in ("checkpoint", "matrices", "zone")  # too much so to be worth compressing
    (np.savez if random else np.savez_compressed)(content, **header, **arrays)
    with atomically(file, overwrite) as stream:
        stream.write(content.getbuffer())


def _plain(value: Any) -> Any:
    """With NumPy's and torch's numbers as Python's, and paths as text."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {
            str(key) if isinstance(key, tuple) else _plain(key): _plain(entry)
            for key, entry in value.items()
        }
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, os.PathLike | complex):
        return str(value)
    if not (value is None or isinstance(value, str | int | float)):
        raise TypeError(
            f"metadata must be numbers, text, lists and dicts; got {type(value).__name__}"
        )
    return value


def read(file: File, *kinds: str) -> Archive:
    """One of our files, of one of these kinds if any are given."""
    return interpret(file, read_arrays(file), *kinds)


def interpret(file: File, arrays: dict[str, np.ndarray], *kinds: str) -> Archive:
    if not {"kind", "format_version", "package_version", "metadata"} <= set(arrays):
        raise ValueError(f"{file}: not a torchpeps file, for it has no kind and format version")
    with complete(file):
        version, kind = int(arrays.pop("format_version")), str(arrays.pop("kind"))
        metadata = dict(json.loads(str(arrays.pop("metadata"))))
    writer = str(arrays.pop("package_version"))
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{file}: format version {version}, written by torchpeps {writer}, is newer than "
            f"this release reads ({FORMAT_VERSION}); upgrade torchpeps"
        )
    if kinds and kind not in kinds:
        raise ValueError(f"{file}: holds a {kind}, not a {' or a '.join(kinds)}")
    return Archive(kind, arrays, metadata, writer, version)


@contextmanager
def complete(file: File) -> Iterator[None]:
    """Report an entry that is missing or malformed as a fault of the file."""
    try:
        yield
    except KeyError as error:
        raise ValueError(f"{file}: the entry {error} is missing") from None
    except (TypeError, ValueError, IndexError, AttributeError, OverflowError) as error:
        raise ValueError(f"{file}: {error}") from None


def read_arrays(file: File) -> dict[str, np.ndarray]:
    """The arrays of any `.npz` or `.npy` file."""
    try:
        with open(file, "rb") as stream:
            magic = stream.read(2)
            stream.seek(0)
            if magic != b"PK":
                return {"tensor": _read_array(stream, os.path.getsize(file))}
            arrays = {}
            with zipfile.ZipFile(stream) as archive:
                if (size := sum(x.file_size for x in archive.infolist())) > _LARGEST_CONTENT:
                    raise MemoryError(
                        f"{file} holds {size / 1e9:.3g} GB, and the limit is "
                        f"{_LARGEST_CONTENT / 1e9:g} GB"
                    )
                for entry in archive.infolist():
                    with archive.open(entry) as member:
                        name = entry.filename.removesuffix(".npy")
                        arrays[name] = _read_array(member, entry.file_size)
            return arrays
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error, NotImplementedError) as error:
        raise ValueError(f"{file}: truncated, damaged or not a NumPy file ({error})") from None


def _read_array(stream: IO[bytes], size: int) -> np.ndarray:
    """NumPy allocates what a header claims, so hold the claim against the size first."""
    formats = np.lib.format
    old = formats.read_magic(stream) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if old else formats.read_array_header_2_0)(
        stream
    )
    if math.prod(shape) * dtype.itemsize > size:
        raise ValueError(f"an array of shape {shape} cannot fit in its {size} bytes")
    stream.seek(0)
    return formats.read_array(stream, allow_pickle=False)
