"""A few tensors B that hold the bright levels: at one momentum, or at all of them."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.chi_sequence import ChiSequence
from torchpeps.excitations.interpolation.nodes import Node
from torchpeps.excitations.level_solver import LevelSolver
from torchpeps.excitations.solvers.bright import BRIGHT_SHARE, weighted_search
from torchpeps.excitations.solvers.verdict import failed_stage
from torchpeps.excitations.tangent_space import operators_on
from torchpeps.geometry.momenta import Momentum
from torchpeps.linalg.subspaces import beyond, product
from torchpeps.models.geometry import Geometry
from torchpeps.results.levels import Levels
from torchpeps.runtime.progress import Progress, logger
from torchpeps.runtime.torch_settings import own_arithmetic
from torchpeps.runtime.workers import Workers

FEW_COLUMNS = 80  # up to here a search for the basis costs more than the whole matrices
_WORTH_IT = 0.7  # of all columns: a larger basis saves too little
_RESIDUAL = 0.25  # times √accuracy·height: its square over the height is a small part of the error
_MORE_MOMENTA, _MOST_MOMENTA = 2, 16  # that test a basis at a time, and in all
_BESIDE = 0.15  # radians from a soft momentum, where a zero mode has an energy
_GOLDEN = np.array([0.7548776662, 0.5698402910])  # steps that cover the zone most evenly


class Sample(NamedTuple):
    """The bright levels of one momentum, in the model's unit."""

    tensors: Tensor  # of `weighted_search`, or none if a small basis is not worth it
    energies: Tensor
    errors: Tensor  # from χ
    sound: bool  # whether everything converged


class SmallBases(NamedTuple):
    """`height` is that of the bright bands, in the model's unit."""

    chis: ChiSequence
    solver: LevelSolver
    accuracy: float
    height: float

    @property
    def worth_it(self) -> bool:
        point = self.solver.main.point
        return point.chi > 1 and len(point.cell) * point.ket[0].numel() > FEW_COLUMNS

    @own_arithmetic()
    def sample(self, q: Momentum) -> Sample:
        scale, generators = self.solver.context.scale, self.chis.generators
        if not self.worth_it:
            levels = self.solver.spectrum(q)
            shares = _shares(levels.amplitudes.flatten(1), generators)
            sound = levels.converged and levels.lost_weight <= defaults.LOST_WEIGHT
            assert levels.errors_from_chi is not None
            own = (x[shares > BRIGHT_SHARE] for x in (levels.energies, levels.errors_from_chi))
            return Sample(generators[:0], next(own), next(own), sound)
        problem = self.solver.problem(q)
        tensors, found = weighted_search(problem, self.chis.roughest, generators, self._residual)
        sound = found.converged and failed_stage(problem) is None
        sound &= problem.second is None or problem.second.operators.point.converged
        errors = found.errors
        if problem.second and errors.max() * scale > self.accuracy * self.height / 2:
            # With pairing the second χ has a state of its own, to which the vectors must adapt.
            there = problem._replace(main=problem.second, second=None)
            others = weighted_search(there, self.chis.roughest, generators, self._residual).bright
            changes = (found.energies[:, None] - others.energies).abs().amin(1)
            errors = errors.minimum(defaults.ERROR_MARGIN * changes)
        return Sample(tensors, found.energies * scale, errors * scale, sound)

    @own_arithmetic()
    def spectrum(self, q: Momentum) -> Levels:
        """In the basis of this momentum alone."""
        tensors = self._alone.sample(q).tensors
        columns = (
            tensors
            if self.solver.problem(q).main.space.tensors.is_complex()
            else _real_parts(tensors)
        )
        solver = self._within(self._spanning(columns, self.accuracy**0.5 / 10))
        return replace(solver, interpolation_error=self._own_error).spectrum(q)

    @own_arithmetic()
    def shared(self, momenta: list[Momentum], samples: list[Tensor], workers: Workers) -> Node:
        """Columns for all momenta, which are none if they would be nearly as many as all.

        `samples` are those of the first `momenta`. More are added until the basis of the earlier
        ones gives the bright levels of the new ones.
        """
        samples, least, error = list(samples), self.accuracy**0.5 / 3, math.inf
        with Progress("choosing a basis", len(momenta), None, len(samples)) as progress:
            while True:
                columns = self._closed(samples, least)
                if columns.shape[1] > _WORTH_IT * len(columns):
                    return Node(columns[:, :0], True)
                if error < self.accuracy * self.height / 3 or len(samples) >= len(momenta):
                    return Node(columns, True, error=error + self._own_error)
                new = momenta[len(samples) :][:_MORE_MOMENTA]
                found = list(workers.in_order(partial(self._alone._tested, columns), new))
                samples += [sample for sample, _ in found]
                error = max(miss for _, miss in found)
                logger.debug("%d columns miss the bright levels by %.1e", columns.shape[1], error)
                least /= 2**0.5 if error > self.accuracy * self.height / 3 else 1
                progress.advance(done=len(samples))

    @property
    def _residual(self) -> float:
        return _RESIDUAL * self.accuracy**0.5 * self.height / self.solver.context.scale

    @property
    def _own_error(self) -> float:
        """What that residual leaves in a level that is a quarter of the height from the next."""
        return 4 * _RESIDUAL**2 * self.accuracy * self.height

    @property
    def _alone(self) -> "SmallBases":
        """Without the second χ."""
        return self._replace(solver=replace(self.solver, second=None))

    @own_arithmetic()
    def _tested(self, columns: Tensor, q: Momentum) -> tuple[Tensor, float]:
        """This momentum's sample, and by how much the columns miss its bright levels."""
        truth, found = self.sample(q), self._within(columns).spectrum(q)
        distances = (truth.energies[:, None] - found.energies).abs().nan_to_num(math.inf)
        return truth.tensors, float(distances.amin(1).max())

    def _within(self, columns: Tensor) -> LevelSolver:
        context = self.solver.context.within(columns, self.chis.generators)
        return replace(self.solver, context=context)

    def _closed(self, samples: list[Tensor], least: float) -> Tensor:
        """With each site's part by itself, and with their images, so that nodes can be turned."""
        point, columns = self.solver.main.point, torch.cat(samples, dim=1)
        columns = columns if point.ket.is_complex() else _real_parts(columns)
        columns = torch.block_diag(*columns.chunk(len(point.cell)))
        images = [x.on_columns(columns, point) for x in self.chis.operations if not any(x.fold)]
        return self._spanning(torch.cat(images, dim=1), least)

    def _spanning(self, columns: Tensor, least: float) -> Tensor:
        """The spin operators' tensors, and what the columns add with a norm above `least`."""
        base, tensors = self.solver.context.base, self.solver.main.point.ket[: len(self.chis.cell)]
        own = torch.block_diag(*tensors.flatten(1)[:, :, None])
        probes = product(self.chis.generators, operators_on(tensors)).mT
        own, probes, columns = (base.whitened(x.to(columns)) for x in (own, probes, columns))
        known = own = torch.nn.functional.normalize(own, dim=0)
        for new, floor in (probes, defaults.METRIC_FLOOR**0.5), (columns, least):
            known = torch.cat([known, beyond(known, new, floor)], dim=1)
        return base.unwhitened(known[:, own.shape[1] :])


def trial_momenta(geometry: Geometry, soft: Momentum) -> list[Momentum]:
    """One beside a soft momentum, and then others that spread over the zone."""
    spread = (math.tau * (n * _GOLDEN % 1) for n in range(1, _MOST_MOMENTA))
    others = [geometry.from_tensors((*k.tolist(), 0.0)) for k in spread]
    return [(soft[0] + _BESIDE, *soft[1:]), *others]


def _shares(amplitudes: Tensor, generators: Tensor) -> Tensor:
    """Each level's weight for the spin operators, over that of the brightest."""
    weights = product(amplitudes, generators.mT).abs().square().sum(1).nan_to_num()
    return weights / weights.max()


def _real_parts(columns: Tensor) -> Tensor:
    return torch.cat([columns.real, columns.imag], dim=1) if columns.is_complex() else columns
