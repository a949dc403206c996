"""Where to cut the corner's spectrum."""

from collections.abc import Sequence
from typing import NamedTuple

from torchpeps import defaults
from torchpeps.linalg.subspaces import cut_at_gap

_TIE_RATIO = 0.99  # no cut parts two corner values that are closer: they may be one multiplet


class Truncation(NamedTuple):
    """Keep at most `chi` states; with `adjust`, fewer if the cut would part two that nearly tie.

    Spectra are the corner's magnitudes, which descend from 1.
    """

    chi: int
    adjust: bool = True
    floor: float = defaults.CORNER_FLOOR
    gap_ratio: float = defaults.GAP_RATIO
    least: int = 1  # unless the rank is lower, or the cut would split a multiplet
    for_descent: bool = False  # no levels will be asked of it, so the general path may do less
    energy_only: bool = False  # nor a gradient; it saves 23% of the steps for Bose-Hubbard, D = 3

    def count(self, spectrum: Sequence[float]) -> int:
        """How many the C4v path keeps. Its response wants the cut in a clear gap."""
        rank = max(sum(value > self.floor for value in spectrum), 1)
        most = min(self.chi, rank)
        if not self.adjust:
            return most
        return self.past_ties(spectrum, cut_at_gap(spectrum, most, self.gap_ratio, self.least))

    @staticmethod
    def past_ties(spectrum: Sequence[float], most: int) -> int:
        """The largest count up to `most` that splits no multiplet, or `most` if there is none."""
        for count in range(most, 0, -1):
            if max(spectrum[count:], default=0) < _TIE_RATIO * min(spectrum[:count]):
                return count
        return most
