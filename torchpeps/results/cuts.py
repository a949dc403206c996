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


def at_value(grid: Tensor, rows: Tensor, value: Any, name: str) -> Tensor:
    """The row at a value of the grid, interpolated linearly; or the mean from one to another."""
    ends = real_array(value, name)
    ascending = ends.shape == () or (ends.shape == (2,) and ends[0] < ends[1])
    if not (
        ascending
        and float(grid.min()) - 1e-9 <= ends.min()
        and ends.max() <= float(grid.max()) + 1e-9
    ):
        raise ValueError(
            f"{name} must be one number from {grid.min():.4g} to {grid.max():.4g}, the range that "
            f"was computed, or a lower and a higher one; got {value!r}"
        )
    grid, order = grid.sort()
    if ends.ndim:
        points = [ends[0], *grid[(grid > ends[0]) & (grid < ends[1])].tolist(), ends[1]]
        values = torch.stack([at_value(grid, rows[order], x, name) for x in points])
        return torch.trapezoid(values, grid.new_tensor(points), dim=0) / (ends[1] - ends[0])
    above = min(int((grid < float(ends)).sum()), len(grid) - 1)
    below = max(above - 1, 0)
    share = (float(ends) - grid[below]) / (grid[above] - grid[below]).clamp_min(1e-300)
    return torch.lerp(rows[order[below]], rows[order[above]], share.clamp(0, 1))


def as_text(value: Any) -> str:
    """A number, or a range of them."""
    return " to ".join(f"{x:g}" for x in real_array(value, "the cut").ravel())
