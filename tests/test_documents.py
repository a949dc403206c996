"""The README's snippets and the notebooks run."""

import re
import shlex

import nbformat
import pytest
from helpers import ROOT, close
from nbclient import NotebookClient

from torchpeps.cli.main import main

README = (ROOT / "README.md").read_text()


def snippets(language):
    found = re.findall(rf"```{language}\n(.*?)```", README, re.DOTALL)
    assert found
    return found


def test_the_readmes_python(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for snippet in snippets("python"):
        exec(snippet, names)
    close(names["result"].energy, -0.660231, 1e-6)
    close(names["levels"].energies[0], 2.2930, 1e-4)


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
    notebook = NotebookClient(nbformat.read(file, 4), timeout=300).execute(cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("Warning" in output.get("text", "") for output in outputs)
