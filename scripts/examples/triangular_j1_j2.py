"""The triangular antiferromagnet with second neighbours: its couplings, order and spectrum."""

from matplotlib import pyplot

from torchpeps import Environment, Excitation, Model, ground_state, lattices, terms

lines = [terms.exchange(1.0), terms.exchange(0.05, shell=2)]
model = Model.on(lattices.triangular(), lines, name="triangular J1-J2")
result = ground_state(model, D=2, chi=8)
order = Environment(result.peps, chi=8).order(model)
excitation = Excitation(result.peps, model, chi=8, pairing=True, second_chi=0)  # no error bars
spectrum = excitation.structure_factor(
    points=25, omega=(0, 2.5), broadening=0.05, checkpoint="runs/triangular-j1-j2"
)
print(model, result, order, spectrum, sep="\n")

figure, axes = pyplot.subplot_mosaic("ab;cc", figsize=(8, 7), layout="constrained")
model.plot(axes["a"])
order.plot(axes["b"])
spectrum.plot(axes["c"])
figure.savefig("runs/triangular_j1_j2.png", dpi=100)
