"""How often `errors_from_D` covers a level that is known better, and its ratio to the miss.

It goes on where it stopped. Arguments pick models by a part of their name.
"""

import sys
import warnings
from functools import partial
from math import pi
from pathlib import Path
from statistics import median
from typing import NamedTuple

from magnets import magnets
from measure import file_stem, header, row, stored

from torchpeps import Excitation, Model, ground_state, lattices, models, terms

FOLDER = Path("runs/errors-from-D")
Momentum = tuple[float, float]


class Case(NamedTuple):
    model: Model
    known: dict[Momentum, float | None]  # the lowest level; None to compute it at the next D
    source: str = "the next D"
    D: int = 2


def cases() -> dict[str, Case]:
    zero, edge, half, corner = (0.0, 0.0), (pi, 0.0), (pi / 2, pi / 2), (pi, pi)
    qmc = {edge: 2.13, half: 2.4085, (0.03 * pi, 0.0): 0.03 * pi * 1.65847}
    square, honeycomb, J = lattices.square(), lattices.honeycomb(), terms.exchange
    found = {
        "Heisenberg": Case(models.heisenberg(), qmc, "Monte Carlo"),
        "Ising, field 5": Case(models.ising(5.0), {zero: 5.4129}, "series"),
        "Ising, field 4": Case(models.ising(4.0), {zero: 3.1437}, "series"),
        "Ising, field 2.5": Case(models.ising(2.5), {zero: 3.59}, "series"),
        "Ising, field 2.9": Case(models.ising(2.9), {zero: 1.54}, "series"),
        "Ising, field 4, top": Case(models.ising(4.0), {edge: 8.5342, corner: 11.6516}),
        "Ising, field 2.5, top": Case(models.ising(2.5), {edge: 7.112, corner: 9.325}),
        "XXZ, 1.5": Case(models.xxz(1.5), dict.fromkeys([zero, edge, half])),
        "spin 1": Case(Model.on(square, [J(1)], spin=1), dict.fromkeys([edge, half])),
        "J1-J2, 0.3": Case(models.j1j2(0.3), dict.fromkeys([edge, half])),
        "honeycomb": Case(
            Model.on(honeycomb, [J(1)]), dict.fromkeys([edge, (2 * pi / 3, -2 * pi / 3)])
        ),
        "Heisenberg, D = 3": Case(models.heisenberg(), qmc, "Monte Carlo", 3),
    }
    if build := magnets().get("Ba3CoSb2O9"):
        larger = {edge: 0.944, corner: 0.944, (2 * pi / 3, 2 * pi / 3): 0.3118}
        larger |= {(0.7, 2.1): 1.4197, (0.25, 0.1): 0.6205}
        found["Ba3CoSb2O9"] = Case(build()[0], dict(larger), "D = 3 and 4")
    return found


def levels(name: str, case: Case) -> list[list[float]]:
    """For each momentum the level, its whole error, and the better value."""
    found = Excitation.of(case.model, case.D, checkpoint=FOLDER / file_stem(name))
    rows, larger = [], None
    for q, known in case.known.items():
        if known is None:
            larger = larger or Excitation(
                ground_state(case.model, case.D + 1, 18, initial=found.peps, max_steps=150),
                chi=15,
                pairing=found.pairing,
            )
            known = float(larger.lowest(q).energies[0])
        level = found.lowest(q)
        rows.append([float(level.energies[0]), float(level.errors[0]), known])
    return rows


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the results tell
    header("model", "q / π", "level", "known", "from", "error / miss")
    ratios = []
    for name, case in cases().items():
        if not any(x in name for x in sys.argv[1:] or [""]):
            continue
        rows = stored(FOLDER, name, partial(levels, name, case)) or []
        for q, (level, error, known) in zip(case.known, rows, strict=False):
            ratios.append(error / abs(level - known))
            place = ", ".join(f"{x / pi:.2g}" for x in q)
            row(
                name,
                place,
                f"{level:.4f} ± {error:.2g}",
                f"{known:.4f}",
                case.source,
                f"{ratios[-1]:.1f}",
            )
    covered = sum(x >= 1 for x in ratios)
    print(
        f"\n{covered} of {len(ratios)} covered; the median of error / miss is {median(ratios):.2g}"
    )
