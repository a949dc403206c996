"""Whether a state's physical legs mean what a model or an operator takes them for."""

import math

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.models import Model
from torchpeps.models.classical.frames import Frame, exact_frame
from torchpeps.peps import PEPS
from torchpeps.runtime.checks import Array
from torchpeps.runtime.diagnostics import StateWarning, warn
from torchpeps.spins import site_operator


def check_model(model: Model, d: int | None = None) -> None:
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be a Model, such as models.heisenberg(); got {type(model).__name__}"
        )
    if d is not None and model.d != d:
        raise ValueError(f"the model has physical dimension {model.d}, but the state has {d}")


def warn_of_lost_graphs(purpose: str, model: Model, peps: PEPS | None) -> None:
    lost = (
        "the couplings" if model._dependences else peps and peps._graphs and "the state's tensors"
    )
    if lost and torch.is_grad_enabled():
        warn(
            f"no gradient flows from {purpose} back to {lost}; only Environment has one",
            UserWarning,
        )


def model_for(peps: PEPS, model: Model) -> Model:
    """The model in the frame that the state records, unless the user has fixed another.

    A tensor means nothing without its frame, so another one gets a warning.
    """
    stored, turns = peps.metadata.get("basis"), peps.metadata.get("pitch")
    if stored and model._has_free_frame and (adopted := _adopted(peps, model)):
        return adopted
    if stored and model.crystal:
        if stored == model.crystal.basis():
            return model
        cause = f"was found in the frame {stored}, but the model has {model.crystal.basis()}"
    elif turns and not _turns_by(model, turns[0]):
        cause = (
            f"is a spiral with the pitch {turns}, but the model has no rotating frame of that pitch"
        )
    else:
        return model
    advice = "Give the model the state's, with Model.on(..., frame=)"
    if stored and model.crystal:
        advice = (
            "This model's spins or symmetry do not allow the state's; optimise a state for it"
            if model.crystal.free
            else "Leave out frame=, and the model takes the state's"
        )
    warn(f"the state {cause}. {advice}", StateWarning)
    return model


def _adopted(peps: PEPS, model: Model) -> Model | None:
    """None if the model's spins or symmetries do not allow the state's frame."""
    stored, angles = peps.metadata["basis"], peps.metadata.get("angles")
    # A classical state has its angles with all their digits, and needs no guess of mean field's.
    crystal = model._written if angles else model.crystal
    assert crystal
    frame: Frame | None = crystal.frame
    cell = peps.cell.joined(crystal.layout.cell)
    if angles or stored != crystal.basis():
        frame = exact_frame(Frame.from_record(stored["frame"]), crystal.axes)
    elif len(cell.joined(model.cell)) == len(cell):
        cell = model.cell
    if frame is None or stored["spins"] != crystal.tensor_spins:
        return None
    if angles:
        return model._in_frame(frame.with_angles(angles), cell, settled=False)
    return model._in_frame(frame, cell, model._is_described_by(peps.metadata.get("model")))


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
