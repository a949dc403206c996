"""The Ising gap against the field, with the fit for λc and ν: the paper's second figure."""

import common
import numpy as np

from torchpeps import models
from torchpeps.analysis import fit_gap

options, ax = common.parser(__doc__).parse_args(), common.axes()
fields = [2.5, 2.6, 2.7, 2.8, 2.9, 2.95, 3.0]
curves = [common.dispersion(options, f"ising-{x}-D3", models.ising(x), 50, "G") for x in fields]
gaps, errors = [float(c.energies) for c in curves], [float(c.errors) for c in curves]
for chosen in (slice(0, 5), slice(2, None), slice(None)):
    fit = fit_gap(fields[chosen], gaps[chosen], errors[chosen])
    print(f"λ = {fields[chosen]}: {fit}")

grid = np.linspace(2.45, fit.critical_field.value, 400)
ax.errorbar(fields, gaps, errors, fmt="o", label="D = 3, χ ≤ 50")
ax.plot(
    grid,
    fit.amplitude.value * (fit.critical_field.value - grid) ** fit.nu.value,
    label=f"fit: λc = {fit.critical_field.value:.3f}, ν = {fit.nu.value:.3f}",
)
ax.errorbar([2.5, 2.9], [3.59, 1.54], [0.04, 0.12], fmt="k*", capsize=3, label="series")
ax.axvline(3.044, color="0.6", linestyle=":", label="λc = 3.044")
ax.set(
    xlabel="λ", ylabel="gap", ylim=(0, None), title="The gap of the transverse-field Ising model"
)
ax.legend()
common.save(options, "ising_gap")
