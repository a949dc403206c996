"""The error from χ of each mode, which its products at a second χ reveal."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.bogoliubov import as_energies, settled
from torchpeps.excitations.direct.modes import Modes
from torchpeps.excitations.direct.norm_cuts import NormCuts
from torchpeps.excitations.direct.pencil import Pencil
from torchpeps.excitations.direct.spans import Span
from torchpeps.excitations.operators.effective_hamiltonian import EffectiveOperators
from torchpeps.excitations.verdict import are_refuted
from torchpeps.linalg.subspaces import Blocks, overlaps

_RELAXATION_GAP = 4  # to the states that a residual mixes in: a flip in four windows
_NORM_CHANGE = 0.5  # a level whose norm changes by this share at the second χ is not real
# With commutators a zero mode errs by about the state's gradient, and Larmor's mode by a thirtieth.
_LARMOR_SHARE = 0.1
_SOFTEST_H = 0.1  # for the error of a paired mode whose variational energy vanishes too


class Drift(NamedTuple):
    """What the second χ does to each mode."""

    shifts: Tensor  # of x†·M·x - ω·x†·Σ·x
    squares: Tensor  # of its residual, also in the directions that the norm cut removed
    norm_changes: Tensor

    @staticmethod
    def of(modes: list[Modes], checks: list[Span], cuts: NormCuts) -> "Drift":
        """`checks` holds the products of the modes at the second χ."""
        shifts, residuals = [], []
        for each, span in zip(modes, checks, strict=True):
            residual = each.residuals(span)
            shifts.append((span.x.conj() * residual).sum(0) / overlaps(span.x, span.n))
            residuals.append(residual - shifts[-1] * span.n)
        norms = torch.cat([overlaps(span.x, span.n) for span in checks])
        return Drift(torch.cat(shifts), cuts.squared_norms(residuals), norms - 1)


class AssessedModes(NamedTuple):
    """Modes x, sector after sector, with x†·Σ·x = 1 and what is known of their quality."""

    vectors: Blocks
    covectors: Blocks  # |Σ|·x, or zero for a mode that has no spectral weight
    energies: Tensor
    errors: Tensor
    norm_cut: float = 0.0
    converged: bool = True
    steps: int = 0  # of the eigensolver
    dark: int = 0

    @property
    def real(self) -> Tensor:
        """Which of them the second χ does not refute. One that was not asked refutes none."""
        return ~are_refuted(self.energies, self.errors)

    def spurious_among(self, count: int) -> Tensor:
        """Which of them are refuted, and among so many of the lowest."""
        return (self.energies.argsort().argsort() < count) & ~self.real

    def by_sector(self, values: Tensor) -> tuple[Tensor, ...]:
        return values.split([block.shape[1] for block in self.vectors])


def assess(pencil: Pencil, modes: list[Modes], drift: Drift | None) -> AssessedModes:
    """The modes with their errors, which are NaN without a `drift`.

    At the second χ a mode's energy has shifted. Its residual tells by how much more it would fall
    if the vector could adapt.
    """
    frequencies = torch.cat([x.frequencies for x in modes]) + 0j
    norms = torch.cat([x.norms for x in modes])
    change = torch.full_like(norms, noise(pencil.operators, pencil.precision.tolerance))
    if drift:
        gaps = as_energies(frequencies, norms).abs().clamp_min(_RELAXATION_GAP)
        change += defaults.ERROR_MARGIN * (drift.shifts.abs() + drift.squares / gaps)
    h = torch.cat([overlaps(x.span.x, x.span.h) for x in modes])
    h = h if pencil.paired else torch.full_like(h, torch.inf)
    errors = _errors(frequencies, norms, h, change)
    if pencil.paired and not pencil.operators.with_k:
        shares = _LARMOR_SHARE + defaults.ERROR_MARGIN * (1 - norms.abs()).clamp_min(0)
        errors += shares * pencil.operators.gradient_norm
    energies, weightless = settled(frequencies, norms, errors)
    if drift:
        errors = errors.where(drift.norm_changes.abs() < _NORM_CHANGE, torch.inf)
    else:
        errors = errors * torch.nan
    counts, sizes = [len(x.frequencies) for x in modes], norms.where(~weightless, 1).rsqrt()
    vectors = list(map(torch.mul, (x.span.x for x in modes), sizes.split(counts)))
    covectors = list(map(torch.mul, (x.span.n for x in modes), (sizes * ~weightless).split(counts)))
    return AssessedModes(vectors, covectors, energies, errors)


def noise(operators: EffectiveOperators, tolerance: float) -> float:
    """What the solver leaves in x†·M·x whatever the χ, and with the full K the gradient."""
    return defaults.ERROR_MARGIN * (tolerance**2 + (operators.with_k and operators.gradient_norm))


def _errors(frequencies: Tensor, norms: Tensor, h: Tensor, change: Tensor) -> Tensor:
    """From a `change` of x†·M·x, which moves ω by itself over the norm.

    At a zero mode it moves ω by its root: one oscillator has ω² = H² - K² and the norm ω/H.
    """
    h = h.clamp_min(_SOFTEST_H)
    sizes = norms.abs().maximum(frequencies.imag.abs() / h)
    return 2 * change / (sizes + (sizes**2 + 2 * change / h).sqrt())
