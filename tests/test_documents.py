"""The README, the pages for newcomers, the docstrings' examples and the notebooks run."""

import dataclasses
import doctest
import inspect
import re
import shlex
import shutil

import nbformat
import pytest
from helpers import ROOT, close
from nbclient import NotebookClient

import torchpeps
from torchpeps import Zone
from torchpeps.cli.main import main
from torchpeps.results.curves import Bands, Continuum
from torchpeps.results.cuts import Cut

MODULES = torchpeps, torchpeps.models, torchpeps.lattices, torchpeps.terms, torchpeps.analysis


def snippets(language, page="README.md"):
    found = re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert found
    return found


def run(page):
    names = {}
    for snippet in snippets("python", page):
        exec(snippet, names)
    return names


def public():
    """Each exported function and class, and those classes' methods, with the signature's owner."""
    exported = [getattr(module, name) for module in MODULES for name in module.__all__]
    found = {x: x for x in exported if inspect.isfunction(x)}
    for kind in filter(inspect.isclass, [*exported, Cut, Bands, Continuum]):
        if not (dataclasses.is_dataclass(kind) or issubclass(kind, Warning | tuple | Zone)):
            found[kind] = kind.__init__
        for name, method in inspect.getmembers(kind, inspect.isroutine):
            module = getattr(method, "__module__", None) or ""
            if name[0] != "_" and module.startswith("torchpeps"):
                found[method] = method
    return found


def test_every_public_argument_is_documented():
    missing = []
    for owner, function in public().items():
        text = inspect.getdoc(owner) or ""
        names = set(inspect.signature(function).parameters) - {"self"}
        lacking = [x for x in names if not re.search(rf"(?m)^    {x}: ", text)]
        missing += [f"{owner.__qualname__}: {x}" for x in lacking + ["docstring"] * (not text)]
    assert missing == []


@pytest.mark.slow
def test_the_docstrings_examples():
    runner, parser = doctest.DocTestRunner(), doctest.DocTestParser()
    for owner in public():
        names = {name: getattr(torchpeps, name) for name in torchpeps.__all__}
        runner.run(parser.get_doctest(inspect.getdoc(owner), names, owner.__qualname__, None, 0))
    assert runner.failures == 0 < runner.tries


@pytest.mark.slow
def test_the_readmes_python(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = run("README.md")["found"]
    close(found.bands().energies[0, 0], 0.6, 0.02)
    assert (tmp_path / "neutrons.png").exists()


def test_the_page_for_users_of_tensor_networks():
    close(run("docs/tensor-networks.md")["levels"].energies[0], 2.2930, 1e-4)


@pytest.mark.slow
def test_the_page_for_users_of_spin_waves():
    close(run("docs/spin-waves.md")["found"].bands().energies[-1].nan_to_num().max(), 2.6, 0.1)


def test_the_readmes_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in "".join(snippets("sh")).splitlines():
        program, *arguments = shlex.split(line, comments=True)
        if program == "torchpeps":
            assert main(arguments) == 0
        elif program == "make":
            assert f"\n{arguments[0]}:" in (ROOT / "Makefile").read_text()
        else:  # test_package.py installs it
            assert [program, *arguments[:1]] == ["pip", "install"]


@pytest.mark.parametrize("file", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda file: file.stem)
@pytest.mark.slow
def test_notebooks_draw_and_do_not_warn(file, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    shutil.copy(file.with_name("jarosite.csv"), tmp_path)
    notebook = NotebookClient(nbformat.read(file, 4), timeout=300).execute(cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("Warning" in output.get("text", "") for output in outputs)
