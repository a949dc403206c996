"""A failure at any stage reaches the result, or gets a warning each time."""

from dataclasses import replace

import pytest
import torch
from helpers import close

from torchpeps import (
    ConvergenceWarning,
    Environment,
    Excitation,
    ground_state,
    models,
)
from torchpeps.excitations.direct.lowest import lowest
from torchpeps.excitations.table.nodes import Contracted
from torchpeps.groundstate import report
from torchpeps.groundstate.descent import Descent

HEISENBERG = models.heisenberg()


def test_a_stuck_search_does_not_pass_a_loose_tolerance(monkeypatch):
    step = Descent.step

    def sticking(run, *arguments):
        if run.slope < 0.08:
            run.failures += 1
        else:
            step(run, *arguments)

    monkeypatch.setattr(Descent, "step", sticking)
    with pytest.warns(ConvergenceWarning, match="gradient's norm is still"):
        result = ground_state(HEISENBERG, 2, 6, tolerance=1e-4)
    assert (result.converged, 1e-3 < result.gradient_norm < 0.1) == (False, True)


def test_the_check_at_twice_the_chi_keeps_more_states_and_must_converge(monkeypatch):
    converge, points = report.converge, []

    def watched(*arguments, **options):
        points.append(converge(*arguments, **options))
        return replace(points[-1], converged=len(points) == 1)

    monkeypatch.setattr(report, "converge", watched)
    with pytest.warns(ConvergenceWarning, match="cannot be checked at twice"):
        assert not ground_state(models.ising(5), 2, 8, pattern=[[0]], tolerance=1e-4).converged
    assert points[1].chi > points[0].chi


def test_a_search_whose_gradient_is_not_solved_says_so(neel, monkeypatch):
    monkeypatch.setattr("torchpeps.response.channel_sums._GMRES_STEPS", 1)
    with pytest.warns(ConvergenceWarning, match="linear solve for its gradient"):
        assert not ground_state(HEISENBERG, 2, 6, initial=neel, tolerance=0.1).converged


@pytest.mark.slow
def test_a_zone_whose_check_failed_says_so(paramagnet, monkeypatch):
    computed = Contracted.times

    def failing_off_the_grid(source, k, x, tally, *rest):
        tally.converged &= all(abs(torch.tensor(3 * x).sin()) < 1e-5 for x in k)
        return computed(source, k, x, tally, *rest)

    monkeypatch.setattr(Contracted, "times", failing_off_the_grid)
    with pytest.warns(ConvergenceWarning, match="does not converge"):
        assert not Excitation(paramagnet, chi=4).zone().converged


def test_bare_numbers_warn_each_time(neel, monkeypatch):
    paired, plain = (
        Excitation(neel, HEISENBERG, 6, pairing=x, second_chi=0) for x in (True, False)
    )
    paired.susceptibility("Sy", "G")
    with pytest.warns(ConvergenceWarning):
        environment = Environment(neel, 8, max_steps=2)
    monkeypatch.setattr("torchpeps.response.channel_sums._GMRES_STEPS", 1)
    for call in 2 * [
        lambda: plain.static_structure_factor("Sy", "X"),
        lambda: paired.susceptibility("Sy", "G"),
        lambda: environment.energy(HEISENBERG),
        lambda: environment.expectation("Sz"),
    ]:
        with pytest.warns(ConvergenceWarning):
            call()


def test_a_velocity_from_levels_that_did_not_converge_has_no_error(neel, monkeypatch):
    excitation = Excitation(neel, HEISENBERG, 4, pairing=True)
    failing = lambda *x, **named: lowest(*x, **named)._replace(converged=False)  # noqa: E731
    monkeypatch.setattr("torchpeps.excitations.observables.velocity.lowest", failing)
    for _ in range(2):
        with pytest.warns(ConvergenceWarning) as caught:
            assert excitation.velocity("G").error == torch.inf
        assert "velocity did not converge" in str(caught[-1].message)


def test_no_higher_band_takes_the_place_of_a_refuted_level(neel, monkeypatch):
    excitation = Excitation(neel, HEISENBERG, 6, norm_cut=0)
    whole = excitation.dispersion(["S"], n=4).energies[0]

    def refuting_the_second(*arguments):
        found = lowest(*arguments)
        errors = found.errors.index_fill(0, found.energies.argsort()[1], torch.inf)
        return found._replace(errors=errors)

    monkeypatch.setattr("torchpeps.excitations.direct.level_solver.lowest", refuting_the_second)
    with pytest.warns(ConvergenceWarning, match="given as NaN"):
        curve = excitation.dispersion(["S"], n=3)
    assert curve.energies[0].isnan().tolist() == [False, True, False]
    close(curve.energies[0, ::2], whole[:3:2], 1e-9)
