"""The laboratory's operators and momenta, translated onto a model's tensors and into its frame."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.operators.generators import real_span
from torchpeps.geometry.grid import Cell, Shift
from torchpeps.geometry.momenta import Momentum
from torchpeps.models.geometry import Geometry
from torchpeps.runtime.checks import Array, as_tensor, legs_of, real_array
from torchpeps.spins import multiplicity, on_factor, site_operator, spin_matrices

_STRANDS = 15  # parallel paths that make the mean over a strip
AtomOperators = list[np.ndarray]  # for each atom of the lattice, [component, S, s]


class Probe(NamedTuple):
    """Operators [component, site, S, s] on the cell, which excite the levels of one momentum."""

    operators: Tensor
    q: Momentum


class Branch(NamedTuple):
    """One probe for each of many momenta of the laboratory, all shifted alike."""

    coefficients: np.ndarray  # [momentum, component, operator]
    basis: np.ndarray  # [operator, site, S, s]
    momenta: np.ndarray

    def probes(self) -> list[Probe]:
        operators = torch.from_numpy(np.tensordot(self.coefficients, self.basis, 1))
        return list(map(Probe, operators, map(tuple, self.momenta.tolist())))

    def seen(self, amplitudes: Tensor, span: Tensor) -> Tensor:
        """Amplitudes [momentum, pole, component], from those of `Probing.span` on each site."""
        coefficients, basis = (torch.from_numpy(x).to(amplitudes) for x in self[:2])
        shares = basis.flatten(2) @ span.flatten(1).mT.to(basis) / span.shape[-1]
        return amplitudes @ (coefficients @ shares.flatten(1)).mT


class Probing(NamedTuple):
    """What an experiment sees, at Cartesian wave vectors [point, 3]."""

    at: Callable[[np.ndarray], list[Branch]]
    components: bool  # whether the operators are the three of the spin
    labels: dict[str, Any]  # for the result's parameters

    @staticmethod
    def of(op: Array, model: Geometry, cell: Cell) -> "Probing":
        return Probing(partial(branches, atom_operators(op, model), model, cell), op is None, {})

    def span(self, device: torch.device, more: Tensor | None = None) -> Tensor:
        """Real operators [a, S, s] of which it puts a sum on each site. They span `more` too."""
        basis = np.concatenate([branch.basis for branch in self.at(np.zeros((1, 3)))])
        operators = torch.from_numpy(basis).flatten(0, 1)
        return real_span(operators if more is None else torch.cat([operators, more.cpu()])).to(
            device
        )

    def across(self, width: float, vectors: np.ndarray) -> list[Branch]:
        """As `at`, for the mean over a strip of this full width, within the layers' plane."""
        ways = np.diff(vectors[:, :2], axis=0)
        if real_array(width, "width").ndim or width <= 0 or not len(ways):
            raise ValueError(f"width must be one positive length, for a path; got {width!r}")
        ways = np.where(ways.any(1, keepdims=True), ways, (0, -1))  # a step across the layers
        ways = np.vstack([ways, ways[-1]]) / np.linalg.norm([*ways, ways[-1]], axis=1)[:, None]
        sideways = np.cross((0, 0, 1), np.pad(ways, ((0, 0), (0, 1))))
        strands = (np.arange(_STRANDS) + 0.5) / _STRANDS - 0.5
        each = (self.at(vectors + x * width * sideways) for x in strands)
        return [x._replace(coefficients=x.coefficients / _STRANDS**0.5) for y in each for x in y]


def amplitudes_of(operators: Tensor, amplitudes: Tensor, span: Tensor) -> Tensor:
    """Those [..., (site, a)] of real operators, from those of a `span` that holds them."""
    shares = span.flatten(1) @ operators.flatten(1).mT / span.shape[-1]
    return (amplitudes.unflatten(-1, (-1, len(span))) @ shares.to(amplitudes)).flatten(-2)


class _Part(NamedTuple):
    """A share of one atom's operators on its tensor, at the momentum q + shift."""

    shift: Momentum
    operators: np.ndarray
    atom: int
    place: np.ndarray  # Cartesian


def atom_operators(op: Array, model: Geometry) -> AtomOperators:
    """From a matrix, "Sx", "Sy" or "Sz", None for all three, or a list with one for each atom."""
    sizes = [multiplicity(x) for x in model.crystal.spins] if model.crystal else [model.d]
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


def branches(
    operators: AtomOperators,
    model: Geometry,
    cell: Cell,
    vectors: np.ndarray,
    factors: Sequence[np.ndarray] | None = None,
) -> list[Branch]:
    """Those whose structure factors add up to that of the laboratory's operators, per spin.

    `factors` holds a number for each atom and wave vector.
    """
    momenta, to_tensors = model.zone.phases(vectors), model.to_tensors
    smallest = defaults.NO_WEIGHT * max(map(np.linalg.norm, operators))
    components, spins = np.eye(len(operators[0])), len(cell) * model.spins_per_tensor
    found: dict[Momentum, tuple[list[np.ndarray], list[np.ndarray], np.ndarray]] = {}
    for site, position in enumerate(cell.positions):
        for shift, part, atom, place in _parts(operators, model, position):
            if np.linalg.norm(part) <= smallest:
                continue
            first = next((x for x in found if folded(model, cell, x, shift)), shift)
            if first not in found:
                moved = momenta + shift
                own = moved - math.tau * np.rint(moved / math.tau) if any(shift) else momenta
                found[first] = [], [], own
            coefficients, basis, own = found[first]
            phases = np.exp(1j * (vectors @ place + (shift - own) @ to_tensors @ position))
            phases = phases if factors is None else phases * factors[atom]
            coefficients.append(phases[:, None, None] * components / spins**0.5)
            basis.append(part[:, None] * np.eye(len(cell), dtype=complex)[site, :, None, None])
    return [Branch(np.concatenate(x, 2), np.concatenate(y), own) for x, y, own in found.values()]


def _parts(operators: AtomOperators, model: Geometry, position: Shift) -> Iterator[_Part]:
    if (crystal := model.crystal) is None:
        images = [operators[0]]  # on the sites with x + y = 0, 1, ..., up to the rotation's period
        for _ in range(1, model.rotation_period):
            assert model.rotation is not None
            images.append(model.rotation.numpy().conj().T @ images[-1] @ model.rotation.numpy())
        for m, part in enumerate(np.fft.fft(images, axis=0, norm="forward")):
            yield _Part((math.tau * m / len(images),) * 2, part, 0, np.array([*position, 0]))
        return
    pitch = crystal.on_lattice(crystal.frame.angles.tolist())
    for n, site in enumerate(crystal.layout.sites(position)):
        atom, place = site[0], crystal.lattice.cartesian(site)
        parts = crystal.frame.parts(operators[atom], crystal.spins[atom])
        for m in sorted(parts, key=lambda m: (abs(m), -m)):
            yield _Part(
                tuple(m * x for x in pitch), on_factor(parts[m], n, crystal.sizes), atom, place
            )


def folded(model: Geometry, cell: Cell, first: Momentum, second: Momentum) -> bool:
    """Momenta that the cell folds onto each other have the same levels, and interfere."""
    offset = np.subtract(model.on_grid(first), model.on_grid(second))
    shifts = [(0, 0, 1), *((x, y, 0) for x, y in cell.translations())]
    return all(abs(math.remainder(offset @ shift, math.tau)) < 1e-9 for shift in shifts)
