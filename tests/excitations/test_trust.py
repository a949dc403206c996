"""A level is right within its error, or the result says that it is not to be trusted."""

import warnings

import pytest
import torch
from helpers import close, product, published, random_tensor

from torchpeps import PEPS, ConvergenceWarning, Excitation, StateWarning, models
from torchpeps.excitations.direct import pencil
from torchpeps.excitations.operators.effective_hamiltonian import Kernel
from torchpeps.excitations.operators.matrices import by_layer_swap

HEISENBERG = models.heisenberg()


@pytest.mark.parametrize(
    ("state", "model", "chi", "q", "exact"),
    [
        ("j2_0.0_D3.json", HEISENBERG, 15, "M", 0.283),  # -2.9 without a cut
        ("j2_0.0_D3.json", HEISENBERG, 27, "X", 2.2651),  # inside a multiplet
        ("heisenberg-D3", HEISENBERG, 29, "X", 2.2367),  # the next gap is too close to confirm it
        ("j2_0.0_D4.json", HEISENBERG, 16, "X", 2.1776),  # -12 without a cut
        ("ising-2.9-D3", models.ising(2.9), 14, "G", 1.5948),  # -65 without a cut
    ],
)
@pytest.mark.filterwarnings("ignore::torchpeps.StateWarning")
@pytest.mark.validation
def test_hard_cases_of_the_sweep(state, model, chi, q, exact):
    peps = PEPS.load(published(state) if state.endswith("json") else state)
    levels = Excitation(peps, model, chi).lowest(q)
    assert levels.converged
    assert abs(levels.energies[0] - exact) <= levels.errors[0] < 0.25


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chi", "q", "solver"),
    [(8, "M", "spectrum"), (12, "M", "lowest")],
)
@pytest.mark.filterwarnings("ignore::torchpeps.StateWarning")
def test_hard_cases_that_no_cut_saves(chi, q, solver):
    excitation = Excitation(PEPS.load("heisenberg-D3"), HEISENBERG, chi)
    with pytest.warns(ConvergenceWarning, match="too small"):
        levels = getattr(excitation, solver)(q)
    assert not levels.converged
    assert levels.energies[0].isnan()


@pytest.mark.slow
def test_rough_products_make_no_spurious_level_in_faint_directions():
    levels = Excitation(PEPS.load("ising-2.9-D3"), models.ising(2.9), 24).lowest("M")
    assert levels.norm_cut == 0
    assert abs(levels.energies - 9.65792) < levels.errors < 3e-4


@pytest.mark.slow
def test_a_refuted_level_is_nan_and_blames_chi():
    excitation = Excitation(PEPS.load("ising-2.9-D3"), models.ising(2.9), 14, norm_cut=0)
    with pytest.warns(ConvergenceWarning, match="too small"):
        levels = excitation.lowest("G")
    assert not levels.converged
    assert levels.energies.isnan().all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchpeps.StateWarning")
def test_a_superposition_of_ordered_states_gives_no_levels_where_its_response_diverges():
    root = torch.tensor([[1, 0.54], [1, -0.54]], dtype=torch.float64)
    cat = PEPS(torch.einsum("su,sr,sd,sl->surdl", root, root, root, root))
    with pytest.warns(ConvergenceWarning):
        assert not Excitation(cat, models.ising(2), 6).spectrum("M").converged


def test_the_error_is_honest_and_not_vastly_larger(neel, magnons):
    levels = Excitation(neel, HEISENBERG, 4).lowest("X")
    miss = abs(levels.energies - magnons.spectrum("X").energies[0])
    assert miss < levels.errors < 30 * miss


def test_a_high_norm_cut_shows_in_the_error():
    excitation = Excitation(PEPS.load("ising-2.5-D3"), models.ising(2.5), 8, norm_cut=1e-3)
    levels = excitation.lowest("G")
    assert 0.01 < levels.energies - 3.617 < levels.errors


def test_a_state_of_another_model_gets_a_warning(neel):
    with pytest.warns(StateWarning, match="far from stationary"):
        Excitation(neel, models.xxz(2), 6).lowest("X")


@pytest.mark.usefixtures("searching")
@pytest.mark.parametrize(
    "limit", ["defaults.EIGENSOLVER_STEPS", "response.channel_sums._GMRES_STEPS"]
)
def test_a_solver_that_stops_short_says_so(neel, monkeypatch, limit):
    excitation = Excitation(neel, HEISENBERG, 6, norm_cut=0)
    monkeypatch.setattr(f"torchpeps.{limit}", 2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert not excitation.lowest("X").converged
    assert ConvergenceWarning in [warning.category for warning in caught]


@pytest.fixture
def columns(monkeypatch):
    """The χ and the number of rows of every product with H_q."""
    seen, respond = [], Kernel.respond

    def watched(self, q, rows, accuracy, tally, norm_only):
        seen.extend([] if norm_only else [(self.step.point.chi, len(rows))])
        return respond(self, q, rows, accuracy, tally, norm_only)

    monkeypatch.setattr(Kernel, "respond", watched)
    return seen


def test_lowest_builds_no_h_above_a_small_size(magnons, monkeypatch, columns):
    built = magnons.lowest((0.4, 1.3))
    assert sum(rows for _, rows in columns) > 23
    columns.clear()
    monkeypatch.setattr("torchpeps.excitations.direct.lowest.SMALL_SECTOR", 22)
    close(magnons.lowest((0.4, 1.3)).energies, built.energies, 1e-9)
    assert {rows for _, rows in columns} == {1}
    assert len(columns) < 23


def test_a_search_at_half_the_chi_leaves_few_steps_for_the_whole(neel, magnons, monkeypatch):
    direct = magnons.lowest("X", 2)
    monkeypatch.setattr("torchpeps.excitations.operators.chi_sequence.SMALLEST_CHI", 3)
    monkeypatch.setattr("torchpeps.excitations.operators.chi_sequence._WORTH_HALF", 3)
    found = Excitation(neel, HEISENBERG, 16, tolerance=3e-3).lowest("X", 2)
    close(found.energies, direct.energies, 1e-5)
    assert found.converged
    assert found.steps <= 2


@pytest.mark.slow
def test_errors_from_a_sample_of_the_levels_cover_the_move_of_each(columns):
    state = PEPS.load("heisenberg-two-sites-D2")
    found = Excitation(state, HEISENBERG, 8).spectrum("X")
    assert sum(rows for chi, rows in columns if chi == found.second_chi) < len(found) / 2
    truth = Excitation(state, HEISENBERG, found.second_chi, second_chi=0).spectrum("X")
    misses = (found.energies[:, None] - truth.energies).abs().amin(1)
    assert (misses < found.errors).all()
    assert (found.errors / misses)[:10].median() < 5


def test_a_spectrum_that_single_precision_spoils_is_redone(neel, monkeypatch):
    exact = Excitation(neel, HEISENBERG, 6).spectrum("X")

    def spoiled(operators, space, accuracy, tally, single):
        h, n = by_layer_swap(operators, space, accuracy, tally, single)
        return [[block * (1 + 0.01 * single) for block in h], n]

    monkeypatch.setattr(pencil, "whole_matrices", spoiled)
    monkeypatch.setattr(pencil, "MATRIX_MARGIN", 1e9)  # or an earlier check would catch it
    close(
        Excitation(neel, HEISENBERG, 6, tolerance=1e-4).spectrum("X").energies, exact.energies, 1e-3
    )


def test_a_job_that_cannot_fit_names_the_chi_that_would():
    peps = PEPS(random_tensor(D=3, symmetric=True))
    with pytest.raises(MemoryError, match=r"needs about .* GB") as error:
        Excitation(peps, HEISENBERG, 400, memory="50MB")
    fitting = int(str(error.value).split("chi = ")[-1].split()[0])
    assert Excitation(peps, HEISENBERG, fitting, memory="50MB").chi <= fitting
    with pytest.raises(MemoryError):
        Excitation(peps, HEISENBERG, fitting + 1, memory="50MB")


def test_a_tight_budget_changes_no_number(neel):
    roomy, tight = (
        Excitation(neel, HEISENBERG, 6, memory=m).spectrum("X") for m in (None, "2.5MB")
    )
    assert tight.solver_steps > roomy.solver_steps
    close(tight.energies, roomy.energies, 1e-6)


def test_a_float32_state_is_promoted(neel):
    levels = Excitation(PEPS(neel.tensor).to(torch.float32), HEISENBERG, 14).lowest("X")
    close(levels.energies, 2.292991, 1e-5)


def test_bad_input(neel, magnons):
    with pytest.raises(ValueError, match="rank.* 23 levels"):
        magnons.lowest("X", n=24)
    with pytest.raises(ValueError, match="rank"):
        Excitation(product(1.0, 0.0), HEISENBERG).lowest("X", n=2)
    with pytest.raises(ValueError, match="unknown label"):
        magnons.dispersion("G,Q")
    with pytest.raises(ValueError, match="physical dimension"):
        Excitation(neel, models.aklt())
    with pytest.raises(ValueError, match="projectors"):
        Excitation(neel, HEISENBERG, projectors="fixed")
    with pytest.raises(TypeError, match="must be a Model"):
        Excitation(neel, models.heisenberg)
