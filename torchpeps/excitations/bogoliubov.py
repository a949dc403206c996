"""The modes of the paired problem, and the one rule for zero, unstable and false modes.

Without pairing the problem is H_q·u = ω·N_q·u. Pairing puts u in the ket at q, and the conjugate of
v in the ket at -q, and gives the linearised dynamics on the manifold of PEPS:

    [ H_q    K_q†    ] [u]       [ N_q      0      ] [u]
    [ K_q    H_{-q}* ] [v]  = ω  [ 0     -N_{-q}*  ] [v]         or  M·x = ω·Σ·x

Here N is 1, and every function takes a batch. Vectors are columns x = (u, v) of length 1, and the
*norm* of one is u†·u - v†·v.
"""

import torch
from torch import Tensor

_MOSTLY_U = 0.7  # of the norm; false modes of the Heisenberg model at D = 3 have 0 to 0.63
_ON_THE_SPINS = 0.2  # of a mode, within the span of the generators; a level may split among several
_ZERO_NORM = 1e-5  # with less, rounding cannot tell a stable mode from an unstable one


def paired_modes(upper: Tensor, pairs: Tensor, lower: Tensor | None) -> tuple[Tensor, Tensor]:
    """Complex frequencies and vectors, from the blocks H_q, K_q† and H_{-q}* of M.

    `lower` is None for real tensors, whose two diagonal blocks are equal. A positive M takes one
    Hermitian problem, and any other takes `general_modes`.
    """
    if lower is None:
        squares, vectors, failed = _from_sum_and_difference(upper, pairs)
        frequencies, lower = (squares + 0j).sqrt(), upper
    else:
        values, vectors, failed = _colpa(joined(upper, pairs, lower), upper.shape[-1])
        frequencies = values + 0j
    vectors = torch.nn.functional.normalize(vectors, dim=1)
    if failed.any():
        m, vectors = joined(upper[failed], pairs[failed], lower[failed]), vectors + 0j
        frequencies[failed], vectors[failed] = general_modes(m, upper.shape[-1])
    return frequencies, vectors


def general_modes(m: Tensor, half: int) -> tuple[Tensor, Tensor]:
    """The `half` modes with a positive norm, and one of each unstable pair.

    The other modes belong to -q. Counting tells them apart where rounding blurs the signs, as it
    does at a zero mode.
    """
    signs = torch.ones_like(m[0, :, :1].real)
    signs[half:] = -1
    frequencies, vectors = torch.linalg.eig(signs * m)
    kept = (norms_of(vectors, half) + frequencies.imag).argsort(descending=True)[:, :half]
    vectors = vectors.take_along_dim(kept[:, None], 2)
    # `eig` leaves degenerate modes at an angle, which would count their weight wrongly.
    norms = norms_of(vectors, half)
    stable = norms > _ZERO_NORM
    scaled = vectors * norms.where(stable, torch.inf).rsqrt()[:, None]
    sizes, axes = torch.linalg.eigh(scaled.mH @ (signs * scaled) + (~stable).diag_embed())
    vectors = (scaled @ (axes * sizes.rsqrt()[:, None]) @ axes.mH).where(stable[:, None], vectors)
    return frequencies.gather(1, kept), torch.nn.functional.normalize(vectors, dim=1)


def norms_of(vectors: Tensor, half: int) -> Tensor:
    return squared_lengths(vectors[:, :half]) - squared_lengths(vectors[:, half:])


def squared_lengths(columns: Tensor) -> Tensor:
    return (columns.conj() * columns).real.sum(-2)


def is_unstable(frequencies: Tensor, norms: Tensor) -> Tensor:
    return frequencies.imag.abs() > norms.abs()


def as_energies(frequencies: Tensor, norms: Tensor) -> Tensor:
    """As for phonons, an imaginary frequency counts as negative."""
    return torch.where(is_unstable(frequencies, norms), -frequencies.imag.abs(), frequencies.real)


def settled(frequencies: Tensor, norms: Tensor, errors: Tensor | float) -> tuple[Tensor, Tensor]:
    """The energies, and which modes have no weight.

    A zero mode lies within its error of zero and has much v. Its weight is part of the Bragg peak,
    and an unstable mode has none.
    """
    energies = as_energies(frequencies, norms)
    zero = (energies.abs() < errors) & (norms < _MOSTLY_U)
    weightless = zero | is_unstable(frequencies, norms) | (norms <= 0)
    return energies.where(~(zero & (energies < 0)), 0), weightless


def are_levels(frequencies: Tensor, norms: Tensor, shares: Tensor, weights: Tensor) -> Tensor:
    """Which modes belong to the model, and not to the curvature of the manifold.

    A false mode has much v, and a small one of the `shares` within the generators' span. The full K
    makes several at D ≥ 3. An unstable mode must move the spins, as its `weights` for the
    generators tell: a state of small D may break, very weakly, a rotation about its own moments.
    That generator has a tiny norm, and NiPS₃'s model gives it 2.4i meV with a weight of 0.003.
    """
    seen = shares.where(~is_unstable(frequencies, norms), weights)
    return (seen > _ON_THE_SPINS) | (norms > _MOSTLY_U)


def joined(upper: Tensor, pairs: Tensor, lower: Tensor) -> Tensor:
    return torch.cat([torch.cat([upper, pairs], dim=2), torch.cat([pairs.mH, lower], dim=2)], dim=1)


def _roots(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Cholesky's factors, with the identity for each matrix that is not positive; and which."""
    roots, info = torch.linalg.cholesky_ex(matrices)
    return roots.where(info[:, None, None] == 0, torch.ones_like(roots[0, 0]).diag()), info != 0


def _from_sum_and_difference(h: Tensor, k: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """With H - K = R·R†, the squared frequencies are the eigenvalues of R†·(H + K)·R."""
    roots, failed = _roots(h - k)
    squares, axes = torch.linalg.eigh(roots.mH @ (h + k) @ roots)
    sums = roots @ axes
    differences = torch.linalg.solve_triangular(roots.mH, axes, upper=True)
    differences = differences * squares.abs().sqrt()[:, None]
    vectors = torch.cat([sums + differences, sums - differences], dim=1)
    return squares, vectors, failed | (squares < 0).any(1)


def _colpa(m: Tensor, half: int) -> tuple[Tensor, Tensor, Tensor]:
    """With M = R·R†, the frequencies are those of R†·Σ·R (Colpa, Physica A 93, 327)."""
    roots, failed = _roots(m)
    signed = torch.cat([roots[:, :half], -roots[:, half:]], dim=1)
    values, axes = (x[..., m.shape[1] - half :] for x in torch.linalg.eigh(roots.mH @ signed))
    return values, signed @ axes, failed
