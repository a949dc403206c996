"""Probes on several sites, as in Raman scattering: terms with a momentum, and their amplitudes."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.contraction.bond_gauge import transformed
from torchpeps.contraction.fixed_point import FixedPoint
from torchpeps.contraction.terms import Terms
from torchpeps.crystal.couplings import Coupling
from torchpeps.crystal.lattice import layer_of, shifted
from torchpeps.excitations.observables.probes import folded
from torchpeps.geometry import shapes
from torchpeps.geometry.grid import Cell, Position
from torchpeps.geometry.momenta import Momentum
from torchpeps.models import Model
from torchpeps.models.local_terms import LocalTerms, Matrix, collected, tidy
from torchpeps.response.channel_sums import Tally
from torchpeps.response.derivatives import linearise
from torchpeps.response.lagrangian import wave_gradient
from torchpeps.response.linear_step import LinearStep
from torchpeps.results.levels import Levels

Gradient = Callable[[LocalTerms, Momentum, Tally], Tensor]  # ⟨B|O_k|state⟩ for each entry of B


class _Part(NamedTuple):
    """A share of one term in the model's frame, which excites the levels at q + shift."""

    shift: Momentum
    matrix: Matrix
    positions: list[Position]  # of its tensors
    centre: np.ndarray  # Cartesian


class TermProbe:
    """A list of terms for a model from `Model.on`, and a `Model` for a plain one.

    Each term counts at the centre of its sites. A plain `Model` is in the laboratory's frame unless
    it has a `rotation` of its own, or `in_frame` says otherwise.
    """

    def __init__(self, op: Any, model: Model, cell: Cell, in_frame: bool = False) -> None:
        self._model, self._cell = model, Cell(cell.site_pattern)
        if isinstance(op, Model) == bool(model.crystal):
            wanted = "a list of terms" if model.crystal else "a Model, such as Model(bond=...)"
            raise TypeError(f"for this model, an operator on several sites must be {wanted}")
        parts = list(self._on_lattice(op) if model.crystal else self._on_grid(op, in_frame))
        largest = max((abs(x.matrix).max() for x in parts), default=0)
        self._parts = [x for x in parts if abs(x.matrix).max() > defaults.NO_WEIGHT * largest]
        if not self._parts:
            raise ValueError("op is zero")
        if not all(shapes.smallest_window(x.positions) for x in self._parts):
            raise ValueError("op has a term that reaches over more than 3×2 tensors")

    def branches(self, vector: np.ndarray) -> dict[Momentum, LocalTerms]:
        """For a Cartesian wave vector: each momentum of the model's frame, and the terms there."""
        model, cell, found = self._model, self._cell, dict[Momentum, list[Any]]()
        spins = len(cell) * model.spins_per_tensor
        for shift, matrix, positions, centre in self._parts:
            first = next((x for x in found if folded(model, cell, x, shift)), shift)
            k = model.on_tensors(tuple(model.zone.phases(vector) + first))
            phase = np.exp(1j * (vector @ centre - np.dot(k, positions[0]))) / spins**0.5
            found.setdefault(first, []).append((phase * matrix, positions))
        return {
            tuple((model.zone.phases(vector) + shift).tolist()): collected(terms, model.d, cell)
            for shift, terms in found.items()
        }

    def at(self, q: Momentum) -> LocalTerms:
        """The terms for the levels of one momentum, if the frame leaves them all at that one."""
        branches = self.branches(self._model.zone.wave_vectors([q])[0])
        if len(branches) > 1 or math.dist(next(iter(branches)), q) > defaults.EXACT_GAIN:
            raise ValueError(
                "the model's frame rotates, so this operator excites the levels of other momenta "
                "too. Use structure_factor, which adds them up"
            )
        return branches.popitem()[1]

    def fingerprint(self) -> list[str]:
        """For a checkpoint's folder."""
        vector = np.array([*defaults.GENERIC_MOMENTUM, 0.0])
        entries = (x.matrices.values() for x in self.branches(vector).values())
        return [
            f"{np.sum([x.data @ np.cos(np.arange(x.nnz)) for x in own]):.8g}" for own in entries
        ]

    def _on_lattice(self, op: Any) -> Iterator[_Part]:
        crystal, lines = self._model.on_lattice("op"), [op] if isinstance(op, Coupling) else op
        if not all(isinstance(x, Coupling) for x in lines):
            raise TypeError("op mixes terms with other things; each entry must come from terms")
        frame, atoms = crystal.frame, [x for p in self._cell.positions for x in crystal.sites(p)]
        pitch = np.array(crystal.on_lattice(frame.angles.tolist()))
        for term in (
            x for line in lines for x in line.placed(crystal.lattice, crystal.spins, crystal.unit)
        ):
            if any(map(layer_of, term.sites)):
                raise ValueError(f"{term.name} joins layers, and an operator must keep to one")
            spins = [crystal.spins[atom] for atom, _ in term.sites]
            parts = frame.transfers(term.matrix, spins) if pitch.any() else {0: term.matrix}
            for _, origin in (x for x in atoms if x[0] == term.sites[0][0]):
                sites = [shifted(site, origin) for site in term.sites]
                centre = np.mean([crystal.lattice.cartesian(site) for site in sites], axis=0)
                for m in sorted(parts, key=lambda m: (abs(m), -m)):
                    yield _Part(tuple(m * pitch), *crystal.on_tensors(parts[m], sites), centre)

    def _on_grid(self, op: Model, in_frame: bool) -> Iterator[_Part]:
        model, cell = self._model, self._cell
        if op.crystal or op.d != model.d or len(cell.joined(op.cell)) > len(cell):
            raise ValueError(
                f"op must be a plain Model with d = {model.d}, whose pattern fits the state's cell"
            )
        period = 1 if in_frame or op.rotation is not None else model.rotation_period
        for matrix, places in op.local.placed(cell):
            images = [
                self._turned(matrix, [x + y + n for x, y in places], period) for n in range(period)
            ]
            for m in range(period):
                part = sum(
                    x * np.exp(-1j * math.tau * m * n / period) for n, x in enumerate(images)
                )
                centre = np.append(np.mean(places, axis=0), 0)
                yield _Part((math.tau * m / period,) * 2, tidy(part / period), places, centre)

    def _turned(self, matrix: Matrix, powers: Sequence[int], period: int) -> Matrix:
        if period == 1 or (rotation := self._model.rotation) is None:
            return matrix
        turn = reduce(np.kron, [np.linalg.matrix_power(rotation.numpy(), n) for n in powers])
        return turn.conj().T @ (matrix @ turn)


class Amplitudes:
    """⟨level|O|ground state⟩. `gauge` leads from the user's tensors to those of the `gradient`."""

    def __init__(self, gradient: Gradient, gauge: Tensor) -> None:
        self._gradient, self._gauge = gradient, gauge

    @staticmethod
    def on(point: FixedPoint, gauge: Tensor) -> "Amplitudes":
        step = linearise(point.on(point.cell).to(torch.complex128))
        return Amplitudes(partial(_on_environment, step), gauge)

    def __call__(self, levels: Levels, terms: LocalTerms, k: Momentum, tally: Tally) -> Tensor:
        found = self._overlaps(levels.tensors, terms, k, tally)
        if levels.partners is not None:  # the operator may also take a partner away
            found += self._overlaps(levels.partners, terms.adjoint, (-k[0], -k[1]), tally).conj()
        # A zero mode or an unstable one has no weight for any operator.
        return found * levels.amplitudes.flatten(1).any(1)

    def _overlaps(self, tensors: Tensor, terms: LocalTerms, k: Momentum, tally: Tally) -> Tensor:
        gradient = self._gradient(terms, k, tally)
        tensors = transformed(tensors.view(-1, *gradient.shape), self._gauge)
        return tensors.flatten(1).conj() @ gradient.flatten()


def _on_environment(step: LinearStep, terms: LocalTerms, k: Momentum, tally: Tally) -> Tensor:
    return wave_gradient(step, Terms.of(terms, step.point.cell, k).to(step.point.ket), k, tally)
