"""The units of energy that magnetism uses."""

import unicodedata

from scipy.constants import physical_constants


def _in_millivolts(name: str) -> float:
    return 1000 * physical_constants[f"{name}-electron volt relationship"][0]


_HERTZ, _WAVE_NUMBER = _in_millivolts("hertz"), 100 * _in_millivolts("inverse meter")
_IN_MEV = {
    "meV": 1.0,
    "eV": 1e3,
    "μeV": 1e-3,
    "K": _in_millivolts("kelvin"),
    "mK": 1e-3 * _in_millivolts("kelvin"),
    "THz": 1e12 * _HERTZ,
    "GHz": 1e9 * _HERTZ,
    "cm⁻¹": _WAVE_NUMBER,
}


def _plain(unit: str) -> str:
    text = unicodedata.normalize("NFKC", unit).lower().replace("\N{MINUS SIGN}", "-")
    return "".join(x for x in text if x not in " ^{}$")


_SPELLINGS = {_plain(name): size for name, size in _IN_MEV.items()} | {
    "uev": _IN_MEV["μeV"],
    "microev": _IN_MEV["μeV"],
    "kelvin": _IN_MEV["K"],
    "1/cm": _WAVE_NUMBER,
}


def in_mev(unit: str | None, purpose: str) -> float:
    """The size of a unit. A model without one counts in meV."""
    if unit is None:
        return 1.0
    if (size := _SPELLINGS.get(_plain(unit))) is None:
        raise ValueError(
            f"{purpose} needs a known unit of energy, one of {', '.join(_IN_MEV)}; got {unit!r}"
        )
    return size


def conversion(given: str | None, wanted: str | None, purpose: str) -> float:
    """The factor from one unit to another. Numbers without a unit are in the one `wanted`."""
    if given is None or _plain(given) == _plain(wanted or given):
        return 1.0
    return in_mev(given, purpose) / in_mev(wanted, purpose)
