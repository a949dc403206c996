"""The poles of single momenta from the true operators, with their check."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.momentum_map import Saved
from torchpeps.excitations.operators.chi_sequence import ChiSequence
from torchpeps.excitations.operators.effective_hamiltonian import EffectiveOperators
from torchpeps.excitations.operators.precision import Precision
from torchpeps.excitations.poles import Poles, Solver
from torchpeps.excitations.table.check import Misses, Sample, deciding_bands, true_energies
from torchpeps.excitations.table.coordinates import Coordinates
from torchpeps.excitations.table.nodes import Contracted
from torchpeps.excitations.table.subspace import Subspace
from torchpeps.excitations.verdict import Bound, Verdict, failed_stage, unconfirmed
from torchpeps.geometry.momenta import Momentum
from torchpeps.linalg.subspaces import hermitian
from torchpeps.response.channel_sums import Tally
from torchpeps.runtime.torch_settings import own_arithmetic

FEW_COLUMNS = 80  # up to here a search for the bright poles costs more than the whole matrices
_RESIDUAL = 0.25  # times √accuracy: its square is a small part of the error
_LEAST_ROUGH_N = 0.1  # an N that only preconditions is lifted to this, above its noise
_GOLDEN = np.array([0.7548776662, 0.5698402910, 0.6180339887])  # steps that fill a zone most evenly
_BESIDE = np.array([0.14, 0.05, 0.0])  # radians from a soft momentum: a zero mode has risen there


@dataclass(frozen=True)
class Sampler:
    """Momenta are (kx, ky, kz). `accuracy` sets how precise its products are."""

    chis: ChiSequence
    accuracy: float
    whole: Coordinates

    @staticmethod
    @own_arithmetic()
    def of(chis: ChiSequence, accuracy: float) -> "Sampler":
        return Sampler(chis, accuracy, Coordinates.of(chis.base))

    @property
    def searches(self) -> bool:
        """Whether the bright poles cost less than all. For spins ½ they do so only from D = 4."""
        d, D = self.whole.tensors.shape[1:3]
        large = len(self.whole) > FEW_COLUMNS and (d > 2 or D > 3) and self.chis.point.chi > 1
        return large and self.chis.recipe.norm_cut is None

    @cached_property
    @own_arithmetic()
    def solver(self) -> Solver:
        chis, recipe = self.chis, self.chis.recipe
        noise = defaults.ERROR_MARGIN * (chis.main.gradient_norm + self._precision.for_pictures)
        if recipe.polishes:  # K·g is a difference, and a zero mode errs by the root of its error
            noise = (
                2 * defaults.ERROR_MARGIN * (chis.main.gradient_norm + chis.tolerance**2)
            ) ** 0.5
        return Solver(
            chis.generators,
            len(chis.cell),
            "full" if recipe.full_pairing else bool(recipe.pairing),
            has_false_modes=True,
            couplings=chis.decoupling and chis.decoupling.couplings,
            norm_cut=recipe.norm_cut,
            noise=noise * bool(recipe.pairing),
        )

    def source(self, operators: EffectiveOperators | None = None) -> Contracted:
        """By default at the main χ."""
        paired = bool(self.chis.recipe.pairing)
        return Contracted(operators or self.chis.main, self.whole, self._precision, paired)

    @own_arithmetic()
    def poles(
        self, k: Momentum, operators: Tensor | None, search: bool, charge: int | None = None
    ) -> tuple[Poles, int, bool]:
        """With their vectors; the size of the basis; and whether every solve converged."""
        if search:
            return self._searched(k, operators)
        source, sides, solved = self.source(), [], True
        for sign in (1, -1)[: 1 + source.two_sided]:
            node = source.node(own := (sign * k[0], sign * k[1]))
            sides.append(self.whole.matrices(node.arrays["matrices"][None], np.array([own])))
            solved &= node.numbers["converged"]
        found = self.solver(sides, np.array([k]), operators, charge, vectors=True)
        return found, len(self.whole), solved

    def lowest_bright(self, k: Momentum) -> Saved:
        poles = self.poles(k, self.whole.images[:0], self.searches)[0]
        return Saved({}, {"energy": min(poles.energies[poles.bright].tolist(), default=0.0)})

    @own_arithmetic()
    def checked(self, solver: Solver, sample: Sample, second: bool) -> Saved:
        """`true_energies` at the main or the `second` χ."""
        source = self.source(self.chis.second if second else None)
        if second and self.chis.recipe.polishes:  # that χ has a state of its own
            tensors = source.operators.point.ket[: solver.sites]
            source = replace(source, coordinates=replace(self.whole, tensors=tensors))
        return true_energies(source, solver, sample._replace(grow=sample.grow & (not second)))

    def both_checks(self, k: Momentum, poles: Poles, searched: bool) -> list[Saved]:
        """Of the poles of one momentum, at the main χ and at the second if it is another."""
        sample = Sample.of(k, poles, whole=not searched)
        return [self.checked(self.solver, sample, x) for x in self.which_chis]

    @property
    def which_chis(self) -> list[bool]:
        """For each check of a momentum, whether it is at the second χ."""
        return [False] if self.chis.second in (None, self.chis.main) else [False, True]

    def misses(self, records: list[list[Saved]], whole: bool) -> Misses:
        """From each momentum's records. Where χ cuts nothing off, it is its own second."""
        main, second = ([x[n] for x in records] for n in (0, -1))
        return Misses(main, None if self.chis.second is None else second, whole)

    def verdict(self, misses: Misses | None, height: float, solved: bool = True) -> Verdict:
        """Without `misses` the errors are unknown."""
        chis, main, second = self.chis, self.chis.main, self.chis.second
        found = Verdict(
            main.point.chi,
            second.point.chi if second else None,
            (second or main).gradient_norm,
            height=height,
            bands=deciding_bands(self.solver, chis.recipe.problem["D"]),
            from_decoupling=chis.decoupling.error if chis.decoupling else 0.0,
            noise=self.solver.noise,
        ).doubting(
            failed_stage(main, solved and (misses is None or misses.solved)),
            unconfirmed(main.point, second.point if second else None),
        )
        if misses is None:
            return replace(found, from_chi=Bound.of_all(math.nan))
        return misses.judged(found, self.accuracy)

    @cached_property
    def _precision(self) -> Precision:
        chis, tolerance = self.chis, min(self.accuracy / 5, defaults.ROUGH_TOLERANCE)
        if chis.recipe.full_pairing:  # a low level is then a small difference of H and K
            tolerance = min(tolerance, chis.tolerance) / 100
        tolerance = 1e-9 if chis.point.chi == 1 else tolerance  # which costs next to nothing
        return Precision.of(chis.main, float(self.whole.scales.min()) ** 2, tolerance)

    def _searched(self, k: Momentum, operators: Tensor | None) -> tuple[Poles, int, bool]:
        """Block Davidson, aimed at spectral weight and not at the lowest level."""
        subspace = Subspace(self.source(), self.solver, k)
        inverses = [self._rough_inverse((x * k[0], x * k[1])) for x in (1, -1)[: subspace.sides]]
        for _ in range(defaults.EIGENSOLVER_STEPS):
            found = subspace.poles(operators)
            least = _RESIDUAL * self.accuracy**0.5 * max(height_of(found), 1)
            if not subspace.grow(found, found.root_weights[0], least, inverses):
                return found, subspace.size, subspace.tally.converged
        return found, subspace.size, False

    def _rough_inverse(self, k: Momentum) -> Tensor | None:
        """Of N, at a χ that costs next to nothing. Up to D = 2 whitening alone is as good."""
        if (operators := self.chis.roughest) is None:
            return None
        identity = torch.ones_like(self.whole.scales).diag().to(self.whole.dtype)
        rough = self._precision._replace(tolerance=10 * defaults.ROUGH_TOLERANCE)
        source = replace(self.source(operators), precision=rough)
        values, axes = torch.linalg.eigh(hermitian(source.times(k, identity, Tally(), True)[1]))
        return axes / values.abs().clamp_min(_LEAST_ROUGH_N) @ axes.mH


def height_of(poles: Poles) -> float:
    """The highest energy that the brightest pole of a momentum has."""
    tops = poles.energies.gather(1, poles.brightness.argmax(1, keepdim=True))
    return max(float(tops.nan_to_num().abs().max()), defaults.FAINT_NORM)


def spread_momenta(count: int) -> np.ndarray:
    """Rows (kx, ky, kz) that no symmetry singles out."""
    return math.tau * (np.arange(1, count + 1)[:, None] * _GOLDEN % 1)


def beside(soft: np.ndarray) -> np.ndarray:
    return soft + _BESIDE
