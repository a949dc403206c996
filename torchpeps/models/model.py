"""The Hamiltonian as users write it: terms on the tensors' square lattice, or on a crystal."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.crystal.couplings import Coupling
from torchpeps.crystal.lattice import Lattice
from torchpeps.crystal.layout import Grouping
from torchpeps.crystal.tb2j import read_exchange
from torchpeps.geometry.grid import Cell, Pattern
from torchpeps.geometry.shapes import PLAQUETTE, ROW, Places, window_places
from torchpeps.models.classical.frames import Frame
from torchpeps.models.crystal import Crystal, FrameChoice, checked_spins
from torchpeps.models.dependences import Dependence, dependences_of
from torchpeps.models.geometry import Geometry
from torchpeps.models.local_terms import LocalTerms, Matrix, tidy
from torchpeps.runtime.checks import (
    Array,
    as_operator,
    as_sparse_operator,
    check_size,
    detached,
    legs_of,
    with_graph,
)
from torchpeps.terms import exchange

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The sites of each kind of term, in the order of its legs, from the position that it belongs to.
_SITES: dict[str, Places] = {
    "onsite": ((0, 0),),
    "horizontal": ((0, 0), (1, 0)),
    "vertical": ((0, 0), (0, 1)),
    "rising": ((0, 0), (1, 1)),
    "falling": ((0, 0), (1, -1)),
    "plaquette": ((0, 0), (1, 0), (1, -1), (0, -1)),
}


class Model(Geometry):
    """A local Hamiltonian on the infinite square lattice: each term is summed over all places.

    Terms are tensors with the bra's legs first, or matrices, dense or sparse, and each must be
    Hermitian. `Model.on` writes a model on any other lattice.

    Args:
        onsite: `h[S, s]`.
        bond: `h[S, T, s, t]`, or a tuple `(horizontal, vertical)`. The first site is the left or
            the lower one.
        diagonal: the same for next-nearest neighbours, or a tuple `(rising, falling)`. The first
            site is the left one. Either member of a tuple may be None.
        plaquette: `h[S, T, U, V, s, t, u, v]`, clockwise from the upper left.
        pattern: labels of a periodic cell. Any term may then be a dict from the label of its
            first site to the term.
        rotation: a unitary U, if the spin at (x, y) is in a frame turned by U^(x + y), so that the
            laboratory's operator O is U†·O·U one site from the origin. Structure factors undo it.
        name: for tables, plots and files.
    """

    _origin: "Model | None" = None  # as the user wrote it
    _dependences: tuple[Dependence, ...] = ()

    def __init__(
        self,
        onsite: Array = None,
        bond: Array = None,
        diagonal: Array = None,
        plaquette: Array = None,
        *,
        pattern: Pattern | None = None,
        rotation: Array = None,
        name: str = "custom",
    ) -> None:
        self.name, self.cell = name, Cell() if pattern is None else Cell(pattern)
        self._terms: dict[tuple[str, int], Matrix] = {}
        self._add("onsite", onsite, "onsite")
        self._add("bond", bond, "horizontal", "vertical")
        self._add("diagonal", diagonal, "rising", "falling")
        self._add("plaquette", plaquette, "plaquette")
        found = [
            (kind, _dimension(term, len(_SITES[kind]))) for (kind, _), term in self._terms.items()
        ]
        if not found:
            raise ValueError("a model needs a term: onsite, bond, diagonal or plaquette")
        if len({d for _, d in found}) > 1:
            raise ValueError(f"the terms differ in their physical dimension: {dict(found)}")
        d = found[0][1]
        matrices = {(_SITES[kind], label): term for (kind, label), term in self._terms.items()}
        self.local = LocalTerms(d, self.cell, matrices)
        turn = None if rotation is None else as_operator(rotation, "rotation", 1, d).cpu()
        super().__init__(d, rotation=turn)

    @classmethod
    def on(
        cls,
        lattice: Lattice,
        terms: Sequence[Coupling],
        spin: float | Sequence[float] = 0.5,
        *,
        grouping: Grouping = None,
        frame: FrameChoice = "auto",
        name: str | None = None,
        unit: str | None = None,
    ) -> "Model":
        """A model on any lattice, written in the laboratory's frame. Energies and weights are per
        spin.

        Args:
            lattice: from `torchpeps.lattices`, `Lattice` or `Lattice.from_cif`.
            terms: the lines of the Hamiltonian, from `torchpeps.terms`.
            spin: the spin S: one for all atoms, or one for each.
            grouping: the sites that share a tensor, as in `[(0, (0, 0)), (0, (1, 0))]`, or a list
                of such groups; by default the lattice's own, or all atoms of a cell. A cell with
                too many states is split, and two or more cells share a tensor if a strong coupling
                would otherwise have to be decoupled. At D = 1 a group that is named here
                keeps its entanglement, where otherwise each atom has a state of its own.
            frame: "auto" leaves the magnetic order to `ground_state`, which compares rotating
                frames and magnetic cells. "laboratory" takes neither. A momentum is the pitch of a
                rotating frame.
            name: for tables, plots and files; by default the lattice's.
            unit: the unit of energy. By default it is "meV" with a Zeeman term or a crystal file,
                and otherwise none. Tesla and kelvin are converted to "meV", "eV", "μeV", "K", "mK",
                "THz", "GHz" or "cm⁻¹"; any other text only labels the axes.

        Returns:
            The `Model`. Print it to see how the atoms lie on the tensors.

        Example:
            >>> lines = [terms.exchange(-1.0), terms.field((0, 0, 0.5))]
            >>> Model.on(lattices.honeycomb(), lines).d
            4
        """
        crystal = Crystal.of(
            lattice, lines := _listed(terms), spin, grouping, frame, unit and str(unit)
        )
        model = cls._of(crystal, lattice.name if name is None else name)
        model._dependences = tuple(dependences_of(lines))
        return model

    @classmethod
    def from_tb2j(
        cls,
        file: str | PathLike[str],
        spin: float | Sequence[float],
        *,
        terms: Sequence[Coupling] = (),
        name: str | None = None,
    ) -> "Model":
        """The model in TB2J's `exchange.out`, in meV. Its first two cell vectors span the layer.

        TB2J's spins are unit vectors, its sign is the opposite of ours, and it counts each bond
        twice. So each of its couplings J, isotropic, anisotropic or DM, becomes -2·J/(SᵢSⱼ).

        Args:
            file: the path of the file.
            spin: the spin S: one for all magnetic atoms, or one for each in the file's order.
            terms: further lines of the Hamiltonian, such as an anisotropy or a field.
            name: for tables, plots and files; by default the file's.

        Returns:
            The `Model`. The spins' x, y and z are the file's.
        """
        lattice, matrices = read_exchange(Path(file))
        spins = checked_spins(spin, lattice)
        lines = [
            exchange(x / (spins[bond[0]] * spins[bond[1]]), bond=bond)
            for bond, x in matrices.items()
        ]
        return cls.on(lattice, [*lines, *_listed(terms)], spins, name=name, unit="meV")

    def __getstate__(self) -> dict[str, Any]:
        """A graph can be neither copied nor pickled."""
        return vars(self) | {"_dependences": ()}

    @classmethod
    def _of(cls, crystal: Crystal, name: str) -> "Model":
        model = cls.__new__(cls)
        model.name = name
        Geometry.__init__(model, math.prod(crystal.sizes), crystal)
        return model

    @cached_property
    def local(self) -> LocalTerms:
        """The terms on the tensors."""
        return self.on_lattice("terms").local

    @cached_property
    def cell(self) -> Cell:
        """The periodic cell of tensors."""
        return self.on_lattice("a cell").cell

    def _in_frame(self, frame: Frame, cell: Cell, settled: bool = True) -> "Model":
        """The same Hamiltonian with its order fixed, and `settled` if a search has chosen that."""
        own = vars(self).get("crystal") or self._written
        assert own is not None
        cell = own.cell if cell.site_pattern == own.cell.site_pattern else Cell(cell.site_pattern)
        crystal = own.with_(frame=frame, cell=cell, settled=settled, free=False, unguessed=False)
        return self._with(crystal)

    @property
    def _has_free_frame(self) -> bool:
        return self._written is not None and self._written.free

    def _by_atom(self, by_atom: bool) -> "Model":
        """For mean field alone: with a state for each atom, or else one for each tensor."""
        own = self._written
        same = own is None or own.by_atom == by_atom
        return self if own is None or same else self._with(own.with_(by_atom=by_atom))

    def _with_units(self, atoms: bool) -> "Model":
        """With the units of its spin waves settled."""
        return (
            self._of(replace(own, atoms_are_units=atoms), self.name)
            if (own := self._written)
            else self
        )

    @property
    def _plain_fingerprint(self) -> list[Any]:
        """It tells models apart without mean field's search for a frame."""
        own = self._written
        plain = self._in_frame(Frame(), own.layout.cell) if own and own.free else self
        return [plain._fingerprint, self._has_free_frame, own and [own.grouped, own.g]]

    def _with(self, crystal: Crystal) -> "Model":
        model = self._of(crystal, self.name)
        model._origin, model._dependences = self._origin or self, self._dependences
        return model

    def _is_described_by(self, record: Any) -> bool:
        """Whether a search recorded this model, perhaps before it chose the frame."""
        forms = filter(None, (self, self._origin))
        return record is not None and any(record == x.describe() for x in forms)

    @cached_property
    def _terms_in_use(self) -> LocalTerms:
        """`local`, or the terms on the atoms where only D = 1 is possible."""
        crystal = self.crystal
        return crystal.terms_in(crystal.frame) if crystal and crystal.refusal else self.local

    def window_terms(self, cell: Cell) -> Tensor:
        """One dense term for each copy in a cell of the smallest window that holds all terms.

        A smaller term is shared evenly between the windows that contain it.

        Args:
            cell: a cell of tensors that is a multiple of the object's own.

        Returns:
            The terms [window, bra legs, ket legs].
        """
        if (entries := self.d ** (2 * self.local.size)) > defaults.LARGEST_ARRAY:
            raise ValueError(f"a dense window of this model would have {entries:.0e} entries")
        mixed = self.local.size == PLAQUETTE and self.local.within(ROW).matrices
        if mixed or self.local.decoupled:
            raise ValueError("no single kind of window holds all the terms of this model")
        return torch.from_numpy(self.local.dense(cell))

    def window_sites(self, cell: Cell) -> list[list[int]]:
        """The sites that each of `window_terms` acts on.

        Args:
            cell: a cell of tensors that is a multiple of the object's own.

        Returns:
            For each term, the numbers of its sites in the cell.
        """
        windows = window_places(self.local.size, cell)
        return [[cell.site(*place) for place in window] for window in windows]

    @property
    def symmetric(self) -> bool:
        """Whether it is real, uniform and has the point group C4v, which the tuned path needs."""
        terms = self._terms_in_use
        return len(self.cell) == 1 and not terms.is_complex and terms.has_point_group

    @property
    def scale(self) -> float:
        """A typical energy: the largest bandwidth of one window's term."""
        return self._terms_in_use.scale

    def describe(self) -> dict[str, Any]:
        """Its name and a fingerprint of its terms, as stored with results."""
        return {"name": self.name, "fingerprint": self._fingerprint}

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the atoms, the couplings and the grouping of a model on a lattice, and return the
        axes.

        Args:
            ax: the matplotlib axes to draw in; by default new ones.
        """
        from torchpeps.crystal.drawing import draw_model  # matplotlib is slow to import

        crystal = self.on_lattice("plot")
        return draw_model(crystal.layout, crystal.couplings, self.name, ax)

    def __repr__(self) -> str:
        if self.crystal:
            return f"Model({self.name}: d={self.d})\n{self.crystal}"
        kinds = ", ".join(dict.fromkeys(kind for kind, _ in self._terms))
        return f"Model({self.name}: d={self.d}, terms: {kinds})"

    @cached_property
    def _fingerprint(self) -> str:
        # Equal terms on the tensors may belong to different lattices or frames.
        place = self.crystal.geometry() if self.crystal else self.cell.pattern
        return self._terms_in_use.fingerprint(place)

    def _add(self, argument: str, value: Array, *kinds: str) -> None:
        labels = {label for row in self.cell.pattern for label in row}
        by_label: Mapping[int, Any] = (
            value if isinstance(value, Mapping) else dict.fromkeys(labels, value)
        )
        if not set(by_label) <= labels:
            raise ValueError(f"{argument} has labels that the pattern {self.cell.pattern} lacks")
        for label, entry in by_label.items():
            paired = len(kinds) == 2 and _is_pair(entry)
            for kind, term in zip(kinds, entry if paired else [entry] * 2, strict=False):
                if term is not None:
                    self._terms[kind, label] = _hermitian(
                        detached(term), argument, len(_SITES[kind])
                    )
                    if (graph := with_graph(term)) is not None:
                        change = partial(_change_of_term, _SITES[kind], label, self.cell)
                        self._dependences += (Dependence(graph, change),)


def _listed(terms: Sequence[Coupling]) -> list[Coupling]:
    return [terms] if isinstance(terms, Coupling) else list(terms)


def _change_of_term(
    places: Places, label: int, cell: Cell, direction: Tensor, _: Crystal | None
) -> LocalTerms:
    matrix = direction.reshape(math.isqrt(direction.numel()), -1).numpy()
    change = tidy((matrix + matrix.conj().T) / 2)
    return LocalTerms(_dimension(change, len(places)), cell, {(places, label): change})


def _is_pair(entry: Any) -> bool:
    """A list of two may also be one term h[S, T, s, t], whose members have three legs."""
    if not isinstance(entry, tuple | list) or len(entry) != 2:
        return False
    return isinstance(entry, tuple) or all(x is None or legs_of(x) in (2, 4) for x in entry)


def _dimension(matrix: Matrix, sites: int) -> int:
    return round(matrix.shape[0] ** (1 / sites))


def _hermitian(value: Array, name: str, sites: int) -> Matrix:
    matrix = as_sparse_operator(value, name, sites)
    if (d := _dimension(matrix, sites)) > defaults.LARGEST_d:
        raise ValueError(f"{name} has d = {d}, and the limit is {defaults.LARGEST_d}")
    if matrix.count_nonzero():
        check_size(float(abs(matrix).max()), name)
    single = str(getattr(value, "dtype", "")).endswith(("float32", "complex64"))
    adjoint = matrix.conj().T
    defect, size = (np.linalg.norm(x.data) for x in (matrix - adjoint, matrix))
    if defect > (1e-6 if single else 1e-10) * size:
        raise ValueError(
            f"{name} is not Hermitian: |h - h†| = {defect:.2g}. Its legs must "
            "be all the bra's followed by all the ket's, as in h[S, T, s, t]"
        )
    return tidy((matrix + adjoint) / 2, 0)


def is_on_several_sites(op: Any) -> bool:
    listed = isinstance(op, list | tuple) and any(isinstance(x, Coupling) for x in op)
    return listed or isinstance(op, Model | Coupling)
