"""The class of tensors that holds a model. `models/reflection.py` says what limits the smallest."""

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.geometry.grid import Cell, mirror, rotate
from torchpeps.geometry.shapes import BOND, SITE
from torchpeps.linalg.subspaces import hermitian_basis, polar, seeded_normal
from torchpeps.models import Model
from torchpeps.models.classical.mean_field import MeanField, ProductState
from torchpeps.models.local_terms import LocalTerms
from torchpeps.models.reflection import coupling, mirror_terms, suits_c4v
from torchpeps.runtime.diagnostics import StateWarning, warn

_MIRROR_TOLERANCE = 1e-4  # a tensor this close to its mirror image sits at the mirror's saddle
_WRONG_SIGN = 1e-3  # weaker pairs that a state cannot make cost less than 1e-5, and get no warning

Kind = Literal["C4v", "no mirror", "complex"]


class Ansatz(NamedTuple):
    """A class of tensors, in the basis of the spins whose states are the columns of `basis`."""

    kind: Kind
    cell: Cell
    basis: Tensor

    def terms(self, model: Model) -> LocalTerms:
        """The model's, in that basis and in units of its scale."""
        terms = model.local.in_basis(self.basis.numpy()) / model.scale
        return terms if self.kind == "complex" else terms.real

    def from_user(self, tensors: Tensor) -> Tensor:
        """Tensors [site, s, ...] of this class, from the basis in which the model is written."""
        tensors = _applied(self.basis.mH, tensors)
        return tensors.to(torch.complex128) if self.kind == "complex" else tensors.real.contiguous()

    def to_user(self, tensors: Tensor) -> Tensor:
        return _applied(self.basis, tensors)


def choose_ansatz(
    model: Model, product: ProductState, point_group: bool, initial: Tensor | None
) -> Ansatz:
    """The smallest class that is known to hold the model, and holds the tensors `initial`.

    C4v is considered only with `point_group`, but then in any basis of the spins. `product` is the
    best product state on the cell.
    """
    cell, local = product.cell, model.local
    identity = torch.eye(model.d, dtype=torch.float64, device="cpu")
    if point_group and len(cell) == 1 and local.has_point_group:
        for basis in _positive_bases(local, torch.from_numpy(product.spins[0]), identity):
            if initial is None or _is_real_c4v(_applied(basis.mH, initial)):
                return Ansatz("C4v", cell, basis)
    real = not local.is_complex and not (initial is not None and initial.is_complex())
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
    local = model.local / model.scale
    if tensors.is_complex() or local.is_complex:  # an imaginary term shows in the gradient
        return None
    if suits_c4v(local) or is_exact(local, energy):
        return None
    product, terms = MeanField(local).best(cell), mirror_terms(local, cell)
    if not product.real:
        return "its tensors are real, and the model's order needs complex ones"
    for k, term in enumerate(
        terms[:: len(cell)] if tensors.shape[-1] > 1 and terms is not None else []
    ):
        pairs = _pairs(term, torch.from_numpy(product.spins[0]))
        if has_mirror(tensors, k) and any(
            torch.linalg.eigvalsh(x)[-1] > _WRONG_SIGN for x in pairs
        ):
            return (
                "its tensor is real and has a mirror, so it gains nothing from a part of the "
                "model's terms, at any D"
            )
    return None


def has_mirror(tensors: Tensor, k: int) -> bool:
    """Whether tensors [site, ...] are all one, which frame k's left and right do not tell apart."""
    turned = rotate(tensors, k)
    return bool((turned - mirror(turned[:1])).norm() < _MIRROR_TOLERANCE)


def is_exact(terms: LocalTerms, energy: float) -> bool:
    """Whether an energy per site is the least that each term allows, as that of AKLT is."""
    return energy < terms.floor + defaults.EXACT_GAIN


def _positive_bases(local: LocalTerms, spin: Tensor, identity: Tensor) -> Iterator[Tensor]:
    """Bases in which a real C4v tensor holds the terms, beginning with the given one.

    A term with some wrong signs will do if all the pairs that it makes from the best product
    state, `spin`, have the right one.
    """
    if (terms := mirror_terms(local, local.cell)) is None:
        return
    if suits_c4v(local):
        yield identity
    term, spin = terms[0].to(torch.complex128), spin.to(torch.complex128)
    basis = _square_root(_conjugation(term))
    if suits_c4v(local.in_basis(basis.numpy())):
        yield basis
    if term.ndim != 4:
        return
    limit, pairs = defaults.SIGN_TOLERANCE * term.norm(), _pairs(term, spin)[0]
    rank = int((torch.linalg.svdvals(pairs) > limit).sum())
    for basis in identity, _square_root(polar(torch.outer(spin, spin) - pairs)):
        turned, product = local.in_basis(basis.numpy()), basis.mH.to(spin) @ spin
        product = product / product[product.abs().argmax()].sgn()
        real = not turned.is_complex and product.imag.norm() < defaults.SIGN_TOLERANCE
        bond = torch.from_numpy(turned.real.within(SITE, BOND).dense(local.cell)[0])
        signs = torch.linalg.eigvalsh(_pairs(bond, product.real)[0])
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


def _conjugation(term: Tensor) -> Tensor:
    """The symmetric unitary S for which S·conj would give the term the right signs, if any does.

    It must keep the operators that attract each other on a bond, and flip those that repel.
    """
    d = len(term)
    units = term.new_ones(d * d).diag().view(-1, d, d)
    hermitian = hermitian_basis(d, term).flatten(1)
    real = [coupling(term, 1).view(1, d, d)]
    if term.ndim > 2:
        matrix = (hermitian.conj() @ coupling(term, 2) @ hermitian.mH).real
        strengths, mixing = torch.linalg.eigh(matrix)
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


def _applied(matrix: Tensor, tensors: Tensor) -> Tensor:
    dtype = torch.promote_types(matrix.dtype, tensors.dtype)
    return (matrix.to(tensors.device, dtype) @ tensors.to(dtype).flatten(2)).view(tensors.shape)
