"""Measured peaks, and the levels that a model has for them."""

import re
from collections.abc import Sequence
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchpeps.analysis.tables import Row, lines_of, rows_of, table
from torchpeps.geometry.momenta import SQUARE, Momentum, Reciprocal
from torchpeps.runtime.diagnostics import warn

Conditions = tuple[tuple[str, float], ...]  # further arguments of the model, such as a field

_COLUMNS = "energy", "error"


class Peak(NamedTuple):
    q: Momentum
    rlu: bool  # whether the user counts in them
    energy: float
    error: float
    conditions: Conditions


def peak_rows(data: Any, conditions: Sequence[str]) -> list[Row]:
    files = [data] if isinstance(data, str | PathLike) else data
    if isinstance(files, list | tuple) and files and isinstance(files[0], str | PathLike):
        rows = [
            row for x in files for row in _spinw_rows(Path(x)) or rows_of(x, _COLUMNS, conditions)
        ]
    else:
        rows = rows_of(data, _COLUMNS, conditions)
    if not rows:
        raise ValueError("data holds no peak")
    return rows


def peaks_of(
    rows: list[Row], conditions: Sequence[str], zone: Reciprocal = SQUARE, unit: str | None = None
) -> list[Peak]:
    """With energies in the model's unit."""
    peaks, unit = [], unit or None
    shared = next(filter(None, (row.units["energy"] for row in rows)), None)
    for row in rows:
        with row.blamed():
            row.energy("energy", unit)  # it refuses a unit that is not known
            if len(zone.vectors) == 2:  # no level of a single layer depends on these
                row = row._replace(
                    cells={
                        x: y
                        for x, y in row.cells.items()
                        if x not in ("l", "qz") or x not in row.axes
                    }
                )
            energy, error = (row.energy(name, unit or shared) for name in _COLUMNS)
            if error <= 0:
                raise ValueError(f"error must be positive; got {error:g}")
            q = tuple((zone.phases(row.vector(zone)).round(13) + 0.0).tolist())
            peaks.append(Peak(q, row.axes[0] == "h", energy, error, row.conditions(conditions)))
    return peaks


def matched(peaks: Sequence[Peak], targets: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """The bands nearest to the `targets` of one momentum. Distinct peaks get distinct ones."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    levels = bands[np.isfinite(bands)] if np.isfinite(bands).any() else np.zeros(1)
    distances, ranked = abs(targets[:, None] - levels), sorted((x.energy, x.error) for x in peaks)
    distinct = all(b - a > 2 * np.hypot(da, db) for (a, da), (b, db) in pairwise(ranked))
    if len(peaks) <= len(levels) and distinct:
        return levels[linear_sum_assignment(distances)[1]]
    return levels[distances.argmin(1)]


def _spinw_rows(file: Path) -> list[Row]:
    """None unless it is a table of SpinW's `sw_readspec`.

    A line has h, k, l and the scan's two limits, and then an intensity, an energy and an error for
    each mode. A mode with no intensity or no energy is a gap in the table.
    """
    lines = [
        (f"{file}, line {n}", x.split("#")[0].split()) for n, x in enumerate(lines_of(file), 1)
    ]
    lines = [(place, cells) for place, cells in lines if cells]
    if not (
        lines
        and re.fullmatch(r"(?i)QH QK QL( \S+){2} I1 .*|\[[MSP]\w+[^]]*\].*", " ".join(lines[0][1]))
    ):
        return []
    rows = {}
    for place, cells in lines[not lines[0][1][0].startswith("[") :]:
        if cells[0].startswith("["):
            if cells[0] != "[Sperp]":
                warn(
                    f"{place}: the channel {cells[0]} is not used; any bright level may match",
                    UserWarning,
                )
            continue
        if len(cells) < 8 or len(cells) % 3 != 2:
            raise ValueError(f"{place} must have five numbers, and then three for each mode")
        for start in range(5, len(cells), 3):
            mode = dict(zip(("intensity", *_COLUMNS), cells[start : start + 3], strict=True))
            with (row := Row(place, mode, {}, True)).blamed():
                if row.number("intensity") and row.number("energy"):
                    own = dict(zip("hkl", cells, strict=False)) | {x: mode[x] for x in _COLUMNS}
                    rows[f"{place}, mode {start // 3}"] = own
    return table(rows, _COLUMNS, ())
