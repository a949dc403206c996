"""The second derivative of the 2×2 window, written out. It is most of a frustrated magnet's work.

    Q₀ ── Q₁        Each Q is an enlarged corner with one of its site's operators. A half is a
    │     │         product Q₀·Q₁ or Q₂·Q₃ for each branch of the strings, and the window's value is
    Q₃ ── Q₂        Σ coefficient·tr(upper half·lower half) over its norm.

Only products of two Q cost O(χ³D⁶). Every other factor is contracted with the background first.
The window is holomorphic, and the cotangents are conjugated at the end, as autograd's are.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpeps.contraction.terms import Strings
from torchpeps.runtime.memory import cache_block

_SLOTS = 4  # of a corner that change with the ket, or that give a result with the bra


class PlaquetteDerivative:
    """From tangents of left, corner, edge and ket to cotangents of left, corner, edge and bra."""

    def __init__(self, terms: Sequence[Strings], arguments: Sequence[Sequence[Tensor]]) -> None:
        self._copies = [_Window(*pair) for pair in zip(terms, arguments, strict=False)]

    def __call__(self, tangents: list[Tensor], most: int) -> list[Tensor]:
        results: list[list[Tensor]] = []
        for n, window in enumerate(self._copies):
            pieces = (x[n].split(min(window.block, most)) for x in tangents)
            results += map(window, zip(*pieces, strict=True))
        return [torch.cat(parts).conj() for parts in zip(*results, strict=True)]


class _Corner:
    """One enlarged corner for each of its operators, as matrices [a, (d, i), (r, j)].

      ┌───── up ── j
      │       │
    side ─── site ─ r          side = left·corner, and `pair` is side·up.
      │       │
      i       d
    """

    def __init__(self, operators: Tensor, tensors: Sequence[Tensor]) -> None:
        left, corner, up, self.ket, self.bra = tensors
        self.left, self.corner, self.up = left.flatten(0, 1), corner, up.flatten(1)
        self.chi, self.legs, self.side = len(corner), up.shape[1], self.left @ corner
        self.operators, self.shapes = (
            operators,
            (left.shape, corner.shape, up.shape, self.ket.shape),
        )
        # From the ket's legs and then the bra's to (d, r, l, u), each fused; and back.
        numbers = torch.arange(self.legs**4, device=up.device).view([self.ket.shape[1]] * 8)
        self._fusing = numbers.permute(2, 6, 1, 5, 3, 7, 0, 4).flatten()
        self._parting = self._fusing.argsort()
        self.pair = self._by_legs(self.side @ self.up)[0]
        self.site = self._site(self.ket[None])[0]
        self.q = self._as_corners(self.site @ self.pair[None])[:, 0]

    def forward(self, tangents: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """The change of Q as [a, batch, ...], and those of side, up, pair and site."""
        left, corner, up, ket = tangents
        side, up = left.flatten(1, 2) @ self.corner + self.left @ corner, up.flatten(2)
        pair = self._by_legs(side @ self.up + self.side @ up)
        site = self._site(ket)
        return self._as_corners((site @ self.pair).baddbmm_(_each(self.site, pair), pair)), [
            side,
            up,
            pair,
            site,
        ]

    def settle(self, slope: Tensor) -> None:
        """With the background's cotangent of Q."""
        self._slope = self._from_corners(slope[:, None])[0]
        self._pair_slope = self._as_matrix((self.site.mT @ self._slope)[None])[0]
        self._site_slope, self._side_slope = (
            self._slope @ self.pair.mT,
            self._pair_slope @ self.up.mT,
        )

    def backward(self, slope: Tensor) -> list[Tensor]:
        """The cotangents of left, corner, up and bra, from those of Q at fixed other tensors."""
        slope = self._from_corners(slope)
        pair = self._as_matrix(self.site.mT @ slope)
        return self._ends(pair @ self.up.mT, self.side.mT @ pair, slope @ self.pair.mT)

    def changed(
        self, slope: Tensor, tangents: Sequence[Tensor], moved: list[Tensor]
    ) -> list[Tensor]:
        """The change of `backward`, from that of Q's cotangent and of this corner's own tensors."""
        (left, corner, _, ket), (side, up, pair, site) = tangents, moved
        slope = self._from_corners(slope)
        on_pair = self._as_matrix(
            (self.site.mT @ slope).baddbmm_(site.mT, _each(self._slope, site))
        )
        found = self._ends(
            on_pair @ self.up.mT + self._pair_slope @ up.mT,
            self.side.mT @ on_pair + side.mT @ self._pair_slope,
            (slope @ self.pair.mT).baddbmm_(_each(self._slope, pair), pair.mT),
        )
        found[0] += (self._side_slope @ corner.mT).view(found[0].shape)
        found[1] += left.flatten(1, 2).mT @ self._side_slope
        found[3] += self._to_bra(self._site_slope[None], ket)
        return found

    def _ends(self, side: Tensor, up: Tensor, site: Tensor) -> list[Tensor]:
        found = side @ self.corner.mT, self.left.mT @ side, up, self._to_bra(site, self.ket[None])
        return [x.reshape(-1, *shape) for x, shape in zip(found, self.shapes, strict=True)]

    def _site(self, kets: Tensor) -> Tensor:
        """The double layers as matrices [batch, (a, d, r), (l, u)]."""
        kets = (self.operators @ kets.flatten(2)[:, None]).mT.flatten(1, 2)
        layers = (kets @ self.bra.flatten(1)).view(len(kets), len(self.operators), -1)
        return layers.index_select(2, self._fusing).view(len(kets), -1, self.legs**2)

    def _to_bra(self, site: Tensor, kets: Tensor) -> Tensor:
        kets = (self.operators @ kets.flatten(2)[:, None]).transpose(1, 2).flatten(2)
        site = site.view(len(site), -1, self.legs**4).index_select(2, self._parting)
        return (kets @ site.view(len(site), -1, self.legs**2)).view(-1, *self.ket.shape)

    def _by_legs(self, pairs: Tensor) -> Tensor:
        """[batch, (i, l), (u, j)] as [batch, (l, u), (i, j)]."""
        return pairs.view(-1, self.chi, self.legs**2, self.chi).transpose(1, 2).flatten(2)

    def _as_matrix(self, pairs: Tensor) -> Tensor:
        pairs = pairs.view(len(pairs), -1, self.chi, self.chi).transpose(1, 2)
        return pairs.reshape(len(pairs), self.chi * self.legs, -1)

    def _as_corners(self, products: Tensor) -> Tensor:
        """[batch, (a, d, r), (i, j)] as [a, batch, (d, i), (r, j)]."""
        chi, legs = self.chi, self.legs
        products = products.view(len(products), -1, legs, legs, chi, chi).permute(1, 0, 2, 4, 3, 5)
        return products.reshape(len(products), -1, legs * chi, legs * chi)

    def _from_corners(self, corners: Tensor) -> Tensor:
        chi, legs = self.chi, self.legs
        corners = corners.view(*corners.shape[:2], legs, chi, legs, chi).permute(1, 0, 2, 4, 3, 5)
        return corners.reshape(len(corners), -1, chi * chi)


class _Window:
    """One copy. Its energy is taken off the identity's coefficient, and its norm is made 1."""

    def __init__(self, term: Strings, tensors: Sequence[Tensor]) -> None:
        self._corners, self._mixings, self._pairs = [], [], []
        for site, operators in enumerate(term.operators):
            basis, mixing = _independent(operators)
            self._corners.append(_Corner(basis, tensors[5 * site : 5 * site + 5]))
            self._mixings.append(mixing)
        for site in 0, 2:
            firsts = [operator for _, operator in term.branches[site]]
            self._pairs.append([(firsts[parent], n) for parent, n in term.branches[site + 1]])
        self._q = [self._mixed(n, x.q[:, None])[:, 0] for n, x in enumerate(self._corners)]
        halves = [
            torch.stack([self._q[2 * n][a] @ self._q[2 * n + 1][b] for a, b in pairs])
            for n, pairs in enumerate(self._pairs)
        ]
        values = halves[0].flatten(1) @ halves[1].mT.flatten(1).mT
        norm, energy = torch.zeros_like(values), (term.coefficients * values).sum() / values[0, 0]
        norm[0, 0] = 1 / values[0, 0]
        coefficients = term.coefficients / values[0, 0] - energy * norm
        self._coefficients = coefficients, coefficients.mT
        self._rests = self._others([x[:, None] for x in halves], self._coefficients)
        slopes = [
            self._back(self._others([x[:, None] for x in halves], (y, y.mT)))
            for y in (coefficients, norm)
        ]
        for corner, slope in zip(self._corners, slopes[0], strict=True):
            corner.settle(slope[:, 0])
        # The gradients of the value and of the norm, by the Q and by the results.
        self._by_q = [torch.cat(pair, 1).transpose(0, 1) for pair in zip(*slopes, strict=True)]
        self._by_results = [
            x
            for y, z in zip(self._corners, self._by_q, strict=True)
            for x in y.backward(z.transpose(0, 1).contiguous())
        ]
        self.block = cache_block(max(x.numel() for x in self._q), values)

    def __call__(self, tangents: Sequence[Tensor]) -> list[Tensor]:
        own = [tangents[_SLOTS * n : _SLOTS * (n + 1)] for n in range(4)]
        plain, moved = zip(*map(_Corner.forward, self._corners, own), strict=True)
        # The first-order changes of value and norm. Each multiplies the other's gradient.
        firsts = [
            (x.flatten(2) @ y.flatten(2).permute(1, 2, 0)).sum(0)
            for x, y in zip(plain, self._by_q, strict=True)
        ]
        changes, q, halves = list(map(self._mixed, range(4), plain)), self._q, []
        for n, pairs in enumerate(self._pairs):
            half = changes[0].new_empty(len(pairs), *changes[0].shape[1:])
            for out, (a, b) in zip(half, pairs, strict=True):
                torch.mm(changes[2 * n][a].flatten(0, 1), q[2 * n + 1][b], out=out.flatten(0, 1))
                out.baddbmm_(q[2 * n][a].expand_as(out), changes[2 * n + 1][b])
            halves.append(half)
        slopes = self._back(self._others(halves, self._coefficients), changes)
        found = [
            x
            for y in zip(self._corners, slopes, own, moved, strict=True)
            for x in _Corner.changed(*y)
        ]
        swapped = torch.stack(firsts).sum(0).flip(1)
        return [
            x - (swapped @ y.flatten(1)).view(x.shape)
            for x, y in zip(found, self._by_results, strict=True)
        ]

    def _others(self, halves: list[Tensor], coefficients: Sequence[Tensor]) -> list[Tensor]:
        """For each branch of each half, what the trace multiplies it with."""
        pairs = zip(coefficients, reversed(halves), strict=True)
        return [(x @ y.flatten(1)).view(-1, *y.shape[1:]) for x, y in pairs]

    def _back(self, rests: list[Tensor], changes: list[Tensor] | None = None) -> list[Tensor]:
        """The cotangents of each corner's Q, from `_others`; and from the `changes` of the Q."""
        found = []
        for n, (pairs, rest) in enumerate(zip(self._pairs, rests, strict=True)):
            first, second = self._q[2 * n : 2 * n + 2]
            slopes = [rest.new_zeros(len(x), *rest.shape[1:]) for x in (first, second)]
            for branch, (a, b) in enumerate(pairs):
                on_first, on_second, own = slopes[0][a], slopes[1][b], rest[branch].mT
                on_first.baddbmm_(own, second[b].mT.expand_as(own))
                on_second.baddbmm_(first[a].mT.expand_as(own), own)
                if changes:
                    fixed = self._rests[n][branch].mT.expand_as(own)
                    on_first.baddbmm_(fixed, changes[2 * n + 1][b].mT)
                    on_second.baddbmm_(changes[2 * n][a].mT, fixed)
            found += [self._mixed(2 * n + k, x, back=True) for k, x in enumerate(slopes)]
        return found

    def _mixed(self, site: int, corners: Tensor, back: bool = False) -> Tensor:
        """From the site's independent operators to all of its own, or the transpose."""
        if (mixing := self._mixings[site]) is None:
            return corners
        return ((mixing.mT if back else mixing) @ corners.flatten(1)).view(-1, *corners.shape[1:])


def _each(matrix: Tensor, batch: Tensor) -> Tensor:
    return matrix.expand(len(batch), -1, -1)


def _independent(operators: Tensor) -> tuple[Tensor, Tensor | None]:
    """As few operators as span these; and the matrix that makes these of them, unless they are."""
    left, sizes, right = torch.linalg.svd(operators.flatten(1), full_matrices=False)
    rank = int((sizes > 100 * torch.finfo(sizes.dtype).eps * sizes[0]).sum())
    if rank == len(operators):
        return operators, None
    return right[:rank].view(-1, *operators.shape[1:]), left[:, :rank] * sizes[:rank]
