"""The matrices of the eigenproblem at one momentum and one χ, with one block for each sector."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpeps.excitations.operators.decoupled import RandomPhase
from torchpeps.excitations.operators.effective_hamiltonian import EffectiveOperators
from torchpeps.excitations.operators.matrices import whole_matrices
from torchpeps.excitations.operators.precision import Precision
from torchpeps.excitations.operators.tangent_space import TangentSpace
from torchpeps.geometry.momenta import Momentum
from torchpeps.linalg.subspaces import Blocks, product, seeded_normal
from torchpeps.response.channel_sums import Tally

MATRIX_MARGIN = 1000  # by how much a matrix may err beyond the accuracy of its linear solves


class Products(NamedTuple):
    """Each matrix times some vectors; for the identity, the matrices themselves."""

    h: Blocks
    n: Blocks
    k: Blocks  # to the conjugate of the space at -q; without the full K, only decoupled terms


class Pairing(NamedTuple):
    """The operators that tell bright modes from dark ones, and on which commutators give K."""

    generators: Tensor  # rows [(site, S, s)]
    products: dict[int, list[tuple[Tensor, ...]]]  # of the generators, at each χ


class Pencil(NamedTuple):
    """Energies are in units of the model's scale."""

    space: TangentSpace
    operators: EffectiveOperators
    precision: Precision
    tally: Tally
    paired: bool = False
    opposite: TangentSpace | None = None  # at -q, if pairing needs it: for complex tensors
    random_phase: RandomPhase | None = None  # if the model has decoupled terms
    pairing: Pairing | None = None
    sign: int = 1  # -1 for the pencil at -q

    @property
    def sides(self) -> list["Pencil"]:
        """The pencil at q, and that at -q unless it is not needed or is the conjugate."""
        if self.opposite is None:
            return [self]
        return [self, self._replace(space=self.opposite, opposite=self.space, sign=-1)]

    def stacked(self, by_side: list[Blocks]) -> Blocks:
        """Matrices on vectors x = (u, v), from those on the tangent space of each side."""
        if not self.paired:
            return by_side[0]
        lower = conjugated(by_side[1]) if self.opposite else by_side[0]
        return list(map(torch.block_diag, by_side[0], lower))

    def halves(self, vectors: Blocks) -> tuple[Blocks, Blocks]:
        """Their u and their v, as real as the tangent space is."""
        vectors = vectors if self.space.tensors.is_complex() else [x.real for x in vectors]
        parts = [x.tensor_split([len(s)]) for x, s in zip(vectors, self.space.scales, strict=True)]
        return [u for u, _ in parts], [v for _, v in parts]

    def times(self, vectors: Blocks, accuracy: float, norm_only: bool = False) -> Products:
        """With `norm_only`, every matrix but N counts as zero."""
        rows, (space, operators, precision, tally, *_) = self.space.pack(vectors), self
        if not len(rows):
            return self._unpacked([rows] * 3, vectors)
        residual = precision.residual(accuracy)
        images = operators.apply(space.q, rows, residual, tally, precision.single, norm_only)
        if self.random_phase and not norm_only:
            images = list(map(torch.add, [*images, 0 * rows], self.decoupled_times(rows)))
        return self._unpacked(images, vectors)

    def decoupled_times(self, rows: Tensor) -> list[Tensor]:
        """What the decoupled terms add to H, N and perhaps K, times rows B."""
        assert self.random_phase
        operators, precision = self.operators, self.precision.double

        def norm(k: Momentum, rows: Tensor) -> Tensor:
            residual = precision.residual(precision.for_energies)
            return operators.apply(k, rows, residual, self.tally, False, True)[1]

        h, *k = self.random_phase.products(operators.point, norm, self.sign, rows, self.paired)
        return [h, 0 * h, *k]

    def decoupled_part(self, vectors: Blocks) -> Products:
        """The same on vectors of each sector. It is zero if the model has no such terms."""
        rows = self.space.pack(vectors)
        images = self.decoupled_times(rows) if self.random_phase else [0 * rows] * 2
        return self._unpacked(images, vectors)

    def matrices(self, accuracy: float, checked: bool) -> Products:
        """From one solve for each column where that is possible, and otherwise from two.

        Where the step has the eigenvalue 1, as for a superposition of ordered states, only the
        second solve notices. So the matrices can be `checked` with one random product.
        """
        space, operators, precision, tally, *_ = self
        identity = space.identity()
        found = whole_matrices(
            operators, space, precision.residual(accuracy), tally, precision.single
        )
        if found is not None:
            more = self.decoupled_part(identity)
            found = [*found, [0 * x for x in more.k]][:3]
            found = [list(map(torch.add, *pair)) for pair in zip(found, more, strict=True)]
            if not checked or self._agrees(found[0], accuracy):
                return Products(*found)
        return self.times(identity, accuracy)

    def with_operators(self, operators: EffectiveOperators) -> "Pencil":
        """In the same coordinates at another χ, where a polished state is another one."""
        if torch.equal(operators.point.ket, self.operators.point.ket):
            return self._replace(operators=operators)
        opposite = self.opposite and self.opposite.moved_to(operators.point)
        space = self.space.moved_to(operators.point)
        return self._replace(space=space, operators=operators, opposite=opposite)

    def at_minus_q(self, lower: Blocks, dual: bool = False) -> Tensor:
        """The tensors at -q whose conjugates have these coordinates, as `to_tensors` gives them."""
        if self.opposite is None:
            return self.space.to_tensors(lower, dual).conj().resolve_conj()
        return self.opposite.to_tensors(conjugated(lower), dual)

    def _unpacked(self, images: list[Tensor], like: Blocks) -> Products:
        h, n, k = (*images, 0 * images[0])[:3]
        lower = self.opposite and conjugated(self.opposite.unpack(k.conj(), like))
        unpack = self.space.unpack
        return Products(unpack(h, like), unpack(n, like), lower or unpack(k, like))

    def _agrees(self, h: Blocks, accuracy: float) -> bool:
        probe = [seeded_normal((len(block), 1), block, seed=0) / len(block) ** 0.5 for block in h]
        miss = torch.cat(times(h, probe)) - torch.cat(self.times(probe, accuracy).h)
        return bool(miss.abs().max() < MATRIX_MARGIN * accuracy)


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
    return [product(matrix, block) for matrix, block in zip(matrices, vectors, strict=True)]


def conjugated(blocks: Blocks) -> Blocks:
    return [block.conj() for block in blocks]
