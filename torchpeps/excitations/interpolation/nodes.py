"""The whole matrices at the nodes, each saved as soon as it is known."""

from collections.abc import Callable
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
from torchpeps.excitations.tangent_space import SmallBasis, TangentSpace
from torchpeps.geometry.grid import is_full_turn
from torchpeps.geometry.momenta import Momentum
from torchpeps.io import archive
from torchpeps.linalg.subspaces import product
from torchpeps.response.channel_sums import Tally
from torchpeps.runtime.torch_settings import own_arithmetic

_GAMMA = file_name((0.0, 0.0))


class Node(NamedTuple):
    matrices: Tensor  # [kind, m, m], on plain tensors in the form that the operators take
    converged: bool
    single: bool = False  # in that precision
    error: float = 0.0  # of the bright levels, if the "matrices" are the columns of a small basis

    def save(self, file: archive.File, overwrite: bool) -> None:
        record = {"converged": self.converged, "single": self.single, "error": self.error}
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
        parameters = context.parameters | {"levels": "matrices", "tolerance": tolerance}
        parameters.pop("small_basis", None)  # the folder holds the basis itself
        self._nodes = MomentumMap(running, parameters, partial(Node.load, context.gauge.device))
        self.builder = NodeBuilder(chis, context, tolerance)

    def use_basis(self, train: Callable[[], Node]) -> Node:
        """The folder's small basis, or else a new one. All its nodes must share one."""
        self._nodes.complete(train, {"basis": ()}, "basis", in_this_process=True)
        if (found := self._nodes["basis"]).matrices.numel():
            context = self.builder.context.within(found.matrices, self.builder.chis.generators)
            self.builder = self.builder._replace(context=context)
        return found

    def complete(self, first: np.ndarray, second: np.ndarray) -> None:
        """Compute what is missing at these momenta, for the two χ. Γ sets the precision of all."""
        self._nodes.complete(self.builder.node, {_GAMMA: ((0.0, 0.0), False, True)}, "momenta")
        calls = {
            _name(k, confirming): ((k[0], k[1]), confirming, self._nodes[_GAMMA].single)
            for momenta, confirming in ((first, False), (second, True))
            for k in momenta.tolist()
        }
        self._nodes.complete(self.builder.node, calls, "momenta")

    def at(self, momenta: np.ndarray, confirming: bool = False) -> Node:
        """Stacked, once they are complete."""
        found = [self._nodes[_name(k, confirming)] for k in momenta.tolist()]
        return Node(torch.stack([x.matrices for x in found]), all(x.converged for x in found))


class NodeBuilder(NamedTuple):
    """All that a worker needs."""

    chis: ChiSequence
    context: Context
    tolerance: float

    @own_arithmetic()
    def node(self, k: Momentum, confirming: bool, single: bool) -> Node:
        """As precisely as `spectrum` has them."""
        space, main = TangentSpace(self.context.base, k), self.chis.main
        pencil = Pencil(space, main, precision := Precision.of(space, self.tolerance), Tally())
        if confirming and self.chis.second:
            accuracy = precision.for_second_matrices(main.pairing)
            return self._whole(pencil._replace(operators=self.chis.second), accuracy, False)
        checked = all(is_full_turn(2 * part) for part in k)  # where two orders would beat
        if precision.single and not main.pairing and single:
            node = self._whole(pencil, precision.for_errors, checked)
            if any(k) or _survives_single_precision(node, pencil, self.context.base.small):
                return node._replace(single=True)
        return self._whole(
            pencil._replace(precision=precision.double), precision.for_energies, checked
        )

    def _whole(self, pencil: Pencil, accuracy: float, checked: bool) -> Node:
        """With the null modes, whose removal would not be smooth in k."""
        base, (kx, ky), operators = self.context.base, pencil.space.q, pencil.operators
        space, opposite = TangentSpace(base, (kx, ky), whole=True), None
        if self.context.two_sided:
            opposite = TangentSpace(base, (-kx, -ky), whole=True)
        pencil = Pencil(space, operators, pencil.precision, Tally(), opposite)
        right, other = (torch.cat(x.duals, dim=1) for x in (space, opposite or space))
        if base.small:
            right, other = (product(base.small.columns.mH, x) for x in (right, other))
        lefts = right, right, other.conj() if opposite else right
        kinds = zip(
            lefts, pencil.matrices(accuracy, checked)[: 2 + operators.pairing], strict=False
        )
        matrices = torch.stack([left @ torch.block_diag(*x) @ right.mH for left, x in kinds])
        real = base.point.symmetric
        return Node(matrices if real else matrices.to(torch.complex128), pencil.tally.converged)


def _name(k: list[float], confirming: bool) -> str:
    return "second-" * confirming + file_name((k[0], k[1]))


def _survives_single_precision(node: Node, pencil: Pencil, small: SmallBasis | None) -> bool:
    stored = Tabulated(pencil.space.point, False, 0.0, True, lambda _: node.matrices[None], small)
    exact = pencil._replace(operators=stored, precision=pencil.precision.double)
    method = Diagonalisation(Eigenproblem(exact, None, None), None)
    rough, _ = method.modes(method.cuts.first).solution
    method.problem = Eigenproblem(pencil, None, None)  # whose products now check those modes
    refined = method.refined(rough, method.cuts.first)
    return method.is_precise(rough, refined, assess(pencil, refined, None))
