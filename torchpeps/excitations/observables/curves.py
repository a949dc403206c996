"""Results along a path, from whatever gives the levels at its momenta."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch

from torchpeps import defaults
from torchpeps.excitations.observables.probes import Probe, Probing, poles_of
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

    def route(self, path: PathLike, points: int | None, rlu: bool) -> momenta.Path:
        return momenta.path(path, points, defaults.PATH_POINTS, self.geometry.zone, rlu)

    def dispersion(self, route: momenta.Path, n: int | None) -> Dispersion:
        (levels,) = self.source([route.momenta], 1 if n is None else positive_integer(n, "n"))
        columns: dict[str, Any] = {}
        for name in "energies", "errors", *SHARES:
            if all(getattr(level, name) is not None for level in levels):
                values = torch.stack([getattr(level, name) for level in levels])
                columns[name] = values[:, 0] if n is None else values
        return Dispersion(**columns, **self._along(route, [[level] for level in levels]))

    def intensity(
        self, probing: Probing, route: momenta.Path, qz: float, shape: Broadening
    ) -> StructureFactor:
        height = float(real_array(qz, "qz"))
        vectors = self.geometry.zone.wave_vectors(route.momenta, height)
        branches = [branch.probes() for branch in probing.at(vectors)]
        found = self.source([[probe.q for probe in branch] for branch in branches], None)
        parts, sources = (list(zip(*x, strict=True)) for x in (branches, found))
        poles, along = list(map(poles_of, parts, sources)), self._along(route, sources)
        along["parameters"] |= probing.labels | {"qz": height}
        return shape.applied(poles, self.scale, probing.components, **along)

    def of_amplitudes(
        self, levels: list[list[Levels]], route: momenta.Path, shape: Broadening
    ) -> StructureFactor:
        """From each point's levels, which hold the amplitudes of a single operator."""
        one = Probe(levels[0][0].amplitudes.new_ones(1, 1, 1, 1), ())
        poles = [poles_of([one] * len(own), own) for own in levels]
        return shape.applied(poles, self.scale, False, **self._along(route, levels))

    def _along(self, route: momenta.Path, levels: Sequence[Sequence[Levels]]) -> dict[str, Any]:
        like, converged = levels[0][0].energies, [all(x.converged for x in xs) for xs in levels]
        parameters = {k: x for k, x in self.parameters.items() if k != "restricted_pairing"}
        parameters |= {"rlu": route.rlu or None, "unit": self.geometry.unit}
        return {
            "momenta": like.new_tensor(route.momenta),
            "labels": route.labels,
            "converged_at": like.new_tensor(converged, dtype=torch.bool),
            "parameters": parameters | _common(levels) | {"chi_used": levels[0][0].chi},
        }


def _common(levels: Sequence[Sequence[Levels]]) -> dict[str, Any]:
    """The parameters that were settled while the levels were computed, each at its largest."""
    found: dict[str, Any] = {}
    for name in "accuracy_reached", "small_basis", "restricted_pairing":
        if values := [x.parameters[name] for row in levels for x in row if name in x.parameters]:
            found[name] = max(values)
    return found
