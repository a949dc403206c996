"""Momenta as people write them, and paths through the Brillouin zone."""

import math
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from torchpeps.checks import positive_integer

Momentum = tuple[float, float]
MomentumLike = Any  # a label, a text such as "pi/2,0", or two numbers
PathLike = str | Sequence[MomentumLike]

_POINTS: dict[str, Momentum] = {
    "Γ": (0.0, 0.0),
    "X": (math.pi, 0.0),
    "Y": (0.0, math.pi),
    "M": (math.pi, math.pi),
    "S": (math.pi / 2, math.pi / 2),
}
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_COMPONENT = re.compile(rf"([-+]?)({_NUMBER})?\*?(pi|π)?(?:/({_NUMBER}))?")


class Path(NamedTuple):
    """Momenta, and the names of those that are corners, by their position in the list."""

    momenta: list[Momentum]
    labels: dict[int, str]


def momentum(value: MomentumLike) -> Momentum:
    """One momentum, from a label, from a text such as "π/2,0.5pi", or from two numbers."""
    if isinstance(value, str):
        found = _parse(value)
        if len(found) != 1:
            raise ValueError(f"{value!r} names {len(found)} momenta, where one is needed")
        return found[0]
    try:
        qx, qy = (float(part) for part in value)
    except (TypeError, ValueError):
        raise ValueError(f"a momentum is two numbers (qx, qy) or a label; got {value!r}") from None
    if not (math.isfinite(qx) and math.isfinite(qy)):
        raise ValueError(f"the momentum {value!r} contains NaN or infinity")
    return qx, qy


def path(corners: PathLike, points: int | None, default_points: int) -> Path:
    """`points` momenta along straight lines that pass through every corner.

    A list without `points`, and a single momentum, stand as they are.
    """
    if isinstance(corners, str):
        stops, points = _parse(corners), default_points if points is None else points
    else:
        stops = [momentum(corner) for corner in corners]
    if not stops:
        raise ValueError("the path has no momentum")
    if points is None or len(stops) == 1:
        named = {n: label(q) for n, q in enumerate(stops)}
        few = len(stops) <= 6
        return Path(stops, {n: name for n, name in named.items() if few or name in _POINTS})
    if positive_integer(points, "points") < len(stops):
        raise ValueError(f"points = {points} cannot cover a path with {len(stops)} corners")
    lengths = [math.dist(*segment) for segment in pairwise(stops)]
    intervals = [1] * len(lengths)
    for _ in range(points - len(stops)):
        intervals[max(range(len(lengths)), key=lambda n: lengths[n] / intervals[n])] += 1
    momenta, labels = [stops[0]], {0: label(stops[0])}
    for (start, end), count in zip(pairwise(stops), intervals, strict=True):
        momenta += [(qx, qy) for qx, qy in np.linspace(start, end, count + 1)[1:].tolist()]
        labels[len(momenta) - 1] = label(end)
    return Path(momenta, labels)


def label(q: Momentum) -> str:
    """The name of a point of high symmetry, or the components in units of π."""
    for name, point in _POINTS.items():
        if math.dist(q, point) < 1e-12:
            return name
    parts = [{0: "0", 1: "π", -1: "-π"}.get(x / math.pi, f"{x / math.pi:.3g}π") for x in q]  # type: ignore[call-overload]
    return f"({parts[0]}, {parts[1]})"


def _parse(text: str) -> list[Momentum]:
    """Labels stand alone, and numbers pair up."""
    momenta: list[Momentum] = []
    pending: list[float] = []
    joined = re.sub(r"\s*([*/])\s*", r"\1", text.replace("\N{MINUS SIGN}", "-"))
    for gap, word in re.findall(r"([\s,;()\[\]]*)([^\s,;()\[\]]+)", joined):
        if pending and gap.isspace() and word.lower().startswith(("pi", "π")):
            raise ValueError(f"in {text!r} the space before {word} is ambiguous: write 2pi or 2,pi")
        name = "Γ" if word.upper() in ("G", "GAMMA") else word.upper()
        if name in _POINTS and not pending:
            momenta.append(_POINTS[name])
        elif name in _POINTS:
            break
        elif pending:
            momenta.append(momentum((pending.pop(), _component(word))))
        else:
            pending.append(_component(word))
    if pending:
        raise ValueError(f"in {text!r} a momentum has one component; write both, as in 'pi,0'")
    return momenta


def _component(word: str) -> float:
    match = _COMPONENT.fullmatch(word.lower())
    if not match or not (match[2] or match[3]) or float(match[4] or 1) == 0:
        raise ValueError(
            f"unknown label or number {word!r}: use G (or Γ), X, Y, M, S, or components such as "
            "pi,0 or 0.5pi,π/4"
        )
    return float(match[1] + (match[2] or "1")) * (math.pi if match[3] else 1) / float(match[4] or 1)
