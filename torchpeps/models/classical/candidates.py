"""The orders that are close enough in mean field for quantum fluctuations to decide between them.

Energies are per tensor, in units of the model's scale.
"""

import math
from collections.abc import Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from torchpeps import defaults
from torchpeps.geometry.grid import Cell
from torchpeps.geometry.momenta import label
from torchpeps.models.atom_terms import joined_on_tensors, split_into_atoms
from torchpeps.models.classical.cells import (
    distinct_multiples,
    find_order,
    instability,
    wave_pattern,
)
from torchpeps.models.classical.frames import Frame, best_spiral, is_collinear, plainest
from torchpeps.models.classical.mean_field import MeanField, ProductState
from torchpeps.models.classical.waves import Waves
from torchpeps.models.model import Model

# Times the root of a product state's variance: how far above the lowest it may lie and still win.
# For the Néel state of spins 1/2 that is two thirds of all that fluctuations gain.
_REACH = 0.15
_MOST_SMALL, _MOST_LARGE = 5, 2  # candidates on up to twice the model's own cell, and beyond
_MOST_WAVES = 12  # a flat band would suggest every cell
_LONGEST_PERIOD = math.isqrt(defaults.LARGEST_PATTERN)
_SAME_STATE = 1e-5  # two product states whose bonds differ by less are one
_PHASES = 0.1 + math.pi / 6 * np.arange(3)  # at which a wave starts; none is a node
_WAVE_PERIOD = 240


class Candidate(NamedTuple):
    model: Model  # in this order's frame
    product: ProductState
    variance: float
    signature: np.ndarray  # the same for states that a symmetry of the grid or of the spins relates

    @staticmethod
    def of(model: Model, field: MeanField, product: ProductState) -> "Candidate":
        variance, by_shape = field.variance(product), dict[tuple[int, ...], list[float]]()
        for places, energy in field.term_energies(product):
            by_shape.setdefault(tuple(np.subtract(places, places[0]).flat), []).append(energy)
        means = sorted(sum(energies) / len(product.cell) for energies in by_shape.values())
        return Candidate(model, product, variance, np.array([variance, *means]))

    @property
    def optimistic_energy(self) -> float:
        return self.product.energy - _REACH * math.sqrt(self.variance * self.model.spins_per_tensor)

    def equals(self, other: "Candidate") -> bool:
        alike = self.signature.shape == other.signature.shape
        return alike and bool(abs(self.signature - other.signature).max() < _SAME_STATE)

    def ties_in_one_cell(self, other: "Candidate") -> bool:
        """Then one descent can reach both."""
        first, second = (
            (x.model.crystal and x.model.crystal.basis(), x.product.cell.site_pattern)
            for x in (self, other)
        )
        return (
            first == second
            and abs(self.product.energy - other.product.energy) < defaults.SPIRAL_TIE
        )


class Unreachable(NamedTuple):
    """An order that mean field prefers, and that none of the candidates holds."""

    gain: float  # over the lowest candidate, as far as it is known
    message: str


class Candidates:
    """Those of a model whose frame or cell the user has left open."""

    def __init__(self, model: Model) -> None:
        self._model, self._crystal, self.waves = model, model.crystal, Waves.of(model)
        self._free = self._crystal is not None and self._crystal.free
        self._field = MeanField(model.local / model.scale)
        if self._crystal and self._crystal.settled:
            self._first, self._unstable = self._field.best(model.cell), None
        else:
            _, self._first, self._unstable = find_order(self._field, model.cell)

    @cached_property
    def plausible(self) -> list[Candidate]:
        """By ascending energy. If mean field leaves no doubt there is only one."""
        distinct = [Candidate.of(self._on(None, self._first.cell), self._field, self._first)]
        for new in self._others():
            if not any(old.equals(new) or old.ties_in_one_cell(new) for old in distinct):
                distinct.append(new)
        distinct.sort(key=lambda x: round(x.product.energy / defaults.SPIRAL_TIE))
        limit = distinct[0].product.energy + defaults.SPIRAL_TIE
        small = [x for x in distinct if len(x.product.cell) <= 2 * len(self._model.local.cell)]
        # A larger cell gains at a small D just by having more tensors, so mean field must want it.
        large = [
            x for x in distinct if x.product.energy <= limit and not any(x is y for y in small)
        ]
        kept = [x for x in small if x.optimistic_energy <= limit][:_MOST_SMALL] + large[
            :_MOST_LARGE
        ]
        return [x for x in distinct if any(x is y for y in kept)]

    def unreachable(self) -> Unreachable | None:
        best = self.plausible[0]
        unstable = self._unstable
        if best.product is not self._first:
            unstable = instability(MeanField(best.model.local / best.model.scale), best.product)
        if unstable is not None and best.model.crystal:
            unstable = best.model.crystal.on_lattice(unstable)
        gain, q = 0.0, None if self.waves is None else self.waves.lowest()
        if q is not None and (q[2] or not is_collinear(q[:2])):
            gain = self._classical_energy(best) - self._wave_energy(q)
        if gain > defaults.SPIRAL_TIE and q is not None:
            place = tuple((q[: len(self._model.zone.vectors)].round(3) + 0.0).tolist())
            cause = f"an order with the wave vector {label(place, self._model.zone)} is lower"
        elif unstable is not None:
            cause = (
                f"the best order is unstable at the wave vector {label(unstable, self._model.zone)}"
            )
        else:
            return None
        message = f"in mean field {cause}, and no small cell or rotating frame holds it. "
        rotation = ". If the model has an axis of symmetry, rotation= or Model.on is cheaper"
        return Unreachable(
            max(gain, 0), message + self._advice(best, q) + rotation * (not self._crystal)
        )

    @cached_property
    def _laboratory(self) -> MeanField:
        return self._field_in(Frame()) if self._free else self._field

    def _field_in(self, frame: Frame) -> MeanField:
        assert self._crystal
        return MeanField(self._crystal.terms_in(frame) / self._model.scale)

    def _on(self, frame: Frame | None, cell: Cell) -> Model:
        if not (self._crystal and self._free):
            return self._model
        return self._model._in_frame(frame or self._crystal.frame, cell)

    def _others(self) -> Iterator[Candidate]:
        """Frames come first, for they hold on one tensor what would take a cell of several."""
        if self.waves is None:
            return
        minima = self.waves.minima()
        twisted = not all(is_collinear(q[:2]) for q in [*minima, self.waves.lowest()])
        periods = range(1, defaults.LARGEST_CELL + 1)
        waves = self.waves.commensurate(periods, twisted)
        collinear = [q for q in waves if is_collinear(q[:2])]
        longer = [q for q in waves if not is_collinear(q[:2])]
        if self._model.spins_per_tensor > len(self._field.sizes) and collinear:
            # Several spins on a tensor can favour a larger cell by themselves, as on the kagome
            # lattice. It counts only if classical spins prefer it too.
            limit = self.waves.energies(collinear[0]) * (1 + defaults.SPIRAL_TIE)
            longer = [q for q in longer if self.waves.energies(q) < limit]
        if self._free:
            spirals = [q for q in minima if not is_collinear(q)][:_MOST_SMALL]
            yield from self._frames(collinear, spirals)
        for q in collinear + longer[:_MOST_WAVES]:
            yield from self._cells(q, defaults.LARGEST_CELL)
        if len([q for q in collinear if q[:2].any()]) > 1:  # two such waves can coexist
            for cell in distinct_multiples(self._model.local.cell, [[[0, 1], [2, 3]]]):
                state = self._laboratory.best(cell)
                if state.energy < self._first.energy - defaults.ORDER_GAIN:
                    yield Candidate.of(self._on(Frame(), cell), self._laboratory, state)

    def _frames(
        self, collinear: list[np.ndarray], spirals: list[np.ndarray]
    ) -> Iterator[Candidate]:
        crystal, scale = self._crystal, self._model.scale
        assert crystal
        cell = crystal.layout.cell
        for axis in crystal.axes:
            pitches = [crystal.on_grid(tuple(q)) for q in collinear]
            frames = [Frame.turning(x, axis.direction) for x in pitches if is_collinear(x)]
            for q in spirals * axis.continuous:
                both = [crystal.on_grid(tuple(sign * q)) for sign in (1, -1)]
                frames.append(
                    best_spiral(crystal.terms_in, axis, crystal.tensor_spins, scale, both).frame
                )
            for frame in frames:
                if np.array_equal(frame.angles, crystal.frame.angles) and len(
                    self._first.cell
                ) == len(cell):
                    continue
                model = self._on(plainest(crystal.terms_in, [frame]), cell)
                field = MeanField(model.local / scale)
                yield Candidate.of(model, field, field.best(cell))

    def _cells(self, q: np.ndarray, longest: int) -> Iterator[Candidate]:
        """The lowest state that grows out of a wave and keeps its period, in the laboratory."""
        assert self.waves
        own, k = self._model.local.cell, np.array(self._on_grid(q))
        whole = (n for n in range(1, longest + 1) if is_collinear(n * k[:2] / 2))
        if (period := next(whole, None)) is None:
            return
        if math.lcm(period, own.width) * math.lcm(period, own.height) > defaults.LARGEST_PATTERN:
            return
        if len(cell := own.joined(Cell(wave_pattern(k, period)))) > max(longest, 2 * len(own)):
            return
        frame, field = Frame(), self._laboratory
        if self._free and field.stacked:  # a layer is moved so that it lags by the wave's phase
            lags = [abs(np.exp(1j * k[:2] @ x) - np.exp(1j * k[2])) for x in cell.positions]
            frame = Frame(shift=cell.positions[int(np.argmin(np.round(lags, 9)))])
            field = self._field_in(frame)
        starts = np.concatenate([self.waves.spins(q, x, _PHASES) for x in cell.positions])
        spins, energies = field.descend(cell, starts, defaults.PRODUCT_STEPS)
        state = field.relaxed(cell, spins[..., energies.argmin()])
        if _has_whole_period(state, own):
            # Of equal states the plain search finds the real one, if there is one.
            plain = field.best(cell)
            found = [Candidate.of(self._on(frame, cell), field, x) for x in (plain, state)]
            yield found[0 if found[0].equals(found[1]) else 1]

    def _on_grid(self, q: np.ndarray) -> tuple[float, ...]:
        return (*self._model.on_tensors(tuple(q[:2])), q[2])

    def _wave_energy(self, q: np.ndarray) -> float:
        """That of atoms that follow the nearest wave of a long period."""
        assert self.waves
        if self._crystal and not self._free:  # the wave is not in this frame
            return math.inf
        step = math.tau / _WAVE_PERIOD
        phases = _PHASES[0] + step * np.arange(_WAVE_PERIOD)
        spins = partial(self.waves.spins, step * np.rint(q / step), phases=phases)
        return self._laboratory.mean_energy(self._model.local.cell, spins)

    def _classical_energy(self, best: Candidate) -> float:
        """With no entanglement between the atoms of a tensor, which a wave lacks too."""
        crystal, cell = best.model.crystal, best.product.cell
        if not crystal or crystal.by_atom or len(crystal.sizes) == 1:
            return best.product.energy
        field = MeanField(crystal.atom_terms_in(crystal.frame) / best.model.scale)
        state = field.relaxed(cell, split_into_atoms(best.product.spins + 0j, crystal.sizes))
        spins = joined_on_tensors(state.spins, crystal.sizes)
        overlaps = abs((spins.conj() * best.product.spins).sum(1)) ** 2
        # A singlet overlaps with classical spins by 1/2, and no wave of theirs says much about it.
        return state.energy if overlaps.min() > 2 / 3 else best.product.energy

    def _advice(self, best: Candidate, q: np.ndarray | None) -> str:
        """A longer pattern is named only if a product state on it is lower."""
        if q is not None and self.waves:
            for period in sorted(
                range(defaults.LARGEST_CELL + 1, _LONGEST_PERIOD + 1), key=lambda n: _miss(q, n)
            )[:2]:
                near = np.append(np.rint(q[:2] * period / math.tau) * math.tau / period, q[2])
                for found in self._cells(near, _LONGEST_PERIOD):
                    if found.product.energy < best.product.energy - defaults.SPIRAL_TIE:
                        return _pattern_advice(self._on_grid(near), found, self._free)
            if q[2] and is_collinear(q[:2]):
                return (
                    "To let neighbouring layers differ, double the lattice's third vector and list "
                    "the atoms of both layers"
                )
        return (
            f"Patterns of up to {_LONGEST_PERIOD} sites in a row do not gain either, so the result "
            "describes a nearby commensurate order"
        )


def _miss(q: np.ndarray, period: int) -> float:
    """How far the nearest wave of a period is from q, with a slight preference for short ones."""
    steps = q[:2] * period / math.tau
    return float(np.linalg.norm(steps - np.rint(steps)))


def _pattern_advice(k: tuple[float, ...], found: Candidate, rotating: bool) -> str:
    cell = found.product.cell
    period = math.lcm(cell.width, cell.height)
    a, b = (round(angle * period / math.tau) % period for angle in k[:2])
    rows = f"[[({a} * x - {b} * y) % {period} for x in range({period})] for y in range({period})]"
    frame = ', and write the model with frame="laboratory"' * rotating
    return f"A cell of {len(cell)} tensors comes closer: pass pattern={rows}{frame}"


def _has_whole_period(state: ProductState, own: Cell) -> bool:
    """Whether no translation that keeps the model's cell keeps the state too."""
    cell, spins = state.cell, state.spins.reshape(len(state.cell), -1, state.spins.shape[1])
    shifts = [x for x in cell.positions if any(x) and own.site(*x) == own.site(0, 0)]
    moved = (spins[[cell.site(*np.add(x, shift)) for x in cell.positions]] for shift in shifts)
    return all(abs((spins.conj() * other).sum(2)).min() < 1 - _SAME_STATE for other in moved)
