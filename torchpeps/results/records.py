"""What the results share in their files and titles."""

import csv
import io
from collections.abc import Iterable, Sequence
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torchpeps.io import archive
from torchpeps.runtime.text import literal


def write_fields(file: archive.File, kind: str, result: Any, overwrite: bool) -> None:
    archive.write(file, kind, *packed(result), overwrite)


def packed(result: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """A dataclass's arrays, and the rest as metadata. It may hold lists and dicts of results."""
    arrays, metadata = {}, {}
    for name in (x.name for x in fields(result) if not x.name.startswith("_")):
        value = getattr(result, name)
        keyed = dict(enumerate(value)) if isinstance(value, list) else value
        if isinstance(value, Tensor | np.ndarray):
            arrays[name] = value.numpy(force=True) if isinstance(value, Tensor) else value
        elif isinstance(keyed, dict) and any(map(is_dataclass, keyed.values())):
            parts = {key: packed(x) for key, x in keyed.items()}
            arrays |= {
                f"{name}.{key}.{n}": x for key, own in parts.items() for n, x in own[0].items()
            }
            metadata[name] = {key: own[1] for key, own in parts.items()}
        else:
            metadata[name] = value
    return arrays, metadata


def part_of(arrays: dict[str, Any], prefix: str) -> dict[str, Any]:
    """It takes the arrays of one nested result out of the others."""
    return {x.removeprefix(prefix): arrays.pop(x) for x in list(arrays) if x.startswith(prefix)}


def write_csv(
    file: archive.File, header: list[str], rows: Iterable[Sequence[Any]], overwrite: bool
) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *rows])
    with archive.atomically(file, overwrite) as stream:
        stream.write(text.getvalue().encode())


def title_of(parameters: dict[str, Any]) -> str:
    D = str(parameters["D"]).strip("[]")
    return f"{parameters['model']['name']}, D = {D}, χ = {parameters['chi_used']}"


def energy_label(parameters: dict[str, Any]) -> str:
    return f"ω ({literal(unit)})" if (unit := parameters.get("unit")) else "ω"


def momentum_label(parameters: dict[str, Any], name: str) -> str:
    """A crystal file and a form factor both mean that lengths are in ångströms."""
    in_angstroms = (parameters.get("zone") or {}).get("axes") or parameters.get("ion")
    return f"{name} (Å⁻¹)" if in_angstroms else name


def intensity_label(parameters: dict[str, Any]) -> str:
    quantity = parameters.get("quantity", "S(q, ω)")
    if channel := parameters.get("channel"):
        quantity = f"{channel} along {parameters['polarisation']}: {quantity}"
    return literal(quantity.replace("unit of ω", parameters.get("unit") or "unit of ω"))
