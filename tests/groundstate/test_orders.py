"""The choice of the magnetic order, and the frame that a state carries with it."""

import shutil
from math import pi, sqrt

import magnets
import pytest
from helpers import EXCHANGE, ROOT, close
from magnet_checks import KNOWN

from torchpeps import (
    PEPS,
    Dispersion,
    Environment,
    Excitation,
    Model,
    StateWarning,
    ground_state,
    ladder,
    lattices,
    models,
)
from torchpeps.cli.main import main
from torchpeps.groundstate.checkpoint import Checkpoint
from torchpeps.terms import anisotropy, dm, exchange, field

SQUARE, TRIANGULAR, HONEYCOMB = lattices.square(), lattices.triangular(), lattices.honeycomb()
J1_J2 = [exchange(1), exchange(0.53, 2)]
CHAINS = [exchange(0.128), exchange(0.374 - 0.128, bond=(0, 0, (1, 0)))]


def cycloid(d, **options):
    twists = [dm((0, d, 0), bond=(0, 0, (1, 0))), dm((-d, 0, 0), bond=(0, 0, (0, 1)))]
    return Model.on(SQUARE, [exchange(-1), *twists], **options)


@pytest.fixture(scope="module")
def frustrated():
    model = Model.on(SQUARE, J1_J2)
    return model, ground_state(model, 2, 8)


@pytest.mark.slow
def test_fluctuations_choose_neel_order_where_mean_field_has_stripes(frustrated):
    model, result = frustrated
    assert result.energy <= -0.459875
    assert [order.name for order in result.orders] == ["Néel", "stripe"]
    assert result.orders[1].energy > -0.4409
    assert "Néel, propagation vector (0.5, 0.5) r.l.u." in str(result)
    assert "too close" not in str(result)
    classical = str(ground_state(model, 1))
    assert "order: stripe, propagation vector (0, 0.5) r.l.u." in classical
    assert "too close to tell at D = 1: Néel" in classical


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["npz", "json"])
def test_a_saved_state_keeps_its_frame(frustrated, tmp_path, suffix):
    model, result = frustrated
    result.peps.save(tmp_path / f"state.{suffix}")
    peps = PEPS.load(tmp_path / f"state.{suffix}")
    close(Environment(peps, 8).energy(model), result.energy, 1e-8)
    assert Excitation(peps, model, 8).parameters["model"] == result.model.describe()
    assert Excitation(peps, model, 8).model.symmetric


@pytest.mark.slow
def test_levels_take_the_states_frame(frustrated):
    model, result = frustrated
    fixed = Excitation(PEPS(result.peps.tensor), models.j1j2(0.53), 6).lowest("S").energies
    for excitation in Excitation(result, chi=6), Excitation(result.peps, model, 6):
        close(excitation.lowest("S").energies, fixed, 1e-7)
    with pytest.warns(StateWarning, match="Leave out frame="):
        Environment(result.peps, 8).energy(Model.on(SQUARE, J1_J2, frame="Y"))


def test_a_frame_that_the_model_does_not_allow_is_not_taken():
    peps = ground_state(Model.on(TRIANGULAR, exchange(1)), 1).peps
    other = Model.on(TRIANGULAR, [exchange(1), field((0, 0, 5))])
    with pytest.warns(StateWarning, match="do not allow"):
        Environment(peps).energy(other)


@pytest.mark.slow
def test_what_the_user_fixes_is_kept(frustrated):
    model, neel = frustrated
    stripes = ground_state(Model.on(SQUARE, J1_J2, frame="Y"), 2, 6, tolerance=1e-3)
    for result in (
        stripes,
        ground_state(model, 2, 6, initial=stripes.peps, tolerance=1e-3),
        ground_state(model, 2, 6, pattern=[[0]], tolerance=1e-3),
    ):
        assert [order.name for order in result.orders] == ["stripe"]
    assert ground_state(model, 2, 8, initial=neel.peps).order.name == "Néel"


@pytest.mark.validation
def test_a_ladder_from_product_states_still_compares_orders(frustrated):
    model, result = frustrated
    found = ladder(model, (1, 2), ["S"], chi=8)
    close(found.energies, Excitation(result, chi=8).lowest("S").energies, 1e-5)


@pytest.mark.slow
def test_cells_of_a_plain_model_are_compared_too():
    model = Model(bond=EXCHANGE, diagonal=0.53 * EXCHANGE)
    result = ground_state(model, 2, 6, pattern="auto", tolerance=1e-3)
    assert (result.order.name, result.energy < -0.4598) == ("checkerboard", True)


@pytest.mark.validation
@pytest.mark.parametrize("seed", [0, 1])
def test_the_kitaev_gamma_model_has_zigzag_order(seed):
    result = ground_state(models.kitaev(K=-5, J=-0.5, gamma=2.5), 2, 8, seed=seed)
    assert (result.order.name, result.energy <= -1.709265) == ("zigzag", True)
    assert result.orders[-1].name == "ferromagnet"


@pytest.mark.validation
def test_a_rough_landscape_gives_every_seed_the_same_energy_and_no_false_instability():
    lines = [exchange(-2.6), exchange(0.2, 2), exchange(13.5, 3), anisotropy(0.21)]
    found = ground_state(Model.on(HONEYCOMB, lines, 1), 2, 8, seed=2)
    assert found.energy < -22.99
    levels = Excitation(found, chi=4, second_chi=6, pairing=True).spectrum((pi, pi))
    assert levels.energies[0] > -levels.errors[0]


@pytest.mark.slow
def test_a_spirals_pitch_is_optimised_and_the_search_goes_on_bit_for_bit(tmp_path, monkeypatch):
    model, save = Model.on(TRIANGULAR, CHAINS), Checkpoint.save

    def stop_within_the_pitch(self, force=False):
        save(self, force=True)
        if any("pitch1" in name for name in self.runs):
            raise KeyboardInterrupt

    with pytest.warns(StateWarning, match="too close to tell at D = 2: spiral.* and stripe"):
        whole = ground_state(model, 2, 8)
    assert whole.energy <= -0.162204
    h, k = whole.order.propagation_vector
    close([2 * h, h + 2 * k], [0.96, 1], 2e-3)  # the second is fixed by a mirror
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "save", stop_within_the_pitch)
        with pytest.raises(KeyboardInterrupt):
            ground_state(model, 2, 8, checkpoint=tmp_path / "run.npz")
    with pytest.warns(StateWarning, match="too close"):
        resumed = ground_state(model, 2, 8, checkpoint=tmp_path / "run.npz")
    assert (resumed.history, resumed.order) == (whole.history, whole.order)
    close(Environment(whole.peps, 8).energy(model), whole.energy, 1e-9)


@pytest.mark.parametrize(
    ("lattice", "lines", "spin", "name", "vector"),
    [
        (SQUARE, [exchange(1)], 0.5, "Néel", (0.5, 0.5)),
        (SQUARE, [exchange(1), field((0, 0, 2))], 0.5, "canted Néel", (0.5, 0.5)),
        (SQUARE, [exchange(-1)], 1, "ferromagnet", (0, 0)),
        (TRIANGULAR, [exchange(1)], 0.5, "120° order", (0.333333, 0.333333)),
        (HONEYCOMB, [exchange(1)], (1, 0.5), "ferrimagnet", (0, 0)),
        (lattices.bilayer(), [exchange(1), exchange(0.1, 2)], 0.5, "no magnetic order", (0, 0)),
    ],
)
def test_without_doubt_one_order_is_tried_and_named(lattice, lines, spin, name, vector):
    (order,) = ground_state(Model.on(lattice, lines, spin), 1).orders
    assert order[:2] == (name, vector)


def test_a_cycloid_gets_the_best_small_cell_and_advice_that_works():
    with pytest.warns(StateWarning, match=r"wave vector \(0.304π, 0.304π\)") as caught:
        result = ground_state(cycloid(2), 1)
    close(result.energy, -(0.5 + sqrt(1.5)) / 2, 1e-9)  # six sites along the diagonal
    pattern = eval(str(caught[0].message).split("pattern=")[1].split(", and")[0])
    better = ground_state(cycloid(2, frame="laboratory"), 1, pattern=pattern)
    assert better.energy <= -sqrt(3) / 2 + 1e-4 < result.energy


def test_a_long_cycloid_is_not_taken_for_a_ferromagnet_in_silence():
    with pytest.warns(StateWarning, match=f"wave vector .{0.1 / sqrt(2) / pi:.3f}"[:-1]):
        ground_state(cycloid(0.1), 1)


@pytest.mark.slow
def test_a_run_folder_of_format_version_2_keeps_its_order(tmp_path, monkeypatch):
    """Its search was stopped in the stripes of mean field, and one of its two momenta is known."""
    shutil.copytree(ROOT / "tests/data/stripes-v2", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    line = "ground-state --model model.toml --D 2 --chi 4 --max-steps 30 --out stopped"
    assert main(line.split()) in (0, 3)
    assert PEPS.load("stopped/state.npz").metadata["order"].startswith("stripe")
    (known,) = tmp_path.glob("done/dispersion-momenta/*.npz")
    before = known.read_bytes()
    line = "dispersion --model model.toml --D 1 --q S X --out done"
    assert main(line.split()) == 0
    assert known.read_bytes() == before
    close(Dispersion.load("done/dispersion.npz").energies, [1.06, 0.06], 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["stack", "long bonds"])
def test_magnets_of_the_benchmark_agree(name):
    assert magnets.run(magnets.MORE[name], KNOWN[name])["verdict"] == "agrees"
