"""From an eigenproblem's candidates to the levels that users see, and the warnings they deserve."""

import math
from typing import Any

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.diagnostics import ConvergenceWarning, StateWarning, Warner
from torchpeps.excitations.candidates import Candidates
from torchpeps.excitations.eigenproblem import Eigenproblem
from torchpeps.excitations.levels import Levels
from torchpeps.momenta import label


def confirmed_levels(
    problem: Eigenproblem,
    found: Candidates,
    count: int | None,
    scale: float,
    norms: Tensor,
    parameters: dict[str, Any],
    gradient_norm: float,
) -> Levels:
    """The `count` lowest or all levels, in the model's energy unit and the state's `norms`.

    A refuted level among the `count` lowest, or the lowest of all, leaves a NaN, so that no higher
    one takes its place. Other refuted levels are left out, and counted.
    """
    space, second, order = problem.space, problem.second, found.energies.argsort()
    real, places = found.real[order], count or 1
    kept = torch.cat([order[:places], order[places:][real[places:]]])
    refuted = ~found.real[kept] | found.energies[kept].isnan()
    duals = space.to_tensors(found.covectors, dual=True).flatten(3).conj()
    amplitudes = duals @ space.tensors.flatten(2).mT.to(duals)
    weights = amplitudes.abs().square().sum((1, 2, 3))

    def chosen(values: Tensor) -> Tensor:
        values = values[kept].masked_fill(refuted.view(-1, *[1] * (values.ndim - 1)), math.nan)
        missing = max(places - len(kept), 0)
        return torch.cat([values, values.new_full((missing, *values.shape[1:]), math.nan)])

    energies = chosen(found.energies) * scale
    settled = all(x.point.converged for x in (problem.operators, second) if x is not None)
    solved = found.converged and problem.tally.converged and not energies.isnan().any()
    return Levels(
        space.q,
        energies,
        chosen(found.errors) * scale,
        chosen(space.to_tensors(found.vectors) * norms).squeeze(1),
        chosen(amplitudes),
        chi=problem.operators.point.chi,
        second_chi=second.point.chi if second else None,
        norm_cut=found.norm_cut,
        converged=settled and solved,
        discarded=int((~real).sum()),
        steps=problem.steps,
        solver_steps=problem.tally.steps,
        parameters=parameters,
        lost_weight=float(weights[~found.real].sum() / weights.sum().clamp_min(1e-300)),
        gradient_norm=gradient_norm,
    )


def check_stationary(gradient_norm: float, scale: float, warn: Warner) -> None:
    if gradient_norm > defaults.STATIONARY * scale:
        message = (
            "the state is far from stationary for this model: the energy's gradient has the norm "
            f"{gradient_norm:.2g}. Optimise it with ground_state, or raise chi"
        )
        warn("stationary", message, StateWarning)


def warn_about(levels: Levels, scale: float, warn: Warner) -> None:
    check_stationary(levels.gradient_norm, scale, warn)
    place = f"at q = {label(levels.q)}"
    if levels.energies.isnan().any():
        message = f"chi = {levels.chi} is too small {place}: a low level is not confirmed"
        warn("spurious", f"{message}, and is given as NaN", ConvergenceWarning)
    elif not levels.converged:
        warn("solver", f"the levels {place} did not converge; try another chi", ConvergenceWarning)
    elif levels.lost_weight > defaults.LOST_WEIGHT:
        message = f"levels with {levels.lost_weight:.0%} of the weight are not confirmed {place}"
        warn("weight", f"{message}, and are left out; raise chi", ConvergenceWarning)
    negative = levels.energies[levels.energies + levels.errors.nan_to_num() < -1e-6 * scale]
    if len(negative):
        message = f"the state is unstable: it has the negative level {negative[0]:.4g} {place}"
        warn("unstable", message, StateWarning)
