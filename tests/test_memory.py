"""The budget: what the machine has free, what a product takes, and what happens if it runs out."""

import pytest
import torch
from helpers import LiveBytes, close, noise, random_tensor

from torchpeps import PEPS, Environment, Excitation, Model, lattices, models, terms
from torchpeps.excitations.operators.effective_hamiltonian import Kernel
from torchpeps.response.channel_sums import Tally
from torchpeps.runtime import slurm
from torchpeps.runtime.machine import free_memory

CPU = torch.device("cpu")


def on_square(*lines):
    return Model.on(lattices.square(), [terms.exchange(1), *lines], frame="M")


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [models.j1j2(0.3), on_square(terms.exchange(0.1, 3), terms.exchange(0.1, 4))]
)
def test_a_block_holds_its_budget_where_nothing_is_cut_to_the_cache(model, monkeypatch):
    """That is how a GPU takes it."""
    monkeypatch.setattr("torchpeps.runtime.memory._CACHE_BYTES", 2**30)
    peps = PEPS(random_tensor(D=3, symmetric=True) * 0.3 + random_tensor(1, 3, symmetric=True))
    operators = Excitation(peps, model, 8, adjust_chi=False)._chis.main
    operators.memory = 30e6
    operators.apply((0.4, 1.3), noise(1, 162), 1e-2, Tally())  # its graphs have their own budget
    with LiveBytes() as live:
        operators.apply((0.4, 1.3), noise(8, 162), 1e-2, Tally())
    assert operators.memory / 6 < live.peak < operators.memory


def test_out_of_memory_halves_the_block(neel, monkeypatch):
    respond, sizes = Kernel.respond, []

    def tight(self, q, rows, *arguments, **options):
        sizes.append(len(rows))
        if len(rows) > 5:
            raise torch.cuda.OutOfMemoryError("CUDA out of memory")
        return respond(self, q, rows, *arguments, **options)

    monkeypatch.setattr(Kernel, "respond", tight)
    levels = Excitation(neel, models.heisenberg(), 6, second_chi=0).spectrum("X")
    close(levels.energies[0], 2.293, 1e-3)
    assert max(sizes) > 5 >= sizes[-1]


@pytest.mark.parametrize(
    ("files", "free"),
    [
        ({"proc/self/cgroup": "0::/job/step", "sys/fs/cgroup/job/memory.max": "8000"}, 8000),
        (
            {
                "proc/self/cgroup": "4:cpu,memory:/job",
                "sys/fs/cgroup/memory/job/memory.limit_in_bytes": "8000",
                "sys/fs/cgroup/memory/job/memory.usage_in_bytes": "3000",
                "sys/fs/cgroup/memory/job/memory.stat": "cache 7\ntotal_inactive_file 1000",
            },
            6000,
        ),
        (
            {
                "proc/self/limits": "Max address space  9048  unlimited",
                "proc/self/status": "VmSize: 2 kB",
            },
            7000,
        ),
    ],
)
def test_the_limits_of_a_job(tmp_path, files, free):
    for name, text in (files | {"proc/meminfo": "MemAvailable: 1000 kB"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert free_memory(CPU, tmp_path) == free


def test_a_batch_script_is_one_process_and_a_step_is_many(monkeypatch):
    for name, value in {"SLURM_NTASKS": "8", "SLURM_PROCID": "0"}.items():
        monkeypatch.setenv(name, value)
    assert slurm.tasks() == 1
    step = {"STEP_ID": "2", "STEP_TASKS_PER_NODE": "3(x2),2", "STEP_NODELIST": "gpu[07-08,11],big"}
    for name, value in step.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    monkeypatch.delenv("MASTER_ADDR", raising=False)
    assert (slurm.tasks(), slurm.tasks_on_a_node(), slurm.meeting_place()[0]) == (8, 3, "gpu07")


@pytest.mark.parametrize(
    "mistake",
    [
        lambda x: PEPS(x.peps.tensor, [[0] * 30] * 30),
        lambda x: x.dispersion(points=10**7),
        lambda x: Environment(x.peps, 10**30),
        lambda x: Excitation(x.peps, x.model, 10**30),
        lambda x: Model(plaquette=torch.ones(1).expand([16] * 8)),
        lambda x: x.structure_factor(omega=10**9),
    ],
)
def test_absurd_sizes_are_refused_before_any_work(magnons, mistake):
    with pytest.raises(ValueError, match="limit"):
        mistake(magnons)
