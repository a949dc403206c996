"""Optimise the states that ship with the package: those named, or all that are missing."""

import shutil
import sys
from pathlib import Path

import torchpeps
from torchpeps.cli.main import main

RECIPES = {
    "heisenberg-D2": "--model heisenberg --D 2 --chi 16",
    "heisenberg-D3": "--model heisenberg --D 3 --chi 64",
    "heisenberg-optimal-D3": "--model heisenberg --D 3 --chi 80",
    "heisenberg-D4": "--model heisenberg --D 4 --chi 48 --initial heisenberg-D2",
    **{
        f"ising-{field}-D3": f"--model ising --field {field} --D 3 --chi 24"
        for field in (2.5, 2.6, 2.7, 2.8, 2.9, 2.95, 3.0)
    },
    "ising-2.9-D4": "--model ising --field 2.9 --D 4 --chi 24 --initial ising-2.9-D3",
    "heisenberg-two-sites-D2": "--model heisenberg --D 2 --chi 16 --pattern 0,1/1,0",
    "triangular-D2": "--model triangular --D 2 --chi 16",
}

if __name__ == "__main__":
    missing = [name for name in RECIPES if name not in torchpeps.shipped_states()]
    for name in sys.argv[1:] or missing:
        if status := main(["ground-state", *RECIPES[name].split(), "--out", f"runs/{name}"]):
            sys.exit(status)
        shutil.copy(
            f"runs/{name}/state.npz", Path(torchpeps.__file__).parent / f"states/{name}.npz"
        )
