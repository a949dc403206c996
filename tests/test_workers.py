"""Worker processes end with their job, and say what happened to them."""

import os
import signal
import subprocess
import sys
import time

import psutil
import pytest
from helpers import ROOT, close

from torchpeps import Excitation

JOB = """
import signal, sys
from torchpeps import PEPS, Excitation, models
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs ignore it
excitation = Excitation(PEPS.load("heisenberg-D2"), models.heisenberg(), 8, workers=2)
try:
    excitation.dispersion("G,X,M", 2000, checkpoint=sys.argv[1], progress=False)
except (KeyboardInterrupt, ChildProcessError) as stop:
    print(type(stop).__name__, stop, flush=True)
    input()
"""


@pytest.mark.slow
@pytest.mark.parametrize("stop", ["SIGTERM", "Ctrl-C in a notebook", "a worker dies"])
def test_no_worker_outlives_its_work(tmp_path, stop):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    with psutil.Popen([sys.executable, "-c", JOB, tmp_path], env=environment, **pipes) as job:
        try:
            while not any(tmp_path.glob("q*.npz")):
                assert job.poll() is None
                time.sleep(0.1)
            workers = [x for x in job.children() if "LokyProcess" in " ".join(x.cmdline())]
            assert len(workers) == 2
            if stop == "a worker dies":
                workers[0].kill()
                assert "lack of memory" in job.stdout.readline()
            else:
                job.send_signal(signal.SIGTERM if stop == "SIGTERM" else signal.SIGINT)
            alive = psutil.wait_procs(workers, timeout=10)[1]
            assert [x for x in alive if x.status() != psutil.STATUS_ZOMBIE] == []
        finally:
            job.kill()


@pytest.mark.slow
def test_a_local_dask_cluster_serves_as_workers(paramagnet):
    from distributed import Client

    local = {
        "host": "127.0.0.1",
        "protocol": "tcp://",
        "dashboard_address": None,
        "threads_per_worker": 1,
    }
    with Client(n_workers=2, processes=False, **local) as client:
        with pytest.raises(TypeError, match="get_executor"):
            Excitation(paramagnet, chi=4, workers=client)
        shared = Excitation(paramagnet, chi=4, workers=client.get_executor()).dispersion("G,X", 4)
    close(shared.energies, Excitation(paramagnet, chi=4).dispersion("G,X", 4).energies, 1e-8)
