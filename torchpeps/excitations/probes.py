"""The laboratory's operators and momenta, translated onto a model's tensors and into its frame."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.checks import Array, as_tensor, legs_of
from torchpeps.grid import Cell, Shift
from torchpeps.models import Model
from torchpeps.momenta import Momentum
from torchpeps.results.levels import Levels
from torchpeps.spins import on_factor, site_operator, spin_matrices

AtomOperators = list[np.ndarray]  # for each atom of the lattice, [component, S, s]


class Probe(NamedTuple):
    """Operators [component, site, S, s] on the cell, which excite the levels of one momentum."""

    operators: Tensor
    q: Momentum


class Poles(NamedTuple):
    """At one momentum, by ascending energy."""

    energies: Tensor
    errors: Tensor
    tensor: Tensor  # [pole, component, component]; its trace is the weight


class _Part(NamedTuple):
    """A share of the laboratory's operators on one tensor, at the momentum q + shift."""

    shift: Momentum
    operators: np.ndarray


def atom_operators(op: Array, model: Model) -> AtomOperators:
    """From a matrix, "Sx", "Sy" or "Sz", None for all three, or a list with one for each atom."""
    sizes = [round(2 * x) + 1 for x in model.crystal.spins] if model.crystal else [model.d]
    if op is None:
        return [spin_matrices((size - 1) / 2) for size in sizes]
    listed = isinstance(op, list | tuple) and any(isinstance(x, str) or legs_of(x) == 2 for x in op)
    if listed and len(op) != len(sizes):
        raise ValueError(f"op lists {len(op)} operators, but the lattice has {len(sizes)} atoms")
    found = []
    for each, size in zip(op if listed else [op] * len(sizes), sizes, strict=True):
        if (
            model.crystal
            and not isinstance(each, str)
            and as_tensor(each, "op").shape != (size, size)
        ):
            raise ValueError(f"op acts on one atom, so it must be a {size}×{size} matrix")
        found.append(site_operator(each, "op", size).numpy(force=True)[None] + 0j)
    if not any(map(np.any, found)):
        raise ValueError("op is zero")
    return found


def probes(
    operators: AtomOperators, model: Model, cell: Cell, q: Momentum, qz: float = 0.0
) -> list[Probe]:
    """Probes whose structure factors add up to that of the laboratory's operators, per spin."""
    sums: dict[Momentum, np.ndarray] = {}
    smallest = defaults.NO_WEIGHT * max(map(np.linalg.norm, operators))
    for site, position in enumerate(cell.positions):
        for shift, part in _parts(operators, model, position, q, qz):
            if np.linalg.norm(part) > smallest:
                moved = q[0] + shift[0], q[1] + shift[1]
                wrapped = math.remainder(moved[0], math.tau), math.remainder(moved[1], math.tau)
                known = (p for p in sums if _folded(model, cell, p, moved))
                own = next(known, wrapped if any(shift) else q)
                phase = np.dot(
                    np.subtract(model.on_tensors(moved), model.on_tensors(own)), position
                )
                total = sums.setdefault(
                    own, np.zeros((len(part), len(cell), model.d, model.d), complex)
                )
                total[:, site] += np.exp(1j * phase) * part
    spins = len(cell) * model.spins_per_tensor
    return [Probe(torch.from_numpy(total / spins**0.5), p) for p, total in sums.items()]


def poles_of(parts: list[Probe], levels: list[Levels]) -> Poles:
    """From the levels that each probe sees."""
    tensors: dict[Levels, Tensor] = {}
    for probe, found in zip(parts, levels, strict=True):
        amplitudes = found.amplitudes.flatten(1) @ probe.operators.flatten(1).mT.to(
            found.amplitudes
        )
        tensors[found] = amplitudes.conj()[:, :, None] * amplitudes[:, None] + tensors.get(found, 0)
    energies, errors = (
        torch.cat([getattr(x, name) for x in tensors]) for name in ("energies", "errors")
    )
    order = energies.argsort()
    return Poles(energies[order], errors[order], torch.cat(list(tensors.values()))[order])


def _parts(
    operators: AtomOperators, model: Model, position: Shift, q: Momentum, qz: float
) -> Iterator[_Part]:
    if (crystal := model.crystal) is None:
        images = [operators[0]]  # on the sites with x + y = 0, 1, ..., up to the rotation's period
        for _ in range(1, model.rotation_period):
            assert model.rotation is not None
            images.append(model.rotation.numpy().conj().T @ images[-1] @ model.rotation.numpy())
        for m, part in enumerate(np.fft.fft(images, axis=0, norm="forward")):
            yield _Part((math.tau * m / len(images),) * 2, part)
        return
    px, py = crystal.layout.phases(crystal.frame.pitch)
    phases = crystal.phases(position, q, qz)
    for n, (atom, _) in enumerate(crystal.layout.sites(position)):
        parts = crystal.frame.parts(operators[atom], crystal.spins[atom])
        for m in sorted(parts, key=lambda m: (abs(m), -m)):
            yield _Part((m * px, m * py), phases[n] * on_factor(parts[m], n, crystal.sizes))


def _folded(model: Model, cell: Cell, first: Momentum, second: Momentum) -> bool:
    """Momenta that the cell folds onto each other have the same levels, and interfere."""
    offset = np.subtract(model.on_tensors(first), model.on_tensors(second))
    return all(
        abs(math.remainder(offset @ shift, math.tau)) < 1e-9 for shift in cell.translations()
    )
