"""Tables of peaks as people write them. Each holds a ferromagnet's magnons for J = -1 meV."""

import pytest
from helpers import close

from torchpeps import Model, analysis, lattices, terms

CLEAN = "h,k,energy,error,field\n0.5,0,2.25,0.01,0.25\n-0.25,0.5,3.5,0.02,0.5\n"
ERROR = (2**2 / 0.01**2 + 3**2 / 0.02**2) ** -0.5


@pytest.fixture
def fitted(tmp_path):
    def build(J, field=0.25):
        lines = [terms.exchange(J), terms.field((0, 0, field))]
        return Model.on(lattices.square(4.0), lines, frame="laboratory", unit="meV")

    def fit(content):
        (tmp_path / "peaks").write_bytes(content.encode() if isinstance(content, str) else content)
        return analysis.fit_couplings(build, {"J": -0.9}, tmp_path / "peaks", 1)

    return fit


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
        "Qx (1/Å),Qy (Å⁻¹),E,err,field\n0.7853982,0,2.25,.01,.25\n-0.3926991,0.7853982,3.5,.02,.5",
        "h,k,energy (meV),error (µeV),field\n0.5,0,2.25,10,0.25\n-0.25,0.5,3.5,20,0.5\n",
        "h,k,energy (eV),error,field\n0.5,0,2.25e-3,1e-5,0.25\n-0.25,0.5,3.5e-3,2e-5,0.5\n",
        CLEAN.replace("energy", '"energy\n(meV)"'),
    ],
)
def test_a_csv_file_as_spreadsheets_save_it(fitted, content):
    fit = fitted(content)
    close([fit.values["J"], fit.errors["J"]], [-1, ERROR], 1e-6)


def test_each_unused_column_is_named(fitted):
    with pytest.warns(UserWarning, match=r"'B \(T\)', 'intensity' are not used"):
        fitted("h,k,energy,error,B (T),intensity\n0.5,0,2.25,0.01,3,7\n")


def test_a_table_of_spinw(fitted):
    header = "QH QK QL ENlim1 ENlim2 I1 EN1 sigma1 I2 EN2 sigma2\n"
    fit = fitted(header + "0.5 0 0 0 9 1 2.25 0.01 0 0 0\n-0.25 0.5 2 0 9 0 0 0 4 3.25 0.02\n")
    close([fit.values["J"], fit.errors["J"]], [-1, ERROR], 1e-6)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN.replace("3.5", "n/a"), "line 3: energy must be a number; got 'n/a'"),
        (CLEAN.replace("-0.25", "#DIV/0!"), "line 3: h must be a number; got '#DIV/0!'"),
        (CLEAN.replace("3.5", "3,5"), "line 3 has more cells"),
        (CLEAN.replace("3.5", '"1,250"'), "line 3: energy has a comma"),
        (CLEAN.replace("0.02", "0"), "line 3: error must be positive"),
        (CLEAN.replace("energy", "energy (erg)"), "erg"),
        (CLEAN.replace("h,k", "qx (1/m),qy (1/m)"), "have the units"),
        (CLEAN.replace("k,", "y,"), "needs the columns"),
        (CLEAN.split("\n", 1)[1], "no line that names the columns"),
        (CLEAN.replace("3.5", "3" * 200_000), "longer than the limit"),
    ],
    ids=range(10),
)
def test_mistakes_in_a_csv_file_name_their_cause(fitted, text, cause):
    with pytest.raises(ValueError, match=cause):
        fitted(text)
