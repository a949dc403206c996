"""The ground state, grown from the best product state one bond dimension at a time."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import torch

from torchpeps import defaults
from torchpeps.contraction.fixed_point import FixedPoint
from torchpeps.contraction.windows import site_densities
from torchpeps.environments.compatibility import check_model, model_for, warn_of_lost_graphs
from torchpeps.geometry.grid import Cell
from torchpeps.groundstate.checkpoint import Checkpoint
from torchpeps.groundstate.classical import (
    classical_limit,
    product_optimum,
)
from torchpeps.groundstate.comparison import (
    TRIAL_D,
    compared,
    densities_of,
    is_open,
    named_order,
    order_of,
)
from torchpeps.groundstate.larger_d import LARGEST_D, LargerD
from torchpeps.groundstate.plan import CellChoice, Plan, check_start, make_plan, requested_cell
from torchpeps.groundstate.report import GroundState, product_report, report, with_moments
from torchpeps.groundstate.stages import Stages
from torchpeps.groundstate.symmetric_start import keeping
from torchpeps.io.archive import File
from torchpeps.io.runs import folder_of
from torchpeps.models import Model
from torchpeps.models.classical.candidates import Candidates
from torchpeps.models.classical.pitch import free_directions
from torchpeps.peps import PEPS
from torchpeps.results.spin_order import Order
from torchpeps.runtime.checks import Device, as_seed, available, positive_integer
from torchpeps.runtime.diagnostics import ConvergenceWarning, StateWarning, warn
from torchpeps.runtime.memory import Footprint, budget
from torchpeps.runtime.progress import logger, one_display
from torchpeps.symmetry.search import group_named


@torch.inference_mode(False)
def ground_state(
    model: Model,
    D: int,
    chi: int | Literal["auto"] | None = None,
    *,
    seed: int = 0,
    initial: PEPS | None = None,
    pattern: CellChoice = None,
    symmetry: str | None = None,
    device: Device | None = None,
    tolerance: float = defaults.GRADIENT_TOLERANCE,
    max_steps: int = defaults.MAX_STEPS,
    checkpoint: File | None = None,
    memory: float | str | None = None,
    progress: bool | None = None,
) -> GroundState:
    """Find a model's ground state as a PEPS, by minimising its energy.

    For a model from `Model.on` without `frame=`, and with `pattern="auto"`, it first compares the
    plausible magnetic orders by their energies at D = 2, and it optimises a spiral's pitch.

    Args:
        model: the Hamiltonian.
        D: the state's bond dimension. 1 is the classical state, in which each atom has a state of
            its own, or each dimer that has no moment. Larger D hold more entanglement.
        chi: the environment's bond dimension χ; by default 4·D², and at least 16. "auto" starts at
            2·D² and doubles χ until the result converges.
        seed: for the noise in the starts.
        initial: a state to start from, whose order and frame are kept. Bond states that it does not
            use are filled with noise.
        pattern: the cell, or "auto" to compare cells. With none, a model without a lattice keeps
            its own, and a warning tells if that is too small. `[[0]]` is one site without the point
            group, which otherwise is kept where it does no harm.
        symmetry: "U(1)" or "Z2", to keep such a symmetry of the model exactly, about whichever
            axis. Levels then have charges. It may cost energy, since it fixes those of the bonds.
        device: by default that of `initial`, or the CPU.
        tolerance: on the gradient's norm, in units of `model.scale`. A run has also converged when
            the energy has stopped falling, and that norm is below both 1e-4 and 1000 times the
            tolerance.
        max_steps: for each run of L-BFGS.
        checkpoint: a folder for the optimiser's state, from which the same call goes on. An
            existing file, or a name that ends in .npz, is that state's file.
        memory: the budget in bytes or as "6GB"; by default most of what is free.
        progress: True draws a bar, False is silent, None suits the output.

    Returns:
        A `GroundState`, with the state `peps`, its `energy` per spin, its `order`, and `converged`.

    Example:
        >>> round(ground_state(models.heisenberg(), D=2, chi=8).energy, 5)
        -0.66023
    """
    D, max_steps = (
        positive_integer(D, "D", defaults.LARGEST_D),
        positive_integer(max_steps, "max_steps"),
    )
    rising, asked = isinstance(chi, str) and chi == "auto", chi
    if rising:
        chi = defaults.search_chi(D)
    chi = defaults.chi(D) if chi is None else positive_integer(chi, "chi", defaults.LARGEST_CHI)
    if not tolerance > 0:
        raise ValueError(f"tolerance must be positive; got {tolerance}")
    check_model(model)
    seed = as_seed(seed)
    check_start(model, D, initial, pattern)
    warn_of_lost_graphs("ground_state", model, initial)
    described = partial(
        describe_search,
        D=D,
        chi=asked if rising else chi,
        seed=seed,
        initial=initial,
        pattern=pattern,
        symmetry=symmetry,
    )
    if checkpoint is not None and (folder := folder_of(checkpoint)):
        checkpoint = folder / "optimiser.npz"
    device = device or ("cpu" if initial is None else initial.device)
    if D == 1:
        place, keeps = available(device), symmetry and group_named(symmetry)
        if checkpoint is not None:  # there is nothing to resume, but the file stays that of one run
            Checkpoint(checkpoint, described(model)).save(force=True)
        optimum = product_optimum(model, initial, pattern, not keeps, max_steps)
        result = product_report(optimum, tolerance, keeps, is_open(model, pattern))
        # The frame that mean field would guess for whole tensors takes longer than all of this.
        cheap = checkpoint is None and result.peps.metadata.get("by_atom")
        result.peps.to(place)
        return _recorded(result, described(cheap and result.model or model))
    cell, settings = requested_cell(model, initial, pattern), described(model)
    saved = Checkpoint(checkpoint, settings)
    initial = saved.inherited_state(cell) or initial
    free = model.crystal is not None and model.crystal.free
    open_order = initial is None and is_open(model, pattern)
    if open_order and saved.compares_orders:
        candidates = Candidates(model)
        plans = [
            make_plan(x.model, D, None, pattern, device, x.product) for x in candidates.plausible
        ]
        beyond = candidates.unreachable()
    else:
        model = model if initial is None else model_for(initial, model)
        plans, beyond, free = [make_plan(model, D, initial, pattern, device)], None, False
    _check_memory(plans[0], D, chi, memory)
    if plans[0].complaint:
        warn(plans[0].complaint + ". The search ends early" * plans[0].hopeless, StateWarning)
    saved.restore(plans[0].landscape.cell, plans[0].bases.device)
    searches = [
        Stages(
            plan, saved, seed, tolerance, max_steps, progress, f"order {n + 1}, " * (len(plans) > 1)
        )
        for n, plan in enumerate(plans)
    ]
    for search in searches if free else ():
        search.pitch_directions = free_directions(search.plan.model.on_lattice("a pitch"))
    with one_display(progress):
        stages, orders, rivals = compared(searches, chi, beyond)
    if symmetry is not None:
        plan = keeping(settings["symmetry"], stages.plan, D)
        stages = replace(stages, plan=plan, prefix="symmetric, " * bool(orders))
    plan = stages.plan
    _check_memory(plan, D, chi, memory)
    logger.debug("the tensors are of the class %r", plan.ansatz.kind)
    with one_display(progress):
        result = report(runs := stages.optimum(D, chi), stages, chi)
        while rising and result.cause and not plan.hopeless and chi < 2 * defaults.chi(D):
            _check_memory(plan, D, chi := 2 * chi, memory)
            result = report(runs := [*runs, stages.continued(runs[-1], chi)], stages, chi)
    if model.crystal or open_order:
        order = order_of(stages.plan, runs[-1])._replace(energy=result.energy)
        result = replace(result, order=order, orders=orders or [order], close_orders=rivals)
    if result.cause and not plan.hopeless:
        where = ". These are arguments of ground_state, whose result Excitation takes"
        where *= rising and any(x in result.cause for x in ("chi", "max_steps"))
        warn(f"the ground state did not converge: {result.cause}{where}", ConvergenceWarning)
    if rivals:
        warn(_too_close(orders[0], rivals[0]), StateWarning)
    densities = densities_of(stages.plan, runs[-1])
    result = with_moments(result, densities, stages.plan.model)
    if initial is None and D <= LARGEST_D and (rising or model.crystal) and not plan.hopeless:
        larger = LargerD.of(stages.plan, D)
        result.peps.metadata["left_out"] = larger.left_out(D)
        if model.crystal and result.moment is not None and D < LARGEST_D:
            larger.check(D, result.moment, stages.plan.model)
    if crystal := stages.plan.model.crystal:
        result.peps.metadata["basis"] = crystal.basis()
    return _recorded(result, settings)


def spin_wave_state(model: Model, point: FixedPoint, before: Order | None) -> GroundState:
    """The classical state next to a PEPS, whose environment is `point` and whose order `before`."""
    densities = site_densities(point).numpy(force=True)
    optimum = classical_limit(model, model._origin or model, densities.conj(), point.cell)
    result = product_report(optimum, defaults.GRADIENT_TOLERANCE, None, open_order=True)
    before, after = before or named_order(model, densities, point.cell, 0.0), optimum.order
    moved = math.dist(before.propagation_vector, after.propagation_vector) > defaults.SAME_LENGTH
    if moved or before.name != after.name:
        warn(
            f"classical spins do not keep the order of the PEPS ({before}). The spin waves belong "
            f"to the order that it relaxes to ({after})",
            StateWarning,
        )
    result.peps.to(point.ket.device)
    return _recorded(result, describe_search(result.model or model, 1, None, 0, None, None, None))


def _recorded(result: GroundState, settings: dict[str, Any]) -> GroundState:
    record = ("energy", "energy_error", "gradient_norm", "converged", "history", "ansatz")
    found = {name: getattr(result, name) for name in record}
    result.peps._record(settings | found | ({"order": str(result.order)} if result.order else {}))
    return result


def _check_memory(plan: Plan, D: int, chi: int, memory: float | str | None) -> None:
    landscape = plan.landscape
    shape, real = (len(landscape.cell), plan.model.d, D), not plan.bases.is_complex()
    footprint = Footprint.of(shape, landscape.symmetric, real, landscape.terms.load(D))
    footprint.require(
        lambda chi: max(footprint.gradient(chi), footprint.environment(2 * chi)),
        chi,
        budget(memory, plan.bases.device),
    )


def _too_close(best: Order, rival: Order) -> str:
    return (
        f"two orders lie too close to tell at D = {TRIAL_D}: {best} has the energy "
        f"{best.energy:.6g}, and {rival} has {rival.energy:.6g}. The result is in the first. To "
        "compare them at a larger D, fix each with Model.on(..., frame=) or with pattern="
    )


def describe_search(
    model: Model,
    D: int,
    chi: int | str | None,
    seed: int,
    initial: PEPS | None,
    pattern: CellChoice,
    symmetry: str | None,
) -> dict[str, Any]:
    """What sets one search apart from another, as stored with its state."""
    return {
        "model": model.describe(),
        "D": D,
        "chi": chi or defaults.chi(D),
        "seed": seed,
        "pattern": pattern
        if pattern is None or isinstance(pattern, str)
        else Cell(pattern).pattern,
        "initial": None if initial is None else initial.fingerprint(),
        "symmetry": None if symmetry is None else group_named(symmetry),
    }
