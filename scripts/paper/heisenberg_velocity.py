"""The Heisenberg dispersion near the gapless point, and its velocity: the paper's third figure."""

from math import pi

import common

from torchpeps import models
from torchpeps.analysis import spin_wave_velocity

options, ax = common.parser(__doc__).parse_args(), common.axes()
distances = [0, 0.2, 0.4, 0.6, 0.9]
for D in (3, 4):
    momenta = [(pi - k, pi) for k in distances]
    curve = common.dispersion(options, f"heisenberg-D{D}", models.heisenberg(), 48, momenta)
    velocity = spin_wave_velocity(distances, curve.energies, curve.errors)
    print(f"D = {D}: velocity {velocity}")
    curve.plot(ax, label=f"D = {D}, χ = {curve.chi}: v = {velocity}")
ax.plot([0, 0.9], [0, 0.9 * 1.65847], "k--", linewidth=1, label="QMC: v = 1.65847")
ax.set_xticks(distances, map(str, distances))
ax.set(xlabel="k, at q = (π - k, π)", title="The Heisenberg model near its gapless point")
ax.legend()
common.save(options, "heisenberg_velocity")
