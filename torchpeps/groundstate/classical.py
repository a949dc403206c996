"""The ground state at D = 1: the best product state, which needs no environment."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.environments.compatibility import model_for
from torchpeps.geometry.grid import Cell
from torchpeps.geometry.momenta import label
from torchpeps.groundstate.comparison import is_open, named_order
from torchpeps.groundstate.plan import CellChoice, best_product, requested_cell
from torchpeps.models import Model
from torchpeps.models.atom_terms import joined_on_tensors, nearest_product, split_into_atoms
from torchpeps.models.classical.candidates import Candidates
from torchpeps.models.classical.exact_order import TIE, Classical, lowest_order
from torchpeps.models.classical.mean_field import ProductState
from torchpeps.models.classical.units import are_atoms
from torchpeps.peps import PEPS
from torchpeps.results.spin_order import Order
from torchpeps.runtime.diagnostics import InstabilityWarning, StateWarning, warn

_ENTANGLED = 1e-10  # a state that misses the product of its atoms by more is not one


class ProductOptimum(NamedTuple):
    found: Classical
    others: list[Classical]  # the other plausible orders
    hopeless: str | None = None  # the complaint about a cell that is far too small

    @property
    def order(self) -> Order:
        return _order(self.found)

    @property
    def orders(self) -> list[Order]:
        return [self.order, *map(_order, sorted(self.others, key=lambda x: x.energy))]


def product_optimum(
    model: Model, initial: PEPS | None, pattern: CellChoice, leaves_saddles: bool, most_steps: int
) -> ProductOptimum:
    """With the warnings about its order."""
    turns = model._has_free_frame
    if initial is not None:
        framed = model_for(initial, model)
        cell = requested_cell(framed, initial, pattern)
        start = with_units(framed, initial.site_tensors(cell), cell, by_atom(initial, framed))
        found = Classical.near(*start, turns, leaves_saddles, most_steps)
        _warn_of_instability(found, found.instability())
        return ProductOptimum(found, [])
    model = model._by_atom(are_atoms(model))
    if not is_open(model, pattern):
        cell = requested_cell(model, None, pattern)
        state, complaint, hopeless = best_product(model, cell, pattern, from_a_state=False)
        found = Classical.near(model, state, turns, leaves_saddles, most_steps)
        if complaint:
            warn(complaint, StateWarning)
        return ProductOptimum(found, [], complaint if hopeless else None)
    candidates = Candidates(model)
    each = [
        Classical.near(x.model, x.product, turns, leaves_saddles, most_steps)
        for x in candidates.plausible
    ]
    least = min(x.energy for x in each) + TIE * model.scale
    first = next(x for x in each if x.energy < least)
    found, unstable = lowest_order(first, turns) if leaves_saddles else (first, None)
    beyond = candidates.unreachable()
    gained = (each[0].energy - found.energy) / model.scale
    if beyond and (beyond.gain > gained + defaults.SPIRAL_TIE or unstable is not None):
        warn(beyond.message, StateWarning)
    else:
        _warn_of_instability(found, unstable)
    return ProductOptimum(found, [x for x in each if x is not first])


def followed(model: Model, peps: PEPS) -> PEPS:
    """The optimum next to a state of D = 1, without any check of its order."""
    framed = model_for(peps, model)
    cell = requested_cell(framed, peps, None)
    start = with_units(framed, peps.site_tensors(cell), cell, by_atom(peps, framed))
    return as_peps(Classical.near(*start, model._has_free_frame))[0]


def classical_limit(
    model: Model, written: Model, densities: np.ndarray, cell: Cell
) -> ProductOptimum:
    """Relaxed from the tensors' density matrices [site, ket, bra], in the frame of `model`."""
    units = model._by_atom(are_atoms(written))
    start = ProductState(cell, nearest_product(densities, units.local.sizes), 0.0)
    found = Classical.near(units, start, written._has_free_frame)
    _warn_of_instability(found, found.instability())
    return ProductOptimum(found, [])


def by_atom(peps: PEPS, model: Model) -> bool:
    """Whether the units of a state of D = 1 are finer than its tensors.

    A search records them. One from before format version 4 kept each tensor whole.
    """
    crystal, record = model._written, peps.metadata
    if crystal is None or crystal.refusal:
        return crystal is not None
    if crystal.grouped or len(crystal.sizes) == 1:
        return False
    states = peps.site_tensors().flatten(1).numpy(force=True)
    product = joined_on_tensors(split_into_atoms(states, crystal.sizes), crystal.sizes)
    return bool(
        record.get("by_atom", "energy" not in record) and abs(product - states).max() < _ENTANGLED
    )


def with_units(
    model: Model, tensors: Tensor, cell: Cell, atoms: bool
) -> tuple[Model, ProductState]:
    """A state of D = 1, with the model for its units."""
    model, states = model._by_atom(atoms), tensors.flatten(1).numpy(force=True)
    spins = split_into_atoms(states, model.local.sizes) if atoms else states
    return model, ProductState(cell, spins, 0.0)


def as_peps(found: Classical) -> tuple[PEPS, Model]:
    """With the model on its tensors. The metadata tell its frame and its units."""
    model, cell = found.model._by_atom(False), found.state.cell
    tensors = torch.from_numpy(found.tensors).view(len(cell), -1, 1, 1, 1, 1)
    peps = PEPS(list(tensors), cell.site_pattern)
    if crystal := found.model.crystal:
        peps.metadata = {
            "basis": crystal.basis(),
            "angles": crystal.frame.angles.tolist(),
            "by_atom": crystal.by_atom,
        }
    return peps, model


def _order(found: Classical) -> Order:
    return named_order(found.model, found.densities, found.state.cell, found.energy)


def _warn_of_instability(found: Classical, k: np.ndarray | None) -> None:
    if k is not None:
        place = label(found.model.from_tensors(tuple(k)), found.model.zone)
        warn(
            f"the classical order is unstable at the wave vector {place} of its frame, so some "
            "spin waves are negative or imaginary. A larger pattern= may hold the true order",
            InstabilityWarning,
        )
