"""Times of spin waves, fits and a field sweep, from the couplings and without the imports.

Arguments pick rows by a part of their name.
"""

import runpy
import sys
import warnings
from itertools import product
from statistics import median

import numpy as np
from magnets import magnets
from measure import SHARED, header, isolated, row, timed

from torchpeps import Excitation, Lattice, Model, analysis, ground_state, lattices, terms

J = terms.exchange


def spin_waves() -> str:
    paths, powders = {}, {}
    for name, build in magnets().items():
        start, magnet = timed(lambda build=build: Excitation.of(build()[0], 1))
        paths[name] = start + timed(lambda x=magnet: x.neutron_intensity(points=200))[0]
        radii = np.linspace(0.1, 3, 60)
        powder = timed(lambda x=magnet, radii=radii: x.zone().powder("neutrons", radii))[0]
        powders[name] = paths[name] + powder
    return "; with a powder ".join(
        f"median {median(x.values()):.1f} s, at most {max(x.values()):.1f} s ({max(x, key=x.get)})"
        for x in (paths, powders)
    )


def jarosite() -> str:
    build = runpy.run_path(str(SHARED / "magnets.py"))["jarosite"]
    start, peaks = {"J1": 3, "J2": 0.15, "Dp": 0.25, "Dz": -0.15}, SHARED / "measured/jarosite.csv"
    return f"{timed(lambda: analysis.fit_couplings(build, start, peaks, 1))[0]:.1f} s"


def _cell_path(width: int, height: int) -> float:
    places = [(x / width, y / height) for x, y in product(range(width), range(height))]
    lines = [J(-1), terms.field((0, 0, 1)), terms.field((0.3, 0, 0), atoms=0)]
    model = Model.on(Lattice([(4 * width, 0), (0, 4 * height)], places), lines, frame="laboratory")
    state = ground_state(model, 1, pattern=model.cell.pattern)
    return timed(lambda: Excitation(state, pairing=True).neutron_intensity("G,X,M,G", 200))[0]


def large_cells() -> str:
    found = {x * y: isolated(_cell_path, x, y) for x, y in ((4, 3), (8, 6))}
    return "; ".join(f"{n} atoms: {t:.1f} s, {memory:.2f} GB" for n, (t, memory) in found.items())


def quantum_fit() -> str:
    def build(J1: float, J2: float) -> Model:
        return Model.on(lattices.square(), [J(J1), J(J2, 2)])

    momenta = [(x, y) for x in (0.8, 1.6, 2.4, np.pi) for y in (0, 0.7, 1.5)][:10]
    bands = Excitation.of(build(1, 0.1)).structure_factor(None, momenta).bands(0.2)
    peaks = [(q, x, 0.02) for q, x in zip(momenta, bands.energies[:, 0].tolist(), strict=True)]
    seconds, fit = timed(lambda: analysis.fit_couplings(build, {"J1": 1.2, "J2": 0.05}, peaks, 2))
    return f"{seconds:.0f} s, to {fit.values['J1']:.4f} and {fit.values['J2']:.4f} for 1 and 0.1"


def plateau() -> str:
    def build(field: float) -> Model:
        return Model.on(lattices.triangular(), [J(1), terms.field((0, 0, field))])

    seconds, found = timed(lambda: analysis.sweep(build, field=np.linspace(0, 5, 26), D=2))
    found.save("runs/plateau.npz", overwrite=True)
    return f"{seconds:.0f} s"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header("work", "time")
    for work in spin_waves, jarosite, large_cells, quantum_fit, plateau:
        if any(x in work.__name__ for x in sys.argv[1:] or [""]):
            row(work.__name__.replace("_", " "), work())
