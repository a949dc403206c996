"""Reading a state from any supported source, and writing one."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchpeps.io import archive, pepstorch
from torchpeps.io.archive import File
from torchpeps.lattice import Pattern

_SHIPPED = Path(__file__).parent.parent / "states"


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
    with path.open("rb") as stream:
        return stream.read(2) in (b"PK", b"\x93N")


def read(file: File, pattern: Pattern | None, legs: str | None) -> Stored:
    """The format is told by the content, not by the name."""
    path = locate(file)
    arrays = archive.read_arrays(path) if is_numpy(path) else None
    if arrays is not None and "format_version" not in arrays:
        return Stored(_plain_tensors(file, arrays, legs), pattern, {})
    if legs is not None:
        raise ValueError(f"{file}: its format fixes the order of the legs, so leave out legs=")
    if arrays is None:
        with archive.complete(file):
            return Stored(*pepstorch.parse(path.read_bytes(), pattern), {})
    content = archive.interpret(file, arrays, "state")
    with archive.complete(file):
        stored = content.arrays["pattern"]
        tensors = [content.arrays[f"tensor_{n}"] for n in range(stored.max() + 1)]
    return Stored(tensors, stored.tolist() if pattern is None else pattern, content.metadata)


def write(file: File, state: Stored, overwrite: bool) -> None:
    assert state.pattern is not None
    if Path(file).suffix == ".json":
        with archive.atomically(file, overwrite) as stream:
            stream.write(pepstorch.render(state.tensors, state.pattern))
        return
    tensors = {f"tensor_{number}": tensor for number, tensor in enumerate(state.tensors)}
    arrays = {**tensors, "pattern": state.pattern, "legs": "surdl"}
    archive.write(file, "state", arrays, state.metadata, overwrite)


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
