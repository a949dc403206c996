"""What decoupled terms add to H_q and K_q beyond their mean field: the random-phase approximation.

An excitation changes the mean values of one-site operators O_a, and with them the mean field. With
v_a = N_q·(O_a·A), that adds Σ v_a·J_ab(q)·v_b† to H_q: a change of low rank, with no contraction.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpeps.contraction.fixed_point import FixedPoint
from torchpeps.contraction.windows import site_densities
from torchpeps.crystal.couplings import strength
from torchpeps.geometry.momenta import Momentum
from torchpeps.models import Model
from torchpeps.models.pairs import PairCouplings

Norm = Callable[[Momentum, Tensor], Tensor]  # N at a momentum, times rows B


class Decoupling(NamedTuple):
    """Energies are in units of the model's scale."""

    couplings: PairCouplings
    error: float  # of any level, from the correlations that are left out

    @staticmethod
    def of(model: Model, point: FixedPoint) -> "Decoupling | None":
        """The error is an atom's decoupled couplings times the probability that a site has flipped.

        Where a window holds the term too, that is two to ten times the true shift.
        """
        couplings = (model.local / model.scale).pair_couplings(point.cell)
        if couplings is None or (crystal := model.crystal) is None:
            return None
        densities = site_densities(point).numpy(force=True)
        flips = 1 - np.linalg.eigvalsh(densities)[:, -1].min() + _own_flips(couplings, densities)
        total = sum(2 * strength(x, crystal.spins) for x in crystal.sums if x.decoupled)
        error = total / len(crystal.spins) / model.scale * max(flips, 0)
        return Decoupling(couplings, float(error))


def _own_flips(couplings: PairCouplings, densities: np.ndarray) -> float:
    """Those that the decoupled terms would make: their variance, over a squared gap of 1."""
    operators = couplings.operators
    means = np.einsum("aSs,nSs->na", operators, densities)
    squares = np.einsum("aSt,bts,nSs->nab", operators, operators, densities, optimize=True)
    first, second = (squares - means[:, :, None] * means[:, None])[couplings.sites.T]
    strengths = couplings.strengths
    variance = np.einsum("nab,ncd,nac,nbd->", strengths, strengths, first, second, optimize=True)
    return float(variance.real) / couplings.cell_size


class RandomPhase:
    """At the momenta ±k, with their phase between layers, and for the state of one environment."""

    def __init__(self, couplings: PairCouplings, k: Momentum) -> None:
        self._couplings, self._k = couplings, k
        self._images: dict[tuple[int, int], Tensor] = {}

    def products(
        self, point: FixedPoint, norm: Norm, sign: int, rows: Tensor, pairing: bool
    ) -> list[Tensor]:
        """What H and, with pairing, K gain at sign·k, times rows B."""
        operators = np.tile(self._couplings.operators, (self._couplings.cell_size, 1, 1))
        phases = np.where(operators.imag.any((1, 2)), 1j, 1)
        couplings = self._couplings.at(sign * np.array(self._k)) * phases.conj()
        images = self._norm_times_operators(point, norm, sign, rows)
        lefts = [(images, phases)]
        if pairing and point.ket.is_complex():
            lefts.append(
                (self._norm_times_operators(point, norm, -sign, rows).conj(), phases.conj())
            )
        elif pairing:  # the tensors at -k are the conjugates
            lefts.append((images, phases.conj()))
        found = []
        for left, factors in lefts:
            matrix = torch.from_numpy(factors[:, None] * couplings).to(rows.device)
            matrix = matrix if rows.is_complex() else matrix.real
            found.append(rows @ images.mH @ matrix.mT @ left)
        return found

    def _norm_times_operators(
        self, point: FixedPoint, norm: Norm, sign: int, like: Tensor
    ) -> Tensor:
        """Rows [(site, a), ...], with imaginary operators divided by i so that real stays real."""
        if (key := (id(point), sign)) not in self._images:
            tensors, operators = point.ket[: len(point.cell)].flatten(2), self._couplings.operators
            images = (
                torch.from_numpy(operators.real + operators.imag).to(tensors) @ tensors[:, None]
            )
            rows = torch.block_diag(*images.flatten(2)).to(like)
            self._images[key] = norm((sign * self._k[0], sign * self._k[1]), rows)
        return self._images[key]
