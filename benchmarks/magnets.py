"""Layered magnets, from their couplings to their order and their bright levels at D = 2.

Each is held against something that does not come from the search under test, and the script fails
if one is silently wrong. It goes on where it stopped, and several copies can share the work.
Arguments pick magnets by a part of their name.
"""

import runpy
import sys
import warnings
from argparse import ArgumentParser
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from magnet_checks import KNOWN, MORE, REFERENCE, Known
from measure import SHARED, header, row, stored, timed
from spin_waves import spin_waves

from torchpeps import Excitation, GroundState, Model, StructureFactor, ground_state
from torchpeps.crystal.symmetry import cell_operations
from torchpeps.geometry.momenta import momentum
from torchpeps.models.classical.frames import Frame, given_frame

D, CHI = 2, 8
BRIGHT = 0.1  # of a momentum's weight
SLACK = 1e-3  # of an energy, between local minima


def magnets() -> dict[str, Callable[[], tuple[Model, str]]]:
    file = SHARED / "magnets.py"
    return (runpy.run_path(str(file))["MAGNETS"] if file.exists() else {}) | MORE


def run(build: Callable[[], tuple[Model, str]], known: Known, seed: int = 0) -> dict[str, Any]:
    """Only the first seed gets levels."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model, momenta = build()
        seconds, found = timed(lambda: ground_state(model, D, "auto", seed=seed, progress=False))
        record = {"order": str(found.order), "energy": found.energy, "seconds": [seconds]}
        misses = _order_misses(found, known)
        if seed == 0:
            # The other implementation keeps every pairing term.
            pairing = "full" if known.levels and known.source == REFERENCE else True
            excitation = Excitation(found, chi=4, second_chi=6, pairing=pairing)
            seconds, poles = timed(lambda: excitation.structure_factor(None, momenta.split()))
            record["levels"] = [_bright(poles, n) for n in range(len(poles.momenta))]
            record["seconds"].append(seconds)
            misses += ["no level is bright"] * (not any(record["levels"]))
            misses += _level_misses(model, poles, momenta.split(), known)
    if seed == 0:
        misses += _lower_by_hand(model, found, known)
    said = [str(warning.message) for warning in caught]
    verdict = ("WRONG", "says why not") if misses else ("agrees", "agrees, and warns")
    return record | {
        "momenta": momenta,
        "misses": misses,
        "said": said,
        "verdict": verdict[bool(said)],
    }


def _bright(poles: StructureFactor, point: int) -> list[float]:
    """Energies with their degenerate partners' weight."""
    energies, weights = (x[point].nan_to_num().numpy() for x in (poles.energies, poles.weights))
    together = (abs(energies[:, None] - energies) < 0.003 * energies.clip(1e-6)) @ weights
    bright = energies[(together > BRIGHT * weights.sum()) & (weights > 1e-4 * BRIGHT)]
    return bright[np.diff(bright, prepend=-np.inf) > 0.003 * bright].tolist()


def _order_misses(found: GroundState, known: Known) -> list[str]:
    inverse = np.linalg.inv(found.model.crystal.lattice.vectors).T
    images = (
        np.add(found.order.propagation_vector[:2], list(product((-1, 0, 1), repeat=2))) @ inverse
    )
    length = np.linalg.norm(images, axis=1).min() / np.linalg.norm(inverse[0])
    misses = [f"the order is {found.order}"] * bool(
        found.order.name != known.order or abs(length - known.length) > 0.01
    )
    return misses + [f"the energy is above {known.energy}"] * (
        found.energy > known.energy + SLACK * abs(found.energy)
    )


def _level_misses(
    model: Model, poles: StructureFactor, labels: list[str], known: Known
) -> list[str]:
    misses = []
    if known.waves and known.waves.of:
        found = ground_state(model := known.waves.of(), D, 4, progress=False)
        poles = Excitation(found, chi=4, second_chi=0, pairing=True).structure_factor(None, labels)
    if known.waves:
        bands = [_of_all_domains(model, known, q) for q in poles.momenta.tolist()]
        limit = known.waves.share * max(map(max, bands))
        for n, own in enumerate(bands):
            off = [x for x in _bright(poles, n)[:2] if abs(own - x).min() > limit]
            misses += [f"{x:.4g} at {labels[n]} is none of {own.round(3)}" for x in off]
    for label, value in (known.levels or {}).items():
        energy, error = (float(x[labels.index(label), 0]) for x in (poles.energies, poles.errors))
        if not abs(energy - value) <= error + 0.02 * value:
            misses.append(f"the lowest level at {label} is {energy:.4g} ± {error:.1g}, not {value}")
    return misses


def _of_all_domains(model: Model, known: Known, q: list[float]) -> np.ndarray:
    """The search may have found any domain of a cell that is longer along one vector."""
    turns, cell = [np.eye(2)], known.waves[1]
    if cell[0] != cell[1]:
        turns = [matrix for matrix, _ in cell_operations(model.crystal.lattice.vectors)]
    each = [spin_waves(model, *known.waves[:2], (*x @ q[:2], *q[2:])) for x in turns]
    return np.unique(np.concatenate(each).round(6))


def _lower_by_hand(model: Model, found: GroundState, known: Known) -> list[str]:
    crystal, misses = model.crystal, []
    for choice in known.by_hand or []:
        frame = Frame()
        if choice["frame"] != "laboratory":
            pitch = crystal.on_grid(momentum(choice["frame"], model.zone))
            frame = given_frame(crystal.terms_in, crystal.axes, pitch)
        fixed = Model._of(replace(crystal, frame=frame, cell=crystal.layout.cell, free=False), "")
        with warnings.catch_warnings(action="ignore"):
            other = ground_state(
                fixed, D, CHI, pattern=choice.get("pattern"), progress=False, max_steps=60
            )
        if other.energy < found.energy - SLACK * abs(found.energy):
            misses.append(f"{choice} has {other.energy:.6f}")
    return misses


def table(names: list[str], seeds: int, folder: Path) -> int:
    """Print it, and return the number of silently wrong magnets."""
    wrong = 0
    header("magnet", "order", "energy", "bright levels", "held against", "verdict", "seconds")
    for name, build in magnets().items():
        if names and not any(part in name for part in names):
            continue
        known = KNOWN[name]
        runs = [stored(folder, f"{name}-{n}", partial(run, build, known, n)) for n in range(seeds)]
        if not all(runs):
            continue
        first, energies = runs[0], [found["energy"] for found in runs]
        verdict = first["verdict"]
        if np.ptp(energies) > SLACK * abs(first["energy"]) or any(
            x["verdict"] == "WRONG" for x in runs
        ):
            verdict = "WRONG"
        wrong += verdict == "WRONG"
        levels = "; ".join(
            f"{label}: {', '.join(f'{x:.4g}' for x in own) or 'none'}"
            for label, own in zip(first["momenta"].split(), first["levels"], strict=True)
        )
        order = first["order"].replace(", propagation vector", "").removesuffix(" r.l.u.")
        seconds = " + ".join(f"{x:.0f}" for x in first["seconds"])
        row(known.title, order, f"{first['energy']:.6g}", levels, known.source, verdict, seconds)
        for text in dict.fromkeys(x for found in runs for x in found["misses"] + found["said"]):
            print(f"{name}: {text}", file=sys.stderr)
    return wrong


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--out", type=Path, default="runs/magnets")
    options = parser.parse_args()
    sys.exit(table(options.names, options.seeds, options.out) > 0)
