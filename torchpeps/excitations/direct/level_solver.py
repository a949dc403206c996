"""The levels at one momentum, each confirmed by products at a second χ."""

from dataclasses import dataclass, field, replace

from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.direct.errors import AssessedModes
from torchpeps.excitations.direct.levels import confirmed_levels
from torchpeps.excitations.direct.lowest import lowest
from torchpeps.excitations.direct.pencil import Eigenproblem, Pairing, Pencil
from torchpeps.excitations.direct.spectrum import spectrum
from torchpeps.excitations.operators.chi_sequence import ChiSequence
from torchpeps.excitations.operators.decoupled import RandomPhase
from torchpeps.excitations.operators.effective_hamiltonian import EffectiveOperators
from torchpeps.excitations.operators.generators import on_each_site
from torchpeps.excitations.operators.precision import Precision
from torchpeps.excitations.operators.tangent_space import TangentSpace
from torchpeps.excitations.verdict import on_lattice, refuse_charge, refuse_count, warn_about
from torchpeps.geometry.momenta import Momentum
from torchpeps.response.channel_sums import Tally
from torchpeps.results.levels import Levels, error_shares
from torchpeps.runtime.diagnostics import Warner
from torchpeps.runtime.torch_settings import own_arithmetic


@dataclass(frozen=True)
class LevelSolver:
    """Momenta are phases along the lattice's vectors. Levels come without their warnings."""

    chis: ChiSequence
    warn: Warner = field(default_factory=Warner)

    @own_arithmetic()
    def spectrum(self, q: Momentum, charge: int | None = None) -> Levels:
        problem = self.problem(q, charge)
        return self.levels(q, problem, spectrum(problem), None)

    @own_arithmetic()
    def lowest(self, q: Momentum, n: int, charge: int | None, seed: int = 0) -> Levels:
        problem, smaller = self.problem(q, charge), self.chis.smaller
        if smaller and n > problem.main.space.dimension:
            refuse_count(n, problem.main.space.dimension)
        found = lowest(problem, smaller, n, seed)
        uncut = problem.norm_cut is not None or found.norm_cut < defaults.METRIC_FLOOR
        if found.converged and uncut and not found.dark and n > len(found.energies):
            refuse_count(n, len(found.energies))  # otherwise it is χ that limits the rank
        return self.levels(q, problem, found, n)

    def problem(self, q: Momentum, charge: int | None = None) -> Eigenproblem:
        pencil, second = self.pencil(self.chis.main, q, charge), self.chis.second
        return Eigenproblem(
            pencil, pencil.with_operators(second) if second else None, self.chis.recipe.norm_cut
        )

    def pencil(
        self, operators: EffectiveOperators, q: Momentum, charge: int | None = None
    ) -> Pencil:
        chis, paired = self.chis, bool(self.chis.recipe.pairing)
        kx, ky, kz = chis.model.on_grid(q)
        space, ket = TangentSpace(chis.base, (kx, ky), charge), chis.base.point.ket
        if charge is not None and not space.bases:
            refuse_charge(charge, TangentSpace(chis.base, (kx, ky)).charges)
        generators = on_each_site(chis.generators, len(chis.cell))
        return Pencil(
            space,
            operators,
            Precision.of(chis.main, space.faintest, chis.tolerance),
            Tally(),
            paired,
            TangentSpace(chis.base, (-kx, -ky), charge) if paired and ket.is_complex() else None,
            chis.decoupling and RandomPhase(chis.decoupling.couplings, (kx, ky, kz)),
            Pairing(generators, {}) if paired else None,
        )

    def levels(
        self, q: Momentum, problem: Eigenproblem, found: AssessedModes, count: int | None
    ) -> Levels:
        chis, scale = self.chis, self.chis.scale
        levels = confirmed_levels(problem, found, count, scale, chis.gauge, chis.parameters)
        from_D: Tensor | float = 0.0
        if product := chis.padded_product:
            from_D = product.errors(chis.model.on_grid(q), levels.amplitudes) * scale
        decoupling = chis.decoupling.error * scale if chis.decoupling else 0.0
        levels = replace(levels, **error_shares(levels.errors, from_D, decoupling=decoupling))
        return on_lattice(levels, q, chis.model, chis.cell)

    def with_warnings(self, levels: Levels) -> Levels:
        warn_about(levels, self.chis.scale, self.chis.model, self.chis.cell, self.warn)
        return levels
