"""The errors of paired modes: from χ, from the state's gradient, and from mixing with dark ones."""

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.solvers.errors import Candidates, Partners, overlaps
from torchpeps.excitations.solvers.modes import Modes, as_energies, is_unstable
from torchpeps.excitations.solvers.norm_cuts import NormCuts
from torchpeps.excitations.solvers.pencil import Eigenproblem
from torchpeps.excitations.solvers.spans import Span
from torchpeps.linalg.lobpcg import Blocks
from torchpeps.linalg.subspaces import product


def strong_parts(found: list[Modes], cuts: NormCuts) -> Blocks:
    """The modes without the faint directions in which dark ones live."""
    frames = cuts.frames(defaults.FAINT_NORM)
    return list(map(product, frames, cuts.coordinates(frames, [modes.span.x for modes in found])))


def noise(tolerance: float, gradient_norm: float) -> float:
    """What the solver and the state's gradient leave in x†·M·x, whatever the χ."""
    return defaults.ERROR_MARGIN * (tolerance**2 + gradient_norm)


def verdicts(
    frequencies: Tensor, norms: Tensor, h: Tensor, change: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The energies of modes, their errors from a `change` of x†·M·x, and which have no weight.

    A change moves ω by itself over the norm, but by its root at a zero mode: one oscillator has
    ω² = H² - K² and the norm ω/H. A zero mode's weight is part of the Bragg peak, and an unstable
    mode has none.
    """
    energies, h = as_energies(frequencies, norms), h.clamp_min(defaults.SOFTEST_H)
    sizes = norms.abs().maximum(frequencies.imag.abs() / h)
    errors = 2 * change / (sizes + (sizes**2 + 2 * change / h).sqrt())
    zero = (energies.abs() < errors) & (norms < defaults.DARK_NORM)
    return (
        energies.where(~(zero & (energies < 0)), 0),
        errors,
        zero | is_unstable(frequencies, norms),
    )


def assess(
    problem: Eigenproblem,
    found: list[Modes],
    checks: list[Span] | None,
    strong: list[Span],
    cuts: NormCuts,
    cut: float,
) -> Candidates:
    """`checks` holds the modes' images at the second χ, and `strong` those of `strong_parts`."""
    norms, energies, frequencies = (
        torch.cat([getattr(modes, name) for modes in found])
        for name in ("norms", "energies", "frequencies")
    )
    h = torch.cat([overlaps(x.span.x, x.span.h) for x in found])
    least = noise(problem.precision.tolerance, problem.main.operators.gradient_norm)
    change = torch.full_like(norms, least)
    if checks is not None:
        residuals = list(map(Modes.residuals, found, checks))
        relaxation = cuts.lengths(residuals) / energies.abs().clamp_min(defaults.RELAXATION_GAP)
        change += defaults.ERROR_MARGIN * (_defects(found, checks) + relaxation)
    energies, errors, silent = verdicts(frequencies, norms, h, change)
    mixed = change + defaults.MIXING_MARGIN * _defects(found, strong)
    mixing = verdicts(frequencies, norms, h, mixed)[1] - errors
    if checks is None:
        errors = errors * torch.nan
    else:
        sizes = torch.cat([overlaps(span.x, span.n) for span in checks])
        errors = errors.where((sizes - 1).abs() < defaults.NORM_CHANGE, torch.inf)
    sizes = norms.where(~silent, 1).rsqrt()
    u, v = _halves(problem, found, "x", sizes)
    nu, nv = _halves(problem, found, "n", sizes * ~silent)
    return Candidates(u, nu, energies, errors, cut, True, partners=Partners(v, nv, mixing))


def _defects(found: list[Modes], spans: list[Span]) -> Tensor:
    """|x†·(M - ω·Σ)·x| for pairs of norm 1 that stand in for the modes."""
    defects = [
        (span.x.conj() * modes.residuals(span)).sum(0).abs()
        / overlaps(span.x, span.n).abs().clamp_min(defaults.FAINT_NORM)
        for modes, span in zip(found, spans, strict=True)
    ]
    return torch.cat(defects)


def _halves(
    problem: Eigenproblem, found: list[Modes], name: str, factors: Tensor
) -> tuple[Blocks, Blocks]:
    """The u and the v of one of the spans' parts, as real as the tangent space is."""
    upper, lower = [], []
    for modes, factor in zip(
        found, factors.split([len(x.frequencies) for x in found]), strict=True
    ):
        pairs = getattr(modes.span, name) * factor
        pairs = pairs if problem.main.space.tensors.is_complex() else pairs.real
        upper.append(pairs[: modes.span.half])
        lower.append(pairs[modes.span.half :])
    return upper, lower
