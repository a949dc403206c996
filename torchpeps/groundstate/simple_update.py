"""A start for the descent: imaginary time, with the bonds' weights in place of an environment."""

from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.contraction.fixed_point import gather, in_frames
from torchpeps.contraction.terms import DENSE_BOND_MAX_d
from torchpeps.geometry.grid import UP, rotate
from torchpeps.groundstate.landscape import Landscape
from torchpeps.linalg.subspaces import svd
from torchpeps.models.local_terms import Matrix, tidy
from torchpeps.models.pairs import factorised

_IMAGINARY_TIME = (1.0, 40), (0.3, 30), (0.1, 20)  # the length and the number of steps


def simple_update(landscape: Landscape, spins: Tensor, D: int) -> Tensor:
    """Tensors [site, ...] that grow out of the product state `spins` [site, d]."""
    return evolved(landscape, spins, D)[0]


def evolved(landscape: Landscape, spins: Tensor, D: int) -> tuple[Tensor, Tensor]:
    """With the roots [frame, state] of the weights of the bond above each frame.

    The tensors hold the root of each bond's weights. All bonds are updated at once, since in a
    small cell both ends of one may lie on the same tensor.
    """
    cell, bonds = landscape.cell, 2 * len(spins)
    tensors = torch.nn.functional.pad(spins.view(len(spins), -1, 1, 1, 1, 1), (0, D - 1) * 4)
    roots = torch.ones_like(tensors[:, 0, :, 0, 0, 0].real).repeat(4, 1)
    terms = bond_terms(landscape, spins)

    def by_frame(near: Tensor, far: Tensor) -> Tensor:
        if landscape.symmetric:
            return near[:1].expand(4, *near.shape[1:])
        return torch.cat([near, gather(cell, torch.cat([far, far]), 2, UP)[bonds:]])

    for time_step, steps in _IMAGINARY_TIME:
        halves = _gate_halves(terms, time_step)
        for _ in range(steps):
            around = _outer([gather(cell, roots, turn) for turn in (1, 2, 3)])
            weighted = in_frames(tensors).flatten(3) * around[:, None, None]
            # Of the other legs only a triangle matters: [frame, rest, s, u].
            ends = torch.linalg.qr(weighted.flatten(1, 2).mT).R.unflatten(2, (-1, D))
            far = gather(cell, ends, 2, UP)[:bonds]
            gates, new_roots = _truncated_gates(halves, ends[:bonds], far, D)
            for matrices in by_frame(*gates).chunk(4):
                image = matrices @ tensors.flatten(3).flatten(1, 2)
                tensors = rotate(image.view(tensors.shape), 1)
            tensors, roots = landscape.symmetrised(tensors), by_frame(new_roots, new_roots)
    return tensors, roots


def _truncated_gates(
    halves: tuple[Tensor, Tensor], near: Tensor, far: Tensor, D: int
) -> tuple[list[Tensor], Tensor]:
    """For both ends of each bond a matrix on (s, u), and the roots of the bond's new weights."""
    ends = [
        torch.einsum("baSs,bxsu->bxSau", half, end).flatten(3).flatten(1, 2)
        for half, end in zip(halves, (near, far), strict=True)
    ]
    # The gate of large spins has few terms, and the SVD would otherwise take minutes.
    ends = [torch.linalg.qr(x, mode="r").R if x.shape[1] > x.shape[2] else x for x in ends]
    left, values, right = svd(ends[0] @ ends[1].mT)
    values = values[:, :D] * (values[:, :D] > defaults.CORNER_FLOOR * values[:, :1])
    inverse = values.rsqrt().nan_to_num(posinf=0)[:, None]
    projectors = ends[1].mT @ right[:, :D].mH * inverse, ends[0].mT @ left[..., :D].conj() * inverse
    operators = [
        torch.einsum("baSs,bauU->bSUsu", half, x.unflatten(1, (-1, D))).flatten(3).flatten(1, 2)
        for half, x in zip(halves, projectors, strict=True)
    ]
    return operators, (values / values[:, :1]).sqrt()


def _gate_halves(terms: Tensor, time_step: float) -> tuple[Tensor, Tensor]:
    """exp(-τ·h) as a sum of products, [bond, term, S, s] for each end."""
    d = terms.shape[1]
    if d > DENSE_BOND_MAX_d:
        return _linear_gate_halves(terms.reshape(-1, d * d, d * d), d, time_step)
    gates = torch.linalg.matrix_exp(-time_step * terms.reshape(-1, d * d, d * d))
    paired = gates.view(terms.shape).transpose(2, 3).reshape(gates.shape)
    left, values, right = svd(paired)
    roots = values.sqrt()[..., None]
    return (left.mT * roots).unflatten(2, (d, d)), (right * roots).unflatten(2, (d, d))


def _linear_gate_halves(terms: Tensor, d: int, time_step: float) -> tuple[Tensor, Tensor]:
    """1 - τ·h in its place, which has a few products where the exponential has d²."""
    identity, pairs = np.eye(d * d), []
    for h in terms.numpy(force=True):
        gate = identity - time_step * (h - identity * h.diagonal().real.min())
        pairs.append(torch.from_numpy(np.stack(factorised(tidy(gate), d), 1)).to(terms))
    near, far = torch.nn.utils.rnn.pad_sequence(pairs, batch_first=True).unbind(2)
    return near, far


def bond_terms(landscape: Landscape, spins: Tensor) -> Tensor:
    """The model on the bonds above each site, then on those to its right, as h[near, far].

    What reaches further, or is decoupled, acts through the product state.
    """
    cell, (sites, d) = landscape.cell, spins.shape
    identity = spins.new_ones(d).diag()
    bonds, fields = spins.new_zeros(2 * sites, d * d, d * d), spins.new_zeros(sites, d, d)
    vectors = spins.numpy(force=True)
    for term, places in landscape.terms.local.placed(cell):
        members = [cell.site(*place) for place in places]

        def on(*legs: int, term: Matrix = term, members: list[int] = members) -> Tensor:
            """The term on these legs alone."""
            factors = [
                np.eye(d) if n in legs else vectors[s, :, None] for n, s in enumerate(members)
            ]
            embedding = reduce(np.kron, factors).reshape(-1, *[d] * len(legs))
            embedding = embedding.transpose(0, *np.argsort(np.argsort(legs)) + 1).reshape(
                len(embedding), -1
            )
            return spins.new_tensor(embedding.conj().T @ (term @ embedding))

        for i, (x, y, *_) in enumerate(places):
            fields[members[i]] += on(i)
            for k, place in enumerate([(x, y + 1), (x + 1, y)]):
                if place in places:
                    j = places.index(place)
                    single = torch.kron(on(i), identity) + torch.kron(identity, on(j))
                    bonds[k * sites + members[i]] += on(i, j) - single
    for bond, far in enumerate(cell.neighbours(0, UP)[: 2 * sites]):
        near_field, far_field = fields[bond % sites], fields[far % sites]
        bonds[bond] += (torch.kron(near_field, identity) + torch.kron(identity, far_field)) / 4
    return bonds.view(-1, d, d, d, d)


def _outer(vectors: list[Tensor]) -> Tensor:
    return reduce(lambda x, y: (x[:, :, None] * y[:, None]).flatten(1), vectors)
