"""The package's warnings."""

import inspect
import warnings


class ConvergenceWarning(UserWarning):
    """An iteration stopped short of its tolerance, or χ is too small for the result."""


class StateWarning(UserWarning):
    """The state is not a minimum of the model's energy, so its levels are not the model's."""


class InstabilityWarning(StateWarning):
    """A modulation of the state has a lower energy."""


class Warner:
    """Warns once for each topic, however many momenta run into it.

    A call that returns a bare number has no `converged` to show, and so takes a new one each time.
    """

    def __init__(self) -> None:
        self._given: set[str] = set()

    def __contains__(self, topic: str) -> bool:
        return topic in self._given

    def __call__(self, topic: str, message: str, category: type[Warning]) -> None:
        if topic not in self._given:
            self._given.add(topic)
            warn(message, category)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's line, however deep in this package or in torch the cause lies."""
    frame, level = inspect.currentframe(), 1
    inner = "torchpeps", "torch", "functools", "contextlib"
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in inner:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
