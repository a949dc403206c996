"""The plaquette's second derivative as it is written out, against autograd's."""

import pytest
import torch
from helpers import close, hermitian, noise, random_cell, random_tensor

from torchpeps import PEPS, Model, models
from torchpeps.contraction.fixed_point import Fields
from torchpeps.contraction.network import Network
from torchpeps.contraction.terms import Terms
from torchpeps.contraction.truncation import Truncation
from torchpeps.contraction.windows import WINDOWS
from torchpeps.geometry.shapes import PLAQUETTE
from torchpeps.response.derivatives import linearise
from torchpeps.response.plane_wave import Wave
from torchpeps.response.plaquette import PlaquetteDerivative
from torchpeps.response.second_derivative import KET_SIDE, SecondDerivative


@pytest.mark.parametrize(
    ("peps", "model"),
    [
        (PEPS(random_tensor(symmetric=True)), models.j1j2(0.3)),
        (PEPS(random_tensor(D=3)), models.triangular()),
        (random_cell(), Model(plaquette=hermitian(16))),
    ],
    ids=["C4v", "real", "complex"],
)
def test_it_is_the_one_of_autograd(peps, model):
    point = Network.of(peps).converge(Truncation(5), 1e-6)
    step, wave, patch = linearise(point), Wave(point, (0.4, 1.3)), WINDOWS[PLAQUETTE]
    terms = Terms.of(model.local, point.cell).to(point.ket).windows[PLAQUETTE]
    shapes = [(wave.frames, 3, *x.shape[1:]) for x in step.background]
    tangent = Fields(*(noise(*x, seed=n, dtype=point.ket.dtype) for n, x in enumerate(shapes)))
    results = "corner", "edge", "bra"
    written = PlaquetteDerivative(terms, patch.arguments(point, step.background))
    found, expected = (Fields(*map(torch.zeros_like, tangent)) for _ in range(2))
    SecondDerivative(point, patch, written, KET_SIDE, results).add_to(found, tangent, wave, 2)
    oracle = SecondDerivative.recorded(step, patch, [[x] for x in terms], results)
    oracle.add_to(expected, tangent, wave, 2)
    for name in results:
        size = getattr(expected, name).abs().max()
        close(getattr(found, name) / size, getattr(expected, name) / size, 1e-10)
