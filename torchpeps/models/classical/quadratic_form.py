"""A product state's energy to second order in the flips of its sites: spin-wave theory."""

from collections import defaultdict
from itertools import product
from typing import NamedTuple

import numpy as np

from torchpeps.models.classical.mean_field import MeanField, ProductState

_ENTRIES_AT_ONCE = 2**20


class QuadraticForm(NamedTuple):
    """H_k is Σ exp(ik·way)·hops[way], and K_k† is the same sum over `pairs`."""

    ways: np.ndarray  # [way, 3], from one tensor to another
    hops: np.ndarray  # [way, flip, flip]
    pairs: np.ndarray
    flips: np.ndarray  # [flip, d]: the state to which each takes its site
    sites: np.ndarray  # [flip]

    @staticmethod
    def of(field: MeanField, state: ProductState) -> "QuadraticForm":
        bases, count = field.bases(state.spins), field.d - 1
        shape, kind = (2, *(len(bases), count) * 2), complex if field.is_complex else bases.dtype
        by_way = defaultdict[tuple[int, ...], np.ndarray](lambda: np.zeros(shape, kind))
        by_way[0, 0, 0] += 0
        for window in field.windows(state.cell):
            legs = range(len(window.sites))
            rows = np.concatenate(
                [window.flipped(bases), *(window.flipped(bases, n) for n in legs)]
            )
            images = window.term @ rows.T
            energy, made = rows[0].conj() @ images[:, 0], window.on_flips(bases, images[:, 0])
            hops = rows[1:].conj() @ images[:, 1:] - energy * np.eye(len(rows) - 1)
            hops = hops.reshape((len(legs), count) * 2)
            for i, j in product(legs, legs):
                own = by_way[tuple(np.subtract(window.places[j], window.places[i]).tolist())]
                own[0, window.sites[i], :, window.sites[j]] += hops[i, :, j]
                if i != j:
                    pair = made[tuple(slice(1, None) if n in (i, j) else 0 for n in legs)]
                    own[1, window.sites[i], :, window.sites[j]] += pair if i < j else pair.T
        flips = bases[:, 1:].reshape(-1, field.d)
        kept = np.flatnonzero(flips.any(1))
        blocks = np.reshape(list(by_way.values()), (len(by_way), 2, len(flips), len(flips)))
        hops, pairs = blocks[..., kept[:, None], kept].swapaxes(0, 1)
        return QuadraticForm(np.array(list(by_way)), hops, pairs, flips[kept], kept // count)

    def curvatures(self, momenta: np.ndarray) -> np.ndarray:
        """The energy's least second derivative at rows (kx, ky, kz). It is negative if unstable."""
        blocks = np.block([[self.hops, self.pairs], [self.pairs.conj(), self.hops.conj()]])
        phases = np.exp(1j * momenta @ self.ways.T[: momenta.shape[1]])
        pieces = np.array_split(phases, 1 + len(phases) * blocks[0].size // _ENTRIES_AT_ONCE)
        return np.concatenate(
            [np.linalg.eigvalsh(np.tensordot(x, blocks, 1))[:, 0] for x in pieces]
        )
