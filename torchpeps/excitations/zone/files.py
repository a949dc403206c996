"""A zone as a file, which needs neither the state nor the model to open."""

from typing import Any

import torch

from torchpeps.contraction.fixed_point import FixedPoint
from torchpeps.excitations.decoupled import Decoupling
from torchpeps.excitations.generators import generators
from torchpeps.excitations.interpolation.interpolant import FitContext, Interpolant, Quality
from torchpeps.excitations.interpolation.operations import Operation
from torchpeps.excitations.interpolation.schemes import Grid
from torchpeps.excitations.tangent_space import BasePoint, SmallBasis
from torchpeps.geometry.grid import Cell
from torchpeps.io import archive
from torchpeps.models.geometry import as_record, from_record
from torchpeps.models.pairs import PairCouplings
from torchpeps.symmetry.charges import Charges

KIND = "zone"


def write(file: archive.File, fit: Interpolant, overwrite: bool) -> None:
    context, (first, second) = fit.context, fit.stored
    point, charges = context.base.point, context.base.charges
    points = {"first": point, "second": context.second}
    tensors = {
        "first": first,
        "second": second,
        "gauge": context.gauge,
        "generators": context.generators,
    }
    for name, each in points.items():
        tensors |= {f"{name}.{key}": x for key, x in (each.tensors() if each else {}).items()}
    if small := context.base.small:
        tensors |= {f"small.{key}": x for key, x in small._asdict().items()}
    if charges:
        tensors |= {key: getattr(charges, key) for key in ("spins", "bonds", "table")}
    record: dict[str, Any] = {
        "parameters": context.parameters,
        "grid": vars(fit.scheme)["level"],
        "quality": fit.quality._asdict(),
        "pattern": point.cell.pattern,
        "points": {name: each and each.numbers() for name, each in points.items()},
        "charges": charges and {"group": charges.group, "signed": charges.signed},
        "operations": context.operations,
        "geometry": as_record(context.geometry),
        "scale": context.scale,
        "gradient_norms": context.gradient_norms,
    }
    arrays = {name: x.numpy(force=True) for name, x in tensors.items() if x is not None}
    if context.decoupling:
        record["decoupling_error"] = context.decoupling.error
        arrays |= {f"decoupled.{k}": x for k, x in context.decoupling.couplings._asdict().items()}
    archive.write(file, KIND, arrays, record, overwrite)


def read(file: archive.File, device: torch.device) -> Interpolant:
    content = archive.read(file, KIND)
    with archive.complete(file):
        tensors = {name: torch.from_numpy(x).to(device) for name, x in content.arrays.items()}
        record, cell = content.metadata, Cell(content.metadata["pattern"])
        first, second = (
            record["points"][name]
            and FixedPoint.restored(cell, tensors, f"{name}.", record["points"][name])
            for name in ("first", "second")
        )
        bases = {key: tensors.get(key) for key in ("spins", "bonds", "table")}
        geometry, span = from_record(record["geometry"]), tensors.get("generators")
        if span is None and record["parameters"]["pairing"] and first.ket.shape[-1] > 1:
            span = generators(geometry, cell, None).to(device)  # format version 2 has none
        base = BasePoint.of(first, record["charges"] and Charges(**record["charges"], **bases))  # type: ignore[arg-type]
        if "small.columns" in tensors:
            small = SmallBasis(*(tensors[f"small.{key}"] for key in SmallBasis._fields))
            base = base._replace(small=small)
        context = FitContext(
            base,
            tensors["gauge"],
            geometry,
            record["parameters"],
            record["scale"],
            _decoupling(content),
            span,
            second,
            [Operation(*operation) for operation in record["operations"]],
            record["gradient_norms"],
        )
        matrices = tensors["first"], tensors.get("second")
        return Interpolant(context, Grid(record["grid"]), *matrices, Quality(**record["quality"]))


def _decoupling(content: archive.Archive) -> Decoupling | None:
    if "decoupling_error" not in content.metadata:
        return None
    *arrays, count = (content.arrays[f"decoupled.{name}"] for name in PairCouplings._fields)
    operators, strengths, sites, shifts = arrays
    couplings = PairCouplings(operators, strengths, sites, shifts, int(count))
    return Decoupling(couplings, content.metadata["decoupling_error"])
