"""The class of tensors that holds a model.

A real tensor with mirror symmetry is reflection positive. It gains energy only from the part of a
term that reads -Σ O ⊗ O across the mirror, with real O. So -SˣSˣ - SᶻSᶻ is fine, while the same
model written as -SˣSˣ - SʸSʸ gets nothing at any D, and the gradient vanishes all the same.
"""

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.diagnostics import StateWarning, warn
from torchpeps.groundstate.mean_field import MeanField, ProductState
from torchpeps.lattice import Cell, mirror, rotate
from torchpeps.linalg.subspaces import polar, seeded_normal
from torchpeps.models import Model
from torchpeps.models.model import has_point_group

Kind = Literal["C4v", "no mirror", "complex"]


class Ansatz(NamedTuple):
    """A class of tensors, in the basis of the spins whose states are the columns of `basis`."""

    kind: Kind
    cell: Cell
    basis: Tensor

    def terms(self, model: Model) -> Tensor:
        """The model's window terms in that basis, and in units of its scale."""
        terms = _in_basis(model.window_terms(self.cell), self.basis) / model.scale
        return self._typed(terms)

    def model(self, model: Model) -> Model:
        """A model with the point group, as it reads in that basis."""
        term = self.terms(model)[0]
        return Model(**{{2: "onsite", 4: "bond", 8: "plaquette"}[term.ndim]: term})  # type: ignore[arg-type]

    def from_user(self, tensors: Tensor) -> Tensor:
        """Tensors [site, s, ...] of this class, from the basis in which the model is written."""
        return self._typed(_applied(self.basis.mH, tensors))

    def to_user(self, tensors: Tensor) -> Tensor:
        return _applied(self.basis, tensors)

    def _typed(self, tensor: Tensor) -> Tensor:
        return tensor.to(torch.complex128) if self.kind == "complex" else tensor.real.contiguous()


def choose_ansatz(
    model: Model, product: ProductState, point_group: bool, initial: Tensor | None
) -> Ansatz:
    """The smallest class that is known to hold the model, and holds the tensors `initial`.

    C4v is considered only with `point_group`, but then in any basis of the spins. `product` is the
    best product state on the cell.
    """
    cell, terms = product.cell, model.window_terms(product.cell)
    identity = torch.eye(model.d, dtype=torch.float64, device="cpu")
    if point_group and len(cell) == 1 and has_point_group(terms):
        for basis in _positive_bases(terms, torch.from_numpy(product.spins[0]), identity):
            if initial is None or _is_real_c4v(_applied(basis.mH, initial)):
                return Ansatz("C4v", cell, basis)
    real = not terms.is_complex() and not (initial is not None and initial.is_complex())
    return Ansatz("no mirror" if real and product.real else "complex", cell, identity)


def check_class(tensors: Tensor, model: Model, cell: Cell, energy: float) -> None:
    """Warn if the class of a state's balanced tensors [site, ...] cannot hold the model.

    `energy` is per site, in units of the model's scale.
    """
    if reason := _too_small(tensors, model, cell, energy):
        message = (
            f"the state's class of tensors is too small for this model: {reason}. Optimise it "
            "again, with ground_state(model, D, initial=peps)"
        )
        warn(message, StateWarning)


def _too_small(tensors: Tensor, model: Model, cell: Cell, energy: float) -> str | None:
    terms = model.window_terms(cell) / model.scale
    if tensors.is_complex() or terms.is_complex():  # an imaginary term shows in the gradient
        return None
    if (has_point_group(terms) and _is_positive(terms[0])) or is_exact(terms, cell, energy):
        return None
    product = MeanField(model).best(cell)
    if not product.real:
        return "its tensors are real, and the model's order needs complex ones"
    for k, term in enumerate(terms[:: len(cell)] if tensors.shape[-1] > 1 else []):
        pairs = _pairs(term, torch.from_numpy(product.spins[0]))
        if has_mirror(tensors, k) and any(
            torch.linalg.eigvalsh(x)[-1] > defaults.WRONG_SIGN for x in pairs
        ):
            return (
                "its tensor is real and has a mirror, so it gains nothing from a part of the "
                "model's terms, at any D"
            )
    return None


def has_mirror(tensors: Tensor, k: int) -> bool:
    """Whether tensors [site, ...] are all one, which frame k's left and right do not tell apart."""
    turned = rotate(tensors, k)
    return bool((turned - mirror(turned[:1])).norm() < defaults.MIRROR_TOLERANCE)


def is_exact(terms: Tensor, cell: Cell, energy: float) -> bool:
    """Whether an energy per site is the least that each term allows, as that of AKLT is."""
    size = math.isqrt(terms[0].numel())
    least = torch.linalg.eigvalsh(terms.reshape(-1, size, size))[:, 0].sum() / len(cell)
    return energy < float(least) + defaults.EXACT_GAIN


def _positive_bases(terms: Tensor, spin: Tensor, identity: Tensor) -> Iterator[Tensor]:
    """Bases in which a real C4v tensor holds the terms, beginning with the given one.

    A term with some wrong signs will do if all the pairs that it makes from the best product
    state, `spin`, have the right one.
    """
    if _is_positive(terms[0]):
        yield identity
    term, spin = terms[0].to(torch.complex128), spin.to(torch.complex128)
    basis = _square_root(_conjugation(term))
    if _is_positive(_in_basis(terms, basis)[0]):
        yield basis
    if term.ndim != 4:
        return
    limit, pairs = defaults.SIGN_TOLERANCE * term.norm(), _pairs(term, spin)[0]
    rank = int((torch.linalg.svdvals(pairs) > limit).sum())
    for basis in identity, _square_root(polar(torch.outer(spin, spin) - pairs)):
        turned, product = _in_basis(terms + 0j, basis)[0], basis.mH.to(spin) @ spin
        product = product / product[product.abs().argmax()].sgn()
        real = turned.imag.norm() < limit and product.imag.norm() < defaults.SIGN_TOLERANCE
        signs = torch.linalg.eigvalsh(_pairs(turned.real, product.real)[0])
        if real and rank in (0, len(spin) - 1) and signs[-1] < limit:
            yield basis


def _pairs(term: Tensor, spin: Tensor) -> list[Tensor]:
    """The amplitudes with which a term flips mirror images out of a uniform product state.

    They are those of two sites and, in a plaquette, of two columns. A mirror needs them negative.
    """
    for _ in range(term.ndim // 2):
        term = term @ spin
    outside = torch.ones_like(spin).diag() - torch.outer(spin, spin.conj())
    if term.ndim < 4:
        return [outside @ term @ outside.mT] if term.ndim == 2 else []
    both, columns = torch.kron(outside, outside), term.permute(0, 3, 1, 2)
    return [outside @ (term @ spin @ spin) @ outside, both @ columns.reshape(both.shape) @ both]


def _is_positive(term: Tensor) -> bool:
    """Whether it is real, and its couplings of two and of four sites are -Σ O ⊗ O with real O.

    Diagonal neighbours are no mirror images across a bond, so their coupling may have any sign.
    """
    limit = defaults.SIGN_TOLERANCE * term.norm()
    if term.is_complex() and term.imag.norm() > limit:
        return False
    couplings = [_coupling(term.real, sites) for sites in (2, 4) if 2 * sites <= term.ndim]
    return all(torch.linalg.eigvalsh(coupling)[-1] <= limit for coupling in couplings)


def _coupling(term: Tensor, sites: int) -> Tensor:
    """The part that acts on all of the first sites and on no other, as Σ left ⊗ right operator."""
    d, legs = len(term), term.ndim // 2
    paired = term.permute([n + legs * side for n in range(legs) for side in (0, 1)])
    part, identity = paired.reshape([d * d] * legs), term.new_ones(d).diag().flatten()
    for leg in reversed(range(legs)):
        trace = part @ identity / d
        part = trace if leg >= sites else (part - trace[..., None] * identity).movedim(-1, 0)
    part = part.permute(0, 3, 1, 2) if sites == 4 else part  # the left column, and its image
    return part.reshape(d ** (2 * math.ceil(sites / 2)), -1)


def _conjugation(term: Tensor) -> Tensor:
    """The symmetric unitary S for which S·conj would give the term the right signs, if any does.

    It must keep the operators that attract each other on a bond, and flip those that repel.
    """
    d = len(term)
    units = term.new_ones(d * d).diag().view(-1, d, d)
    hermitian = (units + units.mT + 1j * (units - units.mT)).flatten(1) / 2
    real = [_coupling(term, 1).view(1, d, d)]
    if term.ndim > 2:
        coupling = (hermitian.conj() @ _coupling(term, 2) @ hermitian.mH).real
        strengths, mixing = torch.linalg.eigh(coupling)
        operators = mixing.mT.to(term) @ hermitian * torch.where(strengths > 0, 1j, 1)[:, None]
        real.append((operators * strengths[:, None]).view(-1, d, d))
    wanted, symmetric = torch.cat(real)[:, None], units + units.mT
    misses = (symmetric @ wanted.conj() - wanted @ symmetric).transpose(0, 1).flatten(1)
    _, sizes, right = torch.linalg.svd(misses.mT, full_matrices=False)
    solutions = right[sizes <= defaults.SIGN_TOLERANCE * term.norm()].conj()
    weights = seeded_normal((d * d,), term, seed=0) @ solutions.mH @ solutions
    return polar(torch.tensordot(weights, symmetric, dims=1))


def _square_root(conjugation: Tensor) -> Tensor:
    """The basis in which S·conj is the plain conjugation."""
    # The real and imaginary part of a symmetric unitary commute, so one real basis serves both.
    axes = torch.linalg.eigh(conjugation.real + math.e * conjugation.imag)[1].to(conjugation)
    return axes * ((axes.mT @ conjugation @ axes).diagonal().angle() * 0.5j).exp()


def _is_real_c4v(tensors: Tensor) -> bool:
    images = tensors.conj(), mirror(tensors), rotate(tensors, 1)
    return all((tensors - image).norm() < defaults.SYMMETRY_TOLERANCE for image in images)


def _in_basis(terms: Tensor, basis: Tensor) -> Tensor:
    dtype, legs = torch.promote_types(terms.dtype, basis.dtype), terms.ndim // 2
    terms, basis = terms.to(dtype), basis.to(dtype)
    for matrix in [basis] * legs + [basis.conj()] * legs:
        terms = (terms @ matrix).movedim(-1, 1)
    return terms


def _applied(matrix: Tensor, tensors: Tensor) -> Tensor:
    dtype = torch.promote_types(matrix.dtype, tensors.dtype)
    return (matrix.to(tensors.device, dtype) @ tensors.to(dtype).flatten(2)).view(tensors.shape)
