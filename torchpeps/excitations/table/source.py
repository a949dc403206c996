"""Whatever gives the matrices at any momentum, and from those the poles."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.operators.generators import on_each_site
from torchpeps.excitations.poles import Matrices, Poles, Solver
from torchpeps.excitations.table.coordinates import Coordinates
from torchpeps.excitations.table.symmetries import Symmetry, reduced
from torchpeps.runtime.memory import cache_block
from torchpeps.runtime.progress import Progress
from torchpeps.runtime.torch_settings import own_arithmetic

_LEAST_BATCH = 16  # momenta, for each of which all nodes would otherwise pass the cache


@dataclass(frozen=True)
class MatrixSource(ABC):
    """Its matrices are sums over the `nodes`, with weights that depend on the momentum."""

    coordinates: Coordinates
    symmetries: list[Symmetry]
    nodes: Tensor
    solver: Solver

    @abstractmethod
    def matrices(self, momenta: np.ndarray) -> Matrices:
        """At rows (kx, ky, kz)."""

    @property
    @abstractmethod
    def joins_layers(self) -> bool:
        """Whether the poles depend on kz."""

    @property
    def charged(self) -> "MatrixSource":
        """With coordinates of one charge each, if state and model share a symmetry."""
        return self

    @property
    def two_sided(self) -> bool:
        """Whether poles need the matrices at -k too."""
        return bool(self.solver.pairing) and self.coordinates.tensors.is_complex()

    @own_arithmetic()
    def solved(
        self,
        momenta: np.ndarray,
        operators: Tensor | None,
        charge: int | None = None,
        vectors: bool = False,
        count: int | None = None,
        sides: list[Callable[[np.ndarray], Matrices]] | None = None,
    ) -> Poles:
        """All or the `count` lowest at rows (kx, ky, kz), for operators as `Solver` takes them.

        `sides` take the place of `matrices`, at k and perhaps at -k.
        """
        size, batches = max(cache_block(self.nodes[0].numel(), self.nodes), _LEAST_BATCH), []
        sides = sides or [self.matrices] * (1 + self.two_sided)
        with Progress("poles", len(momenta), None) as progress:
            for start in range(0, len(momenta), size):
                own = momenta[start : start + size]
                matrices = [x(sign * own) for x, sign in zip(sides, (1, -1), strict=False)]
                found = self.solver(matrices, own, operators, charge, vectors)
                batches.append(found.first(count) if count else found)
                progress.advance(done=start + len(own))
        return Poles.joined(batches)

    def poles(
        self,
        momenta: np.ndarray,
        operators: Tensor,
        charge: int | None = None,
        solve: Callable[[np.ndarray, Tensor], Poles] | None = None,
    ) -> Poles:
        """With the amplitudes of real operators [a, S, s] on each site.

        Momenta that a symmetry relates are solved once, by `solved` or in its place by `solve`.
        """
        symmetries = [x for x in self.symmetries if x.keeps(operators, defaults.FAINT_NORM)]
        # The matrices leave out decoupled terms, and so may have more symmetry than the poles.
        if self.solver.couplings or self.joins_layers:
            symmetries = [x for x in symmetries if not any(x[:3])]
        if charge is not None:  # a symmetry may reverse it
            symmetries = symmetries[:1]
        _, classes, images = reduced(momenta[:, :2], symmetries)
        across = momenta[:, 2] * self.joins_layers
        _, first, places = np.unique(classes + 1j * across, return_index=True, return_inverse=True)
        own = np.column_stack([momenta[first, :2], across[first]])
        for image in np.unique(images):
            chosen = images[first] == image
            own[chosen, :2] = symmetries[image].before(own[chosen, :2])
        rows = on_each_site(operators, self.solver.sites)
        found = (solve or partial(self.solved, charge=charge))(own, rows)
        found = found.rows(torch.from_numpy(places).to(self.nodes.device))
        for image in np.unique(images[images > 0]) if len(operators) else ():
            rows = torch.from_numpy(np.flatnonzero(images == image)).to(self.nodes.device)
            turned = symmetries[image].on_operators(
                found.amplitudes[rows], operators, self.coordinates
            )
            found.amplitudes[rows] = turned
        return found
