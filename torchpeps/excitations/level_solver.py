"""Every level at one momentum, from computed or from interpolated matrices."""

from dataclasses import replace
from typing import Any, Protocol

from torch import Tensor

from torchpeps.excitations.decoupled import Decoupling, RandomPhase
from torchpeps.excitations.origin import Origin
from torchpeps.excitations.pairing.spectrum import spectrum as paired_spectrum
from torchpeps.excitations.product_states import PaddedProduct
from torchpeps.excitations.solvers.errors import Candidates
from torchpeps.excitations.solvers.pencil import Eigenproblem, Operators, Pencil
from torchpeps.excitations.solvers.precision import Precision
from torchpeps.excitations.solvers.spectrum import spectrum
from torchpeps.excitations.solvers.verdict import confirmed_levels, warn_about
from torchpeps.excitations.tangent_space import TangentSpace
from torchpeps.geometry.grid import Cell
from torchpeps.geometry.momenta import Momentum
from torchpeps.models.geometry import Geometry
from torchpeps.response.channel_sums import Tally
from torchpeps.results.levels import Levels
from torchpeps.runtime.diagnostics import Warner
from torchpeps.runtime.torch_settings import own_arithmetic


class Setting(Protocol):
    """The part of `Resolutions` that the full matrices need."""

    @property
    def origin(self) -> Origin: ...

    @property
    def main(self) -> Operators: ...

    @property
    def second(self) -> Operators | None: ...

    @property
    def gauge(self) -> Tensor: ...

    @property
    def scale(self) -> float: ...

    @property
    def gradient_norm(self) -> float: ...

    @property
    def padded_product(self) -> PaddedProduct | None: ...

    @property
    def decoupling(self) -> Decoupling | None: ...

    def precision(self, space: TangentSpace) -> Precision: ...


class LevelSolver:
    """Momenta are phases along the lattice's vectors, and energies are in the model's unit."""

    def __init__(self, resolutions: Setting, model: Geometry, parameters: dict[str, Any]) -> None:
        self.resolutions, self.model, self.parameters = resolutions, model, parameters
        self.warn = Warner()

    def spectrum(self, q: Momentum, charge: int | None = None) -> Levels:
        """Without its warnings."""
        return self.levels(q, *self.solved(q, charge), None)

    @own_arithmetic()
    def solved(
        self, q: Momentum, charge: int | None = None, count: int = 1
    ) -> tuple[Eigenproblem, Candidates]:
        """Every level, with a norm cut that leaves the `count` lowest real."""
        problem = self.problem(q, charge)
        solve = paired_spectrum if problem.main.operators.pairing else spectrum
        return problem, solve(problem, count)

    def problem(self, q: Momentum, charge: int | None = None) -> Eigenproblem:
        setting, (kx, ky, kz) = self.resolutions, self.model.on_grid(q)
        main, second, origin = setting.main, setting.second, setting.origin
        space = TangentSpace(origin, (kx, ky), charge)
        if charge is not None and not space.bases:
            refuse_charge(charge, TangentSpace(origin, (kx, ky)).charges)
        twofold = origin.two_sided(main.pairing)
        opposite = TangentSpace(origin, (-kx, -ky), charge) if twofold else None
        added = setting.decoupling and RandomPhase(setting.decoupling.couplings, (kx, ky, kz))
        pencil = Pencil(space, main, setting.precision(space), Tally(), opposite, added)
        confirming = pencil.with_operators(second) if second else None
        return Eigenproblem(pencil, confirming, self.parameters["norm_cut"])

    def levels(
        self, q: Momentum, problem: Eigenproblem, found: Candidates, count: int | None
    ) -> Levels:
        setting, scale = self.resolutions, self.resolutions.scale
        gradient = setting.gradient_norm * scale
        record = self.parameters, gradient
        levels = confirmed_levels(problem, found, count, scale, setting.gauge, *record)
        if product := setting.padded_product:
            from_D = product.errors(self.model.on_grid(q), levels.amplitudes) * scale
            levels = replace(levels, errors=levels.errors + from_D)
        if setting.decoupling:
            levels = replace(levels, errors=levels.errors + setting.decoupling.error * scale)
        return self.on_lattice(q, levels, setting.origin.point.cell)

    def on_lattice(self, q: Momentum, levels: Levels, cell: Cell) -> Levels:
        """With the lattice's momentum, and the phases of its atoms."""
        if crystal := self.model.crystal:
            phases = [crystal.phases(place, q).tolist() for place in cell.positions]
            levels = replace(levels, q=q, phases=levels.amplitudes.new_tensor(phases))
        return levels

    def told(self, levels: Levels) -> Levels:
        """The same, after the warnings that they deserve."""
        warn_about(levels, self.resolutions.scale, self.warn)
        return levels


def refuse_charge(charge: object, charges: list[int]) -> None:
    if charges:
        raise ValueError(f"no level has the charge {charge!r}; there are {sorted(set(charges))}")
    raise ValueError(
        "charge needs a U(1) or Z2 symmetry that state and model have exactly; "
        "ground_state(..., symmetry=) keeps one"
    )
