"""Two ground states by variPEPS, from a noisy product state down to a given energy.

It runs in variPEPS's own environment, and prints the seconds in all, those of JAX's compilation,
and the energy reached. `comparison.py` calls it.
"""

import json
import sys
import tempfile
import time

import jax
import numpy as np
import varipeps
from varipeps.expectation import Two_Sites_Expectation_Value
from varipeps.mapping.honeycomb import Honeycomb_Expectation_Value
from varipeps.peps import PEPS_Tensor, PEPS_Unit_Cell

SWAP = np.eye(4)[[0, 2, 1, 3]]
EXCHANGE = (jax.numpy.array(SWAP / 2 - np.eye(4) / 4),)
# D, χ, d, the occupied state of each tensor, the cell, the energy, and the one to reach
SEARCHES = {
    "two-sites": (
        2,
        16,
        2,
        [0, 1],
        [[0, 1], [1, 0]],
        Two_Sites_Expectation_Value(EXCHANGE, EXCHANGE),
        -0.6625,
    ),
    "honeycomb": (
        3,
        32,
        4,
        [1],
        [[0]],
        Honeycomb_Expectation_Value(EXCHANGE, EXCHANGE, EXCHANGE, 2),
        -0.5411,
    ),
}


class Reached(Exception):
    pass


def covered(intervals: list[tuple[float, float]]) -> float:
    """Compilations nest, so their durations must not simply be added."""
    total, end = 0.0, 0.0
    for first, last in sorted(intervals):
        total, end = total + max(last - max(first, end), 0), max(end, last)
    return total


def search(name: str) -> tuple[float, float, float]:
    D, chi, d, occupied, cell, model, goal = SEARCHES[name]
    config, random, compiling = varipeps.config, np.random.default_rng(0), []
    config.ctmrg_heuristic_increase_chi = config.ctmrg_heuristic_decrease_chi = False
    config.optimizer_autosave_step_count = 1

    def heard(event: str, seconds: float, **_: object) -> None:
        if "/compile/" in event:
            compiling.append((time.perf_counter() - seconds, time.perf_counter()))

    def watch(*_: object, auxiliary_data: dict, **__: object) -> None:
        if (energy := float(auxiliary_data["current_energy"])) <= goal:
            raise Reached(energy)

    tensors = []
    for state in occupied:
        tensor = 0.05 * random.normal(size=(D, D, d, D, D))
        tensor[0, 0, state, 0, 0] += 1
        tensors.append(PEPS_Tensor.from_tensor(jax.numpy.array(tensor), d, D, chi))
    jax.monitoring.register_event_duration_secs_listener(heard)
    start, unit_cell = time.perf_counter(), PEPS_Unit_Cell.from_tensor_list(tensors, cell)
    try:
        with tempfile.TemporaryDirectory() as folder:
            saving = {"autosave_filename": f"{folder}/state.hdf5", "autosave_func": watch}
            energy = float(
                varipeps.optimization.optimize_peps_network(unit_cell, model, **saving).fun
            )
    except Reached as reached:
        (energy,) = reached.args
    return time.perf_counter() - start, covered(compiling), energy


if __name__ == "__main__":
    print(json.dumps(search(sys.argv[1])))
