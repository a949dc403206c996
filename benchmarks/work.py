"""Counts of work for the main jobs, which unlike timings do not depend on the machine's load.

Each count is listed by χ. Arguments pick cases by name.
"""

import sys
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any
from unittest import mock

from measure import header, heisenberg_state, row, timed
from zoo_models import entries

from torchpeps import PEPS, Excitation, ground_state, models
from torchpeps.contraction import network
from torchpeps.excitations.operators.effective_hamiltonian import Kernel
from torchpeps.groundstate.landscape import Landscape

HEISENBERG, GENERIC = models.heisenberg(), (0.4, 1.3)


@contextmanager
def counting() -> Iterator[dict[str, Counter[int]]]:
    counts: dict[str, Counter[int]] = defaultdict(Counter)

    def products(_: Any, kernel: Kernel, __: Any, rows: Any, *rest: Any, **named: Any) -> None:
        kind = "N" if named.get("norm_only", rest[-1]) else "H"
        counts[kind][kernel.step.point.chi] += len(rows)

    def steps(point: Any, *_: Any, **__: Any) -> None:
        counts["CTMRG"][point.chi] += point.steps

    def gradients(_: Any, __: Any, point: Any, *___: Any) -> None:
        counts["energies"][point.chi] += 1

    def watched(function: Callable[..., Any], watcher: Callable[..., None]) -> Callable[..., Any]:
        def call(*arguments: Any, **named: Any) -> Any:
            watcher(result := function(*arguments, **named), *arguments, **named)
            return result

        return call

    places = [(Kernel, "respond", products), (Landscape, "read", gradients)]
    places += [(network, f"{x}_fixed_point", steps) for x in ("general", "symmetric")]
    with ExitStack() as stack:
        for owner, name, watcher in [*places, (network, "follow_symmetric", steps)]:
            stack.enter_context(
                mock.patch.object(owner, name, watched(getattr(owner, name), watcher))
            )
        yield counts


def level(solver: str, state: Any, chi: int, q: Any = "X", **settings: Any) -> str:
    peps = heisenberg_state(state) if isinstance(state, int) else PEPS.load(state)
    model = models.ising(2.9) if "ising" in str(state) else HEISENBERG
    found = getattr(Excitation(peps, model, chi, **settings), solver)(q)
    return f"{found.energies[0]:.5f} ± {found.errors[0]:.0e}, {found.converged}"


def path(D: int, chi: int, points: int, tolerance: float) -> str:
    curve = Excitation(heisenberg_state(D), HEISENBERG, chi).dispersion(
        None, points, interpolate=tolerance
    )
    return f"{curve.energies[5]:.5f} ± {curve.errors.max():.0e}, {curve.converged}"


def zone() -> str:
    found = Excitation(heisenberg_state(2), HEISENBERG).zone()
    return f"{found.nodes} nodes, ± {found.error:.0e}, {found.converged}"


def search(name: str, D: int, chi: int | None = None) -> str:
    model, pattern = (
        (entries()[name].model, entries()[name].pattern) if name else (HEISENBERG, None)
    )
    found = ground_state(model, D, chi, pattern=pattern, progress=False)
    return f"{found.energy:.7f} ± {found.energy_error:.0e}, {found.converged}"


CASES: dict[str, Callable[[], str]] = {
    "lowest-D2": partial(level, "lowest", 2, 16, GENERIC),
    "lowest-D3": partial(level, "lowest", 3, 36),
    "lowest-D4": partial(level, "lowest", 4, 47),
    "lowest-spurious": partial(level, "lowest", "ising-2.9-D3", 14, "G"),
    "lowest-runaway": partial(level, "lowest", "heisenberg-D3", 29),
    "lowest-cell": partial(level, "lowest", "heisenberg-two-sites-D2", 12, GENERIC),
    "spectrum-D2": partial(level, "spectrum", 2, 16, GENERIC),
    "spectrum-D3": partial(level, "spectrum", 3, 36),
    "spectrum-cell": partial(level, "spectrum", "heisenberg-two-sites-D2", 16),
    "pairing-D2": partial(level, "lowest", 2, 16, (0.1, 0), pairing=True),
    "pairing-D3": partial(level, "lowest", 3, 21, (0.1, 0), pairing=True),
    "pairing-full": partial(level, "lowest", 3, 21, (0.1, 0), pairing="full"),
    "demo": partial(path, 2, 16, 40, 1e-3),
    "path-D3": partial(path, 3, 21, 60, 2e-3),
    "zone": zone,
    "paper": partial(level, "lowest", 4, 100),
    "ground-D2": partial(search, "", 2, 16),
    "ground-D3": partial(search, "", 3, 36),
    "two-sites": partial(search, "S·S", 2),
    "honeycomb": partial(search, "honeycomb", 3),
    "bosons": partial(search, "Bose-Hubbard", 3),
    "triangular": partial(search, "triangular", 3, 32),
}


def measure(name: str) -> None:
    with counting() as counts, warnings.catch_warnings(action="ignore"):  # the result tells
        seconds, result = timed(CASES[name])
    listed = (
        ", ".join(f"{count} at {chi}" for chi, count in sorted(counts[kind].items()))
        for kind in ("H", "N", "energies", "CTMRG")
    )
    row(name, *listed, f"{seconds:.3g} s", result)


if __name__ == "__main__":
    header(
        "work",
        "products with H",
        "with N alone",
        "energies",
        "CTMRG steps",
        "time",
        "result, converged",
    )
    for case in sys.argv[1:] or CASES:
        measure(case)
