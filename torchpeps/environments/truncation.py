"""Where to cut the corner's spectrum."""

from collections.abc import Sequence
from typing import NamedTuple

from torchpeps import defaults
from torchpeps.linalg.subspaces import cut_at_gap


class Truncation(NamedTuple):
    """Keep at most `chi` states; with `adjust`, fewer if that puts the cut in a gap."""

    chi: int
    adjust: bool = True
    floor: float = defaults.CORNER_FLOOR
    gap_ratio: float = defaults.GAP_RATIO
    least: int = 1  # unless the rank is lower

    def count(self, spectrum: Sequence[float]) -> int:
        """How many to keep of the corner's magnitudes, which descend from 1."""
        rank = max(sum(value > self.floor for value in spectrum), 1)
        most = min(self.chi, rank)
        return cut_at_gap(spectrum, most, self.gap_ratio, self.least) if self.adjust else most
