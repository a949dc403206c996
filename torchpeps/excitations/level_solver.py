"""The levels at one momentum, from operators that are contracted or tabulated."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.decoupled import Decoupling, RandomPhase
from torchpeps.excitations.effective_hamiltonian import EffectiveOperators
from torchpeps.excitations.products.levels import PaddedProduct
from torchpeps.excitations.solvers.errors import Candidates
from torchpeps.excitations.solvers.lowest import lowest
from torchpeps.excitations.solvers.pencil import Eigenproblem, Operators, Pairing, Pencil
from torchpeps.excitations.solvers.precision import Precision
from torchpeps.excitations.solvers.spectrum import spectrum
from torchpeps.excitations.solvers.verdict import (
    confirmed_levels,
    on_lattice,
    refuse_charge,
    refuse_count,
    warn_about,
)
from torchpeps.excitations.tangent_space import BasePoint, TangentSpace
from torchpeps.geometry.momenta import Momentum
from torchpeps.models.geometry import Geometry
from torchpeps.response.channel_sums import Tally
from torchpeps.results.levels import Levels, error_shares
from torchpeps.runtime.diagnostics import Warner
from torchpeps.runtime.torch_settings import own_arithmetic


@dataclass(frozen=True)
class Context:
    """All that levels need of state and model, beside the operators."""

    base: BasePoint
    gauge: Tensor  # from the user's tensors to those that are contracted
    geometry: Geometry
    parameters: dict[str, Any]
    scale: float
    decoupling: Decoupling | None  # the operators hold only its mean field
    generators: Tensor | None  # of `generators.py`, with pairing at D > 1

    def within(self, columns: Tensor, operators: Tensor) -> Self:
        """With a small basis, which holds what these operators make of the state."""
        parameters = self.parameters | {"small_basis": columns.shape[1]}
        return replace(self, base=self.base.within(columns, operators), parameters=parameters)

    @property
    def pairing(self) -> bool:
        return bool(self.parameters["pairing"])

    @property
    def restricts_pairing(self) -> bool:
        """Files from before format version 3 lack this entry, and have the full K."""
        return bool(self.parameters.get("restricted_pairing"))

    @property
    def joins_layers(self) -> bool:
        """Whether levels depend on the momentum across the layers."""
        return self.decoupling is not None and bool(self.decoupling.couplings.shifts[:, 2].any())

    @property
    def two_sided(self) -> bool:
        """Whether levels need the tangent space at -q too. For real tensors it is the conjugate."""
        return self.pairing and self.base.point.ket.is_complex()

    def pencil(self, operators: Operators, q: Momentum, charge: int | None = None) -> Pencil:
        """At phases q along the lattice's vectors."""
        kx, ky, kz = self.geometry.on_grid(q)
        space = TangentSpace(self.base, (kx, ky), charge)
        if charge is not None and not space.bases:
            refuse_charge(charge, TangentSpace(self.base, (kx, ky)).charges)
        return Pencil(
            space,
            operators,
            Precision.of(space, self.parameters["tolerance"]),
            Tally(),
            TangentSpace(self.base, (-kx, -ky), charge) if self.two_sided else None,
            self.decoupling and RandomPhase(self.decoupling.couplings, (kx, ky, kz)),
            None
            if self.generators is None
            else Pairing(self.generators, self.restricts_pairing, {}),
        )


@dataclass(frozen=True)
class LevelSolver:
    """Energies are in the model's unit. Levels come without their warnings."""

    context: Context
    main: Operators
    second: Operators | None  # at the χ that confirms levels
    product: PaddedProduct | None = None  # which gives each level's error from D
    error_from_D: float = 0.0  # or else a bound for all
    interpolation_error: float = 0.0
    norm_noise: float = 0.0  # of an interpolated N
    error_from_chi: float = 0.0  # measured at other momenta, where `second` is no larger χ
    warn: Warner = field(default_factory=Warner)

    @own_arithmetic()
    def spectrum(self, q: Momentum, charge: int | None = None) -> Levels:
        problem = self.problem(q, charge)
        return self.levels(q, problem, spectrum(problem), None)

    @own_arithmetic()
    def lowest(
        self, q: Momentum, n: int, charge: int | None, smaller: list[Operators], seed: int = 0
    ) -> Levels:
        problem = self.problem(q, charge)
        if smaller and n > problem.main.space.dimension:
            refuse_count(n, problem.main.space.dimension)
        found = lowest(problem, smaller, n, seed)
        uncut = problem.norm_cut is not None or found.norm_cut < defaults.METRIC_FLOOR
        if found.converged and uncut and not found.dark and n > len(found.energies):
            refuse_count(n, len(found.energies))  # otherwise it is χ that limits the rank
        return self.levels(q, problem, found, n)

    def problem(self, q: Momentum, charge: int | None = None) -> Eigenproblem:
        pencil = self.context.pencil(self.main, q, charge)
        if not isinstance(self.main, EffectiveOperators):
            precision = pencil.precision.double._replace(noise=self.norm_noise)
            pencil = pencil._replace(precision=precision)
        second = pencil.with_operators(self.second) if self.second else None
        return Eigenproblem(pencil, second, self.context.parameters["norm_cut"])

    def levels(
        self, q: Momentum, problem: Eigenproblem, found: Candidates, count: int | None
    ) -> Levels:
        context, scale = self.context, self.context.scale
        levels = confirmed_levels(problem, found, count, scale, context.gauge, context.parameters)
        from_D: Tensor | float = self.error_from_D
        if self.product:
            from_D = self.product.errors(context.geometry.on_grid(q), levels.amplitudes) * scale
        decoupling = context.decoupling.error * scale if context.decoupling else 0.0
        shares = error_shares(
            levels.errors + self.error_from_chi, from_D, self.interpolation_error, decoupling
        )
        levels = replace(levels, **shares)
        return on_lattice(levels, q, context.geometry, context.base.point.cell)

    def with_warnings(self, levels: Levels) -> Levels:
        context = self.context
        warn_about(levels, context.scale, context.geometry, context.base.point.cell, self.warn)
        return levels

    def with_full_pairing(self) -> "LevelSolver":
        """With the parameters that pairing had before format version 3."""
        parameters = self.context.parameters | {"pairing": True}
        del parameters["restricted_pairing"]
        return replace(self, context=replace(self.context, parameters=parameters))
