"""The command `selftest`: known values on both paths, with the time that each takes."""

import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from math import pi
from typing import NamedTuple

import torch

from torchpeps import lattices, models, terms
from torchpeps.environments.environment import Environment
from torchpeps.excitations.excitation import Excitation
from torchpeps.groundstate.search import ground_state
from torchpeps.models import Model
from torchpeps.peps import PEPS
from torchpeps.runtime.checks import available
from torchpeps.version import __version__


class _Check(NamedTuple):
    title: str
    compute: Callable[[], torch.Tensor | float]
    known: float  # exact, published, or from an independent implementation
    tolerance: float


def selftest(options: Namespace) -> bool:
    device = available(options.device)
    name = (
        torch.cuda.get_device_name(device)
        if device.type == "cuda"
        else f"{torch.get_num_threads()} threads"
    )
    print(f"torchpeps {__version__}, torch {torch.__version__}, {device}: {name}")
    failures = 0
    for title, compute, known, tolerance in _checks(device):
        start = time.perf_counter()
        value = float(compute())
        seconds, good = time.perf_counter() - start, abs(value - known) <= tolerance
        verdict, failures = "ok" if good else f"FAILED: it is {known}", failures + (not good)
        print(f"{title:<46}{value:>12.6f}{seconds:>7.1f} s  {verdict}", flush=True)
    print(f"{failures} failed: do not trust this machine" if failures else "all agree")
    return not failures


def _checks(device: torch.device) -> Iterator[_Check]:
    model = models.heisenberg()

    def state(name: str) -> PEPS:
        return PEPS.load(f"heisenberg-{name}").to(device)

    def energy(model: Model, chi: int) -> float:
        return ground_state(model, 2, chi, device=device, progress=False).energy

    def lowest(name: str, chi: int, q: tuple[float, float], **settings: bool) -> torch.Tensor:
        return Excitation(state(name), model, chi, **settings).lowest(q).energies[0]  # type: ignore[arg-type]

    def ferromagnet() -> torch.Tensor:
        lines = [terms.exchange(-1), terms.dm((0, 0, 0.1), bond=[(0, 0, (1, 0)), (1, 1, (-1, 0))])]
        honeycomb = Model.on(lattices.honeycomb(), [*lines, terms.field((0, 0, 1))])
        peps = ground_state(honeycomb, 1, device=device).peps
        return Excitation(peps, honeycomb).spectrum("G").energies[0]

    def spectrum() -> torch.Tensor:
        return Excitation(state("D2"), model, 16).spectrum((pi, 0.3 * pi)).energies[0]

    def large_environment() -> torch.Tensor:
        return Environment(state("D4"), 32).energy(model).detach()

    honeycomb = Model.on(lattices.honeycomb(), [terms.exchange(1)], frame="laboratory")
    yield _Check("C4v: ground state, D = 2", lambda: energy(model, 16), -0.660231, 1e-6)
    yield _Check("C4v: environment, D = 4", large_environment, -0.668967, 2e-5)
    yield _Check("C4v: spectrum, D = 2", spectrum, 2.274847, 1e-5)
    yield _Check(
        "C4v: lowest in float32, D = 3", lambda: lowest("optimal-D3", 36, (pi, 0)), 2.2651, 1e-3
    )
    yield _Check(
        "C4v: pairing, D = 2", lambda: lowest("D2", 16, (0.01 * pi, 0), pairing=True), 0.05186, 1e-5
    )
    yield _Check(
        "general: honeycomb ground state, D = 2", lambda: energy(honeycomb, 8), -0.5376, 1e-5
    )
    yield _Check(
        "general: lowest of two sites, D = 2",
        lambda: lowest("two-sites-D2", 12, (pi, 0)),
        2.329,
        1e-3,
    )
    yield _Check("complex: a ferromagnet's magnon", ferromagnet, 1, 1e-8)
