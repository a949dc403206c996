"""The package works when installed, away from the checkout."""

import os
import shutil
import subprocess
import sys

import pytest
from helpers import ROOT, close

from torchpeps import Dispersion

PIP = [sys.executable, "-m", "pip", "--quiet"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index"]


def run(*command, **options):
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_main_job(tmp_path, source):
    copy, site = tmp_path / "copy", tmp_path / "site"
    shutil.copytree(ROOT / "torchpeps", copy / "torchpeps", ignore=shutil.ignore_patterns("__py*"))
    for name in ("pyproject.toml", "setup.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        run(*PIP, "wheel", *OFFLINE, copy, "--wheel-dir", tmp_path)
        package = next(tmp_path.glob("*.whl"))
    else:
        git = ["git", "-C", copy, "-c", "user.name=test", "-c", "user.email=test@example.org"]
        for command in (["init"], ["add", "."], ["commit", "-m", "copy"]):
            run(*git, *command)
        package = f"git+file://{copy}"
    run(*PIP, "install", *OFFLINE, "--target", site, package)
    away = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    where = "import importlib.util as u; print(u.find_spec('torchpeps').origin)"
    assert run(sys.executable, "-c", where, **away).startswith(str(site))
    job = "dispersion --model heisenberg --state heisenberg-D2 --chi 6 --q pi,0 --out run"
    run(site / "bin/torchpeps", *job.split(), **away)
    close(Dispersion.load(tmp_path / "run/dispersion.npz").energies, 2.293, 1e-3)
    assert (site / "torchpeps/py.typed").exists()
