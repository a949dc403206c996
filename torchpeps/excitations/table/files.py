"""A zone as a file, which needs neither the state nor the model to open."""

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.contraction.fixed_point import FixedPoint
from torchpeps.excitations.error_from_d import ErrorFromD
from torchpeps.excitations.momentum_map import Saved
from torchpeps.excitations.operators.generators import (
    generators,
    real_span,
    transposition_signs,
)
from torchpeps.excitations.operators.tangent_space import BasePoint
from torchpeps.excitations.poles import Solver
from torchpeps.excitations.table.coordinates import Coordinates
from torchpeps.excitations.table.interpolant import Context, Interpolant
from torchpeps.excitations.table.sampler import height_of, spread_momenta
from torchpeps.excitations.table.series import Grid
from torchpeps.excitations.table.source import MatrixSource
from torchpeps.excitations.table.spin_waves import SpinWaves
from torchpeps.excitations.table.symmetries import as_saved, from_saved
from torchpeps.excitations.table.table import Table
from torchpeps.excitations.verdict import Bound, Verdict, sensitivity
from torchpeps.geometry.grid import Cell
from torchpeps.io import archive
from torchpeps.linalg.subspaces import hermitian
from torchpeps.models.geometry import as_record, from_record
from torchpeps.models.pairs import PairCouplings
from torchpeps.results.records import part_of
from torchpeps.symmetry.charges import Charges

KIND = "zone"


def write(
    file: archive.File,
    fit: Interpolant,
    waves: Interpolant | None,
    from_D: ErrorFromD | None,
    parameters: dict[str, Any],
    overwrite: bool,
) -> None:
    """The spin waves serve the error from D, and tell which poles are magnons."""
    arrays, record = _packed(fit)
    if waves is not None and waves is not fit:
        more, record["waves"] = _packed(waves)
        arrays |= {f"waves.{name}": x for name, x in more.items()}
    record |= {"from_D": from_D and from_D.numbers(), "parameters": parameters}
    archive.write(file, KIND, arrays, record, overwrite)


def read(
    file: archive.File, device: torch.device
) -> tuple[Interpolant, Interpolant | None, ErrorFromD | None]:
    tensors, record = saved = Saved.load(device, file, KIND)
    with archive.complete(file):
        if record["format_version"] < 4:
            return _from_old_zone(saved, _context(saved), Cell(record["pattern"])), None, None
        more, fit = part_of(tensors, "waves."), _unpacked(saved)
        waves = (
            _unpacked(Saved(more, record["waves"])) if more else fit if "ways" in tensors else None
        )
        numbers = record.get("from_D")
        return fit, waves, ErrorFromD(waves, **numbers) if waves and numbers else None


def _context(saved: Saved) -> Context:
    tensors, record = saved
    return Context(
        from_record(record["geometry"]), tensors["gauge"], record["scale"], record["parameters"]
    )


def _packed(fit: Interpolant) -> tuple[dict[str, Any], dict[str, Any]]:
    table, context = fit.table.charged, fit.context
    symmetries, solver = as_saved(table.symmetries), dict(vars(table.solver))
    own = {x: getattr(table.coordinates, x) for x in ("tensors", "columns", "duals", "charges")}
    tensors = own | symmetries.arrays | {"nodes": table.nodes, "gauge": context.gauge}
    tensors |= {x: solver.pop(x) for x in ("generators", "probes")}
    arrays = {name: x.numpy(force=True) for name, x in tensors.items() if x is not None}
    if couplings := solver.pop("couplings"):
        arrays |= {f"decoupled.{name}": x for name, x in couplings._asdict().items()}
    record = symmetries.numbers | {
        "parameters": context.parameters,
        "geometry": as_record(context.geometry),
        "scale": context.scale,
        "pattern": table.coordinates.cell.pattern,
        "symmetric": table.coordinates.symmetric,
        "basis": [table.coordinates.whole, table.coordinates.holds_null_modes],
        "solver": solver,
        "verdict": vars(fit.verdict),
        "error": fit.error,
    }
    if isinstance(table, Table):
        arrays["pins"] = table.pins
        record |= {"grid": asdict(table.grid), "damping": table.damping}
    elif isinstance(table, SpinWaves):
        arrays["ways"] = table.ways
    return arrays, record


def _unpacked(saved: Saved) -> Interpolant:
    (tensors, record), context = saved, _context(saved)
    cell = Cell(record["pattern"])
    whole, holds_null_modes = record["basis"]
    own = tensors["columns"], tensors["duals"], tensors.get("charges"), whole, holds_null_modes
    coordinates = Coordinates(tensors["tensors"], cell, record["symmetric"], *own)
    given: dict[str, Any] = {"couplings": _couplings(tensors), "probes": tensors.get("probes")}
    solver = Solver(tensors["generators"], **given, **record["solver"])
    shared, numbers = (
        (coordinates, from_saved(saved), tensors["nodes"], solver),
        record["verdict"],
    )
    table: MatrixSource
    if "ways" in tensors:
        table = SpinWaves(*shared, tensors["ways"].numpy(force=True))
    else:
        grid = Grid(record["grid"]["level"], tuple(record["grid"]["metric"]))
        table = Table(*shared, grid, tensors["pins"].numpy(force=True), record.get("damping", 0.0))
        table = table.damped() if record.get("rational") else table
    numbers |= {x: Bound(*numbers[x]) for x in ("from_chi", "from_interpolation")}
    verdict = Verdict(**numbers | {"doubts": tuple(numbers["doubts"])})
    return Interpolant(table, verdict, context, record["error"])


def converted(
    old: Tensor, small: Tensor | None, coordinates: Coordinates, solver: Solver
) -> Tensor:
    """Nodes from before format version 4: [node, (H, N, K), B, B] on plain or `small` tensors.

    Their state was stationary, so K gives the commutators.
    """
    turn = (
        coordinates.columns if small is None else torch.linalg.pinv(coordinates.of_tensors(small))
    )
    turn = turn.to(old)
    h, n = (hermitian(turn.mH @ old[:, x] @ turn) for x in (0, 1))
    pairs = (turn.mT @ old[:, 2] @ turn).mH if solver.pairing else h[..., :0]
    if solver.pairing is True:
        g = coordinates.of_operators(solver.generators).to(h)
        pairs = h @ g - pairs @ g.conj() * transposition_signs(solver.generators, solver.sites)
    return torch.cat([h, n, pairs], dim=2)


def _couplings(tensors: dict[str, Tensor]) -> PairCouplings | None:
    if "decoupled.operators" not in tensors:
        return None
    *arrays, count = (tensors[f"decoupled.{x}"].numpy(force=True) for x in PairCouplings._fields)
    operators, strengths, sites, shifts = arrays
    return PairCouplings(operators, strengths, sites, shifts, int(count))


def _from_old_zone(saved: Saved, context: Context, cell: Cell) -> Interpolant:
    """One from before format version 4, which has the environments and matrices of both χ."""
    (tensors, record), parameters, scale = saved, context.parameters, context.scale
    quality, d, D = record["quality"], context.geometry.d, parameters["D"]
    span = tensors.get(
        "generators", generators(context.geometry, cell, None).to(context.gauge.device)
    )
    restricted = bool(parameters.get("restricted_pairing")) and D > 1
    near, far = record["gradient_norms"]
    solver = Solver(
        real_span(span.reshape(-1, d, d)),
        len(cell),
        bool(parameters["pairing"]) and (restricted or "full"),
        D > 1,
        _couplings(tensors),
        parameters["norm_cut"],
        noise=(2 * defaults.ERROR_MARGIN * (near + parameters["tolerance"] ** 2)) ** 0.5,
    )
    solver = replace(solver, floor=max(solver.floor, quality["noise"]))
    solver = replace(solver, noise=solver.noise * bool(solver.pairing))
    table, grid = _old_table(saved, "first", cell, solver, Grid(record["grid"])), record["grid"]
    spread = spread_momenta(12)
    poles = table.solved(spread, table.coordinates.images[:0])
    known = quality.get("error_from_chi", 0.0) / scale if record["points"]["second"] else math.nan
    from_chi = Bound.of_all(known)
    if "second" in tensors:
        rough = Grid(grid if solver.pairing else max(grid - 2, 2))
        momenta = np.pad(rough.coarser.points[len(Grid(0).points) :][:12], ((0, 0), (0, 1)))
        first, second = (
            x.solved(momenta, x.coordinates.images[:0])
            for x in (table, _old_table(saved, "second", cell, solver, rough))
        )
        errors = defaults.ERROR_MARGIN * second.distances_from(first.energies)
        relative = (errors / sensitivity(first)).nan_to_num(0, 0)
        bright = float(errors.where(first.bright, 0).max())
        from_chi = Bound(bright, bright, float(relative.max()))
    # Its error was measured with a fitted denominator, so the damping's own is estimated here.
    weaker = replace(table, damping=table.damping / 2).solved(spread, table.coordinates.images[:0])
    change = float(weaker.distances_from(poles.energies).where(poles.bright, 0).max())
    missed = max(quality["error"], defaults.ERROR_MARGIN * change * scale)
    error = (missed + quality.get("error_from_basis", 0.0)) / scale
    sound = all(x[2] for x in record["points"].values() if x) and quality["solved"]
    verdict = Verdict(
        tensors["first.corner"].shape[-1],
        tensors["second.corner"].shape[-1] if "second.corner" in tensors else None,
        gradient_norm=far,
        height=height_of(poles),
        from_chi=from_chi,
        from_interpolation=Bound.of_all(error),
        from_D=quality["error_from_D"] / scale,
        from_decoupling=record.get("decoupling_error", 0.0),
        noise=solver.noise,
    ).doubting(
        None if sound else "an environment or its response did not converge for this zone",
        None if quality["passed"] else f"the interpolation misses by {quality['error']:.1e}",
    )
    if reached := parameters.get("accuracy_reached"):  # the height that it was measured against
        verdict = replace(verdict, height=verdict.accuracy * verdict.height / reached)
    return Interpolant(table.with_(solver=replace(solver, error=error)), verdict, context, missed)


def _old_table(saved: Saved, name: str, cell: Cell, solver: Solver, grid: Grid) -> Table:
    tensors, record = saved
    point = FixedPoint.restored(cell, tensors, f"{name}.", record["points"][name])
    bases: dict[str, Any] = {key: tensors.get(key) for key in ("spins", "bonds", "table")}
    charges = record["charges"] and Charges(**record["charges"], **bases)
    coordinates, small = Coordinates.of(BasePoint.of(point, charges)), tensors.get("small.columns")
    if small is not None:
        coordinates = coordinates.within(torch.linalg.qr(coordinates.of_tensors(small)).Q)
    nodes = converted(tensors[name], small, coordinates, solver)
    table = Table(coordinates, from_saved(saved), nodes, solver, grid, np.zeros((0, 2)))
    return table.damped() if record["quality"].get("rational", True) else table
