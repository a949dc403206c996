import csv
import json
from math import cos

import numpy as np
import pytest
from helpers import EXCHANGE, SZ, close

from torchpeps import PEPS, Dispersion, StructureFactor, Zone, models
from torchpeps.cli import selftest
from torchpeps.cli.main import main
from torchpeps.spins import exchange

PARAMAGNET = "--model ising --field 5 --D 1 --path G,X --points 3 --out run"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command(line, status=0):
        code, output = main(line.split()), capsys.readouterr()
        assert code == status, output.err
        return output.out + output.err

    return command


def test_dispersion_then_plot_and_info(run, tmp_path):
    assert "10.000000" in run(f"dispersion {PARAMAGNET}")
    with open("run/dispersion.csv") as file:
        header, *rows = csv.reader(file)
    assert header[:4] == ["qx", "qy", "omega", "error"]
    close([float(row[2]) for row in rows], [6, 8, 10], 1e-6)
    assert (tmp_path / "run/dispersion.png").read_bytes().startswith(b"\x89PNG")
    assert "exists" in run("plot run", status=1)
    run("plot run/dispersion.npz --out figure.pdf")
    assert (tmp_path / "figure.pdf").read_bytes().startswith(b"%PDF")
    assert "ising(field=5)" in run("info run/dispersion.npz")
    assert "energy: -5" in run("info run/state.npz").replace("-4.99999", "-5")


def test_quiet_is_silent_and_a_log_has_plain_lines(run, monkeypatch):
    monkeypatch.setattr("torchpeps.runtime.progress.LOG_SECONDS", 0)
    log = run(f"dispersion {PARAMAGNET}")
    assert "momenta: 3 of 3" in log
    assert "\r" not in log
    assert run(f"spectrum {PARAMAGNET} --op Sz --quiet") == ""
    close(StructureFactor.load("run/spectrum.npz").weights, 0.25, 1e-6)


@pytest.mark.parametrize(
    ("change", "difference"),
    [
        ("--field 6", "model is ising(field=5)"),
        ("--chi 4", "chi is 16 there and 4 here"),
        ("--points 4", "momenta is"),
        ("--projectors frozen", "projectors is responding there"),
        ("--D 2 --state heisenberg-D2", "state is"),
    ],
)
def test_another_run_is_refused_and_nothing_changes(run, tmp_path, change, difference):
    def files():
        return {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}

    run(f"dispersion {PARAMAGNET}")
    before = files()
    assert difference in run(f"dispersion {PARAMAGNET} {change}", status=1)
    assert files() == before


def test_overwrite_replaces_on_request_only(run, tmp_path):
    (tmp_path / "run").mkdir()
    (tmp_path / "run/dispersion.csv").write_text("mine")
    assert "--overwrite" in run(f"dispersion {PARAMAGNET}", status=1)
    run(f"dispersion {PARAMAGNET} --overwrite")
    run(f"dispersion {PARAMAGNET} --field 6 --overwrite")
    close(Dispersion.load("run/dispersion.npz").energies, [8, 10, 12], 1e-6)


def test_a_refused_job_loses_nothing_and_blocks_nothing(run, tmp_path):
    assert "rank" in run(f"dispersion {PARAMAGNET} --levels 2", status=1)
    run(f"dispersion {PARAMAGNET}")
    run(f"dispersion {PARAMAGNET} --D 2 --initial run/state.npz --memory 1kB --overwrite", status=1)
    assert PEPS.load("run/state.npz").D == 1
    (tmp_path / "run/dispersion-momenta/parameters.json").unlink()
    assert "no parameters.json" in run(f"dispersion {PARAMAGNET}", status=1)


def test_a_resumed_run_warns_again(run):
    np.save("up.npy", np.reshape([1.0, 0], (2, 1, 1, 1, 1)))
    line = "dispersion --model ising --field 2 --state up.npy --legs surdl --q X G --out run"
    assert [run(line).count("far from stationary") for _ in range(2)] == [1, 1]


def test_a_hamiltonian_from_terms_or_from_a_function(run, tmp_path):
    np.savez("terms.npz", onsite=-SZ, horizontal=-EXCHANGE, vertical=-2 * EXCHANGE)
    (tmp_path / "mine.py").write_text(
        "from torchpeps import models\ndef build(field):\n    return models.ising(2 * field)\n"
    )
    run("dispersion --model terms.npz --D 1 --q 0.5pi,1 Γ --out a")
    close(Dispersion.load("a/dispersion.npz").energies, [4 - 2 * cos(1), 1], 1e-6)
    run("ground-state --model mine.py:build --field 3 --D 1 --out b")
    close(PEPS.load("b/state.npz").metadata["energy"], -6, 1e-9)


def test_an_unconverged_search_fails_and_can_go_on(run):
    line = "ground-state --model heisenberg --D 2 --chi 6 --out run"
    assert "warning: the ground state did not converge" in run(f"{line} --max-steps 2", status=3)
    assert "-0.6602" in run(line)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("--model hubbard --D 2", "unknown model"),
        ("--model ising --D 2", "needs --field"),
        ("--model heisenberg --delta 2 --D 2", "takes no --delta"),
        ("--model heisenberg", "give --state"),
        ("--model heisenberg --D 2 --path G,Q", "unknown label"),
        ("--model heisenberg --D 2 --device cuda:99", "not available"),
        ("--model heisenberg --state nothing.npz", "no such file"),
        ("--model aklt --state heisenberg-D2", "physical dimension"),
        ("--model missing.py:build --D 2", "missing.py"),
        ("--model heisenberg --state heisenberg-D4 --chi 900 --memory 1GB", "would fit"),
    ],
)
def test_mistakes_get_one_line(run, line, cause):
    message = run(f"dispersion {line} --out run", status=1)
    assert cause in message
    assert message.count("\n") == 1


@pytest.mark.parametrize("command", ["ground-state", "dispersion", "spectrum", "plot", "info"])
def test_help_shows_examples(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert f"examples:\n  torchpeps {command} " in capsys.readouterr().out


def test_pattern_auto_finds_the_cell_and_tells_it(run):
    np.savez("terms.npz", bond=EXCHANGE.numpy())
    output = run("ground-state --model terms.npz --D 1 --pattern auto --out run")
    assert "pattern of tensors: [[0, 1], [1, 0]]" in output
    assert "-0.5000" in run("ground-state --model terms.npz --D 1 --pattern auto --out run")
    given = "--model terms.npz --state run/state.npz --pattern auto --out other"
    assert "--state has its own" in run(f"dispersion {given}", status=1)


def as_version_1(file, drop, **changes):
    arrays = dict(np.load(file))
    metadata = json.loads(str(arrays["metadata"])) | changes
    del metadata[drop]
    np.savez(file, **arrays | {"format_version": 1, "metadata": json.dumps(metadata)})


def test_a_folder_of_format_version_1_keeps_its_sound_momenta(run, tmp_path):
    run(f"dispersion {PARAMAGNET}")
    sound, failed, collapsed = files = sorted(tmp_path.glob("run/dispersion-momenta/*.npz"))
    as_version_1(tmp_path / "run/state.npz", "ansatz")
    as_version_1(sound, "cause")
    as_version_1(failed, "cause", converged=False)
    as_version_1(collapsed, "cause", chi=7)
    run(f"dispersion {PARAMAGNET}")
    assert [int(np.load(file)["format_version"]) for file in files] == [1, 4, 4]
    close(Dispersion.load("run/dispersion.npz").energies, [6, 8, 10], 1e-6)


def test_its_state_gets_a_warning_if_the_class_was_too_small(run):
    np.savez("terms.npz", bond=exchange(-1, -1, 0).numpy())
    run("ground-state --model terms.npz --D 2 --chi 6 --out run")
    saddle = PEPS(np.pad(np.ones((2, 1, 1, 1, 1)), [(0, 0)] + [(0, 1)] * 4))
    saddle.metadata = PEPS.load("run/state.npz").metadata
    saddle.save("run/state.npz", overwrite=True)
    as_version_1("run/state.npz", "ansatz", energy=-0.5)
    assert "too small" in run("ground-state --model terms.npz --D 2 --chi 6 --out run")


def test_a_lattice_from_a_file_in_reciprocal_lattice_units(run, tmp_path):
    (tmp_path / "fm.toml").write_text(
        'lattice = "triangular"\n[[exchange]]\nJ = -1\n[[field]]\nh = [0, 0, 1]'
    )
    run("dispersion --model fm.toml --D 1 --q K -1/2,0 --rlu --out run")
    close(Dispersion.load("run/dispersion.npz").energies, [5.5, 5], 1e-9)
    run("spectrum --model fm.toml --D 1 --q K --neutrons --ion Cu2+ --out run")
    assert StructureFactor.load("run/spectrum.npz").weights.sum() > 0


def test_a_selftest_tells_a_wrong_number(run, monkeypatch):
    checks = [selftest._Check("two", lambda: 2, 2, 0), selftest._Check("three", lambda: 3, 4, 0.5)]
    monkeypatch.setattr(selftest, "_checks", lambda device: checks)
    _, two, three, summary = run("selftest", status=3).splitlines()
    assert two.endswith("ok")
    assert three.endswith("FAILED: it is 4")
    assert summary.startswith("1 failed")


@pytest.mark.slow
def test_a_zone_is_saved_drawn_and_described(run, tmp_path):
    line = "zone --model ising --field 5 --D 1 --out run"
    assert "converged=True" in run(line)
    close(
        Zone.load("run/zone.npz").spectrum((0.3, 1)).energies, 10 - 2 * cos(0.3) - 2 * cos(1), 1e-4
    )
    assert "ising(field=5)" in run("info run/zone.npz")
    assert "interpolation is 0.001 there" in run(f"{line} --tolerance 0.01", status=1)
    assert "must lie between" in run(f"{line} --tolerance 3", status=1)
    Zone.load("run/zone.npz").density_of_states(4).save("density.npz")
    run("plot density.npz")
    assert (tmp_path / "density.png").exists()


@pytest.mark.slow
def test_a_path_is_interpolated_within_one_sector(run):
    """A ferromagnet of spin 1 has its magnon, and above it a double flip that cannot move."""
    spins = [x.numpy() for x in models.spin_operators(1)]
    np.savez("terms.npz", onsite=-spins[2], bond=-sum(np.kron(x, x) for x in spins))
    line = "dispersion --model terms.npz --D 1 --symmetry U1 --path G,X --points 9"
    run(f"{line} --interpolate --charge -1 --out one")
    run(f"{line} --interpolate --charge -2 --out two")
    one, two = (Dispersion.load(f"{name}/dispersion.npz") for name in ("one", "two"))
    close(one.energies, 3 - 2 * one.momenta[:, 0].cos(), 1e-4)
    close(two.energies, 10, 1e-4)
    assert "interpolation is 0.001 there" in run(f"{line} --charge -1 --out one", status=1)


@pytest.mark.slow
def test_overwrite_computes_truncated_files_again(run, tmp_path):
    line = "spectrum --model ising --field 8 --D 2 --chi 4 --q X G --out run"
    run(line)
    before = StructureFactor.load("run/spectrum.npz").energies[:, 0]
    for name in "spectrum.npz", "state.npz", "spectrum-momenta/q*.npz":
        file = next((tmp_path / "run").glob(name))
        file.write_bytes(file.read_bytes()[:200])
    run(f"{line} --overwrite")
    close(StructureFactor.load("run/spectrum.npz").energies[:, 0], before, 1e-4)
