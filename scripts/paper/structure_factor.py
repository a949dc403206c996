"""The Heisenberg model's S(q, ω) at D = 3 with pairing: the README's picture."""

import common

from torchpeps import PEPS, Excitation, models

options = common.parser(__doc__).parse_args()
peps = PEPS.load("heisenberg-optimal-D3").to(options.device)
excitation = Excitation(peps, models.heisenberg(), chi=21, accuracy=0.01, pairing=True)
zone = excitation.zone(tolerance=0.05, checkpoint=options.out / "structure-factor-nodes")
found = zone.structure_factor(points=300, resolution=0.12, omega=(0, 5), spread=True)
print(found)
found.plot(common.axes())
common.save(options, "structure_factor")
