"""The starts from which short trials look for the lowest minimum at a new D."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpeps.geometry.grid import rotate
from torchpeps.groundstate.landscape import Landscape
from torchpeps.groundstate.simple_update import bond_terms
from torchpeps.linalg.subspaces import seeded_normal

_TRIALS = 3  # short runs from different noise on a given state
_ANISOTROPY = 0.01  # between the strengths of vertical and horizontal bonds
_UNUSED_WEIGHT = 1e-8  # a bond state with a smaller share of a balanced tensor counts as padding
_NOISE = 0.1


class Start(NamedTuple):
    tensors: Tensor
    free: Tensor | None = None  # the entries that the trial may change, if not all


def fresh_starts(
    landscape: Landscape, bases: Tensor, evolved: list[Tensor], smaller: Tensor, seed: int
) -> list[Start]:
    """Starts of different kinds, since those of one kind mostly end in one minimum.

    `bases` is that of the best product state, `evolved` has its simple update at each D from 2 up
    to this one, and `smaller` is the best state of a smaller D.
    """
    last, D = evolved[-1], evolved[-1].shape[-1]
    noises = _noise(last, 4, seed)
    # The simple update keeps every symmetry, and so would the descent.
    starts = [Start(last + noises[0] / 3), Start(_filled(padded(smaller, D), noises[1] / 2))]
    if D > 2:
        fewer = padded(evolved[-2], D)
        starts.append(Start(_filled(fewer, 5 * _charged(noises[2], bases)) + noises[3] / 10))
    else:
        levels = torch.linalg.eigvalsh(bond_terms(landscape, bases[:, 0]).flatten(3).flatten(1, 2))
        vertical, horizontal = (levels[:, -1] - levels[:, 0]).view(2, -1).mean(1).tolist()
        if abs(vertical - horizontal) > _ANISOTROPY * (vertical + horizontal):
            starts.append(_detour(last, noises[2], int(vertical > horizontal)))
    return starts


def perturbed_starts(tensors: Tensor, D: int, seed: int, everywhere: bool) -> list[Start]:
    """A given state with noise on the bond states that it does not use, or a little `everywhere`.

    Padded with zeros, or in too small a class, it is a saddle point that no gradient leaves.
    """
    tensors = padded(tensors, D)
    noises = _noise(tensors, _TRIALS, seed)
    return [Start(_filled(tensors, noise) + everywhere * noise / 3) for noise in noises]


def uses_all_bond_states(tensors: Tensor) -> bool:
    return all(weights.min() > _UNUSED_WEIGHT for _, weights in _bond_states(tensors))


def used_bond_dimension(tensors: Tensor) -> int:
    """The most states that any bond of balanced tensors uses."""
    counts = [(weights > _UNUSED_WEIGHT).sum(1) for _, weights in _bond_states(tensors)]
    return int(torch.cat(counts).max())


def padded(tensors: Tensor, D: int) -> Tensor:
    return torch.nn.functional.pad(tensors, (0, D - tensors.shape[-1]) * 4)


def _noise(like: Tensor, count: int, seed: int) -> Tensor:
    return seeded_normal((count, *like.shape), like, seed) * _NOISE * (2 / like.shape[-1]) ** 2


def _bond_states(tensors: Tensor) -> list[tuple[Tensor, Tensor]]:
    """For each leg of balanced tensors, a basis [site, D, state] and its ascending weights."""
    legs = (rotate(tensors, k).transpose(1, 2).flatten(2) for k in range(4))
    return [torch.linalg.eigh(leg @ leg.mH)[::-1] for leg in legs]


def _filled(tensors: Tensor, noise: Tensor) -> Tensor:
    """The tensors, with noise wherever some leg is in a state that they do not use."""
    inside = noise
    for basis, weights in _bond_states(tensors):
        projector = basis * (weights > _UNUSED_WEIGHT)[:, None] @ basis.mH
        inside = rotate((projector[:, None] @ inside.flatten(3)).view(noise.shape), 1)
    return tensors + noise - inside


def _charged(noise: Tensor, bases: Tensor) -> Tensor:
    """Noise that conserves a charge modulo D: the number of the bond's or the spin's state.

    A minimum with such a symmetry has a narrow basin, which plain noise misses.
    """
    d, D = noise.shape[1:3]
    states = torch.arange(max(d, D), device=noise.device)
    legs = torch.meshgrid(-states[:d], *[states[:D]] * 4, indexing="ij")
    conserving = noise * (torch.stack(legs).sum(0) % D == 0)
    return (bases.mT @ conserving.flatten(2)).view(noise.shape)


def _detour(evolved: Tensor, noise: Tensor, k: int) -> Start:
    """Chains along the rows of frame k, which the trial may couple only by way of their own bonds.

    At a small D such paths round a plaquette can gain more than the direct ones, which grow first.
    Such a state is nematic, so it is tried only where the model singles out a direction. For
    coupled chains it reaches -0.516986, and the other starts -0.513546.
    """
    chains, free = rotate(evolved, k).clone(), torch.ones_like(evolved.real)
    chains[:, :, 1:], chains[..., 1:, :] = 0, 0
    free[:, :, 1:, 0, :, 0], free[..., 0, 1:, 0] = 0, 0
    free = rotate(free, -k)
    return Start(rotate(chains, -k) + free * noise, free)
