"""The state: an infinite PEPS with a periodic cell."""

import hashlib
from collections.abc import Sequence
from os import PathLike
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchpeps import defaults
from torchpeps.geometry.grid import Cell, Pattern, symmetrise
from torchpeps.io import states
from torchpeps.runtime.checks import Array, as_tensor, available, detached, legs_of, with_graph

_OF_A_SEARCH = (
    "energy",
    "energy_error",
    "gradient_norm",
    "converged",
    "history",
    "ansatz",
    "model",
    "D",
    "chi",
    "seed",
    "pattern",
    "initial",
    "symmetry",
    "command",
    "order",
)


class PEPS(nn.Module):
    """A state of the infinite square lattice: an infinite projected entangled-pair state.

    It is a `torch.nn.Module` whose parameters are the tensors. They are copied, in double
    precision. Until the copies change, gradients also flow back to the tensors that were given.

    Args:
        tensor: one tensor [s, u, r, d, l] with the physical leg and then the bonds up, right, down
            and left; or a list of such tensors.
        pattern: for a list, the tensors' numbers as rows that run downward: `[[0, 1], [1, 0]]` is a
            checkerboard, and `[[0, 1]]` has vertical stripes.

    Attributes:
        metadata: where the state came from. It is saved with the state, but what a search recorded
            is dropped once the tensors change.
    """

    _graphs: dict[int, tuple[Tensor, Tensor]] = {}  # given tensors with a graph, and their values
    _recorded: tuple[str, dict[str, Any]] = "", {}  # the fingerprint, and what was true of it

    def __init__(self, tensor: Array | Sequence[Array], pattern: Pattern | None = None) -> None:
        super().__init__()
        several = isinstance(tensor, list | tuple) and len(tensor) > 0 and legs_of(tensor[0]) == 5
        given = tensor if several else [tensor]
        tensors = list(map(_site_tensor, given))
        if pattern is None and len(tensors) > 1:
            raise ValueError(
                f"{len(tensors)} tensors need a pattern, such as [[0, 1], [1, 0]] for a "
                "checkerboard or [[0, 1]] for stripes"
            )
        self.cell = Cell() if pattern is None else Cell(pattern)
        _check_fit(tensors, self.cell)
        if any(entry.is_complex() for entry in tensors):
            tensors = [entry.to(torch.complex128) for entry in tensors]
        self.tensors = nn.ParameterList(tensors)
        self.metadata: dict[str, Any] = {}
        graphs = {n: x for n, entry in enumerate(given) if (x := with_graph(entry)) is not None}
        self._graphs = {n: (x, self.tensors[n].detach().clone()) for n, x in graphs.items()}

    def __getstate__(self) -> dict[str, Any]:
        """A graph can be neither copied nor pickled."""
        return vars(self) | {"_graphs": {}}

    @property
    def tensor(self) -> Tensor:
        """The tensor of a one-site state."""
        if len(self.tensors) > 1:
            raise ValueError(f"this state has {len(self.tensors)} tensors: use .tensors")
        return self.tensors[0]

    @property
    def pattern(self) -> list[list[int]]:
        return self.cell.pattern

    @property
    def d(self) -> int:
        """The physical dimension."""
        return self.tensors[0].shape[0]

    @property
    def D(self) -> int:
        """The largest bond dimension."""
        return max(max(tensor.shape[1:]) for tensor in self.tensors)

    @property
    def device(self) -> torch.device:
        return self.tensors[0].device

    def site_tensors(self, cell: Cell | None = None) -> Tensor:
        """The tensor on each site of a cell, padded to D and scaled to norm 1; differentiable.

        Args:
            cell: a cell of tensors that is a multiple of the object's own.

        Returns:
            The tensors [site, s, u, r, d, l].
        """
        cell, D, padded = cell or self.cell, self.D, []
        for number, tensor in enumerate(self.tensors):
            _site_tensor(tensor)  # it may have been changed in place
            source, start = self._graphs.get(number, (None, tensor))
            if source is not None and torch.equal(start.to(tensor), tensor):
                change = source - source.detach()
                tensor = tensor + (change if tensor.is_complex() else change.real).to(tensor)
            padding = [n for size in reversed(tensor.shape[1:]) for n in (0, D - size)]
            padded.append(nn.functional.pad(tensor, padding))
        stacked = torch.stack([padded[label] for label in self._labels(cell)])
        return stacked / self.site_norms(cell).view(-1, 1, 1, 1, 1, 1)

    def site_norms(self, cell: Cell) -> Tensor:
        """The norms that `site_tensors` divides by.

        Args:
            cell: a cell of tensors that is a multiple of the object's own.

        Returns:
            The norms [site].
        """
        norms = []
        for label in self._labels(cell):
            sizes = self.tensors[label].detach().abs().double()
            norms.append(sizes.max() * (sizes / sizes.max()).norm())  # squares could overflow
        return torch.stack(norms)

    def fingerprint(self) -> str:
        """A short digest of the tensors and the pattern, as stored with results."""
        digest = hashlib.sha256(str(self.pattern).encode())
        for tensor in self.tensors:
            digest.update(
                tensor.detach().resolve_conj().cpu().contiguous().view(-1).view(torch.uint8).numpy()
            )
        return digest.hexdigest()[:16]

    def _record(self, metadata: dict[str, Any]) -> None:
        """Add to `metadata` what is true of the tensors as they are now."""
        self.metadata.update(metadata)
        found = {name: self.metadata[name] for name in _OF_A_SEARCH if name in self.metadata}
        self._recorded = self.fingerprint(), found

    def _current_metadata(self) -> dict[str, Any]:
        """Without what was recorded of tensors that have changed since."""
        fingerprint, recorded = self._recorded
        stale = recorded if recorded and fingerprint != self.fingerprint() else {}
        return {k: v for k, v in self.metadata.items() if k not in stale or v is not stale[k]}

    @property
    def symmetric(self) -> bool:
        """Whether it is one real tensor with the point group C4v, which the tuned path needs."""
        tensors = self.site_tensors().detach()
        if len(tensors) > 1 or tensors.is_complex():
            return False
        return bool((tensors - symmetrise(tensors)).norm() < defaults.SYMMETRY_TOLERANCE)

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """As `nn.Module.to`, with a clear error for a missing device.

        Args:
            args: a device or a number type.
            kwargs: the same by name.

        Returns:
            This state.
        """
        for device in (*args[:1], kwargs.get("device")):
            if isinstance(device, str | torch.device):
                available(device)
        return super().to(*args, **kwargs)

    def save(self, file: str | PathLike[str], overwrite: bool = False) -> None:
        """Write an npz file or, if the name ends in `.json`, a peps-torch file.

        Args:
            file: the path of the file.
            overwrite: whether to replace a file that exists.
        """
        arrays = [tensor.numpy(force=True) for tensor in self.tensors]
        states.write(file, states.Stored(arrays, self.pattern, self._current_metadata()), overwrite)

    @classmethod
    def load(
        cls, file: str | PathLike[str], pattern: Pattern | None = None, legs: str | None = None
    ) -> "PEPS":
        """Read a state from a file of this package or of peps-torch, or from a plain array.

        Args:
            file: the path, or the name of a shipped state such as "heisenberg-D2".
            pattern: how the cell tiles the plane, where the file does not say.
            legs: for a plain `.npy`, `.npz` or `.pt` file, the order of its axes, such as "suldr".

        Returns:
            The `PEPS`, on the CPU.
        """
        stored = states.read(file, pattern, legs)
        try:
            peps = cls(stored.tensors, stored.pattern)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{file}: {error}") from None
        peps._record(stored.metadata)
        return peps

    def __repr__(self) -> str:
        cell = f", pattern={self.pattern}" if len(self.cell) > 1 else ""
        kind = "complex" if self.tensors[0].is_complex() else "real"
        return f"PEPS(d={self.d}, D={self.D}{cell}, {kind}, device={self.device})"

    def _labels(self, cell: Cell) -> list[int]:
        return [self.cell.label(*position) for position in cell.positions]


def _site_tensor(value: Array) -> Tensor:
    tensor = as_tensor(detached(value), "the PEPS tensor")
    if tensor.ndim != 5 or not tensor.numel():
        raise ValueError(
            f"a PEPS tensor has five legs [s, u, r, d, l]; got the shape {tuple(tensor.shape)}"
        )
    if not bool(tensor.any()):
        raise ValueError("the PEPS tensor is zero")
    return tensor


def _check_fit(tensors: list[Tensor], cell: Cell) -> None:
    if {label for row in cell.pattern for label in row} != set(range(len(tensors))):
        raise ValueError(
            f"pattern {cell.pattern} must use each number from 0 to {len(tensors) - 1}, one for "
            "each tensor, and no other"
        )
    if len({tensor.shape[0] for tensor in tensors}) > 1:
        raise ValueError("the tensors of a cell must have one physical dimension")
    if len({tensor.device for tensor in tensors}) > 1:
        raise ValueError("the tensors of a cell must lie on one device")
    for x, y in cell.positions:
        here, above, beside = (
            tuple(tensors[cell.label(x + dx, y + dy)].shape) for dx, dy in ((0, 0), (0, 1), (1, 0))
        )
        for other, legs in ((above, (1, 3)), (beside, (2, 4))):
            if here[legs[0]] != other[legs[1]]:
                raise ValueError(
                    f"the bond dimensions do not match: leg {'surdl'[legs[0]]} of the shape {here} "
                    f"meets leg {'surdl'[legs[1]]} of the shape {other}; legs are [s, u, r, d, l]"
                )
