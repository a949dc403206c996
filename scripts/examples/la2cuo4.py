"""The neutron cross section of La₂CuO₄, with ring exchange."""

from pathlib import Path

from torchpeps import Excitation, models

model = models.load(Path(__file__).with_suffix(".toml"))
excitation = Excitation.of(model, D=2)
spectrum = excitation.neutron_intensity(
    ["S", "M", "X", "S", "G", "X"],
    points=200,
    ion="Cu2+",
    domains="spin",
    resolution=20,
    checkpoint="runs/la2cuo4",
)
print(model, excitation.ground_state, excitation.dispersion(["S", "X"]), sep="\n")

spectrum.plot().figure.savefig("runs/la2cuo4.png", dpi=110)
