"""The Ising dispersion at three fields (D = 3, χ = 50): the paper's first figure."""

import common

from torchpeps import models

options, ax = common.parser(__doc__).parse_args(), common.axes()
for field in (2.5, 2.7, 2.9):
    curve = common.dispersion(options, f"ising-{field}-D3", models.ising(field), 50, "G,X,M,G", 11)
    curve.plot(ax, label=f"λ = {field}")
ax.errorbar([0, 0], [3.59, 1.54], [0.04, 0.12], fmt="k*", capsize=3, label="series")
ax.set_title("Transverse-field Ising model, D = 3, χ ≤ 50")
ax.legend()
common.save(options, "ising_dispersion")
