"""Poles at very many momenta, for maps.

The confirmed levels of a nearby *anchor* are a basis without null modes and without spurious
directions. In it a batch of momenta needs only a few small decompositions.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.tangent import operators_on
from torchpeps.excitations.zone.interpolant import Interpolant
from torchpeps.excitations.zone.operations import reduced
from torchpeps.linalg.lobpcg import whitening
from torchpeps.linalg.subspaces import hermitian
from torchpeps.memory import cache_block
from torchpeps.progress import Progress
from torchpeps.torch_settings import own_arithmetic

_ABSENT = 1e6  # the energy of a direction that a momentum lacks, for a batch has one size


class Sighting(NamedTuple):
    """Poles [momentum, pole], which zero weights and NaN pad."""

    energies: Tensor
    weights: Tensor
    converged: Tensor  # [momentum]


class _Anchor(NamedTuple):
    basis: Tensor
    converged: bool


class Survey:
    def __init__(self, fit: Interpolant) -> None:
        self._fit, self._anchors = fit, dict[tuple[int, int], _Anchor]()
        point = fit.origin.point
        self._cell = point.cell
        self._probes = operators_on(point.ket[: len(point.cell)]).mT.to(fit.stored[0])

    @own_arithmetic()
    def poles(self, momenta: np.ndarray, operators: Tensor, progress: bool | None) -> Sighting:
        """With the weights of operators [momentum, component, site, S, s]."""
        chosen, classes, images = reduced(momenta, self._fit.subject.operations)
        rows = self._seen_from_classes(operators.to(self._probes.device), images)
        squares = np.floor(chosen * defaults.ANCHOR_GRID / math.tau).astype(int)
        squares, anchor_of = np.unique(squares, axis=0, return_inverse=True)
        anchor_of, parts = anchor_of.ravel(), []
        with Progress("map", len(squares), progress) as bar:
            for n, (x, y) in enumerate(squares.tolist()):
                own, members = (
                    np.flatnonzero(anchor_of == n),
                    np.flatnonzero(anchor_of[classes] == n),
                )
                energies, amplitudes, converged = self._near(x, y, chosen[own])
                places = torch.from_numpy(np.searchsorted(own, classes[members])).to(rows.device)
                mine = rows[torch.from_numpy(members).to(rows.device)]
                weights = (amplitudes[places].to(mine) @ mine.mT).abs().square().sum(2)
                parts.append((members, energies[places], weights, converged))
                bar.advance("")
        return _gathered(parts)

    def _seen_from_classes(self, operators: Tensor, images: np.ndarray) -> Tensor:
        """Rows [momentum, component, (site, S, s)] that have the same weights at the class's k."""
        rows = torch.empty_like(operators)
        for n in np.unique(images):
            operation, own = (
                self._fit.subject.operations[n],
                torch.from_numpy(images == n).to(rows.device),
            )
            moved = operators[own] * operation.phases(self._cell, rows.device).conj()[:, None, None]
            moved = torch.stack([moved[:, :, site] for site in np.argsort(operation.sites)], dim=2)
            rows[own] = moved.conj() if operation.conjugated else moved
        return rows.flatten(2)

    def _near(self, x: int, y: int, momenta: np.ndarray) -> tuple[Tensor, Tensor, bool]:
        """Energies [k, level] and amplitudes [k, level, (site, S, s)] in one anchor's square."""
        fit, anchor = self._fit, self._anchor(x, y)
        opposite = self._anchor(-1 - x, -1 - y) if fit.subject.two_sided else anchor
        size, found = 8 * cache_block(fit.stored[0][0].numel() * 8, self._probes), []
        for block in np.split(momenta, range(size, len(momenta), size)):
            matrices = fit.matrices(block)
            upper = _Whitened.of(anchor.basis, matrices, self._probes)
            if not fit.subject.pairing:
                energies, vectors = torch.linalg.eigh(upper.h)
                found.append((energies, vectors.mH @ upper.probes))
                continue
            lower = upper
            if fit.subject.two_sided:
                lower = _Whitened.of(
                    opposite.basis.conj(), fit.matrices(-block).conj(), self._probes.conj()
                )
            found.append(_paired(upper, lower, matrices[:, 2], len(self._cell)))
        energies, amplitudes = map(torch.cat, zip(*found, strict=True))
        energies = energies.where(energies < _ABSENT / 2, torch.nan) * fit.scale
        return energies, amplitudes, anchor.converged and opposite.converged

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


def _paired(upper: _Whitened, lower: _Whitened, k: Tensor, sites: int) -> tuple[Tensor, Tensor]:
    """With R the root of M, the frequencies are the eigenvalues of the Hermitian R·Σ·R."""
    k, half = lower.basis.mH @ k @ upper.basis, upper.h.shape[1]
    m = torch.cat([torch.cat([upper.h, k.mH], dim=2), torch.cat([k, lower.h], dim=2)], dim=1)
    stiffness, axes = torch.linalg.eigh(m)
    root = axes * stiffness.abs().sqrt()[:, None]  # the anchor has told of any instability
    signed = torch.cat([root[:, :half], -root[:, half:]], dim=1)
    energies, vectors = (x[..., -half:] for x in torch.linalg.eigh(root.mH @ signed))
    # A zero mode's weight is part of the Bragg peak.
    sizes = energies.where(energies > defaults.GOLDSTONE_GAP, torch.inf).rsqrt()
    d = math.isqrt(lower.probes.shape[2] // sites)
    transposed = lower.probes.unflatten(2, (sites, d, d)).mT.flatten(2)
    return energies, (signed @ vectors * sizes[:, None]).mH @ torch.cat(
        [upper.probes, transposed], 1
    )


def _gathered(parts: list[tuple[np.ndarray, Tensor, Tensor, bool]]) -> Sighting:
    members, energies, weights, converged = zip(*parts, strict=True)
    width, like = max(x.shape[1] for x in energies), energies[0]
    order = torch.from_numpy(np.concatenate(members).argsort()).to(like.device)
    energies, weights = (
        torch.cat([torch.nn.functional.pad(x, (0, width - x.shape[1]), value=fill) for x in xs])[
            order
        ]
        for xs, fill in ((energies, math.nan), (weights, 0.0))
    )
    flags = np.repeat(converged, list(map(len, members)))
    return Sighting(energies, weights, torch.from_numpy(flags).to(like.device)[order])
