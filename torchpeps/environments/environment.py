"""The environment as users see it: ground-state observables."""

import torch
from torch import Tensor, nn

from torchpeps import defaults
from torchpeps.checks import Array, as_operator, one_of, positive_integer
from torchpeps.diagnostics import ConvergenceWarning, Warner
from torchpeps.environments import correlations
from torchpeps.environments.fixed_point import FixedPoint
from torchpeps.environments.gradient import CellExpectation
from torchpeps.environments.paths import converge
from torchpeps.environments.truncation import Truncation
from torchpeps.lattice import Shift
from torchpeps.memory import Footprint, budget
from torchpeps.models import Model
from torchpeps.peps import PEPS


class Environment(nn.Module):
    """The contraction of a state's infinite norm network.

    It follows its state: after the tensors change or move, the next call converges it again.

    Args:
        chi: the largest bond dimension, 4·D² and at least 16 by default. It is lowered to the
            environment's rank, and to the nearest gap of the corner's spectrum.
        method: "ctmrg", or "vumps" for the paper's boundary MPS.
        adjust_chi: False keeps `chi` even where it is not at a gap.
    """

    def __init__(
        self, peps: PEPS, chi: int | None = None, *, method: str = "ctmrg", adjust_chi: bool = True
    ) -> None:
        super().__init__()
        if not isinstance(peps, PEPS):
            raise TypeError(f"peps must be a PEPS, as in PEPS(tensor); got {type(peps).__name__}")
        self.peps: PEPS = peps
        self.method: str = one_of(method, "method", "ctmrg", "vumps")
        chi = defaults.chi(peps.D) if chi is None else positive_integer(chi, "chi")
        self.truncation, self._warn = Truncation(chi, adjust_chi), Warner()
        tensors = peps.site_tensors()
        footprint = Footprint.of(tensors.shape, peps.symmetric, not tensors.is_complex())
        footprint.require(footprint.environment, chi, budget(None, peps.device))
        self._point = self._converge()

    @property
    def chi(self) -> int:
        """The bond dimension in use."""
        return self._current().chi

    @property
    def converged(self) -> bool:
        return self._current().converged

    @property
    def corner_spectrum(self) -> Tensor:
        """The singular values of a corner, from 1 downward."""
        values: Tensor = torch.linalg.svdvals(self._current().corner[0])
        return values / values[0]

    def energy(self, model: Model) -> Tensor:
        """The energy per site. Its `.backward()` gives the exact gradient."""
        check_model(model, self.peps.d)
        point = point_for(self._current(), model)
        tensors, terms = self.peps.site_tensors(point.cell), model.window_terms(point.cell)
        energy: Tensor = CellExpectation.apply(tensors, point, terms)
        return energy / len(point.cell)

    forward = energy

    def expectation(self, op: Array) -> Tensor:
        """⟨op⟩ of a one-site operator: a number, or for a larger cell one for each of its sites.

        It is real if the operator is Hermitian, and differentiable.
        """
        point, tensors = self._current(), self.peps.site_tensors()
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
        tensors = self.peps.site_tensors().detach()
        known = self._point.ket[: len(tensors)]
        if (tensors.device, tensors.dtype) != (known.device, known.dtype) or not tensors.equal(
            known
        ):
            self._point = self._converge()
        return self._point

    @torch.inference_mode(False)  # excitations record derivatives on the result
    def _converge(self) -> FixedPoint:
        peps = self.peps
        tensors = peps.site_tensors().detach()
        point = converge(tensors, peps.cell, peps.symmetric, self.truncation, method=self.method)
        check_environment(point, self.truncation.chi, self._warn)
        return point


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
        message = (
            f"the environment did not converge in {point.steps} steps at chi = {point.chi}; the "
            "state may be critical or a superposition of ordered ones, or chi may split a multiplet"
        )
        warn("environment", message, ConvergenceWarning)
    elif 2 * point.chi + 2 < chi and point.truncation > 1e-6:
        message = f"the environment converged only with chi lowered from {chi} to {point.chi}"
        warn("lowered", message, ConvergenceWarning)


def _hermitian(op: Tensor) -> bool:
    return bool((op - op.mH).norm() <= 1e-12 * op.norm())
