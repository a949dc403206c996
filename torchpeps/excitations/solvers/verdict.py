"""From an eigenproblem's candidates to the levels that users see, and the warnings they deserve."""

import math
from typing import Any

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.contraction.bond_gauge import transformed
from torchpeps.contraction.network import unsettled
from torchpeps.excitations.solvers.errors import Candidates
from torchpeps.excitations.solvers.pencil import Eigenproblem
from torchpeps.results.levels import Levels
from torchpeps.runtime.diagnostics import ConvergenceWarning, StateWarning, Warner


def confirmed_levels(
    problem: Eigenproblem,
    found: Candidates,
    count: int | None,
    scale: float,
    gauge: Tensor,
    parameters: dict[str, Any],
    gradient_norm: float,
) -> Levels:
    """The `count` lowest or all levels, in the model's energy unit and before the state's `gauge`.

    A refuted level among the `count` lowest, or the lowest of all, leaves a NaN, so that no higher
    one takes its place. Other refuted levels are left out, and counted.
    """
    space, second, order = problem.main.space, problem.second, found.energies.argsort()
    real, places = found.real[order], count or 1
    kept = torch.cat([order[:places], order[places:][real[places:] & (count is None)]])
    refuted = ~found.real[kept] | found.energies[kept].isnan()
    duals = space.to_tensors(found.covectors, dual=True).flatten(3).conj()
    amplitudes = duals @ space.tensors.flatten(2).mT.to(duals)
    errors, partners, back = found.errors, None, torch.linalg.inv(gauge)
    if found.partners:
        duals = problem.main.at_minus_q(found.partners.covectors, dual=True).flatten(3)
        amplitudes = amplitudes + (duals @ space.tensors.flatten(2).mH.to(duals)).mT
        errors = errors + found.partners.mixing
        partners = transformed(problem.main.at_minus_q(found.partners.vectors), back)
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
        chosen(errors) * scale,
        chosen(transformed(space.to_tensors(found.vectors), back)).squeeze(1),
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
        gradient_norm=gradient_norm,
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
            "critical or a superposition of ordered ones"
        )
    if main.pairing and main.gradient_norm > defaults.UNPOLISHED:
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
        return f"chi = {point.chi} is too small: a low level is not confirmed, and is given as NaN"
    if not found.converged:
        tolerance = problem.precision.tolerance
        return f"the eigensolver did not reach the tolerance {tolerance:g} in {found.steps} steps"
    if second is not None and second.point.chi <= point.chi and not second.point.converged:
        return f"no gap above chi = {point.chi} confirms them; pass a larger second_chi"
    if second is not None and not second.point.converged:
        return f"they cannot be confirmed, for {unsettled(second.point)}"
    return None


def check_stationary(gradient_norm: float, scale: float, warn: Warner) -> None:
    if gradient_norm > defaults.STATIONARY * scale:
        message = (
            "the state is far from stationary for this model: the energy's gradient has the norm "
            f"{gradient_norm:.2g}. Optimise it with ground_state, or raise chi"
        )
        warn("stationary", message, StateWarning)


def warn_about(levels: Levels, scale: float, warn: Warner) -> None:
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
        warn_of_instability(float(negative[0]), levels.label, pairing, warn)


def warn_of_instability(energy: float, momentum: str, pairing: bool, warn: Warner) -> None:
    message = f"the state is unstable: it has the negative level {energy:.4g} at q = {momentum}"
    if pairing:
        message += ". With pairing, -x may also stand for the imaginary frequency ix"
    warn("unstable", message, StateWarning)
