"""The laboratory's operators and momenta, translated into the frame of a model."""

import cmath
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpeps.checks import Array, as_operator, one_of
from torchpeps.lattice import Cell
from torchpeps.models import Model, spin_operators
from torchpeps.momenta import Momentum
from torchpeps.results.levels import Levels, weights_of

_SPIN_NAMES = ("Sx", "Sy", "Sz")


class Probe(NamedTuple):
    """One operator on each site of the cell, at the momentum q + (shift, shift)."""

    operators: Tensor
    shift: float

    def momentum(self, q: Momentum) -> Momentum:
        if self.shift == 0:
            return q
        return math.remainder(q[0] + self.shift, math.tau), math.remainder(
            q[1] + self.shift, math.tau
        )


def probes(op: Array, model: Model, cell: Cell) -> list[Probe]:
    """Probes whose structure factors add up to that of the laboratory's operator.

    `op` is a matrix, "Sx", "Sy" or "Sz", or None for the sum over these three.
    """
    if op is None:
        return [probe for name in _SPIN_NAMES for probe in probes(name, model, cell)]
    if isinstance(op, str):
        op = spin_operators((model.d - 1) / 2)[_SPIN_NAMES.index(one_of(op, "op", *_SPIN_NAMES))]
    op = as_operator(op, "op", 1, model.d).to("cpu", torch.complex128)
    if not op.any():
        raise ValueError("op is zero")
    images = [op]  # on the sites with x + y = 0, 1, ..., up to the rotation's period
    for _ in range(1, model.rotation_period):
        assert model.rotation is not None
        images.append(model.rotation.to(op).mH @ images[-1] @ model.rotation.to(op))
    found: list[Probe] = []
    for m, part in enumerate(torch.fft.fft(torch.stack(images), dim=0, norm="forward")):
        if part.norm() > 1e-12 * op.norm():
            _add(found, part, math.tau * m / len(images), cell)
    return found


def poles_of(parts: list[Probe], levels: list[Levels]) -> Tensor:
    """Rows of energy, error and weight by energy, from the levels that each probe sees."""
    weights: dict[Levels, Tensor] = {}
    for probe, found in zip(parts, levels, strict=True):
        weights[found] = weights_of(found, probe.operators) + weights.get(found, 0)
    table = torch.cat([torch.stack([x.energies, x.errors, w], 1) for x, w in weights.items()])
    return table[table[:, 0].argsort()]


def _add(found: list[Probe], part: Tensor, shift: float, cell: Cell) -> None:
    """Momenta that the cell folds onto each other interfere, and so share one probe."""
    translations = [x + y for x, y in cell.translations()]
    for probe in found:
        offset = shift - probe.shift
        if all(abs(math.remainder(offset * steps, math.tau)) < 1e-9 for steps in translations):
            for operator, (x, y) in zip(probe.operators, cell.positions, strict=True):
                operator.add_(cmath.exp(1j * offset * (x + y)) * part)
            return
    found.append(Probe(part.repeat(len(cell), 1, 1), shift))
