"""Each layer imports only from those before it, as docs/architecture.md lists them."""

import ast
import graphlib
import re

from helpers import ROOT

PACKAGE = ROOT / "torchpeps"
TABLE = (ROOT / "docs/architecture.md").read_text().split("## ")[1]
ROWS = re.findall(r"^\| (`.*?) \|", TABLE, re.MULTILINE)
LAYERS = [name for row in ROWS for name in re.findall(r"`(\w+)", row)]


def imports():
    """For each module, those of the package that it imports, also inside functions."""
    found = {}
    for file in PACKAGE.rglob("*.py"):
        if (parts := file.relative_to(PACKAGE).with_suffix("").parts)[0].startswith("__"):
            continue
        nodes = [n for n in ast.walk(ast.parse(file.read_text())) if isinstance(n, ast.ImportFrom)]
        names = [f"{node.module}.{alias.name}".split(".") for node in nodes for alias in node.names]
        found[parts] = {module(name[1:]) for name in names if name[0] == "torchpeps"}
    return found


def module(parts):
    """The file that a dotted name lies in."""
    if PACKAGE.joinpath(*parts).is_dir():
        return (*parts, "__init__")
    found = PACKAGE.joinpath(*parts).with_suffix(".py").exists()
    return tuple(parts) if found else module(parts[:-1])


def test_no_layer_imports_a_later_one():
    graph = imports()
    assert {parts[0] for parts in graph} == set(LAYERS)
    upward = [
        (parts, other)
        for parts, others in graph.items()
        for other in others
        if LAYERS.index(other[0]) > LAYERS.index(parts[0])
    ]
    assert upward == []


def test_no_modules_import_each_other_in_a_circle():
    graph = imports()
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)
