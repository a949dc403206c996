"""A mirror of the C4v network, as a map from one response to another."""

from torchpeps.contraction.diagrams import flip
from torchpeps.contraction.fixed_point import Fields, select
from torchpeps.geometry.grid import mirror


def mirrored(changes: Fields, axis: int) -> Fields:
    """Changes on a C4v environment, after the reflection that takes direction k to `axis` - k."""
    edges, corners = ([(axis + offset - k) % 4 for k in range(4)] for offset in (0, 1))
    return Fields(
        select(changes.corner, corners).mT,
        flip(select(changes.edge, edges)),
        select(changes.down, corners),
        select(changes.right, corners),
        mirror(select(changes.ket, edges)),
        mirror(select(changes.bra, edges)),
    )
