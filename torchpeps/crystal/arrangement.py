"""Which atoms share a tensor, and which couplings are decoupled because they fit no window."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from torchpeps import defaults
from torchpeps.crystal.couplings import Placed, merged, strength
from torchpeps.crystal.lattice import Lattice, Site, shifted
from torchpeps.crystal.layout import (
    MOST_GROUPS,
    BondClass,
    Grouping,
    Layout,
    checked_groups,
    compact_cell,
)
from torchpeps.crystal.symmetry import TYPED
from torchpeps.runtime.diagnostics import StateWarning, warn
from torchpeps.spins import multiplicity

# Of all couplings' strength. At a sixth, decoupling moves the square antiferromagnet's band by 1%.
STRONG_SHARE = 1 / 3
_CANNOT_DECOUPLE = 1e3  # the loss of a term on three or more spins: more than all pairs together
_LARGEST_PRODUCT = 256  # states of a tensor at D = 1, whose operators are still dense matrices
_SUPERCELLS = [
    [(0, 0), (1, 0)],
    [(0, 0), (0, 1)],
    [(0, 0), (1, 0), (2, 0)],
    [(0, 0), (1, 0), (0, 1), (1, 1)],
]

Groups = list[list[Site]]


class Arrangement(NamedTuple):
    layout: Layout
    lines: list[list[Placed]]  # the couplings of each line of the Hamiltonian, marked if decoupled
    loss: float  # the share of the couplings' strength that fits no window
    refusal: str | None = None  # why only D = 1 is possible


def arrange(
    lattice: Lattice, grouping: Grouping, lines: list[list[Placed]], spins: Sequence[float]
) -> Arrangement:
    """With the given grouping or else the plainest one that decouples nothing strong."""
    grouping = lattice.grouping if grouping is None else grouping
    total = sum(_strength(line, spins) for line in lines)
    classes = _bond_classes(lattice, lines, spins, total)
    choices = (
        _groupings(lattice, spins) if grouping is None else [checked_groups(lattice, grouping)]
    )
    tried = []
    for groups in choices:
        if len(groups) > MOST_GROUPS or (grouping is None and _is_too_large(groups, spins)):
            return _in_a_row(lattice, groups, lines, spins)
        _check_groups(groups, spins)
        tried.append(_arranged(Layout.of(lattice, groups, classes), lines, classes))
        if tried[-1].loss < STRONG_SHARE:
            break
    best = min(tried, key=lambda arrangement: arrangement.loss)
    decoupled = [x for line in best.lines for x in line if x.decoupled]
    if several := [x for x in decoupled if len(x.sites) > 2]:
        return best._replace(
            refusal=f"{several[0].name} reaches over more than 3×2 tensors, and only a term on two "
            "spins can be decoupled. Use D = 1, or write its main part as terms on two spins"
        )
    if (share := _strength(decoupled, spins) / (total or 1)) > STRONG_SHARE:
        names = ", ".join(dict.fromkeys(x.name for x in decoupled))
        warn(
            f"the decoupled terms are strong: {names} make up {share:.0%} of the couplings. Their "
            "quantum correlations are left out at every D, so energies are no better than in "
            "spin-wave theory. The levels' errors include an estimate",
            StateWarning,
        )
    return best


def _in_a_row(
    lattice: Lattice, groups: Groups, lines: list[list[Placed]], spins: Sequence[float]
) -> Arrangement:
    """For a cell that only spin waves can hold, which need no windows."""
    if (d := _states(groups[0], spins)) > _LARGEST_PRODUCT:
        raise ValueError(
            f"the cell's spins {list(spins)} cannot be split into equal groups of fewer than {d} "
            f"states, and the limit is {_LARGEST_PRODUCT}. Use a smaller cell or smaller spins"
        )
    offsets = [(n, 0) for n in range(len(groups))]
    layout = Layout(lattice, groups, np.eye(2, dtype=int), np.diag([len(groups), 1]), offsets)
    refusal = (
        f"only D = 1 is possible for the cell's spins {list(spins)}. A larger D needs them split "
        f"into up to {MOST_GROUPS} groups with the same spins and at most {defaults.LARGEST_d} "
        "states"
    )
    return Arrangement(layout, lines, 0.0, refusal)


def _is_too_large(groups: Groups, spins: Sequence[float]) -> bool:
    return _states(groups[0], spins) > defaults.LARGEST_d


def _arranged(layout: Layout, lines: list[list[Placed]], classes: list[BondClass]) -> Arrangement:
    lost = [each for each in classes if not all(map(layout.fits, each.couplings))]
    far = {x.sites for each in lost for x in each.couplings}

    def marked(coupling: Placed) -> Placed:
        # A term within one tensor is exact at no cost.
        inside = all(
            len({(layout.place(site)[0], site[1][2:]) for site in sites}) == 1
            for sites in layout.copies(coupling)
        )
        return coupling._replace(
            decoupled=not inside and (coupling.decoupled or coupling.sites in far)
        )

    loss = sum(each.loss for each in lost)
    return Arrangement(layout, [list(map(marked, line)) for line in lines], loss)


def _bond_classes(
    lattice: Lattice, lines: list[list[Placed]], spins: Sequence[float], total: float
) -> list[BondClass]:
    """The couplings that want a window. Those of one length and strength make a class."""
    members = defaultdict[tuple[float, ...], list[Placed]](list)
    for coupling in merged(x for line in lines for x in line if not x.decoupled):
        length = math.dist(*(lattice.cartesian(coupling.sites[n]) for n in (0, -1)))
        key = len(coupling.sites), length, strength(coupling, spins)
        members[next((x for x in members if np.allclose(x, key, TYPED, 0)), key)].append(coupling)
    return [
        BondClass(x, _strength(x, spins) / (total or 1) + _CANNOT_DECOUPLE * (len(x[0].sites) > 2))
        for x in members.values()
    ]


def _strength(couplings: list[Placed], spins: Sequence[float]) -> float:
    """In one cell. A coupling counts for each of its atoms."""
    return sum(strength(x, spins) * len(x.sites) for x in couplings)


def _groupings(lattice: Lattice, spins: Sequence[float]) -> Iterator[Groups]:
    """One cell on a tensor, and then several. A cell that is too large is split."""
    cell = compact_cell(lattice)
    if _states(cell, spins) > defaults.LARGEST_d:
        yield _split(lattice, cell, spins)
        return
    yield [cell]
    for shifts in _SUPERCELLS:
        group = [shifted(site, shift) for shift in shifts for site in cell]
        if _states(group, spins) <= defaults.LARGEST_d:
            yield [group]


def _split(lattice: Lattice, cell: list[Site], spins: Sequence[float]) -> Groups:
    """Into the fewest equal groups that fit, or else the most. Each has atoms that lie close."""
    kinds, counts = np.unique(spins, return_counts=True)

    def fits(parts: int) -> bool:
        states = math.prod(map(multiplicity, np.repeat(kinds, counts // parts).tolist()))
        return not (counts % parts).any() and states <= defaults.LARGEST_d

    parts = next(filter(fits, range(2, MOST_GROUPS + 1)), math.gcd(*counts.tolist()))
    free, groups = list(cell), [list[Site]() for _ in range(parts)]
    for group, spin in product(groups, np.repeat(kinds, counts // parts).tolist()):
        places = [lattice.cartesian(site) for site in group]
        nearest = min(
            (site for site in free if spins[site[0]] == spin),
            key=lambda site: sum(math.dist(lattice.cartesian(site), x) for x in places),
        )
        group.append(free.pop(free.index(nearest)))
    return groups


def _check_groups(groups: Groups, spins: Sequence[float]) -> None:
    if len({tuple(spins[atom] for atom, _ in group) for group in groups}) > 1:
        raise ValueError("the groups must have the same spins, in the same order")
    if (d := _states(groups[0], spins)) > defaults.LARGEST_d:
        raise ValueError(
            f"with this grouping a tensor would have d = {d} states, and the limit is "
            f"{defaults.LARGEST_d}. Leave out grouping=, and the atoms are split for you"
        )


def _states(sites: list[Site], spins: Sequence[float]) -> int:
    return math.prod(multiplicity(spins[atom]) for atom, _ in sites)
