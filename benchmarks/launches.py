"""What a GPU pays for beside arithmetic: launches, factorisations, and waits for the host.

They are counted on the CPU, with blocks as large as a GPU takes them. None may grow with the
columns of a block or the momenta of a batch.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
from measure import header, row
from torch.utils._python_dispatch import TorchDispatchMode

from torchpeps import PEPS, Excitation, models
from torchpeps.response.channel_sums import Tally

# The host needs a value or a shape from these, and the factorisations check their own success.
_WAITING = {"_local_scalar_dense", "nonzero", "equal", "_unique2", "_linalg_check_errors"}
_FACTORISING = "eig", "svd", "cholesky", "_qr", "lu_factor", "inv"


class Counts(NamedTuple):
    launches: int
    factorisations: int
    waits: int


class _Counting(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.names: list[str] = []

    def __torch_dispatch__(self, function: Any, _: Any, arguments: Any = (), options: Any = None):
        if not (function.is_view or "empty" in function.__name__ or "view" in function.__name__):
            self.names.append(function.__name__.split(".")[0])
        return function(*arguments, **options or {})


def counted(work: Callable[[], Any]) -> Counts:
    with _Counting() as mode:
        work()
    factorising = [x for x in mode.names if "linalg" in x and any(y in x for y in _FACTORISING)]
    checking = [x for x in factorising if "eig" in x or "svd" in x]
    waits = sum(x in _WAITING for x in mode.names) + len(checking)
    return Counts(len(mode.names), len(factorising), waits)


if __name__ == "__main__":
    header("work", *Counts._fields)
    states = {"heisenberg-D2": models.heisenberg(), "triangular-D2": models.triangular()}
    with mock.patch("torchpeps.runtime.memory._CACHE_BYTES", 2**30):
        for name, model in states.items():
            excitation = Excitation(PEPS.load(name), model, accuracy=0.02, pairing=True, workers=1)
            operators, zone = excitation._chis.main, excitation.zone()
            one = torch.ones(1, 32, dtype=torch.float64).cumsum(1).cos()
            one = one if operators.point.symmetric else one + 0j
            for columns in 8, 64:
                rows = one.repeat(columns, 1)
                product = partial(operators.apply, (0.4, 1.3), rows, 1e-4, Tally())
                row(f"{name}: a product with {columns} columns", *counted(product))
            for count in 8, 512:
                momenta = np.random.default_rng(0).uniform(0.3, 1.8, (count, 2)).tolist()
                row(
                    f"{name}: the poles of {count} momenta",
                    *counted(partial(zone.dispersion, momenta)),
                )
