"""Jobs that run with whichever torchpeps is first on the path, for `comparison.py`.

Each gives its cost and a text with its result.
"""

import json
import sys
import warnings
from collections.abc import Callable
from functools import partial
from math import pi
from typing import Any, NamedTuple

import torch
from measure import SHARED, heisenberg_state, timed
from torch.utils._python_dispatch import TorchDispatchMode

from torchpeps import PEPS, Environment, Excitation, Model, ground_state, lattices, models, terms

HEISENBERG, PATH = models.heisenberg(), "G,X,M,G"
AUTOMATIC = hasattr(Excitation, "of")
Result = tuple[float, str]


class Workload(NamedTuple):
    title: str
    run: Callable[[], Result]
    published: bool = False  # it needs such a state
    unit: str = " s"


class Counter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, operation: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += 1
        return operation(*args, **kwargs or {})


def demo() -> Result:
    excitation = Excitation(PEPS.load("heisenberg-D2"), HEISENBERG, 16)
    seconds, curve = timed(lambda: excitation.dispersion(PATH, 40, interpolate=True))
    return seconds, f"{curve.energies[5]:.5f} ± {curve.errors[5]:.0e} at the sixth"


def magnet() -> Result:
    """The release gets the settings that an expert would choose."""

    def work() -> Any:
        model = Model.on(lattices.triangular(5.856), [terms.exchange((1.67, 1.67, 1.5865))])
        if AUTOMATIC:
            return Excitation.of(model).neutron_intensity(points=200)
        excitation = Excitation(ground_state(model, 2, 8).peps, model, 4, pairing=True)
        return excitation.neutron_intensity(points=200, interpolate=5e-3)

    seconds, found = timed(work)
    return seconds, f"{found.energies[100, found.weights[100].argmax()]:.3f} at the 101st"


def large_spins() -> Result:
    def work() -> Any:
        model = Model.on(lattices.honeycomb(), [terms.exchange(1.54), terms.exchange(0.36, 3)], 2.5)
        return Excitation(ground_state(model, 2, 4).peps, model, 4, second_chi=0).lowest("M")

    seconds, found = timed(work)
    return seconds, f"{found.energies[0]:.4f}"


def maps() -> Result:
    def work() -> Any:
        zone = Excitation(PEPS.load("heisenberg-D2"), HEISENBERG).zone()
        zone.constant_energy(None, 2.0, 100), zone.powder(None, torch.linspace(0, 2 * pi, 50))
        return zone

    seconds, zone = timed(work)
    return seconds, f"{zone.nodes} nodes, which miss by {zone.error:.0e}"


def level(solver: str, peps: Callable[[], PEPS], chi: int, model: Model = HEISENBERG) -> Result:
    state = peps()
    seconds, found = timed(lambda: getattr(Excitation(state, model, chi), solver)((pi, 0)))
    return seconds, f"{found.energies[0]:.5f} ± {found.errors[0]:.0e}"


def operations() -> Result:
    peps = PEPS.load("heisenberg-two-sites-D2")
    with Counter() as counter:
        found = Excitation(peps, HEISENBERG, 12).lowest((0.4, 1.3))
    return counter.count / 1000, f"{found.energies[0]:.6f}"


def search(model: Model, D: int, chi: int, spins: int = 1, **options: Any) -> Result:
    seconds, found = timed(lambda: ground_state(model, D, chi, **options))
    return seconds, f"{Environment(found.peps, 2 * chi).energy(model).detach() / spins:.6f}"


def two_spins() -> Model:
    """The honeycomb antiferromagnet, with both atoms of a cell on a tensor."""
    spin, one = models.spin_operators(), torch.eye(2)
    first, second = ([torch.kron(*[s.contiguous(), one][::n]) for s in spin] for n in (1, -1))
    return Model(sum(map(torch.matmul, first, second)), sum(map(torch.kron, second, first)))


def heisenberg(solver: str, D: int, chi: int) -> Workload:
    work = partial(level, solver, partial(heisenberg_state, D), chi)
    return Workload(f"`{solver}`, D = {D}, χ = {chi}", work, published=D > 2)


SYMMETRIC = partial(PEPS.load, SHARED / "states/j2_0.25_D3_u1.json")
TWO_SITES = partial(PEPS.load, "heisenberg-two-sites-D2")
WORKLOADS = {
    "demo": Workload("40 interpolated momenta, D = 2, χ = 16", demo),
    "magnet": Workload("a triangular magnet, from couplings to 200 momenta, D = 2", magnet),
    "large-spins": Workload("`lowest` for a honeycomb of spins 5/2, D = 2, χ = 4", large_spins),
    "maps": Workload("a zone, a 100×100 map and a powder of 50 radii, D = 2", maps),
    "spectrum-D3": heisenberg("spectrum", 3, 36),
    "spectrum-U1": Workload(
        "`spectrum` of `j2_0.25_D3_u1.json`, χ = 24",
        partial(level, "spectrum", SYMMETRIC, 24, models.j1j2(0.25)),
        published=True,
    ),
    "lowest-D3": heisenberg("lowest", 3, 36),
    "lowest-D4": heisenberg("lowest", 4, 47),
    "paper": heisenberg("lowest", 4, 100),
    "cell": Workload(
        "two sites, `spectrum`, D = 2, χ = 16", partial(level, "spectrum", TWO_SITES, 16)
    ),
    "operations": Workload(
        "operations in a two-site `lowest`, D = 2", operations, unit=" thousand"
    ),
    "ground-D2": Workload("ground state, D = 2, χ = 16", partial(search, HEISENBERG, 2, 16)),
    "ground-D3": Workload("ground state, D = 3, χ = 54", partial(search, HEISENBERG, 3, 54)),
    "two-sites": Workload("", partial(search, HEISENBERG, 2, 16, pattern=[[0, 1], [1, 0]])),
    "honeycomb": Workload("", partial(search, two_spins(), 3, 32, spins=2)),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the results tell
    print(json.dumps(WORKLOADS[sys.argv[1]].run()))
