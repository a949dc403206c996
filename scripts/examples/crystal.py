"""From a crystal file to a powder map."""

from pathlib import Path

import numpy as np

from torchpeps import Excitation, Lattice, Model, terms

lattice = Lattice.from_cif(Path(__file__).with_name("layer.cif"), "Ni")
lines = [terms.exchange(9.0, bond=(0, 0, (1, 0)), symmetric=True), terms.anisotropy(-0.1)]
magnet = Excitation.of(Model.on(lattice, lines, spin=1), D=2)
print(lattice, magnet.ground_state, sep="\n")

zone = magnet.zone(checkpoint="runs/crystal")
powder = zone.powder("neutrons", np.linspace(0.1, 3, 120), ion="Ni2+", resolution=2.0)
powder.plot().figure.savefig("runs/crystal.png", dpi=110)
