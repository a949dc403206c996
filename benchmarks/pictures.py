"""From couplings to a neutron picture with default settings: the time, and the true error.

Each path has 200 momenta. Three of them that are no nodes are solved again directly, in the whole
basis and at a larger χ. The miss is the largest distance of a bright level from those.
The later pictures are one more path, and on request slices and a powder. From D = 4 the Heisenberg
model starts from its shipped state.
"""

import time
import warnings
from argparse import ArgumentParser
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from magnets import magnets
from matplotlib import pyplot
from measure import file_stem, header, row, stored, timed

from torchpeps import PEPS, Excitation, StructureFactor, models

POINTS, CHECKED = 200, [23, 101, 170]


def miss(excitation: Excitation, found: StructureFactor, neutrons: bool, checked: int) -> float:
    """As a share of the bright bands' height, like the reported accuracy."""
    chi = 3 * excitation.chi // 2 + 1
    settings = {"pairing": excitation.pairing, "second_chi": 0, "workers": torch.get_num_threads()}
    direct = Excitation(excitation.peps, excitation.model, chi, **settings)
    points = CHECKED[-checked:]
    call = direct.neutron_intensity if neutrons else partial(direct.structure_factor, None)
    truth, misses = call(found.momenta[points].tolist(), progress=False), [0.0]
    for energies, weights, point in zip(truth.energies, truth.weights, points, strict=True):
        bright = energies[weights > 0.1 * weights.max()]
        bright = bright[:1] if excitation.peps.D > 2 else bright  # as for the reported accuracy
        misses += (
            (bright[:, None] - found.energies[point]).abs().nan_to_num(np.inf).amin(1).tolist()
        )
    # The least error of a bright pole at this D is the reported share of the bands' height.
    bright = found.weights > 0.1 * found.weights.nan_to_num().amax(1, keepdim=True)
    errors = (found.errors_from_chi + found.errors_from_interpolation)[bright]
    height = errors.min() / found.accuracy if found.accuracy else found.omega.max()
    return max(misses) / float(height)


def picture(name: str, D: int, options: Any) -> dict[str, Any]:
    start, file = time.perf_counter(), options.out / f"{file_stem(name)}-D{D}"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if neutrons := name != "Heisenberg":
            excitation = Excitation.of(magnets()[name]()[0], D, accuracy=options.accuracy)
        elif D < 4:
            excitation = Excitation.of(models.heisenberg(), D, accuracy=options.accuracy)
        else:
            peps, model = PEPS.load(f"heisenberg-D{D}"), models.heisenberg()
            excitation = Excitation(peps, model, accuracy=options.accuracy, pairing=True)
        ready, op = time.perf_counter() - start, "neutrons" if neutrons else None
        draw = (
            excitation.neutron_intensity if neutrons else partial(excitation.structure_factor, op)
        )
        found = draw(points=POINTS)
        seconds = time.perf_counter() - start
        later = [partial(draw, "G,M", POINTS)]
        if options.maps:
            zone, middle = excitation.zone(), float(found.omega.mean())
            later += [partial(zone.constant_energy, op, middle, count) for count in options.maps]
            later.append(partial(zone.powder, op, np.linspace(0.1, 3, 60)))
        more = ", ".join(f"{timed(work)[0]:.1f} s" for work in later)
    found.save(file.with_suffix(".npz"), overwrite=True)
    found.plot().figure.savefig(file.with_suffix(".png"), dpi=80)
    pyplot.close()
    with warnings.catch_warnings(action="ignore"):
        missed = miss(excitation, found, neutrons, options.check) if options.check else np.nan
    return {
        "chi": excitation.chi,
        "pairing": excitation.pairing,
        "basis": found.parameters.get("small_basis", "whole"),
        "ready": f"{ready:.0f} s",
        "total": f"{seconds:.1f} s",
        "later": more,
        "reported": f"{found.accuracy:.2%}",
        "miss": f"{missed:.2%}",
        "warnings": "; ".join(dict.fromkeys(str(x.message)[:60] for x in caught)),
    }


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="of magnets, or Heisenberg; default: all magnets")
    parser.add_argument("--D", type=int, default=2)
    parser.add_argument("--accuracy", type=float, default=0.005)
    parser.add_argument(
        "--maps", type=int, nargs="+", help="time slices of these sides, and a powder"
    )
    parser.add_argument("--check", type=int, default=len(CHECKED), help="how many momenta")
    parser.add_argument("--out", type=Path, default=Path("runs/pictures"), help="to go on from")
    options = parser.parse_args()
    header(
        "magnet",
        "χ",
        "pairing",
        "basis",
        "state and χ",
        "all",
        "later pictures",
        "reported",
        "miss",
        "warnings",
    )
    for name in options.names or magnets():
        work = partial(picture, name, options.D, options)
        row(name, *(stored(options.out, f"{name}-D{options.D}", work) or {}).values())
