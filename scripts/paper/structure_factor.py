"""The Heisenberg model's S(q, ω) at D = 2 with pairing: the README's picture."""

import common

from torchpeps import PEPS, Excitation, models

options = common.parser(__doc__).parse_args()
peps = PEPS.load("heisenberg-D2").to(options.device)
excitation = Excitation(peps, models.heisenberg(), 6, pairing=True, second_chi=0)
folder = options.out / "structure-factor-pairing"
excitation.structure_factor(
    points=150, lineshape="gaussian", broadening=0.08, checkpoint=folder
).plot(common.axes())
common.save(options, "structure_factor")
