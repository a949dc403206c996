"""With pairing: the square lattice's velocity and susceptibility, and triangular zero modes."""

from math import pi

import common

from torchpeps import PEPS, Excitation, ground_state, models

parser = common.parser(__doc__)
parser.add_argument("states", nargs="*", help="by default all")
options = parser.parse_args()
SQUARE = {"heisenberg-D2": 16, "heisenberg-optimal-D3": 36, "heisenberg-D4": 48}

for state in [name for name in SQUARE if name in (options.states or SQUARE)]:
    peps = PEPS.load(state).to(options.device)
    paired = Excitation(peps, models.heisenberg(), SQUARE[state], pairing=True)
    print(f"{state}, χ = {paired.chi}: v = {paired.velocity('G', (1, 0))!r}", flush=True)
    print(f"susceptibility {paired.susceptibility('Sy', 'G'):.5f}", flush=True)

if "triangular" in (options.states or ["triangular"]):
    model, file = models.triangular(), options.out / "triangular-D3-optimiser.npz"
    peps = ground_state(model, 3, 24, device=options.device, checkpoint=file).peps
    excitation = Excitation(peps, model, 24, pairing=True)
    points = [(0, 0), (2 * pi / 3, 2 * pi / 3), (-2 * pi / 3, -2 * pi / 3)]
    print(excitation.dispersion(points, checkpoint=options.out / "triangular-D3-pairing"))
