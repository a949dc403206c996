"""The triangular antiferromagnet at D = 2, beside linear spin-wave theory."""

from math import pi

import common
import numpy as np

from torchpeps import PEPS, Excitation, models

options, ax = common.parser(__doc__).parse_args(), common.axes()
# qx and qy are the momentum's products with two lattice vectors at 120°.
corners = {"Γ": (0, 0), "K": (2 * pi / 3, 2 * pi / 3), "M": (pi, 0)}
path = [corners[name] for name in "ΓKMΓ"]
excitation = Excitation(PEPS.load("triangular-D2").to(options.device), models.triangular(), 16)
folder = options.out / "triangular-nodes"
curve = excitation.dispersion(path, 150, interpolate=True, checkpoint=folder)
curve.plot(ax, label=f"D = 2, χ = {curve.chi}")

x = np.linspace(0, float(curve.distance[-1]), 400)
qx, qy = (np.interp(x, curve.distance.cpu(), part) for part in curve.momenta.cpu().T)
gamma = (np.cos(qx) + np.cos(qy) + np.cos(qx + qy)) / 3
ax.plot(
    x, 1.5 * np.sqrt(abs((1 - gamma) * (1 + 2 * gamma))), "k--", lw=1, label="linear spin waves"
)
ax.set_xticks(ax.get_xticks(), list("ΓKMΓ"))
ax.set_title("The triangular Heisenberg antiferromagnet")
ax.legend()
common.save(options, "triangular")
