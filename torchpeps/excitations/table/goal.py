"""What a table's interpolation must reach, and by how much a check says that it falls short."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.choice import Trials
from torchpeps.excitations.table.check import Misses


@dataclass(frozen=True)
class Goal:
    """Energies are in units of the model's scale."""

    trials: Trials
    tolerance: float | None  # on the levels; by default what the accuracy leaves
    lowest: bool  # whether the lowest level counts, even if it is dark
    weight_tolerance: float  # beyond `defaults.LOST_WEIGHT`
    height: float = 1.0  # of the bright bands
    lost_before: float = math.inf  # the share of the weight for which the grid was last refined

    def levels(self, misses: Misses) -> Tensor:
        """Which of those that were checked count."""
        bright = misses.bright if self.tolerance or not self.trials.accuracy else misses.deciding
        return bright | (misses.lowest & self.lowest)

    def miss(self, misses: Misses) -> float:
        return float(misses.interpolation.where(self.levels(misses), 0).max())

    def allowed(self, misses: Misses) -> float:
        """A small basis has its share, and no grid makes up for a larger one."""
        whole = self.trials.tolerance(self.height)
        basis = float(misses.basis.where(self.levels(misses), 0).max())
        return self.tolerance or max(whole - basis, whole / 3, basis / 3)

    def excess(self, misses: Misses) -> float:
        """The miss of the levels or of the total weight, over what is allowed.

        A loss of weight that a finer grid has not halved comes from χ or a cut, and does not count.
        """
        lost = misses.lost_weight * (misses.lost_weight < self.lost_before / 2)
        of_weight = lost / (defaults.LOST_WEIGHT + self.weight_tolerance)
        return max(self.miss(misses) / self.allowed(misses), of_weight)

    def for_finer_grid(self, misses: Misses) -> "Goal":
        only_weight = self.miss(misses) <= self.allowed(misses)
        return replace(self, lost_before=misses.lost_weight if only_weight else math.inf)
