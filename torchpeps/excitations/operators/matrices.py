"""H_q and N_q as full matrices, from one linear solve for each column.

H_q pairs the ket's response to one column with the bra's to another, and the bra's response is
the ket's with the two layers swapped. K_q needs the ket's response at -q, which for real tensors
is the conjugate of that at q.
"""

import torch
from torch import Tensor

from torchpeps.contraction.fixed_point import Fields
from torchpeps.excitations.operators.effective_hamiltonian import EffectiveOperators
from torchpeps.excitations.operators.tangent_space import Sectors
from torchpeps.linalg.subspaces import Blocks
from torchpeps.response.channel_sums import Tally
from torchpeps.response.linear_step import lowered
from torchpeps.response.plane_wave import Wave
from torchpeps.response.reflection import mirrored


def whole_matrices(
    operators: EffectiveOperators,
    space: Sectors,
    accuracy: float,
    tally: Tally,
    single: bool,
    with_commutators: bool = False,
) -> list[Blocks] | None:
    """H_q, N_q and perhaps K_q of each sector, and then perhaps its rows of the commutators.

    None if the responses do not all fit the memory, or do not give the others.
    """
    with operators.halving(max(space.dimension, 2), operators.kernel(single, False, tally)):
        return by_layer_swap(operators, space, accuracy, tally, single, with_commutators)
    return None


def by_layer_swap(
    operators: EffectiveOperators,
    space: Sectors,
    accuracy: float,
    tally: Tally,
    single: bool,
    with_commutators: bool = False,
) -> list[Blocks] | None:
    if operators.with_k and operators.point.ket.is_complex():
        return None
    if len(set(space.charges)) > 1:  # the χ legs' charges are not known
        return None
    identity, kernel = space.identity(), operators.kernel(single, False, tally)
    rows, point = space.pack(identity), operators.point
    inputs = lowered(rows, kernel.step.point.ket.dtype)
    entries = 4 * len(point.cell) * sum(field[0].numel() for field in kernel.step.background[:5])
    spare = operators.memory - len(rows) * entries * inputs.element_size()
    if spare < 0 or not operators.swap.holds:
        return None
    responses = inputs.new_empty(len(rows), entries)
    shape = 1 + operators.with_k, len(identity), len(rows), len(rows)
    matrices, norms = rows.new_zeros(shape), []
    wave, stop = Wave(point, space.q), 0
    for block in operators.blocks(inputs, spare, kernel):
        start, stop = stop, stop + len(block)
        tangent, n = kernel.respond(space.q, block, accuracy, tally, norm_only=False)
        responses[start:stop] = _flattened(tangent, wave)
        cotangent = kernel.cotangent(kernel.lagrangian, space.q, tangent)
        for sectors, seen in zip(matrices, (operators.swap(cotangent), cotangent), strict=False):
            for matrix, parities in zip(sectors, space.parities, strict=True):
                part = _flattened(_in_sector(seen, parities), wave)
                matrix[start:stop, :stop] = part.conj() @ responses[:stop].mT
                matrix[:start, start:stop] = matrix[start:stop, :start].mH
        norms.append(n)
    h, *k = (
        [matrix[: len(x), : len(x)] for matrix, x in zip(sectors, identity, strict=True)]
        for sectors in matrices
    )
    found = [h, space.unpack(torch.cat(norms).to(rows), identity), *k]
    if with_commutators:
        seen = operators.swap(operators.commutators.cotangent(wave))
        parts = (_flattened(_in_sector(seen, x), wave).to(responses) for x in space.parities)
        pairs = zip(parts, identity, strict=True)
        found.append([(responses[: len(x)].conj() @ part.mT).to(rows) for part, x in pairs])
    return found


def _flattened(changes: Fields, wave: Wave) -> Tensor:
    """One row for each entry of the batch, without the bra."""
    return torch.cat([wave.join(field).transpose(0, 1).flatten(1) for field in changes[:5]], dim=1)


def _in_sector(changes: Fields, parities: dict[int, int]) -> Fields:
    for axis, sign in parities.items():
        pairs = zip(changes, mirrored(changes, axis), strict=True)
        changes = Fields(*(torch.add(field, image, alpha=sign).div_(2) for field, image in pairs))
    return changes
