"""Heisenberg energies at (π, 0), (π/2, π/2) and the gapless point, against 1/ξ."""

import common
import numpy as np
from matplotlib import pyplot

from torchpeps import PEPS, Environment, models
from torchpeps.analysis import extrapolate

parser = common.parser(__doc__)
parser.add_argument("states", nargs="+", help="files or shipped states, one for each D")
options = parser.parse_args()
chis = {state: max(48, 3 * PEPS.load(state).D ** 2) for state in options.states}
curves = [
    common.dispersion(options, state, models.heisenberg(), chi, ["X", "S", "M"])
    for state, chi in chis.items()
]
lengths = np.array(
    [Environment(PEPS.load(state), chi).correlation_length() for state, chi in chis.items()]
)
print("ξ =", lengths)

axes = pyplot.subplots(1, 3, figsize=(9, 3.2), layout="constrained")[1]
for n, (name, qmc) in enumerate([("(π, 0)", 2.13), ("(π/2, π/2)", 2.4085), ("(π, π)", 0)]):
    energies, errors = [float(c.energies[n]) for c in curves], [float(c.errors[n]) for c in curves]
    fit, grid = extrapolate(lengths, energies, errors), np.array([0, 1.05 / lengths.min()])
    print(f"{name}: {fit}; QMC {qmc}")
    axes[n].errorbar(1 / lengths, energies, errors, fmt="o", capsize=2, label="torchpeps")
    axes[n].plot(grid, fit.limit.value + fit.slope.value * grid, color="0.5", linewidth=1)
    axes[n].errorbar(0, *fit.limit, color="0.5", capsize=2)
    axes[n].plot(0, qmc, "k*", label="QMC")
    for curve, length, energy in zip(curves, lengths, energies, strict=True):
        axes[n].annotate(
            curve.parameters["D"], (1 / length, energy), (5, -9), textcoords="offset points"
        )
    axes[n].set(xlabel="1/ξ", title=f"ω{name}")
axes[-1].legend(title="numbers give D")
common.save(options, "extrapolation")
