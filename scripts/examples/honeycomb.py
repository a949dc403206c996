"""The honeycomb antiferromagnet, beside linear spin waves."""

import numpy as np

from torchpeps import Excitation, Model, ground_state, lattices, terms

lattice = lattices.honeycomb()
model = Model.on(lattice, [terms.exchange(1.0)], name="honeycomb antiferromagnet")
result = ground_state(model, D=2, chi=8)
excitation = Excitation(result.peps, model, chi=8, pairing=True, second_chi=0)  # no error bars
path = ["G", "M", "K", lattice.rlu(1, 1), "G"]
spectrum = excitation.structure_factor(
    path=path, points=49, omega=(0, 3.5), broadening=0.06, checkpoint="runs/honeycomb"
)
print(result, spectrum, excitation.dispersion(["M", "K"]), sep="\n")

ax = spectrum.plot()
gamma = abs(1 + np.exp(1j * spectrum.momenta.numpy()).sum(1)) / 3
ax.plot(spectrum.distance, 1.5 * np.sqrt(abs(1 - gamma**2)), "c--", label="linear spin waves")
ax.legend(loc="upper right")
ax.figure.savefig("runs/honeycomb.png", dpi=110)
