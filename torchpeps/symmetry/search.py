"""Finding the symmetry that balanced tensors share with a model, in any gauge and basis."""

import math
from functools import reduce
from itertools import islice, product

import numpy as np
import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.contraction.bond_gauge import gauge_modes
from torchpeps.contraction.fixed_point import gather, in_frames
from torchpeps.geometry.grid import UP, Cell
from torchpeps.linalg.subspaces import hermitian_basis, null_space, seeded_normal, svd
from torchpeps.models.local_terms import LocalTerms
from torchpeps.runtime.checks import one_of
from torchpeps.symmetry.charges import Charges, entry_charges, in_bases

_MOST_GENERATORS = 300  # one-site operators of a cell; with more, no symmetry is sought
GROUPS = "U(1)", "Z2"
_ALTERNATIONS = (1, 1), (-1, -1), (-1, 1), (1, -1)  # a generator's sign one site right, and one up


def group_named(name: object) -> str:
    spelled = str(name).upper().replace("₂", "2").replace("U1", "U(1)")
    return one_of(spelled, "symmetry", *GROUPS)


def find_charges(
    tensors: Tensor,
    cell: Cell,
    terms: LocalTerms,
    groups: tuple[str, ...] = GROUPS,
    tolerance: float = defaults.EXACT_SYMMETRY,
) -> Charges | None:
    """The first of these groups that both have, on tensors [site, ...] of norm 1."""
    if len(cell) * terms.d**2 > _MOST_GENERATORS:
        return None
    on_host = tensors.detach().cpu()
    alternations = _ALTERNATIONS if "U(1)" in groups else ()
    rotations = (_rotation(on_host, cell, terms, signs, tolerance) for signs in alternations)
    found = next(filter(None, rotations), None)
    if found is None and "Z2" in groups:
        found = _parity(on_host, cell, terms, tolerance)
    if found is None:
        return None
    spins, bonds, table = (x.to(tensors.device) for x in found[1:4])
    return found._replace(spins=spins, bonds=bonds, table=table)


def symmetry_generators(terms: LocalTerms, cell: Cell) -> Tensor:
    """Operators [generator, site, S, s] of the terms' continuous one-site symmetries."""
    like = torch.zeros((0, len(cell), terms.d, terms.d), dtype=torch.complex128, device="cpu")
    alternations = _ALTERNATIONS * (len(cell) * terms.d**2 <= _MOST_GENERATORS)
    return torch.cat([like, *(_generators_of(terms, cell, signs, like) for signs in alternations)])


def _rotation(
    tensors: Tensor, cell: Cell, terms: LocalTerms, signs: tuple[int, int], tolerance: float
) -> Charges | None:
    """A generator on the spins that a generator on the bonds undoes: a linear equation."""
    real, tensors = not tensors.is_complex(), tensors.to(torch.complex128)
    sites, D = len(cell), tensors.shape[-1]
    allowed = _generators_of(terms, cell, signs, tensors)
    if not len(allowed):
        return None
    on_bond = hermitian_basis(D, tensors)
    modes = gauge_modes(tensors, cell, on_bond, tensors.new_tensor(signs[::-1])).flatten(0, 1)
    own = torch.block_diag(*tensors.flatten(1)[:, None])
    undoing = _real_rows(torch.cat([modes.flatten(1), own]))
    changes = _real_rows(allowed @ tensors.flatten(2))
    weights = -changes @ torch.linalg.pinv(undoing, atol=tolerance)
    shared = null_space((changes + weights @ undoing).mT, tolerance)
    if not shared.shape[1]:
        return None
    mixing = _preferred(torch.tensordot(shared.mT.to(allowed), allowed, 1)) @ shared.mT
    generator = torch.tensordot(mixing.to(allowed), allowed, 1)
    on_bonds, constants = (mixing @ weights).split([len(modes), sites])
    near = torch.tensordot(on_bonds.view(2 * sites, -1).to(on_bond), on_bond, 1)
    far = -near.mT * near.new_tensor(signs[::-1]).repeat_interleave(sites)[:, None, None]
    legs = torch.cat([near, gather(cell, far.repeat(2, 1, 1), 2, UP)[2 * sites :]])
    (on_spins, spins), (on_legs, bonds) = map(torch.linalg.eigh, (generator, legs))
    steps = on_spins.diff()
    unit = steps[steps > math.sqrt(tolerance) * steps.max()].min()
    table = entry_charges(on_spins + constants[:, None], on_legs) / unit
    if not _is_neutral(
        found := Charges("U(1)", spins, bonds, table.round(), True), tensors, tolerance
    ):
        return None
    imaginary = real and bool(generator.imag.norm() > generator.real.norm())
    return found if signs == (1, 1) and not imaginary else found.unsigned


def _generators_of(terms: LocalTerms, cell: Cell, signs: tuple[int, int], like: Tensor) -> Tensor:
    """Traceless operators [generator, site, S, s] whose alternating sum commutes with each term."""
    sites, d = len(cell), terms.d
    basis = hermitian_basis(d, like)
    traces = basis.diagonal(dim1=1, dim2=2).sum(1).real[None]
    basis = torch.tensordot(null_space(traces, 0.5).mT.to(like), basis, 1)
    misses = [like.real.new_zeros(sites * len(basis), 1)]
    for seed, (matrix, places) in enumerate(terms.placed(cell)):
        state = seeded_normal([d] * len(places), like, seed)
        miss = like.new_zeros(sites, len(basis), state.numel())
        image = torch.from_numpy(matrix @ state.flatten().numpy()).view(state.shape)
        for leg, (x, y, *_) in enumerate(places):
            after, before = (
                torch.tensordot(basis, vector, ([2], [leg])).movedim(1, leg + 1).flatten(1)
                for vector in (image, state)
            )
            commutator = after - torch.from_numpy(matrix @ before.mT.numpy()).mT
            miss[cell.site(x, y)] += signs[0] ** x * signs[1] ** y * commutator / state.norm()
        misses.append(_real_rows(miss.flatten(0, 1)))
    kept = null_space(torch.cat(misses, dim=1).mT, defaults.EXACT_SYMMETRY)
    return torch.tensordot(kept.mT.view(-1, sites, len(basis)).to(like), basis, 1)


def _preferred(generators: Tensor) -> Tensor:
    """Weights for the mixture nearest to Sᶻ, or failing that for a real or an imaginary one."""
    d = generators.shape[-1]
    noise = seeded_normal(generators.shape[1:], generators.real, seed=0)
    spin = torch.ones_like(noise[:, 0]).cumsum(1).neg().diag_embed() / d
    overlaps = [(generators.conj() * x).sum((1, 2, 3)).real for x in (spin, noise, 1j * noise)]
    return next((x for x in overlaps if x.norm() > 1e-3), overlaps[-1])


def _parity(tensors: Tensor, cell: Cell, terms: LocalTerms, tolerance: float) -> Charges | None:
    """The symmetry keeps each leg's singular vectors, so it is a sign on each: equations mod 2."""
    (sites, d, D), complex_ = tensors.shape[:3], torch.complex128
    spins = svd(tensors.flatten(2), full_matrices=d > D**4)[0].to(complex_)
    near = svd(in_frames(tensors).transpose(1, 2).flatten(2)[: 2 * sites])[0].to(complex_)
    bonds = torch.cat([near, gather(cell, near.conj().repeat(2, 1, 1), 2, UP)[2 * sites :]])
    site, spin, *legs = (
        (in_bases(tensors, spins.mH, bonds.mH).abs() > tolerance).nonzero().mT.numpy()
    )
    bond_of = np.array([*range(2 * sites), *cell.neighbours(2, UP)[2 * sites :]])
    equations, rows = np.zeros((len(site), sites * (d + 2 * D)), int), np.arange(len(site))
    equations[rows, site * d + spin] = 1
    for k, leg in enumerate(legs):
        equations[rows, sites * d + bond_of[k * sites + site] * D + leg] ^= 1
    solutions = _null_space_mod_2(equations)
    for choice in islice(product((0, 1), repeat=len(solutions)), 1, _MOST_GENERATORS):
        odd = torch.from_numpy(np.array(choice) @ solutions % 2).double()
        on_spins, on_bonds = odd[: sites * d].view(sites, d), odd[sites * d :].view(-1, D)
        unitaries = (spins * (1 - 2 * on_spins[:, None]) @ spins.mH).numpy()
        if on_spins.diff().any() and _commutes(terms, cell, unitaries):
            table = entry_charges(on_spins, on_bonds[torch.from_numpy(bond_of)]) % 2
            return Charges("Z2", spins, bonds, table, False)
    return None


def _commutes(terms: LocalTerms, cell: Cell, unitaries: np.ndarray) -> bool:
    for seed, (matrix, places) in enumerate(terms.placed(cell)):
        state = np.random.default_rng(seed).normal(size=[terms.d] * len(places))
        factors = [unitaries[cell.site(*place)] for place in places]
        turned, image = (
            reduce(lambda x, u: np.tensordot(x, u, (0, 1)), factors, vector).ravel()
            for vector in (state, (matrix @ state.ravel()).reshape(state.shape))
        )
        if np.linalg.norm(matrix @ turned - image) > defaults.EXACT_SYMMETRY * np.linalg.norm(
            state
        ):
            return False
    return True


def _null_space_mod_2(equations: np.ndarray) -> np.ndarray:
    """Rows of 0 and 1."""
    solutions = np.eye(equations.shape[1], dtype=int)
    for equation in np.unique(equations, axis=0):
        if len(broken := np.flatnonzero(solutions @ equation % 2)):
            solutions[broken[1:]] ^= solutions[broken[0]]
            solutions = np.delete(solutions, broken[0], axis=0)
    return solutions


def _is_neutral(charges: Charges, tensors: Tensor, tolerance: float) -> bool:
    return bool((charges.neutral(tensors) - tensors).norm() < 10 * tolerance)


def _real_rows(tensors: Tensor) -> Tensor:
    return torch.view_as_real(tensors.resolve_conj().contiguous()).flatten(1)
