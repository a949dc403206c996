"""A product state, and a spiral's pitch, that are stationary up to rounding."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from torchpeps.geometry.grid import Cell

_DIFFERENCE = 1e-5  # between the gradients that give the Hessian, which then errs by 1e-10
_FLAT = 1e-8  # a smaller curvature is that error
_ROUNDING = 2e-15  # of a gradient and of an energy
MOST_STEPS = 200
_LONGEST = 0.5  # step, in radians
_LENGTHS = 0.5 ** np.arange(16)  # shares of a step, which are all tried at once
_NEARLY_STATIONARY = 1e-5  # from a smaller gradient, a saddle is as good a goal as a minimum


Twist = Callable[[np.ndarray], np.ndarray]  # from places [..., 3] to phases [..., d, start]


class Energy(Protocol):
    """What this module needs of a `MeanField`."""

    stacked: bool

    def bases(self, spins: np.ndarray) -> np.ndarray: ...

    def batches(self, cell: Cell, twist: Twist | None) -> list[Any]: ...

    def slopes(self, batches: list[Any], spins: np.ndarray) -> tuple[np.ndarray, ...]: ...


class Stationary(NamedTuple):
    spins: np.ndarray
    energy: float
    turn: np.ndarray  # to be added to the angles of the frame
    gradient_norm: float  # by the normalised vector of a site


def twisting(moments: np.ndarray, pitches: np.ndarray) -> Twist:
    """It turns states with these moments along z by each start's pitch [start, 2 or 3]."""
    return lambda places: np.exp(
        -1j * moments[:, None] * (places[..., : pitches.shape[1]] @ pitches.T)[..., None, :]
    )


def newton(
    field: Energy,
    cell: Cell,
    spins: np.ndarray,
    leaves_saddles: bool,
    moments: np.ndarray | None = None,
    most_steps: int = MOST_STEPS,
) -> Stationary:
    """From spins [site, d]. With each state's `moments` along z, the frame turns about z too."""
    spins, turn = spins + 0j, np.zeros(3)
    angles, fixed = 0 if moments is None else 2 + field.stacked, field.batches(cell, None)

    def tried(steps: np.ndarray, flips: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The spins, energies and gradients after steps [step, (angles, flips' two parts)]."""
        sizes = np.zeros((len(steps), *flips.shape[:2]), complex)
        sizes[:, present] = np.ascontiguousarray(steps[:, angles:]).view(complex)
        vectors = spins[..., None] + np.einsum("kna,nad->ndk", sizes, flips)
        norms, batches = np.linalg.norm(vectors, axis=1, keepdims=True), fixed
        if moments is not None:
            twist = twisting(moments, turn[:angles] + steps[:, :angles])
            batches = [x._replace(turns=twist(x.places)) for x in fixed]
        slope, energies, torque = field.slopes(batches, vectors / norms)
        by_flips = np.einsum("nad,ndk->kna", flips.conj(), 2 * slope / norms)[:, present]
        by_angles = -torque[:angles].transpose(2, 0, 1) @ (
            spins[0].real if moments is None else moments
        )
        gradients = np.hstack([by_angles * len(cell), np.ascontiguousarray(by_flips).view(float)])
        return vectors / norms, energies, gradients

    for number in range(most_steps + 1):
        flips = field.bases(spins)[:, 1:]
        present = flips.any(2)
        units = _DIFFERENCE * np.eye(angles + 2 * int(present.sum()))
        _, (energy,), (gradient,) = tried(0 * units[:1], flips)
        size = float(np.linalg.norm(gradient) / len(spins) ** 0.5)
        if number == most_steps or (size < _ROUNDING and not leaves_saddles):
            break
        hessian = np.subtract(*np.split(tried(np.vstack([units, -units]), flips)[2], 2)) / (
            2 * _DIFFERENCE
        )
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        descends = leaves_saddles or size > _NEARLY_STATIONARY
        signs = np.where((curvatures < -_FLAT) & (not descends), -1, 1)
        step = -axes @ (gradient @ axes / (signs * np.hypot(curvatures, size + _FLAT / 10)))
        step *= _LONGEST / max(float(abs(step).max()), _LONGEST)
        steps = np.outer(_LENGTHS, step)
        if leaves_saddles and curvatures[0] < -_FLAT - size:
            steps = np.vstack([steps, step + np.outer(_LENGTHS, axes[:, 0]) * len(cell) ** 0.5])
        vectors, energies, gradients = tried(steps, flips)
        best = int(energies.argmin())
        if not descends or energies[best] > energy - 10 * _ROUNDING:  # then only gradients tell
            best = int(np.linalg.norm(gradients, axis=1).argmin())
            if np.linalg.norm(gradients[best]) > 0.9 * np.linalg.norm(gradient) or size < _ROUNDING:
                break
        spins, turn[:angles] = vectors[..., best], turn[:angles] + steps[best, :angles]
    spins = spins if abs(spins.imag).max() > 10 * _ROUNDING else spins.real
    return Stationary(spins, float(energy), turn, size)
