"""The neutron cross section of La₂CuO₄, with ring exchange."""

from pathlib import Path

from torchpeps import Excitation, ground_state, models

model = models.load(Path(__file__).with_suffix(".toml"))
result = ground_state(model, D=2, chi=8)
excitation = Excitation(result.peps, model, chi=8, pairing=True)
spectrum = excitation.neutron_intensity(
    ["S", "M", "X", "S", "G", "X"],
    points=81,
    ion="Cu2+",
    domains="spin",
    resolution=20,
    omega=(0, 450),
    checkpoint="runs/la2cuo4",
)
print(model, result, excitation.dispersion(["S", "X"]), sep="\n")

ax = spectrum.plot()
ax.set_ylabel("ω in meV")
ax.figure.savefig("runs/la2cuo4.png", dpi=110)
