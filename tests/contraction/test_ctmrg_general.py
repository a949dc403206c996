"""The environment of states without the point group."""

from itertools import takewhile

import pytest
import torch
from helpers import CHECKERBOARD, EXCHANGE, close, noise, published, random_cell, random_tensor
from hypothesis import given
from hypothesis import strategies as st

from torchpeps import PEPS, ConvergenceWarning, Environment, Excitation, Model, models
from torchpeps.contraction.ctmrg_general import _Iteration, _Patience, _SymmetricIteration
from torchpeps.excitations.operators.tangent_space import null_modes
from torchpeps.response.channel_sums import Tally


def aklt_tensor():
    """Four spins ½ projected on spin 2, in the frame of `models.aklt()`."""
    tensor = torch.zeros(5, 2, 2, 2, 2, dtype=torch.float64)
    for legs in torch.cartesian_prod(*[torch.arange(2)] * 4).tolist():
        tensor[(sum(legs), *legs)] = [1, 4, 6, 4, 1][sum(legs)] ** -0.5
    return tensor


@pytest.mark.parametrize(
    ("file", "pattern", "chi", "energy"),
    [
        ("j3_field_D3.json", CHECKERBOARD, 24, 0.350327),
        pytest.param(
            "triangular_4site_D3.json", [[0, 1], [2, 3]], 20, 0.013846, marks=pytest.mark.validation
        ),
    ],
)
@pytest.mark.slow
def test_published_cells_keep_their_chi(file, pattern, chi, energy):
    environment = Environment(PEPS.load(published(f"peps-torch/{file}"), pattern), chi)
    assert (environment.chi, environment.converged) == (chi, True)
    close(environment.energy(Model(bond=EXCHANGE)), energy, 1e-5)


@pytest.mark.parametrize("pattern", [None, CHECKERBOARD])
@pytest.mark.parametrize(("chi", "kept"), [(5, 4), (6, 4), (11, 7), (17, 16), (18, 16)])
def test_no_cut_splits_a_multiplet(pattern, chi, kept):
    """The corner of AKLT has the spins 0, 1, 1, 2, 1, 0, 1."""
    environment = Environment(PEPS([aklt_tensor()] * (2 if pattern else 1), pattern), chi)
    assert (environment.chi, environment.converged) == (kept, True)
    close(environment.corner_spectrum[1:4], environment.corner_spectrum[1], 1e-9)
    close(environment.energy(models.aklt()), 0, 1e-10)


def test_faint_states_are_kept_and_converge():
    tensor = random_tensor(dtype=torch.complex128)
    tensor[0, 0, 0, 0, 0] = 4
    environment = Environment(PEPS(tensor), 30)
    assert environment.converged
    assert environment.chi >= 28
    assert environment.corner_spectrum[-1] < 1e-7


@given(st.integers(0, 1000))
def test_the_gauge_of_the_bonds_changes_nothing_even_at_a_small_chi(seed):
    tensor = random_tensor(seed, dtype=torch.complex128)
    g, h = (noise(2, 2, seed=seed + n, dtype=torch.complex128) for n in (1, 2))
    other = torch.einsum("surdl,Uu,Rr,dD,lL->sURDL", tensor, g, h, g.inverse(), h.inverse())
    model = models.triangular()
    close(*(Environment(PEPS(x), 3).energy(model) for x in (tensor, other)), 1e-10)


@pytest.mark.parametrize("peps", [random_cell(), PEPS(random_tensor(3))])
def test_the_gradient_is_exact_where_the_truncation_is_coarse(peps):
    model, moves = models.heisenberg(jy=0.5, field=0.3), [noise(2, 2, 2, 2, 2, seed=7)] * 2
    Environment(peps, 2).energy(model).backward()
    pairs = list(zip(peps.tensors, moves, strict=False))
    ahead, behind = (
        Environment(PEPS([t.detach() + step * m for t, m in pairs], peps.pattern), 2).energy(model)
        for step in (1e-5, -1e-5)
    )
    close(sum((t.grad.real * m).sum() for t, m in pairs), (ahead - behind) / 2e-5, 1e-7)


def test_gauge_modes_are_null_inside_to_an_error_that_falls_with_chi():
    errors, q = [], (0.4, 1.3)
    for chi in (3, 8, 16):
        excitation = Excitation(PEPS.load("triangular-D2"), models.triangular(), chi)
        operators = excitation._chis.main
        null = null_modes(operators.point.ket[:1], operators.point.cell, q)
        products = operators.apply(q, null, 1e-11, Tally())
        errors.append(float(torch.stack(products).abs().max()))
    assert errors[0] > 10 * errors[1] > 100 * errors[2]
    assert errors[2] < 1e-6


def test_levels_and_matrices_are_in_the_gauge_of_the_state():
    g = torch.tensor([[1.0, 0.4], [-0.2, 3]], dtype=torch.float64)
    tensor = PEPS.load("triangular-D2").tensor.detach()
    peps = PEPS(7 * torch.einsum("surdl,Uu,dD->sUrDl", tensor, g, g.inverse()))
    excitation = Excitation(peps, models.triangular(), 6, second_chi=0)
    levels, (h, n) = excitation.spectrum((0.4, 1.3)), excitation.matrices((0.4, 1.3))
    vectors = levels.tensors.flatten(1).T
    close(vectors.mH @ n @ vectors, torch.eye(len(levels)), 1e-6)
    close(vectors.mH @ h @ vectors, levels.energies.diag(), 1e-5)
    close(n @ (peps.tensor.detach().flatten() + 0j), 0, 1e-9)


@pytest.mark.parametrize("state", ["heisenberg-D2", "triangular-D2"])
def test_it_tells_its_last_change_and_takes_a_limit_of_steps(state):
    whole = Environment(PEPS.load(state), 6)
    with pytest.warns(ConvergenceWarning, match="after 7 steps it still changes by"):
        short = Environment(PEPS.load(state), 6, max_steps=7)
    assert (short.steps, short.converged) == (7, False)
    assert whole.steps > 7
    assert whole.change <= 1e-12 < short.change < 1
    with pytest.raises(ValueError, match="max_steps"):
        Environment(PEPS.load(state), max_steps=0)


def test_patience_outlasts_an_escape_from_an_unstable_fixed_point_but_no_cycle():
    def steps(changes):
        patience = _Patience(10)
        return sum(1 for _ in takewhile(patience.lasts, changes))

    down, up = [0.5**n for n in range(20)], [0.5**20 * 1.2**n for n in range(70)]
    assert steps(down + up + down[2:]) == 108
    assert steps(down + [1e-3, 1e-4] * 50) < 35


@pytest.mark.slow
def test_a_chiral_state_whose_symmetric_environment_is_unstable_converges():
    assert Environment(PEPS.load(published("peps-torch/a1_ia2_D3.json")), 12).converged


@pytest.mark.validation
def test_the_last_resort_keeps_the_chiral_states_triplets(monkeypatch):
    """It is a singlet. The plain iteration is cut short here, to stand for one that drifts."""
    run = _Iteration.run
    monkeypatch.setattr(_SymmetricIteration, "run", run, raising=False)
    monkeypatch.setattr(
        _Iteration, "run", lambda self, goal, _, *x, **y: run(self, goal, 5, *x, **y)
    )
    environment = Environment(PEPS.load(published("peps-torch/a1_ia2_D3.json")), 20)
    assert environment.converged
    close(torch.stack([environment.expectation(spin) for spin in models.spin_operators()]), 0, 1e-6)
