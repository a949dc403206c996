"""What a search settles before it descends: the cell, the class of tensors and where to begin."""

from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.contraction.terms import Terms
from torchpeps.environments.compatibility import check_model
from torchpeps.geometry.grid import Cell, Pattern
from torchpeps.groundstate.ansatz import Ansatz, choose_ansatz, has_mirror, is_exact
from torchpeps.groundstate.descent import Descent, Stage
from torchpeps.groundstate.landscape import Landscape
from torchpeps.groundstate.simple_update import simple_update
from torchpeps.models import Model
from torchpeps.models.classical.cells import find_order
from torchpeps.models.classical.mean_field import MeanField, ProductState
from torchpeps.models.classical.pitch import turned
from torchpeps.peps import PEPS
from torchpeps.runtime.checks import Device, available

_STRONG_ORDER = 0.1  # quantum fluctuations will not make up for a cell that loses more

CellChoice = Pattern | Literal["auto"] | None


class Plan(NamedTuple):
    """Tensors are in the ansatz's basis, and energies in units of the model's scale."""

    model: Model
    ansatz: Ansatz
    landscape: Landscape
    product: ProductState  # the best one
    bases: Tensor  # its `bases()`
    variance: float  # of its energy, with decoupled terms as their mean field
    initial: Tensor | None
    extra_symmetry: bool  # `initial` has a symmetry that the ansatz lacks
    complaint: str | None  # about the cell
    hopeless: bool  # the cell is so wrong that a long search would be wasted

    @property
    def product_tensors(self) -> Tensor:
        return self.bases[:, 0, :, None, None, None, None]

    def with_pitch(self, change: np.ndarray) -> "Plan":
        """In a frame whose angles differ by so much."""
        frame = turned(self.model.on_lattice("a pitch").frame, change)
        model = self.model._in_frame(frame, self.model.cell)
        terms = Terms.of(self.ansatz.terms(model), self.ansatz.cell).to(self.bases)
        return self._replace(model=model, landscape=self.landscape._replace(terms=terms))


def check_start(model: Model, D: int, initial: PEPS | None, pattern: CellChoice) -> None:
    if isinstance(pattern, str) and pattern != "auto":
        raise ValueError(
            f'pattern must be "auto" or rows such as [[0, 1], [1, 0]]; got {pattern!r}'
        )
    if initial is None:
        return
    if not isinstance(initial, PEPS):
        raise TypeError(f"initial must be a PEPS, as in PEPS(tensor); got {type(initial).__name__}")
    check_model(model, initial.d)
    if initial.D > D:
        raise ValueError(f"initial has D = {initial.D}, which is larger than D = {D}")


def requested_cell(model: Model, initial: PEPS | None, pattern: CellChoice) -> Cell:
    """The smallest that holds the model, the pattern and the initial state."""
    given = not (pattern is None or isinstance(pattern, str))
    cell = Cell(pattern).joined(model.cell) if given else model.cell  # type: ignore[arg-type]
    return cell if initial is None else cell.joined(initial.cell)


def make_plan(
    model: Model,
    D: int,
    initial: PEPS | None,
    pattern: CellChoice,
    device: Device,
    product: ProductState | None = None,
) -> Plan:
    """`product` is the state from which to start, if the order has been chosen."""
    check_start(model, D, initial, pattern)
    cell, place = requested_cell(model, initial, pattern), available(device)
    field = MeanField(model.local / model.scale)
    point_group, complaint, hopeless = pattern is None or isinstance(pattern, str), None, False
    if product is None:
        product, complaint, hopeless = best_product(model, cell, pattern, initial is not None)
    start = None if initial is None else initial.site_tensors(product.cell).detach().to(place)
    ansatz = choose_ansatz(model, product, point_group, start)
    plan = _plan_for(ansatz, model, field, product, start, place)
    uniform = point_group and len(product.cell) == 1 and (initial is None or initial.symmetric)
    if ansatz.kind == "no mirror" and uniform and model.symmetric and not hopeless:
        plan = _exact_with_c4v(plan) or plan
    return plan._replace(complaint=complaint, hopeless=hopeless)


def best_product(
    model: Model, cell: Cell, pattern: CellChoice, from_a_state: bool
) -> tuple[ProductState, str | None, bool]:
    """With the `complaint` about the cell, and whether that is `hopeless`."""
    field = MeanField(model.local / model.scale)
    if model.crystal and model.crystal.settled:
        return field.best(cell), None, False
    order = find_order(field, cell)
    if isinstance(pattern, str):
        order = order._replace(given=order.best)
    # Who picks a cell may know better.
    chosen = from_a_state or not (pattern is None or isinstance(pattern, str))
    strong = order.gain > _STRONG_ORDER
    complaint = order.complaint(model.scale) if strong or order.spiral or not chosen else None
    return order.given, complaint, strong and not chosen


def _plan_for(
    ansatz: Ansatz,
    model: Model,
    field: MeanField,
    product: ProductState,
    start: Tensor | None,
    device: torch.device,
) -> Plan:
    local, dtype = (
        ansatz.terms(model),
        torch.complex128 if ansatz.kind == "complex" else torch.float64,
    )
    like = torch.zeros((), dtype=dtype, device=device)
    terms, symmetric = Terms.of(local, ansatz.cell).to(like), ansatz.kind == "C4v"
    landscape = Landscape(terms, ansatz.cell, symmetric, restrained=not symmetric)
    turned = product.spins @ ansatz.basis.numpy().conj()
    if ansatz.kind == "C4v":  # its basis may leave a phase, or a choice between equal states
        turned = MeanField(local).best(ansatz.cell).spins.real
    bases = torch.tensor(product._replace(spins=turned).bases(), device=device).to(like)
    extra_symmetry = False
    if start is not None:
        extra_symmetry = ansatz.kind == "complex" and not start.is_complex()
        start = landscape.allowed(ansatz.from_user(start))
        extra_symmetry |= ansatz.kind != "C4v" and (has_mirror(start, 0) or has_mirror(start, 1))
    variance = field.variance(product, exact=False)
    return Plan(
        model, ansatz, landscape, product, bases, variance, start, extra_symmetry, None, False
    )


def _exact_with_c4v(plan: Plan) -> Plan | None:
    """Wrong signs do no harm if a C4v tensor satisfies every term at once, as that of AKLT does.

    Without this attempt, AKLT's search ends at 0.0149 and not at 0.
    """
    landscape, chi = plan.landscape._replace(symmetric=True), defaults.trial_chi(2, symmetric=True)
    start = simple_update(landscape, plan.bases[:, 0], 2) if plan.initial is None else plan.initial
    floor, product = landscape.terms.local.floor, plan.product.energy
    if landscape.energy_at(start, chi) > (product + floor) / 2 + defaults.EXACT_GAIN:
        return None  # an exact state would have drawn the simple update much closer
    run = Descent.begin(landscape, start, chi)
    steps = 2 * defaults.TRIAL_STEPS * (plan.initial is None)
    for _ in run.descend(landscape, Stage(chi, defaults.GRADIENT_TOLERANCE, steps)):
        pass
    if not is_exact(landscape.terms.local, run.energy):
        return None
    ansatz = plan.ansatz._replace(kind="C4v")
    return plan._replace(
        ansatz=ansatz, landscape=landscape, initial=run.tensors, extra_symmetry=False
    )
