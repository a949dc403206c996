"""The start of a search that keeps an internal symmetry, and the charges of its bonds."""

from torchpeps import defaults
from torchpeps.groundstate.plan import Plan
from torchpeps.groundstate.simple_update import simple_update
from torchpeps.linalg.subspaces import svd
from torchpeps.symmetry.search import find_charges

_NEAR_SYMMETRY = 1e-3  # `symmetry=` projects a start that is this close


def keeping(group: str, plan: Plan, D: int) -> Plan:
    """With neutral tensors of this D as `initial`, and a landscape that they cannot leave.

    The simple update keeps every symmetry of its product state, so it chooses the charges that gain
    most. A given state of this D has chosen already.
    """
    landscape, given = plan.landscape, plan.initial
    if given is not None and given.shape[-1] == D:
        start, origin = given, "the initial state lacks it"
    else:
        spins = plan.bases[:, 0] if given is None else svd(given.flatten(2))[0][..., 0]
        start = landscape.allowed(simple_update(landscape, spins, D))
        origin = (
            f"the product state at the start breaks it, or D = {D} splits a multiplet. Pass a "
            "symmetric product state as initial, or try another D"
        )
    for tolerance in defaults.EXACT_SYMMETRY, _NEAR_SYMMETRY:
        if charges := find_charges(
            start, landscape.cell, landscape.terms.local, (group,), tolerance
        ):
            landscape = landscape._replace(charges=charges)
            return plan._replace(landscape=landscape, initial=landscape.allowed(start))
    raise no_symmetry(group, origin)


def no_symmetry(group: str, origin: str) -> ValueError:
    return ValueError(f"found no {group} symmetry to keep: the model has none, or {origin}")
