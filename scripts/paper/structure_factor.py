"""The Heisenberg model's S(q, ω) at D = 4 with pairing: the README's picture."""

import common

from torchpeps import PEPS, Excitation, models

options = common.parser(__doc__).parse_args()
peps = PEPS.load("heisenberg-D4").to(options.device)
excitation = Excitation(peps, models.heisenberg(), chi=23, accuracy=0.01, pairing=True)
folder = options.out / "structure-factor-nodes"
found = excitation.structure_factor(points=200, resolution=0.12, spread=True, checkpoint=folder)
found.plot(common.axes())
common.save(options, "structure_factor")
