"""From an eigenproblem's candidates to the levels that users see, and the warnings they deserve."""

import math
from dataclasses import replace
from typing import Any, NoReturn

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.contraction.bond_gauge import transformed
from torchpeps.contraction.network import unsettled
from torchpeps.excitations.solvers.errors import Candidates
from torchpeps.excitations.solvers.pencil import Eigenproblem
from torchpeps.geometry.grid import Cell
from torchpeps.geometry.momenta import Momentum, label
from torchpeps.models.classical.cells import cell_for_wave
from torchpeps.models.geometry import Geometry
from torchpeps.results.levels import Levels
from torchpeps.runtime.diagnostics import ConvergenceWarning, StateWarning, Warner

STATIONARY = 0.02  # a larger gradient gets a warning
_UNPOLISHED = 1e-3  # a larger gradient would move a zero mode by over 0.03


def confirmed_levels(
    problem: Eigenproblem,
    found: Candidates,
    count: int | None,
    scale: float,
    gauge: Tensor,
    parameters: dict[str, Any],
) -> Levels:
    """The `count` lowest or all levels, in the model's energy unit and before the state's `gauge`.

    A refuted level among the `count` lowest, or the lowest of all, leaves a NaN, so that no higher
    one takes its place. Other refuted levels are left out, and counted.
    """
    space, second, order = problem.main.space, problem.second, found.energies.argsort()
    real, places = found.real[order], count or 1
    kept = torch.cat([order[:places], order[places:][real[places:] & (count is None)]])
    refuted = ~found.real[kept] | found.energies[kept].isnan()
    (u, v), (nu, nv) = map(problem.main.halves, (found.vectors, found.covectors))
    duals = space.to_tensors(nu, dual=True).flatten(3).conj()
    amplitudes = duals @ space.tensors.flatten(2).mT.to(duals)
    partners, back = None, torch.linalg.inv(gauge)
    if problem.main.operators.pairing:
        duals = problem.main.at_minus_q(nv, dual=True).flatten(3)
        amplitudes = amplitudes + (duals @ space.tensors.flatten(2).mH.to(duals)).mT
        partners = transformed(problem.main.at_minus_q(v), back)
    weights = amplitudes.abs().square().sum((1, 2, 3))

    def chosen(values: Tensor) -> Tensor:
        values = values[kept].masked_fill(refuted.view(-1, *[1] * (values.ndim - 1)), math.nan)
        missing = max(places - len(kept), 0)
        return torch.cat([values, values.new_full((missing, *values.shape[1:]), math.nan)])

    energies = chosen(found.energies) * scale
    cause = _cause(problem, found, bool(energies.isnan().any()))
    charges = None
    if space.charges:
        sizes = [block.shape[1] for block in found.vectors]
        labels = [x for x, size in zip(space.charges, sizes, strict=True) for _ in range(size)]
        charges = chosen(energies.new_tensor(labels))
    return Levels(
        space.q,
        energies,
        chosen(found.errors) * scale,
        chosen(transformed(space.to_tensors(u), back)).squeeze(1),
        chosen(amplitudes),
        chi=problem.main.operators.point.chi,
        second_chi=second.operators.point.chi if second else None,
        norm_cut=found.norm_cut,
        converged=cause is None,
        discarded=int((~real).sum()),
        steps=found.steps,
        solver_steps=problem.main.tally.steps,
        parameters=parameters,
        lost_weight=float(weights[~found.real].sum() / weights.sum().clamp_min(1e-300)),
        gradient_norm=(second or problem.main).operators.gradient_norm * scale,
        cause=cause,
        partners=None if partners is None else chosen(partners).squeeze(1),
        dark=found.dark,
        charges=charges,
    )


def failed_stage(problem: Eigenproblem) -> str | None:
    """What went wrong before any solver: the first stage that failed, since later ones follow."""
    main = problem.main.operators
    if not main.point.converged:
        return unsettled(main.point)
    if not problem.main.tally.converged:
        return (
            "the environment's response to this momentum does not converge. The state may be "
            "critical or a superposition of ordered ones; try a larger chi or another seed"
        )
    if main.pairing and main.gradient_norm > _UNPOLISHED:
        return (
            f"pairing needs a stationary state, and at chi = {main.point.chi} the polished one "
            f"has a gradient of {main.gradient_norm:.0e} times the model's scale. Optimise it, or "
            "raise chi"
        )
    return None


def _cause(problem: Eigenproblem, found: Candidates, refuted: bool) -> str | None:
    """Why the levels did not converge."""
    point, second = problem.main.operators.point, problem.second and problem.second.operators
    if cause := failed_stage(problem):
        return cause
    if refuted:
        return (
            f"chi = {point.chi} is too small: a low level changes too much at a larger chi, and is "
            "given as NaN. Pass a larger chi="
        )
    if not found.converged:
        tolerance = problem.precision.tolerance
        return f"the eigensolver did not reach the tolerance {tolerance:g} in {found.steps} steps"
    if second is not None and second.point.chi <= point.chi and not second.point.converged:
        return f"no larger chi near {point.chi} could confirm them; pass a larger second_chi"
    if second is not None and not second.point.converged:
        return f"they cannot be confirmed, for {unsettled(second.point)}"
    return None


def check_stationary(gradient_norm: float, scale: float, warn: Warner) -> None:
    if gradient_norm > STATIONARY * scale:
        message = (
            "the state is far from stationary for this model: the energy's gradient has the norm "
            f"{gradient_norm:.2g}. Optimise it with ground_state, or raise chi"
        )
        warn("stationary", message, StateWarning)


def warn_about(levels: Levels, scale: float, geometry: Geometry, cell: Cell, warn: Warner) -> None:
    check_stationary(levels.gradient_norm, scale, warn)
    place = f"at q = {levels.label}"
    if not levels.converged:
        topic = "spurious" if levels.energies.isnan().any() else "solver"
        warn(topic, f"the levels {place} did not converge: {levels.cause}", ConvergenceWarning)
    elif levels.lost_weight > defaults.LOST_WEIGHT:
        message = f"levels with {levels.lost_weight:.0%} of the weight are not confirmed {place}"
        finer = ", or lower the interpolation's tolerance" * ("interpolation" in levels.parameters)
        warn("weight", f"{message}, and are left out; raise chi{finer}", ConvergenceWarning)
    negative = levels.energies[
        levels.energies + levels.errors.nan_to_num() < -defaults.UNSTABLE * scale
    ]
    if len(negative):
        pairing = bool(levels.parameters.get("pairing"))
        warn(
            "unstable",
            instability(float(negative[0]), levels.q, pairing, geometry, cell),
            StateWarning,
        )


def instability(energy: float, q: Momentum, pairing: bool, geometry: Geometry, cell: Cell) -> str:
    """The message for a negative level, with the order that it points to."""
    kind = ", which may stand for an imaginary frequency" * pairing
    larger = cell_for_wave(cell, geometry.on_tensors(q))
    remedy = f"pattern={larger.site_pattern}, which holds the nearest short period"
    if len(larger) == len(cell):
        remedy = f"pattern={cell.site_pattern}, which keeps no point group, or with another seed"
    return (
        f"the state is unstable: it has the negative level {energy:.4g} at q = "
        f"{label(q, geometry.zone)}{kind}. An order that modulates it with this wave vector has a "
        f"lower energy. Run ground_state with {remedy}, or let it compare orders (docs/order.md)"
    )


def on_lattice(levels: Levels, q: Momentum, geometry: Geometry, cell: Cell) -> Levels:
    """With the lattice's momentum, and the phases of its atoms."""
    if crystal := geometry.crystal:
        phases = [crystal.phases(place, q).tolist() for place in cell.positions]
        levels = replace(levels, q=q, phases=levels.amplitudes.new_tensor(phases))
    return levels


def refuse_count(n: int, rank: int) -> NoReturn:
    raise ValueError(f"n = {n} is above the rank of N_q, which has {rank} levels at this q")


def refuse_charge(charge: object, charges: list[int]) -> NoReturn:
    if charges:
        raise ValueError(f"no level has the charge {charge!r}; there are {sorted(set(charges))}")
    raise ValueError(
        "charge needs a U(1) or Z2 symmetry that state and model have exactly; "
        "ground_state(..., symmetry=) keeps one"
    )
