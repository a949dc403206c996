"""Reading a state from any supported source, and writing one."""

import pickle
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torchpeps.geometry.grid import Pattern
from torchpeps.io import archive, pepstorch
from torchpeps.io.archive import File
from torchpeps.runtime.checks import as_tensor

_SHIPPED = Path(__file__).parent.parent / "states"
_UNREAD = {
    b"\x89HDF": "an HDF5 file, as variPEPS writes",
    b"HDF5-based Julia": "a JLD2 file, as PEPSKit.jl writes",
    b"MATLAB": "a MATLAB file",
    b"\x80": "a pickle, which could run code",
    b"\x1f\x8b": "compressed with gzip",
}


class Stored(NamedTuple):
    tensors: list[np.ndarray]
    pattern: Pattern | None
    metadata: dict[str, Any]


def shipped_states() -> list[str]:
    """The names of the ground states that come with the package, for `PEPS.load`."""
    return sorted(path.stem for path in _SHIPPED.glob("*.npz"))


def locate(file: File) -> Path:
    """The path of a file, or of the shipped state of that name."""
    if Path(file).is_file():
        return Path(file)
    if str(file) in shipped_states():
        return _SHIPPED / f"{file}.npz"
    raise FileNotFoundError(
        f"{file}: no such file, and none of the shipped states ({', '.join(shipped_states())})"
    )


def is_numpy(path: Path) -> bool:
    return _beginning(path).startswith((b"PK", b"\x93N")) and not _is_torch(path)


def read(file: File, pattern: Pattern | None, legs: str | None) -> Stored:
    """The format is told by the content, not by the name."""
    path = locate(file)
    for magic, kind in _UNREAD.items():
        if _beginning(path).startswith(magic):
            raise ValueError(f"{file}: it is {kind}, which is not read; save its tensors as .npz")
    arrays = archive.read_arrays(path) if is_numpy(path) else None
    if _is_torch(path):
        arrays = _torch_arrays(path)
    if arrays is not None and "format_version" not in arrays:
        return Stored(_plain_tensors(file, arrays, legs), pattern, {})
    if legs is not None:
        raise ValueError(f"{file}: its format fixes the order of the legs, so leave out legs=")
    if arrays is None:
        with archive.complete(file):
            return Stored(*pepstorch.parse(path.read_bytes(), pattern))
    content = archive.interpret(file, arrays, "state")
    with archive.complete(file):
        stored = content.arrays["pattern"]
        tensors = [content.arrays[f"tensor_{n}"] for n in range(stored.max() + 1)]
    return Stored(tensors, stored.tolist() if pattern is None else pattern, content.metadata)


def write(file: File, state: Stored, overwrite: bool) -> None:
    assert state.pattern is not None
    if Path(file).suffix == ".json":
        with archive.atomically(file, overwrite) as stream:
            stream.write(pepstorch.render(state.tensors, state.pattern, state.metadata))
        return
    tensors = {f"tensor_{number}": tensor for number, tensor in enumerate(state.tensors)}
    arrays = {**tensors, "pattern": state.pattern, "legs": "surdl"}
    archive.write(file, "state", arrays, state.metadata, overwrite)


def _beginning(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(32)


def _is_torch(path: Path) -> bool:
    if not (_beginning(path).startswith(b"PK") and zipfile.is_zipfile(path)):
        return False
    with archive.complete(path), zipfile.ZipFile(path) as content:
        return any(name.endswith("/data.pkl") for name in content.namelist())


def _torch_arrays(path: Path) -> dict[str, np.ndarray]:
    """A tensor, or a list or dict of them, such as the parameters in peps-torch's checkpoints."""
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError):
        raise ValueError(
            f"{path}: this torch file is damaged, or holds objects that only running code "
            "could restore; save plain tensors"
        ) from None
    content = content.get("parameters", content) if isinstance(content, dict) else content
    entries = content.values() if isinstance(content, dict) else content
    entries = [entries] if isinstance(entries, torch.Tensor) else entries
    with archive.complete(path):
        return {str(n): as_tensor(x, "a tensor").numpy() for n, x in enumerate(entries)}


def _plain_tensors(file: File, arrays: dict[str, np.ndarray], legs: str | None) -> list[np.ndarray]:
    shapes = [array.shape for array in arrays.values()]
    if not shapes or any(len(shape) != 5 for shape in shapes):
        raise ValueError(f"{file}: not a state, whose tensors have five legs; it holds {shapes}")
    if legs is None or sorted(legs) != sorted("surdl"):
        raise ValueError(
            f"{file}: a plain array needs the order of its legs, as the letters s, u, r, "
            f'd and l, for example legs="surdl"; got {legs!r}'
        )
    return [array.transpose([legs.index(leg) for leg in "surdl"]) for array in arrays.values()]
