"""The solver of every picture: from a batch of matrices to energies and amplitudes.

Energies are in units of the model's scale.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpeps.excitations.bogoliubov import (
    are_levels,
    is_unstable,
    norms_of,
    paired_modes,
    settled,
    squared_lengths,
)
from torchpeps.excitations.operators.generators import (
    on_each_site,
    orthonormalising,
    transposed,
    transposition_signs,
)
from torchpeps.linalg.subspaces import hermitian, product, spanned
from torchpeps.models.pairs import PairCouplings

FIRST_FLOOR = 0.003  # whitened, N is of order 1, and its errors are about this large
BRIGHT = 0.1  # of the brightest pole's weight
_ABSENT = 97.3  # the energy of a direction that only other momenta of the batch have
_ROUNDING = 1e-10  # of an eigenvalue of N


class Matrices(NamedTuple):
    """Those of a batch of momenta q, in coordinates in which each site's environment is 1."""

    h: Tensor
    n: Tensor
    pairs: Tensor  # the commutators with the generators, or K†, or no columns
    null: Tensor  # columns that span the null modes
    images: Tensor  # [coordinate, (site, S, s)]: each |S⟩⟨s| times the state
    scales: Tensor | None = None  # the inverse length of each coordinate's tensor B
    charges: Tensor | None = None  # of each coordinate

    def block(self, chosen: Tensor, full: bool) -> "Matrices":
        h, n, pairs, null = (x[:, chosen] for x in self[:4])
        scales = None if self.scales is None else self.scales[chosen]
        square = h[..., chosen], n[..., chosen], pairs[..., chosen] if full else pairs
        return Matrices(*square, null, self.images[chosen], scales)


class Poles(NamedTuple):
    """[momentum, pole], by ascending energy. NaN energies and zeros pad the rows."""

    energies: Tensor
    amplitudes: Tensor  # [momentum, pole, operator]
    brightness: Tensor  # the weight of a vector of length 1, which no Goldstone point inflates
    faintness: Tensor  # one over its mean eigenvalue of N: the matrices' errors grow by this
    charges: Tensor
    u: Tensor  # [momentum, pole, coordinate], with u†·N·u + v†·N·v = 1; empty unless asked for
    v: Tensor
    norms: Tensor  # u†·N·u - v†·N·v
    counts: Tensor  # [momentum, 3]: the false modes, the directions cut, and the static S(q)

    @property
    def bright(self) -> Tensor:
        return self.brightness > BRIGHT * self.brightness.amax(1, keepdim=True)

    @property
    def root_weights(self) -> Tensor:
        """The root of each pole's brightness over the largest at its momentum."""
        return (self.brightness / self.brightness.amax(1, keepdim=True)).sqrt().nan_to_num()

    def distances_from(self, energies: Tensor) -> Tensor:
        """From each of the energies [momentum, level] to the nearest pole of its momentum."""
        return (energies[..., None] - self.energies[:, None]).abs().nan_to_num(math.inf).amin(2)

    def deciding(self, bands: int | None) -> Tensor:
        """The bright poles, or of those only the lowest so many."""
        return self.bright if bands is None else self.bright & (self.bright.cumsum(1) <= bands)

    def rows(self, chosen: Tensor | slice) -> "Poles":
        return Poles(*(x[chosen] for x in self))

    def columns(self, places: Tensor) -> "Poles":
        """The poles at places [momentum, pole]."""
        parts = (
            x.take_along_dim(places.view(*places.shape, *[1] * (x.ndim - 2)), 1) for x in self[:-1]
        )
        return Poles._make([*parts, self.counts])

    def first(self, count: int) -> "Poles":
        """So many poles of each momentum, padded if need be."""
        parts = []
        for x, value in zip(self[:-1], [math.nan, *[0] * 7], strict=True):
            padding = x.new_full((len(x), max(count - x.shape[1], 0), *x.shape[2:]), value)
            parts.append(torch.cat([x[:, :count], padding], dim=1))
        return Poles._make([*parts, self.counts])

    @staticmethod
    def joined(batches: Sequence["Poles"]) -> "Poles":
        width = max(x.energies.shape[1] for x in batches)
        return Poles(*map(torch.cat, zip(*(x.first(width) for x in batches), strict=True)))


class _Side(NamedTuple):
    """The space of u or of v, in a basis in which N is 1."""

    basis: Tensor
    h: Tensor
    pairs: Tensor  # with this basis on the left
    duals: Tensor | None  # from coordinates to this basis, unless they are the same
    images: Tensor
    absent: Tensor
    cut: Tensor

    def of(self, operators: Tensor | None) -> Tensor:
        """The columns O·A for rows of operators, or for every |S⟩⟨s| on each site."""
        images = self.images if operators is None else product(self.images, operators.mT)
        if self.duals is None:
            return images.to(self.h).expand(len(self.h), -1, -1)
        return product(self.duals, images)


@dataclass(frozen=True)
class Solver:
    """How matrices become poles. `generators` are the operators [a, S, s] of pairing."""

    generators: Tensor
    sites: int
    pairing: bool | str  # "full" if the matrices hold K, and True if they hold commutators
    has_false_modes: bool  # which spin-wave theory has not
    couplings: PairCouplings | None = None  # of decoupled terms
    norm_cut: float | None = None  # the user's, on plain tensors and relative to the largest
    floor: float = FIRST_FLOOR  # or else eigenvalues of N below this are left out
    noise: float = 0.0  # a paired mode below it is a zero mode
    error: float = 0.0  # and so is an unstable one that grows more slowly than their sum
    probes: Tensor | None = None  # the operators [a, S, s] that make a pole bright, if not those
    orthonormal: bool = False  # N is 1 already, and there are no null modes

    def __call__(
        self,
        sides: list[Matrices],
        momenta: np.ndarray,
        operators: Tensor | None,
        charge: int | None = None,
        vectors: bool = False,
    ) -> Poles:
        """The poles at `momenta` (kx, ky, kz), with the amplitudes of rows [(site, S, s)].

        Without `operators` they are those of every |S⟩⟨s| on each site. `sides` holds the matrices
        at q and, for paired complex tensors, those at -q.
        """
        if (charges := sides[0].charges) is None:
            return _ascending(self._block(sides, momenta, operators, vectors))
        blocks = []
        for own in charges.unique().tolist() if charge is None else [charge]:
            chosen = (charges == own).nonzero()[:, 0]
            parts = [x.block(chosen, self.pairing == "full") for x in sides]
            found = self._block(parts, momenta, operators, vectors)
            places = torch.ones_like(charges).diag()[chosen].to(found.u)
            u, v = (x @ places if x.shape[2] else x for x in (found.u, found.v))
            blocks.append(found._replace(u=u, v=v, charges=found.charges + own))
        *fields, counts = zip(*blocks, strict=True)
        return _ascending(Poles._make([*(torch.cat(x, 1) for x in fields), sum(counts)]))

    def _block(
        self, sides: list[Matrices], momenta: np.ndarray, operators: Tensor | None, vectors: bool
    ) -> Poles:
        upper = lower = self._orthonormal(sides[0])
        if sides[1:]:
            lower = _Side._make(x if x is None else x.conj() for x in self._orthonormal(sides[1]))
        both, half = [upper, lower][: 1 + bool(self.pairing)], upper.h.shape[1]
        frequencies, x = self._modes(upper, lower, momenta)
        norms, halves = norms_of(x, half), (x[:, :half], x[:, half:])[: len(both)]
        errors = self.noise + self.error * is_unstable(frequencies, norms)
        energies, weightless = settled(frequencies, norms, errors)
        squares = (x.conj() * x).real.mT

        def overlaps(columns: Sequence[Tensor]) -> list[Tensor]:
            return [product(own.mH, part) for own, part in zip(halves, columns, strict=False)]

        def weights(columns: Sequence[Tensor]) -> Tensor:
            return sum(squared_lengths(part.mT) for part in overlaps(columns))  # type: ignore[return-value]

        def mean(values: list[Tensor]) -> Tensor:
            return (squares @ torch.cat(values, 1).to(squares)[..., None])[..., 0]

        spins = [side.of(on_each_site(self.generators, self.sites)) for side in both]
        brightness, present = weights(spins), mean([side.absent for side in both]) < 0.5
        kept = present
        if self.pairing and self.has_false_modes:
            shares = weights([g @ orthonormalising(g.mH @ g) for g in spins])
            kept = present & are_levels(frequencies, norms, shares, brightness)
        if self.probes is not None:
            brightness = weights([x.of(on_each_site(self.probes, self.sites)) for x in both])
        if operators is None:
            images = [upper.of(None), transposed(lower.of(None), self.sites)]
        else:
            images = [upper.of(operators), lower.of(transposed(operators, self.sites))]
        sizes = norms.where(kept & ~weightless, torch.inf).rsqrt()
        u = v = x[:, :0].mT
        if vectors:
            u = product(upper.basis, x[:, :half]).mT
            v = product(lower.basis, x[:, half:]).mT if self.pairing else v
        counts = (present & ~kept).sum(1), upper.cut, squared_lengths(spins[0]).sum(1)
        return Poles(
            energies.where(kept, math.nan),
            sum(overlaps(images)) * sizes[..., None] + 0j,
            brightness * kept,
            mean([squared_lengths(side.basis) for side in both]) * kept,
            torch.zeros_like(norms),
            u + 0j,
            v + 0j,
            norms,
            torch.stack([count.to(norms) for count in counts], dim=1),
        )

    def _orthonormal(self, matrices: Matrices) -> _Side:
        """Without the null modes, and without the directions in which N is noise."""
        if self.orthonormal:
            h, absent = matrices.h, torch.zeros_like(matrices.h[:, 0], dtype=torch.bool)
            return _Side(
                matrices.n, h, matrices.pairs, None, matrices.images, absent, absent.sum(1)
            )
        n, null = matrices.n, spanned(matrices.null)
        n = n - null @ (null.mH @ n)
        n = n - (n @ null) @ null.mH
        scales = matrices.scales if self.norm_cut else None
        values, axes = torch.linalg.eigh(n if scales is None else scales[:, None] * n * scales)
        least = self.floor if scales is None else self.norm_cut * values[:, -1:]
        kept = values > least
        cut = (~kept & (values.abs() > _ROUNDING)).sum(1)
        first = min(int((~kept).sum(1).min()), n.shape[1] - 1)
        values, axes, kept = values[:, first:], axes[..., first:], kept[:, first:]
        basis = axes * values.where(kept, torch.inf).rsqrt()[:, None]
        duals = (basis * values[:, None]).mH
        if scales is not None:
            basis, duals = scales[:, None] * basis, duals / scales
            basis = basis - null @ (null.mH @ basis)
        h = hermitian(basis.mH @ matrices.h @ basis) + (_ABSENT * ~kept).diag_embed()
        return _Side(basis, h, basis.mH @ matrices.pairs, duals, matrices.images, ~kept, cut)

    def _modes(self, upper: _Side, lower: _Side, momenta: np.ndarray) -> tuple[Tensor, Tensor]:
        h = upper.h + self._decoupled(upper, upper, momenta)
        if not self.pairing:
            energies, vectors = torch.linalg.eigh(h)
            return energies + 0j, vectors
        if self.pairing != "full":
            pairs = self._restricted(upper, lower)
        else:
            pairs = upper.pairs if self.orthonormal else upper.pairs @ lower.basis
        pairs = pairs + self._decoupled(upper, lower, momenta, (False, True))
        if lower is upper:
            return paired_modes(h, hermitian(pairs), None)
        return paired_modes(
            h, pairs, lower.h + self._decoupled(lower, lower, momenta, (True, True))
        )

    def _restricted(self, upper: _Side, lower: _Side) -> Tensor:
        """The block K'† of `operators/generators.py`.

        It is made from the very H that the modes see, so a zero commutator gives an exact zero.
        """
        rows = on_each_site(self.generators, self.sites)
        signs = transposition_signs(self.generators, self.sites)
        u, v = upper.of(rows), lower.of(rows)
        to_u, to_v = (orthonormalising(g.mH @ g) for g in (u, v))
        from_v = (upper.h @ u - upper.pairs) * signs @ to_v
        from_u = (lower.h @ v - lower.pairs) * signs @ to_u
        u, v = u @ to_u, v @ to_v
        within = (u.mH @ from_v + from_u.mH @ v) / 2
        return (from_v - u @ within) @ v.mH + u @ from_u.mH

    def _decoupled(
        self, left: _Side, right: _Side, momenta: np.ndarray, are_v: Sequence[bool] = (False, False)
    ) -> Tensor | float:
        """What the terms of `operators/decoupled.py` add to one block of M."""
        if self.couplings is None:
            return 0.0
        operators, at_k = (
            torch.from_numpy(x + 0j).to(left.h.device)
            for x in (self.couplings.operators, self.couplings.at(momenta))
        )
        first, second = (
            side.of(on_each_site(operators.mT if is_v else operators, self.sites))
            for side, is_v in zip((left, right), are_v, strict=True)
        )
        change = first @ at_k @ second.mH
        return change if left.h.is_complex() else change.real


def _ascending(poles: Poles) -> Poles:
    width = max(int((~poles.energies.isnan()).sum(1).max()), 1)
    return poles.columns(poles.energies.argsort()[:, :width])
