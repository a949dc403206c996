"""Measured numbers in rows: from a CSV file as spreadsheets save it, or from a table in memory."""

import csv
import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from fractions import Fraction
from itertools import chain, islice
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchpeps.geometry.momenta import Reciprocal, momentum
from torchpeps.runtime.checks import legs_of
from torchpeps.runtime.diagnostics import warn
from torchpeps.runtime.text import read_text
from torchpeps.runtime.units import conversion

_NAMES = {
    "energy": ("energy", "omega", "ω", "e"),
    "error": ("error", "sigma", "σ", "err", "de"),
    "intensity": ("intensity", "i", "signal", "counts"),
    "q": ("q", "momentum", "label", "|q|", "radius", "radii"),
    "h": ("h", "qh"),
    "k": ("k", "qk"),
    "l": ("l", "ql"),
}
_RLU, _PHASES = ("h", "k", "l"), ("qx", "qy", "qz")
_PER_LENGTH = {"å": 1.0, "a": 1.0, "ang": 1.0, "angstrom": 1.0, "nm": 0.1}
_COMMENT = re.compile(r"\s*#(?![A-Z][A-Z/0]+[!?]|N/A|NV\b)")  # but not a spreadsheet's #DIV/0!
_LATEST_HEADER = 1000  # lines


class Row(NamedTuple):
    """Its cells and their units go by the columns' standard names."""

    place: str  # for messages
    cells: dict[str, Any]
    units: dict[str, str | None]
    has_points: bool  # whether its table writes decimal points, so that a comma is none

    @contextmanager
    def blamed(self) -> Iterator[None]:
        try:
            yield
        except (TypeError, ValueError, ZeroDivisionError) as error:
            raise ValueError(f"{self.place}: {error}") from None

    def number(self, name: str) -> float:
        value = self.cells[name]
        if isinstance(value, str) and "," in value and self.has_points:
            raise ValueError(
                f"{name} has a comma, {value!r}, where other numbers have a decimal point"
            )
        try:
            if isinstance(value, str):
                text = value.strip().replace("\N{MINUS SIGN}", "-").replace(",", ".").lstrip("'")
                value = Fraction(text) if "/" in text else text
            if math.isfinite(number := float(value)):
                return number
        except (TypeError, ValueError):
            pass
        raise ValueError(f"{name} must be a number; got {self.cells[name]!r}")

    def is_empty(self, name: str) -> bool:
        return str(self.cells[name]).strip().lower() in ("", "nan", "-nan", "none", "--", "<na>")

    def energy(self, name: str, unit: str | None) -> float:
        """In the model's unit, or else in that of the column `energy`."""
        own = self.units["energy"]
        if own and not unit:
            conversion(own, "meV", "the column energy")
        return self.number(name) * conversion(
            self.units[name] or own, unit or own, f"the column {name}"
        )

    @property
    def axes(self) -> tuple[str, ...]:
        """The columns of its momentum."""
        axes = next((x for x in (_RLU, _PHASES) if set(x[:2]) <= self.cells.keys()), ("q",))
        return tuple(x for x in axes if x in self.cells)

    def length(self, name: str) -> float:
        """A momentum's, in Å⁻¹."""
        if (size := _per_angstrom(self.units[name] or "1/Å")) is None:
            raise ValueError(f"the column {name} must be in 1/Å or 1/nm; got {self.units[name]!r}")
        return size * self.number(name)

    def vector(self, zone: Reciprocal, rlu: bool = False) -> np.ndarray:
        """The Cartesian momentum. `rlu` is for numbers whose columns have no names."""
        if (axes := self.axes) == ("q",):
            q = self.cells["q"]
            return zone.wave_vectors([momentum(q.strip() if isinstance(q, str) else q, zone, rlu)])[
                0
            ]
        units = {_plain(self.units[x] or "") for x in axes}
        if axes[0] == "qx" and all(map(_per_angstrom, units)):
            return np.array([*map(self.length, axes), 0][:3])
        kinds = {"": axes[0] == "h", "rlu": True} | (
            {"rad": False, "radians": False} if axes[0] == "qx" else {}
        )
        if not units <= kinds.keys() or len({kinds[x] for x in units}) > 1:
            raise ValueError(
                f"the columns {', '.join(axes)} have the units {sorted(units)}. Give h, k and l in "
                "r.l.u., or qx, qy and qz all in radians or all in 1/Å"
            )
        numbers = list(map(self.number, axes))
        return zone.wave_vectors([momentum(numbers, zone, kinds[units.pop()])])[0]

    def conditions(self, names: Sequence[str]) -> tuple[tuple[str, float], ...]:
        """The further arguments of the model that it has columns for."""
        own = [x for x in names if x.lower() in self.cells and x.lower() not in self.axes]
        return tuple((x, self.number(x.lower())) for x in own)


def rows_of(data: Any, unnamed: Sequence[str], conditions: Sequence[str]) -> list[Row]:
    """A row without names is a momentum and then the `unnamed` columns, which every row needs."""
    if isinstance(data, str | PathLike):
        return table(_csv_rows(Path(data)), unnamed, conditions)
    if isinstance(data, Mapping) or hasattr(data, "columns"):
        names = list(data)
        if len({len(data[name]) for name in names}) > 1:
            raise ValueError("the columns of data differ in length")
        rows: Iterable[Any] = (
            dict(zip(names, x, strict=True)) for x in zip(*(data[n] for n in names), strict=True)
        )
    elif len(data) and isinstance(data[0], str | PathLike):
        return [row for file in data for row in rows_of(file, unnamed, conditions)]
    else:
        rows = (_named(row, unnamed) for row in data)
    return table({f"row {n} of data": row for n, row in enumerate(rows, 1)}, unnamed, conditions)


def table(
    rows: Mapping[str, Mapping[str, Any]], needed: Sequence[str], conditions: Collection[str]
) -> list[Row]:
    """From rows by their places. A column that nothing uses gets a warning."""
    own, found, unused = {x.lower() for x in conditions}, [], dict[str, None]()
    numbers = (x for row in rows.values() for x in row.values() if isinstance(x, str))
    has_points = any(re.fullmatch(r"\s*[-+−]?\d*\.\d+(?:[eE][-+]?\d+)?\s*", x) for x in numbers)
    headers = {name: _column(name, own) for name in dict.fromkeys(chain(*rows.values()))}
    for place, row in rows.items():
        cells = {headers[name][0]: x for name, x in row.items()}
        found.append(Row(place, cells, dict(headers[name] for name in row), has_points))
        if not (set(needed) <= cells.keys() and found[-1].axes):
            raise ValueError(
                f"{place}: it needs the columns {' and '.join(needed)}, and a momentum: h and k in "
                f"r.l.u., qx and qy in radians or 1/Å, or a label q. It has {', '.join(cells)}"
            )
        used = {"", *needed, *found[-1].axes, *own}
        unused |= {str(x).strip(): None for x in row if headers[x][0] not in used}
    if unused:
        warn(
            f"the data's columns {', '.join(map(repr, unused))} are not used. A column is passed "
            "to "
            "build if it has the name of an argument that is not fitted: "
            f"{', '.join(conditions) or 'there is none'}",
            UserWarning,
        )
    return found


def _named(row: Any, names: Sequence[str]) -> Mapping[str, Any]:
    if isinstance(row, Mapping):
        return row
    cells = list(row.tolist() if hasattr(row, "tolist") else row)
    q = cells[: -len(names)]
    own = q[0] if len(q) == 1 and (isinstance(q[0], str) or legs_of(q[0]) or len(names) > 2) else q
    return dict(zip(("q", *names), (own, *cells[len(q) :]), strict=False))


def _column(header: Any, own: Collection[str] = ()) -> tuple[str, str | None]:
    """Its standard name, and the unit in its brackets."""
    name, unit = re.match(r"(?s)(.*?)\s*(?:[(\[](.*?)[)\]]?\s*)?$", str(header)).groups()  # type: ignore[union-attr]
    plain = name.strip(" #\t\n\xa0'").lower()
    standard = next((key for key, names in _NAMES.items() if plain in names), plain)
    return plain if plain in own and standard == "intensity" else standard, unit and unit.strip()


def _plain(unit: str) -> str:
    text = unicodedata.normalize("NFKC", unit).lower().replace("\N{MINUS SIGN}", "-")
    return re.sub(r"[\s.^{}$]", "", text)


def _per_angstrom(unit: str) -> float | None:
    match = re.fullmatch(r"(?:1/|inv)(\w+)|(\w+)-1", _plain(unit))
    return _PER_LENGTH.get(match[1] or match[2]) if match else None


def lines_of(file: Path) -> list[str]:
    return re.split(r"\r\n?|\n", read_text(file).rstrip("\x1a\0"))


def _csv_rows(file: Path) -> dict[str, Mapping[str, Any]]:
    """The header is the first row that names an energy and its error, with any separator."""
    lines = lines_of(file)
    starts = range(min(len(lines), _LATEST_HEADER))
    for start, separator in ((n, x) for n in starts for x in ";\t,| "):
        rest = ("" if _COMMENT.match(x) else x for x in islice(lines, start + 1, None))
        records = _records(chain([lines[start].lstrip("# ")], rest), separator, file, start)
        header = next(records)[1]
        if {"energy", "error"} <= {_column(x)[0] for x in header}:
            break
    else:
        raise ValueError(f"{file} has no line that names the columns, as in h,k,energy,error")
    names = [_column(x)[0] for x in header if x.strip()]
    if len(set(names)) < len(names):
        raise ValueError(f"{file}, line {start + 1}: a column is named twice in {header}")
    rows: dict[str, Mapping[str, Any]] = {}
    for place, cells in (x for x in records if "".join(x[1]).strip()):
        nameless = [
            x
            for name, x in zip(header + [""] * len(cells), cells, strict=False)
            if not name.strip()
        ]
        if (
            "".join(cells[len(header) :]).strip()
            or "".join(nameless[not header[0].strip() :]).strip()
        ):
            raise ValueError(f"{place} has more cells than the header has names")
        rows[place] = dict(zip(header, cells + [""] * len(header), strict=False))
    return rows


def _records(
    lines: Iterable[str], separator: str, file: Path, before: int
) -> Iterator[tuple[str, list[str]]]:
    """Each row with the place where it begins. A quoted cell may run over several lines."""
    if separator == " ":
        lines = (re.sub(r"(?<=\S)\s+(?=[(\[])", "", x).replace("\t", " ").strip() for x in lines)
    reader = csv.reader((x + "\n" for x in lines), delimiter=separator, skipinitialspace=True)
    while True:
        place = f"{file}, line {before + reader.line_num + 1}"
        try:
            cells = next(reader, None)
        except csv.Error:
            limit = csv.field_size_limit()
            raise ValueError(
                f"{place}: a cell is longer than the limit of {limit} characters"
            ) from None
        if cells is None:
            return
        yield place, cells
