"""The Heisenberg antiferromagnet all over its zone, at D = 2 and with pairing."""

import numpy as np
from matplotlib import pyplot

from torchpeps import PEPS, Excitation, models

excitation = Excitation(PEPS.load("heisenberg-D2"), models.heisenberg(), 8, pairing=True)
zone = excitation.zone(checkpoint="runs/zone")
print(zone)

axes = pyplot.subplots(1, 3, figsize=(12, 3.4), layout="constrained")[1]
zone.constant_energy(None, omega=2.0).plot(axes[0])
zone.powder(None, np.linspace(0, 7, 120), omega=(0, 3.6)).plot(axes[1])
zone.density_of_states(omega=(0, 3.6)).plot(axes[2])
pyplot.savefig("runs/zone.png", dpi=90)
