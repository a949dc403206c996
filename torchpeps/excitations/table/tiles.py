"""The poles of a dense map, each solved among the bright vectors of the momenta around it."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchpeps.excitations.poles import Matrices, Poles
from torchpeps.excitations.table.table import Table
from torchpeps.linalg.subspaces import beyond
from torchpeps.runtime.progress import Progress

_TILES = 16  # along each axis of the zone
# A tile's basis costs a solve at each of `_PLACES`, and an overhead of this many solves at 32
# coordinates. It pays from twice as many momenta.
_OVERHEAD = 10
_PLACES = np.array([(0, 0), (0, 1), (1, 0), (1, 1), (0.5, 0.5)])  # its corners, and its centre
_HEADROOM = 1.2  # times the top: a level that is this high at the corners may be lower within
_GAP = 10  # in the model's scale: a level errs by at most this times its vector's squared miss


def in_tiles(
    table: Table, tolerance: float, top: float, momenta: np.ndarray, operators: Tensor
) -> Poles:
    """As `MatrixSource.solved`, for the generators' weights and for energies up to `top`.

    A tile's basis holds the generators and the weighted vectors of its corners. It is used if it
    gives the bright levels at the centre to this tolerance.
    """
    corners, tile_of = np.unique(
        np.floor(momenta[:, :2] * _TILES / math.tau) @ (1, 1j), return_inverse=True
    )
    counts = np.bincount(tile_of)
    dense = counts >= 2 * (len(_PLACES) + _OVERHEAD * min(32 / len(table.coordinates), 1) ** 2)
    rows = [np.flatnonzero(~dense[tile_of])]
    parts = [table.solved(momenta[rows[0]], operators)] if len(rows[0]) else []
    with Progress("tiles", int(dense.sum()), None) as progress:
        for tile in np.flatnonzero(dense):
            rows.append(own := np.flatnonzero(tile_of == tile))
            places = (_PLACES + (corners[tile].real, corners[tile].imag)) * math.tau / _TILES
            places = np.column_stack([places, momenta[own[:: len(own) // 5][:5], 2]])
            sides = _in_small_bases(table, places, tolerance, top)
            parts.append(table.solved(momenta[own], operators, sides=sides))
            progress.advance()
    order = torch.from_numpy(np.concatenate(rows).argsort()).to(operators.device)
    return Poles.joined(parts).rows(order)


def _in_small_bases(
    table: Table, places: np.ndarray, tolerance: float, top: float
) -> list[Callable[[np.ndarray], Matrices]] | None:
    """The matrices for u and, if that is another space, for v. None if they miss the centre."""
    coordinates, solver, none = table.coordinates, table.solver, table.coordinates.images[:0]
    poles = table.solved(places, none, vectors=True)
    weights = poles.root_weights * (poles.energies < _HEADROOM * top)
    u, v = ((x * weights[..., None])[:-1].flatten(0, 1).mT for x in (poles.u, poles.v))
    sides = [u, v.conj()] if table.two_sided else [torch.cat([u, v], 1) if solver.pairing else u]
    spins = coordinates.of_operators(solver.generators)
    spins = beyond(spins[:, :0], spins).to(coordinates.dtype)
    reduced: list[Callable[[np.ndarray], Matrices]] = []
    for x in sides:
        x = x if spins.is_complex() else torch.cat([x.real, x.imag], dim=1)
        basis = torch.cat([spins, beyond(spins, x, (tolerance / _GAP) ** 0.5)], dim=1)
        reduced.append(partial(table.within, basis))
    found = table.solved(places[-1:], none, sides=reduced)
    misses = found.distances_from(
        poles.energies[-1:, poles.bright[-1] & (poles.energies[-1] < top)]
    )
    return reduced if (misses < tolerance).all() else None
