"""Measured peaks, from a table or from a CSV file as people and spreadsheets save it."""

import csv
import math
import re
from collections.abc import Mapping, Sequence
from fractions import Fraction
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from torchpeps.runtime.checks import legs_of
from torchpeps.runtime.text import decoded

_NAMES = {
    "energy": ("energy", "omega", "ω", "e"),
    "error": ("error", "sigma", "σ", "err", "de"),
    "q": ("q", "momentum", "label"),
}
_RLU, _PHASES = ("h", "k", "l"), ("qx", "qy", "qz")
_COMMENT = re.compile(r"\s*#(?![A-Z][A-Z/0]+[!?]|N/A|NV\b)")  # but not a spreadsheet's #DIV/0!


class Peak(NamedTuple):
    q: Any  # a label or numbers
    rlu: bool
    energy: float
    error: float
    conditions: tuple[tuple[str, float], ...]  # further arguments of the model, such as a field


def read_peaks(data: Any, conditions: Sequence[str]) -> list[Peak]:
    """Columns with the names of `conditions` are kept, and unknown ones are ignored."""
    if isinstance(data, str | PathLike):
        rows = _csv_rows(Path(data))
    elif isinstance(data, Mapping) or hasattr(data, "columns"):
        names = list(data)
        if len({len(data[name]) for name in names}) > 1:
            raise ValueError("the columns of data differ in length")
        rows = _numbered(
            dict(zip(names, x, strict=True)) for x in zip(*(data[n] for n in names), strict=True)
        )
    elif len(data) and isinstance(data[0], str | PathLike):
        return [peak for file in data for peak in read_peaks(file, conditions)]
    else:
        rows = _numbered(map(_named, data))
    peaks = []
    for place, row in rows.items():
        try:
            peaks.append(_peak({_column(name): x for name, x in row.items()}, conditions))
        except (TypeError, ValueError, ZeroDivisionError) as error:
            raise ValueError(f"{place}: {error}") from None
    if not peaks:
        raise ValueError("data holds no peak")
    return peaks


def _numbered(rows: Any) -> dict[str, Mapping[str, Any]]:
    return {f"row {n} of data": row for n, row in enumerate(rows, 1)}


def _named(row: Any) -> Mapping[str, Any]:
    """A row without names is a momentum as every call takes it, an energy and an error."""
    if isinstance(row, Mapping):
        return row
    *q, energy, error = row.tolist() if hasattr(row, "tolist") else row
    return {
        "q": q[0] if len(q) == 1 and (isinstance(q[0], str) or legs_of(q[0])) else q,
        "energy": energy,
        "error": error,
    }


def _column(name: Any) -> str:
    """Without its case, and without a unit in brackets."""
    plain = re.sub(r"\s*[(\[].*", "", str(name)).strip(" #\t\xa0'").lower()
    return next((key for key, names in _NAMES.items() if plain in names), plain)


def _peak(row: dict[str, Any], conditions: Sequence[str]) -> Peak:
    axes = next((x for x in (_RLU, _PHASES) if set(x[:2]) <= row.keys()), ())
    if not ({"energy", "error"} <= row.keys() and (axes or "q" in row)):
        raise ValueError(
            "it needs the columns energy and error, and a momentum: h and k in r.l.u., qx and qy "
            f"in radians, or a label q. It has {', '.join(row)}"
        )
    q = tuple(_number(row, x) for x in axes if x in row) if axes else row["q"]
    if (error := _number(row, "error")) <= 0:
        raise ValueError(f"error must be positive; got {error:g}")
    own = [x for x in conditions if x.lower() in row and x.lower() not in axes]
    given = tuple((x, _number(row, x.lower())) for x in own)
    return Peak(
        q.strip() if isinstance(q, str) else tuple(q),
        axes == _RLU,
        _number(row, "energy"),
        error,
        given,
    )


def _number(row: dict[str, Any], name: str) -> float:
    value = row[name]
    try:
        if isinstance(value, str):
            text = value.strip().replace("\N{MINUS SIGN}", "-").replace(",", ".").lstrip("'")
            value = Fraction(text) if "/" in text else text
        if math.isfinite(number := float(value)):
            return number
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} must be a number; got {row[name]!r}")


def _csv_rows(file: Path) -> dict[str, Mapping[str, Any]]:
    """The header is the first line that names an energy and its error, with any separator."""
    lines = re.split(r"\r\n?|\n", decoded(file.read_bytes()).rstrip("\x1a\0"))
    for start, separator in ((n, x) for n in range(len(lines)) for x in ";\t,| "):
        header = _cells(lines[start].lstrip("# "), separator)
        if {"energy", "error"} <= set(map(_column, header)):
            break
    else:
        raise ValueError(f"{file} has no line that names the columns, as in h,k,energy,error")
    names = [_column(x) for x in header if x.strip()]
    if len(set(names)) < len(names):
        raise ValueError(f"{file}, line {start + 1}: a column is named twice in {header}")
    rows: dict[str, Mapping[str, Any]] = {}
    for number, line in enumerate(lines[start + 1 :], start + 2):
        cells, place = _cells(line, separator), f"{file}, line {number}"
        if not "".join(cells).strip() or _COMMENT.match(line):
            continue
        if "".join(cells[len(header) :]).strip():
            raise ValueError(f"{place} has more cells than the header has names")
        rows[place] = dict(zip(header, cells + [""] * len(header), strict=False))
    return rows


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = re.sub(r"\s+(?=[(\[])", "", line).strip()
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
