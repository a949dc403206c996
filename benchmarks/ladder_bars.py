"""How often the ladder's error bars cover a level that is known otherwise.

It goes on where it stopped. Arguments pick models by a part of their name.
"""

import re
import sys
import warnings
from typing import NamedTuple

from measure import header, row
from zoo_models import entries

from torchpeps import Model, ladder, models


class Case(NamedTuple):
    model: Model
    ladders: list[tuple[int | str, ...]]
    truths: dict[str, tuple[float, float]]  # by momentum: the level, and its own error
    source: str
    chi: dict[int, int]  # by D
    pattern: str | None = None


def cases() -> dict[str, Case]:
    zoo, small = entries(), {1: 8, 2: 8, 3: 20, 4: 32}
    two, three, four = "heisenberg-D2", "heisenberg-optimal-D3", "heisenberg-D4"
    qmc = {"G": (0, 0), "X": (2.13, 0.01), "S": (2.4085, 0)}

    def ising(field: float, gap: float, doubt: float, *ladders: tuple[int | str, ...]) -> Case:
        return Case(models.ising(field), [(1, 2), *ladders], {"G": (gap, doubt)}, "series", small)

    def of_zoo(name: str, gap: float, doubt: float, source: str) -> tuple[str, Case]:
        model, pattern = zoo[name].model, zoo[name].pattern
        return name, Case(model, [(1, 2)], {"G": (gap, doubt)}, source, small, pattern)

    ladders = [(two, three), (three, four), (two, three, four)]
    return {
        "Heisenberg": Case(
            models.heisenberg(), [(1, two), *ladders], qmc, "QMC", {1: 8, 2: 16, 3: 36, 4: 32}
        ),
        "Ising, field 5": ising(5, 5.4129, 1e-4),
        "Ising, field 4": ising(4, 3.1437, 1e-4, (2, 3)),
        "Ising, field 2.5": ising(2.5, 3.59, 0.04, (2, "ising-2.5-D3")),
        "Ising, field 2.9": ising(
            2.9, 1.54, 0.12, (2, "ising-2.9-D3"), ("ising-2.9-D3", "ising-2.9-D4")
        ),
    } | dict(
        [
            of_zoo("ferromagnet with DM, in a field", 1, 0, "exact"),
            of_zoo("Shastry-Sutherland, J′ = 0.4", 0.8048, 0.004, "series"),
            of_zoo("toric code, field 0.1", 0.5426, 0.002, "series"),
            of_zoo("Ising stripes, field 2.5", 3.59, 0.04, "series"),
            *(
                of_zoo(name, 0, 0, "Goldstone")
                for name in ("XY", "honeycomb", "triangular", "spin 1, biquadratic")
            ),
        ]
    )


def size(entry: int | str) -> int:
    return entry if isinstance(entry, int) else int(entry[-1])


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the results tell
    header("model", "D", "q", "ladder", "known", "from", "covered")
    verdicts = []
    for name, case in cases().items():
        for rungs in case.ladders if any(x in name for x in sys.argv[1:] or [""]) else []:
            folder = "runs/ladder-bars/" + re.sub(r"\W+", "-", f"{name} {rungs}")
            settings = {"chi": [case.chi[size(x)] for x in rungs], "pattern": case.pattern}
            found = ladder(case.model, rungs, list(case.truths), checkpoint=folder, **settings)
            for (q, (truth, doubt)), energy, error in zip(
                case.truths.items(), found.energies.tolist(), found.errors.tolist(), strict=True
            ):
                verdicts.append(abs(energy - truth) <= error + doubt)
                known = f"{truth:g}" + f" ± {doubt:g}" * bool(doubt)
                sizes, verdict = (
                    ", ".join(str(size(x)) for x in rungs),
                    "yes" if verdicts[-1] else "NO",
                )
                row(name, sizes, q, f"{energy:.4f} ± {error:.2g}", known, case.source, verdict)
    print(f"\n{sum(verdicts)} of {len(verdicts)} covered")
