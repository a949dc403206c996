"""The toric code's lowest level in a field, beside the series for one anyon."""

import common

from torchpeps import Excitation, ground_state, models

options = common.parser(__doc__).parse_args()
for h in 0.04, 0.07, 0.1:
    model = models.toric_code(h)
    result = ground_state(model, 2, 8, device=options.device, progress=False)
    series = 1 - 4 * h - 4 * h**2 - 12 * h**3 - 36 * h**4 - 176 * h**5
    print(h, result, Excitation(result.peps, model, 8).lowest("G"), f"series {series:.5f}")
