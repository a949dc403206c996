"""Terms on two sites as sums of products of one-site operators, and their Fourier transform."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

_RANK = 1e-12  # a smaller share of a term is rounding error


class Pair(NamedTuple):
    """The term Σ left[n] ⊗ right[n] between two sites of a cell."""

    left: np.ndarray  # [n, S, s]
    right: np.ndarray
    sites: tuple[int, int]
    shift: Sequence[float]  # from the first to the second, as (x, y, layer)


class PairCouplings(NamedTuple):
    """Σ J_ab·O_a(i)·O_b(j) over some bonds, in one basis of operators for all sites."""

    operators: np.ndarray  # [a, S, s]: Hermitian, and each either real or imaginary
    strengths: np.ndarray  # [bond, a, b]
    sites: np.ndarray  # [bond, 2]
    shifts: np.ndarray  # [bond, 3]
    cell_size: int

    @staticmethod
    def of(pairs: Iterable[Pair], count: int) -> "PairCouplings":
        lefts, rights, sites, shifts = zip(*pairs, strict=True)
        operators = _hermitian_span(np.concatenate(lefts + rights))
        dual = operators.conj().reshape(len(operators), -1)
        strengths = [
            (dual @ left.reshape(len(left), -1).T) @ (dual @ right.reshape(len(right), -1).T).T
            for left, right in zip(lefts, rights, strict=True)
        ]
        return PairCouplings(
            operators, np.real(strengths), np.array(sites), np.array(shifts), count
        )

    def at(self, momenta: Any) -> np.ndarray:
        """J(k) as Hermitian matrices [..., (site, a), (site, b)], for momenta [..., 3].

        With the mean values m of the operators, a cell's energy is m·J(0)·m/2.
        """
        phases, size = np.exp(1j * np.asarray(momenta) @ self.shifts.T), len(self.operators)
        first, second = np.eye(self.cell_size)[self.sites.T]
        bonds = np.einsum("ni,nab,nj->niajb", first, self.strengths, second)
        half = np.tensordot(phases, bonds, 1).reshape(
            *phases.shape[:-1], *[self.cell_size * size] * 2
        )
        return half + half.conj().swapaxes(-1, -2)


def factorised(matrix: Any, d: int, other: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The fewest operators with matrix = Σ left[n] ⊗ right[n], on sites of d and `other` states."""
    entries, other = sparse.coo_array(matrix), other or d
    (S, T), (s, t) = np.divmod(entries.row, other), np.divmod(entries.col, other)
    (rows, row), (columns, column) = (
        np.unique(x, return_inverse=True) for x in (S * d + s, T * other + t)
    )
    unfolded = np.zeros((len(rows), len(columns)), entries.dtype)
    np.add.at(unfolded, (row, column), entries.data)
    u, sizes, v = np.linalg.svd(unfolded, full_matrices=False)
    rank = int((sizes > _RANK * sizes.max(initial=0)).sum())
    left, right = (np.zeros((rank, n * n), entries.dtype) for n in (d, other))
    roots = np.sqrt(sizes[:rank, None])
    left[:, rows], right[:, columns] = roots * u[:, :rank].T, roots * v[:rank]
    return left.reshape(rank, d, d), right.reshape(rank, other, other)


def _hermitian_span(operators: np.ndarray) -> np.ndarray:
    """Orthonormal real and imaginary Hermitian matrices that span these."""
    parts, d = np.concatenate([operators.real, operators.imag]), operators.shape[1]
    found, limit = [], math.sqrt(_RANK) * np.linalg.norm(parts)
    for sign, phase in (1, 1), (-1, 1j):
        rows = (parts + sign * parts.swapaxes(1, 2)).reshape(len(parts), -1)
        _, sizes, basis = np.linalg.svd(rows, full_matrices=False)
        found.append(phase * basis[sizes > limit].reshape(-1, d, d))
    return np.concatenate(found)
