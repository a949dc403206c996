"""Momenta as people write them, and paths through the Brillouin zone."""

import math
import re
from collections.abc import Mapping, Sequence
from heapq import heapify, heapreplace
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from torchpeps import defaults
from torchpeps.runtime.checks import positive_integer
from torchpeps.runtime.diagnostics import warn

Momentum = tuple[float, ...]  # the phases q·a₁ and q·a₂; for stacked layers also q·a₃
MomentumLike = Any  # a label, a text such as "pi/2,0", or its components
PathLike = str | Sequence[MomentumLike] | None

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_COMPONENT = re.compile(
    rf"([-+]?)(?:({_NUMBER})(?:/({_NUMBER}))?\*?)?(pi|π)?(?:\*({_NUMBER}))?(?:/({_NUMBER}))?"
)


class Reciprocal(NamedTuple):
    """A lattice's labels, its usual path, and its vectors, which give momenta their lengths."""

    points: dict[str, Sequence[float]]
    path: str
    vectors: list[list[float]]
    axes: list[list[float]] | None = None  # of a crystal file, which then define the r.l.u.

    def record(self) -> dict[str, Any]:
        """For a result's parameters."""
        return {name: x for name, x in self._asdict().items() if x is not None}

    def from_rlu(self, indices: Sequence[float]) -> Momentum:
        """The phases of (h, k) or (h, k, l)."""
        if self.axes is None:
            return momentum([math.tau * x for x in indices], self)
        vector = math.tau * np.linalg.solve(self.axes, [*indices, 0][:3])
        return tuple(self.phases(vector).tolist())

    def wave_vector_of_rlu(self, indices: np.ndarray) -> np.ndarray:
        """The Cartesian (Qx, Qy, Qz). Without a third vector, l must be 0."""
        if indices.shape not in ((2,), (3,)) or indices[len(self.vectors) :].any():
            raise ValueError(
                f"{indices.tolist()} is not (h, k), or (h, k, l) for a lattice with a third vector"
            )
        return self.wave_vectors([self.from_rlu(indices[: len(self.vectors)].tolist())])[0]

    def to_rlu(self, phases: Any) -> np.ndarray:
        """The inverse, for rows of phases."""
        if self.axes is None:
            return np.asarray(phases) / math.tau
        return self.cartesian(phases) @ np.transpose(self.axes) / math.tau

    @staticmethod
    def of(parameters: Mapping[str, Any]) -> "Reciprocal":
        """That of a result."""
        return Reciprocal(**parameters["zone"]) if parameters.get("zone") else SQUARE

    def cartesian(self, phases: Any) -> np.ndarray:
        """Wave vectors with as many components, in the inverse of the lattice's unit of length."""
        return np.asarray(phases) @ np.linalg.inv(self.vectors).T

    def wave_vectors(self, phases: Any, qz: float = 0.0) -> np.ndarray:
        """Cartesian rows (Qx, Qy, Qz) for rows of phases, with `qz` added across the layers."""
        vectors = self.cartesian(phases)
        return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1]))) + (0, 0, qz)

    def phases(self, wave_vectors: np.ndarray) -> np.ndarray:
        """The inverse of `wave_vectors`."""
        return wave_vectors[..., : len(self.vectors)] @ np.transpose(self.vectors)

    def completed(self, q: Sequence[float]) -> Momentum:
        """With a phase for each of the lattice's vectors. Two phases mean Qz = 0."""
        if len(q) == len(self.vectors):
            return tuple(q)
        vectors = np.array(self.vectors)
        return *q, float(vectors[2, :2] @ np.linalg.solve(vectors[:2, :2], q))


SQUARE = Reciprocal(
    {
        "Γ": (0.0, 0.0),
        "X": (math.pi, 0.0),
        "Y": (0.0, math.pi),
        "M": (math.pi, math.pi),
        "S": (math.pi / 2, math.pi / 2),
    },
    "G,X,M,G",
    [[1.0, 0.0], [0.0, 1.0]],
)


class Path(NamedTuple):
    """Momenta, and the names of those that are corners, by their position in the list."""

    momenta: list[Momentum]
    labels: dict[int, str]
    rlu: bool = False  # the user counts in reciprocal lattice units


def momentum(value: MomentumLike, zone: Reciprocal = SQUARE, rlu: bool = False) -> Momentum:
    """One momentum, from a label, from a text such as "π/2,0.5pi", or from its components."""
    if isinstance(value, str):
        found = parse(value, zone, rlu)
        if len(found) != 1:
            raise ValueError(f"{value!r} names {len(found)} momenta, where one is needed")
        return found[0]
    if isinstance(value, Real):
        raise ValueError(
            f"a momentum is two numbers in one argument, as in lowest(({value:.4g}, 0)); got the "
            f"single number {value:.4g}"
        )
    try:
        q = [_component(_joined(x), zone) if isinstance(x, str) else float(x) for x in value]
    except (TypeError, ValueError):
        q = []
    if len(q) not in (2, len(zone.vectors)):
        raise ValueError(
            "a momentum is a label or two numbers (qx, qy), or three if the lattice has a third "
            f"vector; got {value!r}"
        )
    if not all(map(math.isfinite, q)):
        raise ValueError(f"the momentum {value!r} contains NaN or infinity")
    return zone.from_rlu(q) if rlu else zone.completed(q)


def path(
    corners: PathLike,
    points: int | None,
    default_points: int,
    zone: Reciprocal = SQUARE,
    rlu: bool = False,
) -> Path:
    """`points` momenta along straight lines that pass through every corner.

    A list without `points`, and a single momentum, stand as they are. None is the usual path.
    """
    if corners is None or isinstance(corners, str):
        stops = parse(zone.path if corners is None else corners, zone, rlu)
        points = default_points if points is None else points
    else:
        stops = [momentum(corner, zone, rlu) for corner in corners]
        numbers = np.array(
            [
                x
                for corner in corners
                if not isinstance(corner, str)
                for x in corner
                if not isinstance(x, str)
            ],
            float,
        )
        if (
            zone.axes
            and not rlu
            and numbers.any()
            and np.allclose(12 * numbers, np.rint(12 * numbers))
        ):
            warn(
                "this path's numbers are taken as phases in radians. If they are reciprocal "
                "lattice units, pass rlu=True",
                UserWarning,
            )
    if not stops:
        raise ValueError("the path has no momentum")
    if points is None or len(stops) == 1:
        named = {n: label(q, zone, rlu) for n, q in enumerate(stops)}
        few = len(stops) <= 6
        return Path(
            stops, {n: name for n, name in named.items() if few or name in zone.points}, rlu
        )
    if positive_integer(points, "points", defaults.MOST_POINTS) < len(stops):
        raise ValueError(f"points = {points} cannot cover a path with {len(stops)} corners")
    lengths = [math.dist(*segment) for segment in pairwise(zone.cartesian(stops).tolist())]
    momenta, labels = [stops[0]], {0: label(stops[0], zone, rlu)}
    for (start, end), count in zip(pairwise(stops), _intervals(lengths, points - 1), strict=True):
        momenta += map(tuple, np.linspace(start, end, count + 1)[1:].tolist())
        labels[len(momenta) - 1] = label(end, zone, rlu)
    return Path(momenta, labels, rlu)


def label(q: Momentum, zone: Reciprocal = SQUARE, rlu: bool = False) -> str:
    """The name of a point of high symmetry, or the components: in r.l.u., or in units of π."""
    for name, point in zone.points.items():
        if math.dist(q, point) < 1e-12:
            return name
    return in_numbers(q, zone, rlu)


def in_numbers(q: Momentum, zone: Reciprocal, rlu: bool) -> str:
    if rlu or zone.axes:
        return f"({', '.join(f'{x:.3g}' for x in zone.to_rlu(q).round(9) + 0.0)})"
    parts = [{0: "0", 1: "π", -1: "-π"}.get(x / math.pi, f"{x / math.pi:.3g}π") for x in q]  # type: ignore[call-overload]
    return f"({', '.join(parts)})"


def parse(text: str, zone: Reciprocal, rlu: bool = False) -> list[Momentum]:
    """Labels stand alone, and numbers pair up: as phases, or in reciprocal lattice units.

    For stacked layers, three numbers make one momentum if brackets, semicolons or spaces part
    them from the next.
    """
    momenta: list[Momentum] = []
    pending: list[str] = []
    # A dash between two labels or brackets joins them, and is no sign.
    joined = re.sub(
        r"(?i)(?<=[^\W\d]|[)\]'])\s*(?:->|[-–—→])+\s*(?=[(\[]|(?!pi|π)[^\W\d])", ",", _joined(text)
    )
    joined = re.sub(r"[^()\[\];]+", lambda x: _with_bracketed_triples(x[0], zone), joined)
    for group in re.split(r"[()\[\]]", joined) if len(zone.vectors) == 3 else [joined]:
        words = re.findall(r"([\s,;()\[\]]*)([^\s,;()\[\]]+)", group)
        names = ["Γ" if word.upper() in ("G", "GAMMA") else word.upper() for _, word in words]
        size = 3 if len(words) == len(zone.vectors) == 3 and not zone.points.keys() & names else 2
        for (gap, word), name in zip(words, names, strict=True):
            bare = pending and not _has_pi(pending[-1]) and _component(pending[-1], zone) != 0
            if bare and gap.isspace() and word.lower().startswith(("pi", "π")):
                raise ValueError(
                    f"in {text!r} the space before {word} is ambiguous: write 2pi or 2,pi"
                )
            if name not in zone.points:
                _component(word, zone)
                pending.append(word)
            elif pending:
                break
            else:
                momenta.append(momentum(zone.points[name], zone))
            if len(pending) == size:
                momenta.append(_from_words(pending, zone, rlu))
                pending = []
        if pending:
            raise ValueError(f"in {text!r} a momentum has one component; write both, as in 'pi,0'")
    return momenta


def _with_bracketed_triples(text: str, zone: Reciprocal) -> str:
    """For a text without brackets and semicolons, such as "0,0,0 2,0,0" or "0 0 0"."""
    chunks = (
        re.split(r"(?<![,\s])\s+(?![,\s])", text.strip(", \t\n"))
        if "," in text.strip(", ")
        else [text]
    )

    def is_triple(chunk: str) -> bool:
        words = re.findall(r"[^\s,]+", chunk.lower())
        return len(words) == 3 and all(map(_COMPONENT.fullmatch, words))

    if (
        len(zone.vectors) == 2
        and sum(map(is_triple, chunks))
        and not re.search(r"\d\s+(pi|π)", text)
    ):
        raise ValueError(
            f"{text.strip()!r} has a momentum with three components, and this lattice has only two "
            "vectors. Write two, and give the momentum across the layers as qz="
        )
    return (
        " ".join(f"({x})" if is_triple(x) else x for x in chunks)
        if any(map(is_triple, chunks)) and len(zone.vectors) == 3
        else text
    )


def _from_words(words: list[str], zone: Reciprocal, rlu: bool) -> Momentum:
    if not rlu and "/" in "".join(words) and not _has_pi("".join(words)):
        message = f"({', '.join(words)}) is taken in radians. For reciprocal lattice units, "
        warn(message + "pass rlu=True, or --rlu on the command line", UserWarning)
    return momentum([_component(word, zone) for word in words], zone, rlu)


def _intervals(lengths: list[float], total: int) -> list[int]:
    """How many each leg gets, if the one whose intervals are longest always gets the next."""
    legs = [(-length, n, 1) for n, length in enumerate(lengths)]
    heapify(legs)
    for _ in range(total - len(legs)):
        _, n, count = legs[0]
        heapreplace(legs, (-lengths[n] / (count + 1), n, count + 1))
    return [count for _, _, count in sorted(legs, key=lambda leg: leg[1])]


def _joined(text: str) -> str:
    return re.sub(r"\s*([*/])\s*", r"\1", text.strip().replace("\N{MINUS SIGN}", "-"))


def _has_pi(word: str) -> bool:
    return "pi" in word.lower() or "π" in word


def _component(word: str, zone: Reciprocal) -> float:
    match = _COMPONENT.fullmatch(word.lower())
    numbers = [float(match[n] or 1) for n in (2, 5, 3, 6)] if match else [0]
    if not match or not (match[2] or match[4]) or 0 in numbers[2:]:
        labels = ", ".join(name for name in zone.points if name != "Γ")
        raise ValueError(
            f"unknown label or number {word!r}: use G (or Γ), {labels}, or components such as "
            "pi,0 or 0.5pi,π/4"
        )
    size = numbers[0] * numbers[1] * (math.pi if match[4] else 1) / numbers[2] / numbers[3]
    return -size if match[1] == "-" else size
