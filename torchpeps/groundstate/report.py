"""What a search reports: the state, its checks, and the cause of any doubt."""

from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np

from torchpeps import defaults
from torchpeps.contraction.network import converge, unsettled
from torchpeps.contraction.truncation import Truncation
from torchpeps.environments.moments import mean_spin
from torchpeps.groundstate.classical import (
    ProductOptimum,
    as_peps,
)
from torchpeps.groundstate.comparison import (
    TRIAL_D,
)
from torchpeps.groundstate.descent import Descent, joined
from torchpeps.groundstate.larger_d import ordered_moment
from torchpeps.groundstate.plan import Plan
from torchpeps.groundstate.stages import Stages
from torchpeps.groundstate.symmetric_start import no_symmetry
from torchpeps.models import Model
from torchpeps.peps import PEPS
from torchpeps.results.levels import group_note
from torchpeps.results.spin_order import Order
from torchpeps.runtime.diagnostics import ConvergenceWarning, warn
from torchpeps.symmetry.search import find_charges

_VARIANCE_SHARE = 1e-3  # of the product state's variance: a search must gain this much
_ENERGY_DRIFT = 1e-3  # a larger change of the optimum's energy at a larger χ gets a warning


@dataclass(frozen=True, repr=False)
class GroundState:
    """An optimised state.

    Attributes:
        energy: per site, or per spin for `Model.on`, at `chi`.
        energy_error: its change at twice that χ.
        history: the energy after each step at the final D, from the trial that won. A stretch in
            which a smaller χ guides the full one counts as one. It never rises: energies that a new
            cut or a larger χ showed to be too low are left out.
        ansatz: the class of tensors that was searched: "C4v", "no mirror" or "complex". A C4v
            tensor is real in a suitable basis of the spins, which need not be the model's.
        cause: why it did not converge, if it did not.
        model: the model in the frame of the order that was found.
        order: that order's `name` and `propagation_vector`. It is None for a model without a
            lattice, unless `pattern="auto"`.
        orders: each order that was tried, by ascending `energy`. If there are several, these are
            the energies of short trials at D = 2.
        close_orders: those of them that lie too close to the best one to be ruled out.
        moment: the ordered moment: the mean length of ⟨S⟩, for a model of spins.
    """

    peps: PEPS
    energy: float
    energy_error: float
    chi: int
    gradient_norm: float
    converged: bool
    history: list[float]
    ansatz: str = "C4v"
    cause: str | None = None
    model: Model | None = None
    order: Order | None = None
    orders: list[Order] = field(default_factory=list)
    close_orders: list[Order] = field(default_factory=list)
    moment: float | None = None
    _mean_spin: list[float] = field(default_factory=list)  # in the laboratory

    def __repr__(self) -> str:
        cell = f", pattern={self.peps.pattern}" if len(self.peps.cell) > 1 else ""
        atoms = self.model.spins_per_tensor if self.model else 1
        return (
            f"GroundState(energy={self.energy:.8f} ± {self.energy_error:.0e}, D={self.peps.D}, "
            f"chi={self.chi}{cell}, steps={len(self.history) - 1}, "
            f"converged={self.converged})"
            + f"\norder: {self.order}" * bool(self.order)
            + ("" if self.moment is None else f"\nordered moment: {self.moment:.4f}")
            + f"\n{group_note(atoms)}" * (atoms > 1 and self.peps.metadata.get("by_atom") is False)
            + "".join(
                f"\ntoo close to tell at D = {min(self.peps.D, TRIAL_D)}: {x}"
                for x in self.close_orders
            )
        )


def with_moments(result: GroundState, densities: np.ndarray, model: Model) -> GroundState:
    """The sites of a model without a lattice need not be spins."""
    are_spins = model.crystal or model.d == 2 or model.rotation is not None
    moment = ordered_moment(densities, model) if are_spins else None
    return replace(
        result, moment=moment, _mean_spin=mean_spin(densities, result.peps.cell, model).tolist()
    )


def product_report(
    optimum: ProductOptimum, tolerance: float, symmetry: str | None, open_order: bool
) -> GroundState:
    found, cause = optimum.found, optimum.hopeless
    peps, model = as_peps(found)
    if symmetry and not find_charges(peps.site_tensors(), peps.cell, model.local, (symmetry,)):
        raise no_symmetry(symmetry, "the best product state breaks it")
    energy, slope = (
        x / model.spins_per_tensor for x in (found.energy, found.gradient_norm * found.model.scale)
    )
    if found.gradient_norm > max(tolerance, defaults.ROUNDING) and not cause:
        cause = f"the gradient's norm is still {slope:.1e}; raise max_steps"
        warn(f"the ground state did not converge: {cause}", ConvergenceWarning)
    kind = (
        "no mirror"
        if len(peps.cell) > 1 or model.spins_per_tensor > 1 or not model.symmetric
        else "C4v"
    )
    kind = kind if found.state.real else "complex"
    result = GroundState(peps, energy, 0.0, 1, slope, not cause, [energy], kind, cause, model)
    result = with_moments(result, found.densities, model)
    if not (model.crystal or open_order):
        return result
    orders = optimum.orders  # fluctuations could make any of them win
    rivals = [x for x in orders if x.name != orders[0].name]
    return replace(result, order=orders[0], orders=orders, close_orders=rivals)


def report(runs: list[Descent], stages: Stages, chi: int) -> GroundState:
    """Check the optimum at a larger χ, for at a small one the descent exploits the truncation."""
    run, plan, scale = runs[-1], stages.plan, stages.scale
    landscape, cell = plan.landscape, plan.landscape.cell
    limit = defaults.FOLLOWING_STEPS if plan.hopeless else None
    state = run.tensors, cell, landscape.symmetric
    point = converge(*state, Truncation(chi), start=run.point, max_steps=limit)
    energy = landscape.energy(point)
    doubled = Truncation(2 * chi, energy_only=True)
    check = converge(*state, doubled, defaults.ENERGY_TOLERANCE, point, max_steps=limit)
    drift = abs(landscape.energy(check) - energy)
    if plan.hopeless:
        cause = plan.complaint
    elif not (point.converged and run.point.converged):
        cause = unsettled(run.point if point.converged else point)
    elif drift > _ENERGY_DRIFT:
        cause = (
            f"chi = {chi} is too small, for the energy moves by {drift * scale:.1e} at twice that"
        )
    elif not check.converged:
        cause = f"its energy cannot be checked at twice the chi, for {unsettled(check)}"
    elif not landscape.gradient_converges(run.point, run.accuracy(landscape)):
        cause = f"at chi = {chi} the linear solve for its gradient fails; try another chi"
    elif run.converged(stages.tolerance) and _still_a_product(plan, run):
        cause = (
            "it has gained next to nothing over the best product state, which is no eigenstate; "
            "try another seed or a larger D"
        )
    elif run.converged(stages.tolerance):
        cause = None
    elif run.stuck:
        cause = (
            f"at chi = {chi} the truncation stops the descent while the gradient's norm is still "
            f"{run.slope * scale:.1e}; raise chi"
        )
    else:
        cause = (
            f"after {run.steps} steps the gradient's norm is {run.slope * scale:.1e}; "
            "raise max_steps"
        )
    slope = run.slope
    if landscape.restrains(point):  # the energy's own gradient, which the penalty balances
        free = landscape._replace(restrained=False)
        slope = float(free.read(point, run.accuracy(landscape)).gradient().norm())
    return GroundState(
        PEPS(list(plan.ansatz.to_user(run.tensors)), cell.site_pattern),
        energy * scale,
        drift * scale,
        point.chi,
        slope * scale,
        cause is None,
        [value * scale for value in reduce(joined, (stage.history for stage in runs))],
        plan.ansatz.kind,
        cause,
        plan.model,
    )


def _still_a_product(plan: Plan, run: Descent) -> bool:
    """Second-order perturbation theory would gain the variance over a gap of a few units."""
    least = _VARIANCE_SHARE * plan.variance - defaults.EXACT_GAIN
    return abs(plan.product.energy - run.energy) < least
