import pytest
import torch
from helpers import EXCHANGE, SZ, close
from zoo_models import shastry_sutherland

from torchpeps import PEPS, Dispersion, Excitation, Model, ladder, models
from torchpeps.cli.main import main


@pytest.mark.slow
def test_the_bar_covers_the_series_and_the_run_goes_on(tmp_path, monkeypatch):
    settings = {"D": (1, 2), "path": ["G", "M"], "chi": 8, "checkpoint": tmp_path}
    result = ladder(models.ising(5), **settings)
    assert abs(result.energies[0] - 5.4129) < result.errors[0]
    close(result.by_D[1].energies, [6, 14], 1e-6)
    close(result.by_D[2].energies, [5.4134, 13.6981], 1e-4)
    assert "D = 1" in [text.get_text() for text in result.plot().get_legend().texts]
    result.save(tmp_path / "ladder.npz")
    close(Dispersion.load(tmp_path / "ladder.npz").by_D[2].errors, result.by_D[2].errors, 0)
    monkeypatch.setattr(Excitation, "lowest", lambda *_, **__: pytest.fail("it is solved again"))
    close(ladder(models.ising(5), **settings).errors, result.errors, 0)
    with pytest.raises(ValueError, match="seed is 0 there and 1 here"):
        ladder(models.ising(5), seed=1, **settings)


@pytest.mark.slow
def test_two_d_that_nearly_agree_still_cover_quantum_monte_carlo():
    result = ladder(
        models.heisenberg(), ["heisenberg-D2", "heisenberg-optimal-D3"], ["X"], chi=(8, 21)
    )
    assert abs(result.by_D[2].energies - result.energies) < 0.04
    assert 0.12 < result.energies - 2.13 < result.errors < 0.3


def test_the_bar_of_an_exact_product_state_covers_the_series():
    result = ladder(shastry_sutherland(0.3), (1, 2), ["G"])
    close(result.by_D[1].energies, 1, 1e-9)
    assert abs(result.energies - 0.8955) < 0.002 < result.errors < 0.05


def test_exact_magnons_need_no_warning_at_any_d():
    up = torch.zeros(2, 2, 2, 2, 2)
    up[0, 0, 0, 0, 0] = 1
    levels = Excitation(PEPS(up), Model(-SZ, -EXCHANGE)).lowest("X")
    close(levels.energies, 3, 1e-9)
    assert levels.errors < 1e-7


@pytest.mark.slow
def test_the_command_line_keeps_each_d_in_a_folder(tmp_path):
    line = f"dispersion --model ising --field 5 --D 1 2 --chi 6 --q G --pairing --out {tmp_path}"
    assert main(line.split()) == 0
    result = Dispersion.load(tmp_path / "dispersion.npz")
    close(result.by_D[1].energies, 2 * 5**0.5, 1e-6)  # ω² = 4λ·(λ - 4)
    assert PEPS.load(tmp_path / "D2/state.npz").metadata["initial"] is not None
    assert main(line.replace(" --pairing", "").split()) == 1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"D": 3}, "at least two"),
        ({"D": (2, 2)}, "must differ"),
        ({"D": (2, 3), "chi": (8,)}, "one for each"),
        ({"path": "G,Q"}, "unknown label"),
    ],
)
def test_mistakes_are_named_at_once(settings, message):
    with pytest.raises(ValueError, match=message):
        ladder(models.heisenberg(), **settings)
