"""What a model predicts for a fit's data, at one D and as a function of the parameters."""

import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchpeps.analysis.intensities import IntensitySet
from torchpeps.analysis.peaks import Conditions, Peak, matched
from torchpeps.excitations.excitation import Excitation
from torchpeps.excitations.recipe import digest
from torchpeps.groundstate.classical import followed
from torchpeps.groundstate.search import ground_state
from torchpeps.io import archive
from torchpeps.models import Model
from torchpeps.peps import PEPS
from torchpeps.runtime.diagnostics import ConvergenceWarning

BRIGHT = 0.02  # of a momentum's weight: a peak is matched to no fainter level


@dataclass(frozen=True)
class Data:
    """A vector of data has the peaks' energies, and then the bins of each set."""

    build: Callable[..., Model]
    names: list[str]
    peaks: list[Peak]
    sets: list[IntensitySet]

    def model(self, values: np.ndarray, conditions: Conditions) -> Model:
        return self.build(**dict(zip(self.names, values.tolist(), strict=True)), **dict(conditions))

    def fingerprints(self, values: np.ndarray) -> str:
        return digest([self.model(values, x)._plain_fingerprint for x in self.conditions])

    @property
    def conditions(self) -> list[Conditions]:
        return list(
            dict.fromkeys([x.conditions for x in self.peaks] + [x.conditions for x in self.sets])
        )

    @property
    def measured(self) -> np.ndarray:
        return np.concatenate([[x.energy for x in self.peaks], *(x.measured for x in self.sets)])

    @property
    def errors(self) -> np.ndarray:
        return np.concatenate([[x.error for x in self.peaks], *(x.errors for x in self.sets)])

    def split(self, vector: np.ndarray) -> list[np.ndarray]:
        return np.split(
            vector, np.cumsum([len(self.peaks), *(len(x.measured) for x in self.sets)])[:-1]
        )

    def scaled(self, computed: np.ndarray) -> np.ndarray:
        """With each set's best scale and background."""
        levels, *parts = self.split(computed)
        return np.concatenate(
            [levels, *(x.scaled(y)[0] for x, y in zip(self.sets, parts, strict=True))]
        )

    def misses(self, computed: np.ndarray) -> np.ndarray:
        return (self.scaled(computed) - self.measured) / self.errors


class Prediction(NamedTuple):
    computed: np.ndarray
    converged: bool
    excitations: dict[Conditions, Excitation]


@dataclass
class Predictions:
    """Each set of conditions has a state that follows the fit, and keeps its order, units and χ."""

    data: Data
    D: int
    accuracy: float
    workers: int | Executor | None
    folder: Path | None
    _states: dict[Conditions, PEPS] = field(default_factory=dict)
    _known: dict[str, np.ndarray] = field(default_factory=dict)

    def at(
        self, values: np.ndarray, stretch: float = 1.0, targets: np.ndarray | None = None
    ) -> np.ndarray:
        """Without warnings, for a trial step may well leave the order's range."""
        name = digest([values.tolist(), stretch, None if targets is None else targets.tolist()])
        if name in self._known:
            return self._known[name]
        file = None
        if self.folder and self.D > 1:  # a spin wave takes less time than its name
            file = self.folder / f"levels-D{self.D}-{self.data.fingerprints(values)}.npz"
        if file and file.exists():
            self._known[name] = archive.read(file, "fit step").arrays["levels"]
        else:
            with warnings.catch_warnings(action="ignore"):
                self._known[name] = self.solved(values, False, stretch, targets).computed
            if file:
                archive.write(file, "fit step", {"levels": self._known[name]}, {})
        return self._known[name]

    def solved(
        self,
        values: np.ndarray,
        checked: bool,
        stretch: float = 1.0,
        targets: np.ndarray | None = None,
    ) -> Prediction:
        """With all levels times `stretch`. A peak gets the level nearest to it or to its target."""
        data, converged = self.data, True
        targets = data.measured if targets is None else targets
        levels, excitations = np.zeros(len(data.peaks)), {}
        for conditions in data.conditions:
            excitations[conditions] = excitation = self.excitation(values, conditions, checked)
            places = dict[tuple[float, ...], list[int]]()
            for n, peak in enumerate(data.peaks):
                if peak.conditions == conditions:
                    places.setdefault(peak.q, []).append(n)
            if places:
                vectors = excitation.model.zone.wave_vectors(list(places))
                bands = excitation._at_vectors(vectors, checked).bands(BRIGHT)
                converged &= bands.converged
                for own, row in zip(places.values(), bands.energies.numpy(force=True), strict=True):
                    levels[own] = matched([data.peaks[n] for n in own], targets[own], stretch * row)
        maps = [x.computed(excitations[x.conditions], checked, stretch) for x in data.sets]
        computed = np.concatenate([levels, *(x for x, _ in maps)])
        return Prediction(computed, converged and all(x for _, x in maps), excitations)

    def excitation(self, values: np.ndarray, conditions: Conditions, checked: bool) -> Excitation:
        model, peps = self.data.model(values, conditions), self.state(values, conditions)
        if self.D == 1:
            peps = ground_state(model, 1, initial=peps).peps if checked else followed(model, peps)
            self._states[conditions] = peps
            return Excitation(peps, model, pairing=True)
        record = {name: peps.metadata[name] for name in ("fit chi", "left_out", "stretch")}
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            # Its check of the energy at twice the χ says nothing about the levels.
            peps = ground_state(model, self.D, record["fit chi"], initial=peps, progress=False).peps
        self._keep(conditions, peps, record)
        accuracy = self.accuracy if checked or self.data.sets else None
        excitation = Excitation(
            peps,
            model,
            record["fit chi"],
            pairing=True,
            second_chi=None if accuracy else 0,
            accuracy=accuracy,
            workers=self.workers or 1,
        )
        if checked:
            excitation._estimate_D()
        return excitation

    def state(self, values: np.ndarray, conditions: Conditions) -> PEPS:
        """The latest. The first one has the order of these values, and χ from the accuracy."""
        if conditions not in self._states and (file := self._file(conditions)) and file.exists():
            self._states[conditions] = PEPS.load(file)
        if conditions not in self._states:
            model = self.data.model(values, conditions)
            first = Excitation.of(
                model, self.D, accuracy=self.accuracy, pairing=True, workers=self.workers or 1
            )
            stretch = first._from_D.renormalisation if first._from_D else 1.0
            record = {"fit chi": first.parameters["chi"], "stretch": stretch}
            self._keep(conditions, first.peps, {"left_out": 1.0} | first.peps.metadata | record)
        return self._states[conditions]

    def _keep(self, conditions: Conditions, peps: PEPS, record: dict[str, object]) -> None:
        peps.metadata |= record
        self._states[conditions] = peps
        if file := self._file(conditions):
            peps.save(file, overwrite=True)

    def _file(self, conditions: Conditions) -> Path | None:
        return self.folder and self.folder / f"follower-D{self.D}-{digest(conditions)}.npz"
