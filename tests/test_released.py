"""Every name and argument that a release had is still there."""

import inspect
import json
from functools import reduce

import pytest
import torch
from helpers import ROOT, close

import torchpeps
from torchpeps import Dispersion, Ladder, Model, lattices, terms

DATA = ROOT / "tests/data"


@pytest.mark.parametrize("file", sorted(DATA.glob("released/*.json")), ids=lambda x: x.stem)
def test_names_and_arguments(file):
    missing = []
    for name, arguments in json.loads(file.read_text()).items():
        found = reduce(lambda owner, x: getattr(owner, x, missing), name.split(".")[1:], torchpeps)
        if found is missing:
            missing.append(name)
        elif arguments:
            known = inspect.signature(found).parameters
            missing += [f"{name}({x})" for x in arguments if x not in known and x != "self"]
    assert missing == []


def test_a_ladder_takes_its_total_error_or_that_from_D():
    curve = Dispersion.load(DATA / "dispersion-v3.npz")
    total = curve.errors + 0.5
    for ladder in Ladder.of([curve], errors=total), Ladder.of([curve], torch.full_like(total, 0.5)):
        close(ladder.errors, total, 1e-15)
        close(ladder.errors_from_D, 0.5, 1e-15)
    with pytest.raises(ValueError, match="not both"):
        Ladder.of([curve], total, errors=total)


def test_to_tensors_does_on_tensors_to_rows():
    model = Model.on(lattices.square(), [terms.exchange(-1)], grouping=[[0, (0, (1, 0))]])
    close([0.4, 1.3] @ model.to_tensors, model.on_tensors((0.4, 1.3)), 1e-15)
