"""The ways in which a peps-torch file holds its tensors."""

import math
from typing import Any

import numpy as np

Json = dict[str, Any]

BASIS_KEYS = ("elem_tensors", "su2_tensors", "sym_tensors")
EXCHANGE_LEFT_AND_RIGHT = (0, 1, 4, 3, 2)
_LARGEST_TENSOR = 50_000_000  # entries: d = 8 with D = 50, far beyond what can be contracted


def site_tensors(document: Json) -> tuple[list[np.ndarray], list[Json]]:
    """The tensors [s, u, r, d, l], and the entries that name them."""
    sites: list[Json]
    if "ipess_tensors" in document:
        sites, tensors = [{}], [_from_simplices(document)]
    elif key := next((key for key in BASIS_KEYS if key in document), None):
        sites, basis = document["coeffs"], _basis(document[key])
        tensors = [np.tensordot(_filled(site, [len(basis)]), basis, 1) for site in sites]
    else:
        sites = document["sites"]
        abelian = any(site.get("format") == "abelian" for site in sites)
        tensors = _from_blocks(sites) if abelian else [dense(site, 5) for site in sites]
    return [_ordered(x, site, document) for x, site in zip(tensors, sites, strict=True)], sites


def dense(entry: Json, legs: int) -> np.ndarray:
    if entry.get("format") not in (None, "1D", "legacy"):
        raise ValueError(f"the tensor format {entry['format']!r} is not one that is read")
    return _filled(
        entry, _shape(entry.get("dims") or [entry["physDim"], *4 * [entry["auxDim"]]], legs)
    )


def _shape(sizes: list[Any], legs: int) -> list[int]:
    whole = all(isinstance(x, int | float) and x > 0 and float(x).is_integer() for x in sizes)
    if len(sizes) != legs or not whole:
        raise ValueError(f"a tensor needs {legs} positive dimensions here; got {sizes}")
    if math.prod(sizes) > _LARGEST_TENSOR:
        raise ValueError(f"the dimensions {sizes} are absurdly large")
    return [int(size) for size in sizes]


def _ordered(tensor: np.ndarray, site: Json, document: Json) -> np.ndarray:
    order: Any = site.get("aux_ind_seq", document.get("aux_ind_seq", [0, 1, 2, 3]))
    if sorted(order) != [0, 1, 2, 3]:
        raise ValueError(f"aux_ind_seq must be a permutation of 0, 1, 2, 3; got {order}")
    return tensor.transpose(0, *(int(leg) + 1 for leg in order)).transpose(EXCHANGE_LEFT_AND_RIGHT)


def _basis(elements: list[Json]) -> np.ndarray:
    """Those of the representation A₂ count times i, and their coefficients come last."""
    kinds = [element.get("meta", {}).get("pg", "A_1") for element in elements]
    if len(set(kinds)) > 1 and set(kinds) != {"A_1", "A_2"}:
        raise ValueError(
            f"its basis mixes the representations {sorted(set(kinds))}; only A_1 + i·A_2 is read"
        )
    _shape([len(elements), dense(elements[0], 5).size], 2)
    odd = [kind == "A_2" for kind in kinds]
    tensors = [_ordered(dense(x, 5), x, {}).transpose(EXCHANGE_LEFT_AND_RIGHT) for x in elements]
    return np.stack([tensors[n] * (1j if odd[n] else 1) for n in np.argsort(odd, kind="stable")])


def _from_blocks(sites: list[Json]) -> list[np.ndarray]:
    """Physical states run from the highest charge down, as m does, and bond states upward."""
    blocks = [
        [
            (list(map(tuple, np.reshape(x["charges"], (5, -1)).tolist())), dense(x, 5))
            for x in site["blocks"]
        ]
        for site in sites
    ]
    widths: list[dict[tuple[int, ...], int]] = [{}, {}]  # of each charge: physical, and on bonds
    for charges, block in (pair for site in blocks for pair in site):
        for leg, (charge, size) in enumerate(zip(charges, block.shape, strict=True)):
            widths[leg > 0][charge] = max(widths[leg > 0].get(charge, 0), size)
    starts = [
        {
            charge: sum(
                size
                for other, size in sizes.items()
                if (other < charge if bond else other > charge)
            )
            for charge in sizes
        }
        for bond, sizes in enumerate(widths)
    ]
    shape, tensors = _shape([sum(widths[leg > 0].values()) for leg in range(5)], 5), []
    for site in blocks:
        tensors.append(np.zeros(shape, np.result_type(*(block for _, block in site))))
        for charges, block in site:
            corner = [starts[leg > 0][charge] for leg, charge in enumerate(charges)]
            tensors[-1][tuple(map(slice, corner, np.add(corner, block.shape)))] = block
    return tensors


def _from_simplices(document: Json) -> np.ndarray:
    """The three spins of a kagome triangle on one tensor, from the five of an iPESS."""
    groups = document.get("pgs") or []
    if any(groups.values() if isinstance(groups, dict) else groups):
        raise ValueError(
            f"its iPESS is to be projected on the point groups {groups}, which is not supported"
        )
    parts = dict(document["ipess_tensors"])
    if document.get("SYM_UP_DOWN"):
        parts["T_d"] = parts["T_u"]
    if document.get("SYM_BOND_S"):
        parts["B_a"] = parts["B_b"] = parts["B_c"]
    up, down, c, b, a = (dense(parts[name], 3) for name in ("T_u", "T_d", "B_c", "B_b", "B_a"))
    shape = _shape([len(c) * len(b) * len(a), *up.shape[1:], b.shape[2], a.shape[2]], 5)
    return np.einsum("iul,mji,jkx,nkd,oxr->mnouldr", up, c, down, b, a, optimize=True).reshape(
        shape
    )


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
        index, parts = (
            tuple(int(word.removesuffix(".0")) for word in words[:legs]),
            list(map(float, words[legs:])),
        )
    except ValueError:
        index, parts = (), []
    if len(parts) not in (1, 2):
        raise ValueError(f"the entry '{entry}' is not {legs} indices and one or two numbers")
    if not all(0 <= position < size for position, size in zip(index, shape, strict=True)):
        raise ValueError(
            f"the entry '{entry}' has an index out of range for the dimensions {shape}"
        )
    return index, complex(*parts)
