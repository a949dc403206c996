"""Magnetic form factors, as functions of |Q| in inverse ångströms."""

import math
import re
import unicodedata
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from torchpeps.runtime.checks import real_array
from torchpeps.runtime.diagnostics import warn

FormFactor = Callable[[np.ndarray], np.ndarray]

# For each row of magnetic elements: its last atomic number, the electrons of its core, and the
# orbital momentum of its open shell.
_SHELLS = [(30, 18, 2), (48, 36, 2), (71, 54, 3), (103, 86, 3)]
# ⟨j₂⟩/s² from the International Tables, volume C, where the package periodictable lacks it.
_MORE_J2: dict[tuple[str, int | None], tuple[float, ...]] = {
    ("Pr", 3): (0.8734, 18.9876, 1.5594, 6.0872, 0.8142, 2.4150, 0.0111)
}
_OTHER_FORMS = (
    "For any other ion, ion= takes a function of |Q| in 1/Å, or the coefficients (A, a, B, b, C, "
    "c, D) of A·exp(-a·s²) + B·exp(-b·s²) + C·exp(-c·s²) + D with s = |Q|/4π"
)


def for_each_atom(ion: Any, atoms: int) -> list[Any]:
    """From one entry for all atoms, or a list with one for each."""
    listed = isinstance(ion, list | tuple | np.ndarray) and not _are_coefficients(ion)
    if listed and len(ion) != atoms:
        raise ValueError(f"ion must be one for all atoms, or one for each of the {atoms}")
    return list(ion) if listed else [ion] * atoms


def form_factor(ion: Any, orbital: bool | None) -> FormFactor:
    """From a name, the coefficients of the usual fit, a function, or None for a point."""
    if isinstance(ion, str):
        return _tabulated(ion, orbital)
    if orbital and ion is not None:
        raise ValueError("orbital=True needs an ion's name; a function or a fit is used as it is")
    if ion is None:
        return np.ones_like
    if callable(ion):
        return lambda lengths: _evaluated(ion, lengths)
    if not _are_coefficients(ion) or len(ion) % 2 == 0:
        raise ValueError(f'ion must be a name such as "Cu2+"; got {ion!r}. {_OTHER_FORMS}')
    *pairs, constant = real_array(ion, "ion")
    heights, widths = np.reshape(pairs, (-1, 2)).T
    return lambda q: np.exp(-np.outer((q / (4 * math.pi)) ** 2, widths)) @ heights + constant


def as_record(ion: Any) -> Any:
    if callable(ion):
        return f"the function {getattr(ion, '__name__', type(ion).__name__)}"
    return list(map(as_record, ion)) if isinstance(ion, list | tuple | np.ndarray) else ion


def _are_coefficients(ion: Any) -> bool:
    return isinstance(ion, list | tuple | np.ndarray) and all(isinstance(x, Real) for x in ion)


def _evaluated(function: Callable[[Any], Any], lengths: np.ndarray) -> np.ndarray:
    """It may take an array, or one number at a time."""
    try:
        values = function(lengths)
    except (TypeError, ValueError):
        values = [function(length) for length in lengths.tolist()]
    return np.broadcast_to(real_array(values, "the form factor"), lengths.shape)


def _tabulated(name: str, orbital: bool | None) -> FormFactor:
    element, charge = _parsed(name)
    known = {n: x for n, x in getattr(element, "magnetic_ff", {}).items() if hasattr(x, "j0")}
    if (charge or 0) not in known:
        others = f"; {element} has the charges {sorted(known)}" if known else ""
        raise ValueError(
            f"no magnetic form factor is tabulated for {name!r}{others}. {_OTHER_FORMS}"
        )
    if charge is None:
        warn(
            f'ion="{name}" is the neutral atom. Name the charge, as in "{element}2+", or write '
            f'"{element}0"',
            UserWarning,
        )
    table = known[charge or 0]
    _, core, shell = next(row for row in _SHELLS if element.number <= row[0])
    lande = _lande_factor(element.number - core - (charge or 0), shell)
    if orbital is None and shell == 3 and lande not in (None, 2):
        warn(
            f"the moment of {name} is partly orbital, and ⟨j₀⟩ alone falls off too fast with |Q|. "
            "Pass orbital=True to add ⟨j₂⟩ with the free ion's g_J, or orbital=False",
            UserWarning,
        )
    if not orbital:
        return table.j0_Q
    if lande and (fit := _MORE_J2.get((element.symbol, charge))):
        j2 = form_factor(fit, False)
        return lambda q: table.j0_Q(q) + (2 / lande - 1) * (q / (4 * math.pi)) ** 2 * j2(q)
    if not lande or not hasattr(table, "j2"):
        lack = "its ⟨j₂⟩ is not tabulated" if lande else "the free ion has no moment"
        raise ValueError(f"orbital=True does not work for {name}, for {lack}. {_OTHER_FORMS}")
    return lambda lengths: table.j0_Q(lengths) + (2 / lande - 1) * table.j2_Q(lengths)


def _parsed(name: str) -> tuple[Any, int | None]:
    """The element or None, and its charge, from "Cu2+", "Cu+2", "Cu²⁺", "Cu2" or "MCu2"."""
    import periodictable  # slow to import

    text = unicodedata.normalize("NFKC", name)
    match = re.fullmatch(r"\s*([A-Za-z]{1,3})\s*\^?(\+?)(\d?)(\+*)\s*", text)
    if match is None:
        return None, 0
    symbols = match[1].capitalize(), match[1].removeprefix("M").capitalize()
    elements = {element.symbol: element for element in periodictable.elements}
    charge = int(match[3]) if match[3] else len(match[2] + match[4]) or None
    return next((elements[x] for x in symbols if x in elements), None), charge


def _lande_factor(electrons: int, shell: int) -> float | None:
    """g_J by Hund's rules, or None if J is 0."""
    states = 2 * shell + 1
    unpaired = min(electrons, 2 * states - electrons)
    S, L = unpaired / 2, unpaired * (states - unpaired) / 2
    J = abs(L - S) if electrons < states else L + S
    return 3 / 2 + (S * (S + 1) - L * (L + 1)) / (2 * J * (J + 1)) if J > 0 else None
