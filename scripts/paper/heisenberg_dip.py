"""The dip from (π/2, π/2) to (π, 0) at D = 4, χ ≈ 100: the paper's fourth figure and its table."""

import common

from torchpeps import models

options, ax = common.parser(__doc__).parse_args(), common.axes()
curve = common.dispersion(options, "heisenberg-D4", models.heisenberg(), 100, "X,S", 3)
curve.plot(ax, label="torchpeps")
ends = [0, float(curve.distance[-1])]
for name, values, marker in (
    ("paper", (2.19, 2.39), "s"),
    ("QMC", (2.13, 2.4085), "*"),
    ("series (pCUT)", (2.2, 2.375), "^"),
):
    ax.plot(ends, values, marker, fillstyle="none", label=name)
ax.set_xticks(ends, ["(π, 0)", "(π/2, π/2)"])
ax.set_ylim(2.1, 2.45)
ax.margins(x=0.04)
ax.legend()
common.save(options, "heisenberg_dip")
