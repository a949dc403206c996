"""Choosing, aligning and completing subspaces."""

from collections.abc import Sequence

import torch
from torch import Tensor

Blocks = list[Tensor]  # for each sector, a matrix with one vector in each column


def svd(matrix: Tensor, full_matrices: bool = False) -> tuple[Tensor, Tensor, Tensor]:
    """On CUDA with the driver that torch's manual names for ill-conditioned matrices."""
    return torch.linalg.svd(matrix, full_matrices, driver="gesvd" if matrix.is_cuda else None)


def product(first: Tensor, second: Tensor) -> Tensor:
    """Of two matrices, either of which may be complex."""
    dtype = torch.promote_types(first.dtype, second.dtype)
    return first.to(dtype) @ second.to(dtype)


def hermitian(matrices: Tensor) -> Tensor:
    """That part of them."""
    return (matrices + matrices.mH) / 2


def overlaps(first: Tensor, second: Tensor) -> Tensor:
    """The real part of each column's scalar product with its partner."""
    return (first.conj() * second).sum(0).real


def whitening(n: Tensor, floor: float) -> Tensor:
    """A basis in which N is 1, for the span of its eigenvalues above `floor`."""
    weights, basis = torch.linalg.eigh(hermitian(n))
    return basis[:, weights > floor] / weights[weights > floor].sqrt()


def spanned(columns: Tensor, tolerance: float = 1e-6) -> Tensor:
    """Orthonormal columns for the span of each matrix's own, of order 1. Spare ones are zero."""
    squares, axes = torch.linalg.eigh(columns.mH @ columns)
    found = columns @ (
        axes * squares.where(squares > tolerance**2, torch.inf).rsqrt()[..., None, :]
    )
    return 1.5 * found - 0.5 * found @ (found.mH @ found)  # squaring has cost half of the digits


def lie_within(operators: Tensor, span: Tensor) -> bool:
    """Whether matrices [a, S, s] are sums of those of a span and the identity."""
    rows = torch.cat([span, torch.ones_like(span[:1, 0]).diag_embed()]).flatten(1)
    own = operators.flatten(1)
    return bool(torch.allclose(product(own, torch.linalg.pinv(rows) @ rows), own, atol=1e-8))


def dots(first: Tensor, second: Tensor) -> Tensor:
    """The sum of their product, with no conjugate, for each index of the first axis."""
    return (first * second).sum(tuple(range(1, first.ndim)), keepdim=True)


def times_thin(matrices: Tensor, columns: Tensor) -> Tensor:
    """The product with few columns. As rows they are up to twice as fast in MKL, also backward."""
    return (columns.mT @ matrices.mT).mT


def polar(matrix: Tensor) -> Tensor:
    """The isometry closest to a matrix."""
    left, _, right = svd(matrix)
    return left @ right


def graded_singular_vectors(matrices: Tensor, overlap: int) -> tuple[Tensor, Tensor]:
    """Left and right rotations that bring matrices with a falling diagonal close to their SVD.

    A large SVD, which divides and conquers, loses the values below 1e-16 of the first. So only
    overlapping windows are diagonalised, from the end upward; an orthogonal iteration that calls
    this parts the distant values by itself.
    """
    size, width = matrices.shape[-1], 3 * overlap
    if size <= width:
        left, _, right = svd(matrices)
        return left, right.mH
    left = torch.ones_like(matrices[:, 0]).diag_embed()
    right, matrices = left.clone(), matrices.clone()
    for stop in range(size, min(overlap, size - 1), overlap - width):
        window = slice(max(stop - width, 0), stop)
        turn, _, back = svd(matrices[:, window, window])
        left[..., window], right[..., window] = (
            left[..., window] @ turn,
            right[..., window] @ back.mH,
        )
        if window.start:
            matrices[:, window] = turn.mH @ matrices[:, window]
            matrices[..., window] = matrices[..., window] @ back.mH
    return left, right


def upper_factor(matrices: Tensor) -> Tensor:
    """U of the LU decomposition without pivoting, which torch has only on CUDA.

    Rows that shrink quickly, by powers of two, leave the pivots where they are.
    """
    size, step = matrices.shape[-1], 900 // matrices.shape[-1]
    scales = torch.arange(1, size + 1, dtype=matrices.real.dtype, device=matrices.device)
    scales = torch.exp2(450 - step * scales)[:, None]
    return torch.linalg.lu_factor_ex(matrices * scales).LU.triu() / scales


def complement(columns: Tensor, tolerance: float = 1e-10) -> Tensor:
    """Orthonormal columns that span everything orthogonal to the given, maybe dependent, ones."""
    left, values, _ = svd(columns, full_matrices=True)
    return left[:, int((values > tolerance * values[0]).sum()) :]


def null_space(matrix: Tensor, tolerance: float) -> Tensor:
    """Orthonormal columns that a matrix takes to less than the tolerance."""
    _, values, right = svd(matrix, full_matrices=len(matrix) < matrix.shape[1])
    return right[int((values > tolerance).sum()) :].mH


def hermitian_basis(size: int, like: Tensor) -> Tensor:
    """Orthonormal matrices [size², size, size] that span the Hermitian ones with real weights."""
    units = like.new_ones(size * size).diag().view(-1, size, size)
    return (units + units.mT + 1j * (units - units.mT)) / 2


def beyond(basis: Tensor, columns: Tensor, tolerance: float = 1e-7) -> Tensor:
    """Orthonormal columns for what these, of order 1, add to an orthonormal basis.

    With less that is new, a direction is rounding error in single precision.
    """
    for _ in range(2):
        columns = columns - basis @ (basis.mH @ columns)
    left, sizes, _ = svd(columns)
    return left[:, sizes > tolerance]


def cut_at_gap(values: Sequence[float], most: int, good_ratio: float, least: int = 1) -> int:
    """How many of the descending positive `values` to keep, from `least` to `most`.

    The largest count whose first dropped value is below `good_ratio` times the last kept one.
    Failing that within a quarter of `most`, but four to ten counts, the one with the widest gap.
    """
    if most >= len(values):
        return len(values)
    counts = range(most, max(min(3 * most // 4, most - 4), most - 10, min(least, most) - 1), -1)
    return min(counts, key=lambda count: max(values[count] / values[count - 1], good_ratio))


def seeded_normal(shape: Sequence[int], like: Tensor, seed: int) -> Tensor:
    """Gaussian numbers that are the same on every device and leave torch's own seed alone."""
    generator = torch.Generator("cpu").manual_seed(seed)
    return torch.randn(*shape, generator=generator, dtype=like.dtype, device="cpu").to(like.device)
