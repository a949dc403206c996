"""The whole matrices at the nodes, each saved as soon as it is known."""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpeps.excitations.chi_sequence import ChiSequence
from torchpeps.excitations.interpolation.tables import Tabulated
from torchpeps.excitations.level_solver import Context
from torchpeps.excitations.momentum_map import MomentumMap, Running, file_name
from torchpeps.excitations.solvers.errors import assess
from torchpeps.excitations.solvers.pencil import Eigenproblem, Pencil
from torchpeps.excitations.solvers.precision import Precision
from torchpeps.excitations.solvers.spectrum import Diagonalisation
from torchpeps.excitations.tangent_space import TangentSpace
from torchpeps.geometry.grid import is_full_turn
from torchpeps.geometry.momenta import Momentum
from torchpeps.io import archive
from torchpeps.response.channel_sums import Tally
from torchpeps.runtime.torch_settings import own_arithmetic

_GAMMA = file_name((0.0, 0.0))


class Node(NamedTuple):
    matrices: Tensor  # [kind, m, m], on plain tensors in the form that the operators take
    converged: bool
    single: bool = False  # in that precision

    def save(self, file: archive.File, overwrite: bool) -> None:
        record = {"converged": self.converged, "single": self.single}
        archive.write(file, "matrices", {"matrices": self.matrices.numpy(force=True)}, record)

    @staticmethod
    def load(device: torch.device, file: archive.File) -> "Node":
        content = archive.read(file, "matrices")
        with archive.complete(file):
            return Node(torch.from_numpy(content.arrays["matrices"]).to(device), **content.metadata)


class Nodes:
    """Those of the first and of the second χ. `tolerance` is that of the levels' residuals."""

    def __init__(
        self, chis: ChiSequence, context: Context, running: Running, tolerance: float
    ) -> None:
        self._chis, self._context, self._tolerance = chis, context, tolerance
        parameters = context.parameters | {"levels": "matrices", "tolerance": tolerance}
        self._nodes = MomentumMap(running, parameters, partial(Node.load, context.gauge.device))

    def complete(self, first: np.ndarray, second: np.ndarray) -> None:
        """Compute what is missing at these momenta, for the two χ. Γ sets the precision of all."""
        if _GAMMA not in self._nodes and first.any():
            self.complete(np.zeros((1, 2)), second[:0])
        work = {
            _name(k, confirming): partial(self._computed, (k[0], k[1]), confirming)
            for momenta, confirming in ((first, False), (second, True))
            for k in momenta.tolist()
        }
        self._nodes.complete(work, "nodes")

    def at(self, momenta: np.ndarray, confirming: bool = False) -> Node:
        """Stacked, once they are complete."""
        found = [self._nodes[_name(k, confirming)] for k in momenta.tolist()]
        return Node(torch.stack([x.matrices for x in found]), all(x.converged for x in found))

    @own_arithmetic()
    def _computed(self, k: Momentum, confirming: bool) -> Node:
        """As precisely as `spectrum` has them."""
        space, main = TangentSpace(self._context.base, k), self._chis.main
        pencil = Pencil(space, main, precision := Precision.of(space, self._tolerance), Tally())
        if confirming and self._chis.second:
            accuracy = precision.for_second_matrices(main.pairing)
            return self._whole(pencil._replace(operators=self._chis.second), accuracy, False)
        checked = all(is_full_turn(2 * part) for part in k)  # where two orders would beat
        if precision.single and not main.pairing and (not any(k) or self._nodes[_GAMMA].single):
            node = self._whole(pencil, precision.for_errors, checked)
            if any(k) or _survives_single_precision(node, pencil):
                return node._replace(single=True)
        return self._whole(
            pencil._replace(precision=precision.double), precision.for_energies, checked
        )

    def _whole(self, pencil: Pencil, accuracy: float, checked: bool) -> Node:
        """With the null modes, whose removal would not be smooth in k."""
        base, (kx, ky), operators = self._context.base, pencil.space.q, pencil.operators
        space, opposite = TangentSpace(base, (kx, ky), whole=True), None
        if self._context.two_sided:
            opposite = TangentSpace(base, (-kx, -ky), whole=True)
        pencil = Pencil(space, operators, pencil.precision, Tally(), opposite)
        right = torch.cat(space.duals, dim=1)
        lefts = right, right, torch.cat(opposite.duals, dim=1).conj() if opposite else right
        kinds = zip(
            lefts, pencil.matrices(accuracy, checked)[: 2 + operators.pairing], strict=False
        )
        matrices = torch.stack([left @ torch.block_diag(*x) @ right.mH for left, x in kinds])
        real = base.point.symmetric
        return Node(matrices if real else matrices.to(torch.complex128), pencil.tally.converged)


def _name(k: list[float], confirming: bool) -> str:
    return "second-" * confirming + file_name((k[0], k[1]))


def _survives_single_precision(node: Node, pencil: Pencil) -> bool:
    stored = Tabulated(pencil.space.point, False, 0.0, True, lambda _: node.matrices[None])
    exact = pencil._replace(operators=stored, precision=pencil.precision.double)
    method = Diagonalisation(Eigenproblem(exact, None, None), None)
    rough, _ = method.modes(method.cuts.first).solution
    method.problem = Eigenproblem(pencil, None, None)  # whose products now check those modes
    refined = method.refined(rough, method.cuts.first)
    return method.is_precise(rough, refined, assess(pencil, refined, None))
