"""How one product with H_q and N_q grows with χ and D, against O(D⁶χ³ + D⁸χ²)."""

import torch
from measure import best_time, header, heisenberg_state, isolated, row

from torchpeps import models
from torchpeps.contraction.network import converge
from torchpeps.contraction.terms import Terms
from torchpeps.contraction.truncation import Truncation
from torchpeps.excitations.operators.effective_hamiltonian import EffectiveOperators
from torchpeps.response.channel_sums import Tally
from torchpeps.runtime.memory import Footprint


def product(D: int, chi: int) -> tuple[float, int, float]:
    """Seconds and linear steps in double precision, and the memory estimate in GB."""
    peps, tally = heisenberg_state(D), Tally()
    tensors = peps.site_tensors().detach()
    point = converge(tensors, peps.cell, True, Truncation(chi, adjust=False), 1e-6)
    operators = EffectiveOperators(
        point, Terms.of(models.heisenberg().local, peps.cell), False, 0.7, 0
    )
    rows = torch.ones_like(tensors).flatten(1).cumsum(1).sin()
    seconds = best_time(lambda: operators.apply((0.4, 1.3), rows, 1e-4, tally), 2)
    footprint = Footprint.of(tensors.shape, symmetric=True, real=True)
    return seconds, tally.steps // 2, footprint.excitation(chi) / 1e9


if __name__ == "__main__":
    idle = isolated(product, 2, 4)[1]
    header(
        "D", "χ", "time", "steps", "ns / (D⁶χ³ + D⁸χ²)", "ns / (D⁴χ³ + D⁶χ²)", "memory", "estimate"
    )
    for D, chi in ((3, 21), (3, 46), (3, 80), (4, 23), (4, 47)):
        (seconds, steps, estimate), peak = isolated(product, D, chi)
        ours = 1e9 * seconds / (D**4 * chi**3 + D**6 * chi**2)
        sizes = f"{peak - idle:.2f} GB", f"{estimate:.2f} GB"
        row(D, chi, f"{seconds:.2f} s", steps, f"{ours / D**2:.2f}", f"{ours:.0f}", *sizes)
