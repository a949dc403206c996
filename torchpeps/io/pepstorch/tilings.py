"""How the sites of a peps-torch file tile the plane."""

import math
from collections.abc import Iterator
from typing import Any

from torchpeps import defaults
from torchpeps.io.pepstorch.tensors import Json

Rows = list[list[int]]


def tiling(document: Json, names: list[Any]) -> Rows:
    """With the numbers of the sites, in the order of their `names`."""
    if len(names) == 1:
        return [[0]]

    def number(name: Any) -> int:
        if name in names:
            return names.index(name)
        if isinstance(name, int) and 0 <= name < len(names):
            return name
        raise ValueError(f"the cell names the site {name!r}, which has no tensor")

    if document.get("pattern"):
        return [[number(name) for name in row] for row in document["pattern"]]
    places = {(int(x["x"]), int(x["y"])): number(x["siteId"]) for x in document["map"]}
    width, height = (1 + max(place[axis] for place in places) for axis in (0, 1))
    stated: Any = (
        document.get("lX", document.get("sizeM")),
        document.get("lY", document.get("sizeN")),
    )
    full = len(places) == width * height and (None in stated or math.prod(stated) == len(places))
    if full and min(width, height) > 1:
        return [[places[x, y] for x in range(width)] for y in range(height)]
    choices = " or ".join(f"pattern={rows}" for rows in _candidates(places)) or "pattern="
    hint = " (stripes, a checkerboard and so on)" * (min(width, height) == 1)
    raise ValueError(f"its map does not say how its sites tile the plane{hint}: pass {choices}")


def _candidates(places: dict[tuple[int, int], int]) -> Iterator[Rows]:
    """Every tiling by translations of the mapped sites: along (a, 0) and (b, c)."""
    count = len(places)
    for a in (
        n for n in range(count, 0, -1) if count % n == 0 and count**2 <= defaults.LARGEST_PATTERN
    ):
        for b in range(a):

            def home(
                x: int, y: int, a: int = a, b: int = b, c: int = count // a
            ) -> tuple[int, int]:
                return (x - y // c * b) % a, y % c

            sites = {home(*place): site for place, site in places.items()}
            if len(sites) == count:
                rows = range(count // math.gcd(a, b))
                yield [[sites[home(x, y)] for x in range(a)] for y in rows]
