"""A model as a TOML file: the arguments of `Model.on`, and a table for each term."""

import inspect
import re
import tomllib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from fractions import Fraction
from pathlib import Path
from typing import Any

from torchpeps import lattices, terms
from torchpeps.crystal.couplings import Coupling
from torchpeps.crystal.lattice import Lattice
from torchpeps.io.archive import File
from torchpeps.models.crystal import checked_spins
from torchpeps.models.model import Model
from torchpeps.runtime.text import read_text

_LARGEST_FILE = 1_000_000  # bytes
_SETTINGS = ("name", "lattice", "spin", "grouping", "frame", "unit", "cif", "ions", "layer")
# A comment, a string of any of TOML's four kinds, one in curly quotes, or any other character.
_TOKEN = re.compile(
    r"""(\#.*|"{3}(?s:\\.|[^\\])*?"{3,5}|'{3}(?s:.)*?'{3,5}|"(?:[^"\\\n]|\\.)*"|'[^'\n]*')"""
    r"""|[“„]([^“”"\n]*)[“”"]|[‘‚]([^‘’'\n]*)[‘’']|(.)"""
)
_TYPESET = str.maketrans("\N{MINUS SIGN}\N{NO-BREAK SPACE}", "- ")


def load(file: File) -> Model:
    """Read a model from a TOML file. Encoding, line ends and the case of names make no difference.

    Args:
        file: the path of the file.

    Returns:
        The `Model`.
    """
    text = _TOKEN.sub(_as_toml, re.sub(r"\r\n?", "\n", read_text(Path(file), _LARGEST_FILE)))
    try:
        document = _with_lower_keys(tomllib.loads(text))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{file}: {error}") from None
    return _Reader(file, text.split("\n")).model(document)


def _as_toml(token: re.Match[str]) -> str:
    """Strings and comments stay as they are. The rest loses its capitals and its typesetting."""
    kept, double, single, other = token.groups()
    if other is not None:
        return other.translate(_TYPESET).lower()
    return kept or (f"'{single}'" if double is None else f'"{double}"')


def _with_lower_keys(entry: Any) -> Any:
    """Also those that stood in quotes."""
    if isinstance(entry, list):
        return list(map(_with_lower_keys, entry))
    if not isinstance(entry, dict):
        return entry
    table: dict[str, Any] = {}
    for key, value in entry.items():
        value = _with_lower_keys(value)
        if key.lower() in table:
            if key.lower() not in terms.__all__ or not isinstance(value, list):
                raise ValueError(f"{key!r} is given twice")
            value = [*table[key.lower()], *value]
        table[key.lower()] = value
    return table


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
        if "cif" in document and "lattice" not in document:
            document["lattice"] = {
                key: document[key] for key in ("cif", "ions", "layer") if key in document
            }
        elif document.keys() & {"cif", "ions", "layer"}:
            raise ValueError(f"{self.file}: give either a lattice, or cif with ions")
        if "lattice" not in document:
            raise ValueError(f'{self.file}: it names no lattice, as in lattice = "honeycomb"')
        lattice = self.lattice(document["lattice"])
        with self.blaming(self.line("spin")):
            spins = checked_spins(_numbers(document.get("spin", 0.5), "spin"), lattice)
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
                unit=document.get("unit"),
            )
        except (TypeError, ValueError) as error:
            named = [place // 1000 for place, x in found.items() if x.name in str(error)]
            named += [self.line(key) for key in ("frame", "grouping") if key[:5] in str(error)]
            with self.blaming(next(filter(None, named), 0)):
                raise

    def lattice(self, entry: Any) -> Lattice:
        line, table = self.line("lattice"), entry if isinstance(entry, dict) else {"name": entry}
        if "cif" in table:
            with self.blaming(self.line("cif")):
                if table.keys() - {"layer"} != {"cif", "ions"}:
                    raise ValueError(
                        'cif goes with ions, as in ions = "Fe", and perhaps with layer'
                    )
                return Lattice.from_cif(
                    Path(self.file).parent / str(table["cif"]),
                    table["ions"],
                    layer=table.get("layer"),
                )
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
            arguments = {
                names[k]: v if k in ("name", "mean_field", "symmetric") else _numbers(v, names[k])
                for k, v in table.items()
            }
            if len(arguments) < len(table):
                raise ValueError(f"value and {names['value']} are one entry")
            for name, parameter in parameters.items():
                if parameter.default is parameter.empty and name not in arguments:
                    raise ValueError(f"{function.__name__} needs the entry {name}")
            return function(**arguments)

    def line(self, name: str, after: int = 0) -> int:
        """The next that holds this table or key, or `after` if there is none."""
        pattern = re.compile(rf"""(?i)\s*\[*\s*["']?{re.escape(name)}["']?\s*[]=.]""")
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


def _numbers(value: Any, name: str) -> Any:
    """TOML has no fractions and no complex numbers, so they come in quotes: "3/2", "0.1+0.2i"."""
    if isinstance(value, list):
        return [_numbers(entry, name) for entry in value]
    if isinstance(value, str):
        text = "".join(value.translate(_TYPESET).lower().split())
        for kind in (
            int,
            float,
            lambda x: float(Fraction(x)),
            lambda x: complex(x.replace("i", "j")),
        ):
            with suppress(ValueError):
                return kind(text)
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError(f"{name} must be a number; got {value!r}")
    return value
