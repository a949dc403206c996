"""Fits that must return known couplings."""

import runpy

import numpy as np
import pytest
from helpers import ROOT, close

from torchpeps import Model, analysis, lattices, terms

SQUARE = lattices.square()
MONTE_CARLO = [("S", 2.4085, 0.01), ("X", 2.13, 0.01)]


def heisenberg(J, J2=0.0):
    return Model.on(SQUARE, [terms.exchange(J), terms.exchange(J2, 2)])


def polarised(J, delta, field):
    lines = [terms.exchange((J, J, J * delta)), terms.field((0, 0, field))]
    return Model.on(SQUARE, lines, frame="laboratory")


def exact_peaks(J=0.7, delta=0.8):
    h, k, field = np.transpose(
        [(h, k, x) for h, k in [(0, 0), (0.5, 0.1), (0.3, 0.4)] for x in (4, 5)]
    )
    energy = field - 2 * J * delta + J * (np.cos(2 * np.pi * h) + np.cos(2 * np.pi * k))
    return {"h": h, "k": k, "field": field, "energy": energy, "error": np.full(6, 0.01)}


def test_a_polarised_magnet_at_two_fields_gives_its_couplings_and_goes_on(tmp_path):
    data, start = exact_peaks(), {"J": 0.5, "delta": 1.0}
    fit = analysis.fit_couplings(polarised, start, data, 1, checkpoint=tmp_path)
    close(list(fit.values.values()), [0.7, 0.8], 1e-7)
    slopes = np.stack([(data["energy"] - data["field"]) / 0.7, np.full(6, -1.4)], 1) / 0.01
    close(fit.covariance / np.linalg.inv(slopes.T @ slopes), 1, 1e-4)
    assert (fit.converged, fit.unconstrained) == (True, [])
    fit.save(tmp_path / "fit.npz")
    assert len(analysis.Fit.load(tmp_path / "fit.npz").plot().lines[0].get_xdata()) > 6

    assert (
        analysis.fit_couplings(polarised, start, data, 1, checkpoint=tmp_path).values == fit.values
    )
    with pytest.raises(ValueError, match="holds another run"):
        analysis.fit_couplings(polarised, start, exact_peaks(0.6), 1, checkpoint=tmp_path)


def test_parameters_that_the_data_do_not_fix_are_named():
    def build(J, delta, shift, field):
        return polarised(J, delta, field + shift)

    with pytest.warns(UserWarning, match="do not fix delta, shift"):
        fit = analysis.fit_couplings(build, {"J": 0.5, "delta": 1, "shift": 0}, exact_peaks(), 1)
    close(fit.values["J"], 0.7, 1e-6)
    assert fit.errors["J"] < 0.01 < fit.errors["delta"] == np.inf


def test_spin_waves_do_not_fit_quantum_monte_carlos_magnons():
    with pytest.warns(UserWarning, match="does not fit the data"):
        fit = analysis.fit_couplings(heisenberg, {"J": 1.3}, MONTE_CARLO, 1)
    close(fit.values["J"], (2.4085 + 2.13) / 4, 1e-6)


@pytest.mark.validation
def test_the_error_from_D_covers_a_false_coupling():
    fit = analysis.fit_couplings(heisenberg, {"J": 1.1, "J2": 0.01}, MONTE_CARLO, 2)
    assert 5 * fit.errors_from_data["J2"] < abs(fit.values["J2"]) < 2 * fit.errors["J2"]
    assert abs(fit.values["J"] - 1) < 2 * fit.errors["J"]


def test_errors_do_not_depend_on_the_parameters_sizes():
    def build(J, single_ion):
        return Model.on(SQUARE, [terms.exchange(J), terms.anisotropy(-single_ion)], spin=1)

    def levels(J, single_ion):
        return np.sqrt((4 * J + single_ion) ** 2 - (4 * J * np.array([1, 0])) ** 2)

    true, errors = np.array([130, 0.02]), np.array([0.02, 10])
    data = list(zip(["M", "X"], levels(*true), errors, strict=True))
    fit = analysis.fit_couplings(build, {"J": 120, "single_ion": 0.03}, data, 1)
    slopes = [(levels(*true + x) - levels(*true - x)) / (2 * x.sum()) for x in np.diag(true) * 1e-4]
    expected = np.linalg.norm(np.linalg.inv(np.transpose(slopes / errors)), axis=1)
    close(list(fit.errors.values()) / expected, 1, 1e-2)


def test_a_folder_tells_models_apart_that_agree_at_the_start(tmp_path):
    def fit(shell):
        def build(J, J2):
            return Model.on(SQUARE, [terms.exchange(J), terms.exchange(J2, shell)])

        data = [("X", 2.2, 0.1), ("M", 4.0, 0.1)]
        return analysis.fit_couplings(build, {"J": -1, "J2": 0}, data, 1, checkpoint=tmp_path)

    close(fit(2).values["J2"], -0.05, 1e-6)
    with pytest.raises(ValueError, match="holds another run"):
        fit(3)


@pytest.mark.slow
def test_jarosite():
    """The peaks are those of K. Matan and others, Phys. Rev. Lett. 96, 247201 (2006)."""
    if not (shared := ROOT.parent / "shared").exists():
        pytest.skip("the magnets are not here")
    build = runpy.run_path(shared / "magnets.py")["jarosite"]
    start = {"J1": 3, "J2": 0.15, "Dp": 0.25, "Dz": -0.15}
    fit = analysis.fit_couplings(build, start, shared / "measured/jarosite.csv", 1)
    close(list(fit.values.values()), [3.168, 0.116, 0.2041, -0.195], 5e-4)
    close(list(fit.errors.values()), [0.046, 0.006, 0.0013, 0.004], 5e-4)
    close(fit.chi_squared, 22.25, 0.01)
