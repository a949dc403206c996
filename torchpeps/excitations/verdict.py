"""Every reason for doubt, and from those `converged`, the errors and the warnings."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, NoReturn

from torch import Tensor

from torchpeps import defaults
from torchpeps.contraction.fixed_point import FixedPoint
from torchpeps.contraction.network import unsettled
from torchpeps.excitations.operators.effective_hamiltonian import EffectiveOperators
from torchpeps.excitations.poles import Poles
from torchpeps.geometry.grid import Cell
from torchpeps.geometry.momenta import Momentum, label
from torchpeps.models.classical.cells import cell_for_wave
from torchpeps.models.geometry import Geometry
from torchpeps.results.levels import Levels, error_shares
from torchpeps.runtime.diagnostics import ConvergenceWarning, StateWarning, Warner

STATIONARY = 0.02  # a larger gradient gets a warning
_UNPOLISHED = 1e-3  # with the full K, a larger gradient would move a zero mode by over 0.03


class Bound(NamedTuple):
    """The error from one cause, as the check of a picture has measured it."""

    deciding: float = 0.0  # of a level that the accuracy is about
    bright: float = 0.0  # of any bright level
    dark: float = 0.0  # of any other, over its `sensitivity`

    @staticmethod
    def of_all(error: float) -> "Bound":
        return Bound(error, error, error)


def sensitivity(poles: Poles) -> Tensor:
    """How far each level moves, for a given relative error of H and N."""
    return poles.faintness * poles.energies.abs().clamp_min(1)


@dataclass(frozen=True)
class Verdict:
    """What is known of the poles of a picture. Energies are in units of the model's scale."""

    chi: int
    second_chi: int | None
    gradient_norm: float
    doubts: tuple[str, ...] = ()  # why they did not converge; later ones may follow from the first
    height: float = 1.0  # of the bright bands
    bands: int | None = None  # of `Poles.deciding`
    from_chi: Bound = Bound()
    from_interpolation: Bound = Bound()  # and from a small basis
    from_D: float = 0.0
    from_decoupling: float = 0.0
    noise: float = 0.0  # of a zero mode

    @property
    def converged(self) -> bool:
        return not self.doubts

    @property
    def accuracy(self) -> float:
        """The deciding levels' error, as a share of their height."""
        return (self.from_chi.deciding + self.from_interpolation.deciding) / self.height

    def doubting(self, *causes: str | None) -> "Verdict":
        return replace(self, doubts=tuple(dict.fromkeys([*self.doubts, *filter(None, causes)])))

    def errors(self, poles: Poles, scale: float) -> dict[str, Any]:
        """The fields `errors` and `errors_from_…` of a result, in the model's unit."""
        spread, deciding = sensitivity(poles) * ~poles.bright, poles.deciding(self.bands)
        chi, interpolation = (
            (x.dark * spread).clamp_min(x.bright).where(~deciding, x.deciding)
            for x in (self.from_chi, self.from_interpolation)
        )
        return self.errors_with(chi, interpolation, poles, scale)

    def errors_with(
        self, chi: Tensor, interpolation: Tensor, poles: Poles, scale: float
    ) -> dict[str, Any]:
        """The same, from each pole's own error from χ and from the interpolation."""
        chi = chi + self.noise * (poles.energies.abs() < self.noise)
        others = self.from_D, interpolation, self.from_decoupling
        return error_shares(chi * scale, *(x * scale for x in others))

    def announce(self, accuracy: float | None, scale: float, warn: Warner) -> None:
        """The warnings that hold at every momentum. `accuracy` is the one that was asked for."""
        check_stationary(self.gradient_norm * scale, scale, warn)
        if self.doubts:
            warn(
                self.doubts[0], f"the levels did not converge: {self.doubts[0]}", ConvergenceWarning
            )
        else:
            coarse = self.from_interpolation.deciding > self.from_chi.deciding
            warn_of_accuracy(self.accuracy, accuracy, None if coarse else self.chi, warn)


def warn_of_accuracy(reached: float, wanted: float | None, chi: int | None, warn: Warner) -> None:
    """`chi` is None if most of the error has another cause."""
    if wanted and reached > wanted:
        cause = "the interpolation or the basis"
        remedy = "For a path, interpolate=False gives each momentum its own matrices and basis"
        if chi:
            cause = f"chi = {chi}"
            remedy = (
                "Try another D, or Excitation(x.peps, x.model, chi, accuracy=..., pairing=...) "
                "with another chi"
            )
        message = (
            f"the bright levels err by {100 * reached:.2g}% of the bands' height, and the accuracy "
            f"asked for is {100 * wanted:.2g}%. Most of that comes from {cause}, and the levels' "
            f"errors include it. {remedy}"
        )
        warn("accuracy", message, ConvergenceWarning)


def are_refuted(energies: Tensor, errors: Tensor) -> Tensor:
    """Which levels err so much that they are not real. An unknown error refutes none."""
    return errors > defaults.SPURIOUS * energies.nan_to_num().abs().clamp_min(1)


def failed_stage(operators: EffectiveOperators, solved: bool) -> str | None:
    """What went wrong before any eigenproblem. `solved` tells whether the responses converged."""
    if not operators.point.converged:
        return unsettled(operators.point)
    if not solved:
        return (
            "the environment's response to a momentum does not converge. The state may be "
            "critical or a superposition of ordered ones; try a larger chi or another seed"
        )
    if operators.with_k and operators.gradient_norm > _UNPOLISHED:
        return (
            f"the full pairing needs a stationary state, and at chi = {operators.point.chi} the "
            f"polished one has a gradient of {operators.gradient_norm:.0e} times the model's "
            "scale. Optimise it, or raise chi"
        )
    return None


def unconfirmed(point: FixedPoint, second: FixedPoint | None) -> str | None:
    """Why the second χ, if there is one, confirms nothing."""
    if second is None or second.converged:
        return None
    if second.chi <= point.chi:
        return f"no larger chi near {point.chi} could confirm them; pass a larger second_chi"
    return f"they cannot be confirmed, for {unsettled(second)}"


def too_small(chi: int, consequence: str = "is given as NaN") -> str:
    return (
        f"chi = {chi} is too small: a low level changes too much at a larger chi, and "
        f"{consequence}. Pass a larger chi, as in Excitation(x.peps, x.model, chi=...)"
    )


def check_stationary(gradient_norm: float, scale: float, warn: Warner) -> None:
    if gradient_norm > STATIONARY * scale:
        message = (
            "the state is far from stationary for this model: the energy's gradient has the norm "
            f"{gradient_norm:.2g}. Optimise it with ground_state, or raise chi"
        )
        warn("stationary", message, StateWarning)


def warn_about(levels: Levels, scale: float, geometry: Geometry, cell: Cell, warn: Warner) -> None:
    check_stationary(levels.gradient_norm, scale, warn)
    place = f"at q = {levels.label}"
    if not levels.converged:
        topic = "spurious" if levels.energies.isnan().any() else "solver"
        warn(topic, f"the levels {place} did not converge: {levels.cause}", ConvergenceWarning)
    elif levels.lost_weight > defaults.LOST_WEIGHT:
        message = f"levels with {levels.lost_weight:.0%} of the weight are not confirmed {place}"
        warn("weight", f"{message}, and are left out; raise chi", ConvergenceWarning)
    found = levels.energies[None], levels.errors[None], [levels.q]
    warn_of_instability(*found, bool(levels.parameters.get("pairing")), scale, geometry, cell, warn)


def warn_of_instability(
    energies: Tensor,
    errors: Tensor,
    momenta: Any,
    pairing: bool,
    scale: float,
    geometry: Geometry,
    cell: Cell,
    warn: Warner,
) -> None:
    """For the level [momentum, level] that is most surely negative, with the order it points to."""
    margins = (energies + errors.nan_to_num()).nan_to_num(math.inf)
    if not margins.numel() or margins.min() >= -defaults.UNSTABLE * scale:
        return
    row, level = divmod(int(margins.argmin()), margins.shape[1])
    q = tuple(map(float, momenta[row]))
    kind = ", which may stand for an imaginary frequency" * pairing
    larger = cell_for_wave(cell, geometry.on_tensors(q))
    remedy = f"pattern={larger.site_pattern}, which holds the nearest short period"
    if len(larger) == len(cell):
        remedy = f"pattern={cell.site_pattern}, which keeps no point group, or with another seed"
    message = (
        f"the state is unstable: it has the negative level {float(energies[row, level]):.4g} at "
        f"q = {label(q, geometry.zone)}{kind}. An order that modulates it with this wave vector "
        f"has a lower energy. Run ground_state with {remedy}, or let it compare orders "
        "(docs/order.md)"
    )
    warn("unstable", message, StateWarning)


def on_lattice(levels: Levels, q: Momentum, geometry: Geometry, cell: Cell) -> Levels:
    """With the lattice's momentum, and the phases of its atoms."""
    if crystal := geometry.crystal:
        phases = [crystal.phases(place, q).tolist() for place in cell.positions]
        levels = replace(levels, q=q, phases=levels.amplitudes.new_tensor(phases))
    return levels


def refuse_count(n: int, rank: int) -> NoReturn:
    raise ValueError(f"n = {n} is above the rank of N_q, which has {rank} levels at this q")


def refuse_charge(charge: object, charges: list[int]) -> NoReturn:
    if charges:
        raise ValueError(f"no level has the charge {charge!r}; there are {sorted(set(charges))}")
    raise ValueError(
        "charge needs a U(1) or Z2 symmetry that state and model have exactly; "
        "ground_state(..., symmetry=) keeps one"
    )
