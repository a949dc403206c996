"""The JSON format of peps-torch, whose tensors have the legs [s, up, left, down, right]."""

import json
import math
from typing import Any

import numpy as np

from torchpeps.lattice import Cell, Pattern

_LARGEST_TENSOR = 50_000_000  # entries: d = 8 with D = 50, far beyond what can be contracted
_EXCHANGE_LEFT_AND_RIGHT = (0, 1, 4, 3, 2)

Json = dict[str, Any]


def parse(content: bytes, pattern: Pattern | None) -> tuple[list[np.ndarray], Pattern]:
    """The tensors [s, u, r, d, l] and their pattern, which `pattern` overrides."""
    try:
        document = json.loads(content)  # detects UTF-8, UTF-16 and byte-order marks
    except (ValueError, RecursionError) as error:
        raise ValueError(f"truncated, or neither a NumPy nor a peps-torch file ({error})") from None
    if not isinstance(document, dict) or not {"sites", "elem_tensors"} & set(document):
        raise ValueError("not a peps-torch state, for it has neither 'sites' nor 'elem_tensors'")
    if "elem_tensors" in document:
        sites = document["coeffs"]
        basis = [_tensor(element, document) for element in document["elem_tensors"]]
        tensors = [np.tensordot(_filled(site, [len(basis)]), np.stack(basis), 1) for site in sites]
    else:
        sites = document["sites"]
        tensors = [_tensor(site, document) for site in sites]
    if not tensors:
        raise ValueError("it holds no site")
    names = [site.get("siteId") for site in sites]
    return tensors, _pattern(document, names) if pattern is None else pattern


def render(tensors: list[np.ndarray], pattern: Pattern) -> bytes:
    """A file with one site for each of the cell's, as peps-torch expects."""
    cell = Cell(pattern)
    names = [f"A{number}" for number in range(len(tensors))]
    document = {
        "lX": cell.width,
        "lY": cell.height,
        "siteIds": names,
        "map": [
            {"x": x, "y": y, "siteId": names[label]}
            for y, row in enumerate(cell.pattern)
            for x, label in enumerate(row)
        ],
        "pattern": [[names[label] for label in row] for row in cell.pattern],
        "sites": [_site(name, tensor) for name, tensor in zip(names, tensors, strict=True)],
    }
    return json.dumps(document, indent=1).encode()


def _site(name: str, tensor: np.ndarray) -> Json:
    tensor = tensor.transpose(_EXCHANGE_LEFT_AND_RIGHT)
    parts = [tensor.real, tensor.imag] if np.iscomplexobj(tensor) else [tensor]
    entries = [
        " ".join([*map(str, index), *(repr(float(part[index])) for part in parts)])
        for index in np.ndindex(tensor.shape)
    ]
    return {
        "siteId": name,
        "dtype": "complex128" if len(parts) == 2 else "float64",
        "dims": tensor.shape,
        "numEntries": len(entries),
        "entries": entries,
    }


def _tensor(site: Json, document: Json) -> np.ndarray:
    shape = site.get("dims") or [site["physDim"], *4 * [site["auxDim"]]]
    if len(shape) != 5 or not all(isinstance(size, int) and size > 0 for size in shape):
        raise ValueError(f"a tensor needs five positive dimensions; got {shape}")
    if math.prod(shape) > _LARGEST_TENSOR:
        raise ValueError(f"the dimensions {shape} are absurdly large")
    order: Any = site.get("aux_ind_seq", document.get("aux_ind_seq", [0, 1, 2, 3]))
    if sorted(order) != [0, 1, 2, 3]:
        raise ValueError(f"aux_ind_seq must be a permutation of 0, 1, 2, 3; got {order}")
    tensor = _filled(site, shape).transpose(0, *(leg + 1 for leg in order))
    return tensor.transpose(_EXCHANGE_LEFT_AND_RIGHT)


def _filled(site: Json, shape: list[int]) -> np.ndarray:
    """The numbers of a site, complex exactly if one of them is."""
    if site.get("format") == "1D":
        values = [complex(str(value).replace(" ", "")) for value in site["data"]]
        if len(values) != math.prod(shape):
            raise ValueError(f"{len(values)} numbers do not fill the dimensions {shape}")
        array = np.array(values).reshape(shape)
    else:
        entries = site["entries"]
        if site.get("numEntries", len(entries)) != len(entries):
            raise ValueError(f"numEntries is {site['numEntries']}, but {len(entries)} follow")
        array = np.zeros(shape, dtype=complex)
        for entry in entries:
            index, value = _entry(entry, shape)
            array[index] = value
    return array if array.imag.any() else array.real


def _entry(entry: str, shape: list[int]) -> tuple[tuple[int, ...], complex]:
    words, legs = entry.split(), len(shape)
    try:
        index, parts = tuple(map(int, words[:legs])), list(map(float, words[legs:]))
    except ValueError:
        index, parts = (), []
    if len(parts) not in (1, 2):
        raise ValueError(f"the entry '{entry}' is not {legs} indices and one or two numbers")
    if not all(0 <= position < size for position, size in zip(index, shape, strict=True)):
        raise ValueError(
            f"the entry '{entry}' has an index out of range for the dimensions {shape}"
        )
    return index, complex(*parts)


def _pattern(document: Json, names: list[Any]) -> Pattern:
    if len(names) == 1:
        return [[0]]

    def number(name: Any) -> int:
        if name not in names:
            raise ValueError(f"the cell names the site {name!r}, which has no tensor")
        return names.index(name)

    if document.get("pattern"):
        return [[number(name) for name in row] for row in document["pattern"]]
    places = {(place["x"], place["y"]): number(place["siteId"]) for place in document["map"]}
    width, height = (1 + max(place[axis] for place in places) for axis in (0, 1))
    stated: Any = (
        document.get("lX", document.get("sizeM")),
        document.get("lY", document.get("sizeN")),
    )
    if len(places) != width * height or (None not in stated and math.prod(stated) != len(places)):
        raise ValueError("its map does not fill the cell; say how the sites tile with pattern=")
    rows = [[places[x, y] for x in range(width)] for y in range(height)]
    if min(width, height) == 1:
        raise ValueError(
            f"a {width}×{height} cell does not say how it tiles the plane: pass pattern={rows} for "
            "stripes or, for example, pattern=[[0, 1], [1, 0]] for a checkerboard"
        )
    return rows
