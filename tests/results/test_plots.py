from helpers import EXCHANGE, SZ, product

from torchpeps import Excitation, Model


def test_plots_take_and_return_axes(magnons):
    from matplotlib import pyplot

    ferromagnet = Excitation(product(1.0, 0.0), Model(onsite=-SZ, bond=-EXCHANGE))
    for result in (ferromagnet.dispersion(points=7), ferromagnet.structure_factor(points=7)):
        ax = pyplot.subplots()[1]
        assert result.plot(ax) is ax
        assert [tick.get_text() for tick in ax.get_xticklabels()] == ["Γ", "X", "M", "Γ"]
        assert "7 momenta along Γ–X–M–Γ" in repr(result)
    pyplot.close("all")


def test_a_name_stays_text():
    model = Model(bond=-EXCHANGE, name="$J_1_2$")
    ax = Excitation(product(1.0, 0.0), model).dispersion("G,X", 2).plot()
    ax.figure.canvas.draw()
    assert "J_1_2" in ax.get_title()
