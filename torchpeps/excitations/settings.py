"""The settings of an `Excitation`, checked before anything is contracted."""

from numbers import Real
from typing import NamedTuple

from torchpeps import defaults
from torchpeps.runtime.checks import one_of, positive_integer


class Settings(NamedTuple):
    """As `Excitation` documents them, and as they are stored with results."""

    chi: int
    method: str
    adjust_chi: bool
    projectors: str
    norm_cut: float | None
    second_chi: int | None
    tolerance: float | None
    pairing: bool | str | None  # None without, as in the folders from before there was a choice
    accuracy: float | None = None

    @staticmethod
    def checked(
        D: int,
        chi: int | None,
        method: str,
        adjust_chi: bool,
        projectors: str,
        norm_cut: float | None,
        second_chi: int | None,
        tolerance: float | None,
        pairing: bool | str,
        accuracy: float | None = None,
    ) -> "Settings":
        if accuracy is not None and not (isinstance(accuracy, Real) and 1e-6 <= accuracy <= 0.1):
            raise ValueError(
                "accuracy is the error wanted, as a share of the bands' height, and must lie "
                f"between 1e-6 and 0.1; got {accuracy!r}"
            )
        if accuracy and (second_chi is not None or projectors == "frozen"):
            raise ValueError(
                "accuracy chooses second_chi and the projectors itself; leave them out"
            )
        if chi is None:
            chi = defaults.first_chi(D) if accuracy else defaults.chi(D)
        chi = positive_integer(chi, "chi", defaults.LARGEST_CHI)
        second_chi = defaults.next_chi(chi) if accuracy else second_chi
        if (
            second_chi not in (None, 0)
            and positive_integer(second_chi, "second_chi", defaults.LARGEST_CHI) <= chi
        ):
            raise ValueError(f"second_chi must be above chi = {chi}, or 0; got {second_chi}")
        if norm_cut is not None and not 0 <= norm_cut < 1:
            raise ValueError(f"norm_cut must lie between 0 and 1; got {norm_cut}")
        if tolerance is not None and not 1e-10 <= tolerance <= 1e-2:
            raise ValueError(f"tolerance must lie between 1e-10 and 1e-2; got {tolerance}")
        one_of(projectors, "projectors", "responding", "frozen")
        one_of(method, "method", "ctmrg", "vumps")
        if isinstance(pairing, str) and pairing not in ("full", "auto"):
            raise ValueError(f'pairing must be False, True, "auto" or "full"; got {pairing!r}')
        if pairing == "auto" and projectors == "frozen":
            pairing = False
        if pairing and projectors == "frozen":
            raise ValueError(
                'pairing needs the derivative of the energy itself: projectors="responding"'
            )
        choices = method, adjust_chi, projectors, norm_cut, second_chi, tolerance
        pairs = pairing if isinstance(pairing, str) else bool(pairing) or None
        return Settings(chi, *choices, pairs, accuracy and float(accuracy))
