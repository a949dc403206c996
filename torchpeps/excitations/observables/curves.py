"""Results along a path, from whatever gives the levels at its momenta."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch

from torchpeps import defaults
from torchpeps.excitations.observables.probes import Probing, poles_of
from torchpeps.geometry import momenta
from torchpeps.geometry.momenta import Momentum, PathLike
from torchpeps.models.geometry import Geometry
from torchpeps.results.broadening import Broadening
from torchpeps.results.curves import Dispersion, StructureFactor
from torchpeps.results.levels import SHARES, Levels
from torchpeps.runtime.checks import positive_integer, real_array

# From the momenta along each branch of a path, and how many levels are wanted (None for all).
LevelSource = Callable[[list[list[Momentum]], int | None], list[list[Levels]]]


class Curves(NamedTuple):
    source: LevelSource
    geometry: Geometry
    scale: float  # a typical energy
    parameters: dict[str, Any]

    def dispersion(self, path: PathLike, points: int | None, n: int | None) -> Dispersion:
        route = momenta.path(path, points, defaults.PATH_POINTS, self.geometry.zone)
        (levels,) = self.source([route.momenta], 1 if n is None else positive_integer(n, "n"))
        columns: dict[str, Any] = {}
        for name in "energies", "errors", *SHARES:
            if all(getattr(level, name) is not None for level in levels):
                values = torch.stack([getattr(level, name) for level in levels])
                columns[name] = values[:, 0] if n is None else values
        return Dispersion(**columns, **self._along(route, [[level] for level in levels]))

    def intensity(
        self, probing: Probing, path: PathLike, points: int | None, qz: float, shape: Broadening
    ) -> StructureFactor:
        route = momenta.path(path, points, defaults.PATH_POINTS, self.geometry.zone)
        height = float(real_array(qz, "qz"))
        vectors = self.geometry.zone.wave_vectors(route.momenta, height)
        branches = [branch.probes() for branch in probing.at(vectors)]
        found = self.source([[probe.q for probe in branch] for branch in branches], None)
        parts, sources = (list(zip(*x, strict=True)) for x in (branches, found))
        poles, along = list(map(poles_of, parts, sources)), self._along(route, sources)
        along["parameters"] |= probing.labels | {"qz": height}
        return shape.applied(poles, self.scale, probing.components, **along)

    def _along(self, route: momenta.Path, levels: Sequence[Sequence[Levels]]) -> dict[str, Any]:
        like, converged = levels[0][0].energies, [all(x.converged for x in xs) for xs in levels]
        return {
            "momenta": like.new_tensor(route.momenta),
            "labels": route.labels,
            "converged_at": like.new_tensor(converged, dtype=torch.bool),
            "parameters": self.parameters | {"chi_used": levels[0][0].chi},
        }
