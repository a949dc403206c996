"""H_q B = ω N_q B at one momentum, as the solvers see it: one block for each sector."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.contraction.fixed_point import FixedPoint
from torchpeps.excitations.decoupled import RandomPhase
from torchpeps.excitations.effective_hamiltonian import EffectiveOperators
from torchpeps.excitations.matrices import by_layer_swap
from torchpeps.excitations.solvers.precision import Precision, tightening
from torchpeps.excitations.tangent_space import TangentSpace
from torchpeps.geometry.momenta import Momentum
from torchpeps.linalg.lobpcg import Blocks, PencilMap
from torchpeps.linalg.subspaces import seeded_normal
from torchpeps.response.channel_sums import Tally


class Operators(Protocol):
    """What a pencil needs of `EffectiveOperators`. Interpolated matrices have it too."""

    @property
    def point(self) -> FixedPoint: ...

    @property
    def pairing(self) -> bool: ...

    @property
    def gradient_norm(self) -> float: ...

    def apply(
        self,
        q: Momentum,
        rows: Tensor,
        accuracy: float,
        tally: Tally,
        single: bool,
        norm_only: bool,
    ) -> list[Tensor]: ...


class Products(NamedTuple):
    """Each matrix of the problem times some vectors; for the identity, the matrices themselves."""

    h: Blocks
    n: Blocks
    k: Blocks | None = None  # with pairing; it leads to the conjugate of the space at -q

    def times(self, vectors: Blocks) -> "Products":
        return Products(*(times(matrix, vectors) for matrix in self if matrix is not None))

    def within(self, frames: Blocks) -> PencilMap:
        """For the matrices themselves, as `Pencil.within`."""
        h, n = (times([frame.mH for frame in frames], x) for x in self.times(frames)[:2])
        return lambda vectors, _: (times(h, vectors), times(n, vectors))


class Pencil(NamedTuple):
    """The matrices at one χ and in one precision. Energies are in units of the model's scale."""

    space: TangentSpace
    operators: Operators
    precision: Precision
    tally: Tally
    opposite: TangentSpace | None = None  # at -q, if pairing needs it: for complex tensors
    random_phase: RandomPhase | None = None  # if the model has decoupled terms
    sign: int = 1  # -1 for the pencil at -q

    def times(self, vectors: Blocks, accuracy: float, norm_only: bool = False) -> Products:
        """With `norm_only`, every matrix but N counts as zero."""
        rows, (space, operators, precision, tally, opposite, *_) = self.space.pack(vectors), self
        if not len(rows):
            return Products(vectors, vectors, [x[:, :0] for x in (opposite or space).identity()])
        residual = precision.residual(accuracy)
        images = operators.apply(space.q, rows, residual, tally, precision.single, norm_only)
        products = self._unpacked(images, vectors)
        return products if norm_only else self._with_decoupled(products, vectors)

    def decoupled_times(self, rows: Tensor) -> list[Tensor]:
        """What the decoupled terms add to H, N and perhaps K, times rows B."""
        assert self.random_phase
        operators, precision = self.operators, self.precision.double

        def norm(k: Momentum, rows: Tensor) -> Tensor:
            residual = precision.residual(precision.for_energies)
            return operators.apply(k, rows, residual, self.tally, False, True)[1]

        h, *k = self.random_phase.products(
            operators.point, norm, self.sign, rows, operators.pairing
        )
        return [h, 0 * h, *k]

    def _with_decoupled(self, products: Products, vectors: Blocks) -> Products:
        if self.random_phase is None:
            return products
        more = self._unpacked(self.decoupled_times(self.space.pack(vectors)), vectors)
        k = products.k and more.k and list(map(torch.add, products.k, more.k))
        return Products(list(map(torch.add, products.h, more.h)), products.n, k)

    def _unpacked(self, images: list[Tensor], like: Blocks) -> Products:
        space, opposite, (h, n, *k) = self.space, self.opposite, images
        products = Products(space.unpack(h, like), space.unpack(n, like))
        if k and opposite:
            return products._replace(k=conjugated(opposite.unpack(k[0].conj(), like)))
        return products._replace(k=space.unpack(k[0], like)) if k else products

    def with_operators(self, operators: Operators) -> "Pencil":
        """In the same coordinates at another χ, for which pairing has polished its own state."""
        if not operators.pairing or operators is self.operators:
            return self._replace(operators=operators)
        opposite = self.opposite and self.opposite.moved_to(operators.point)
        space = self.space.moved_to(operators.point)
        return self._replace(space=space, operators=operators, opposite=opposite)

    def within(self, frames: Blocks) -> PencilMap:
        """`times` in the coordinates of these frames, as LOBPCG takes it."""
        factor, adjoints = tightening(frames), [frame.mH for frame in frames]

        def products(vectors: Blocks, accuracy: float) -> tuple[Blocks, Blocks]:
            h, n, _ = self.times(times(frames, vectors), accuracy * factor)
            return times(adjoints, h), times(adjoints, n)

        return products

    def at_minus_q(self, lower: Blocks, dual: bool = False) -> Tensor:
        """The tensors at -q whose conjugates have these coordinates, as `to_tensors` gives them."""
        if self.opposite is None:
            return self.space.to_tensors(lower, dual).conj().resolve_conj()
        return self.opposite.to_tensors(conjugated(lower), dual)

    def norm(self, accuracy: float) -> Blocks:
        return self.times(self.space.identity(), accuracy, norm_only=True).n

    def matrices(self, accuracy: float, checked: bool) -> Products:
        """From one solve for each column where that is possible, and otherwise from two.

        Where the step has the eigenvalue 1, as for a superposition of ordered states, only the
        second solve notices. So the matrices can be `checked` with one random product.
        """
        space, operators, precision, tally, *_ = self
        residual, found = precision.residual(accuracy), None
        if isinstance(operators, EffectiveOperators):
            kernel = operators.kernel(precision.single, False, tally)
            with operators.halving(max(space.dimension, 2), kernel):
                found = by_layer_swap(operators, space, residual, tally, precision.single)
        if found is not None:
            matrices = self._with_decoupled(Products(*found), space.identity())
            if not checked or self._agrees(matrices.h, accuracy):
                return matrices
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


def conjugated(blocks: Blocks) -> Blocks:
    return [block.conj() for block in blocks]
