"""Whether a state's physical legs mean what a model or an operator takes them for."""

import math

from torch import Tensor

from torchpeps import defaults
from torchpeps.checks import Array
from torchpeps.diagnostics import StateWarning, Warner
from torchpeps.models import Model
from torchpeps.peps import PEPS
from torchpeps.spins import site_operator


def check_model(model: Model, d: int | None = None) -> None:
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be a Model, such as models.heisenberg(); got {type(model).__name__}"
        )
    if d is not None and model.d != d:
        raise ValueError(f"the model has physical dimension {model.d}, but the state has {d}")


def check_frame(peps: PEPS, model: Model, warn: Warner) -> None:
    """A tensor means nothing without its frame, if it has told which that is."""
    stored, turns = peps.metadata.get("basis"), peps.metadata.get("pitch")
    if stored and model.crystal and stored != model.crystal.basis():
        cause = f"was found in the frame {stored}, but the model has {model.crystal.basis()}"
    elif turns and not _turns_by(model, turns[0]):
        cause = (
            f"is a spiral with the pitch {turns}, but the model has no rotating frame of that pitch"
        )
    else:
        return
    warn(
        "frame",
        f"the state {cause}. Give the model the state's, with Model.on(..., frame=)",
        StateWarning,
    )


def operator_on(peps: PEPS, op: Array, name: str) -> Tensor:
    """A named component is that of one spin, so it is refused for a tensor that holds several."""
    if isinstance(op, str) and len(spins := peps.metadata.get("basis", {}).get("spins", ())) > 1:
        raise ValueError(
            f"{op!r} is ambiguous with the spins {spins} on a tensor: use order(model), or a matrix"
        )
    return site_operator(op, name, peps.d)


def _turns_by(model: Model, turns: float) -> bool:
    """Whether its frame can turn by this share of a circle from one tensor to the next."""
    if model.crystal:
        miss = math.cos(model.crystal.frame.pitch[0]) - math.cos(math.tau * turns)
    else:
        miss = math.remainder(turns * model.rotation_period, 1)
    return abs(miss) < defaults.SAME_LENGTH
