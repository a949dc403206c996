"""What srun tells its tasks. A batch script has such variables too, but is one process."""

import os
import re
import zlib

_FIRST_SPECIAL_STEP = 2**32 - 16  # those of the batch script and of an interactive shell


def tasks() -> int:
    if "SLURM_PTY_PORT" in os.environ:  # a shell from srun --pty, whose other tasks run no command
        return 1
    step = os.environ.get("SLURM_STEP_ID", os.environ.get("SLURM_STEPID", ""))
    in_step = step.isdigit() and int(step) < _FIRST_SPECIAL_STEP
    count = os.environ.get("SLURM_STEP_NUM_TASKS", os.environ.get("SLURM_NTASKS") if in_step else 1)
    return int(count or 1) if "SLURM_PROCID" in os.environ else 1


def tasks_on_a_node() -> int:
    """The most that any has. Slurm writes them as "4(x2),3"."""
    if "SLURM_PTY_PORT" in os.environ:
        return 1
    counts = re.findall(r"(?:^|,)(\d+)", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    return max(map(int, counts), default=tasks())


def memory_of_a_node() -> int | None:
    """The job's, in bytes, if it has asked for an amount."""
    per_node, per_cpu, cpus = (
        int(text) if (text := os.environ.get(f"SLURM_{name}", "")).isdigit() else 0
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    cpus = cpus or int(os.environ.get("SLURM_CPUS_PER_TASK", 1)) * tasks_on_a_node()
    return 2**20 * (per_node or per_cpu * cpus) or None


def meeting_place() -> tuple[str, int]:
    """The step's first node and a port of its own, or else MASTER_ADDR and MASTER_PORT."""
    nodes = os.environ.get("SLURM_STEP_NODELIST", os.environ.get("SLURM_JOB_NODELIST", ""))
    first = re.sub(r"\[(\d+)[^]]*]", r"\1", nodes).split(",")[0]
    alone = os.environ.get("SLURM_STEP_NUM_NODES", os.environ.get("SLURM_NNODES")) == "1"
    step = " ".join(os.environ.get(name, "") for name in ("SLURM_JOB_ID", "SLURM_STEP_ID"))
    return (
        os.environ.get("MASTER_ADDR", first if first and not alone else "127.0.0.1"),
        int(os.environ.get("MASTER_PORT", 20000 + zlib.crc32(step.encode()) % 10000)),
    )
