"""With pairing: the Heisenberg model's velocity and susceptibility, and the triangular zero modes."""

import time
from math import pi

import common

from torchpeps import PEPS, Excitation, ground_state, models

parser = common.parser(__doc__)
parser.add_argument("states", nargs="*", help="by default all")
options = parser.parse_args()
SQUARE = {"heisenberg-D2": 16, "heisenberg-optimal-D3": 36, "heisenberg-D4": 48}

for state in [name for name in SQUARE if name in (options.states or SQUARE)]:
    peps = PEPS.load(state).to(options.device)
    paired, plain = (
        Excitation(peps, models.heisenberg(), SQUARE[state], pairing=pairing) for pairing in (1, 0)
    )
    print(f"{state}, χ = {paired.chi}: v = {paired.velocity('G', (1, 0))!r}", flush=True)
    print(f"susceptibility {paired.susceptibility('Sy', 'G'):.5f}", flush=True)
    for q in (0.03 * pi, 0), "X":
        for excitation in paired, plain:
            start = time.process_time()
            print(excitation.lowest(q), f"{time.process_time() - start:.1f} s", flush=True)

if "triangular" in (options.states or ["triangular"]):
    model, file = models.triangular(), options.out / "triangular-D3-optimiser.npz"
    peps = ground_state(model, 3, 24, device=options.device, checkpoint=file).peps
    excitation = Excitation(peps, model, 24, pairing=True)
    points = [(0, 0), (2 * pi / 3, 2 * pi / 3), (-2 * pi / 3, -2 * pi / 3), (pi, 0)]
    print(excitation.dispersion(points, checkpoint=options.out / "triangular-D3-pairing"))
