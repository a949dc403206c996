"""A dispersion at several D, with an error that covers D."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor

from torchpeps.results.curves import Dispersion
from torchpeps.results.levels import SHARES
from torchpeps.results.records import part_of
from torchpeps.results.structure_factor import StructureFactor

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Ladder(Dispersion):
    """`energies` are those of the largest D, and `errors` come from D and χ together.

    An error is infinite where no two D tell anything. `by_D` has each D's own dispersion, and
    `spectra` each D's structure factor if `ladder` was asked for them.
    """

    kind = "ladder"

    rungs: Tensor  # [D, 3, ...]: each one's energies, errors, and whether they converged
    rung_parameters: list[dict[str, Any]]
    spectra: dict[int, StructureFactor] = field(default_factory=dict)

    @classmethod
    def _unpacked(cls, arrays: dict[str, np.ndarray], metadata: dict[str, Any]) -> Self:
        spectra = {
            int(D): StructureFactor._unpacked(part_of(arrays, f"spectra.{D}."), record)
            for D, record in metadata.get("spectra", {}).items()
        }
        return super()._unpacked(arrays, metadata | {"spectra": spectra})

    @staticmethod
    def of(
        curves: list[Dispersion], from_D: Tensor | None = None, *, errors: Tensor | None = None
    ) -> "Ladder":
        """Combine the dispersions of several D. `ladder` calls this.

        Args:
            curves: the dispersions, by ascending D.
            from_D: the error from D, shaped as the energies; None if the last dispersion holds it
                already.
            errors: in place of `from_D`, the total error in the model's unit.
        """
        top, shape = curves[-1], (-1, *[1] * (curves[-1].errors.ndim - 1))
        shares, own = {name: getattr(top, name) for name in SHARES}, top.errors.nan_to_num()
        if errors is not None and from_D is not None:
            raise ValueError("give the error from D or the total errors, and not both")
        if errors is not None:
            shares["errors_from_D"] = (errors - own).clamp_min(0)
        elif from_D is not None:
            errors, shares["errors_from_D"] = own + from_D, from_D
        else:
            errors = top.errors
        rungs = [
            torch.stack([x.energies, x.errors, x.converged_at.view(shape).expand_as(errors)])
            for x in curves
        ]
        parameters = top.parameters | {"D": [curve.parameters["D"] for curve in curves]}
        shared = top.momenta, top.labels, top.energies, errors, top.converged_at, parameters
        return Ladder(*shared, torch.stack(rungs), [curve.parameters for curve in curves], **shares)

    @property
    def by_D(self) -> dict[int, Dispersion]:
        curves = {}
        for (energies, errors, good), record in zip(self.rungs, self.rung_parameters, strict=True):
            converged = good.reshape(len(good), -1)[:, 0] > 0
            curves[record["D"]] = Dispersion(
                self.momenta, self.labels, energies, errors, converged, record
            )
        return curves

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the levels with their errors, and each smaller D as a thin line. Returns the axes.

        Args:
            ax: the matplotlib axes to draw in; by default new ones.
            style: passed on to matplotlib's `errorbar`.
        """
        *smaller, (D, _) = self.by_D.items()
        ax = super().plot(ax, **{"label": f"D = {D}, errors from D and χ", "zorder": 3, **style})
        for (D, curve), dashes in zip(
            reversed(smaller), ["--", ":", "-."] * len(smaller), strict=False
        ):
            x, y = (values.numpy(force=True) for values in (curve.distance, curve.energies))
            ax.plot(x, y, dashes, color="0.4", linewidth=1)[0].set_label(f"D = {D}")
        ax.legend()
        return ax
