"""Building a table: its nodes are refined until the check is content. Every step is saved."""

import math
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchpeps.excitations.choice import Trials
from torchpeps.excitations.momentum_map import MomentumMap, Running, Saved, file_name
from torchpeps.excitations.poles import Poles, Solver
from torchpeps.excitations.recipe import digest
from torchpeps.excitations.table.basis import MOST_MOMENTA, small_basis
from torchpeps.excitations.table.check import Misses, Sample
from torchpeps.excitations.table.coordinates import Coordinates
from torchpeps.excitations.table.files import converted
from torchpeps.excitations.table.goal import Goal
from torchpeps.excitations.table.interpolant import Context, Interpolant, Spectra
from torchpeps.excitations.table.sampler import Sampler, beside, height_of, spread_momenta
from torchpeps.excitations.table.series import Grid
from torchpeps.excitations.table.symmetries import as_saved, find_symmetries, from_saved, reduced
from torchpeps.excitations.table.table import Table, node_momenta
from torchpeps.excitations.verdict import Bound, are_refuted, sensitivity
from torchpeps.geometry.grid import is_full_turn
from torchpeps.io import runs
from torchpeps.linalg.subspaces import product
from torchpeps.runtime.progress import logger
from torchpeps.runtime.torch_settings import own_arithmetic

# The check's momenta are chosen among those of the candidates that lie farthest from the nodes.
_CANDIDATES, _SCANNED = 96, 24
_FIRST_CHECKS = 2  # of those: one beside a soft momentum, and one where a coarser grid differs most
_OTHER_DAMPINGS = 0.0, 0.5, 2.0  # times the usual one; a nearly classical state is best with none
_HOPELESS = 10  # times what is allowed: no other damping makes up for such a miss
_LARGEST_FLOOR = 0.1  # beyond it, χ is too small
_SAME_LEVEL = 0.9  # of a level's vector lies among those of the last momentum that was checked
_CHECK_STEP = 0.8  # radians along a path, at most, from one check to the next


class Tabulation:
    """The tables of one recipe and precision, which share their nodes and their folder.

    All that steers the work is saved by one rank for all, so that all take the same decisions.
    """

    @own_arithmetic()
    def __init__(
        self, sampler: Sampler, trials: Trials, context: Context, running: Running
    ) -> None:
        chis, self._trials, self._context = sampler.chis, trials, context
        key = chis.key(levels="matrices", precision=sampler.accuracy, chi_used=chis.point.chi)
        if chis.recipe.format_version < 4:  # its nodes keep the precision that they have
            stored = runs.parameters_of(running.folder_for(key) or "")
            key = chis.key(levels="matrices", tolerance=stored.get("tolerance"))
        self._saved = MomentumMap(running, key, self._load)
        whole, self._old_basis = sampler.whole, None
        names = ["columns", "duals", *["charges"] * (whole.charges is not None)]
        own = self._saved.once("coordinates", lambda: Saved({x: vars(whole)[x] for x in names}, {}))
        self._sampler = replace(sampler, whole=replace(whole, **own.arrays))  # type: ignore[arg-type]
        find = partial(find_symmetries, self._sampler.source(), sampler.accuracy / 5)
        self._symmetries = from_saved(self._saved.once("symmetries", lambda: as_saved(find())))
        if "basis" in self._saved and self._saved["basis"].numbers.get("format_version", 4) < 4:
            self._old_basis = self._saved["basis"].arrays["matrices"]

    @own_arithmetic()
    def interpolant(
        self, tolerance: float | None, small: bool, lowest: bool, probes: Tensor | None
    ) -> Interpolant:
        """With this tolerance on the bright and perhaps the `lowest` levels.

        Without one the deciding levels get what the accuracy leaves. A `small` basis is used if it
        pays. `probes` are the operators that make a level bright, unless those are the generators.
        """
        sampler, grid = self._sampler, Grid(metric=self._metric)
        coordinates = self._small if small and sampler.searches else sampler.whole
        solver = replace(sampler.solver, probes=probes)
        goal = Goal(self._trials, tolerance, lowest and coordinates.whole, sampler.accuracy)
        while True:
            table, solved = self._table(coordinates, grid, solver)
            last = grid.finest or self._fills_memory(table) or not solved
            table, misses, goal = self._with_best_damping(table, goal, last)
            miss, allowed = goal.miss(misses), goal.allowed(misses)
            finer, lost = goal.excess(misses) > 1 and not last, misses.lost_weight
            logger.debug("on %s the levels miss by %.1e, and the weight by %.1e", grid, miss, lost)
            # No grid follows a dark level that χ has made up, so the second χ sees those first.
            suspect = (misses.interpolation > allowed) & goal.levels(misses) & ~misses.bright
            if not finer or (suspect.any() and _may_rise(solver)):
                misses = self._checked(table, self._scanned(table)[0], sampler.which_chis)
                if misses.refuted[goal.levels(misses)].any() and _may_rise(solver):
                    solver = replace(solver, floor=3 * solver.floor)
                    continue
            if not finer:
                break
            grid, goal = grid.finer, goal.for_finer_grid(misses)
        coarse = (
            f"on {grid} the interpolation still misses by {miss * self._context.scale:.1e}. The "
            "correlation length may be too long for it, or the memory too small for more momenta. "
            "Compute a path with interpolate=False"
        )
        verdict = sampler.verdict(misses, goal.height, solved).doubting(
            coarse if miss > allowed else None
        )
        deciding, bright, dark = verdict.from_interpolation
        bound = Bound(max(deciding, miss), max(bright, miss), dark)
        verdict = replace(verdict, from_interpolation=bound, from_D=self._from_D(table))
        size = None if coordinates.whole else len(coordinates)
        context = self._context.reaching(verdict, size)
        context.parameters["interpolation"] = tolerance or float(f"{allowed:.2g}")
        solver = replace(
            solver, error=bound.deciding + float(np.nan_to_num(verdict.from_chi.deciding))
        )
        return Interpolant(table.with_(solver=solver), verdict, context, miss * context.scale)

    @own_arithmetic()
    def lowest(self, fit: Interpolant, momenta: np.ndarray, n: int, charge: int | None) -> Spectra:
        """The `n` lowest levels along a path, each with its own check.

        A level is checked again as soon as its vector or its momentum has changed much.
        """
        table, ks, none = fit.table, fit.on_grid(momenta), fit.table.coordinates.images[:0]
        assert isinstance(table, Table)
        while True:
            found = table.solved(ks, none, fit.existing(charge), True, count=n)
            poles, rows = fit.lowest(found, n), _changes(found, ks)
            samples = []
            for row in rows:
                places = (~poles.energies[row].isnan()).nonzero()[:, 0]
                grow = torch.full_like(places, bool(poles.counts[row, 1]), dtype=torch.bool)
                samples.append(Sample(tuple(ks[row].tolist()), _row(poles, row), places, grow))
            name = f"lowest-{digest([self._name(table), n, charge])}"
            records = self._records(name, table.solver, samples, self._sampler.which_chis)
            each = [self._sampler.misses([x], True) for x in records]
            made_up = any(are_refuted(x.energies, x.chi + x.interpolation).any() for x in each)
            if not (made_up and _may_rise(solver := table.solver)):
                break
            table = table.with_(solver=replace(solver, floor=3 * solver.floor))
        after = np.searchsorted(rows, np.arange(len(ks)))
        before = np.searchsorted(rows, np.arange(len(ks)), "right") - 1

        def spread(values: list[Tensor]) -> Tensor:
            pad = partial(torch.nn.functional.pad, value=math.inf)
            known = torch.stack([pad(x, (0, n - len(x))) for x in values])
            return known[before.tolist()].maximum(known[after.tolist()])

        verdict, scale = fit.verdict, fit.context.scale
        interpolation = spread([x.interpolation for x in each]).clamp_min(fit.error / scale)
        errors = verdict.errors_with(spread([x.chi for x in each]), interpolation, poles, scale)
        verdict = verdict.doubting(
            *(self._sampler.verdict(x, 1).doubts[0] for x in each if not x.solved)
        )
        return replace(fit, verdict=verdict).judged(poles, momenta, errors)

    @cached_property
    def _small(self) -> Coordinates:
        sampler, whole = self._sampler, self._sampler.whole
        if "basis" not in self._saved:
            choices = sampler.solver.generators, self._symmetries, sampler.accuracy
            vectors_of = partial(self._trials.vectors, sampler, self._saved)
            basis = small_basis(whole, *choices, vectors_of)
            self._saved.once("basis", lambda: Saved({"matrices": whole.columns @ basis}, {}))
        columns = self._saved["basis"].arrays["matrices"]
        return (
            whole.within(torch.linalg.qr(whole.of_tensors(columns)).Q) if columns.numel() else whole
        )

    @cached_property
    def _metric(self) -> tuple[float, float, float]:
        """The true one of the tensors' steps, averaged over the symmetries."""
        geometry = self._context.geometry
        steps = np.transpose(geometry.zone.vectors) @ geometry.to_tensors
        metric = sum(x.matrix @ steps.T @ steps @ x.matrix.T for x in self._symmetries)
        (xx, xy), (_, yy) = (2 * metric / np.trace(metric)).round(3).tolist()
        return xx, xy, yy

    @cached_property
    def _pins(self) -> np.ndarray:
        soft = np.concatenate([self._trials.soft, -self._trials.soft])[:, :2]
        images = np.concatenate([x.on_momenta(soft) for x in self._symmetries])
        return reduced(images, self._symmetries[:1])[0]

    def _table(self, coordinates: Coordinates, grid: Grid, solver: Solver) -> tuple[Table, bool]:
        """And whether all its linear solves converged."""
        soft = self._pins.tolist()
        # A folder from before format version 4 has unmarked nodes in its small basis.
        old_is_small = self._old_basis is not None and bool(self._old_basis.numel())
        prefix = "" if coordinates.whole != old_is_small else "whole-" if old_is_small else "small-"
        calls = {
            prefix + file_name(k): (tuple(k), k in soft or all(is_full_turn(2 * x) for x in k))
            for k in node_momenta(grid, self._pins, self._symmetries)[0].tolist()
        }
        source = replace(self._sampler.source(), coordinates=coordinates)
        nodes = self._saved.values(source.node, calls, f"nodes of {grid}")
        matrices = torch.stack([x.arrays["matrices"] for x in nodes])
        table = Table(coordinates, self._symmetries, matrices, solver, grid, self._pins).damped()
        return table, all(x.numbers["converged"] for x in nodes)

    def _with_best_damping(
        self, table: Table, goal: Goal, last: bool
    ) -> tuple[Table, Misses, Goal]:
        """The table with its check at the main χ. Unless the grid is the `last`, that ends early.

        If it fails, the true levels that it has found tell whether another damping would pass.
        That one is checked at the same momenta, and at its own.
        """
        untried = [factor * table.damping for factor in _OTHER_DAMPINGS]
        checked = np.zeros((0, 3))
        while True:
            momenta, height = self._scanned(table)
            momenta = np.array(list(dict.fromkeys(map(tuple, [*momenta, *checked]))))
            goal = replace(goal, height=height)
            misses = self._checked(table, checked := momenta[:_FIRST_CHECKS], [False])
            if last or goal.excess(misses) <= 1:
                misses = self._checked(table, checked := momenta, [False])
            excess = goal.excess(misses)
            if excess <= 1 or not untried or (excess > _HOPELESS and not last):
                return table, misses, goal
            others = (replace(table, damping=x) for x in untried)
            promised = [self._screened(x, checked, misses, goal) for x in others]
            if min(promised) >= (excess if last else 1):
                return table, misses, goal
            table = replace(table, damping=untried.pop(int(np.argmin(promised))))

    def _scanned(self, table: Table) -> tuple[np.ndarray, float]:
        """The momenta to check, and the height of the bright bands.

        They lie beside the soft momenta, where a coarser table differs most and as much as usual,
        where another damping differs most, and where the lowest level is
        most sensitive. The error of a small basis has no such sign and varies tenfold, so it gets
        more momenta, from which the basis was not made.
        """

        def scan() -> Saved:
            momenta, none = spread_momenta(_CANDIDATES), table.coordinates.images[:0]
            nearness = table.grid.weights(momenta[:, :2]).max(1)
            unseen = (
                momenta[MOST_MOMENTA:_SCANNED:2] if not table.coordinates.whole else momenta[:0]
            )
            momenta = momenta[nearness.round(9).argsort(kind="stable")[:_SCANNED]]
            found, order = table.solved(momenta, none), []
            for other, ranks in (
                (table.with_(coarser=True), [0, _SCANNED // 2]),
                (
                    replace(table, damping=table.damping / 2) if table.damping else table.damped(),
                    [0, 1],
                ),
            ):
                changes = other.solved(momenta, none).distances_from(found.energies)
                ranking = changes.where(found.bright, 0).amax(1).argsort(descending=True)
                order += ranking[ranks].tolist()
            doubtful = sensitivity(found)[:, 0].nan_to_num() * ~found.bright[:, 0]
            rows = dict.fromkeys([*order, *[int(doubtful.argmax())] * bool(doubtful.any())])
            soft = self._trials.soft
            soft = soft[np.unique(reduced(soft[:, :2], self._symmetries)[1], return_index=True)[1]]
            chosen = np.concatenate(
                [beside(soft[:1]), momenta[list(rows)], beside(soft[1:]), unseen]
            )
            return Saved({}, {"momenta": chosen.tolist(), "height": height_of(found)})

        numbers = self._saved.once(f"scan-{self._name(table)}", scan).numbers
        return np.array(numbers["momenta"]), numbers["height"]

    def _checked(self, table: Table, momenta: np.ndarray, which: list[bool]) -> Misses:
        own, solver = table.coordinates, table.solver
        poles = table.solved(momenta, own.images[:0], vectors=True)
        if not own.whole:
            turn = self._sampler.whole.of_tensors(own.columns)
            lower = product(poles.v, turn.mH) if solver.pairing else poles.v
            poles = poles._replace(u=product(poles.u, turn.mT), v=lower)
        samples = [
            Sample.of(tuple(k), _row(poles, row), own.whole)._replace(crossings=not own.whole)
            for row, k in enumerate(momenta.tolist())
        ]
        records = self._records(f"check-{self._name(table)}", solver, samples, which)
        return self._sampler.misses(records, own.whole)

    def _screened(self, table: Table, momenta: np.ndarray, misses: Misses, goal: Goal) -> float:
        """A table's excess, against the true levels that the check of another has found."""

        def screen() -> Saved:
            poles = table.solved(momenta, table.coordinates.images[:0])
            return Saved({}, {"excess": goal.excess(misses.of_others(poles))})

        known = misses.energies.tolist(), goal.levels(misses).tolist(), goal.allowed(misses)
        name = digest([self._name(table), known, goal.lost_before])
        return self._saved.once(f"screen-{name}", screen).numbers["excess"]

    def _records(
        self, name: str, solver: Solver, samples: list[Sample], which: list[bool]
    ) -> list[list[Saved]]:
        """For each momentum, the records of `Sampler.checked` at these χ."""
        names = [[f"{name}{'-second' * x}-{file_name(y.k)}" for x in which] for y in samples]
        named = {
            label: (solver, sample, second)
            for own, sample in zip(names, samples, strict=True)
            for label, second in zip(own, which, strict=True)
        }
        self._saved.complete(self._sampler.checked, named, "check")
        return [[self._saved[label] for label in own] for own in names]

    def _name(self, table: Table) -> str:
        solver = table.solver
        probes = None if solver.probes is None else solver.probes.round(decimals=9).tolist()
        return digest(
            [table.grid.level, table.coordinates.whole, table.damping, solver.floor, probes]
        )

    def _from_D(self, table: Table) -> float:
        """On a product state, the largest root of a level's variance at a few momenta."""
        if (state := self._sampler.chis.padded_product) is None:
            return 0.0
        momenta, (sites, d) = spread_momenta(4), table.coordinates.tensors.shape[:2]
        amplitudes = table.solved(momenta, None).amplitudes.unflatten(2, (sites, d, d))
        return max(
            float(state.errors(tuple(k), x).max()) for k, x in zip(momenta, amplitudes, strict=True)
        )

    def _fills_memory(self, table: Table) -> bool:
        """A finer grid has up to four times the points, and is held beside this one for a while."""
        return 6 * len(table.grid.points) * table.nodes[0].nbytes > self._sampler.chis.main.memory

    def _load(self, file: Path) -> Saved:
        found = Saved.load(self._context.gauge.device, file)
        if found.numbers["format_version"] >= 4 or not file.name.startswith("q"):
            return found
        small = self._old_basis if self._old_basis is not None and self._old_basis.numel() else None
        coordinates = self._sampler.whole if small is None else self._small
        old = found.arrays["matrices"][None]
        node = converted(old, small, coordinates, self._sampler.solver)[0]
        return found._replace(arrays={"matrices": node})


def _may_rise(solver: Solver) -> bool:
    """Whether its floor may, to leave out a level that χ or the series has made up."""
    return solver.norm_cut is None and solver.floor < _LARGEST_FLOOR


def _changes(poles: Poles, momenta: np.ndarray) -> list[int]:
    """The rows of a path at which its levels are to be checked."""
    rows, vectors = [0], torch.nn.functional.normalize(poles.u.nan_to_num(), dim=2).cpu()
    for row in range(1, len(momenta)):
        span = torch.linalg.qr(vectors[rows[-1]].mT).Q
        shares = (vectors[row].conj() @ span).abs().square().sum(1)
        step = np.linalg.norm(np.angle(np.exp(1j * (momenta[row] - momenta[rows[-1]]))))
        if shares.min() < _SAME_LEVEL or step > _CHECK_STEP or row == len(momenta) - 1:
            rows.append(row)
    return rows


def _row(poles: Poles, row: int) -> Poles:
    """A copy, for a view would take its whole batch to a worker."""
    return Poles._make(x[row : row + 1].clone() for x in poles)
