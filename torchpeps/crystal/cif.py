"""The layers of magnetic ions in a crystal file, and the crystal's symmetry."""

import math
import warnings
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchpeps.crystal.cif_atoms import SAME_PLACE, Atoms, read_atoms, shortest
from torchpeps.runtime.checks import Array, real_array
from torchpeps.runtime.diagnostics import warn
from torchpeps.runtime.text import read_text

_SYMMETRY_TOLERANCE = 0.015  # Å: positions with three digits miss by less
_LAYERED = 1.1  # the least ratio of the distance between layers to that which connects a layer


class Layers(NamedTuple):
    """Cartesian, in Å, with x along the first vector and z across the layers."""

    vectors: np.ndarray  # two within a layer, and one to the next
    places: np.ndarray  # of the magnetic ions in a layer's cell
    labels: list[str]
    axes: np.ndarray  # the file's a, b and c
    operations: list[tuple[np.ndarray, np.ndarray]]  # rotations and translations
    group: str
    between: list[tuple[np.ndarray, np.ndarray]]  # the operations that lead to another layer
    heights: list[int]  # the number of each ion's layer, if the cell has several


def read_layers(file: Path, ions: str | Sequence[str], layer: Array) -> Layers:
    try:
        import gemmi  # noqa: F401
        import spglib
    except ImportError as error:
        raise ImportError(
            f"reading a crystal file needs {error.name}: install the extra torchpeps[cif], as in "
            "pip install '.[cif]'"
        ) from None
    try:
        crystal = read_atoms(read_text(file), [ions] if isinstance(ions, str) else ions)
        # spglib is changing from returning None to raising errors, and warns of that at each call.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            return _layers(crystal, layer)
    except (ValueError, RuntimeError, getattr(spglib, "SpglibError", ValueError)) as error:
        raise ValueError(f"{file}: {str(error).removeprefix(f'{file} ')}") from None


def _layers(crystal: Atoms, indices: Array) -> Layers:
    import spglib

    # spglib finds only the operations that keep the cell that it is given.
    cell = np.array(spglib.niggli_reduce(_symmetry(crystal).primitive_lattice))
    multiples = np.rint(crystal.axes @ np.linalg.inv(cell))
    multiples *= np.sign(np.linalg.det(multiples))  # lest the crystal become its mirror image
    crystal = _in_cell(crystal, multiples)
    data = _symmetry(crystal)
    primitive, fractions = _symmetrised(crystal, data.rotations, data.translations)
    axes, places = multiples @ primitive, fractions[crystal.chosen] @ primitive
    if indices is None:
        members, layer, plane = _connected_layer(places, primitive)
    else:
        plane = _named_plane(indices, axes)
    first, second, normal = _plane_vectors(plane, primitive, axes)
    third, lift = _stacking(places, primitive, normal)
    if indices is None:
        numbers = [0] * len(layer)
        _warn_of_unlike_layers(len(places) * (third @ normal) / (lift @ normal) / len(layer))
    else:
        members, layer, numbers = _slab(places, third, lift, normal)
    x = first / np.linalg.norm(first)
    turn, origin = np.array([x, np.cross(normal, x), normal]), normal * (layer @ normal).mean()
    vectors = np.array([first, second, third]) @ turn.T
    vectors[:2, 2] = vectors[0, 1] = 0
    layer = (layer - origin) @ turn.T
    layer[:, :2] = (layer[:, :2] @ np.linalg.inv(vectors[:2, :2]) + 1e-6) % 1 @ vectors[
        :2, :2
    ] - 1e-6 * vectors[:2, :2].sum(0)
    operations: list[tuple[np.ndarray, np.ndarray]] = []
    between: list[tuple[np.ndarray, np.ndarray]] = []
    for rotation, translation in zip(data.rotations, data.translations, strict=True):
        own = primitive.T @ rotation @ np.linalg.inv(primitive.T)
        shift = turn @ (own @ origin + translation @ primitive - origin)
        # Only an operation that takes this layer to itself, up to a period, is its symmetry.
        period = min(
            (y for y in primitive @ turn.T if abs(y[2]) > SAME_PLACE), key=lambda y: abs(y[2])
        )
        shift -= period * np.rint(shift[2] / period[2])
        stays = abs(shift[2]) < SAME_PLACE or any(numbers)
        (operations if stays else between).append((turn @ own @ turn.T, shift))
    labels = np.array(crystal.labels)[crystal.chosen][members].tolist()
    return Layers(
        vectors,
        layer,
        labels,
        axes @ turn.T,
        operations,
        f"{data.international} (no. {data.number})",
        between,
        numbers,
    )


def _symmetry(crystal: Atoms) -> Any:
    import spglib

    cell: Any = crystal.axes, crystal.fractions, np.unique(crystal.kinds, return_inverse=True)[1]
    if (data := spglib.get_symmetry_dataset(cell, _SYMMETRY_TOLERANCE)) is None:
        raise ValueError("its symmetry cannot be found; two atoms may lie in one place")
    return data


def _in_cell(crystal: Atoms, multiples: np.ndarray) -> Atoms:
    """In the cell of which its axes are these multiples, with each atom once."""
    axes, fractions = np.linalg.solve(multiples, crystal.axes), crystal.fractions @ multiples % 1
    distances = np.linalg.norm(shortest(fractions[:, None] - fractions) @ axes, axis=2)
    kept = np.unique((distances < SAME_PLACE).argmax(1)).tolist()
    kinds, labels = ([names[n] for n in kept] for names in (crystal.kinds, crystal.labels))
    return Atoms(axes, fractions[kept], kinds, labels, crystal.chosen[kept])


def _symmetrised(
    crystal: Atoms, rotations: np.ndarray, translations: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The axes and the positions without their rounding, as means over the operations."""
    metric = np.mean(rotations.swapaxes(1, 2) @ crystal.axes @ crystal.axes.T @ rotations, axis=0)
    axes, fractions = np.linalg.cholesky(metric), crystal.fractions.copy()
    images = (fractions[crystal.chosen] @ rotations.swapaxes(1, 2) + translations[:, None]).reshape(
        -1, 3
    )
    for atom in np.flatnonzero(crystal.chosen):
        offsets = shortest(images - fractions[atom])
        fractions[atom] += offsets[np.linalg.norm(offsets @ axes, axis=1) < SAME_PLACE].mean(0)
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
        rank = np.linalg.matrix_rank(np.array(loops), SAME_PLACE)
        if rank == 3:
            break
        if rank == 2 and layer is None:
            layer, connects = (found, loops), length
        elif rank == 2 and length < _LAYERED * connects:
            layer = found, loops
    if layer is None or length < _LAYERED * connects:
        raise ValueError(
            f"the magnetic ions are not layered: bonds of up to {length:.3g} Å join them in all "
            "three directions, and none that are clearly shorter join them in a plane. If "
            "weak couplings make layers of them, name their plane, as in layer=(0, 0, 1)"
        )
    members = sorted(layer[0])
    return members, np.array([layer[0][n] for n in members]), np.array(layer[1])


def _plane_vectors(plane: np.ndarray, cell: np.ndarray, axes: np.ndarray) -> list[np.ndarray]:
    """The layer's two primitive vectors and its normal. The file's own axes are preferred."""
    normal = np.linalg.svd(plane)[2][2]
    normal *= np.sign(next(x for x in axes[::-1] @ normal if abs(x) > SAME_PLACE))
    shifts = np.array(list(product(range(-4, 5), repeat=3))) @ cell
    shifts = shifts[(abs(shifts @ normal) < SAME_PLACE) & shifts.any(1)]
    ranked = sorted(shifts, key=lambda x: (round(np.linalg.norm(x), 3), *(-axes @ x).round(3)))
    first = ranked[0]
    second = next(
        x for x in ranked if np.cross(first, x) @ normal > SAME_PLACE and x @ first < 1e-6
    )
    second = min(
        (second + n * first for n in range(-2, 3)),
        key=lambda x: (round(np.linalg.norm(x), 3), x @ first),
    )
    area = np.cross(first, second) @ normal
    for one, other in (0, 1), (1, 2), (2, 0):
        if np.allclose(np.cross(axes[one], axes[other]), area * normal, atol=SAME_PLACE):
            return [axes[one], axes[other], normal]
    return [first, second, normal]


def _named_plane(indices: Array, axes: np.ndarray) -> np.ndarray:
    """Cartesian rows that span the plane with these Miller indices."""
    numbers = real_array(indices, "layer")
    if numbers.shape != (3,) or not numbers.any() or (numbers % 1).any():
        raise ValueError(f"layer must be three Miller indices, such as (0, 0, 1); got {indices!r}")
    return np.cross(numbers, np.eye(3)) @ axes


def _slab(
    places: np.ndarray, third: np.ndarray, lift: np.ndarray, normal: np.ndarray
) -> tuple[list[int], np.ndarray, list[int]]:
    """The ions within one stacking vector, their places, and the number of each one's layer.

    The slab begins above the widest gap, and every gap that is nearly as wide parts two layers.
    """
    period, heights = third @ normal, places @ normal
    ranked = np.sort((heights + 1e-6) % period)
    gaps = np.diff(ranked, append=ranked[0] + period)
    bottom = ranked[gaps.round(2).argmax()] + gaps.max() / 2
    lifted = places - np.floor((heights - bottom) / (lift @ normal))[:, None] * lift
    members = np.flatnonzero(lifted @ normal < bottom + period)
    cuts = bottom + ((ranked + gaps / 2)[gaps > gaps.max() / _LAYERED] - bottom + 0.01) % period
    numbers = (lifted[members, None] @ normal > cuts).sum(1) - 1
    order = numbers.argsort(kind="stable")
    return members[order].tolist(), lifted[members[order]], numbers[order].tolist()


def _warn_of_unlike_layers(count: float) -> None:
    if count > 1.5:
        warn(
            f"the crystal has {count:.0f} layers of these ions that no translation relates. The "
            "lattice holds one of them, so couplings between unlike layers cannot be written. To "
            "hold all, name their plane, as in layer=(0, 0, 1)",
            UserWarning,
        )


def _stacking(places: np.ndarray, cell: np.ndarray, normal: np.ndarray) -> list[np.ndarray]:
    """The shortest translation to a higher layer: of the magnetic ions, and of the crystal."""
    shifts = np.array(list(product(range(-2, 3), repeat=3))) @ cell
    steps = (places[:, None] + shifts - places[0]).reshape(-1, 3)
    steps = steps[steps @ normal > SAME_PLACE]

    def repeats(step: np.ndarray) -> bool:
        offsets = shortest((places[:, None] + step - places) @ np.linalg.inv(cell))
        return bool(np.linalg.norm(offsets @ cell, axis=2).min(1).max() < SAME_PLACE)

    order = np.lexsort(
        (
            *-steps.T.round(3)[::-1],
            np.linalg.norm(steps, axis=1).round(3),
            (steps @ normal).round(2),
        )
    )
    lifts = shifts[shifts @ normal > SAME_PLACE]
    return [next(filter(repeats, steps[order])), lifts[(lifts @ normal).argmin()]]
