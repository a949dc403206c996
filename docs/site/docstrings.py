"""A Griffe extension that gives the site the docstrings which `documented` has completed."""

import pkgutil
from typing import Any

import griffe


class CompletedDocstrings(griffe.Extension):
    def on_function(self, *, func: griffe.Function, **_: Any) -> None:
        if func.docstring and any(str(x.value) == "documented" for x in func.decorators):
            func.docstring.value = pkgutil.resolve_name(func.path).__doc__
