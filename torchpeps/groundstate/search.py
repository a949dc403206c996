"""The ground state, grown from the best product state one bond dimension at a time."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.checks import Device, available, positive_integer
from torchpeps.diagnostics import ConvergenceWarning, warn
from torchpeps.environments.environment import check_model
from torchpeps.groundstate.checkpoint import Checkpoint
from torchpeps.groundstate.descent import Descent, Landscape
from torchpeps.groundstate.mean_field import prefers_complex
from torchpeps.io.archive import File
from torchpeps.lattice import Cell, Pattern
from torchpeps.linalg.subspaces import seeded_normal
from torchpeps.memory import Footprint, budget
from torchpeps.models import Model
from torchpeps.peps import PEPS
from torchpeps.progress import Progress


@dataclass(frozen=True, repr=False)
class GroundState:
    """An optimised state.

    Attributes:
        energy: per site, at `chi`.
        energy_error: its change at twice that χ.
        history: the energy after each step at the final D, from the trial that won.
    """

    peps: PEPS
    energy: float
    energy_error: float
    chi: int
    gradient_norm: float
    converged: bool
    history: list[float]

    def __repr__(self) -> str:
        return (
            f"GroundState(energy={self.energy:.8f} ± {self.energy_error:.0e}, D={self.peps.D}, "
            f"chi={self.chi}, steps={len(self.history) - 1}, converged={self.converged})"
        )


@torch.inference_mode(False)
def ground_state(
    model: Model,
    D: int,
    chi: int | None = None,
    *,
    seed: int = 0,
    initial: PEPS | None = None,
    pattern: Pattern | None = None,
    device: Device | None = None,
    tolerance: float = defaults.GRADIENT_TOLERANCE,
    max_steps: int = defaults.MAX_STEPS,
    checkpoint: File | None = None,
    memory: float | str | None = None,
    progress: bool | None = None,
) -> GroundState:
    """Minimise the energy per site by L-BFGS with the implicit gradient.

    Args:
        chi: as for `Environment`.
        initial: a state to start from, which is padded with noise if its D is smaller.
        pattern: the cell. With none, the tensor has the point group C4v if the model and `initial`
            do; `[[0]]` is one site without that symmetry. Tensors are complex if either is,
            or if the best product state is.
        device: by default that of `initial`, or the CPU.
        tolerance: on the gradient's norm, in units of `model.scale`. A run has also converged
            when that is below 1000 times the tolerance and the energy has stopped falling.
        max_steps: for each run of L-BFGS.
        checkpoint: a file for the optimiser's state, from which the same call goes on.
        memory: the budget in bytes or as "6GB"; by default most of what is free.
        progress: True draws a bar, False is silent, None suits the output.
    """
    D, max_steps = positive_integer(D, "D"), positive_integer(max_steps, "max_steps")
    chi = defaults.chi(D) if chi is None else positive_integer(chi, "chi")
    if not tolerance > 0:
        raise ValueError(f"tolerance must be positive; got {tolerance}")
    landscape, start = _set_up(model, D, initial, pattern, device)
    terms, cell = landscape.terms, landscape.cell
    shape, real = (len(cell), model.d, D), not terms.is_complex()
    footprint = Footprint.of(shape, landscape.symmetric, real, terms.ndim // 2)
    footprint.require(
        lambda chi: max(footprint.gradient(chi), footprint.environment(2 * chi)),
        chi,
        budget(memory, terms.device),
    )
    settings = describe_search(model, D, chi, seed, initial, pattern)
    saved = Checkpoint(checkpoint, settings, cell, terms.device)
    search = _Search(landscape, saved, seed, tolerance, model.scale, progress)
    result = _report(search.optimum(start, D, chi, max_steps), search, chi)
    record = ("energy", "energy_error", "gradient_norm", "converged", "history")
    result.peps.metadata = settings | {name: getattr(result, name) for name in record}
    return result


def describe_search(
    model: Model, D: int, chi: int | None, seed: int, initial: PEPS | None, pattern: Pattern | None
) -> dict[str, Any]:
    """What sets one search apart from another, as stored with its state."""
    return {
        "model": model.describe(),
        "D": D,
        "chi": chi or defaults.chi(D),
        "seed": seed,
        "pattern": None if pattern is None else Cell(pattern).pattern,
        "initial": None if initial is None else initial.fingerprint(),
    }


@dataclass
class _Search:
    landscape: Landscape
    saved: Checkpoint
    seed: int
    tolerance: float
    scale: float
    progress: bool | None

    def optimum(self, tensors: Tensor | None, D: int, chi: int, max_steps: int) -> list[Descent]:
        """The runs at the final D, each of which starts where the one before ended."""
        runs: list[Descent] = []
        ladder = range(2, D + 1) if tensors is None else [D] * (tensors.shape[-1] < D)
        if tensors is None:
            tensors = self._product_state()
        for larger in ladder:
            runs = [self._grown(tensors, larger, min(chi, _trial_chi(larger)), max_steps)]
            tensors = runs[0].tensors
        if runs and (half := chi // 2) >= _trial_chi(D):  # most of the way needs no large χ
            runs.append(self._run("rough", f"D = {D}, chi = {half}", tensors, half, max_steps // 5))
            tensors = runs[-1].tensors
        runs.append(self._run("final", f"D = {D}", tensors, chi, max_steps))
        self.saved.save(force=True)
        return runs

    def _product_state(self) -> Tensor:
        """The mean-field optimum. A tie goes to the first basis state, so order starts along z."""
        terms, sites = self.landscape.terms, len(self.landscape.cell)
        shape = (2 * defaults.TRIALS + 1, sites, terms.shape[-1], 1, 1, 1, 1)
        starts = seeded_normal(shape, terms, self.seed)
        starts[0], starts[0, :, 0] = 0, 1
        runs = [self._run(f"D1-{n}", "D = 1", start, 1, 50) for n, start in enumerate(starts)]
        best = min(runs, key=lambda run: run.energy)
        return (runs[0] if runs[0].energy < best.energy + 1e-10 else best).tensors

    def _grown(self, tensors: Tensor, D: int, chi: int, max_steps: int) -> Descent:
        """The best of a few short runs from the tensors padded with noise.

        Padded with zeros they would be a saddle point, which no gradient leaves.
        """
        shape = (defaults.TRIALS, *tensors.shape[:2], D, D, D, D)
        starts = seeded_normal(shape, tensors, self.seed) * defaults.NOISE * (2 / D) ** 2
        old = slice(tensors.shape[-1])
        starts[..., old, old, old, old] = tensors
        runs = [
            self._run(
                f"D{D}-{n}",
                f"D = {D}, trial {n + 1}",
                start,
                chi,
                min(defaults.TRIAL_STEPS, max_steps),
            )
            for n, start in enumerate(starts)
        ]
        return min(runs, key=lambda run: run.energy)

    def _run(self, name: str, title: str, start: Tensor, chi: int, limit: int) -> Descent:
        if name not in self.saved.runs:
            self.saved.runs[name] = Descent.begin(self.landscape, start, chi)
        run, show = self.saved.runs[name], self.progress if start.shape[-1] > 1 else False
        with Progress(title, limit, show, run.steps) as progress:
            for _ in run.descend(self.landscape, chi, self.tolerance, limit):
                self.saved.save()
                energy, slope = run.energy * self.scale, run.slope * self.scale
                progress.advance(f"e = {energy:.9f}, gradient {slope:.0e}", run.steps)
        return run


def _trial_chi(D: int) -> int:
    return max(12, 3 * D**2 // 2)


def _set_up(
    model: Model, D: int, initial: PEPS | None, pattern: Pattern | None, device: Device | None
) -> tuple[Landscape, Tensor | None]:
    check_model(model)
    cell, symmetric = model.cell, model.symmetric and pattern is None
    if pattern is not None:
        cell = Cell(pattern).joined(cell)
    if initial is None:
        terms = model.window_terms(cell).to(available(device or "cpu"))
        if not terms.is_complex() and prefers_complex(model, cell):
            terms, symmetric = terms.to(torch.complex128), False
        return Landscape(terms / model.scale, cell, symmetric), None
    if not isinstance(initial, PEPS):
        raise TypeError(f"initial must be a PEPS, as in PEPS(tensor); got {type(initial).__name__}")
    check_model(model, initial.d)
    if initial.D > D:
        raise ValueError(f"initial has D = {initial.D}, which is larger than D = {D}")
    cell, device = cell.joined(initial.cell), available(device or initial.device)
    terms, start = model.window_terms(cell), initial.site_tensors(cell).detach()
    dtype = torch.promote_types(terms.dtype, start.dtype)
    landscape = Landscape(
        terms.to(device, dtype) / model.scale, cell, symmetric and initial.symmetric
    )
    return landscape, start.to(device, dtype)


def _report(runs: list[Descent], search: _Search, chi: int) -> GroundState:
    """Check the optimum at a larger χ, for at a small one the descent exploits the truncation."""
    run = runs[-1]
    landscape, scale, cell = search.landscape, search.scale, search.landscape.cell
    point = landscape.environment(run.tensors, chi, defaults.ENVIRONMENT_TOLERANCE, run.point)
    energy = landscape.energy(point)
    drift = abs(landscape.energy(landscape.environment(run.tensors, 2 * chi, 1e-9, point)) - energy)
    problem = None
    if not run.converged(search.tolerance):
        problem = f"after {run.steps} steps the gradient's norm is {run.slope * scale:.1e}"
    elif not point.converged:
        problem = "its environment does not settle"
    if drift > defaults.ENERGY_DRIFT:
        problem = (
            f"chi = {chi} is too small, for the energy moves by {drift * scale:.1e} at twice that"
        )
    if problem:
        warn(f"the ground state did not converge: {problem}", ConvergenceWarning)
    pattern = [[cell.site(x, -row) for x in range(cell.width)] for row in range(cell.height)]
    return GroundState(
        PEPS(list(run.tensors), pattern),
        energy * scale,
        drift * scale,
        point.chi,
        run.slope * scale,
        problem is None,
        [value * scale for stage in runs for value in stage.history],
    )
