"""A search that aims at spectral weight, and not at the lowest level: block Davidson."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.solvers.driver import in_double_precision
from torchpeps.excitations.solvers.errors import Candidates, Drift, assess
from torchpeps.excitations.solvers.modes import Modes, levels_among, modes_in
from torchpeps.excitations.solvers.norm_cuts import Kept, NormCuts
from torchpeps.excitations.solvers.pencil import Eigenproblem, Operators, Pencil
from torchpeps.excitations.solvers.precision import Precision
from torchpeps.excitations.solvers.spans import Span, images
from torchpeps.excitations.solvers.subspace import Ritz, from_lower_triangle, search
from torchpeps.linalg.subspaces import Blocks, product, svd

BRIGHT_SHARE = 0.25  # of the brightest level's weight: such a level is bright
_LEAST_CUT = 1e-4  # weight lies where N is large, and spurious levels where it is not


class Weighted(NamedTuple):
    """What a search has found at one momentum."""

    tensors: Tensor  # columns B: what each mode adds to the operators' own, times its amplitude
    bright: Candidates  # with their errors from χ, if the problem has a second one


def weighted_search(
    problem: Eigenproblem, roughest: Operators | None, operators: Tensor, residual: float
) -> Weighted:
    """The brightest mode has the amplitude 1, and ends with this `residual`.

    `operators` are rows [(site, S, s)]. The N of `roughest` preconditions the search.
    """
    rough = problem.at(Precision.of(problem.main.space, defaults.ROUGH_TOLERANCE))
    pencil = rough.main
    if roughest:
        cuts = NormCuts.preconditioning(rough, [roughest])
    else:
        cuts = NormCuts(rough, [side.space.identity() for side in pencil.sides])
    kept = cuts.kept(max(cuts.first, _LEAST_CUT))
    own = [[product(x, operators.mT) for x in y.space.one_site_operators()] for y in pencil.sides]
    probes = pencil.stacked(own)
    solve = partial(_weighted_modes, pencil, kept, probes, residual)
    found = search(pencil, kept, kept.coordinates(probes), solve, defaults.EIGENSOLVER_STEPS)
    modes, amplitudes = found.solution
    bright = [x.chosen(size**2 > BRIGHT_SHARE) for x, size in zip(modes, amplitudes, strict=True)]
    vectors = [x.span.x * size for x, size in zip(modes, amplitudes, strict=True)]
    confirmed = _confirmed(problem, bright, cuts)._replace(converged=found.converged)
    return Weighted(_beyond_operators(pencil, vectors, own), confirmed)


def _confirmed(problem: Eigenproblem, rough: list[Modes], cuts: NormCuts) -> Candidates:
    """What is left of their residuals is the search's error, and does not count as that of χ."""
    modes, drift = in_double_precision(problem.main, rough, 1.0), None
    if problem.second:
        checks = images(problem.second, [x.span.x for x in modes], problem.precision.for_errors)
        pairs = zip(checks, modes, strict=True)
        drift = Drift.of(modes, [x._replace(h=x.h - y.residuals()) for x, y in pairs], cuts)
    return assess(problem.main, modes, drift)


def _beyond_operators(pencil: Pencil, vectors: Blocks, own: list[Blocks]) -> Tensor:
    """The tensors of their u and their v, less their parts within the operators' span."""
    columns = []
    for sector, x in enumerate(vectors):
        u, v = x.tensor_split([len(own[0][sector])])
        for side, half in [(0, u), (-1, v.conj() if pencil.opposite else v)][: 1 + bool(len(v))]:
            span = own[side][sector]
            shares = product(torch.linalg.pinv(span, atol=defaults.FAINT_NORM**0.5), half)
            columns.append(
                product(pencil.sides[side].space.bases[sector], half - product(span, shares))
            )
    return torch.cat(columns, dim=1)


def _weighted_modes(
    pencil: Pencil, kept: Kept, probes: Blocks, residual: float, spans: list[Span]
) -> Ritz[tuple[list[Modes], list[Tensor]]]:
    """The modes and their amplitudes. Only the leading singular vectors of the residuals go on."""
    every = [modes_in(span, pencil.precision.resolution, from_lower_triangle) for span in spans]
    levels = levels_among(pencil, every)[0]
    amplitudes = list(map(_amplitudes, levels, probes))
    amplitudes, residuals = [x / torch.cat(amplitudes).max() for x in amplitudes], []
    for modes, own, basis, block in zip(levels, amplitudes, kept.basis, probes, strict=True):
        weighted = modes.residuals() * own
        _, sizes, mixing = svd(product(basis.mH, weighted))
        residuals.append(weighted @ mixing[sizes > residual][: block.shape[1]].mH)
    return Ritz((levels, amplitudes), residuals, residual)


def _amplitudes(modes: Modes, probes: Tensor) -> Tensor:
    return torch.linalg.vector_norm(product(modes.span.n.mH, probes), dim=1)
