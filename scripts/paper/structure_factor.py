"""The Heisenberg model's S(q, ω) at D = 2: the README's picture."""

import common

from torchpeps import PEPS, Excitation, models

options = common.parser(__doc__).parse_args()
excitation = Excitation(PEPS.load("heisenberg-D2").to(options.device), models.heisenberg(), 6)
spectrum = excitation.structure_factor(points=48, checkpoint=options.out / "structure-factor")
spectrum.plot(common.axes())
common.save(options, "structure_factor")
