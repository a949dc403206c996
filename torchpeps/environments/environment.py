"""The environment as users see it: ground-state observables."""

import torch
from torch import Tensor, nn

from torchpeps import defaults
from torchpeps.contraction import correlations
from torchpeps.contraction.bond_gauge import transformed
from torchpeps.contraction.fixed_point import FixedPoint
from torchpeps.contraction.network import Network, unsettled
from torchpeps.contraction.terms import Terms
from torchpeps.contraction.truncation import Truncation
from torchpeps.contraction.windows import total
from torchpeps.environments.compatibility import check_model, model_for, operator_on
from torchpeps.environments.expectation import CellExpectation, seen_by
from torchpeps.environments.moments import measure_order
from torchpeps.geometry.grid import HERE, Cell, Shift
from torchpeps.linalg.subspaces import hermitian, svd
from torchpeps.models import Model
from torchpeps.models.dependences import with_gradients
from torchpeps.models.local_terms import LocalTerms, tidy
from torchpeps.peps import PEPS
from torchpeps.results.spin_order import SpinOrder
from torchpeps.runtime.checks import Array, one_of, positive_integer
from torchpeps.runtime.diagnostics import ConvergenceWarning, Warner, warn
from torchpeps.runtime.memory import Footprint, budget


class Environment(nn.Module):
    """The contraction of a state's infinite network, from which expectation values follow.

    It follows its state: after the tensors change or move, the next call converges it again.

    Args:
        peps: the state.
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
        chi = (
            defaults.chi(peps.D)
            if chi is None
            else positive_integer(chi, "chi", defaults.LARGEST_CHI)
        )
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
        values = svd(self._current().corner[0])[1]
        return values / values[0]

    def energy(self, model: Model) -> Tensor:
        """The energy per site, or per spin for `Model.on`.

        Args:
            model: the Hamiltonian.

        Returns:
            One number in the model's unit, whose `.backward()` gives the exact gradient by the
            state's tensors, and by those couplings that require one.
        """
        check_model(model, self.peps.d)
        model = model_for(self.peps, model)
        point = point_for(self._checked(), model)
        tensors, terms = self._balanced(point.cell), Terms.of(model.local, point.cell)
        energy: Tensor = CellExpectation.apply(tensors, point, terms)
        if model._dependences:
            general = point.on(point.cell)  # a change of one entry has no point group

            def measure(change: LocalTerms) -> float:
                own = seen_by(general, Terms.of(change, general.cell))
                return float(total(general, general.background, own).real)

            energy = with_gradients(energy, model._dependences, model.crystal, measure)
        return energy / (len(point.cell) * model.spins_per_tensor)

    forward = energy

    def expectation(self, op: Array) -> Tensor:
        """The mean value of an operator on one site. It is differentiable.

        Args:
            op: a matrix [d, d], or "Sx", "Sy" or "Sz", in the state's frame.

        Returns:
            One number, or for a larger cell one for each site. It is real if the operator is
            Hermitian.
        """
        point, tensors = self._checked(), self._balanced(self.peps.cell)
        op, cell = operator_on(self.peps, op, "op"), Cell(point.cell.site_pattern)

        def measure(part: Tensor) -> Tensor:
            matrix = tidy(part.numpy(force=True), 0)
            each = (LocalTerms(len(op), cell, {((HERE,), n): matrix}) for n in range(len(cell)))
            values = [CellExpectation.apply(tensors, point, Terms.of(x, cell)) for x in each]
            return torch.stack(values).squeeze(0)

        value = measure(hermitian(op))
        return value if _hermitian(op) else torch.complex(value, measure((op - op.mH) / 2j))

    def order(self, model: Model) -> SpinOrder:
        """The moment of each atom and the energy of each bond, in the laboratory's frame.

        Args:
            model: a model from `Model.on`.

        Returns:
            An object with `sites`, `moments` [site, 3], `bonds`, `bond_energies` [bond] and
            `plot()`.
        """
        check_model(model, self.peps.d)
        model = model_for(self.peps, model)
        return measure_order(self._checked(), model.on_lattice("order"), model.name)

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
        """The correlation of two one-site operators along a row or a column of tensors.

        Args:
            first: a matrix [d, d], or "Sx", "Sy" or "Sz", in the state's frame.
            second: the same, for the other site.
            distance: the largest distance, in tensors.
            direction: "x" or "y".
            origin: the position (x, y) of the first operator.
            connected: whether to subtract the product of the two mean values.

        Returns:
            ⟨first(origin)·second(origin + r)⟩ for r from 1 to `distance`.
        """
        point = self._checked()
        k = 0 if one_of(direction, "direction", "x", "y") == "x" else 3
        first, second = (
            operator_on(self.peps, op, name).to(point.ket.device, torch.complex128)
            for op, name in ((first, "first"), (second, "second"))
        )
        distance = positive_integer(distance, "distance", defaults.MOST_POINTS)
        values, products = correlations.two_point(
            point.to(torch.complex128), first, second, distance, k, origin
        )
        values = values - products if connected else values
        return values.real if _hermitian(first) and _hermitian(second) else values

    def correlation_length(self) -> float:
        """The largest correlation length along either axis, in lattice spacings."""
        length, converged = correlations.correlation_length(self._checked())
        if not converged:
            warn("the correlation length did not converge", ConvergenceWarning)
        return length

    def __repr__(self) -> str:
        return f"Environment({self.peps}, chi={self.chi}, converged={self.converged})"

    def _checked(self) -> FixedPoint:
        """A bare number cannot say that it did not converge, so each one warns."""
        if not (point := self._current()).converged:
            warn(unsettled(point), ConvergenceWarning)
        return point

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


def check_environment(point: FixedPoint, chi: int, warn: Warner) -> None:
    if not point.converged:
        warn("environment", unsettled(point), ConvergenceWarning)
    elif 2 * point.chi + 2 < chi and point.truncation > 1e-6:
        message = f"chi was lowered from {chi} to {point.chi}, so as not to split a multiplet"
        warn("lowered", message, ConvergenceWarning)


def _hermitian(op: Tensor) -> bool:
    return bool((op - op.mH).norm() <= 1e-12 * op.norm())
