"""A model as a TOML file: the arguments of `Model.on`, and a table for each term."""

import inspect
import re
import tomllib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchpeps import lattices, terms
from torchpeps.crystal.couplings import Coupling
from torchpeps.crystal.lattice import Lattice
from torchpeps.io.archive import File
from torchpeps.models.crystal import checked_spins
from torchpeps.models.model import Model
from torchpeps.text import decoded

_SETTINGS = ("name", "lattice", "spin", "grouping", "frame")
_QUOTED = r"""("(?:[^"\\\n]|\\.)*"|'[^'\n]*')"""


def load(file: File) -> Model:
    """Read a model. Encoding, line ends and the case of names make no difference."""
    text = re.sub(r"\r\n?", "\n", decoded(Path(file).read_bytes()))
    text = text.translate(str.maketrans("“”‘’\N{MINUS SIGN}\N{NO-BREAK SPACE}", "\"\"''- "))
    text = re.sub(r"""(?m)^(\s*\[*\s*)["'](\w+)["'](?=\s*[]=])""", r"\1\2", text)  # quoted names
    pieces = re.split(_QUOTED, text)
    text = "".join(piece if n % 2 else piece.lower() for n, piece in enumerate(pieces))
    try:
        document = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(f"{file}: {error}") from None
    return _Reader(file, text.split("\n")).model(document)


class _Reader:
    """tomllib keeps no line numbers, so mistakes find theirs by the names on the way to them."""

    def __init__(self, file: File, lines: list[str]) -> None:
        self.file, self.lines = file, lines

    def model(self, document: dict[str, Any]) -> Model:
        for key in document.keys() - {*_SETTINGS, *terms.__all__}:
            with self.blaming(self.line(key)):
                raise ValueError(
                    f"unknown name {key!r}; use {', '.join([*_SETTINGS, *terms.__all__])}"
                )
        if "lattice" not in document:
            raise ValueError(f'{self.file}: it names no lattice, as in lattice = "honeycomb"')
        lattice = self.lattice(document["lattice"])
        with self.blaming(self.line("spin")):
            spins = checked_spins(_fractions(document.get("spin", 0.5)), lattice)
        found: dict[int, Coupling] = {}
        for kind in (kind for kind in document if kind in terms.__all__):
            line, tables = 0, document[kind]
            for table in tables if isinstance(tables, list) else [tables]:
                line = self.line(kind, after=line)
                coupling = self.call(getattr(terms, kind), table, line)
                with self.blaming(line):
                    coupling.placed(lattice, spins)
                found[len(found) + 1000 * line] = coupling
        frame = document.get("frame", "auto")
        try:
            return Model.on(
                lattice,
                [found[place] for place in sorted(found)],
                spins,
                grouping=document.get("grouping"),
                frame=frame.lower() if isinstance(frame, str) else frame,
                name=str(document.get("name", Path(self.file).stem)),
            )
        except (TypeError, ValueError) as error:
            named = [place // 1000 for place, x in found.items() if x.name in str(error)]
            named += [self.line(key) for key in ("frame", "grouping") if key[:5] in str(error)]
            with self.blaming(next(filter(None, named), 0)):
                raise

    def lattice(self, entry: Any) -> Lattice:
        line, table = self.line("lattice"), entry if isinstance(entry, dict) else {"name": entry}
        if "vectors" in table:
            return self.call(Lattice, table, line)
        name = re.sub(r"[- ]", "_", str(table.pop("name", "")).strip().lower())
        if name not in lattices.__all__:
            with self.blaming(line):
                raise ValueError(
                    f"unknown lattice {name!r}; use {', '.join(lattices.__all__)}, or vectors "
                    "and positions"
                )
        return self.call(getattr(lattices, name), table, line)

    def call(self, function: Callable[..., Any], table: Any, line: int) -> Any:
        """With a table's entries as its arguments. `value` is another name for the first."""
        parameters = inspect.signature(function).parameters
        names = {name.lower(): name for name in parameters} | {"value": next(iter(parameters))}
        with self.blaming(line):
            if not isinstance(table, dict):
                raise ValueError(
                    f"write it as a table: [[{function.__name__}]], and then its entries"
                )
        for key in table.keys() - names.keys():
            with self.blaming(self.line(key, after=line - 1)):
                raise ValueError(
                    f"{function.__name__} has no entry {key!r}; use {', '.join(parameters)}"
                )
        with self.blaming(line):
            arguments = {names[k]: v if k == "name" else _fractions(v) for k, v in table.items()}
            if len(arguments) < len(table):
                raise ValueError(f"value and {names['value']} are one entry")
            for name, parameter in parameters.items():
                if parameter.default is parameter.empty and name not in arguments:
                    raise ValueError(f"{function.__name__} needs the entry {name}")
            return function(**arguments)

    def line(self, name: str, after: int = 0) -> int:
        """The next that holds this table or key, or `after` if there is none."""
        pattern = re.compile(rf"""\s*\[*\s*{re.escape(name)}\s*[]=.]""")
        numbers = (n for n, text in enumerate(self.lines, 1) if n > after and pattern.match(text))
        return next(numbers, after)

    @contextmanager
    def blaming(self, line: int) -> Iterator[None]:
        try:
            yield
        except (TypeError, ValueError, ZeroDivisionError) as error:
            raise ValueError(
                f"{self.file}{f', line {line}' if line > 0 else ''}: {error}"
            ) from None


def _fractions(value: Any) -> Any:
    """TOML has none, so they come in quotes: "3/2"."""
    if isinstance(value, list):
        return [_fractions(entry) for entry in value]
    if isinstance(value, str) and (match := re.fullmatch(r"\s*(-?\d+)\s*/\s*(\d+)\s*", value)):
        return int(match[1]) / int(match[2])
    return value
