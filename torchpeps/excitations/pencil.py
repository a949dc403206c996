"""H_q B = ω N_q B at one momentum, as the solvers see it: one block for each sector."""

from typing import NamedTuple

import torch

from torchpeps import defaults
from torchpeps.excitations.matrices import by_layer_swap
from torchpeps.excitations.operators import EffectiveOperators
from torchpeps.excitations.precision import Precision, tightening
from torchpeps.excitations.tangent import TangentSpace
from torchpeps.linalg.lobpcg import Blocks, PencilMap
from torchpeps.linalg.subspaces import seeded_normal
from torchpeps.response.channel_sums import Tally


class Products(NamedTuple):
    """Each matrix of the problem times some vectors; for the identity, the matrices themselves."""

    h: Blocks
    n: Blocks

    def times(self, vectors: Blocks) -> "Products":
        return Products(*(times(matrix, vectors) for matrix in self))

    def seen_from(self, frames: Blocks) -> "Products":
        """In the coordinates whose basis vectors are the columns of the frames."""
        adjoints = [frame.mH for frame in frames]
        return Products(*(times(adjoints, part) for part in self))


class Pencil(NamedTuple):
    """The matrices at one χ and in one precision. Energies are in units of the model's scale."""

    space: TangentSpace
    operators: EffectiveOperators
    precision: Precision
    tally: Tally

    def times(self, vectors: Blocks, accuracy: float, norm_only: bool = False) -> Products:
        """With `norm_only`, every matrix but N counts as zero."""
        rows, (space, operators, precision, tally) = self.space.pack(vectors), self
        if not len(rows):
            return Products(*[vectors] * len(Products._fields))
        residual = precision.residual(accuracy)
        results = operators.apply(space.q, rows, residual, tally, precision.single, norm_only)
        return Products(*(space.unpack(result, vectors) for result in results))

    def within(self, frames: Blocks) -> PencilMap:
        """`times` in the coordinates of these frames, as LOBPCG takes it."""
        factor = tightening(frames)
        return lambda x, accuracy: self.times(times(frames, x), accuracy * factor).seen_from(frames)

    def norm(self, accuracy: float) -> Blocks:
        return self.times(self.space.identity(), accuracy, norm_only=True).n

    def matrices(self, accuracy: float, checked: bool) -> Products:
        """From one solve for each column where that is possible, and otherwise from two.

        Where the step has the eigenvalue 1, as for a superposition of ordered states, only the
        second solve notices. So the matrices can be `checked` with one random product.
        """
        space, operators, precision, tally = self
        residual = precision.residual(accuracy)
        found = by_layer_swap(operators, space, residual, tally, precision.single)
        if found is not None and (not checked or self._agrees(found[0], accuracy)):
            return Products(*found)
        return self.times(space.identity(), accuracy)

    def _agrees(self, h: Blocks, accuracy: float) -> bool:
        probe = [seeded_normal((len(block), 1), block, seed=0) / len(block) ** 0.5 for block in h]
        miss = torch.cat(times(h, probe)) - torch.cat(self.times(probe, accuracy).h)
        return bool(miss.abs().max() < defaults.MATRIX_MARGIN * accuracy)


class Eigenproblem(NamedTuple):
    """What every solver is given.

    N_q has eigenvalues down to the truncation error, and dividing by them makes levels that are not
    real. A real level barely moves at a second χ, and its change gives its error; a spurious one
    jumps, and the norm cut then rises past it.
    """

    main: Pencil  # at the χ asked for
    second: Pencil | None  # which confirms levels; None leaves them without an error
    norm_cut: float | None  # relative to N's largest eigenvalue, or None to follow its noise

    @property
    def precision(self) -> Precision:
        return self.main.precision

    @property
    def truncated(self) -> bool:
        """Whether the second χ differs from the first."""
        return self.second is not None and self.second.operators is not self.main.operators

    def at(self, precision: Precision) -> "Eigenproblem":
        second = self.second._replace(precision=precision) if self.second else None
        return Eigenproblem(self.main._replace(precision=precision), second, self.norm_cut)


def times(matrices: Blocks, vectors: Blocks) -> Blocks:
    return [matrix @ block for matrix, block in zip(matrices, vectors, strict=True)]
