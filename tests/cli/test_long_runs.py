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

JOB = [sys.executable, str(ROOT / "scripts/dispersion.py"), "--model", "heisenberg", "--D", "2"]
JOB += ["--chi", "6", "--path", "G,X,M", "--points", "6", "--out"]
ENVIRONMENT = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(ROOT)}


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
    finish(start(folder))
    return energies(folder)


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
    finish(start(tmp_path))
    assert known.items() < saved(tmp_path).items()
    assert not list(tmp_path.rglob("*.part"))
    close(energies(tmp_path), undisturbed, 0)


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return str(listener.getsockname()[1])


def test_torchrun_with_two_ranks_matches_one(tmp_path, undisturbed):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2"]
    launcher += ["--master-addr", "127.0.0.1", "--master-port", free_port()]
    output = finish(start(tmp_path, ENVIRONMENT | {"GLOO_SOCKET_IFNAME": "lo"}, launcher + JOB[1:]))
    assert output.count("momenta 3/3") == 2
    close(energies(tmp_path), undisturbed, 1e-10)


def test_a_dead_rank_loses_only_its_momentum_and_one_rank_goes_on(tmp_path, undisturbed):
    team = ENVIRONMENT | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port(), "WORLD_SIZE": "2"}
    first, second = (start(tmp_path, team | {"RANK": r, "GLOO_SOCKET_IFNAME": "lo"}) for r in "01")
    wait_for(lambda: saved(tmp_path), second)
    second.kill()
    finish(second, -9)
    assert "another rank has stopped" in finish(first, 1)
    known = saved(tmp_path)
    assert 3 <= len(known) < 6
    finish(start(tmp_path))
    assert known.items() < saved(tmp_path).items()
    close(energies(tmp_path), undisturbed, 1e-10)
