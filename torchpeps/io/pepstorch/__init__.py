"""The JSON format of peps-torch, whose tensors have the legs [s, up, left, down, right]."""

import json
from typing import Any

import numpy as np

from torchpeps.geometry.grid import Cell, Pattern
from torchpeps.io.pepstorch.tensors import (
    BASIS_KEYS,
    EXCHANGE_LEFT_AND_RIGHT,
    Json,
    dense,
    site_tensors,
)
from torchpeps.io.pepstorch.tilings import tiling
from torchpeps.runtime.diagnostics import StateWarning, warn
from torchpeps.runtime.text import decoded

_TENSOR_KEYS = {"sites", "ipess_tensors", *BASIS_KEYS}
_READ = {
    *_TENSOR_KEYS,
    "coeffs",
    "map",
    "pattern",
    "lX",
    "lY",
    "sizeM",
    "sizeN",
    "aux_ind_seq",
    "q",
}
_BASIS = "torchpeps_basis"  # the spins and the frame, of which peps-torch knows nothing
_READ |= {"SYM_UP_DOWN", "SYM_BOND_S", "pgs", _BASIS}
_REMARKS = {"siteIds", "metadata", "meta", "type", "physDim", "auxBondDim", "auxDim", "comment"}
_REMARKS |= {
    "abelian_charges",
    "total_abelian_charge",
    "u1_charges",
    "total_u1_charge",
    "fermionic",
}


def parse(
    content: bytes, pattern: Pattern | None
) -> tuple[list[np.ndarray], Pattern, dict[str, Any]]:
    """The tensors [s, u, r, d, l], their pattern, which `pattern` overrides, and metadata."""
    try:
        document = json.loads(decoded(content))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"truncated, or neither a NumPy nor a peps-torch file ({error})") from None
    _check_kind(document)
    tensors, sites = site_tensors(document)
    if not tensors:
        raise ValueError("it holds no site")
    if unknown := sorted(document.keys() - _READ - _REMARKS):
        warn(
            f"the file's entries {unknown} are not known, and may change its meaning", StateWarning
        )
    if pattern is None:
        rows = tiling(document, [site.get("siteId") for site in sites])
        used = sorted({site for row in rows for site in row})
        tensors, pattern = [tensors[n] for n in used], [list(map(used.index, row)) for row in rows]
    metadata = {"basis": document[_BASIS]} if _BASIS in document else {}
    if (pitch := document.get("q")) is None:
        return tensors, pattern, metadata
    pitch = dense(pitch, 1) if isinstance(pitch, dict) else np.array(pitch, float).ravel()
    return tensors, pattern, metadata | {"pitch": pitch.tolist()}


def _check_kind(document: Any) -> None:
    """Name what would be another state if only its tensors were read."""
    if not isinstance(document, dict):
        raise ValueError("not a peps-torch state, for it is no JSON object")
    if _is_fermionic(document):
        raise ValueError("it holds a fermionic state, and only spins and bosons are supported")
    if {"site_data", "geometry"} & set(document):
        raise ValueError("it holds a state of YASTN, which is not read; save its dense tensors")
    if document.get("weights"):
        raise ValueError(
            "it holds a simple update's state with weights on its bonds; absorb them first"
        )
    if not _TENSOR_KEYS & set(document):
        raise ValueError(
            f"not a peps-torch state, for it has none of {', '.join(sorted(_TENSOR_KEYS))}"
        )


def _is_fermionic(entry: Any, depth: int = 4) -> bool:
    if isinstance(entry, dict) and np.any(entry.get("fermionic", False)):
        return True
    inner = entry.values() if isinstance(entry, dict) else entry if isinstance(entry, list) else ()
    return depth > 0 and any(
        _is_fermionic(x, depth - 1) for x in inner if isinstance(x, dict | list)
    )


def render(tensors: list[np.ndarray], pattern: Pattern, metadata: dict[str, Any]) -> bytes:
    """With one entry for each site that no translation relates, as peps-torch expects."""
    cell = Cell(pattern)
    names = [f"A{site}" for site in range(len(cell))]
    sites = list(zip(names, cell.positions, strict=True))
    document: Json = {
        "lX": cell.width,
        "lY": cell.height,
        "siteIds": names,
        "map": [{"x": x, "y": -y, "siteId": name} for name, (x, y) in sites],
        "pattern": [[names[site] for site in row] for row in cell.site_pattern],
        "sites": [
            {
                "siteId": name,
                **_entry(tensors[cell.label(*place)].transpose(EXCHANGE_LEFT_AND_RIGHT)),
            }
            for name, place in sites
        ],
    }
    if "pitch" in metadata:
        document["q"] = _entry(np.array(metadata["pitch"], float).ravel())
    if "basis" in metadata:
        document[_BASIS] = metadata["basis"]
    return json.dumps(document, indent=1).encode()


def _entry(tensor: np.ndarray) -> Json:
    parts = [tensor.real, tensor.imag] if np.iscomplexobj(tensor) else [tensor]
    entries = [
        " ".join([*map(str, index), *(repr(float(part[index])) for part in parts)])
        for index in np.ndindex(tensor.shape)
    ]
    return {
        "dtype": "complex128" if len(parts) == 2 else "float64",
        "dims": tensor.shape,
        "numEntries": len(entries),
        "entries": entries,
    }
