"""Levels at very many momenta, for maps.

The confirmed levels of a nearby *anchor* are a basis without null modes and without spurious
directions. In it a batch of momenta needs only a few small decompositions.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.generators import orthonormalising, restricted
from torchpeps.excitations.interpolation.interpolant import Interpolant
from torchpeps.excitations.solvers.errors import energies_and_errors, noise
from torchpeps.excitations.solvers.modes import BRIGHT, batch_of_modes, spin_weights
from torchpeps.excitations.solvers.pencil import times
from torchpeps.excitations.solvers.spectrum import spectrum
from torchpeps.excitations.solvers.verdict import instability
from torchpeps.excitations.tangent_space import operators_on
from torchpeps.linalg.subspaces import hermitian, product, whitening
from torchpeps.runtime.diagnostics import StateWarning
from torchpeps.runtime.memory import cache_block

_ANCHOR_GRID = 24  # the levels of its momenta are the basis for those of a map nearby
_ANCHOR_FLOOR = 1e-2  # N is 1 in that basis at the anchor; less is a gauge mode's approach
_ABSENT = 1e6  # the energy of a direction that a momentum lacks, for a batch has one size


class Solved(NamedTuple):
    """Levels [momentum, level], which NaN energies and zero amplitudes pad."""

    energies: Tensor
    amplitudes: Tensor  # [momentum, level, operator]
    converged: Tensor  # [momentum]

    def chosen(self, rows: np.ndarray) -> "Solved":
        index = torch.from_numpy(rows).to(self.energies.device)
        return Solved(*(part[index] for part in self))

    @staticmethod
    def joined(parts: list["Solved"]) -> "Solved":
        width, pad = max(x.energies.shape[1] for x in parts), torch.nn.functional.pad
        return Solved(
            torch.cat([pad(x, (0, width - x.shape[1]), value=math.nan) for x, _, _ in parts]),
            torch.cat([pad(x, (0, 0, 0, width - x.shape[1])) for _, x, _ in parts]),
            torch.cat([x.converged for x in parts]),
        )


class _Anchor(NamedTuple):
    basis: Tensor
    converged: bool


class Survey:
    def __init__(self, fit: Interpolant) -> None:
        self._fit, self._anchors = fit, dict[tuple[int, int], _Anchor]()
        point = fit.context.base.point
        self._sites = len(point.cell)
        probes = operators_on(point.ket[: self._sites]).mT
        self._probes = fit.context.base.reduced(probes).to(fit.stored[0])

    def solved(self, momenta: np.ndarray, operators: Tensor) -> Solved:
        """At rows (kx, ky, kz), with the amplitudes of the rows of operators [(site, S, s)]."""
        squares = np.floor(momenta[:, :2] * _ANCHOR_GRID / math.tau).astype(int)
        if self._fit.context.base.point.ket.shape[-1] == 1:  # its null modes are the same at all k
            squares[:] = 0
        squares, anchor_of = np.unique(squares, axis=0, return_inverse=True)
        size = 8 * cache_block(self._fit.stored[0][0].numel() * 8, self._probes)
        members, parts = anchor_of.ravel().argsort(kind="stable"), []
        for (x, y), own in zip(
            squares.tolist(),
            np.split(members, np.bincount(anchor_of.ravel()).cumsum()),
            strict=False,
        ):
            blocks = np.split(momenta[own], range(size, len(own), size))
            parts += [self._near(x, y, block, operators) for block in blocks]
        return Solved.joined(parts).chosen(members.argsort())

    def _near(self, x: int, y: int, momenta: np.ndarray, operators: Tensor) -> Solved:
        """In one anchor's square."""
        fit, anchor = self._fit, self._anchor(x, y)
        opposite = self._anchor(-1 - x, -1 - y) if fit.context.two_sided else anchor
        matrices = fit.matrices(momenta[:, :2])
        upper = lower = _Whitened.of(anchor.basis, matrices, self._probes)
        m, probes = upper.h, upper.probes
        if fit.context.two_sided:
            images = fit.matrices(-momenta[:, :2]).conj()
            lower = _Whitened.of(opposite.basis.conj(), images, self._probes.conj())
        if fit.context.pairing:
            k = lower.basis.mH @ matrices[:, 2] @ upper.basis
            m = torch.cat([torch.cat([m, k.mH], dim=2), torch.cat([k, lower.h], dim=2)], dim=1)
            d = math.isqrt(probes.shape[2] // self._sites)
            transposed = lower.probes.unflatten(2, (self._sites, d, d)).mT.flatten(2)
            probes = torch.cat([probes, transposed], dim=1)
        if fit.context.decoupling:
            m = m + self._random_phase(probes, momenta)
        if fit.context.pairing:
            energies, vectors = self._paired(m, upper.h.shape[1], probes, momenta)
        else:
            energies, vectors = torch.linalg.eigh(m)
        energies = energies.where(energies < _ABSENT / 2, torch.nan) * fit.context.scale
        amplitudes = product(vectors.mH, product(probes, operators.mT))
        converged = energies.new_full((len(momenta),), anchor.converged and opposite.converged)
        return Solved(energies, amplitudes, converged.bool())

    def _random_phase(self, probes: Tensor, momenta: np.ndarray) -> Tensor:
        """As in `decoupled.py`, on u and v at once."""
        assert self._fit.context.decoupling
        couplings = self._fit.context.decoupling.couplings
        operators, at_k = (
            torch.from_numpy(x).to(probes.device)
            for x in (couplings.operators, couplings.at(momenta))
        )
        images = product(probes.unflatten(2, (self._sites, -1)), operators.flatten(1).mT).flatten(2)
        change = images @ at_k @ images.mH
        return change if probes.is_complex() else change.real

    def _paired(
        self, m: Tensor, half: int, probes: Tensor, momenta: np.ndarray
    ) -> tuple[Tensor, Tensor]:
        """Energies and vectors, by the rules of `spectrum`. An unstable mode is no pole."""
        fit, generators = self._fit, self._generators(probes, half)
        if generators is not None and fit.context.restricts_pairing:
            g = generators @ orthonormalising(generators.mH @ generators)
            k, identity = m.clone(), torch.ones_like(m[0, 0]).diag()
            k[:, :half, :half], k[:, half:, half:] = 0, 0
            m = m - k + restricted(identity, g, g, k @ g)
        frequencies, vectors = batch_of_modes(m, half)
        u, v = vectors[:, :half], vectors[:, half:]
        norms = u.abs().square().sum(1) - v.abs().square().sum(1)
        blocks = product(m[:, :half, :half], u), product(m[:, half:, half:], v)
        h = (vectors.conj() * torch.cat(blocks, dim=1)).real.sum(1)
        change = noise(fit.solver.main, fit.context.parameters["tolerance"])
        energies, errors, silent = energies_and_errors(
            frequencies, norms, h, h.new_full(h.shape, change)
        )
        unstable = silent & (energies < 0)
        margins = (energies + errors).where(unstable, 0)
        if generators is not None and unstable.any():
            margins *= spin_weights(vectors, generators) > BRIGHT
        if margins.min() < -defaults.UNSTABLE:
            row, level = divmod(int(margins.argmin()), margins.shape[1])
            geometry, energy = fit.context.geometry, float(energies[row, level]) * fit.context.scale
            q, cell = geometry.from_tensors(momenta[row].tolist()), fit.context.base.point.cell
            fit.warn("unstable", instability(energy, q, True, geometry, cell), StateWarning)
        sizes = norms.where(~silent, torch.inf).rsqrt()
        return energies.where(~unstable, torch.nan), vectors * sizes[:, None]

    def _generators(self, probes: Tensor, half: int) -> Tensor | None:
        """Columns for their u and their v. The transposes have the same span."""
        if (rows := self._fit.context.generators) is None:
            return None
        upper, lower = (product(probes, rows.mT) for _ in range(2))
        upper[:, half:], lower[:, :half] = 0, 0
        return torch.cat([upper, lower], dim=2)

    def _anchor(self, x: int, y: int) -> _Anchor:
        """The one-site operators stay whole in its basis, and with them the sum rule."""
        if (x, y) not in self._anchors:
            fit, k = self._fit, (np.array([x, y]) + 0.5) * math.tau / _ANCHOR_GRID
            problem = fit.solver.problem(q := fit.context.geometry.from_tensors((k[0], k[1])))
            levels = fit.judged(fit.solver.levels(q, problem, found := spectrum(problem), None))
            basis = torch.cat(
                times(problem.main.space.bases, problem.main.halves(found.vectors)[0]), 1
            )
            n, basis = fit.matrices(k[None])[0, 1], basis[:, found.real]
            basis = fit.context.base.reduced(basis).to(self._probes)
            bright = self._probes @ whitening(
                self._probes.mH @ n @ self._probes, defaults.NO_WEIGHT**0.5
            )
            rest = basis - bright @ (bright.mH @ n @ basis)
            rest = rest @ whitening(rest.mH @ n @ rest, 0.5)
            self._anchors[x, y] = _Anchor(torch.cat([bright, rest], dim=1), levels.converged)
        return self._anchors[x, y]


class _Whitened(NamedTuple):
    """For each momentum a basis in which N is 1, and in it H and N times the one-site operators."""

    basis: Tensor
    h: Tensor
    probes: Tensor

    @staticmethod
    def of(basis: Tensor, matrices: Tensor, probes: Tensor) -> "_Whitened":
        h, n = (basis.mH @ matrices[:, :2]).unbind(1)
        weights, axes = torch.linalg.eigh(hermitian(n @ basis))
        kept = weights > _ANCHOR_FLOOR
        axes = axes * weights.where(kept, torch.inf).rsqrt()[:, None]
        small = hermitian(axes.mH @ (h @ basis) @ axes) + (_ABSENT * ~kept).diag_embed()
        return _Whitened(basis @ axes, small, axes.mH @ (n @ probes))
