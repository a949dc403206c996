"""From an eigenproblem's candidates to the levels that users see."""

import math
from typing import Any

import torch
from torch import Tensor

from torchpeps.contraction.bond_gauge import transformed
from torchpeps.excitations.direct.errors import AssessedModes
from torchpeps.excitations.direct.pencil import Eigenproblem
from torchpeps.excitations.verdict import failed_stage, too_small, unconfirmed
from torchpeps.results.levels import Levels


def confirmed_levels(
    problem: Eigenproblem,
    found: AssessedModes,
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
    if problem.main.paired:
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


def _cause(problem: Eigenproblem, found: AssessedModes, refuted: bool) -> str | None:
    """Why the levels did not converge."""
    point, second = problem.main.operators.point, problem.second and problem.second.operators
    if cause := failed_stage(problem.main.operators, problem.main.tally.converged):
        return cause
    if refuted:
        return too_small(point.chi)
    if not found.converged:
        tolerance = problem.precision.tolerance
        return f"the eigensolver did not reach the tolerance {tolerance:g} in {found.steps} steps"
    return unconfirmed(point, second.point if second else None)
