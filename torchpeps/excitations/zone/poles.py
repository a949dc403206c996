"""The poles that one probe sees at many momenta of the laboratory."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.interpolation.interpolant import FitContext
from torchpeps.excitations.interpolation.operations import Operation, reduced
from torchpeps.excitations.observables.probes import Branch, Probing
from torchpeps.excitations.zone.survey import Solved, Survey
from torchpeps.linalg.subspaces import svd
from torchpeps.runtime.torch_settings import own_arithmetic

_TILE = 4  # points of a grid along each axis that are solved together
_ACROSS = 4  # the grid is so much coarser across the layers, whose couplings are weak
_KEPT_BYTES = 10**8


class MapPoles(NamedTuple):
    """Poles [momentum, pole], which zero weights and NaN pad."""

    energies: Tensor
    weights: Tensor
    converged: bool


class Probed:
    """It keeps the levels of the last grid, with the amplitudes of this probe's operators only."""

    def __init__(self, survey: Survey, context: FitContext, probing: Probing) -> None:
        self._survey, self._context, self._probing = survey, context, probing
        self._operations = context.operations
        if context.decoupling:  # the matrices leave those terms out, and so may have more symmetry
            self._operations = [x for x in context.operations if not any(x[:3])]
        self._device = context.gauge.device
        bases = torch.cat([self._images(x).flatten(0, 1) for x in probing.at(np.zeros((1, 3)))])
        _, sizes, rows = svd(bases)
        self._span = rows[sizes > defaults.NO_WEIGHT * sizes[0]]
        self._side, self._points, self._known = 0, np.zeros((0, 3), int), list[Solved]()

    @own_arithmetic()
    def at(self, vectors: np.ndarray, side: int | None = None) -> MapPoles:
        """At Cartesian momenta [point, 3], perhaps with the levels of a grid of this side."""
        parts = [self.of_branch(branch, side) for branch in self._probing.at(vectors)]
        energies, weights, converged = zip(*parts, strict=True)
        return MapPoles(torch.cat(energies, dim=1), torch.cat(weights, dim=1), all(converged))

    @own_arithmetic()
    def of_branch(self, branch: Branch, side: int | None = None) -> MapPoles:
        momenta = branch.momenta @ self._context.geometry.to_grid
        chosen, classes, images = reduced(momenta[:, :2], self._operations)
        momenta = np.column_stack([chosen[classes], momenta[:, 2] * self._context.joins_layers])
        levels = self._on_grid(momenta, side) if side else self._distinct(momenta)
        rows = torch.from_numpy(branch.coefficients).to(self._device)
        conjugated = np.array([x.conjugated for x in self._operations])[images]
        rows = rows.where(
            torch.from_numpy(~conjugated).to(self._device)[:, None, None], rows.conj()
        )
        in_span = (self._images(branch) @ self._span.mH)[torch.from_numpy(images).to(self._device)]
        weights = (levels.amplitudes @ (rows @ in_span).mT).abs().square().sum(2)
        return MapPoles(levels.energies, weights, bool(levels.converged.all()))

    def _distinct(self, momenta: np.ndarray) -> Solved:
        distinct, places = np.unique(momenta, axis=0, return_inverse=True)
        return self._survey.solved(distinct, self._span).chosen(places.ravel())

    def _on_grid(self, momenta: np.ndarray, side: int) -> Solved:
        """Each takes the levels at the centre of its square."""
        steps = math.tau / side * np.array([1, 1, _ACROSS])
        momenta[:, 2] = np.remainder(momenta[:, 2] + math.pi, math.tau) - math.pi
        points = np.floor(momenta / steps).astype(int)
        if side != self._side or sum(x.amplitudes.nbytes for x in self._known) > _KEPT_BYTES:
            self._side, self._points, self._known = side, points[:0], []
        missing = points[self._rows_of(points) < 0]
        if len(missing):
            tile = _TILE, _TILE, 1
            corners = np.unique(missing // tile * tile, axis=0)
            new = (corners[:, None] + np.indices(tile).reshape(3, -1).T).reshape(-1, 3)
            centres = (new + 0.5) * steps * (1, 1, self._context.joins_layers)
            self._known = [Solved.joined([*self._known, self._survey.solved(centres, self._span)])]
            self._points = np.concatenate([self._points, new])
        return self._known[0].chosen(self._rows_of(points))

    def _rows_of(self, points: np.ndarray) -> np.ndarray:
        """Their places among the known ones, or -1."""
        both = np.concatenate([self._points, points])
        offsets = both - both.min(0)
        keys = np.ravel_multi_index(offsets.T, offsets.max(0) + 1)
        _, first, classes = np.unique(keys, return_index=True, return_inverse=True)
        rows = first[classes[len(self._points) :]]
        return np.where(rows < len(self._points), rows, -1)

    def _images(self, branch: Branch) -> Tensor:
        """[operation, operator, (site, S, s)]: those with the same weights at the class's k."""
        basis = torch.from_numpy(branch.basis).to(self._device)
        return torch.stack([self._image(basis, operation) for operation in self._operations])

    def _image(self, basis: Tensor, operation: Operation) -> Tensor:
        cell = self._context.base.point.cell
        moved = basis * operation.phases(cell, self._device).conj()[:, None, None]
        moved = torch.stack([moved[:, site] for site in np.argsort(operation.sites)], dim=1)
        return (moved.conj() if operation.conjugated else moved).flatten(1)
