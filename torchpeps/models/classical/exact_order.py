"""The lowest product state up to rounding: with its pitch, and past its instabilities."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from torchpeps import defaults
from torchpeps.models.atom_terms import joined_on_tensors
from torchpeps.models.classical.cells import cell_for_wave, momentum_grid
from torchpeps.models.classical.frames import (
    Frame,
    Z,
    is_collinear,
    moments_along_z,
    onto,
    plainest,
)
from torchpeps.models.classical.mean_field import MeanField, ProductState
from torchpeps.models.classical.newton import MOST_STEPS, newton
from torchpeps.models.classical.quadratic_form import QuadraticForm
from torchpeps.models.classical.waves import Waves
from torchpeps.models.model import Model
from torchpeps.spins import on_factor, turn

TIE = 1e-13  # in the model's scale: an order must be lower by more than rounding
_UNSTABLE = 1e-10  # a more negative curvature is not rounding
_COMMENSURATE = 1e-7  # radians: a pitch this close to a short period has that period
_MOST_CHANGES = 3  # of the order, each after an instability


class Classical(NamedTuple):
    """A stationary product state. Energies are per tensor, in units of its model's scale."""

    model: Model  # in the state's frame, and perhaps by atom
    state: ProductState
    gradient_norm: float

    @staticmethod
    def near(
        model: Model,
        state: ProductState,
        turns: bool,
        leaves_saddles: bool = True,
        most_steps: int = MOST_STEPS,
    ) -> "Classical":
        """If the frame `turns`, a spiral's pitch is optimised too."""
        crystal = model.crystal
        if turns and crystal and not is_collinear(crystal.frame.angles):
            frame, upright = crystal.frame, crystal.frame._replace(tilt=onto(Z, crystal.frame.axis))
            terms = crystal.terms_in(upright) / model.scale
            moments = moments_along_z(terms, crystal.tensor_spins)
            start = _retilted(model, state, frame, upright)
            spins, _, change, _ = newton(
                MeanField(terms), *start[:2], leaves_saddles, moments, most_steps
            )
            angles, step = frame.angles + change, math.tau / defaults.PITCH_GRID
            nearest = step * np.rint(angles / step)
            angles = np.where(abs(angles - nearest) < _COMMENSURATE, nearest, angles)
            state = _retilted(model, state._replace(spins=spins), upright, frame)
            model = model._in_frame(frame.with_angles(angles.tolist()), state.cell)
        field = MeanField(model.local / model.scale)
        spins, energy, _, gradient_norm = newton(
            field, *state[:2], leaves_saddles, None, most_steps
        )
        return Classical(model, ProductState(state.cell, spins, energy), gradient_norm)

    @property
    def energy(self) -> float:
        """Per tensor, in the model's unit."""
        return self.state.energy * self.model.scale

    @property
    def tensors(self) -> np.ndarray:
        """The state of each tensor, as [site, d]."""
        return joined_on_tensors(self.state.spins, self.model.local.sizes)

    @property
    def densities(self) -> np.ndarray:
        """Those of the tensors, as [site, bra, ket]."""
        states = self.tensors
        return states.conj()[:, :, None] * states[:, None]

    def instability(self) -> np.ndarray | None:
        """The momentum (kx, ky, kz) of the most negative curvature, which may lie off any grid."""
        from scipy.optimize import minimize  # slow to import

        field = MeanField(self.model.local / self.model.scale)
        form, grid = QuadraticForm.of(field, self.state), momentum_grid(field, self.state.cell)
        curvatures, size = form.curvatures(grid), 2 + field.stacked
        softest = grid[(curvatures < curvatures.min() + _UNSTABLE).argmax()]
        if curvatures.min() < -_UNSTABLE:
            return softest
        if curvatures.min() > defaults.ORDER_GAIN**0.5:
            return None
        found = minimize(
            lambda k: form.curvatures(k[None])[0],
            softest[:size],
            method="Nelder-Mead",
            options={
                "initial_simplex": softest[:size] + 0.05 * np.eye(size + 1, size, -1),
                "xatol": 2e-3,
                "fatol": math.inf,
            },
        )
        return np.pad(found.x, (0, 3 - size)) if found.fun < -_UNSTABLE else None


def lowest_order(found: Classical, turns: bool) -> tuple[Classical, np.ndarray | None]:
    """From the best of the candidates, the order that its instabilities lead to, and what is left.

    If the frame `turns`, it may become another.
    """
    for _ in range(_MOST_CHANGES):
        if (k := found.instability()) is None:
            return found, None
        limit = found.state.energy - TIE
        lower = [x for x in _modulated(found, k, turns) if x.state.energy < limit]
        if not lower:
            return found, k
        least = min(x.state.energy for x in lower) + TIE
        found = next(x for x in lower if x.state.energy < least)
    return found, found.instability()


def _modulated(found: Classical, k: np.ndarray, turns: bool) -> Iterator[Classical]:
    """The states in the frames and the cell that hold a wave with this momentum."""
    model, (cell, spins, _), crystal = found.model, found.state, found.model.crystal
    if crystal and turns:
        own, pitches = crystal.layout.cell, [crystal.frame.angles + k, crystal.frame.angles - k]
        if (waves := Waves.of(model)) and len(cell) == len(own):
            pitches.append(np.array(crystal.on_grid(tuple(waves.lowest()))))
        for axis in crystal.axes:
            for pitch in (x for x in pitches if axis.continuous or is_collinear(x)):
                frame = plainest(crystal.terms_in, [Frame.turning(pitch.tolist(), axis.direction)])
                other = model._in_frame(frame, own)
                yield Classical.near(other, MeanField(other.local / other.scale).best(own), turns)
    with suppress(ValueError):  # a pattern beyond the limit
        if len(larger := cell_for_wave(cell, tuple(k))) > len(cell):
            tiled = spins.reshape(len(cell), -1)[[cell.site(*x) for x in larger.positions]]
            state = ProductState(larger, tiled.reshape(-1, spins.shape[1]), 0.0)
            other = model._in_frame(crystal.frame, larger) if crystal else model
            yield Classical.near(other, state, turns)


def _retilted(model: Model, state: ProductState, old: Frame, new: Frame) -> ProductState:
    """The same state in a frame with another tilt."""
    crystal, spins = model.on_lattice("a tilt"), state.spins + 0j
    count = len(crystal.sizes)
    for n, (spin, size) in enumerate(zip(crystal.tensor_spins, crystal.sizes, strict=True)):
        change = turn(new.tilt, spin).conj().T @ turn(old.tilt, spin)
        if crystal.by_atom:
            spins[n::count, :size] = spins[n::count, :size] @ change.T
        else:
            spins = spins @ on_factor(change, n, crystal.sizes).T
    return state._replace(spins=spins)
