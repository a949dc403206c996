"""A model's terms as the windows contract them.

One or two small sites keep their physical legs open, and take a dense term. Larger windows would
grow as d⁸ that way. They take a sum of *strings*, with one operator on each site, and contract each
distinct beginning and end of a string once.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.geometry.grid import Cell
from torchpeps.geometry.shapes import BLOCK, BOND, PLAQUETTE, ROW, SITE
from torchpeps.models.local_terms import LocalTerms, Part

_FIRST_HALF = {BOND: 1, ROW: 2, PLAQUETTE: 2, BLOCK: 4}  # sites; the rest is the second half
DENSE_BOND_MAX_d = 9  # beyond it, strings are faster on a bond too


class Strings(NamedTuple):
    """Each half of a window grows site by site, as a tree whose first branch is the identity."""

    operators: list[Tensor]  # of each site, as [operator, S, s]
    branches: list[list[tuple[int, int]]]  # at each site: which one before it, and which operator
    coefficients: Tensor  # between the last branches of the two halves
    is_empty: bool = False  # the window holds no term

    def to(self, like: Tensor) -> "Strings":
        operators = [stack.to(like) for stack in self.operators]
        return self._replace(operators=operators, coefficients=self.coefficients.to(like))


class Decoupled(NamedTuple):
    """Terms whose energy is m·couplings·m/2, with the operators' mean values m on each site."""

    operators: Tensor  # [a, S, s]
    couplings: Tensor  # [(site, a), (site, b)]

    def to(self, like: Tensor) -> "Decoupled":
        """An imaginary operator has no mean value in a real state."""
        operators = self.operators if like.is_complex() else self.operators.real
        return Decoupled(operators.to(like), self.couplings.to(like))

    def mean_fields(self, densities: Tensor) -> Tensor:
        """The one-site term [site, S, s] that the other sites' density matrices make."""
        means = densities.flatten(1) @ self.operators.flatten(1).mT
        fields = (self.couplings @ means.flatten()).view(means.shape)
        return torch.tensordot(fields, self.operators, dims=1)


class Terms(NamedTuple):
    """For each size of window, one term for each of its copies in a cell."""

    local: LocalTerms
    windows: dict[int, list[Tensor | Strings]]
    decoupled: Decoupled | None

    @staticmethod
    def of(
        local: LocalTerms, cell: Cell, k: tuple[float, ...] = (0, 0), strings: bool = False
    ) -> "Terms":
        """With a momentum `k`, each term has the phase exp(ik·r) of its first site.

        With `strings`, the bonds of small sites take those too.
        """
        windows: dict[int, list[Tensor | Strings]] = {}
        dense_bonds = local.d <= DENSE_BOND_MAX_d and not strings
        for group in local.groups:
            if group.size == SITE or (group.size == BOND and dense_bonds):
                windows[group.size] = list(torch.from_numpy(group.dense(cell, k)))
            else:
                windows[group.size] = [
                    _strings(x, group.size, group.d) for x in group.windows(cell, k)
                ]
        if (pairs := local.pair_couplings(cell)) is None:
            return Terms(local, windows, None)
        arrays = pairs.operators, pairs.at(np.zeros(3)).real
        return Terms(local, windows, Decoupled(*map(torch.from_numpy, arrays)))

    @property
    def dtype(self) -> torch.dtype:
        """That of their excitations, whose H_q may be complex through q's third component."""
        real = not (self.local.is_complex or self.local.tells_up_from_down)
        return torch.float64 if real else torch.complex128

    def to(self, like: Tensor) -> "Terms":
        """On its device and in its type, which must be complex if the terms are."""
        moved = {size: [term.to(like) for term in terms] for size, terms in self.windows.items()}
        return Terms(self.local, moved, self.decoupled and self.decoupled.to(like))

    def load(self, D: int) -> float:
        """How many tensors with χ²D⁴ entries the derivatives keep, for each site of the cell."""
        count = 0.0
        for size, terms in self.windows.items():
            if size == BOND and isinstance(terms[0], Tensor):
                count += 10 * self.local.d**2
            elif size != SITE:
                counts = [list(map(len, x.branches)) for x in terms if isinstance(x, Strings)]
                wide = 3 * D**2 * max(sum(x[2:4]) for x in counts) if size == BLOCK else 0
                count += (1 if size == PLAQUETTE else 2) * (4 * max(map(sum, counts)) + wide)
        return count


def _strings(parts: list[Part], size: int, d: int) -> Strings:
    entries = [_Entries.of(part, d) for part in parts]
    bases = [
        _basis(
            [
                x.unfolded(p.legs.index(site))[0]
                for x, p in zip(entries, parts, strict=True)
                if site in p.legs
            ],
            d,
        )
        for site in range(size)
    ]
    indices, values = [np.zeros((1, size), int)], [np.zeros(1)]
    for entry, (_, legs) in zip(entries, parts, strict=True):
        for leg, site in enumerate(legs):
            entry = entry.transformed(leg, bases[site][1])
        indices.append(np.zeros((len(entry.values), size), int))
        indices[-1][:, legs] = entry.indices
        values.append(entry.values)
    table, half = np.concatenate(indices), _FIRST_HALF[size]
    (first, rows), (second, columns) = _tree(table[:, :half]), _tree(table[:, half:])
    coefficients = np.zeros((len(first[-1]), len(second[-1])), np.result_type(*values))
    np.add.at(coefficients, (rows, columns), np.concatenate(values))
    operators = [basis.reshape(-1, d, d) for basis, _ in bases]
    first[-1], operators[half - 1], coefficients = _merged(
        first[-1], operators[half - 1], coefficients
    )
    second[-1], operators[-1], transposed = _merged(second[-1], operators[-1], coefficients.T)
    tensors = [torch.from_numpy(np.ascontiguousarray(x)) for x in (*operators, transposed.T)]
    return Strings(tensors[:-1], first + second, tensors[-1], not parts)


def _merged(
    branches: list[tuple[int, int]], operators: np.ndarray, coefficients: np.ndarray
) -> tuple[list[tuple[int, int]], np.ndarray, np.ndarray]:
    """A half's last level, with one branch for all of a parent's strings that end in this half.

    A bond in a rotating frame then costs three products, and not nine.
    """
    ending: dict[int, list[int]] = {}
    for row, (parent, operator) in enumerate(branches):
        if operator and not coefficients[row, 1:].any():
            ending.setdefault(parent, []).append(row)
    groups = {parent: rows for parent, rows in ending.items() if len(rows) > 1}
    kept = sorted(set(range(len(branches))).difference(*groups.values()))
    used = sorted({branches[row][1] for row in kept})
    sums = [
        np.tensordot(coefficients[rows, 0], operators[[branches[row][1] for row in rows]], 1)
        for rows in groups.values()
    ]
    level = [(branches[row][0], used.index(branches[row][1])) for row in kept]
    level += [(parent, len(used) + n) for n, parent in enumerate(groups)]
    ones = np.eye(1, coefficients.shape[1]).repeat(len(groups), 0)
    return level, np.stack([*operators[used], *sums]), np.concatenate([coefficients[kept], ones])


def _tree(strings: np.ndarray) -> tuple[list[list[tuple[int, int]]], np.ndarray]:
    """The branches at each site, and the last branch of each string."""
    levels, last = [], np.zeros(len(strings), int)
    for operators in strings.T:
        pairs, last = np.unique(np.stack([last, operators], 1), axis=0, return_inverse=True)
        levels.append(list(map(tuple, pairs.tolist())))
        last = last.ravel()
    return levels, last


class _Entries(NamedTuple):
    """A sparse operator with one index (S, s) for each site."""

    indices: np.ndarray  # [entry, site]
    values: np.ndarray
    d: int

    @staticmethod
    def of(part: Part, d: int) -> "_Entries":
        matrix, shape = part.matrix.tocoo(), [d] * len(part.legs)
        bra, ket = (np.stack(np.unravel_index(x, shape), 1) for x in (matrix.row, matrix.col))
        return _Entries(bra * d + ket, matrix.data, d)

    def unfolded(self, leg: int) -> tuple[np.ndarray, np.ndarray]:
        """The matrix between one index and the others, and the values of those that occur."""
        others, columns = np.unique(np.delete(self.indices, leg, 1), axis=0, return_inverse=True)
        if self.d**2 * len(others) > defaults.LARGEST_ARRAY:
            raise ValueError(
                f"a term on {self.indices.shape[1]} sites of d = {self.d} is too dense to contract"
            )
        matrix = np.zeros((self.d**2, len(others)), self.values.dtype)
        np.add.at(matrix, (self.indices[:, leg], columns.ravel()), self.values)
        return matrix, others

    def transformed(self, leg: int, dual: np.ndarray) -> "_Entries":
        matrix, others = self.unfolded(leg)
        matrix = dual @ matrix
        rows, columns = np.nonzero(abs(matrix) > defaults.ROUNDING * abs(matrix).max(initial=0))
        return _Entries(np.insert(others[columns], leg, rows, 1), matrix[rows, columns], self.d)


def _basis(spans: list[np.ndarray], d: int) -> tuple[np.ndarray, np.ndarray]:
    """The identity and traceless operators that span these columns, as rows, and their dual.

    They are in echelon form. An orthonormal basis would mix them, and a term that is one string
    would become many.
    """
    from scipy.linalg import qr  # slow to import

    identity = np.eye(d).reshape(1, -1)
    traceless = np.eye(d * d) - identity.T @ identity / d
    columns = np.concatenate([identity.T, *(x / (np.linalg.norm(x) or 1) for x in spans)], 1)
    left, sizes, _ = np.linalg.svd(traceless @ columns, full_matrices=False)
    rows = left[:, sizes > 10 * defaults.ROUNDING].T
    pivots = qr(rows, pivoting=True)[2][: len(rows)] if len(rows) else []
    rows = np.linalg.solve(rows[:, pivots], rows)
    return np.concatenate([identity, rows]), np.concatenate([identity / d, traceless[pivots]])
