"""Excitation spectra of two-dimensional quantum lattice models with infinite PEPS."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchpeps.api import *  # noqa: F403
else:
    # torch takes seconds to import, during which the command must already answer to Ctrl-C.
    def __getattr__(name: str) -> Any:
        if name in ("analysis", "defaults", "lattices", "models", "terms"):
            return import_module(f"torchpeps.{name}")
        if name != "__all__" and name not in __dir__():
            raise AttributeError(f"module 'torchpeps' has no attribute {name!r}")
        return getattr(import_module("torchpeps.api"), name)

    def __dir__() -> list[str]:
        return import_module("torchpeps.api").__all__
