"""The whole matrices at the nodes, each saved as soon as it is known."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpeps.excitations.chi_sequence import Resolutions
from torchpeps.excitations.interpolation.tables import Tabulated
from torchpeps.excitations.momentum_map import file_name
from torchpeps.excitations.solvers.pencil import Eigenproblem, Pencil
from torchpeps.excitations.solvers.precision import Precision
from torchpeps.excitations.solvers.spectrum import borne_out, spectrum
from torchpeps.excitations.tangent_space import TangentSpace
from torchpeps.excitations.turns import Running, turns
from torchpeps.geometry.grid import is_full_turn
from torchpeps.geometry.momenta import Momentum
from torchpeps.io import archive, runs
from torchpeps.response.channel_sums import Tally
from torchpeps.runtime.progress import Progress
from torchpeps.runtime.torch_settings import own_arithmetic

_GAMMA = file_name((0.0, 0.0))


class Node(NamedTuple):
    matrices: Tensor  # [kind, m, m], on plain tensors in the form that the operators take
    converged: bool
    single: bool = False  # in that precision


class Nodes:
    """Those of the first and of the second χ. `tolerance` is that of the levels' residuals."""

    def __init__(
        self,
        resolutions: Resolutions,
        parameters: dict[str, Any],
        running: Running,
        tolerance: float,
    ) -> None:
        self._resolutions, self._running = resolutions, running
        self._tolerance = tolerance
        self._folder = None if running.checkpoint is None else Path(running.checkpoint)
        self._known: dict[str, Node] = {}
        if self._folder is not None:
            runs.claim(self._folder, parameters | {"levels": "matrices", "tolerance": tolerance})

    def complete(self, first: np.ndarray, second: np.ndarray) -> None:
        """Compute what is missing at these momenta, for the two χ. Γ sets the precision of all."""
        if not self._is_saved(_GAMMA) and _GAMMA not in self._known and first.any():
            self.complete(np.zeros((1, 2)), second[:0])
        work = {
            _name(k, confirming): ((k[0], k[1]), confirming)
            for momenta, confirming in ((first, False), (second, True))
            for k in momenta.tolist()
        }
        names = [name for name in work if name not in self._known]
        with Progress("nodes", len(names), self._running.progress) as progress:
            for name, done in turns(names, self._is_saved, self._running):
                self._known[name] = node = self._computed(*work[name])
                if self._folder is not None:
                    arrays = {"matrices": node.matrices.numpy(force=True)}
                    record = {"converged": node.converged, "single": node.single}
                    archive.write(self._folder / f"{name}.npz", "matrices", arrays, record)
                progress.advance(name, done + 1)

    def at(self, momenta: np.ndarray, confirming: bool = False) -> Node:
        """Stacked, once they are complete."""
        found = [self._stored(_name(k, confirming)) for k in momenta.tolist()]
        return Node(torch.stack([x.matrices for x in found]), all(x.converged for x in found))

    def _is_saved(self, name: str) -> bool:
        return self._folder is not None and (self._folder / f"{name}.npz").exists()

    def _stored(self, name: str) -> Node:
        if name not in self._known and self._folder is not None:
            content = archive.read(file := self._folder / f"{name}.npz", "matrices")
            with archive.complete(file):
                matrices = torch.from_numpy(content.arrays["matrices"])
                matrices = matrices.to(self._resolutions.gauge.device)
                self._known[name] = Node(matrices, **content.metadata)
        return self._known[name]

    @own_arithmetic()
    def _computed(self, k: Momentum, confirming: bool) -> Node:
        """As precisely as `spectrum` has them."""
        resolutions = self._resolutions
        space, main = TangentSpace(resolutions.origin, k), resolutions.main
        pencil = Pencil(space, main, precision := Precision.of(space, self._tolerance), Tally())
        if confirming and resolutions.second:
            accuracy = precision.for_errors if main.pairing else precision.for_verdicts
            return self._whole(pencil._replace(operators=resolutions.second), accuracy, False)
        checked = all(is_full_turn(2 * part) for part in k)  # where two orders would beat
        if precision.single and not main.pairing and (not any(k) or self._stored(_GAMMA).single):
            node = self._whole(pencil, precision.for_errors, checked)
            if any(k) or _survives_single_precision(node, pencil):
                return node._replace(single=True)
        return self._whole(
            pencil._replace(precision=precision.double), precision.for_energies, checked
        )

    def _whole(self, pencil: Pencil, accuracy: float, checked: bool) -> Node:
        """With the null modes, whose removal would not be smooth in k."""
        origin, (kx, ky), operators = self._resolutions.origin, pencil.space.q, pencil.operators
        space, opposite = TangentSpace(origin, (kx, ky), whole=True), None
        if origin.two_sided(operators.pairing):
            opposite = TangentSpace(origin, (-kx, -ky), whole=True)
        pencil = Pencil(space, operators, pencil.precision, Tally(), opposite)
        right = torch.cat(space.duals, dim=1)
        lefts = right, right, torch.cat(opposite.duals, dim=1).conj() if opposite else right
        kinds = zip(lefts, filter(None, pencil.matrices(accuracy, checked)), strict=False)
        matrices = torch.stack([left @ torch.block_diag(*x) @ right.mH for left, x in kinds])
        real = origin.point.symmetric
        return Node(matrices if real else matrices.to(torch.complex128), pencil.tally.converged)


def _name(k: list[float], confirming: bool) -> str:
    return "second-" * confirming + file_name((k[0], k[1]))


def _survives_single_precision(node: Node, pencil: Pencil) -> bool:
    stored = Tabulated(pencil.space.point, False, 0.0, True, lambda _: node.matrices[None])
    exact = pencil._replace(operators=stored, precision=pencil.precision.double)
    found = spectrum(Eigenproblem(exact, None, None))
    return borne_out(Eigenproblem(pencil, None, None), found) is not None
