"""Every level, from the full matrices."""

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.effective_hamiltonian import EffectiveOperators
from torchpeps.excitations.solvers.errors import Candidates, assess, rayleigh
from torchpeps.excitations.solvers.norm_cuts import NormCuts
from torchpeps.excitations.solvers.pencil import Eigenproblem, Products
from torchpeps.excitations.solvers.sampling import sampled
from torchpeps.linalg.lobpcg import eigenpairs


def spectrum(problem: Eigenproblem, count: int = 1) -> Candidates:
    """In single precision if that is allowed, and if double precision bears out its low levels."""
    if problem.precision.single and (found := borne_out(problem, _diagonalised(problem, count))):
        return found
    return _diagonalised(problem.at(problem.precision.double), count)


def borne_out(problem: Eigenproblem, found: Candidates) -> Candidates | None:
    """With the low energies in double precision, or None if single precision has spoiled them."""
    energies = _polished(problem, found)
    moved = (energies - found.energies).abs() / energies.abs().clamp_min(1)
    spoiled = (moved[found.real] > defaults.POLISH_SHARE * problem.precision.tolerance).any()
    return None if spoiled else found._replace(energies=energies)


def _diagonalised(problem: Eigenproblem, count: int) -> Candidates:
    """The norm cut rises until the `count` lowest levels are real."""
    main, second, precision = problem.main, problem.second, problem.precision
    matrices = main.matrices(precision.for_matrices, checked=True)
    cuts = NormCuts(main.space.scales, matrices.n, precision, problem.norm_cut)
    cut, others = cuts.first, matrices if second else None
    if second and problem.truncated:
        if isinstance(second.operators, EffectiveOperators):
            found = sampled(_levels(matrices, None, cuts, cut), matrices, second, cuts)
            if found and not found.spurious_among(count).any():
                return found
        # Unchecked, for a fault there shows in the errors.
        others = second.matrices(precision.for_verdicts, checked=False)
    while True:
        found = _levels(matrices, others, cuts, cut)
        if not (spurious := found.spurious_among(count)).any() or not cuts.may_rise(cut):
            return found
        cut = cuts.above(cut, found.vectors, spurious)


def _levels(matrices: Products, others: Products | None, cuts: NormCuts, cut: float) -> Candidates:
    triples = zip(cuts.frames(cut), matrices.h, matrices.n, strict=True)
    vectors = [f @ eigenpairs(f.mH @ h @ f, f.mH @ n @ f, 0.0)[1] for f, h, n in triples]
    checks = others.times(vectors) if others else None
    return assess(vectors, matrices.times(vectors), checks, cuts, cut, converged=True)


def _polished(problem: Eigenproblem, found: Candidates) -> Tensor:
    """The energies, with the lowest of each sector in double precision."""
    double, count = problem.at(problem.precision.double), defaults.POLISHED_LEVELS
    lowest = [block[:, :count] for block in found.vectors]
    better = rayleigh(lowest, double.main.times(lowest, double.precision.for_energies))[0]
    parts = found.energies.split([block.shape[1] for block in found.vectors])
    pairs = zip(better, parts, strict=True)
    return torch.cat([energies for low, part in pairs for energies in (low, part[count:])])
