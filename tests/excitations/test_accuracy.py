"""What `accuracy`, `pairing="auto"` and `workers` choose, against whole matrices and known gaps."""

import logging
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers import SY, close, product

from torchpeps import (
    PEPS,
    ConvergenceWarning,
    Excitation,
    Model,
    Zone,
    ground_state,
    lattices,
    models,
    terms,
)
from torchpeps.excitations.momentum_map import Saved

HEISENBERG, Q = models.heisenberg(), (0.4, 1.3)


def bright_miss(found, truth):
    """The largest distance of a bright pole from one that was found, over the bands' height."""
    misses = [
        (energies[weights > 0.2 * weights.max(), None] - own).abs().nan_to_num(9).amin(1).max()
        for energies, weights, own in zip(
            truth.energies, truth.weights, found.energies, strict=True
        )
    ]
    return max(misses) / truth.bands(0.2).energies.nan_to_num().max()


@pytest.fixture(scope="module")
def large_spins():
    lines = [terms.exchange((0.648, 0.648, 0.648 * 1.0048))]
    return Excitation.of(Model.on(lattices.square(4.2), lines, 2.5), workers=1)


@pytest.fixture(scope="module")
def zone(large_spins):
    return large_spins.zone()


@pytest.mark.slow
def test_a_small_anisotropy_gap_with_default_settings(large_spins):
    assert (large_spins.pairing, large_spins.chi, large_spins.ground_state.order.name) == (
        True,
        4,
        "Néel",
    )
    close(large_spins.lowest("G").energies, 0.609, 0.005)


@pytest.mark.slow
def test_a_small_basis_keeps_the_weight_the_first_moment_and_the_bright_levels(large_spins):
    whole = Excitation(
        large_spins.stationary_peps, large_spins.model, 4, pairing=True, second_chi=0
    )
    small, truth = large_spins.spectrum(Q), whole.spectrum(Q)
    assert len(small) < len(truth) / 4
    assert "lacks the dark levels" in repr(small)
    first, second = (x.energies @ x.weights("Sy") for x in (small, truth))
    close(first / second, 1, 1e-4)
    close(small.weights("Sy").sum() / truth.weights("Sy").sum(), 1, 2e-3)
    at_fixed_D = (small.errors - small.errors_from_D)[0]
    assert abs(small.energies[0] - truth.energies[0]) < at_fixed_D < 0.005 * 6.7


@pytest.mark.slow
def test_a_zone_in_a_small_basis_is_as_accurate_as_it_says(large_spins, zone, tmp_path):
    zone.save(tmp_path / "zone.npz")
    zone, momenta = Zone.load(tmp_path / "zone.npz"), [Q, (2.9, 0.2), (0.1, -0.2)]
    direct = Excitation(large_spins.peps, large_spins.model, 8, pairing=True, second_chi=0)
    found, truth = (x.neutron_intensity(momenta) for x in (zone, direct))
    assert bright_miss(found, truth) < found.accuracy < 0.005
    close(found.weights.sum(1) / truth.weights.sum(1), 1, 5e-3)
    cut = zone.constant_energy(None, 5.0, 2, extent=0.4, resolution=2.0).intensity[1, 1]
    close(
        cut / zone.structure_factor(None, [(0.84, 0.84)], omega=[5.0], resolution=2.0).intensity,
        1,
        1e-3,
    )


@pytest.mark.slow
def test_what_a_small_basis_lacks_is_refused_or_said(large_spins, zone):
    quadrupole = torch.diag(torch.arange(6.0) - 2.5) ** 2
    with pytest.raises(ValueError, match="only the levels that spin operators excite"):
        zone.structure_factor(quadrupole)
    with pytest.warns(UserWarning, match="lacks the dark ones"):
        zone.dispersion(["X"])
    with pytest.raises(ValueError, match="only those that spin operators excite"):
        large_spins.spectrum("X").weights(quadrupole)
    assert "small_basis" not in large_spins.structure_factor(quadrupole, ["X"]).parameters


@pytest.mark.validation
@pytest.mark.parametrize(
    "model",
    [
        lambda: Model.on(
            lattices.square(),
            [terms.exchange(1), terms.field((0.3, 0.5, 1))],
            2.5,
            frame="laboratory",
        ),
        lambda: Model.on(lattices.triangular(), [terms.exchange(1)], 2.5),
    ],
    ids=["complex, on two sites", "frustrated"],
)
def test_small_bases_on_other_kinds_of_states(model):
    pattern = [[0, 1], [1, 0]] if not (model := model()).crystal.free else None
    state = ground_state(model, 2, "auto", pattern=pattern)
    excitation = Excitation(state, accuracy=0.01, pairing=True, workers=1)
    found = excitation.structure_factor(None, [(0.3, 0.2), (1.5, 0.2)], 9)
    direct = Excitation(state, chi=6, pairing=True, second_chi=0)
    truth = direct.structure_factor(None, found.momenta[[3]].tolist())
    assert found.parameters["small_basis"] < state.peps.site_tensors().numel()
    found = type(found)(**vars(found) | {"energies": found.energies[[3]]})
    assert bright_miss(found, truth) < found.accuracy < 0.01


@pytest.mark.validation
def test_the_error_covers_a_crossing_with_a_dark_level_that_the_basis_lacks():
    """NiPS₃'s couplings. At this momentum a bound state splits a magnon.

    Elsewhere it may split one by more than the accuracy asked for, and the zone says so.
    """
    lines = [terms.exchange(x, shell) for shell, x in enumerate((-2.6, 0.2, 13.5), 1)]
    model = Model.on(lattices.honeycomb(5.81), [*lines, terms.anisotropy(0.21)], 1)
    excitation = Excitation.of(model, workers=1)
    with pytest.warns(ConvergenceWarning, match="accuracy asked for.*the basis"):
        zone, q = excitation.zone(), [(1.248, 0)]
    direct = Excitation(excitation.peps, excitation.model, 6, pairing=True, second_chi=0)
    found, truth = (x.neutron_intensity(q) for x in (zone, direct))
    assert 0.001 < bright_miss(found, truth) < found.accuracy


@pytest.mark.slow
def test_a_stricter_accuracy_takes_a_larger_chi_and_a_miss_gets_a_warning(neel):
    loose, strict = (Excitation(neel, HEISENBERG, accuracy=x) for x in (0.02, 2e-6))
    assert loose.chi < strict.chi
    close(strict.lowest("X").energies, 2.292991, 4.7e-6)
    with pytest.warns(ConvergenceWarning, match="accuracy asked for.*chi = 4"):
        Excitation(neel, HEISENBERG, 4, accuracy=1e-6).lowest("X")


@pytest.mark.validation
def test_an_interpolated_dispersion_refutes_the_dark_levels_that_a_small_chi_makes_up():
    excitation = Excitation(PEPS.load("ising-2.5-D3"), models.ising(2.5), accuracy=0.01, workers=1)
    curve = excitation.dispersion("G,X", 40)
    assert curve.converged
    assert curve.errors_from_interpolation.max() > 0
    close(curve.energies[[0, -1]], [3.6174, 7.1125], 2e-3)  # direct levels at χ = 47
    assert (curve.energies.diff() > 0).all()


def plateau():
    lines = [terms.exchange((1, 1, 0.95)), terms.field((1.7, 0, 0))]
    pattern = [[0, 1, 2], [2, 0, 1], [1, 2, 0]]
    return ground_state(Model.on(lattices.triangular(), lines), 2, pattern=pattern)


@pytest.mark.validation
def test_a_plateau_has_a_minimum_whose_levels_need_no_large_chi():
    state = plateau()
    assert Excitation(state, accuracy=0.005, workers=1).chi == 4
    assert state.gradient_norm < 1e-3


@pytest.mark.validation
def test_a_state_whose_products_single_precision_spoils(monkeypatch):
    """Earlier releases stored such states, for their descent had no penalty."""
    monkeypatch.setattr("torchpeps.groundstate.restraint._STIFFNESS", 0)
    state = plateau()
    with pytest.warns(ConvergenceWarning, match="accuracy asked for.*chi = 9"):
        found = Excitation(state, chi=9, accuracy=0.01, workers=1).spectrum((0.15, 0))
    direct = Excitation(state, chi=9, second_chi=0).lowest((0.15, 0), n=2)
    close(found.energies[:2], direct.energies, 0.005)  # float32 would leave 0.03


def test_a_small_chi_does_not_win_on_fewer_momenta_than_the_larger_ones(monkeypatch):
    """As for NiGa₂S₄'s couplings, whose first two momenta hide a large error at χ = 4."""
    errors = {4: [0.01, 0.01, 0.1, 0.1], 6: [0.03] * 4, 9: [0.05] * 4, 13: [1e-4] * 4}

    def trial(sampler, checked, k):
        return Saved({}, {"height": 1.0, "error": errors[sampler.chis.recipe.chi].pop(0)})

    monkeypatch.setattr("torchpeps.excitations.choice._trial", trial)
    state = PEPS.load("triangular-D2")
    assert Excitation(state, models.triangular(), accuracy=0.005, workers=1).chi > 9


@pytest.mark.slow
def test_the_grid_is_refined_for_the_total_weight_too(neel):
    excitation = Excitation(neel, HEISENBERG, 4, accuracy=0.002, pairing=True, workers=1)
    with pytest.warns(ConvergenceWarning, match="accuracy asked for"):
        zone = excitation.zone(0.1)  # the levels alone would pass on 6×6
    assert zone.converged
    assert zone.nodes > 10


def test_auto_pairs_where_it_matters(neel):
    assert Excitation(neel, HEISENBERG, 6, pairing="auto").pairing is True
    assert Excitation(product(1.0, 0.0), HEISENBERG, pairing="auto").pairing is True
    paramagnet = ground_state(models.ising(8), 2, 6)
    assert Excitation(paramagnet, chi=6, pairing="auto").pairing is False
    with warnings.catch_warnings(action="error"):
        Excitation(paramagnet, chi=6).lowest("G")


def test_a_false_gap_gets_one_warning_with_its_cure(neel):
    excitation = Excitation(neel, HEISENBERG, 6)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert "leave out that of the finite D" in repr(excitation.lowest("X"))
        assert not caught
        excitation.dispersion(["G", "M"])
    (warning,) = caught
    assert 'pairing="auto"' in str(warning.message)


@pytest.mark.slow
def test_workers_change_no_number(neel, tmp_path):
    def path(workers, **running):
        excitation = Excitation(neel, HEISENBERG, 6, second_chi=0, workers=workers)
        return excitation.structure_factor(SY, [Q, "X", "S"], **running).energies.nan_to_num()

    alone = path(None)
    close(path(2, checkpoint=tmp_path), alone, 1e-10)
    assert len(list(tmp_path.glob("q*.npz"))) == 3
    with ThreadPoolExecutor(2) as pool:
        close(path(pool), alone, 1e-10)


@pytest.mark.slow
def test_a_call_logs_at_most_one_line_in_ten_seconds(neel, caplog, monkeypatch):
    clock = iter(range(10**6))
    monkeypatch.setattr(
        "torchpeps.runtime.progress.time", type("", (), {"monotonic": clock.__next__})
    )
    with caplog.at_level(logging.INFO, "torchpeps"):
        Excitation(neel, HEISENBERG, 4).dispersion("X,S,Y", 30, interpolate=0.01)
    assert 0 < len(caplog.records) <= next(clock) / 10


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"accuracy": 5}, "share of the bands' height"),
        ({"accuracy": 0.01, "second_chi": 0}, "chooses second_chi"),
        ({"workers": 0}, "workers must be a positive integer"),
        ({"pairing": "yes"}, '"auto" or "full"'),
    ],
)
def test_mistakes_are_named(settings, cause):
    with pytest.raises(ValueError, match=cause):
        Excitation(PEPS.load("heisenberg-D2"), HEISENBERG, **settings)
