"""Time, peak memory, solver steps and error of the main jobs. Arguments pick cases by name."""

import re
import subprocess
import sys
import warnings
from math import pi
from pathlib import Path

import torch
from measure import SHARED, best_time, header, heisenberg_state, isolated, published, row, timed
from zoo_models import entries

from torchpeps import (
    PEPS,
    Environment,
    Excitation,
    Levels,
    Model,
    ground_state,
    lattices,
    models,
    terms,
)
from torchpeps.contraction.network import converge
from torchpeps.contraction.truncation import Truncation
from torchpeps.response.derivatives import linearise
from torchpeps.response.plane_wave import Wave

MODEL, CHECKERBOARD = models.heisenberg(), [[0, 1], [1, 0]]
Result = tuple[float, str, str]  # seconds, steps, what came out


def gemm_rate() -> float:
    matrix = torch.ones(2000, 2000, dtype=torch.float64)
    product = torch.empty_like(matrix)
    return 2 * 2000**3 / best_time(lambda: torch.mm(matrix, matrix, out=product), 10) / 1e9


def described(seconds: float, levels: Levels, reference: float | None) -> Result:
    text = f"χ = {levels.chi}: ω = {levels.energies[0]:.6f} ± {levels.errors[0]:.0e}"
    if reference is not None:
        text += f", {levels.energies[0] - reference:+.0e} from {reference}"
    text += "" if levels.converged else ", NOT CONVERGED"
    return seconds, f"{levels.steps} / {levels.solver_steps}", text


def solved(
    solver: str, peps: PEPS, chi: int, q: tuple[float, float], second_chi: int | None = None
) -> tuple[float, Levels]:
    """The seconds, environment included, and the levels."""
    return timed(lambda: getattr(Excitation(peps, MODEL, chi, second_chi=second_chi), solver)(q))


def at_x(
    solver: str, D: int, chi: int, reference: float | None, second_chi: int | None = None
) -> Result:
    seconds, levels = solved(solver, heisenberg_state(D), chi, (pi, 0), second_chi)
    return described(seconds, levels, reference if published(D).exists() else None)


def small_spectrum(second_chi: int | None) -> Result:
    excitation = Excitation(heisenberg_state(2), MODEL, 16, second_chi=second_chi)
    levels = excitation.spectrum((pi, 0.3 * pi))
    return described(best_time(lambda: excitation.spectrum((0.4, 1.3))), levels, 2.274847)


def path() -> Result:
    peps = heisenberg_state(3)
    seconds, curve = timed(lambda: Excitation(peps, MODEL, 36).dispersion("G,X,M,G", 40))
    corners = ", ".join(f"{name} {curve.energies[n]:.4f}" for n, name in curve.labels.items())
    return seconds, "", f"{corners}; converged: {curve.converged}"


def two_sites(solver: str, D: int, chi: int) -> Result:
    """Timed at a generic momentum, for at (π, 0), where the reference is, the matrices are real."""
    if D == 2:
        peps, reference = PEPS.load("heisenberg-two-sites-D2"), 2.329
    else:  # the general path does not notice that the two tensors are equal
        peps = PEPS([heisenberg_state(D).tensor] * 2, CHECKERBOARD)
        reference = 2.2651 if published(D).exists() else None
    generic = solved(solver, peps, chi, (0.4, 1.3))[0]
    seconds, levels = solved(solver, peps, chi, (pi, 0))
    _, steps, text = described(seconds, levels, reference)
    return generic, steps, f"(π, 0) in {seconds:.3g} s, {text}"


def from_scratch(D: int, chi: int, max_steps: int) -> Result:
    with warnings.catch_warnings(action="ignore"):  # the result tells
        seconds, found = timed(lambda: ground_state(MODEL, D, chi, max_steps=max_steps))
    checked = Environment(found.peps, 16 * D**2 if D < 4 else 2 * chi)
    text = f"e = {checked.energy(MODEL):.6f} at χ = {checked.chi}; converged: {found.converged}"
    return seconds, str(len(found.history)), text


def untuned(name: str, D: int, chi: int | None, max_steps: int = 500) -> Result:
    """A model of the zoo from scratch. The state is kept for `triangular_level`."""
    entry = entries()[name]
    settings = {"pattern": entry.pattern, "max_steps": max_steps}
    with warnings.catch_warnings(action="ignore"):  # the result tells
        seconds, found = timed(lambda: ground_state(entry.model, D, chi, **settings))
    found.peps.save(f"runs/bench/{name}-D{D}.npz", overwrite=True)
    text = f"e = {found.energy:.6f} ± {found.energy_error:.0e}, gradient {found.gradient_norm:.0e}"
    return seconds, str(len(found.history)), f"{text}; converged: {found.converged}"


def triangular_level() -> Result:
    file, model = Path("runs/bench/triangular-D3.npz"), models.triangular()
    if not file.exists():
        untuned("triangular", 3, 32)
    return described(*timed(lambda: Excitation(PEPS.load(file), model, 24).lowest("X")), None)


def paired(D: int, chi: int) -> Result:
    """The state is stationary already, so that the time is that of the level alone."""
    excitation = Excitation(heisenberg_state(D), MODEL, chi, pairing=True)
    excitation.lowest("G")
    plain = Excitation(excitation.stationary_peps, MODEL, chi)
    plain.lowest("G")
    q = 0.03 * pi, 0
    seconds, steps, text = described(*timed(lambda: excitation.lowest(q)), None)
    return (
        seconds,
        steps,
        f"{text}; {seconds / timed(lambda: plain.lowest(q))[0]:.1f} times the time without",
    )


def kagome(work: str) -> Result:
    model = Model.on(lattices.kagome(), [terms.exchange(1)])
    if work == "ground state":
        seconds, found = timed(lambda: ground_state(model, 2))
        return (
            seconds,
            str(len(found.history)),
            f"e = {found.energy:.7f}; converged: {found.converged}",
        )
    if work == "spectrum":
        peps = ground_state(model, 1).peps
        with warnings.catch_warnings(action="ignore"):  # this product state is unstable
            Excitation(peps, model).spectrum("K")  # torch imports much at its first derivative
            return described(*timed(lambda: Excitation(peps, model).spectrum((0.4, 1.3))), None)
    peps = PEPS.load(SHARED / "states/kagome/IPEPS_J1.0_JD0.0_D3_chi_opt40.json")
    return described(*timed(lambda: Excitation(peps, model, 24).lowest("M")), None)


def linear_step(D: int, chi: int, batch: int) -> Result:
    peps = heisenberg_state(D)
    point = converge(peps.site_tensors().detach(), peps.cell, True, Truncation(chi))
    step, wave, chi = linearise(point), Wave(point, (0.4, 1.3)), point.chi
    unknowns = [
        tensor.repeat(4, batch, *[1] * (tensor.ndim - 1)) for tensor in (point.corner, point.edge)
    ]
    seconds = best_time(lambda: step.truncate(wave, step.grow(wave, *unknowns)), 10) / batch
    # Four of the eight large products act only on the discarded states.
    flops = 4 * ((8 - 4 / D**2) * 2 * chi**3 * D**4 + 4 * peps.d * chi**2 * D**6)
    rate = flops / seconds / 1e9
    return seconds, "", f"χ = {chi}: {rate:.0f} GFLOPS, {rate / gemm_rate():.0%} of the GEMM rate"


def sketch() -> Result:
    """Its matrices cost the same for every block of columns, so one block stands for all."""
    program = f"""
import math, time, torch, sketch
start = time.perf_counter()
A = sketch.symmetrise(sketch.read_state({str(published(3))!r}))
state = sketch.Background(A, 36, bond=sketch.HEISENBERG)
middle = time.perf_counter()
state.matrices((math.pi, 0), basis=torch.eye(162)[:8])
print(middle - start + (time.perf_counter() - middle) * 162 / 8)
print(open("/proc/self/status").read())
"""
    output = subprocess.check_output([sys.executable, "-B", "-c", program], cwd=SHARED, text=True)
    peak = int(re.findall(r"VmHWM:\s*(\d+)", output)[0]) * 1024 / 1e9
    return float(output.split()[0]), "", f"scaled from 8 of 162 columns; its own peak {peak:.1f} GB"


CASES = {
    "spectrum-D2": ("`spectrum`, D = 2, χ = 16, generic q, no environment", small_spectrum, None),
    "spectrum-D2-unconfirmed": ("the same with `second_chi=0`", small_spectrum, 0),
    "spectrum-D3": ("`spectrum`, D = 3, χ = 36", at_x, "spectrum", 3, 36, 2.2651),
    "spectrum-D3-unconfirmed": ("the same with `second_chi=0`", at_x, "spectrum", 3, 36, 2.2651, 0),
    "sketch": ("the same with the baseline, sketch.py", sketch),
    "lowest-D3": ("`lowest`, D = 3, χ = 36", at_x, "lowest", 3, 36, 2.2651),
    "path": ("40 momenta along Γ–X–M–Γ, D = 3, χ = 36", path),
    "lowest-D4": ("`lowest`, D = 4, χ = 47", at_x, "lowest", 4, 47, 2.18),
    "paper": ("`lowest`, D = 4, χ ≈ 100", at_x, "lowest", 4, 100, 2.18),
    "lowest-D5": ("`lowest`, D = 5, χ ≈ 100", at_x, "lowest", 5, 100, None),
    "step-D3": ("linearised step, D = 3, per vector of 8", linear_step, 3, 36, 8),
    "step-D4": ("linearised step, D = 4, one vector", linear_step, 4, 78, 1),
    "ground-D2": ("ground state, D = 2, χ = 16", from_scratch, 2, 16, 500),
    "ground-D3": ("ground state, D = 3, χ = 54", from_scratch, 3, 54, 500),
    "ground-D4": ("ground state, D = 4, χ = 32, `max_steps=40`", from_scratch, 4, 32, 40),
    "cell-chi16": ("two sites, `spectrum`, D = 2, χ = 16", two_sites, "spectrum", 2, 16),
    "cell-chi40": ("two sites, `spectrum`, D = 2, χ = 40", two_sites, "spectrum", 2, 40),
    "cell-D3": ("two sites, `lowest`, D = 3, χ = 31", two_sites, "lowest", 3, 31),
    "two-sites": ("ground state, S·S on two sites, D = 2", untuned, "S·S", 2, None),
    "honeycomb": ("ground state, honeycomb, D = 3", untuned, "honeycomb", 3, None),
    "bosons": ("ground state, Bose-Hubbard, D = 3", untuned, "Bose-Hubbard", 3, None),
    "triangular-D3": ("ground state, triangular, D = 3, χ = 32", untuned, "triangular", 3, 32),
    "triangular-level": ("`lowest` on that state, χ = 24", triangular_level),
    "triangular-D4": ("the same, D = 4, χ = 48, `max_steps=12`", untuned, "triangular", 4, 48, 12),
    "pairing-D3": ("`lowest` with pairing at (0.03π, 0), D = 3, χ = 36, no set-up", paired, 3, 36),
    "kagome-D1": ("kagome, `spectrum`, D = 1", kagome, "spectrum"),
    "kagome-D2": ("kagome, ground state, D = 2", kagome, "ground state"),
    "kagome-D3": ("kagome, `lowest` at M on the published state, D = 3, χ = 24", kagome, "lowest"),
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(CASES):
        sys.exit(f"unknown cases {sorted(unknown)}; there are {', '.join(CASES)}")
    print(f"float64 GEMM: {gemm_rate():.0f} GFLOPS on {torch.get_num_threads()} threads\n")
    header("work", "time", "peak memory", "steps", "result")
    for name in sys.argv[1:] or CASES:
        title, *job = CASES[name]
        if name in ("sketch", "lowest-D5", "kagome-D3") and not SHARED.exists():
            row(title, "", "", "", "skipped: its files are not here")
            continue
        (seconds, steps, text), peak = isolated(*job)
        row(title, f"{seconds:.3g} s", f"{peak:.1f} GB", steps, text)
