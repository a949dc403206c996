"""What the results share in their files and titles."""

import csv
import io
from collections.abc import Iterable, Sequence
from dataclasses import fields
from typing import Any

from torch import Tensor

from torchpeps.io import archive
from torchpeps.runtime.text import literal


def write_fields(file: archive.File, kind: str, result: Any, overwrite: bool) -> None:
    """A dataclass: its tensors as arrays, and the rest as metadata."""
    values = {field.name: getattr(result, field.name) for field in fields(result)}
    arrays = {k: v.numpy(force=True) for k, v in values.items() if isinstance(v, Tensor)}
    metadata = {name: value for name, value in values.items() if name not in arrays}
    archive.write(file, kind, arrays, metadata, overwrite)


def write_csv(
    file: archive.File, header: list[str], rows: Iterable[Sequence[float]], overwrite: bool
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
    return literal(quantity.replace("unit of ω", parameters.get("unit") or "unit of ω"))
