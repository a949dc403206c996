"""A zone as a file, which needs neither the state nor the model to open."""

from typing import Any

import torch

from torchpeps.contraction.fixed_point import FixedPoint
from torchpeps.excitations.decoupled import Decoupling
from torchpeps.excitations.interpolation.interpolant import Interpolant, Quality, Subject
from torchpeps.excitations.interpolation.operations import Operation
from torchpeps.excitations.interpolation.schemes import Grid
from torchpeps.excitations.origin import Origin
from torchpeps.geometry.grid import Cell
from torchpeps.io import archive
from torchpeps.models.geometry import as_record, from_record
from torchpeps.models.pairs import PairCouplings
from torchpeps.symmetry.charges import Charges

KIND = "zone"


def write(file: archive.File, fit: Interpolant, overwrite: bool) -> None:
    subject, (first, second) = fit.subject, fit.stored
    point, charges = subject.origin.point, subject.origin.charges
    points = {"first": point, "second": subject.second}
    tensors = {"first": first, "second": second, "gauge": subject.gauge}
    for name, each in points.items():
        tensors |= {f"{name}.{key}": x for key, x in (each.tensors() if each else {}).items()}
    if charges:
        tensors |= {key: getattr(charges, key) for key in ("spins", "bonds", "table")}
    record: dict[str, Any] = {
        "parameters": subject.parameters,
        "grid": vars(fit.scheme)["level"],
        "quality": fit.quality._asdict(),
        "pattern": point.cell.pattern,
        "points": {name: each and each.numbers() for name, each in points.items()},
        "charges": charges and {"group": charges.group, "signed": charges.signed},
        "operations": subject.operations,
        "geometry": as_record(subject.geometry),
        "scale": subject.scale,
        "gradient_norms": subject.gradient_norms,
    }
    arrays = {name: x.numpy(force=True) for name, x in tensors.items() if x is not None}
    if subject.decoupling:
        record["decoupling_error"] = subject.decoupling.error
        arrays |= {f"decoupled.{k}": x for k, x in subject.decoupling.couplings._asdict().items()}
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
        subject = Subject(
            Origin.of(first, record["charges"] and Charges(**record["charges"], **bases)),  # type: ignore[arg-type]
            second,
            tensors["gauge"],
            [Operation(*operation) for operation in record["operations"]],
            from_record(record["geometry"]),
            record["parameters"],
            record["scale"],
            record["gradient_norms"],
            _decoupling(content),
        )
        matrices = tensors["first"], tensors.get("second")
        return Interpolant(subject, Grid(record["grid"]), *matrices, Quality(**record["quality"]))


def _decoupling(content: archive.Archive) -> Decoupling | None:
    if "decoupling_error" not in content.metadata:
        return None
    *arrays, count = (content.arrays[f"decoupled.{name}"] for name in PairCouplings._fields)
    operators, strengths, sites, shifts = arrays
    couplings = PairCouplings(operators, strengths, sites, shifts, int(count))
    return Decoupling(couplings, content.metadata["decoupling_error"])
