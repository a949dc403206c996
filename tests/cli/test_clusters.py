"""File systems without locks, Slurm's shells and limits, and a GPU's ways to run out of memory."""

import errno
import fcntl
import os
import signal
import subprocess
import sys

import pytest
import torch
from helpers import ROOT

from torchpeps.cli.main import main
from torchpeps.io.runs import locked
from torchpeps.runtime import slurm
from torchpeps.runtime.machine import free_memory
from torchpeps.runtime.memory import is_out_of_memory

JOB = ["ground-state", "--model", "ising", "--field", "5", "--D", "1", "--out"]
STEP = {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}


def set_variables(monkeypatch, variables):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)


@pytest.mark.parametrize(
    "number", [errno.ENOLCK, errno.EOPNOTSUPP, 524, errno.ENOSYS, errno.EAGAIN, errno.EACCES]
)
def test_only_a_held_lock_keeps_a_job_out(tmp_path, monkeypatch, number):
    def failing(*_):
        raise OSError(number, "no lock")

    (tmp_path / ".lock").write_text("left by a job that was killed on another node")
    monkeypatch.setattr(fcntl, "flock", failing)
    assert main([*JOB, str(tmp_path)]) == (number in (errno.EAGAIN, errno.EACCES))


def test_a_lock_has_one_holder_and_leaves_nothing(tmp_path):
    with locked(tmp_path / "lock") as first, locked(tmp_path / "lock") as second:
        assert (first, second) == (True, False)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("variables", [STEP | {"SLURM_PTY_PORT": "4000"}, {"WORLD_SIZE": "4"}])
def test_a_shell_waits_for_no_other_task(tmp_path, monkeypatch, variables):
    set_variables(monkeypatch, variables)
    monkeypatch.delattr(torch.distributed, "init_process_group")
    monkeypatch.delattr(torch.distributed, "TCPStore")
    assert (main([*JOB, str(tmp_path)]), slurm.tasks_on_a_node()) == (0, 1)


@pytest.mark.slow
def test_a_task_says_that_it_waits_and_hears_ctrl_c(tmp_path):
    variables = (
        os.environ
        | STEP
        | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "0", "PYTHONPATH": str(ROOT)}
    )
    command = [sys.executable, "-m", "torchpeps", *JOB, tmp_path]
    with subprocess.Popen(command, env=variables, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert "waiting for all 4 tasks" in process.stderr.readline()
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(1)
            process.send_signal(signal.SIGINT)
            assert process.wait(10) == -signal.SIGINT
        finally:
            process.kill()


@pytest.mark.parametrize(
    ("variables", "megabytes"),
    [
        ({"SLURM_MEM_PER_NODE": "300"}, 300),
        ({"SLURM_MEM_PER_CPU": "100", "SLURM_CPUS_ON_NODE": "4"}, 400),
        ({"SLURM_MEM_PER_NODE": "800"} | STEP, 200),
        ({"SLURM_MEM_PER_NODE": "0"}, 1010),
    ],
)
def test_slurms_memory_without_a_control_group(tmp_path, monkeypatch, variables, megabytes):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/meminfo").write_text("MemAvailable: 1024000 kB")
    (tmp_path / "proc/self/status").write_text("VmRSS: 10240 kB")
    set_variables(monkeypatch, variables)
    assert free_memory(torch.device("cpu"), tmp_path) == (megabytes - 10) * 2**20


def test_a_gpu_is_asked_by_its_index(monkeypatch):
    answers = {"current_device": lambda: 1, "mem_get_info": {1: (50, 80)}.__getitem__}
    answers |= {"memory_reserved": lambda _: 7, "memory_allocated": lambda _: 3}
    for name, answer in answers.items():
        monkeypatch.setattr(torch.cuda, name, answer)
    assert free_memory(torch.device("cuda")) == 54


def test_every_report_of_exhausted_memory_is_known():
    texts = "CUDA error: out of memory", "CUDA error: CUBLAS_STATUS_ALLOC_FAILED when", "bad shape"
    assert [is_out_of_memory(RuntimeError(text)) for text in texts] == [True, True, False]
