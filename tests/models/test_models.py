import itertools

import numpy as np
import pytest
import torch
from helpers import EXCHANGE, SX, SZ, close, hermitian, noise, product
from scipy import sparse

from torchpeps import PEPS, Environment, Model, models


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ({}, "needs a term"),
        ({"bond": noise(4, 4)}, "not Hermitian"),
        ({"bond": torch.eye(3)}, "shape"),
        ({"onsite": torch.full((2, 2), torch.nan)}, "NaN"),
        ({"onsite": torch.eye(3), "bond": EXCHANGE}, "physical dimension"),
        ({"bond": {3: EXCHANGE}, "pattern": [[0, 1]]}, "labels"),
        ({"bond": EXCHANGE, "rotation": 2 * SX + SZ}, "unitary"),
    ],
)
def test_bad_models(terms, cause):
    with pytest.raises(ValueError, match=cause):
        Model(**terms)


def test_matrices_and_arrays_are_the_same_terms():
    forms = [EXCHANGE, EXCHANGE.view(2, 2, 2, 2), EXCHANGE.numpy(), EXCHANGE.tolist()]
    assert len({Model(bond=form).describe()["fingerprint"] for form in forms}) == 1


def test_single_precision_terms_and_tiny_units():
    turn = torch.linalg.qr(noise(4, 4).float()).Q
    assert Model(bond=turn.T @ EXCHANGE.float() @ turn).scale == pytest.approx(1)
    assert Model(onsite=1e-22 * SX).describe() != Model(onsite=2e-22 * SX).describe()


def test_which_models_have_the_point_group():
    assert all(
        m.symmetric for m in (models.ising(2), models.j1j2(0.5), models.jq(1), models.aklt())
    )
    lopsided = [models.heisenberg(jy=0.5), models.heisenberg(field=1), models.dimers(0.2)]
    assert not any(m.symmetric for m in (*lopsided, models.triangular()))


def test_every_term_acts_on_the_sites_that_the_docs_name():
    """On a product state the energy is a sum that can be written down."""
    pattern = [[0, 1, 2], [3, 4, 5], [6, 7, 8]]
    spins = torch.nn.functional.normalize(noise(9, 2, dtype=torch.complex128), dim=1)
    reach = {
        "onsite": [[(0, 0)]],
        "bond": [[(0, 0), (1, 0)], [(0, 0), (0, 1)]],
        "diagonal": [[(0, 0), (1, 1)], [(0, 0), (1, -1)]],
        "plaquette": [[(0, 0), (1, 0), (1, -1), (0, -1)]],
    }
    environment, seeds = (
        Environment(PEPS(list(spins.view(9, 2, 1, 1, 1, 1)), pattern)),
        itertools.count(),
    )
    for kind, shapes in reach.items():
        terms, expected = {}, 0
        for row, x in np.ndindex(3, 3):
            pair = tuple(hermitian(2 ** len(sites), next(seeds)) for sites in shapes)
            terms[pattern[row][x]] = pair if len(pair) == 2 else pair[0]
            for term, sites in zip(pair, shapes, strict=True):
                state = torch.ones(1)
                for dx, dy in sites:
                    state = torch.kron(state, spins[pattern[(row - dy) % 3][(x + dx) % 3]])
                expected += (state.conj() @ term @ state).real / 9
        close(environment.energy(Model(**{kind: terms}, pattern=pattern)), expected, 1e-12)


@pytest.mark.parametrize(
    ("model", "energy"),
    [
        (models.heisenberg(jx=1, jy=0.4), -0.35),
        (models.xxz(2), -1),
        (models.j1j2(0.3), -0.35),
        (models.jq(2), -0.5 - 2 * 2 / 4),
        (models.dimers(0.2), -(1 + 3 * 0.2) / 8),
        (models.triangular(), -3 / 8),
    ],
)
def test_classical_energies(model, energy):
    close(Environment(product(1.0, 0.0)).energy(model), energy, 1e-12)


def test_sparse_terms_and_a_list_of_two():
    forms = [sparse.csr_array(EXCHANGE.numpy()), EXCHANGE.to_sparse(), [EXCHANGE, EXCHANGE.numpy()]]
    assert all(Model(bond=form).describe() == Model(bond=EXCHANGE).describe() for form in forms)


def test_fingerprints_of_format_version_1_still_match():
    """Run folders hold them."""
    assert models.j1j2(0.3).describe()["fingerprint"] == "069fe43d86d067b1"
    assert models.triangular().describe()["fingerprint"] == "75b7a1f222825e09"


def test_other_spins():
    up = product(1.0, 0.0, 0.0)
    close(Environment(up).energy(models.j1j2(0.3, spin=1)), -1.4, 1e-12)
    close(Environment(up).energy(models.triangular(spin=1)), -1.5, 1e-12)
    close(Environment(up).expectation("Sz"), 1, 1e-12)


@pytest.mark.slow
def test_a_diagonal_of_large_sites_needs_no_whole_plaquette():
    """As a dense window it would have 16⁸ entries."""
    spin = torch.nn.functional.normalize(noise(16), dim=0)
    term = hermitian(256, dtype=torch.float64)
    model, pair = Model(bond=term, diagonal=term), torch.kron(spin, spin)
    assert model.scale > 0
    close(Environment(product(*spin.tolist())).energy(model), 4 * pair @ term @ pair, 1e-10)
