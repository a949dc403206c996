"""Ground states of models that nobody tuned for, from scratch and with the default settings.

Each run agrees with an independent value, or says why it does not; the script fails if one is
silently wrong. It goes on where it stopped, and several copies can share the work. Arguments pick
models by a part of their name, and `--D 2` one bond dimension.
"""

import sys
import warnings
from argparse import ArgumentParser
from functools import partial
from pathlib import Path
from typing import Any

from measure import file_stem, header, row, stored
from zoo_models import Entry, entries

from torchpeps import PEPS, Excitation, ground_state

SEEDS = {2: range(3), 3: range(1)}
SLACK = 2e-5  # the last digit of the published values


def run(entry: Entry, D: int, seed: int, checkpoint: Path | None = None) -> dict[str, Any]:
    """What one search and its levels gave, and the verdict on them."""
    expected = entry.expected(D)
    settings = {"seed": seed, "pattern": entry.pattern, "checkpoint": checkpoint}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = ground_state(entry.model, D, **settings)
        levels, levels_agree = _levels(entry, found.peps) if seed == 0 else ("", True)
    said = [str(warning.message) for warning in caught]
    slack = SLACK + found.energy_error
    lowest, highest = expected.exact - expected.doubt - slack, expected.reach + slack
    agrees = lowest <= found.energy <= highest and levels_agree
    if entry.warning:
        verdict = "says why not" if any(entry.warning in text for text in said) else "WRONG"
    elif said:
        verdict = "agrees, and warns" if agrees else "says why not"
    else:
        verdict = "agrees" if agrees else "WRONG"
    names = ("energy", "energy_error", "ansatz", "gradient_norm", "converged")
    record = {name: getattr(found, name) for name in names} | expected._asdict()
    return record | {"levels": levels, "said": said, "verdict": verdict}


def _levels(entry: Entry, peps: PEPS) -> tuple[str, bool]:
    """At D = 2 they must at least converge; where they are known, they must agree."""
    level = entry.level if entry.level and entry.level.D == peps.D else None
    if entry.warning or (level is None and peps.D > 2):
        return "", True
    q, count = (level.q, len(level.energies)) if level else ((0.4, 1.3), 1)
    found = Excitation(peps, entry.model).lowest(q, count)
    if level is None:
        return "", found.converged
    misses = (found.energies - found.energies.new_tensor(level.energies)).abs()
    text = ", ".join(f"{energy:.4f}" for energy in found.energies.tolist())
    return f"{text} ({', '.join(map(str, level.energies))})", bool(misses.max() < level.tolerance)


def stored_run(name: str, entry: Entry, D: int, seed: int, folder: Path) -> dict[str, Any] | None:
    stem = file_stem(f"{name}-D{D}-{seed}")
    return stored(folder, stem, partial(run, entry, D, seed, folder / f"{stem}.npz"))


def table(names: list[str], D: int, folder: Path) -> int:
    """Print it, and return the number of silently wrong runs."""
    wrong = 0
    header(f"D = {D}", "ansatz", "energy", "to reach", "exact", "from", "levels", "verdict")
    for name, entry in entries().items():
        if names and not any(part in name for part in names):
            continue
        runs = [found for seed in SEEDS[D] if (found := stored_run(name, entry, D, seed, folder))]
        if len(runs) < len(SEEDS[D]):
            continue
        wrong += sum(found["verdict"] == "WRONG" for found in runs)
        energies, verdicts, said = (
            list(dict.fromkeys(texts))
            for texts in (
                (f"{found['energy'] + 0:.6f}" for found in runs),
                (found["verdict"] for found in runs),
                (text for found in runs for text in found["said"]),
            )
        )
        first = runs[0]
        values = (
            f"{first['reach']:.6f}",
            f"{first['exact']:.6f}".replace("-inf", ""),
            first["source"],
            first["levels"],
        )
        row(
            name,
            first["ansatz"],
            ", ".join(energies),
            *values,
            ", ".join(verdicts),
        )
        for text in said:
            print(f"{name}: {text}", file=sys.stderr)
    return wrong


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--D", type=int, choices=list(SEEDS))
    parser.add_argument("--out", type=Path, default="runs/zoo")
    options = parser.parse_args()
    sizes = [options.D] if options.D else SEEDS
    sys.exit(sum(table(options.names, D, options.out) for D in sizes) > 0)
