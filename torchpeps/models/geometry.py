"""Where a model's spins lie and how their frame turns: what a probe needs, without the terms."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpeps.crystal.lattice import Lattice
from torchpeps.crystal.layout import Layout
from torchpeps.geometry.grid import Cell
from torchpeps.geometry.momenta import SQUARE, Momentum, Reciprocal
from torchpeps.models.classical.frames import Frame
from torchpeps.models.crystal import Crystal


class Geometry:
    """Either a `crystal`, or one spin on each tensor, in a frame that `rotation` may turn."""

    def __init__(self, d: int, crystal: Crystal | None = None, rotation: Tensor | None = None):
        self.d, self._written, self.rotation = d, crystal, rotation
        self.rotation_period = 1 if rotation is None else _period(rotation)

    @cached_property
    def crystal(self) -> Crystal | None:
        """The atoms, their couplings and their frame, for a model on a lattice."""
        return self._written and self._written.guessed()

    @property
    def spins_per_tensor(self) -> int:
        return self._written.layout.atoms_per_tensor if self._written else 1

    @property
    def zone(self) -> Reciprocal:
        """The labels and the metric of its momenta."""
        return self._written.lattice.zone if self._written else SQUARE

    @property
    def unit(self) -> str | None:
        """Of its energies, if that is known."""
        return self._written.unit if self._written else None

    def on_tensors(self, q: Momentum) -> Momentum:
        """A momentum's phases (kx, ky) from one tensor to the next.

        Args:
            q: the phases along the lattice's vectors, in radians.
        """
        return self.crystal.layout.momentum(q) if self.crystal else q

    def on_grid(self, q: Momentum) -> Momentum:
        """The result of `on_tensors`, followed by the phase from one layer to the next.

        Args:
            q: the phases along the lattice's vectors, in radians.
        """
        return self.crystal.on_grid(q) if self.crystal else (*q, 0.0)

    @property
    def to_grid(self) -> np.ndarray:
        """The matrix that does `on_grid` to rows of momenta."""
        return np.array([self.on_grid(tuple(x)) for x in np.eye(len(self.zone.vectors))])

    @property
    def to_tensors(self) -> np.ndarray:
        """The matrix that does `on_tensors` to rows of momenta."""
        return self.to_grid[:, :2]

    def from_tensors(self, k: Momentum) -> Momentum:
        """The phases along the lattice's vectors: the inverse of `on_tensors` and of `on_grid`.

        Args:
            k: the phases from one tensor to the next, in radians.
        """
        return self.crystal.on_lattice(k) if self.crystal else tuple(k[:2])

    def on_lattice(self, purpose: str) -> Crystal:
        """The atoms and their frame. A model without a lattice raises a ValueError.

        Args:
            purpose: what needs them, for that error's message.
        """
        if self.crystal is None:
            raise ValueError(f"{purpose} needs the atoms' positions: write the model with Model.on")
        return self.crystal


def as_record(geometry: Geometry) -> dict[str, Any]:
    """Plain data, for a file."""
    if (crystal := geometry.crystal) is None:
        turn = geometry.rotation
        return {"d": geometry.d, "rotation": turn if turn is None else _pairs(turn)}
    lattice, layout = crystal.lattice, crystal.layout
    return {
        "d": geometry.d,
        "lattice": lattice.arguments(),
        "layout": [layout.groups, layout.supercell, layout.periods, layout.offsets],
        "spins": crystal.spins,
        "frame": crystal.frame.as_record(),
        "pattern": crystal.cell.pattern,
        "g": crystal.g,
        "unit": crystal.unit,
        "fields": crystal.fields,
        "isotropic": crystal.isotropic,
        "axes": lattice.zone.axes,
    }


def from_record(record: dict[str, Any]) -> Geometry:
    if "lattice" not in record:
        pairs = record["rotation"]
        turn = pairs and torch.view_as_complex(torch.from_numpy(np.array(pairs, float)))
        return Geometry(record["d"], rotation=turn)
    lattice = Lattice(**record["lattice"])
    if axes := record.get("axes"):
        lattice.zone = lattice.zone._replace(axes=axes)
    groups, supercell, periods, offsets = record["layout"]
    groups = [list(map(lattice.site, group)) for group in groups]
    layout = Layout(lattice, groups, np.array(supercell), np.array(periods), offsets)
    frame, cell = Frame.from_record(record["frame"]), Cell(record["pattern"])
    crystal = Crystal(layout, record["spins"], [], frame, cell, False, g=record.get("g", []))
    return Geometry(
        record["d"],
        replace(
            crystal,
            unit=record.get("unit"),
            fields=record.get("fields", []),
            known_isotropic=record.get("isotropic"),
        ),
    )


def _pairs(matrix: Tensor) -> Tensor:
    return torch.view_as_real(matrix.to(torch.complex128))


def _period(rotation: Tensor) -> int:
    """After how many sites the frame is the laboratory's again."""
    identity = torch.ones_like(rotation[0]).diag()
    if (rotation.mH @ rotation - identity).norm() > 1e-10:
        raise ValueError("rotation is not unitary to 1e-10; compute it in float64")
    for period in range(1, 25):
        power = torch.linalg.matrix_power(rotation, period)
        if (power - power[0, 0] * identity).norm() < 1e-9:
            return period
    raise ValueError("rotation must return to a multiple of the identity within 24 sites")
