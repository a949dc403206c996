"""The symmetries that take one momentum's matrices to another's."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.contraction.fixed_point import FixedPoint
from torchpeps.excitations.effective_hamiltonian import EffectiveOperators
from torchpeps.excitations.tangent_space import BasePoint
from torchpeps.geometry.grid import Cell, from_frame, mirror, rotate
from torchpeps.linalg.subspaces import product, seeded_normal
from torchpeps.response.channel_sums import Tally

_POINT_SYMMETRY = 1e-8  # a larger relative change of a product with H_q breaks a symmetry
_STEPS = 3 * 5 * 2**30  # of a turn: momenta that are closer count as one


class Operation(NamedTuple):
    """It turns and reflects the lattice, perhaps reverses time, and folds k as the cell does."""

    turn: int
    mirrored: bool
    conjugated: bool
    sites: list[int]  # for each site, the one whose tensor it gets
    fold: tuple[float, float] = (0.0, 0.0)

    @property
    def matrix(self) -> np.ndarray:
        """Its rows are the old positions of the new unit vectors."""
        units = (-1 if self.mirrored else 1, 0), (0, 1)
        return np.array([from_frame(unit, self.turn) for unit in units])

    def on_momenta(self, momenta: np.ndarray) -> np.ndarray:
        return momenta @ self.matrix.T * (-1 if self.conjugated else 1) + self.fold

    def before(self, momenta: np.ndarray) -> np.ndarray:
        """The inverse of `on_momenta`."""
        return (momenta - self.fold) @ self.matrix * (-1 if self.conjugated else 1)

    def phases(self, cell: Cell, device: torch.device) -> Tensor:
        """What the fold does to each site's B."""
        return torch.from_numpy(np.exp(-1j * np.dot(cell.positions, self.fold))).to(device)

    def on_tensors(self, tensors: Tensor) -> Tensor:
        """The image of tensors [site, ...], without the fold."""
        image = rotate(torch.stack([tensors[site] for site in self.sites]), self.turn)
        image = mirror(image) if self.mirrored else image
        return image.conj() if self.conjugated else image

    def on_columns(self, columns: Tensor, point: FixedPoint) -> Tensor:
        """The image of flattened tensors B, without the fold."""
        image = columns.index_select(-2, self._order(point))
        return image.conj() if self.conjugated else image

    def on_matrices(self, matrices: Tensor, base: BasePoint) -> Tensor:
        """H, N and perhaps K [..., kind, m, m] at the image's momentum."""
        point, image = base.point, matrices.conj() if self.conjugated else matrices
        if self[:3] == (0, False, False) and not any(self.fold):
            return image
        phases = self.phases(point.cell, image.device).repeat_interleave(point.ket[0].numel())
        if small := base.small:
            kinds = matrices.shape[-3]
            duals = self.on_columns(small.sides(small.duals, kinds), point)
            duals = phases[:, None] * duals if any(self.fold) else duals
            turns = product(small.sides(small.columns, kinds).mH, duals).to(image)
            return turns @ image @ turns[0].mH
        order = self._order(point)
        image = image.index_select(-2, order).gather(-1, order.expand(matrices.shape))
        return image * (phases[:, None] * phases.conj()) if any(self.fold) else image

    def _order(self, point: FixedPoint) -> Tensor:
        tensors = point.ket[: len(point.cell)]
        numbers = torch.arange(tensors.numel(), device=tensors.device).view(tensors.shape)
        return self.on_tensors(numbers).flatten()


def find_operations(operators: EffectiveOperators) -> list[Operation]:
    """Those that both the tensors, as they stand, and the matrices have. The identity is first."""
    point, found = operators.point, dict[tuple[int, bool, bool], Operation]()
    tensors = point.ket[: len(point.cell)]
    for operation in _candidates(point.cell, point.symmetric):
        plain = operation[:2] == (0, False) and not tensors.is_complex()  # the model is real too
        same = (operation.on_tensors(tensors) - tensors).norm() < defaults.EXACT_SYMMETRY
        sure = not found or plain or point.symmetric
        if (
            operation[:3] not in found
            and same
            and (sure or _holds_for_products(operation, operators))
        ):
            found[operation[:3]] = operation
    return [x._replace(fold=fold) for fold in point.cell.folds() for x in found.values()]


def reduced(
    momenta: np.ndarray, operations: list[Operation]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One momentum of each class; and each given one's class, and the operation from there."""
    origins = np.stack([operation.before(momenta) for operation in operations])
    steps = (np.rint(origins * (_STEPS / math.tau)).astype(np.int64) + _STEPS // 2 - 1) % _STEPS
    steps -= _STEPS // 2 - 1
    best = np.lexsort((-steps[..., 1], -steps[..., 0]), axis=0)[0]
    chosen, classes = np.unique(steps[best, np.arange(len(best))], axis=0, return_inverse=True)
    return chosen / _STEPS * math.tau, classes.ravel(), best


def reverses(operations: list[Operation], k: np.ndarray, direction: np.ndarray) -> bool:
    """Whether one of them keeps a momentum and reverses a direction."""
    pair = np.stack([k + direction / 7, k - direction / 7])
    return len(reduced(pair, operations)[0]) == 1


def _candidates(cell: Cell, symmetric: bool) -> Iterator[Operation]:
    """In the real form of the C4v path, reversing time is the half turn."""
    span = range(math.lcm(cell.width, cell.height))
    places, reversals = (
        list(itertools.product(span, span)),
        (False,) if symmetric else (False, True),
    )
    for turn, mirrored, conjugated in itertools.product(range(4), (False, True), reversals):
        operation = Operation(turn, mirrored, conjugated, [])
        for shift in sorted(cell.positions, key=any):
            old = (np.array(places) @ operation.matrix + shift).astype(int).tolist()
            pairs = sorted(
                {(cell.site(*x), cell.site(*y)) for x, y in zip(places, old, strict=True)}
            )
            if len(pairs) == len(cell):
                yield operation._replace(sites=[site for _, site in pairs])


def _holds_for_products(operation: Operation, operators: EffectiveOperators) -> bool:
    """The model and the environment must have it too. On a Néel state, only K_q may show that."""
    like = operators.point.ket[: len(operators.point.cell)].to(torch.complex128)
    k, tensors = np.array(defaults.GENERIC_MOMENTUM), seeded_normal(like.shape, like, seed=0)

    def images(k: np.ndarray, tensors: Tensor) -> Tensor:
        accuracy, rows = defaults.RESPONSE_TOLERANCE, tensors.resolve_conj().reshape(1, -1)
        products = operators.apply((k[0], k[1]), rows, accuracy, Tally())
        return torch.stack(products).view(-1, *like.shape)

    expected = torch.stack(list(map(operation.on_tensors, images(k, tensors))))
    miss = images(operation.on_momenta(k), operation.on_tensors(tensors)) - expected
    return bool(miss.norm() < _POINT_SYMMETRY * expected.norm())
