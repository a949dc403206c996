"""The dynamical structure factor along a path."""

import math
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchpeps.geometry.momenta import MomentumLike, label, momentum
from torchpeps.io import archive
from torchpeps.results.branches import merged, moved_toward
from torchpeps.results.curves import Bands, Curve
from torchpeps.results.cuts import Cut, as_text, at_value, check_one_of
from torchpeps.results.levels import SHARES, ErrorShares, caveats
from torchpeps.results.lineshapes import spread_line
from torchpeps.results.records import (
    intensity_label,
)
from torchpeps.runtime.checks import Array, legs_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_COLUMNS = 800  # of a picture, which has several for each momentum
_EQUAL = 2e-3  # of the highest bright energy: closer poles are one band


@dataclass(frozen=True, repr=False, eq=False)
class StructureFactor(Curve, ErrorShares):
    """S(q, ω) per site, in the laboratory's momenta and without the elastic peak.

    Attributes:
        energies, weights: its poles [point, pole], ascending; NaN and 0 pad the rows.
        omega: the grid on which `intensity` is given.
        broadening: the half width at half maximum of each pole.
        lineshape: "lorentzian" or "gaussian".
        tensor: for the sum over the spin, the weights of S^{αβ} as [point, pole, α, β].
        widths: each pole's own half width, if the resolution depends on the energy.
        reaches: with `spread=True`, how far each pole is spread, as [point, pole, (down, up)].
    """

    kind = "spectrum"

    weights: Tensor
    omega: Tensor
    broadening: float
    lineshape: str
    tensor: Tensor | None = None
    widths: Tensor | None = None
    reaches: Tensor | None = None

    @property
    def intensity(self) -> Tensor:
        """The broadened S(q, ω), as [point, ω]."""
        return self._at(self.omega)

    def bands(self, least: float = 0.05) -> Bands:
        """The bright branches, with poles of equal energy merged into one.

        Args:
            least: the share of a momentum's total weight that a branch must have there.

        Returns:
            `Bands`, whose `energies`, `errors` and `weights` are [point, band].
        """
        if not 0 <= least < 1:
            raise ValueError(f"least is a share of the weight, from 0 to below 1; got {least!r}")
        tops = self.energies.gather(1, self.weights.argmax(1, keepdim=True)).nan_to_num()
        names = [x for x in ("energies", "errors", *SHARES) if getattr(self, x) is not None]
        poles = torch.stack([getattr(self, name) for name in names], dim=2)
        means, weights = merged(poles, self.weights, _EQUAL * float(tops.abs().max()), least)
        along: dict[str, Any] = {"converged_at": self.converged_at, "parameters": self.parameters}
        along |= dict(zip(names, means.unbind(2), strict=True))
        return Bands(self.momenta, self.labels, **along, weights=weights)

    def cut(self, q: MomentumLike = None, *, omega: Array = None) -> Cut:
        """The intensity at one momentum of the path, or at one energy along the path.

        Args:
            q: a label such as "M", or a momentum that lies on the path. It is in r.l.u. if the path
                was given with `rlu=True`. The nearest computed momentum is used.
            omega: in its place, an energy in the model's unit, or two for the mean between them.

        Returns:
            A `Cut`, which has `.plot()`.
        """
        check_one_of(q, omega)
        axis, names = self._axis(), {"ylabel": intensity_label(self.parameters)}
        if omega is not None:
            values = at_value(self.omega, self.intensity.mT, omega, "omega")
            names |= {
                "title": f"{axis.title}, ω = {as_text(omega)}",
                "xlabel": axis.momentum * (not self.labels),
            }
            ticks = {float(self.distance[n]): name for n, name in self.labels.items()}
            if not legs_of(omega):
                values = self._at(self.omega.new_tensor([float(omega)]))[:, 0]
            return Cut(self.distance, values, "distance", names, ticks)
        rlu = bool(self.parameters.get("rlu"))
        wanted, own = momentum(q, self._zone, rlu), self.momenta.numpy(force=True)
        distances = np.linalg.norm(self._zone.cartesian(own - wanted), axis=1)
        step = float(self.distance.diff().max()) if self._is_a_path else 0.0
        if distances.min() > step / 2 + 1e-6:
            raise ValueError(f"q = {label(wanted, self._zone, rlu)} is not on this path")
        point = int(distances.argmin())
        names |= {
            "title": f"{axis.title}, q = {label(own[point], self._zone, rlu)}",
            "xlabel": axis.energy,
        }
        return Cut(self.omega, self.intensity[point], "omega", names)

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the colour map, and return the axes.

        Along a path each pole is drawn on its way to the next momentum, so that steep branches are
        unbroken.

        Args:
            ax: the matplotlib axes to draw in; by default new ones.
            style: passed on to matplotlib's `pcolormesh`.
        """
        from torchpeps.results.plots import plot_intensity

        smooth = self._is_a_path and len(self.omega) > 1
        places, intensity = self._columns() if smooth else (self.distance, self.intensity)
        x, omega, values = (each.numpy(force=True) for each in (places, self.omega, intensity))
        quantity = intensity_label(self.parameters)
        return plot_intensity(self._axis(), x, omega, values, quantity, ax, **style)

    def to_csv(self, file: archive.File, overwrite: bool = False) -> None:
        """Write one row for each pole: qx, qy, omega, error, weight and converged.

        A path in reciprocal lattice units adds h, k and perhaps l.

        Args:
            file: the path of the file.
            overwrite: whether to replace a file that exists.
        """
        poles = torch.stack([self.energies, self.errors, self.weights], dim=-1).tolist()
        rows = [
            [[*pole, int(good)] for pole in own if not math.isnan(pole[0])]
            for own, good in zip(poles, self.converged_at.tolist(), strict=True)
        ]
        self._write(file, ["omega", "error", "weight", "converged"], rows, overwrite)

    def __repr__(self) -> str:
        summary = f"StructureFactor({self._summary()}, half width {self.broadening:.3g})"
        return summary + caveats(self.parameters, self, self.weights)

    @property
    def _is_a_path(self) -> bool:
        """And not a list of single momenta."""
        return {0, len(self.momenta) - 1} <= self.labels.keys() and len(self.momenta) > 2 * len(
            self.labels
        )

    def _line(self, point: int, offsets: Tensor) -> Tensor:
        width = self.broadening if self.widths is None else self.widths[point]
        return spread_line(
            offsets, width, self.lineshape, None if self.reaches is None else self.reaches[point]
        )

    def _at(self, omega: Tensor) -> Tensor:
        points = enumerate(zip(self.energies.nan_to_num(), self.weights, strict=True))
        return torch.stack([self._line(n, omega[:, None] - x) @ w for n, (x, w) in points])

    def _drawn_weights(self) -> Tensor:
        """A zero mode's weight belongs to the Bragg peak, but without it a slit would be black.

        So it is drawn with the weight of its branch at the neighbouring momenta.
        """
        weights, energies = self.weights.clone(), self.energies.nan_to_num(math.inf)
        zero = (energies.abs() < self.broadening) & (weights == 0)
        for point in zero.any(1).nonzero()[:, 0].tolist():
            count = int(zero[point].sum())
            beside = [n for n in (point - 1, point + 1) if 0 <= n < len(weights)]
            weights[point, zero[point]] = self.weights[beside, :count].sum(1).mean() / count
        return weights

    def _columns(self) -> tuple[Tensor, Tensor]:
        """Distances and intensities between the momenta too, so that a steep branch is unbroken."""
        count, distance = -(-_COLUMNS // (2 * len(self.momenta))), self.distance
        shares = torch.linspace(
            0.5, count - 0.5, count, dtype=distance.dtype, device=distance.device
        ) / (2 * count)
        poles, span = (
            list(zip(self.energies, self._drawn_weights(), strict=True)),
            float(self.omega.max() - self.omega.min()),
        )
        places, columns = [], []
        for n, (other, share) in product(range(len(poles)), [(-1, shares.flip(0)), (1, shares)]):
            if 0 <= n + other < len(poles):
                energies, weights = moved_toward(poles[n], poles[n + other], share, span)
                lines = self._line(n, self.omega[:, None] - energies[:, None])
                columns.append((lines * weights[:, None]).sum(2))
                places.append(torch.lerp(distance[n], distance[n + other], share))
        return torch.cat(places), torch.cat(columns)
