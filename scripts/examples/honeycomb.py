"""The honeycomb antiferromagnet, beside linear spin waves."""

import numpy as np

from torchpeps import Excitation, Model, lattices, terms

lattice = lattices.honeycomb()
model = Model.on(lattice, [terms.exchange(1.0)], name="honeycomb antiferromagnet")
excitation = Excitation.of(model, D=2)
path = ["G", "M", "K", lattice.rlu(1, 1), "G"]
spectrum = excitation.structure_factor(
    path=path, points=200, resolution=0.08, checkpoint="runs/honeycomb"
)
print(excitation.ground_state, spectrum, excitation.dispersion(["M", "K"]), sep="\n")

ax = spectrum.plot()
gamma = abs(1 + np.exp(1j * spectrum.momenta.numpy()).sum(1)) / 3
ax.plot(spectrum.distance, 1.5 * np.sqrt(abs(1 - gamma**2)), "c--", label="linear spin waves")
ax.legend(loc="upper right")
ax.figure.savefig("runs/honeycomb.png", dpi=110)
