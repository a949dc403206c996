"""The model that a command line names."""

import inspect
import runpy
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchpeps import models
from torchpeps.io import archive
from torchpeps.models import Model

BUILT_IN = (
    "heisenberg",
    "ising",
    "xxz",
    "j1j2",
    "jq",
    "aklt",
    "dimers",
    "triangular",
    "kitaev",
    "bose_hubbard",
    "toric_code",
)
# For each flag, the argument of the model's function that it sets.
PARAMETERS = {
    "field": ("field", "of ising, heisenberg, kitaev and toric_code"),
    "spin": ("spin", "of the spin models but aklt"),
    "delta": ("delta", "of xxz"),
    "j2": ("j2", "of j1j2"),
    "Q": ("q", "of jq"),
    "jx": ("jx", "of heisenberg"),
    "jy": ("jy", "of heisenberg"),
    "coupling": ("coupling", "between dimers"),
    **{name: (name, "of kitaev") for name in ("K", "J", "gamma")},
    **{name: (name, "of bose_hubbard") for name in ("t", "mu", "U")},
}
_PAIRS = {"bond": ("horizontal", "vertical"), "diagonal": ("rising", "falling")}


def model_from(options: Namespace, swept: dict[str, float] | None = None) -> Model:
    build = _builder(options.model)
    accepted, values = inspect.signature(build).parameters, dict(swept or {})
    if unknown := values.keys() - accepted.keys():
        raise ValueError(
            f"the model {options.model} has no argument {min(unknown)}, but "
            f"{', '.join(accepted) or 'none'}"
        )
    for flag, (name, _) in PARAMETERS.items():
        if (value := getattr(options, flag)) is not None:
            if name not in accepted:
                raise ValueError(f"the model {options.model} takes no --{flag}")
            if name in values:
                raise ValueError(f"{name} is swept, so leave out --{flag}")
            values[name] = value
        elif (
            name in accepted.keys() - values.keys()
            and accepted[name].default is inspect.Parameter.empty
        ):
            raise ValueError(f"the model {options.model} needs --{flag}")
    model = _users_code(options.model, lambda: build(**values))
    if not isinstance(model, Model):
        raise TypeError(f"{options.model} must return a Model; got {type(model).__name__}")
    return model


def _builder(text: str) -> Callable[..., Any]:
    if (name := text.lower().replace("-", "_")) in BUILT_IN:
        return getattr(models, name)
    if name.endswith((".toml", ".npz")):
        model = models.load(text) if name.endswith(".toml") else _from_terms(Path(text))
        return lambda: model
    file, _, function = text.rpartition(":")
    if not file.endswith(".py"):
        raise ValueError(
            f"unknown model {text!r}: use {', '.join(BUILT_IN)}, FILE.toml, TERMS.npz or "
            "FILE.py:FUNCTION"
        )
    build = _users_code(file, lambda: runpy.run_path(file)).get(function)
    if not callable(build):
        raise ValueError(f"{file} has no function {function!r}")
    return build


def _users_code(place: str, call: Callable[[], Any]) -> Any:
    try:
        return call()
    except Exception as error:
        raise ValueError(f"{place}: {type(error).__name__}: {error}") from None


def _from_terms(file: Path) -> Model:
    terms: dict[str, Any] = dict(archive.read_arrays(file))
    known = ["onsite", "plaquette", "rotation", *_PAIRS, *sum(_PAIRS.values(), ())]
    with archive.complete(file):
        if unknown := set(terms) - set(known):
            raise ValueError(f"unknown terms {sorted(unknown)}; use {', '.join(known)}")
        for both, members in _PAIRS.items():
            if set(members) & set(terms):
                if both in terms:
                    raise ValueError(f"give {both}, or {' and '.join(members)}, but not both")
                terms[both] = tuple(terms.pop(member, None) for member in members)
        return Model(**terms, name=file.stem)
