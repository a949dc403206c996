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
from torchpeps.excitations.interpolation.interpolant import Interpolant
from torchpeps.excitations.pairing.confirmation import noise, verdicts
from torchpeps.excitations.solvers.modes import batch_of_modes
from torchpeps.excitations.solvers.verdict import warn_of_instability
from torchpeps.excitations.tangent_space import operators_on
from torchpeps.geometry.momenta import label
from torchpeps.linalg.lobpcg import whitening
from torchpeps.linalg.subspaces import hermitian, product
from torchpeps.runtime.memory import cache_block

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
        point = fit.origin.point
        self._sites = len(point.cell)
        self._probes = operators_on(point.ket[: self._sites]).mT.to(fit.stored[0])

    def solved(self, momenta: np.ndarray, operators: Tensor) -> Solved:
        """At rows (kx, ky, kz), with the amplitudes of the rows of operators [(site, S, s)]."""
        squares = np.floor(momenta[:, :2] * defaults.ANCHOR_GRID / math.tau).astype(int)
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
        opposite = self._anchor(-1 - x, -1 - y) if fit.subject.two_sided else anchor
        matrices = fit.matrices(momenta[:, :2])
        upper = lower = _Whitened.of(anchor.basis, matrices, self._probes)
        m, probes = upper.h, upper.probes
        if fit.subject.two_sided:
            images = fit.matrices(-momenta[:, :2]).conj()
            lower = _Whitened.of(opposite.basis.conj(), images, self._probes.conj())
        if fit.subject.pairing:
            k = lower.basis.mH @ matrices[:, 2] @ upper.basis
            m = torch.cat([torch.cat([m, k.mH], dim=2), torch.cat([k, lower.h], dim=2)], dim=1)
            d = math.isqrt(probes.shape[2] // self._sites)
            transposed = lower.probes.unflatten(2, (self._sites, d, d)).mT.flatten(2)
            probes = torch.cat([probes, transposed], dim=1)
        if fit.decoupling:
            m = m + self._random_phase(probes, momenta)
        if fit.subject.pairing:
            energies, vectors = self._paired(m, upper.h.shape[1], probes, momenta)
        else:
            energies, vectors = torch.linalg.eigh(m)
        energies = energies.where(energies < _ABSENT / 2, torch.nan) * fit.scale
        amplitudes = product(vectors.mH, product(probes, operators.mT))
        converged = energies.new_full((len(momenta),), anchor.converged and opposite.converged)
        return Solved(energies, amplitudes, converged.bool())

    def _random_phase(self, probes: Tensor, momenta: np.ndarray) -> Tensor:
        """As in `decoupled.py`, on u and v at once."""
        assert self._fit.decoupling
        couplings = self._fit.decoupling.couplings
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
        fit = self._fit
        frequencies, vectors = batch_of_modes(m, half)
        u, v = vectors[:, :half], vectors[:, half:]
        norms = u.abs().square().sum(1) - v.abs().square().sum(1)
        blocks = product(m[:, :half, :half], u), product(m[:, half:, half:], v)
        h = (vectors.conj() * torch.cat(blocks, dim=1)).real.sum(1)
        change = noise(fit.subject.parameters["tolerance"], fit.main.gradient_norm)
        energies, errors, silent = verdicts(frequencies, norms, h, h.new_full(h.shape, change))
        unstable = silent & (energies < 0)
        if unstable.any():
            shares = product(
                vectors.mH, torch.linalg.svd(probes, full_matrices=False).U[..., : self._bright]
            )
            bright = shares.abs().square().sum(2) > defaults.FOLLOWED_BRIGHTNESS
            margins = (energies + errors).where(unstable & bright, 0)
            if margins.min() < -defaults.UNSTABLE:
                row, level = divmod(int(margins.argmin()), margins.shape[1])
                geometry = fit.subject.geometry
                place = label(geometry.from_tensors(momenta[row].tolist()), geometry.zone)
                warn_of_instability(
                    float(energies[row, level]) * fit.scale, place, True, fit.solver.warn
                )
        sizes = norms.where(~silent, torch.inf).rsqrt()
        return energies.where(~unstable, torch.nan), vectors * sizes[:, None]

    @property
    def _bright(self) -> int:
        """How many of the pairs' directions the one-site operators reach, at most."""
        return self._probes.shape[1] - self._sites

    def _anchor(self, x: int, y: int) -> _Anchor:
        """The one-site operators stay whole in its basis, and with them the sum rule."""
        if (x, y) not in self._anchors:
            fit, k = self._fit, (np.array([x, y]) + 0.5) * math.tau / defaults.ANCHOR_GRID
            levels, basis = fit.levels_and_vectors(fit.subject.geometry.from_tensors((k[0], k[1])))
            n, basis = fit.matrices(k[None])[0, 1], basis.to(self._probes)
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
        kept = weights > defaults.ANCHOR_FLOOR
        axes = axes * weights.where(kept, torch.inf).rsqrt()[:, None]
        small = hermitian(axes.mH @ (h @ basis) @ axes) + (_ABSENT * ~kept).diag_embed()
        return _Whitened(basis @ axes, small, axes.mH @ (n @ probes))
