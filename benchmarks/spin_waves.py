"""Linear spin waves round an order that is given by hand, with none of the package's solvers."""

from collections.abc import Callable
from itertools import product

import numpy as np

from torchpeps import Model
from torchpeps.spins import spin_matrices

Directions = Callable[[int, np.ndarray], np.ndarray]  # from an atom and its cell (x, y, z)


def spin_waves(
    model: Model, direction: Directions, periods: tuple[int, int, int], q: tuple[float, ...]
) -> np.ndarray:
    """Every band of the magnetic cell, by the transformation of Holstein and Primakoff."""
    crystal = model.crystal
    sites = list(product(range(len(crystal.spins)), np.ndindex(periods)))

    def states(atom: int, cell: np.ndarray) -> np.ndarray:
        """Rows with no flip, one flip and two."""
        axis = np.array(direction(atom, cell % periods), float)
        spin = spin_matrices(crystal.spins[atom])
        top = np.linalg.eigh(np.tensordot(axis, spin, 1))[1][:, -1]
        across = np.linalg.svd(axis[None])[2][1]
        lower = np.tensordot(across - 1j * np.cross(axis, across) / np.linalg.norm(axis), spin, 1)
        rows = [top, lower @ top, lower @ lower @ top]
        return np.array(
            [row / (np.linalg.norm(row) + 1e-30) * (abs(row).max() > 1e-9) for row in rows]
        )

    form = np.zeros((2, len(sites), 2, len(sites)), complex)
    for (_, matrix, ends, _), origin in product(crystal.sums, np.ndindex(periods)):
        cells = [np.add((*cell, 0)[:3], origin) for _, cell in ends]
        numbers = [
            sites.index((x[0], tuple(c % periods))) for x, c in zip(ends, cells, strict=True)
        ]
        rows = [states(atom, cell) for (atom, _), cell in zip(ends, cells, strict=True)]
        basis = rows[0] if len(rows) == 1 else np.kron(*rows)
        h = (basis.conj() @ matrix @ basis.T).reshape([3] * 2 * len(rows))
        if len(rows) == 1:
            # The squeezing of a large spin, of which a spin 1 keeps the same share as of its gap.
            size = 2 * crystal.spins[ends[0][0]]
            hop, pair = h[1, 1] - h[0, 0], h[2, 0] * (2 * (size - 1) / size) ** 0.5
            form[:, numbers[0], :, numbers[0]] += [[hop, pair], [np.conj(pair), hop]]
            continue
        for (i, j), term in ((0, 1), h), ((1, 0), h.transpose(1, 0, 3, 2)):
            phase = np.exp(1j * np.dot(q, (cells[j] - cells[i])[: len(q)]))
            hop, pair = term[1, 0, 0, 1], term[1, 1, 0, 0]
            form[:, numbers[i], :, numbers[j]] += phase * np.array(
                [[hop, pair], [pair.conj(), hop.conj()]]
            )
            form[:, numbers[i], :, numbers[i]] += (term[1, 0, 1, 0] - term[0, 0, 0, 0]) * np.eye(2)
    form[1] *= -1
    values = np.linalg.eigvals(form.reshape(2 * len(sites), -1)).real
    return np.sort(values)[len(sites) :]
