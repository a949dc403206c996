"""The lattice and the couplings in TB2J's file exchange.out."""

import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchpeps.crystal.lattice import Lattice
from torchpeps.runtime.diagnostics import warn
from torchpeps.runtime.text import read_text

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_PAIR = re.compile(
    rf"(?m)^\s*(\S+)\s+(\S+)\s+\(\s*(-?\d+),\s*(-?\d+),\s*(-?\d+)\s*\)\s*({_NUMBER})"
)
_VECTOR_MISS = 0.02  # Å, by which a listed bond may differ from that between the listed atoms
_OTHER_TERMS = re.compile(r"(?i)single[- ]ion|biquad|\bJprime\b")

Bond = tuple[int, int, tuple[int, ...]]


class Exchange(NamedTuple):
    """The energy is Σ eᵢ·matrix·eⱼ in meV, for unit vectors and with each bond once."""

    lattice: Lattice
    matrices: dict[Bond, np.ndarray]


def read_exchange(file: Path) -> Exchange:
    text = re.sub(r"\r\n?", "\n", read_text(file)).replace("\N{MINUS SIGN}", "-")
    parts = re.search(r"(?ms)^\s*Cell \(Angstrom\):(.*?)^\s*Atoms:(.*?)^\s*Exchange:(.*)", text)
    if not parts or len(cell := _numbers(parts[1])) != 9 or not _PAIR.search(parts[3]):
        raise ValueError(
            f"{file}: TB2J's exchange.out has the sections 'Cell (Angstrom):' with three vectors, "
            "'Atoms:' and 'Exchange:' with a pair of atoms, and this file has not"
        )
    if other := _OTHER_TERMS.search(parts[2] + parts[3]):
        warn(f"{file}: its terms named {other[0]!r} are not read", UserWarning)
    rows = re.findall(rf"(?m)^\s*(\S+)((?:\s+{_NUMBER}){{3}})", parts[2])
    pairs, cell = list(_PAIR.finditer(parts[3])), cell.reshape(3, 3)
    magnetic = {name for pair in pairs for name in pair.groups()[:2]}
    places = {name: _numbers(place) for name, place in rows if name in magnetic}
    if missing := magnetic - places.keys():
        raise ValueError(f"{file}: the atom {min(missing)} has couplings, but no position")
    names, listed = list(places), defaultdict[Bond, list[np.ndarray]](list)
    for pair, end in zip(pairs, [*(x.start() for x in pairs[1:]), None], strict=True):
        (i, j), shift = map(names.index, pair.groups()[:2]), np.array(pair.groups()[2:5], int)
        rest, place = parts[3][pair.end() : end], f"{file}, the pair {' '.join(pair[0].split())}"
        way = _numbers(rest.split("\n")[0])[:3]
        if (
            len(way) < 3
            or abs(places[pair[2]] + shift @ cell - places[pair[1]] - way).max() > _VECTOR_MISS
        ):
            raise ValueError(f"{place}: its vector is missing, or does not join these atoms")
        matrix = _matrix(float(pair[6]), rest, place)
        bond, back = (i, j, tuple(shift.tolist())), (j, i, tuple((-shift).tolist()))
        if bond != back:
            listed[max(bond, back)].append(matrix if bond > back else matrix.T)
    stacked = any(shift[2] for _, _, shift in listed)
    # TB2J's sum has the opposite sign, and runs over both directions of each bond.
    matrices = {
        (i, j, x[: 2 + stacked]): -2 * np.mean(y, axis=0) for (i, j, x), y in listed.items()
    }
    return Exchange(_lattice(cell, np.array(list(places.values())), stacked, file.stem), matrices)


def _matrix(isotropic: float, text: str, place: str) -> np.ndarray:
    """J_iso + J_ani and the Dzyaloshinskii-Moriya vector, from the lines below a pair."""
    matrix = isotropic * np.eye(3)
    for name, size in ("DMI", 3), ("J_ani", 9):
        if match := re.search(rf"{name}:\s*(\(.*?\)|\[\[(?s:.*?)\]\]|)", text):
            if len(numbers := _numbers(match[1])) != size:
                raise ValueError(f"{place}: {name} must have {size} numbers")
            twist = np.cross(np.eye(3)[:, None], np.eye(3))
            matrix += twist @ numbers if size == 3 else numbers.reshape(3, 3)
    return matrix


def _lattice(cell: np.ndarray, places: np.ndarray, stacked: bool, name: str) -> Lattice:
    """With the first two vectors in the xy plane. The spins keep the file's axes."""
    turn = np.eye(3)
    if cell[:2, 2].any():
        first, normal = cell[0], np.cross(cell[0], cell[1])
        turn = np.array([x / np.linalg.norm(x) for x in (first, np.cross(normal, first), normal)])
    cell, places = cell @ turn.T, places @ turn.T
    cell[:2, 2] = 0
    vectors = cell if stacked else np.vstack([cell[:2], (0, 0, 1)])
    return Lattice(
        vectors[: 2 + stacked], places @ np.linalg.inv(vectors), name=name, spin_axes=turn.T
    )


def _numbers(text: str) -> np.ndarray:
    return np.array(re.findall(_NUMBER, text), float)
