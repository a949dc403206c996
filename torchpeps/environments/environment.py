"""The environment as users see it: ground-state observables."""

import torch
from torch import Tensor, nn

from torchpeps import defaults
from torchpeps.checks import Array, as_operator, one_of, positive_integer
from torchpeps.contraction import correlations
from torchpeps.contraction.bond_gauge import transformed
from torchpeps.contraction.fixed_point import FixedPoint
from torchpeps.contraction.network import Network, unsettled
from torchpeps.contraction.truncation import Truncation
from torchpeps.diagnostics import ConvergenceWarning, Warner
from torchpeps.environments.expectation import CellExpectation
from torchpeps.lattice import Cell, Shift
from torchpeps.memory import Footprint, budget
from torchpeps.models import Model
from torchpeps.peps import PEPS


class Environment(nn.Module):
    """The contraction of a state's infinite norm network.

    It follows its state: after the tensors change or move, the next call converges it again.

    Args:
        chi: the largest bond dimension, 4·D² and at least 16 by default. It is lowered to the
            environment's rank, and so that it parts no corner values that nearly tie.
        method: "ctmrg", or "vumps" for the paper's boundary MPS.
        adjust_chi: False keeps `chi` even where it splits a multiplet.
        max_steps: the limit on the steps of the iteration; 4800 by default.
    """

    def __init__(
        self,
        peps: PEPS,
        chi: int | None = None,
        *,
        method: str = "ctmrg",
        adjust_chi: bool = True,
        max_steps: int | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(peps, PEPS):
            raise TypeError(f"peps must be a PEPS, as in PEPS(tensor); got {type(peps).__name__}")
        self.peps: PEPS = peps
        self.method: str = one_of(method, "method", "ctmrg", "vumps")
        chi = defaults.chi(peps.D) if chi is None else positive_integer(chi, "chi")
        self.truncation, self._warn = Truncation(chi, adjust_chi), Warner()
        self.max_steps = None if max_steps is None else positive_integer(max_steps, "max_steps")
        tensors = peps.site_tensors()
        footprint = Footprint.of(tensors.shape, peps.symmetric, not tensors.is_complex())
        footprint.require(footprint.environment, chi, budget(None, peps.device))
        self._converge()

    @property
    def chi(self) -> int:
        """The bond dimension in use."""
        return self._current().chi

    @property
    def converged(self) -> bool:
        return self._current().converged

    @property
    def steps(self) -> int:
        """Those that the iteration took."""
        return self._current().steps

    @property
    def change(self) -> float:
        """The relative change of corner·edge·corner in the last step; infinite if χ moved in it."""
        return self._current().change

    @property
    def corner_spectrum(self) -> Tensor:
        """The singular values of a corner, from 1 downward."""
        values: Tensor = torch.linalg.svdvals(self._current().corner[0])
        return values / values[0]

    def energy(self, model: Model) -> Tensor:
        """The energy per site. Its `.backward()` gives the exact gradient."""
        check_model(model, self.peps.d)
        point = point_for(self._current(), model)
        tensors, terms = self._balanced(point.cell), model.window_terms(point.cell)
        energy: Tensor = CellExpectation.apply(tensors, point, terms)
        return energy / len(point.cell)

    forward = energy

    def expectation(self, op: Array) -> Tensor:
        """⟨op⟩ of a one-site operator: a number, or for a larger cell one for each of its sites.

        It is real if the operator is Hermitian, and differentiable.
        """
        point, tensors = self._current(), self._balanced(self.peps.cell)
        op = as_operator(op, "op", 1, self.peps.d).to(tensors.device)
        sites = torch.eye(len(tensors), dtype=op.dtype, device=op.device)[:, :, None, None]

        def measure(hermitian: Tensor) -> Tensor:
            values = [CellExpectation.apply(tensors, point, site * hermitian) for site in sites]
            return torch.stack(values).squeeze(0)

        value = measure((op + op.mH) / 2)
        return value if _hermitian(op) else torch.complex(value, measure((op - op.mH) / 2j))

    def correlation(
        self,
        first: Array,
        second: Array,
        distance: int = 10,
        *,
        direction: str = "x",
        origin: Shift = (0, 0),
        connected: bool = False,
    ) -> Tensor:
        """⟨first(origin) second(origin + r)⟩ for r = 1 to `distance` along +x or +y."""
        point = self._current()
        k = 0 if one_of(direction, "direction", "x", "y") == "x" else 3
        first, second = (
            as_operator(op, name, 1, self.peps.d).to(point.ket.device, torch.complex128)
            for op, name in ((first, "first"), (second, "second"))
        )
        distance = positive_integer(distance, "distance")
        values, products = correlations.two_point(
            point.to(torch.complex128), first, second, distance, k, origin
        )
        values = values - products if connected else values
        return values.real if _hermitian(first) and _hermitian(second) else values

    def correlation_length(self) -> float:
        """The largest correlation length along either axis, in lattice spacings."""
        length, converged = correlations.correlation_length(self._current())
        if not converged:
            self._warn("length", "the correlation length did not converge", ConvergenceWarning)
        return length

    def __repr__(self) -> str:
        return f"Environment({self.peps}, chi={self.chi}, converged={self.converged})"

    def _current(self) -> FixedPoint:
        tensors, known = self.peps.site_tensors().detach(), self._state.given
        if (tensors.device, tensors.dtype) != (known.device, known.dtype) or not tensors.equal(
            known
        ):
            self._converge()
        return self._point

    def _balanced(self, cell: Cell) -> Tensor:
        """The tensors that the environment belongs to, as a function of the state's own."""
        return transformed(self.peps.site_tensors(cell), self._state.gauge_on(cell))

    @torch.inference_mode(False)  # excitations record derivatives on the result
    def _converge(self) -> None:
        state = Network.of(self.peps)
        point = state.converge(self.truncation, method=self.method, max_steps=self.max_steps)
        self._state, self._point = state, point
        check_environment(point, self.truncation.chi, self._warn)


def point_for(point: FixedPoint, model: Model) -> FixedPoint:
    """A state's environment, on the cell and with no more symmetry than the model allows."""
    if point.symmetric and model.symmetric:
        return point
    return point.on(point.cell.joined(model.cell))


def check_model(model: Model, d: int | None = None) -> None:
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be a Model, such as models.heisenberg(); got {type(model).__name__}"
        )
    if d is not None and model.d != d:
        raise ValueError(f"the model has physical dimension {model.d}, but the state has {d}")


def check_environment(point: FixedPoint, chi: int, warn: Warner) -> None:
    if not point.converged:
        warn("environment", unsettled(point), ConvergenceWarning)
    elif 2 * point.chi + 2 < chi and point.truncation > 1e-6:
        message = f"chi was lowered from {chi} to {point.chi}, so as not to split a multiplet"
        warn("lowered", message, ConvergenceWarning)


def _hermitian(op: Tensor) -> bool:
    return bool((op - op.mH).norm() <= 1e-12 * op.norm())
