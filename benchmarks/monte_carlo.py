"""S(q), the mean energy and χ(q) of two antiferromagnets at each D, against quantum Monte Carlo.

It goes on where it stopped, and several copies can share the work. Its figure goes to runs/.
"""

from functools import partial
from math import pi
from pathlib import Path

import numpy as np
from matplotlib import pyplot
from measure import file_stem, header, row, stored

from torchpeps import PEPS, Excitation, Model, Zone, lattices, models, terms

FOLDER = Path("runs/monte-carlo")
QUANTITIES = "S(q)", "mean energy", "χ(q)"
# By momentum over π. From a stochastic series expansion written for this project, at L = β = 24.
MONTE_CARLO = {
    "square": {
        (1, 0): (0.5030, 2.491, 0.1329),
        (1 / 2, 1 / 2): (0.5056, 2.557, 0.1305),
        (1 / 2, 0): (0.2818, 2.231, 0.0834),
        (1, 1 / 2): (0.8621, 2.201, 0.2598),
        (3 / 4, 3 / 4): (1.1591, 1.834, 0.4187),
    },
    "honeycomb": {
        (1, 0): (0.4482, 1.916, 0.1559),
        (4 / 3, 2 / 3): (0.5075, 2.044, 0.1658),
        (1 / 2, 0): (0.1865, 1.406, 0.0894),
        (1, 1): (0.4477, 1.929, 0.1539),
        (3 / 2, 0): (0.9161, 1.433, 0.4332),
        (2 / 3, 1 / 3): (0.2209, 1.553, 0.0960),
    },
}
SHIPPED = {2: ("heisenberg-D2", 8), 3: ("heisenberg-optimal-D3", 21), 4: ("heisenberg-D4", 23)}


def deviations(excitation: Excitation | Zone, lattice: str) -> np.ndarray:
    """[momentum, quantity], relative to Monte Carlo."""
    known = MONTE_CARLO[lattice]
    momenta = (pi * np.array(list(known))).tolist()
    found = excitation.structure_factor(None, momenta)
    energies, weights = found.energies.nan_to_num(1).numpy(), found.weights.numpy()
    total = weights.sum(1)
    mean = -np.log((weights * np.exp(-energies)).sum(1) / total)
    ours = np.transpose([total, mean, 2 / 3 * (weights / energies).sum(1)])
    return ours / list(known.values()) - 1


def computed(lattice: str, D: int) -> list[list[float]]:
    folder = FOLDER / file_stem(f"{lattice} D{D}")
    if lattice == "square" and D > 1:
        (name, chi), model = SHIPPED[D], models.heisenberg()
        excitation = Excitation(
            PEPS.load(name), model, chi, accuracy=0.01, pairing=True, checkpoint=folder
        )
    else:
        model = Model.on(getattr(lattices, lattice)(), [terms.exchange(1)])
        excitation = Excitation.of(model, D, accuracy=0.01, checkpoint=folder)
    return deviations(excitation, lattice).tolist()


if __name__ == "__main__":
    header("lattice", "D", *QUANTITIES)
    axes = pyplot.subplots(1, 3, figsize=(9, 3), sharey=True, layout="constrained")[1]
    for lattice, largest, shift in ("square", 4, -0.08), ("honeycomb", 3, 0.08):
        for D in range(1, largest + 1):
            if not (found := stored(FOLDER, f"{lattice} {D}", partial(computed, lattice, D))):
                continue
            columns = 100 * np.transpose(found)
            row(lattice, D, *(f"{x.min():+.1f} to {x.max():+.1f}%" for x in columns))
            for ax, x in zip(axes, columns, strict=True):
                look = {"color": f"C{int(shift > 0)}", "label": lattice if D == 1 else None}
                ax.plot([D + shift] * len(x), x, "o", markersize=4, **look)
    for ax, name in zip(axes, QUANTITIES, strict=True):
        ax.axhline(0, color="0.6", linewidth=1, zorder=0)
        ax.set_title(name)
        ax.set_xticks(range(1, 5), ["spin waves", "D = 2", "D = 3", "D = 4"])
    axes[0].set_ylabel("deviation from Monte Carlo (%)")
    axes[0].legend()
    pyplot.savefig(FOLDER / "monte_carlo.png", dpi=110)
