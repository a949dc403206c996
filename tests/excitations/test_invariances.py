from math import pi

import pytest
import torch
from helpers import CHECKERBOARD, SY, close, noise, random_cell, random_tensor
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from torchpeps import PEPS, Environment, Excitation, Model, models
from torchpeps.geometry.grid import Cell
from torchpeps.response.channel_sums import Tally

HEISENBERG, GENERIC = models.heisenberg(), (0.4, 1.3)


def spectrum(peps, q=GENERIC, model=HEISENBERG, chi=14, **options):
    return Excitation(peps, model, chi, second_chi=0, **options).spectrum(q)


@pytest.fixture(scope="module")
def plain(neel):
    return spectrum(neel)


def gauge_modes(first, second, q, matrix):
    """A matrix put on each kind of bond that leaves `first`, and taken off from `second`."""
    phase_x, phase_y = torch.exp(-1j * torch.tensor(q, dtype=torch.float64))
    first, second = first.detach() + 0j, second.detach() + 0j
    yield (
        torch.einsum("surdl,rR->suRdl", first, matrix),
        -phase_x * torch.einsum("Ll,surdl->surdL", matrix, second),
    )
    yield (
        torch.einsum("surdl,uU->sUrdl", first, matrix),
        -phase_y * torch.einsum("Dd,surdl->surDl", matrix, second),
    )


def check_null_and_hermitian(matrices, modes):
    for matrix in matrices:
        assert matrix.abs().max() > 0.01
        close(matrix, matrix.mH, 1e-7)
        close(matrix @ torch.stack(modes).flatten(1).T, 0, 1e-7)


@given(st.integers(0, 1000), st.tuples(st.floats(-pi, pi), st.floats(-pi, pi)))
def test_gauge_modes_are_null_for_any_symmetric_state(seed, q):
    tensor = random_tensor(seed, symmetric=True)
    modes = [a + b for a, b in gauge_modes(tensor, tensor, q, noise(2, 2, dtype=torch.complex128))]
    check_null_and_hermitian(
        Excitation(PEPS(tensor), HEISENBERG, 6).matrices(q), [*modes, tensor + 0j]
    )


def test_gauge_modes_of_a_complex_two_site_state_vanish_with_the_truncation():
    """`matrices` projects them out, so this takes the products themselves."""
    excitation = Excitation(random_cell(), models.heisenberg(jy=0.5, field=1), 12)
    operators, matrix = excitation._chis.main, noise(2, 2, dtype=torch.complex128)
    a, b = operators.point.ket[:2]
    modes = [torch.stack(pair) for pair in gauge_modes(a, b, GENERIC, matrix)]
    modes += [torch.stack(pair[::-1]) for pair in gauge_modes(b, a, GENERIC, matrix)]
    rows = torch.cat([torch.stack(modes).flatten(1), noise(2, 64, dtype=torch.complex128)])
    for images in operators.apply(GENERIC, rows, 1e-10, Tally()):
        close(images[:4], 0, 1e-5)
        small = rows[4:].conj() @ images[4:].mT
        close(small, small.mH, 1e-5)
        assert small.abs().min() > 0.01


def test_the_matrices_are_the_second_derivative_of_the_energy():
    """At q = 0, along a complex direction B, the energy's Laplacian is 4·B†HB."""
    tensor, direction = random_tensor(symmetric=True), noise(2, 2, 2, 2, 2, dtype=torch.complex128)
    steps = [1e-3, -1e-3, 1e-3j, -1e-3j, 0]
    energies = [Environment(PEPS(tensor + x * direction), 16).energy(HEISENBERG) for x in steps]
    h, _ = Excitation(PEPS(tensor), HEISENBERG, 16).matrices("G")
    expected = (sum(energies[:4]) - 4 * energies[4]) / 4e-6
    close(direction.flatten().conj() @ h @ direction.flatten() / expected, 1, 1e-3)


def test_tensors_solve_the_eigenproblem(magnons, plain):
    h, n = magnons.matrices(GENERIC)
    vectors = plain.tensors.flatten(1).T
    close(vectors.mH @ n @ vectors, torch.eye(23), 1e-6)
    close(h @ vectors, n @ vectors * plain.energies, 1e-6)


@pytest.mark.parametrize("factor", [1e-8, -1e8])
def test_the_scale_of_the_tensor_changes_nothing(neel, plain, factor):
    levels = spectrum(PEPS(factor * neel.tensor))
    close(levels.energies, plain.energies, 1e-7)
    close(levels.weights(SY), plain.weights(SY), 1e-7)


def test_the_unit_of_energy_changes_nothing(neel, plain):
    model = Model(bond=1e-7 * HEISENBERG.window_terms(Cell())[0])
    close(spectrum(neel, model=model).energies * 1e7, plain.energies, 1e-7)


def test_the_point_group_relates_momenta(neel, plain):
    close(spectrum(neel, (-GENERIC[1], GENERIC[0] + 2 * pi)).energies, plain.energies, 1e-6)


def test_a_bond_model_as_a_plaquette(neel, plain):
    bond, identity = HEISENBERG.window_terms(Cell())[0], torch.eye(2).double()
    upper = torch.einsum("STst,Uu,Vv->STUVstuv", bond, identity, identity) / 2
    sides = [upper.permute([(n + k) % 4 + 4 * (n // 4) for n in range(8)]) for k in range(4)]
    close(spectrum(neel, model=Model(plaquette=sum(sides))).energies[:8], plain.energies[:8], 1e-6)


def test_vumps_gives_the_same_spectrum(neel, plain):
    levels = Excitation(Environment(neel, 14, method="vumps"), HEISENBERG).spectrum(GENERIC)
    assert levels.parameters["method"] == "vumps"
    close(levels.energies, plain.energies, 1e-6)


def test_a_complex_gauge_transformation_changes_nothing(neel, plain):
    g, h = (torch.eye(2) + 0.3 * noise(2, 2, seed=n, dtype=torch.complex128) for n in (1, 2))
    tensor = torch.einsum(
        "surdl,Uu,Rr,dD,lL->sURDL", neel.tensor + 0j, g, h, g.inverse(), h.inverse()
    )
    levels = spectrum(PEPS(tensor))
    close(levels.energies, plain.energies, 1e-6)
    close(levels.weights(SY), plain.weights(SY), 1e-6)


@pytest.mark.parametrize(
    ("pattern", "shifts"),
    [
        (CHECKERBOARD, [(pi, pi)]),
        pytest.param([[0, 1], [2, 3]], [(pi, 0), (0, pi), (pi, pi)], marks=pytest.mark.slow),
    ],
)
def test_a_larger_cell_folds_the_spectrum_and_weights_unfold_it(neel, pattern, shifts):
    momenta = [(GENERIC[0] + dx, GENERIC[1] + dy) for dx, dy in [(0, 0), *shifts]]
    bands = [spectrum(neel, q, chi=6) for q in momenta]
    folded = spectrum(PEPS([neel.tensor] * len(momenta), pattern), chi=6)
    energies, order = torch.cat([band.energies for band in bands]).sort()
    weights = torch.cat([band.weights(SY) * (band is bands[0]) for band in bands])[order]
    close(folded.energies[:20], energies[:20], 1e-6)
    close(folded.weights(SY)[:20], weights[:20], 1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("searching")
@pytest.mark.parametrize("q", ["G", "M", GENERIC])
def test_lobpcg_matches_the_full_solve_from_many_seeds(neel, q):
    excitation = Excitation(neel, HEISENBERG, 6, second_chi=0, tolerance=1e-6)
    exact = excitation.spectrum(q).energies
    for seed in range(5):
        levels = excitation.lowest(q, n=1 + seed % 3, seed=seed)
        assert levels.converged
        close(levels.energies, exact[: len(levels)], 1e-8)


@pytest.mark.slow
@pytest.mark.usefixtures("searching")
@pytest.mark.filterwarnings("ignore::torchpeps.StateWarning")
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(0, 1000), st.sampled_from(["G", "X", "S", (1, 0)]))
def test_lobpcg_finds_a_lowest_level_in_any_mirror_sector(seed, q):
    excitation = Excitation(PEPS(random_tensor(seed, symmetric=True)), HEISENBERG, 12, second_chi=0)
    close(excitation.lowest(q).energies, excitation.spectrum(q).energies[0], 1e-6)
