"""Results along a path, from whatever gives the levels at its momenta."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.error_from_d import ErrorFromD
from torchpeps.excitations.observables.continuum import Spreading
from torchpeps.excitations.observables.probes import Probing, amplitudes_of
from torchpeps.excitations.table.interpolant import Spectra
from torchpeps.geometry import momenta
from torchpeps.geometry.momenta import PathLike
from torchpeps.models.geometry import Geometry
from torchpeps.results.broadening import Broadening
from torchpeps.results.curves import Dispersion
from torchpeps.results.structure_factor import StructureFactor
from torchpeps.runtime.checks import Array, check_entries, real_array

# From momenta [branch, point, phase] and real operators [a, S, s], the levels of all in one row.
Source = Callable[[np.ndarray, Tensor], Spectra]


class Curves(NamedTuple):
    geometry: Geometry
    scale: float  # a typical energy
    device: torch.device
    parameters: dict[str, Any]  # of the call, beside those of the levels
    from_D: ErrorFromD | None = None
    spreading: Spreading | None = None

    def route(self, path: PathLike, points: int | None, rlu: bool) -> momenta.Path:
        return momenta.path(path, points, defaults.PATH_POINTS, self.geometry.zone, rlu)

    def dispersion(self, source: Source, route: momenta.Path, several: bool) -> Dispersion:
        none = torch.zeros(0, *[self.geometry.d] * 2, dtype=torch.float64, device=self.device)
        found = self._read(source, np.array([route.momenta]), none)
        columns: dict[str, Any] = found.errors | {"energies": found.energies}
        columns = {name: x if several else x[:, 0] for name, x in columns.items()}
        return Dispersion(**columns, **self._along(route, [found]))

    def intensity(
        self,
        source: Source,
        probing: Probing,
        route: momenta.Path,
        qz: Array,
        shape: Broadening,
        width: float | None = None,
    ) -> StructureFactor:
        height, count = real_array(qz, "qz"), len(route.momenta)
        if height.shape not in ((), (count,)):
            raise ValueError(f"qz must be one number; got {qz!r}")
        check_entries(count, shape.points)
        vectors = self.geometry.zone.wave_vectors(route.momenta) + height[..., None] * (0, 0, 1)
        branches = probing.at(vectors) if width is None else probing.across(width, vectors)
        spreading = self.spreading
        span = probing.span(self.device, spreading.spins if spreading else None)
        places = np.stack([x.momenta for x in branches])
        found, parts = self._read(source, places, span), []
        for n, branch in enumerate(branches):
            own = found.rows(slice(n * count, (n + 1) * count))
            seen = branch.seen(own.amplitudes, span)
            if spreading:
                spins = amplitudes_of(spreading.spins, own.amplitudes, span)
                own.errors["reaches"] = spreading.reaches(branch.momenta, own.energies, seen, spins)
            parts.append(own._replace(amplitudes=seen))
        labels = (
            probing.labels | {"qz": height.tolist()} | ({"width": float(width)} if width else {})
        )
        return self.of_amplitudes(parts, route, shape, probing.components, labels, places)

    def of_amplitudes(
        self,
        branches: Sequence[Spectra],
        route: momenta.Path,
        shape: Broadening,
        components: bool = False,
        labels: dict[str, Any] | None = None,
        places: np.ndarray | None = None,
    ) -> StructureFactor:
        """From amplitudes [point, pole, component]. Branches at the same `places` share poles."""
        energies = [x.energies.clone() for x in branches]
        tensors = [x.amplitudes.conj()[..., None] * x.amplitudes[..., None, :] for x in branches]
        for later in reversed(range(len(branches)) if places is not None else ()):
            for earlier in reversed(range(later)):
                same = np.flatnonzero(abs(places[later] - places[earlier]).max(1) < 1e-12).tolist()  # type: ignore[index]
                tensors[earlier][same] += tensors[later][same]
                tensors[later][same], energies[later][same] = 0, math.nan
        joined = torch.cat(energies, dim=1)
        order = joined.argsort(stable=True)[:, : max(int((~joined.isnan()).sum(1).max()), 1)]
        tensor = torch.cat(tensors, dim=1).take_along_dim(order[..., None, None], 1)
        along, poles = self._along(route, branches), joined.gather(1, order)
        along["parameters"] |= labels or {}
        for name in branches[0].errors:  # and the reaches, which go with the poles likewise
            values = torch.cat([x.errors[name] for x in branches], dim=1)
            if name == "reaches":
                along[name] = values.take_along_dim(order[..., None], 1)
            else:
                along[name] = values.gather(1, order).where(~poles.isnan(), math.nan)
        return shape.applied(poles, tensor, self.scale, components, **along)

    def _read(self, source: Source, places: np.ndarray, operators: Tensor) -> Spectra:
        found = source(places, operators)
        return self.from_D.added_to(found, places) if self.from_D else found

    def _along(self, route: momenta.Path, branches: Sequence[Spectra]) -> dict[str, Any]:
        own = {"rlu": route.rlu or None, "unit": self.geometry.unit}
        return {
            "momenta": branches[0].energies.new_tensor(route.momenta),
            "labels": route.labels,
            "converged_at": torch.stack([x.converged for x in branches]).all(0),
            "parameters": branches[0].parameters | self.parameters | own,
        }
