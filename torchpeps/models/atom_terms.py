"""A Hamiltonian for product states in which each atom of a tensor has a state of its own."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from torchpeps.geometry.grid import Cell, Position
from torchpeps.models.local_terms import Key, LocalTerms, tidy


@dataclass(frozen=True, eq=False)
class AtomTerms(LocalTerms):
    """No window holds these terms, so all count as `decoupled`, with any number of sites.

    A place is (x, y, layer, the atom's number on that tensor). Each atom's states are padded to
    `d`, the most that any has.
    """

    atom_sizes: tuple[int, ...] = ()

    @staticmethod
    def of(
        terms: Iterable[tuple[np.ndarray, list[Position]]], sizes: Sequence[int], cell: Cell
    ) -> "AtomTerms":
        d, sums = max(sizes), defaultdict[Key, list[np.ndarray]](list)
        for matrix, places in terms:
            own, (x, y, *_) = [sizes[place[3]] for place in places] * 2, places[0]
            padded = np.pad(matrix.reshape(own), [(0, d - size) for size in own])
            seen = tuple((a - x, b - y, *rest) for a, b, *rest in places)
            sums[seen, cell.label(x, y)].append(padded.reshape(d ** len(places), -1))
        matrices = {key: tidy(sum(parts)) for key, parts in sums.items()}
        return AtomTerms(d, cell, {}, {key: x for key, x in matrices.items() if x.nnz}, (*sizes,))

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.atom_sizes

    @cached_property
    def scale(self) -> float:
        """A quarter of the largest sum of the bandwidths of the terms on one atom."""
        sums = np.zeros((len(self.cell), len(self.sizes)))
        for matrix, places in self.placed(self.cell):
            width = np.ptp(np.linalg.eigvalsh(matrix.toarray()))
            for x, y, _, atom in places:
                sums[self.cell.site(x, y), atom] += width
        return float(sums.max()) / 4 or 1.0

    @property
    def descent_step(self) -> float:
        return 1 / (8 * self.scale)

    @cached_property
    def has_point_group(self) -> bool:
        return False


def atom_densities(densities: np.ndarray, sizes: Sequence[int]) -> list[np.ndarray]:
    """Each atom's density matrices [tensor, S, s], from those of the tensors."""
    found = []
    for atom, size in enumerate(sizes):
        shape = int(np.prod(sizes[:atom])), size, int(np.prod(sizes[atom + 1 :]))
        found.append(np.einsum("naSbasb->nSs", densities.reshape(-1, *shape, *shape)))
    return found


def nearest_product(densities: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
    """The likeliest state of each atom, as padded rows [(tensor, atom), d]."""
    states = (np.linalg.eigh(x)[1][..., -1] for x in atom_densities(densities, sizes))
    padded = [np.pad(x, ((0, 0), (0, max(sizes) - x.shape[1]))) for x in states]
    return np.stack(padded, axis=1).reshape(-1, max(sizes))


def split_into_atoms(states: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
    """`nearest_product` of pure states [tensor, d]. One that is a product keeps its phase."""
    spins = nearest_product(states[:, :, None] * states[:, None].conj(), sizes)
    overlaps = (joined_on_tensors(spins, sizes).conj() * states).sum(1)
    phases = overlaps / np.maximum(abs(overlaps), 1e-300) + (overlaps == 0)
    spins[:: len(sizes)] *= phases[:, None]
    return spins


def joined_on_tensors(spins: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
    """The states [tensor, d] whose atoms have these padded rows."""
    by_tensor = spins.reshape(-1, len(sizes), spins.shape[1])
    return np.array(
        [
            reduce(np.kron, [x[:size] for x, size in zip(own, sizes, strict=True)])
            for own in by_tensor
        ]
    )
