"""A model on a lattice: from its couplings to terms on the tensors, and back to its atoms."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, Literal

import numpy as np

from torchpeps import defaults
from torchpeps.crystal.arrangement import arrange
from torchpeps.crystal.couplings import Coupling, Placed, field_of, merged
from torchpeps.crystal.lattice import Lattice, Site, layer_of, shifted
from torchpeps.crystal.layout import Grouping, Layout
from torchpeps.geometry.grid import Cell, Position, Shift
from torchpeps.geometry.momenta import Momentum, MomentumLike, label, momentum
from torchpeps.models.atom_terms import AtomTerms
from torchpeps.models.classical.frames import Axis, Frame, find_frame, given_frame, symmetry_axes
from torchpeps.models.local_terms import LocalTerms, Matrix, collected, embedded, tidy
from torchpeps.runtime.checks import real_array
from torchpeps.spins import multiplicity, spin_matrices

FrameChoice = Literal["auto", "laboratory"] | MomentumLike


@dataclass(frozen=True, eq=False)
class Crystal:
    layout: Layout
    spins: list[float]  # of the lattice's atoms
    couplings: list[list[Placed]]  # of each line of the Hamiltonian
    frame: Frame
    cell: Cell
    settled: bool  # whether the order is known to fit that frame and cell
    free: bool = False  # the frame is mean field's guess, which a search or a state may replace
    g: list[list[Any]] = field(default_factory=list)  # of each atom's Zeeman terms
    unit: str | None = None  # of energy, for the axes of plots
    unguessed: bool = False  # frame and cell are still the laboratory's, until `guessed` is asked
    grouped: bool = False  # the user has named the atoms that share a tensor
    by_atom: bool = False  # `local` is for product states in which each atom has its own state
    refusal: str | None = None  # why no tensor of D > 1 holds it
    fields: list[list[float]] = field(default_factory=list)  # applied ones, in the spins' axes
    atoms_are_units: bool | None = None  # at D = 1, if that has been settled for a whole sweep
    known_isotropic: bool | None = None  # for a file, which has no couplings

    @staticmethod
    def of(
        lattice: Lattice,
        terms: Sequence[Coupling],
        spin: Any,
        grouping: Grouping,
        frame: FrameChoice,
        unit: str | None,
    ) -> "Crystal":
        if not isinstance(lattice, Lattice):
            raise TypeError(
                f"lattice must be a Lattice, such as lattices.square(); got {lattice!r}"
            )
        if strangers := [term for term in terms if not isinstance(term, Coupling)]:
            raise TypeError(f"terms must come from torchpeps.terms; got {strangers[0]!r}")
        spins = checked_spins(spin, lattice)
        lines = [term.placed(lattice, spins, unit) for term in terms]
        if not merged(x for line in lines for x in line):
            raise ValueError("a model needs a term that is not zero, such as terms.exchange(1.0)")
        layout, lines, _, refusal = arrange(lattice, grouping, lines, spins)
        g: list[list[Any]] = [[] for _ in spins]
        for term, line in zip(terms, lines, strict=True):
            for coupling in line if term.g is not None else ():
                g[coupling.sites[0][0]].append(term.g)
        crystal = Crystal(
            layout,
            spins,
            lines,
            Frame(),
            layout.cell,
            False,
            g=g,
            unit=unit or ("meV" if any(g) or lattice.zone.axes else None),
            grouped=grouping is not None or lattice._insists_on_grouping,
            refusal=refusal,
            fields=[x.applied.tolist() for x in terms if x.applied is not None and x.applied.any()],
        )
        if isinstance(frame, str) and frame == "laboratory":
            return crystal
        if isinstance(frame, str) and frame == "auto":
            return replace(crystal, free=True, unguessed=True)
        try:
            pitch = crystal.on_grid(momentum(frame, lattice.zone))
        except ValueError:
            raise ValueError(
                f'frame must be "auto", "laboratory" or a pitch; got {frame!r}'
            ) from None
        return replace(crystal, frame=given_frame(crystal.terms_in, crystal.axes, pitch))

    def guessed(self) -> "Crystal":
        """In the frame and cell of mean field, if those are open. Large spins make that slow."""
        if not self.unguessed:
            return self
        several = len(self.sizes) > 1 and not (self.by_atom or self.refusal)
        by_atom = self.atom_terms_in if several else None
        frame, cell, settled = find_frame(self.terms_in, self.axes, self.tensor_spins, by_atom)
        return self.with_(frame=frame, cell=cell, settled=settled, unguessed=False)

    def with_(self, **changes: Any) -> "Crystal":
        """With the same couplings, and what has been derived from those alone."""
        other = replace(self, **changes)
        vars(other).update(sums=self.sums, axes=self.axes, _built=self._built)
        return other

    @cached_property
    def _built(self) -> dict[tuple[Any, ...], LocalTerms]:
        """The terms in each frame that has been tried."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_built": {}}

    def terms_in(self, frame: Frame) -> LocalTerms:
        """For mean field: on the tensors or, where those cannot hold them, on the atoms."""
        return self.with_(frame=frame, by_atom=self.by_atom or bool(self.refusal)).local

    def atom_terms_in(self, frame: Frame) -> LocalTerms:
        return self.with_(frame=frame, by_atom=True).local

    @cached_property
    def axes(self) -> list[Axis]:
        """Those about which a frame may turn."""
        return symmetry_axes(self.sums, self.spins)

    @property
    def isotropic(self) -> bool | None:
        """Whether the spins may turn freely. A file from before format version 4 does not tell."""
        return any(x.isotropic for x in self.axes) if self.couplings else self.known_isotropic

    @property
    def mean_field(self) -> np.ndarray:
        """The h of the terms -h·S on single atoms, as the mean over a cell's atoms."""
        singles = (x for x in self.sums if len(x.sites) == 1)
        return sum((field_of(x, self.spins) for x in singles), np.zeros(3)) / len(self.spins)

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
        key = self.by_atom, *np.concatenate([np.ravel(x) for x in self.frame]).tolist()
        if key not in self._built:
            self._built[key] = self._terms()
        return self._built[key]

    def _terms(self) -> LocalTerms:
        if self.by_atom:
            on_atoms = (
                self._on_atoms(x.matrix, y) for x in self.sums for y in self.layout.copies(x)
            )
            return AtomTerms.of(on_atoms, self.sizes, self.layout.cell)
        if self.refusal:
            raise ValueError(self.refusal)
        terms = (
            self.on_tensors(x.matrix, sites, x.decoupled)
            for x in self.sums
            for sites in self.layout.copies(x)
        )
        return collected(terms, math.prod(self.sizes), self.layout.cell)

    def on_tensors(
        self, matrix: np.ndarray, sites: Sequence[Site], decoupled: bool = False
    ) -> tuple[Matrix, list[Position]]:
        """A matrix of the laboratory as one of the frame, and the positions of its tensors."""
        places = [(position[: 2 + decoupled], n) for position, n in map(self.place, sites)]
        turns = [self.frame.unitary(self.tensor_spins[n], position) for position, n in places]
        turn, positions = reduce(np.kron, turns), sorted({position for position, _ in places})
        legs = [positions.index(position) * len(self.sizes) + n for position, n in places]
        matrix = tidy(turn.conj().T @ matrix @ turn)
        return embedded(matrix, legs, self.sizes * len(positions)), positions

    def _on_atoms(
        self, matrix: np.ndarray, sites: Sequence[Site]
    ) -> tuple[np.ndarray, list[Position]]:
        places, spins = list(map(self.place, sites)), self.tensor_spins
        turn = reduce(np.kron, [self.frame.unitary(spins[n], position) for position, n in places])
        return turn.conj().T @ matrix @ turn, [(*position, n) for position, n in places]

    def place(self, site: Site) -> tuple[Position, int]:
        """The position (x, y, layer) of a site's tensor, and the site's own number there."""
        ((x, y), number), layer = self.layout.place(site), layer_of(site)
        return (x + layer * self.frame.shift[0], y + layer * self.frame.shift[1], layer), number

    def sites(self, position: Position) -> list[Site]:
        """Those on the tensor at a position."""
        layer = sum(position[2:])
        x, y = np.subtract(position[:2], layer * np.array(self.frame.shift)).tolist()
        return [shifted(site, (0, 0, layer)) for site in self.layout.sites((x, y))]

    def on_grid(self, q: Momentum) -> Momentum:
        """A momentum's phases from one tensor to the next, and from one layer to the next."""
        k = self.layout.momentum(q)
        return *k, (q[2] - float(np.dot(k, self.frame.shift)) if q[2:] else 0.0)

    def on_lattice(self, k: Sequence[float]) -> Momentum:
        """The inverse of `on_grid`."""
        across = float(sum(k[2:]) + np.dot(k[:2], self.frame.shift))
        return *self.layout.phases(tuple(k)), *[across] * (self.lattice.stacking is not None)

    def phases(self, position: Shift, q: Momentum) -> np.ndarray:
        """exp(iq·r) of each atom on a tensor, over the phase that the tensor has."""
        vector = self.lattice.zone.wave_vectors([q])[0]
        places = np.array([self.lattice.cartesian(site) for site in self.layout.sites(position)])
        return np.exp(1j * (places @ vector - np.dot(self.layout.momentum(q), position)))

    def basis(self) -> dict[str, Any]:
        """What a state's physical legs mean, as it is stored with the state."""
        frame = [
            (np.round(x, defaults.PITCH_DIGITS) + 0.0).tolist() for x in self.frame.as_record()
        ]
        return {"spins": self.tensor_spins, "frame": frame}

    def geometry(self) -> list[Any]:
        """All that sets it apart from another with the same terms on the tensors."""
        arrays = (
            self.lattice.vectors,
            self.lattice.positions,
            self.lattice.spin_axes,
            self.layout.periods,
            *([] if self.lattice.stacking is None else [self.lattice.stacking]),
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
        lines += [
            f"  {line[0].name}: {len(line)} in a cell{_decoupled_part(line)}"
            for line in self.couplings
            if line
        ]
        groups = (
            " ".join(f"{atom}{cell if any(cell) else ''}" for atom, cell in x)
            for x in self.layout.groups
        )
        lines.append(f"atoms on a tensor: {'; '.join(groups)}")
        frame = "the laboratory's"
        if self.frame.angles.any():
            pitch = label(self.on_lattice(self.frame.angles.tolist()), self.lattice.zone)
            frame = f"turns about {_direction(self.frame.axis)} with the pitch {pitch}"
        if (angle := np.linalg.norm(self.frame.tilt)) > 0:
            about = _direction(self.frame.tilt / angle)
            frame += f", tilted by {math.degrees(angle):.4g}° about {about}"
        if any(self.frame.shift):
            frame += f"; each layer's pattern is moved by {self.frame.shift}"
        lines += [f"frame: {frame}", f"pattern of tensors: {self.cell.site_pattern}"]
        guess = "frame and pattern are mean field's guess; ground_state compares other orders"
        return "\n".join(lines + [guess] * self.free)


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


def _decoupled_part(line: list[Placed]) -> str:
    count = sum(coupling.decoupled for coupling in line)
    share = f"{count} of them " * (count < len(line))
    return f", {share}decoupled (mean field)" * bool(count)


def _direction(vector: np.ndarray) -> str:
    return str(tuple((vector.round(3) + 0.0).tolist()))
