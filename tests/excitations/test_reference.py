"""Values that an independent implementation of the method gave."""

from math import pi

import pytest
import torch
from helpers import SY, close, published

from torchpeps import PEPS, Excitation, models
from torchpeps.linalg.subspaces import whitening


@pytest.mark.parametrize(
    ("q", "energies", "static", "weight"),
    [
        ((pi, 0), [2.292991, 2.955932], 0.20399, 0.19042),
        ((pi / 2, pi / 2), [2.381662], 0.20372, 0.19586),
        ((0, 0), [0.648735], 0.05339, 0.05233),
        ((pi, pi), [0.648735], 0.80857, 0.77437),
        ((pi, 0.3 * pi), [2.274847], 0.26060, 0.24506),
    ],
)
def test_heisenberg(magnons, q, energies, static, weight):
    levels = magnons.spectrum(q)
    assert levels.converged
    assert len(levels) == 23
    close(levels.energies[: len(energies)], energies, 2e-6)
    close(levels.weights(SY)[0], weight, 1e-5)
    close(levels.weights(SY).sum(), static, 1e-5)
    close(magnons.static_structure_factor("Sy", q), static, 1e-5)


@pytest.mark.parametrize(
    ("q", "energies", "static", "weight"),
    [
        ((pi, 0), [1.196524, 1.806881], 0.18891, 0.16324),
        ((pi / 2, pi / 2), [1.879080, 1.990214], 0.18819, 0.17329),
    ],
)
def test_j1j2(q, energies, static, weight):
    peps = PEPS.load(published("j2_0.3_D2.json"))
    levels = Excitation(peps, models.j1j2(0.3), 16, second_chi=0).spectrum(q)
    close(levels.energies[:2], energies, 1e-5)
    close(levels.weights(SY)[0], weight, 1e-5)
    close(levels.weights(SY).sum(), static, 1e-5)


@pytest.mark.validation
def test_heisenberg_at_D3():
    levels = Excitation(PEPS.load(published("j2_0.0_D3.json")), models.heisenberg(), 36).lowest("X")
    assert (levels.chi, levels.converged) == (36, True)
    close(levels.energies, 2.2651, 1e-4)
    close(levels.weights(SY) / 0.1965, 0.86, 0.01)


def test_frozen_projectors_give_the_channel_sums(neel):
    excitation = Excitation(neel, models.heisenberg(), 8, projectors="frozen", adjust_chi=False)
    h, n = excitation.matrices("X")  # the reference leaves the gauge modes to the norm cut
    white = whitening(n, -100 * torch.linalg.eigvalsh(n + n.mH)[0] / 2)
    close(torch.linalg.eigvalsh(white.mH @ (h + h.mH) @ white)[0] / 2, 2.274, 1e-3)
    assert 1e-3 < abs(excitation.spectrum("X").energies[0] - 2.292991) < 0.02
