"""A curve through a picture: at one momentum, or at one energy."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchpeps.io import archive
from torchpeps.results.records import write_csv
from torchpeps.runtime.checks import real_array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Cut:
    """The intensity along one line through a structure factor or a powder map.

    Attributes:
        x: the energies; or, for a cut at one energy, the distance along the path or |Q|.
        intensity: one value for each of `x`.
        axis: what `x` is: "omega", "distance" or "radii".
    """

    x: Tensor
    intensity: Tensor
    axis: str
    _labels: dict[str, str]  # for matplotlib
    _ticks: dict[float, str] = field(default_factory=dict)

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the curve, and return the axes.

        Args:
            ax: the matplotlib axes to draw in; by default new ones.
            style: passed on to matplotlib's `plot`.
        """
        from torchpeps.results.plots import axes_or_new  # matplotlib is slow to import

        ax = axes_or_new(ax)
        ax.plot(self.x.numpy(force=True), self.intensity.numpy(force=True), **style)
        ax.update_datalim([(float(self.x[0]), 0)])
        ax.set(**self._labels)
        if self._ticks:
            ax.set_xticks(list(self._ticks), list(self._ticks.values()))
        return ax

    def to_csv(self, file: archive.File, overwrite: bool = False) -> None:
        """Write two columns: `x` under the name `axis`, and the intensity.

        Args:
            file: the path to write.
            overwrite: whether to replace a file that exists.
        """
        rows = torch.stack([self.x, self.intensity], dim=1).tolist()
        write_csv(file, [self.axis, "intensity"], rows, overwrite)

    def __repr__(self) -> str:
        return f"Cut({self._labels['title']}, {len(self.x)} points)"


def check_one_of(q: Any, omega: Any) -> None:
    if (q is None) == (omega is None):
        raise ValueError("a cut lies at one momentum or at one energy: give either q or omega")


def at_value(grid: Tensor, rows: Tensor, value: float, name: str) -> Tensor:
    """The row that lies at this value of the grid, interpolated linearly."""
    if real_array(value, name).ndim or not grid.min() - 1e-9 <= value <= grid.max() + 1e-9:
        raise ValueError(
            f"{name} must be one number from {grid.min():.4g} to {grid.max():.4g}, the range that "
            f"was computed; got {value!r}"
        )
    grid, order = grid.sort()
    above = min(int((grid < value).sum()), len(grid) - 1)
    below = max(above - 1, 0)
    share = (value - grid[below]) / (grid[above] - grid[below]).clamp_min(1e-300)
    return torch.lerp(rows[order[below]], rows[order[above]], share.clamp(0, 1))
