"""The environment of every published state up to D = 4, at every χ from 8 to 40.

The script fails if one does not converge. Arguments pick files by a part of their name.
"""

import sys
import warnings

from measure import SHARED, header, row

from torchpeps import PEPS, Environment

CHECKERBOARD, REQUESTS = [[0, 1], [1, 0]], range(8, 41)
PATTERNS = {
    "AKLT-S2_2x1_biLat.in": CHECKERBOARD,
    "VBS_1x2_AB_D2.in": [[0], [1]],
    "j2_0.55_D2_2x1.json": [[0, 1]],
    "j3_field_D3.json": CHECKERBOARD,
    "triangular_3site_D3.json": [[0, 1, 2], [2, 0, 1], [1, 2, 0]],
    "triangular_4site_D3.json": [[0, 1], [2, 3]],
}


def check(name: str, peps: PEPS) -> int:
    """Print one row, and return the number of failures."""
    failed, falls, steps = [], [], []
    for chi in REQUESTS:
        environment = Environment(peps, chi)
        failed += [chi] * (not environment.converged)
        falls.append(chi - environment.chi)
        steps.append(environment.steps)
    path = "C4v" if peps.symmetric else "general"
    row(name, path, max(falls), f"{min(steps)} to {max(steps)}", failed or "none")
    return len(failed)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the results tell
    header("state", "path", "largest fall of χ", "steps", "not converged at")
    failures = 0
    for file in sorted((SHARED / "states").rglob("*")):
        wanted = any(part in file.name for part in sys.argv[1:] or [""])
        if wanted and file.suffix in (".json", ".in", ".npz"):
            try:
                peps = PEPS.load(file, PATTERNS.get(file.name))
            except ValueError:
                print(f"{file.name}: not a dense state", file=sys.stderr)
                continue
            failures += check(file.name, peps) if peps.D <= 4 else 0
    sys.exit(failures > 0)
