"""The layers of magnetic ions in a crystal file, and the crystal's symmetry."""

import math
import re
import warnings
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchpeps.runtime.diagnostics import warn
from torchpeps.runtime.text import decoded

_SAME_PLACE = 0.1  # Å, within which two images of an atom are one
_SYMMETRY_TOLERANCE = 0.015  # Å: positions with three digits miss by less
_LAYERED = 1.1  # the least ratio of the distance between layers to that which connects a layer
_MAGNETIC_TAGS = (
    ("_space_group_symop_magn_operation.xyz", "_space_group_symop_magn_centering.xyz"),
    ("_space_group_symop.magn_operation_xyz", "_space_group_symop.magn_centering_xyz"),
)


class Layers(NamedTuple):
    """Cartesian, in Å, with x along the first vector and z across the layers."""

    vectors: np.ndarray  # two within a layer, and one to the next
    places: np.ndarray  # of the magnetic ions in a layer's cell
    labels: list[str]
    axes: np.ndarray  # the file's a, b and c
    operations: list[tuple[np.ndarray, np.ndarray]]  # rotations and translations
    group: str


class _Crystal(NamedTuple):
    axes: np.ndarray
    fractions: np.ndarray
    kinds: list[str]  # atoms of one kind may be equivalent
    labels: list[str]
    chosen: np.ndarray  # which are the magnetic ions


def read_layers(file: Path, ions: str | Sequence[str]) -> Layers:
    try:
        import gemmi  # noqa: F401
        import spglib
    except ImportError as error:
        raise ImportError(
            f"reading a crystal file needs {error.name}: install the extra torchpeps[cif], as in "
            "pip install '.[cif]'"
        ) from None
    try:
        crystal = _read(decoded(file.read_bytes()), [ions] if isinstance(ions, str) else ions)
        # spglib is changing from returning None to raising errors, and warns of that at each call.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            return _layers(crystal)
    except (ValueError, RuntimeError, getattr(spglib, "SpglibError", ValueError)) as error:
        raise ValueError(f"{file}: {error}") from None


def _read(text: str, ions: Sequence[str]) -> _Crystal:
    import gemmi

    text = re.sub(r"\r\n?", "\n", text).replace("\N{MINUS SIGN}", "-").replace("\xa0", " ")
    blocks = [x for x in gemmi.cif.read_string(text) if len(x.find_values("_atom_site_fract_x"))]
    if len(blocks) != 1:
        raise ValueError(f"it must hold the atoms of one crystal, and holds {len(blocks)} crystals")
    structure = gemmi.make_small_structure_from_block(blocks[0])
    if not structure.cell.is_crystal() or not math.isfinite(structure.cell.volume):
        raise ValueError("it lacks the lengths or angles of the cell")
    axes, operations = np.array(structure.cell.orth.mat.tolist()).T, _listed(blocks[0], structure)
    names = {str(x).strip().lower() for x in ions}
    places, kinds, labels, chosen = list[np.ndarray](), list[str](), list[str](), list[bool]()
    for site in (x for x in structure.sites if x.occ > 0):
        if not np.isfinite(own := site.fract.tolist()).all():
            raise ValueError(f"the atom {site.label} has no position")
        element = site.element.name.lower()
        wanted = bool(names & {element, site.label.lower(), site.type_symbol.lower()})
        wanted |= any(re.fullmatch(rf"{element}\d*[+-]", name) for name in names)
        images = np.array([x.apply_to_xyz(own) for x in operations])
        for image in images:
            offsets = _shortest(images - image)
            image = image + offsets[np.linalg.norm(offsets @ axes, axis=1) < _SAME_PLACE].mean(0)
            distances = np.linalg.norm(
                _shortest(np.reshape(places, (-1, 3)) - image) @ axes, axis=1
            )
            if not (distances < _SAME_PLACE).any():
                places.append(image)
                kinds.append(element + "*" * wanted)
                labels.append(site.label)
                chosen.append(wanted)
            elif wanted and not chosen[n := int(distances.argmin())]:  # a site that two share
                kinds[n], labels[n], chosen[n] = f"{element}*", site.label, True
    if not any(chosen):
        have = ", ".join(f"{x.label} ({x.element.name})" for x in structure.sites)
        raise ValueError(f"it has no ion {' or '.join(map(repr, ions))}; its atoms are {have}")
    if partial := [
        x.label for x in structure.sites if x.label in np.array(labels)[chosen] and x.occ < 0.99
    ]:
        warn(f"{', '.join(partial)} is only partly occupied, and counts as full", UserWarning)
    return _Crystal(axes, np.array(places), kinds, labels, np.array(chosen))


def _listed(block: Any, structure: Any) -> list[Any]:
    """The file's operations. They count before the group's name, which may not fit the axes."""
    import gemmi

    if structure.symops:
        return [gemmi.Op(re.sub(r"(?i)(\d)\s*([xyz])", r"\1*\2", x)) for x in structure.symops]
    for tags in _MAGNETIC_TAGS:
        turns, shifts = (
            [gemmi.Op(gemmi.cif.as_string(x).rsplit(",", 1)[0]) for x in block.find_values(tag)]
            for tag in tags
        )
        if turns:
            return [x * y for x, y in product(shifts or [gemmi.Op()], turns)]
    if structure.spacegroup is None:
        raise ValueError("it lists no symmetry operations, and names no space group that is known")
    return list(structure.spacegroup.operations())


def _layers(crystal: _Crystal) -> Layers:
    import spglib

    # spglib finds only the operations that keep the cell that it is given.
    cell = np.array(spglib.niggli_reduce(_symmetry(crystal).primitive_lattice))
    multiples = np.rint(crystal.axes @ np.linalg.inv(cell))
    multiples *= np.sign(np.linalg.det(multiples))  # lest the crystal become its mirror image
    crystal = _in_cell(crystal, multiples)
    data = _symmetry(crystal)
    primitive, fractions = _symmetrised(crystal, data.rotations, data.translations)
    axes, places = multiples @ primitive, fractions[crystal.chosen] @ primitive
    members, layer, plane = _connected_layer(places, primitive)
    first, second, normal = _plane_vectors(plane, primitive, axes)
    third = _stacking(places, layer, primitive, normal)
    x = first / np.linalg.norm(first)
    turn, origin = np.array([x, np.cross(normal, x), normal]), normal * (layer @ normal).mean()
    vectors = np.array([first, second, third]) @ turn.T
    vectors[:2, 2] = vectors[0, 1] = 0
    layer = (layer - origin) @ turn.T
    layer[:, :2] = (layer[:, :2] @ np.linalg.inv(vectors[:2, :2]) + 1e-6) % 1 @ vectors[
        :2, :2
    ] - 1e-6 * vectors[:2, :2].sum(0)
    operations = []
    for rotation, translation in zip(data.rotations, data.translations, strict=True):
        own = primitive.T @ rotation @ np.linalg.inv(primitive.T)
        shift = turn @ (own @ origin + translation @ primitive - origin)
        # Only an operation that takes this layer to itself, up to a period, counts.
        period = min(
            (y for y in primitive @ turn.T if abs(y[2]) > _SAME_PLACE), key=lambda y: abs(y[2])
        )
        shift -= period * np.rint(shift[2] / period[2])
        if abs(shift[2]) < _SAME_PLACE:
            operations.append((turn @ own @ turn.T, shift))
    labels = np.array(crystal.labels)[crystal.chosen][members].tolist()
    return Layers(
        vectors,
        layer,
        labels,
        axes @ turn.T,
        operations,
        f"{data.international} (no. {data.number})",
    )


def _symmetry(crystal: _Crystal) -> Any:
    import spglib

    cell: Any = crystal.axes, crystal.fractions, np.unique(crystal.kinds, return_inverse=True)[1]
    if (data := spglib.get_symmetry_dataset(cell, _SYMMETRY_TOLERANCE)) is None:
        raise ValueError("its symmetry cannot be found; two atoms may lie in one place")
    return data


def _in_cell(crystal: _Crystal, multiples: np.ndarray) -> _Crystal:
    """In the cell of which its axes are these multiples, with each atom once."""
    axes, fractions = np.linalg.solve(multiples, crystal.axes), crystal.fractions @ multiples % 1
    distances = np.linalg.norm(_shortest(fractions[:, None] - fractions) @ axes, axis=2)
    kept = np.unique((distances < _SAME_PLACE).argmax(1)).tolist()
    kinds, labels = ([names[n] for n in kept] for names in (crystal.kinds, crystal.labels))
    return _Crystal(axes, fractions[kept], kinds, labels, crystal.chosen[kept])


def _symmetrised(
    crystal: _Crystal, rotations: np.ndarray, translations: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The axes and the positions without their rounding, as means over the operations."""
    metric = np.mean(rotations.swapaxes(1, 2) @ crystal.axes @ crystal.axes.T @ rotations, axis=0)
    axes, fractions = np.linalg.cholesky(metric), crystal.fractions.copy()
    images = (fractions[crystal.chosen] @ rotations.swapaxes(1, 2) + translations[:, None]).reshape(
        -1, 3
    )
    for atom in np.flatnonzero(crystal.chosen):
        offsets = _shortest(images - fractions[atom])
        fractions[atom] += offsets[np.linalg.norm(offsets @ axes, axis=1) < _SAME_PLACE].mean(0)
    return axes, fractions


def _connected_layer(
    places: np.ndarray, cell: np.ndarray
) -> tuple[list[int], np.ndarray, np.ndarray]:
    """The ions of the first one's layer, their places in it, and translations within it.

    Bonds join the ions by ascending length. A layer is what they have joined just before they reach
    in a third direction.
    """
    shifts = np.array(list(product(range(-3, 4), repeat=3))) @ cell
    ways = places[None, :, None] + shifts - places[:, None, None]
    lengths = np.linalg.norm(ways, axis=3)
    layer, connects = None, math.inf
    for length in np.unique(lengths.round(2))[1:]:
        found, loops, queue = {0: places[0]}, [np.zeros(3)], [0]
        for i in queue:
            for j, shift in np.argwhere(lengths[i] < length + 0.006).tolist():
                if j not in found:
                    queue.append(j)
                there = found[i] + ways[i, j, shift]
                loops.append(there - found.setdefault(j, there))
        rank = np.linalg.matrix_rank(np.array(loops), _SAME_PLACE)
        if rank == 3:
            break
        if rank == 2 and layer is None:
            layer, connects = (found, loops), length
        elif rank == 2 and length < _LAYERED * connects:
            layer = found, loops
    if layer is None or length < _LAYERED * connects:
        raise ValueError(
            f"the magnetic ions are not layered: bonds of up to {length:.3g} Å join them in all "
            "three directions, and none that are clearly shorter join them in a plane"
        )
    members = sorted(layer[0])
    return members, np.array([layer[0][n] for n in members]), np.array(layer[1])


def _plane_vectors(plane: np.ndarray, cell: np.ndarray, axes: np.ndarray) -> list[np.ndarray]:
    """The layer's two primitive vectors and its normal. The file's own axes are preferred."""
    normal = np.linalg.svd(plane)[2][2]
    normal *= np.sign(next(x for x in axes[::-1] @ normal if abs(x) > _SAME_PLACE))
    shifts = np.array(list(product(range(-4, 5), repeat=3))) @ cell
    shifts = shifts[(abs(shifts @ normal) < _SAME_PLACE) & shifts.any(1)]
    ranked = sorted(shifts, key=lambda x: (round(np.linalg.norm(x), 3), *(-axes @ x).round(3)))
    first = ranked[0]
    second = next(
        x for x in ranked if np.cross(first, x) @ normal > _SAME_PLACE and x @ first < 1e-6
    )
    second = min(
        (second + n * first for n in range(-2, 3)),
        key=lambda x: (round(np.linalg.norm(x), 3), x @ first),
    )
    area = np.cross(first, second) @ normal
    for one, other in (0, 1), (1, 2), (2, 0):
        if np.allclose(np.cross(axes[one], axes[other]), area * normal, atol=_SAME_PLACE):
            return [axes[one], axes[other], normal]
    return [first, second, normal]


def _stacking(
    places: np.ndarray, layer: np.ndarray, cell: np.ndarray, normal: np.ndarray
) -> np.ndarray:
    """The shortest translation of the magnetic ions from one layer to a higher one."""
    shifts = np.array(list(product(range(-2, 3), repeat=3))) @ cell
    steps = (places[:, None] + shifts - places[0]).reshape(-1, 3)
    steps = steps[steps @ normal > _SAME_PLACE]

    def repeats(step: np.ndarray) -> bool:
        offsets = _shortest((places[:, None] + step - places) @ np.linalg.inv(cell))
        return bool(np.linalg.norm(offsets @ cell, axis=2).min(1).max() < _SAME_PLACE)

    order = np.lexsort(
        (
            *-steps.T.round(3)[::-1],
            np.linalg.norm(steps, axis=1).round(3),
            (steps @ normal).round(2),
        )
    )
    step = next(filter(repeats, steps[order]))
    period = min(x for x in shifts @ normal if x > _SAME_PLACE)
    if (kinds := len(places) * (step @ normal) / period / len(layer)) > 1.5:
        warn(
            f"the crystal has {kinds:.0f} layers of these ions that no translation relates. The "
            "lattice holds one of them, so couplings between unlike layers cannot be written",
            UserWarning,
        )
    return step


def _shortest(fractions: np.ndarray) -> np.ndarray:
    return fractions - np.rint(fractions)
