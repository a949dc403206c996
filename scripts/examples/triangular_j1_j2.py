"""The triangular antiferromagnet with second neighbours: its couplings, order and spectrum."""

from matplotlib import pyplot

from torchpeps import Environment, Excitation, Model, lattices, terms

lines = [terms.exchange(1.0), terms.exchange(0.05, shell=2)]
model = Model.on(lattices.triangular(), lines, name="triangular J1-J2")
excitation = Excitation.of(model, D=2, accuracy=0.02)
order = Environment(excitation.peps, chi=8).order(model)
spectrum = excitation.structure_factor(points=24, interpolate=False, checkpoint="runs/j1-j2")
print(model, excitation.ground_state, order, spectrum, sep="\n")

figure, axes = pyplot.subplot_mosaic("ab;cc", figsize=(8, 7), layout="constrained")
model.plot(axes["a"])
order.plot(axes["b"])
spectrum.plot(axes["c"])
figure.savefig("runs/triangular_j1_j2.png", dpi=100)
