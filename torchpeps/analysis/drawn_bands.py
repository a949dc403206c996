"""The fitted bands along straight lines through the measured momenta."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from torchpeps.analysis.peaks import Conditions, Peak
from torchpeps.analysis.predictions import BRIGHT
from torchpeps.excitations.excitation import Excitation
from torchpeps.geometry.momenta import in_numbers
from torchpeps.results.fit import DrawnBands

_POINTS = 40  # of each line
_ON_A_LINE = 2e-3  # of the largest momentum: people type three or four digits
_PAIRS = 60  # momenta, among which lines are sought
_GAP = 0.06  # between two lines, as a share of all their length


def bands_through(peaks: list[Peak], excitations: Mapping[Conditions, Excitation]) -> DrawnBands:
    lines = []
    for conditions, excitation in excitations.items():
        own = np.flatnonzero([peak.conditions == conditions for peak in peaks])
        vectors = (
            excitation.model.zone.wave_vectors([peaks[n].q for n in own]) if len(own) else None
        )
        lines += (
            [(excitation, own[x], vectors[x]) for x in _lines(vectors)]
            if vectors is not None
            else []
        )
    lengths = [float(np.linalg.norm(vectors[-1] - vectors[0])) for *_, vectors in lines]
    gap, start = _GAP * (sum(lengths) or 1), 0.0
    places, ticks, dots = np.zeros(len(peaks)), [], []
    for (excitation, members, vectors), length in zip(lines, lengths, strict=True):
        places[members] = start + np.linalg.norm(vectors - vectors[0], axis=1)
        ends = [peaks[n] for n in members[[0, -1]]]
        path = np.linspace(ends[0].q, ends[1].q, _POINTS if length else 1)
        found = excitation.structure_factor(None, path.tolist(), progress=False).bands(BRIGHT)
        along = start + length * np.linspace(0, 1, len(path))
        dots += [(x, y) for x, row in zip(along, found.energies.tolist(), strict=True) for y in row]
        for place, peak in dict(zip((start, start + length), ends, strict=True)).items():
            name = in_numbers(peak.q, excitation.model.zone, peak.rlu)
            ticks.append((place, ", ".join([name, *(f"{x} {y:g}" for x, y in peak.conditions)])))
        start += length + gap
    return DrawnBands(places.tolist(), ticks, [x for x in dots if np.isfinite(x[1])])


def _lines(vectors: np.ndarray) -> list[np.ndarray]:
    """The rows of the fullest straight line in their order along it, then those of the next."""
    left, found = np.arange(len(vectors)), []
    tolerance = _ON_A_LINE * np.linalg.norm(vectors, axis=1).max()
    while len(left):
        distinct, best = np.unique(vectors[left], axis=0)[:_PAIRS], (left, np.zeros(3))
        options = []
        for first, second in combinations(distinct, 2):
            way = (second - first) / np.linalg.norm(second - first)
            beside = np.linalg.norm(np.cross(vectors[left] - first, way), axis=1)
            options.append((left[beside <= tolerance], way))
        members, way = max(options, key=lambda x: len(x[0]), default=best)
        found.append(members[(vectors[members] @ way).argsort(kind="stable")])
        left = np.setdiff1d(left, members)
    return found
