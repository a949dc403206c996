"""Fits that must return known couplings."""

import numpy as np
import pytest
from helpers import close

from torchpeps import Excitation, Model, analysis, lattices, terms
from torchpeps.analysis.peaks import read_peaks

SQUARE = lattices.square()
CLEAN = "h,k,energy,error,field\n0.5,0,2.25,0.01,3\n-0.25,0.5,1.5,0.02,4\n"


def polarised(J, delta, field):
    lines = [terms.exchange((J, J, J * delta)), terms.field((0, 0, field))]
    return Model.on(SQUARE, lines, frame="laboratory")


def exact_peaks(J=0.7, delta=0.8):
    h, k, field = np.transpose(
        [(h, k, x) for h, k in [(0, 0), (0.5, 0.1), (0.3, 0.4)] for x in (4, 5)]
    )
    energy = field - 2 * J * delta + J * (np.cos(2 * np.pi * h) + np.cos(2 * np.pi * k))
    return {"h": h, "k": k, "field": field, "energy": energy, "error": np.full(6, 0.01)}


@pytest.mark.slow
def test_a_polarised_magnet_at_two_fields_gives_its_couplings_and_goes_on(tmp_path, monkeypatch):
    data, start = exact_peaks(), {"J": 0.5, "delta": 1.0}
    fit = analysis.fit_couplings(polarised, start, data, 1, checkpoint=tmp_path)
    close(list(fit.values.values()), [0.7, 0.8], 1e-7)
    slopes = np.stack([(data["energy"] - data["field"]) / 0.7, np.full(6, -1.4)], 1) / 0.01
    close(fit.covariance / np.linalg.inv(slopes.T @ slopes), 1, 1e-4)
    assert (fit.converged, fit.unconstrained) == (True, [])
    assert len(fit.plot().get_xticks()) == 6

    calls, solve = [], Excitation._exact_structure_factor
    monkeypatch.setattr(
        Excitation, "_exact_structure_factor", lambda *x, **y: calls.append(1) or solve(*x, **y)
    )
    assert (
        analysis.fit_couplings(polarised, start, data, 1, checkpoint=tmp_path).values == fit.values
    )
    assert len(calls) == 2  # the last check, at each field
    with pytest.raises(ValueError, match="holds another run"):
        analysis.fit_couplings(polarised, start, exact_peaks(0.6), 1, checkpoint=tmp_path)


@pytest.mark.slow
def test_parameters_that_the_data_do_not_fix_are_named():
    def build(J, delta, shift, field):
        return polarised(J, delta, field + shift)

    with pytest.warns(UserWarning, match="do not fix delta, shift"):
        fit = analysis.fit_couplings(build, {"J": 0.5, "delta": 1, "shift": 0}, exact_peaks(), 1)
    close(fit.values["J"], 0.7, 1e-6)
    assert fit.errors["J"] < 0.01 < fit.errors["delta"] == np.inf


@pytest.mark.parametrize(
    ("D", "low", "high"),
    [(1, 1.13, 1.14), pytest.param(2, 0.96, 1.04, marks=pytest.mark.validation)],
)
def test_quantum_monte_carlos_magnons(D, low, high):
    data = [("S", 2.4085, 0.01), ("X", 2.13, 0.01)]
    fit = analysis.fit_couplings(
        lambda J: Model.on(SQUARE, [terms.exchange(J)]), {"J": 1.3}, data, D
    )
    assert low < fit.values["J"] < high


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace(",", ";").replace(".", ",").replace("-", "\N{MINUS SIGN}").encode(),
        ("sep=,\nPeaks at 2 K,,,,\n\n" + CLEAN.replace("\n", ",,\n") + ",,,,\n").encode("cp1252"),
        CLEAN.replace(
            "h,k,energy,error,field", '"H (r.l.u.)", K ,E (meV),Error,Field [T]'
        ).encode(),
        ("# " + CLEAN.replace(",", "   ").replace("0.5 ", "1/2 ")).encode(),
    ],
)
def test_a_csv_file_as_spreadsheets_save_it(tmp_path, content):
    (tmp_path / "clean.csv").write_text(CLEAN)
    (tmp_path / "saved.csv").write_bytes(content)
    clean, saved = (read_peaks(tmp_path / x, ["field"]) for x in ("clean.csv", "saved.csv"))
    assert saved == clean
    assert clean[1] == ((-0.25, 0.5), True, 1.5, 0.02, (("field", 4),))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN.replace("1.5", "n/a"), "line 3: energy must be a number; got 'n/a'"),
        (CLEAN.replace("-0.25", "#DIV/0!"), "line 3: h must be a number; got '#DIV/0!'"),
        (CLEAN.replace("1.5", "1,5"), "line 3 has more cells"),
        (CLEAN.replace("0.02", "0"), "line 3: error must be positive"),
        (CLEAN.replace("k,", "y,"), "needs the columns"),
        (CLEAN.split("\n", 1)[1], "no line that names the columns"),
    ],
)
def test_mistakes_in_a_csv_file_name_their_line(tmp_path, text, cause):
    (tmp_path / "peaks.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_peaks(tmp_path / "peaks.csv", [])
