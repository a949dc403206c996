"""Sweep χ: every run gives the lowest level within its error, or says that χ is too small.

Requests that fall to the same gap are run once. The truth is the level at a much larger χ. The
sweep goes on where it stopped, and fails if a run is silently wrong. Arguments pick states.
"""

import sys
import warnings
from statistics import median

from measure import header, row

from torchpeps import PEPS, Dispersion, Environment, Excitation, models

HEISENBERG, ISING = models.heisenberg(), models.ising(2.9)
SWEEPS = {
    "heisenberg-D3": (HEISENBERG, range(8, 41), 80, ["X", "S", "M"]),
    "heisenberg-D4": (HEISENBERG, range(12, 33), 100, ["X", "S"]),
    "ising-2.9-D3": (ISING, range(8, 41), 80, ["G", "M"]),
    "ising-2.9-D4": (ISING, range(12, 33), 56, ["G", "M"]),
}


def levels(state: str, chi: int) -> Dispersion:
    model, _, _, momenta = SWEEPS[state]
    excitation = Excitation(PEPS.load(state), model, chi)
    return excitation.dispersion(momenta, checkpoint=f"runs/paper/{state}-chi{chi}")


def sweep(state: str) -> int:
    """Print one row, and return the number of silently wrong levels."""
    _, requests, large, momenta = SWEEPS[state]
    distinct = {Environment(PEPS.load(state), chi).chi: chi for chi in reversed(requests)}
    truth, ratios, refused = levels(state, large), [], 0
    if not truth.converged:
        sys.exit(f"{state}: the reference at chi = {large} did not converge")
    for chi in distinct.values():
        curve = levels(state, chi)
        print(curve, file=sys.stderr, flush=True)
        ratios += (curve.errors / (curve.energies - truth.energies).abs())[
            curve.converged_at
        ].tolist()
        refused += int((~curve.converged_at).sum())
    wrong = sum(ratio < 1 for ratio in ratios)
    spread = f"{min(ratios):.1f}, {median(ratios):.1f}, {max(ratios):.0f}" if ratios else ""
    used = ", ".join(map(str, sorted(distinct)))
    row(state, ", ".join(momenta), used, truth.chi, len(ratios) - wrong, refused, wrong, spread)
    return wrong


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the results tell
    header("state", "q", "χ used", "true at", "right", "too small", "wrong", "error / miss")
    sys.exit(sum(sweep(state) for state in sys.argv[1:] or SWEEPS) > 0)
