"""Rotating frames, in which a Néel state or a spiral is the same on every tensor."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from itertools import chain, product
from typing import Any, NamedTuple

import numpy as np

from torchpeps import defaults
from torchpeps.crystal.couplings import Placed
from torchpeps.geometry.grid import Cell, Position, Shift, is_full_turn
from torchpeps.geometry.momenta import Momentum
from torchpeps.models.classical.cells import find_order
from torchpeps.models.classical.mean_field import MeanField
from torchpeps.models.classical.newton import twisting
from torchpeps.models.local_terms import LocalTerms
from torchpeps.models.reflection import suits_c4v
from torchpeps.spins import multiplicity, spin_matrices, turn

_SPIRAL_GAIN = 1e-8  # a spiral must be lower by this much
X, Y, Z = np.eye(3)


class Frame(NamedTuple):
    """The state of the tensor at t is turned by `tilt`, and then about `axis` by pitch·t.

    Each layer repeats the one below it, moved by `shift` tensors and turned by `stacking` more.
    """

    pitch: Momentum = (0.0, 0.0)
    axis: np.ndarray = Y
    tilt: np.ndarray = 0 * Y  # a rotation vector
    stacking: float = 0.0
    shift: Shift = (0, 0)

    @staticmethod
    def turning(angles: Sequence[float], axis: np.ndarray) -> "Frame":
        """By these angles along x, y and perhaps across the layers."""
        return Frame(tuple(angles[:2]), axis, stacking=float(sum(angles[2:])))

    @staticmethod
    def from_record(record: Sequence[Any]) -> "Frame":
        pitch, axis, tilt, *layers = record
        frame = Frame(tuple(pitch), np.array(axis), np.array(tilt))
        return (
            frame._replace(stacking=layers[0], shift=(int(layers[1][0]), int(layers[1][1])))
            if layers
            else frame
        )

    def as_record(self) -> list[Any]:
        return list(self if self.stacking or any(self.shift) else self[:3])

    @property
    def angles(self) -> np.ndarray:
        return np.array([*self.pitch, self.stacking])

    def with_angles(self, angles: Sequence[float]) -> "Frame":
        return self._replace(pitch=tuple(map(float, angles[:2])), stacking=float(angles[2]))

    def unitary(self, spin: float, position: Position) -> np.ndarray:
        """From the frame to the laboratory."""
        angle = self.angles[: len(position)] @ position
        return turn(angle * self.axis, spin) @ turn(self.tilt, spin)

    def transfers(self, matrix: np.ndarray, spins: Sequence[float]) -> dict[int, np.ndarray]:
        """A laboratory's matrix on these spins, split by the angular momentum that it gives.

        Moved by t, the part m gains the phase exp(i·m·pitch·t) in this frame.
        """
        basis = reduce(np.kron, [turn(onto(Z, self.axis), spin) for spin in spins])
        moments = reduce(np.add.outer, [-np.arange(multiplicity(x)) for x in spins]).ravel()
        along, steps = basis.conj().T @ matrix @ basis, np.subtract.outer(moments, moments)
        return {int(m): basis @ (along * (steps == m)) @ basis.conj().T for m in np.unique(steps)}

    def parts(self, operators: np.ndarray, spin: float) -> dict[int, np.ndarray]:
        """The laboratory's operators [..., S, s] at t are Σ exp(i·m·pitch·t)·parts[m] here."""
        tilt = turn(self.tilt, spin)
        return {m: tilt.conj().T @ x @ tilt for m, x in self.transfers(operators, [spin]).items()}


class Axis(NamedTuple):
    """The model is unchanged by any rotation about it or, if it is not `continuous`, by π."""

    direction: np.ndarray
    continuous: bool
    isotropic: bool = False  # it stands for all axes


class Choice(NamedTuple):
    frame: Frame
    cell: Cell
    settled: bool  # nothing is left for the search to say about the order


class Spiral(NamedTuple):
    frame: Frame
    energy: float
    conical: bool


Build = Callable[[Frame], LocalTerms]


def symmetry_axes(couplings: list[Placed], spins: Sequence[float]) -> list[Axis]:
    """y comes first wherever it will do, since rotations about it are real."""
    commutators, flips = np.zeros((3, 3)), np.zeros(3)
    for _, matrix, sites, _ in couplings:
        own, matrix = [spins[atom] for atom, _ in sites], matrix / np.linalg.norm(matrix)
        total = reduce(_added, map(spin_matrices, own))
        changes = (total @ matrix - matrix @ total).reshape(3, -1)
        commutators += (changes.conj() @ changes.T).real
        for n, axis in enumerate((Y, X, Z)):
            flip = reduce(np.kron, [turn(math.pi * axis, spin) for spin in own])
            flips[n] += np.linalg.norm(flip @ matrix - matrix @ flip)
    sizes, directions = np.linalg.eigh(commutators)
    if sizes[-1] < defaults.ROUNDING:
        return [Axis(Y, True, isotropic=True)]
    axes = [
        Axis(x, False)
        for x, flip in zip((Y, X, Z), flips, strict=True)
        if flip < defaults.SIGN_TOLERANCE
    ]
    if sizes[0] < defaults.ROUNDING * sizes[-1]:
        direction = directions[:, 0] * np.sign(directions[np.abs(directions[:, 0]).argmax(), 0])
        axes.append(Axis(direction, True))
    return axes


def given_frame(build: Build, axes: list[Axis], pitch: Momentum) -> Frame:
    """About the axis that gives the best product state with this pitch."""
    usable = [axis for axis in axes if axis.continuous or is_collinear(pitch)]
    if not usable:
        raise ValueError(
            "the model has no axis of symmetry about which a frame could turn by that pitch"
        )
    frames = [Frame.turning(pitch, axis.direction) for axis in usable]
    terms = [build(frame) for frame in frames]
    energies = [MeanField(x / terms[0].scale).best(x.cell).energy for x in terms]
    lowest = min(energies) + defaults.SPIRAL_TIE
    return plainest(
        build, [x for x, energy in zip(frames, energies, strict=True) if energy < lowest]
    )


def exact_frame(rounded: Frame, axes: list[Axis]) -> Frame | None:
    """A stored frame with all its digits, or None if these symmetries do not allow it."""

    def near(value: Any, choices: Any) -> Any:
        close = (x for x in choices if np.allclose(x, value, 0, 10.0**-defaults.PITCH_DIGITS))
        return next(close, value)

    steps = math.tau / defaults.PITCH_GRID
    angles = [near(x, [steps * round(x / steps)]) for x in rounded.angles.tolist()]
    direction = near(rounded.axis / np.linalg.norm(rounded.axis), [x.direction for x in axes])
    allowed = (x.direction is direction and (x.continuous or is_collinear(angles)) for x in axes)
    if any(angles) and not (any(allowed) or any(x.isotropic for x in axes)):
        return None
    tilt = near(rounded.tilt, _tilts(direction))
    return Frame.turning(angles, direction)._replace(tilt=tilt, shift=rounded.shift)


def find_frame(
    build: Build, axes: list[Axis], spins: Sequence[float], by_atom: Build | None = None
) -> Choice:
    """The rotating frame or the cell that holds the best product state. `spins` are a tensor's.

    Where a tensor has several, its own mean field may want an order that classical spins do not, as
    on the kagome lattice. That is the grouping's doing, and the terms `by_atom` overrule it.
    """
    plain = build(Frame())
    scale = plain.scale
    order = find_order(MeanField(plain / scale), plain.cell)
    spirals = [best_spiral(build, axis, spins, scale) for axis in axes]
    # At a tie with a cell, quantum fluctuations favour the state that lies in one plane.
    spirals = [
        x
        for x in spirals
        if x.energy < order.given.energy - _SPIRAL_GAIN
        and x.energy < order.best.energy + defaults.SPIRAL_TIE * (-1 if x.conical else 1)
    ]
    if spirals:
        lowest = min(x.energy for x in spirals) + defaults.SPIRAL_TIE
        frame = plainest(build, [x.frame for x in spirals if x.energy < lowest])
        choice = Choice(frame, plain.cell, False)  # it may be unstable, which the search will tell
    else:
        choice = Choice(Frame(), order.best.cell, order.spiral is None)
    if by_atom and (spirals or order.gain or order.spiral):
        own = MeanField(by_atom(Frame()) / scale)
        other = MeanField(by_atom(choice.frame) / scale).best(choice.cell)
        gain = order.given.energy - spirals[0].energy if spirals else math.inf
        doubt = min(defaults.ORDER_GAIN, gain / 10)  # a weak spiral is weak for classical spins too
        if own.best(plain.cell).energy < other.energy + doubt:
            return Choice(Frame(), plain.cell, True)
    if not spirals and len(choice.cell) == 1:  # the laboratory's basis, unless another gives C4v
        tilted = plainest(build, [Frame()])
        return choice._replace(frame=tilted) if suits_c4v(build(tilted)) else choice
    return choice


def plainest(build: Build, frames: list[Frame]) -> Frame:
    """With the tilt that gives the tuned path, or else real terms, or else with none."""

    def complexity(frame: Frame) -> int:
        terms = build(frame)
        return 0 if suits_c4v(terms) else 1 + terms.is_complex

    least = 0 if any(build(x._replace(tilt=0 * Y)).has_point_group for x in frames) else 1

    options = zip(
        *([x._replace(tilt=tilt) for tilt in _tilts(x.axis)] for x in frames), strict=True
    )
    tilted = list(chain(*options))
    return next((x for x in tilted if complexity(x) == least), None) or min(tilted, key=complexity)


def _tilts(axis: np.ndarray) -> list[np.ndarray]:
    return [0 * Y, onto(Y, axis), onto(Y, Z), onto(Y, X)]


def best_spiral(
    build: Build, axis: Axis, spins: Sequence[float], scale: float, pitches: Any = None
) -> Spiral:
    """From descents at these pitches or on a grid. A tie goes to the shortest period."""
    terms = build(Frame(tilt=onto(Z, axis.direction))) / scale
    field, cell = MeanField(terms), terms.cell
    moments = moments_along_z(terms, spins)
    size, given, twist = 2 + field.stacked, pitches is not None, partial(twisting, moments)
    pitches = np.array(pitches)[:, :size] if given else _pitch_grid(axis, field.stacked)
    noise = field.noise(cell, len(pitches))
    states, energies = field.descend(
        cell, noise[0] + 1j * noise[1], defaults.PRODUCT_STEPS, twist(pitches)
    )
    best = int((energies < energies.min() + defaults.SPIRAL_TIE).argmax())
    pitch, limit = pitches[best], 10 * defaults.PRODUCT_STEPS
    state, (energy,) = field.descend(cell, states[..., best, None], limit, twist(pitch[None]))
    if axis.continuous:
        from scipy.optimize import minimize  # slow to import

        def energy_and_slope(numbers: np.ndarray) -> tuple[float, np.ndarray]:
            vectors = numbers[size:].view(complex).reshape(state.shape)
            norms = np.linalg.norm(vectors, axis=1, keepdims=True)
            slope, values, torque = field.slopes(
                field.batches(cell, twist(numbers[None, :size])), vectors / norms
            )
            return values[0], np.append(
                -torque[:size, :, 0] @ moments, (2 * slope / norms / len(cell)).ravel().view(float)
            )

        # A symmetric pitch may be a saddle, so start beside it.
        start = np.append(pitch + [0.02, 0.01, 0.03][:size], state.ravel().view(float))
        found = minimize(energy_and_slope, start, jac=True, method="BFGS", options={"gtol": 1e-9})
        if found.fun < energy - _SPIRAL_GAIN:
            pitch, energy = found.x[:size].round(defaults.PITCH_DIGITS), found.fun
    shorter = np.tile(terms.d - np.array(terms.sizes), len(cell)) / 2
    along = np.abs(moments @ np.abs(state[..., 0].T) ** 2 - shorter).max()
    conical = not is_collinear(pitch) and along > defaults.SPIRAL_TIE**0.5
    return Spiral(Frame.turning(pitch.tolist(), axis.direction), float(energy), bool(conical))


def moments_along_z(terms: LocalTerms, spins: Sequence[float]) -> np.ndarray:
    """Of each state of a site. Where atoms are the sites, those of the largest spin serve all."""
    own = [max(spins)] if len(terms.sizes) > 1 else spins
    return reduce(np.add.outer, [np.arange(spin, -spin - 1, -1) for spin in own]).ravel()


def _pitch_grid(axis: Axis, stacked: bool) -> np.ndarray:
    """By ascending period. Layers start parallel and antiparallel."""
    grid = defaults.PITCH_GRID if axis.continuous else 2
    along = [*range(grid // 2 + 1), *range(-1, -grid // 2, -1)]
    steps = product(along, along, *[[0, grid // 2]] * stacked)
    return math.tau / grid * np.array(sorted(steps, key=lambda n: -math.gcd(*n, grid)))


def is_collinear(pitch: Iterable[float]) -> bool:
    return all(is_full_turn(2 * angle) for angle in pitch)


def _added(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The total spin [3, ...] of two systems."""
    return np.kron(first, np.eye(second.shape[1])) + np.kron(np.eye(first.shape[1]), second)


def onto(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The rotation vector from one direction to another, which is not its opposite."""
    normal = np.cross(start, end)
    sine = np.linalg.norm(normal)
    return normal * math.atan2(sine, start @ end) / (sine or 1)
