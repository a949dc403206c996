"""The present code beside the release 56f488c, and beside variPEPS. Arguments pick cases by name.

Each run is a process of its own. VARIPEPS_PYTHON names the Python of an environment that has the
package `varipeps`; without it those rows are left out.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from measure import SHARED, header, row
from workloads import WORKLOADS

HERE, RELEASE = Path(__file__).resolve().parent, "56f488c"
PEERS = {"two-sites": "S·S on two sites, D = 2, χ = 16", "honeycomb": "honeycomb, D = 3, χ = 32"}


def output(*command: object, **environment: object) -> list:
    variables = os.environ | {name: str(value) for name, value in environment.items()}
    printed = subprocess.check_output(list(map(str, command)), env=variables, text=True)
    return json.loads(printed.splitlines()[-1])


def ours(name: str, package: Path, *before: str, **environment: object) -> list:
    script = HERE / "workloads.py"
    return output(*before, sys.executable, script, name, PYTHONPATH=package, **environment)


def beside_release(names: list[str]) -> None:
    header("work", RELEASE, "now", "ratio", f"result of {RELEASE}", "result now")
    archive = subprocess.check_output(["git", "archive", RELEASE, "torchpeps"], cwd=HERE.parent)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        for name in names:
            work = WORKLOADS[name]
            if work.published and not SHARED.exists():
                row(work.title, "", "", "", "", "skipped: its state is not here")
                continue
            now, result = ours(name, HERE.parent)
            then, old = ours(name, Path(folder))
            sizes = (f"{x:.3g}{work.unit}" for x in (then, now))
            row(work.title, *sizes, f"{then / now:.2g}", old, result)


def beside_varipeps(names: list[str], python: str) -> None:
    header("one core", "variPEPS", "compiling", "its energy", "ours", "our energy", "ratio")
    one_core = "taskset", "-c", str(min(os.sched_getaffinity(0)))
    for name in names:
        seconds, compiling, energy = output(*one_core, python, HERE / "peer_varipeps.py", name)
        now, result = ours(name, HERE.parent, *one_core, OMP_NUM_THREADS=1)
        times = f"{seconds - compiling:.3g} s", f"{compiling:.3g} s more"
        ratio = (seconds - compiling) / now
        row(PEERS[name], *times, f"{energy:.6f}", f"{now:.3g} s", result, f"{ratio:.2g}")


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(WORKLOADS):
        sys.exit(f"unknown cases {sorted(unknown)}; there are {', '.join(WORKLOADS)}")
    chosen = sys.argv[1:] or list(WORKLOADS)
    beside_release([name for name in chosen if name not in PEERS])
    if python := os.environ.get("VARIPEPS_PYTHON"):
        beside_varipeps([name for name in chosen if name in PEERS], python)
