"""A frustrated magnet at D = 3: a neutron path, and a slice from the same table."""

from pathlib import Path

from matplotlib import pyplot

from torchpeps import Excitation, models

model = models.load(Path(__file__).with_suffix(".toml"))
magnet = Excitation.of(model, D=3, accuracy=0.01, checkpoint="runs/triangular")
path = magnet.neutron_intensity(points=200, resolution=0.15, omega=(0, 4))
cut = magnet.zone().constant_energy("neutrons", 1.2, extent=1.0, resolution=0.15)
print(magnet.ground_state, path, sep="\n")

figure, axes = pyplot.subplots(1, 2, figsize=(10.5, 3.8), width_ratios=(3, 2), layout="constrained")
path.plot(axes[0])
cut.plot(axes[1])
figure.savefig("runs/triangular.png", dpi=110)
