"""A frustrated magnet at D = 3: the neutron intensity along a path."""

from pathlib import Path

from torchpeps import Excitation, models

model = models.load(Path(__file__).with_suffix(".toml"))
magnet = Excitation.of(model, D=3, accuracy=0.01, checkpoint="runs/triangular")
path = magnet.neutron_intensity(points=200, resolution=0.15, omega=(0, 4))
print(magnet.ground_state, path, sep="\n")
path.plot().figure.savefig("runs/triangular.png", dpi=110)
