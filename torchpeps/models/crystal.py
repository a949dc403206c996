"""A model on a lattice: from its couplings to terms on the tensors, and back to its atoms."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, Literal

import numpy as np

from torchpeps import defaults
from torchpeps.checks import real_array
from torchpeps.crystal.couplings import Coupling, Placed, merged
from torchpeps.crystal.lattice import Lattice, Site
from torchpeps.crystal.layout import Grouping, Layout
from torchpeps.grid import Cell, Shift
from torchpeps.models.frames import Frame, find_frame, given_frame, symmetry_axes
from torchpeps.models.local_terms import LocalTerms, Matrix, collected, embedded, tidy
from torchpeps.momenta import Momentum, MomentumLike, label, momentum
from torchpeps.spins import multiplicity, spin_matrices

FrameChoice = Literal["auto", "laboratory"] | MomentumLike


@dataclass(frozen=True, eq=False)
class Crystal:
    layout: Layout
    spins: list[float]  # of the lattice's atoms
    couplings: list[list[Placed]]  # of each line of the Hamiltonian
    frame: Frame
    cell: Cell
    settled: bool  # whether mean field has found the order to fit that frame and cell

    @staticmethod
    def of(
        lattice: Lattice,
        terms: Sequence[Coupling],
        spin: Any,
        grouping: Grouping,
        frame: FrameChoice,
    ) -> "Crystal":
        if not isinstance(lattice, Lattice):
            raise TypeError(
                f"lattice must be a Lattice, such as lattices.square(); got {lattice!r}"
            )
        terms = [terms] if isinstance(terms, Coupling) else list(terms)
        if strangers := [term for term in terms if not isinstance(term, Coupling)]:
            raise TypeError(f"terms must come from torchpeps.terms; got {strangers[0]!r}")
        spins = checked_spins(spin, lattice)
        couplings = [term.placed(lattice, spins) for term in terms]
        if not (sums := merged(x for line in couplings for x in line)):
            raise ValueError("a model needs a term that is not zero, such as terms.exchange(1.0)")
        layout = Layout.of(lattice, grouping, sums)
        crystal = Crystal(layout, spins, couplings, Frame(), layout.cell, False)
        if any(
            [spins[atom] for atom, _ in group] != crystal.tensor_spins for group in layout.groups
        ):
            raise ValueError("the groups must have the same spins, in the same order")
        if (d := math.prod(crystal.sizes)) > defaults.LARGEST_d:
            raise ValueError(
                f"a tensor would have d = {d} states, and the limit is {defaults.LARGEST_d}; "
                "split its atoms with grouping="
            )
        if isinstance(frame, str) and frame == "laboratory":
            return crystal

        def build(frame: Frame) -> LocalTerms:
            return replace(crystal, frame=frame).local

        axes = symmetry_axes(sums, spins)
        if isinstance(frame, str) and frame == "auto":
            return Crystal(layout, spins, couplings, *find_frame(build, axes, crystal.tensor_spins))
        try:
            pitch = layout.momentum(momentum(frame, lattice.zone))
        except ValueError:
            raise ValueError(
                f'frame must be "auto", "laboratory" or a pitch; got {frame!r}'
            ) from None
        return replace(crystal, frame=given_frame(build, axes, pitch))

    @property
    def lattice(self) -> Lattice:
        return self.layout.lattice

    @property
    def tensor_spins(self) -> list[float]:
        return [self.spins[atom] for atom, _ in self.layout.groups[0]]

    @property
    def sizes(self) -> list[int]:
        """Of the factors of a tensor's physical leg."""
        return [multiplicity(spin) for spin in self.tensor_spins]

    @cached_property
    def sums(self) -> list[Placed]:
        return merged(coupling for line in self.couplings for coupling in line)

    @cached_property
    def local(self) -> LocalTerms:
        terms = (
            self.on_tensors(x.matrix, sites) for x in self.sums for sites in self.layout.copies(x)
        )
        return collected(terms, math.prod(self.sizes), self.layout.cell)

    def on_tensors(self, matrix: np.ndarray, sites: Sequence[Site]) -> tuple[Matrix, list[Shift]]:
        """A matrix of the laboratory as one of the frame, and the positions of its tensors."""
        places = [self.layout.place(site) for site in sites]
        turns = [self.frame.unitary(self.tensor_spins[n], position) for position, n in places]
        turn, positions = reduce(np.kron, turns), sorted({position for position, _ in places})
        legs = [positions.index(position) * len(self.sizes) + n for position, n in places]
        matrix = tidy(turn.conj().T @ matrix @ turn)
        return embedded(matrix, legs, self.sizes * len(positions)), positions

    def phases(self, position: Shift, q: Momentum) -> np.ndarray:
        """exp(iq·r) of each atom on a tensor, over the phase that the tensor has."""
        vector = np.append(self.lattice.zone.cartesian(q), 0)
        places = np.array([self.lattice.cartesian(site) for site in self.layout.sites(position)])
        return np.exp(1j * (places @ vector - np.dot(self.layout.momentum(q), position)))

    def basis(self) -> dict[str, Any]:
        """What a state's physical legs mean, as it is stored with the state."""
        frame = [(np.round(x, defaults.PITCH_DIGITS) + 0.0).tolist() for x in self.frame]
        return {"spins": self.tensor_spins, "frame": frame}

    def geometry(self) -> list[Any]:
        """All that sets it apart from another with the same terms on the tensors."""
        arrays = (
            self.lattice.vectors,
            self.lattice.positions,
            self.lattice.spin_axes,
            self.layout.periods,
        )
        rounded = [(np.round(array, defaults.PITCH_DIGITS) + 0.0).tolist() for array in arrays]
        return [
            *rounded,
            self.basis(),
            self.spins,
            self.layout.groups,
            self.layout.offsets,
            self.cell.pattern,
        ]

    def __str__(self) -> str:
        spins = ", ".join(
            f"{spin:g}" for spin in (self.spins if len(set(self.spins)) > 1 else self.spins[:1])
        )
        lines = [f"{self.lattice.name} lattice, spin {spins}"]
        lines += [f"  {line[0].name}: {len(line)} in a cell" for line in self.couplings if line]
        groups = (
            " ".join(f"{atom}{cell if any(cell) else ''}" for atom, cell in x)
            for x in self.layout.groups
        )
        lines.append(f"atoms on a tensor: {'; '.join(groups)}")
        frame = "the laboratory's"
        if any(self.frame.pitch):
            pitch = label(self.layout.phases(self.frame.pitch), self.lattice.zone)
            frame = f"turns about {_direction(self.frame.axis)} with the pitch {pitch}"
        if (angle := np.linalg.norm(self.frame.tilt)) > 0:
            about = _direction(self.frame.tilt / angle)
            frame += f", tilted by {math.degrees(angle):.4g}° about {about}"
        return "\n".join(
            [*lines, f"frame: {frame}", f"pattern of tensors: {self.cell.site_pattern}"]
        )


def checked_spins(spin: Any, lattice: Lattice) -> list[float]:
    spins = real_array(spin, "spin")
    if spins.shape not in ((), (len(lattice),)):
        raise ValueError(
            f"spin must be one number, or one for each of the {len(lattice)} atoms; got {spin!r}"
        )
    found: list[float] = np.broadcast_to(spins, len(lattice)).tolist()
    for each in found:
        spin_matrices(each)
    return found


def _direction(vector: np.ndarray) -> str:
    return str(tuple((vector.round(3) + 0.0).tolist()))
