"""Real processes, really stopped."""

import os
import resource
import signal
import socket
import subprocess
import sys
import time

import pytest
from helpers import ROOT, close

from torchpeps import Dispersion
from torchpeps.cli.main import main

JOB = [sys.executable, str(ROOT / "scripts/dispersion.py"), "--model", "heisenberg", "--D", "2"]
JOB += ["--chi", "6", "--second-chi", "0", "--path", "G,X,M", "--points", "6", "--out"]
ENVIRONMENT = os.environ | {
    "OMP_NUM_THREADS": "1",
    "PYTHONPATH": str(ROOT),
    "GLOO_SOCKET_IFNAME": "lo",
}


def start(folder, environment=ENVIRONMENT, job=JOB, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen([*job, folder], env=environment, **pipes, **options)


def finish(process, status=0):
    output = process.communicate(timeout=200)[0]
    assert process.returncode == status, output
    assert "Traceback" not in output
    return output


def saved(folder):
    return {file: file.stat().st_mtime_ns for file in folder.glob("dispersion-momenta/*.npz")}


def wait_for(condition, process):
    while not condition():
        assert process.poll() is None, process.communicate()[0]
        time.sleep(0.01)


def energies(folder):
    return Dispersion.load(folder / "dispersion.npz").energies


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    assert main(["dispersion", *JOB[2:], str(folder)]) == 0
    return energies(folder)


@pytest.mark.slow
def test_every_kind_of_stop_ends_with_the_same_numbers(tmp_path, undisturbed):
    def full_disk():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))

    def hears_ctrl_c():  # a background job inherits that it does not
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    process = start(tmp_path)
    wait_for((tmp_path / "optimiser.npz").exists, process)
    process.kill()
    finish(process, -signal.SIGKILL)
    for stop, status in ((signal.SIGTERM, 143), (signal.SIGINT, 130), (signal.SIGKILL, -9)):
        known, process = saved(tmp_path), start(tmp_path, preexec_fn=hears_ctrl_c)
        wait_for(lambda known=known: len(saved(tmp_path)) > len(known), process)
        process.send_signal(stop)
        finish(process, status)
    known = saved(tmp_path)
    assert "cannot write" in finish(start(tmp_path, preexec_fn=full_disk), 1)
    assert main(["dispersion", *JOB[2:], str(tmp_path)]) == 0
    assert known.items() < saved(tmp_path).items()
    assert not list(tmp_path.rglob("*.part"))
    close(energies(tmp_path), undisturbed, 0)


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return str(listener.getsockname()[1])


@pytest.mark.slow
def test_torchrun_keeps_the_picture_of_a_run_that_did_not_converge(tmp_path):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2"]
    launcher += ["--master-addr", "127.0.0.1", "--master-port", free_port()]
    job = [*launcher, *JOB[1:10], "--max-steps", "2", "--q", "X", "M", "--out"]
    process = start(tmp_path, ENVIRONMENT, job)
    assert "did not converge" in process.communicate(timeout=200)[0]
    assert process.returncode != 0
    assert (tmp_path / "dispersion.png").stat().st_size > 5000


def slurm_tasks(first, second, job=JOB, **variables):
    step = {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "2", "SLURM_STEP_NUM_NODES": "1"}
    step |= {"MASTER_PORT": free_port(), **variables}
    ranks = (ENVIRONMENT | step | {"SLURM_PROCID": n} for n in "01")
    return [
        start(x, rank, job, errors="replace")
        for x, rank in zip((first, second), ranks, strict=True)
    ]


@pytest.mark.slow
def test_slurm_tasks_share_the_momenta_and_keep_other_jobs_out(tmp_path, undisturbed, capsys):
    tasks = slurm_tasks(tmp_path, tmp_path)
    wait_for((tmp_path / "optimiser.npz").exists, tasks[0])
    assert main(["dispersion", *JOB[2:], str(tmp_path)]) == 1
    assert "in use by another job" in capsys.readouterr().err
    outputs = [finish(task) for task in tasks]
    assert ["D=2" in output for output in outputs] == [True, False]
    assert len(saved(tmp_path)) == 6
    close(energies(tmp_path), undisturbed, 1e-10)


@pytest.mark.validation
def test_ranks_share_the_nodes_of_a_path(tmp_path):
    job, shared = [*JOB[:-2], "24", "--interpolate", "--out"], tmp_path / "shared"
    for task in slurm_tasks(shared, shared, job):
        finish(task)
    assert main(["dispersion", *job[2:], str(tmp_path / "alone")]) == 0
    close(energies(shared), energies(tmp_path / "alone"), 1e-8)


@pytest.mark.slow
def test_a_rank_takes_over_from_one_that_dies(tmp_path, undisturbed):
    first, second = slurm_tasks(tmp_path, tmp_path)
    wait_for(lambda: saved(tmp_path), second)
    second.kill()
    finish(second, -9)
    assert "another rank has stopped" in finish(first, 1)
    assert len(saved(tmp_path)) == 6
    close(energies(tmp_path), undisturbed, 1e-10)


@pytest.mark.slow
def test_slurm_tasks_with_folders_of_their_own_are_jobs_of_their_own(tmp_path):
    job = [*JOB[:2], "--model", "ising", "--field", "5", "--D", "1", "--q", "G", "--out"]
    tasks = slurm_tasks(tmp_path / "a", tmp_path / "b", job, PYTHONIOENCODING="cp1252")
    assert all("qx/pi" in finish(task) for task in tasks)  # and their locale has no Greek
    close(energies(tmp_path / "b"), 6, 1e-9)
