"""Pictures from one table: their zero modes, their errors, their symmetries and their folders."""

import shutil
import warnings
from math import pi

import numpy as np
import pytest
import torch
from helpers import ROOT, close, noise
from launches import counted

from torchpeps import (
    PEPS,
    Excitation,
    Model,
    StateWarning,
    Zone,
    ground_state,
    lattices,
    models,
    terms,
)
from torchpeps.excitations.operators.effective_hamiltonian import Kernel
from torchpeps.response.channel_sums import Tally

HEISENBERG, Q, DATA = models.heisenberg(), (0.4, 1.3), ROOT / "tests/data"
TRIANGULAR = models.triangular()


@pytest.fixture(scope="module")
def pictures(neel):
    return Excitation(neel, HEISENBERG, accuracy=0.01, pairing=True, workers=1)


def forbid_products(monkeypatch):
    monkeypatch.setattr(Kernel, "respond", lambda *_, **__: pytest.fail("a product is taken again"))


def test_one_table_serves_paths_slices_and_powders(pictures, monkeypatch):
    first = pictures.structure_factor(None, "G,X,M", 30)
    forbid_products(monkeypatch)
    zone, path = pictures.zone(), pictures.structure_factor("Sy", "G,M", 9, omega=[1.0])
    close(zone.structure_factor(None, "G,X,M", 30).intensity, first.intensity, 0)
    window = {"extent": (0, 3 * pi / 4, 0, 3 * pi / 4), "broadening": path.broadening}
    cut = zone.constant_energy("Sy", 1.0, 3, lineshape="lorentzian", **window)
    close(cut.intensity.diagonal(), path.intensity[1:6:2, 0], 1e-9)
    assert zone.powder(None, [1.0], directions=20).intensity.max() > 0.01


def test_every_level_of_a_picture_is_within_its_error_of_a_direct_one(pictures, neel):
    direct, zone = Excitation(neel, HEISENBERG, 12, pairing=True, second_chi=0), pictures.zone()
    for q in Q, (0.1, -0.05), (2.9, 0.2):
        truth = direct.spectrum(q)
        for found in zone.spectrum(q), pictures.spectrum(q):
            assert ((found.energies - truth.energies).abs() < found.errors).all()
            assert found.errors[0] < 0.01 * 2.4
            close(found.weights("Sy").sum() / truth.weights("Sy").sum(), 1, 0.01)


def test_a_dense_slice_is_the_path_through_its_pixels(pictures, monkeypatch):
    zone, shape = pictures.zone(), {"broadening": 0.1, "lineshape": "gaussian"}
    sizes, eigh = [], torch.linalg.eigh
    with monkeypatch.context() as patch:
        patch.setattr(
            torch.linalg, "eigh", lambda x: sizes.extend([x.shape[-1]] * len(x)) or eigh(x)
        )
        cut = zone.constant_energy(None, 1.0, 24, extent=(0, 0.75, 0.05, 0.8), **shape)
    assert 0 < sizes.count(32) < 24**2 / 10  # few pixels need all 32 tensors B
    path = zone.structure_factor(
        None, torch.cartesian_prod(cut.qx, cut.qy).tolist(), omega=[1.0], **shape
    )
    close(cut.intensity.flatten(), path.intensity[:, 0], 0.01 * float(cut.intensity.max()))


@pytest.mark.slow
@pytest.mark.parametrize("points", [3, 9], ids=["a short path", "a path from the table"])
def test_a_paths_folder_also_holds_the_zone_that_spreads_its_poles(
    paramagnet, points, tmp_path, monkeypatch
):
    def draw():
        excitation = Excitation(paramagnet, chi=4, accuracy=0.05, workers=1)
        return excitation.structure_factor("Sz", "X,M", points, spread=True, checkpoint=tmp_path)

    first = draw()
    monkeypatch.setattr("torchpeps.excitations.table.nodes.Contracted.node", pytest.fail)
    close(draw().intensity, first.intensity, 1e-12)


def test_a_pictures_tensors_have_the_norm_one(pictures):
    levels, (_, norm) = pictures.zone().spectrum(Q), pictures.matrices(Q)
    u, v = levels.tensors[0].flatten(), levels.partners[0].flatten()
    close(u.conj() @ norm @ u - v.conj() @ pictures.matrices((-Q[0], -Q[1]))[1] @ v, 1, 0.01)


def test_a_state_that_is_not_stationary_keeps_its_goldstone_mode(neel):
    rough = PEPS(neel.tensor.detach() + 0.001)
    with warnings.catch_warnings(action="error"):
        levels = Excitation(rough, HEISENBERG, 6, pairing=True).lowest("G")
    # With K as it stands the mode would lie at the root of the gradient.
    assert abs(levels.energies[0]) <= levels.errors[0] < 0.4 * levels.gradient_norm**0.5
    assert levels.gradient_norm > 1e-3


@pytest.mark.slow
def test_larmors_mode_is_exact_within_its_bar():
    state = ground_state(models.heisenberg(field=0.9), 2, 8)
    direct = Excitation(state, chi=8, pairing=True).lowest("M")
    assert abs(direct.energies[0] - 0.9) < direct.errors[0] < 1e-5
    picture = Excitation(state, chi=6, accuracy=0.01, pairing=True, workers=1).spectrum("M")
    # A picture has one bar for all its bright levels, and this one is far better than that.
    assert abs(picture.energies[0] - 0.9) < min(picture.errors[0], 1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the state is unstable")  # beside the pitch, on so coarse a grid
@pytest.mark.filterwarnings("ignore:D = 2 may be too small")  # weakly coupled chains hardly order
def test_a_goldstone_mode_between_the_nodes_is_zero():
    lines = [terms.exchange(0.6), terms.exchange(0.4, bond=(0, 0, (1, 0)))]
    pitch = (2.54, pi - 1.27)  # near the optimum, and on no grid
    state = ground_state(Model.on(lattices.triangular(), lines, frame=pitch), 2, 8)
    zone = Excitation(state, chi=4, accuracy=0.1, pairing=True, workers=1).zone(0.1)
    for q in pitch, np.negative(pitch):
        # Elsewhere such a coarse grid errs by `zone.error`, and a zero mode would by its root.
        assert zone.spectrum(q).energies.abs().min() < 2e-3 < zone.error


@pytest.mark.validation
def test_a_mirror_that_holds_up_to_a_gauge_and_a_turn_of_the_spins_halves_the_nodes():
    up, right = torch.eye(2) + 0.3 * noise(2, 2, 2)
    legs = up, right, up.inverse().mT, right.inverse().mT
    tensor = torch.einsum("Uu,Rr,Dd,Ll,surdl->sURDL", *legs, PEPS.load("triangular-D2").tensor)
    excitation = Excitation(PEPS(tensor.detach()), TRIANGULAR, 4, pairing=True, second_chi=0)
    zone, momenta = excitation.zone(0.005), [Q, Q[::-1], (-2.2, 0.7), (0.7, -2.2)]
    assert "12×12 from 43 momenta" in repr(zone)  # 74 with time reversal alone
    found, direct = (x.structure_factor(None, momenta) for x in (zone, excitation))
    close(found.energies[:, 0], direct.energies[:, 0], zone.error)
    close(found.tensor.sum(1), direct.tensor.sum(1), 0.005)


@pytest.mark.slow
def test_a_folder_serves_every_stage(tmp_path, monkeypatch):
    def work():
        magnet = Excitation.of(HEISENBERG, 2, accuracy=0.05, workers=1, checkpoint=tmp_path / "run")
        return magnet.structure_factor(None, "G,X", 8), magnet.structure_factor(None, ["S"])

    first = work()
    nodes = sorted(tmp_path.glob("run/matrices-*/q*.npz"))
    nodes[3].unlink()
    kept = {x: x.stat().st_mtime_ns for x in tmp_path.glob("run/*/*.npz")}
    for before, again in zip(first, work(), strict=True):
        close(again.intensity, before.intensity, 0)
    assert kept.keys() | {nodes[3]} == set(tmp_path.glob("run/*/*.npz"))
    assert all(x.stat().st_mtime_ns == time for x, time in kept.items())


def test_a_name_that_ends_in_npz_stays_a_file(tmp_path):
    Excitation.of(models.ising(5), 1, checkpoint=tmp_path / "search.npz").zone()
    assert [(x.name, x.is_file()) for x in tmp_path.iterdir()] == [("search.npz", True)]


@pytest.mark.slow
def test_a_folder_of_another_recipe_is_refused(paramagnet, tmp_path):
    def zone(**settings):
        excitation = Excitation(paramagnet, **{"chi": 4, "pairing": True} | settings)
        return excitation.zone(0.1, checkpoint=tmp_path)

    zone()
    changes = {"chi": 5, "pairing": "full", "norm_cut": 0.01, "accuracy": 0.02, "method": "vumps"}
    for name, value in changes.items():
        with pytest.raises(ValueError, match="holds another run"):
            zone(**{name: value})


@pytest.mark.parametrize(
    ("name", "energies", "weight"),
    [
        ("paired-v3", [1.88453, 3.00765], 0.099396),
        ("small-v3", [5.40384, 9.74746], 0.606376),
        ("complex-v3", [1.68760, 1.92024], 0.023284),
    ],
)
def test_a_stored_zone_has_the_levels_that_its_release_gave(name, energies, weight, tmp_path):
    Zone.load(DATA / f"zone-{name}.npz").save(tmp_path / "again.npz")
    for zone in Zone.load(DATA / f"zone-{name}.npz"), Zone.load(tmp_path / "again.npz"):
        levels = zone.spectrum(Q)
        # Damping replaces its denominator, and a small basis has its faint direction cut anew.
        recut = float(levels.errors[0]) / 10 * (name == "small-v3")
        close(levels.energies[:2], energies, 1e-4 + zone.error / 2 + recut)
        close(levels.weights("Sy")[0], weight, 1e-4 + zone.error / 20)
        assert levels.converged
        assert (levels.errors >= zone.error).all()


def test_the_nodes_of_an_old_folder_are_used(neel, tmp_path):
    folder = shutil.copytree(DATA / "nodes-v3", tmp_path / "nodes")
    old = {x: x.read_bytes() for x in folder.glob("q*")}
    zone = Excitation(neel, HEISENBERG, 4, pairing=True).zone(0.1, checkpoint=folder)
    assert old == {x: x.read_bytes() for x in old}
    assert len(old) < zone.nodes == len(list(folder.glob("q*")))
    close(zone.spectrum("X").energies[0], 2.2925, 1e-3)
    assert abs(zone.spectrum(Q).energies[0] - 1.8882) < zone.error < 0.1


def test_an_old_folder_goes_on_with_its_polished_state(neel, tmp_path):
    folder = shutil.copytree(DATA / "polished-v3", tmp_path / "momenta")
    excitation = Excitation(PEPS(neel.tensor.detach() + 0.003), HEISENBERG, 6, pairing=True)
    with pytest.warns(StateWarning, match="a copy was polished"):
        found = excitation.dispersion(["X", "S"], checkpoint=folder)
    close(found.energies, [2.2925, 2.37854], 1e-4)


def test_launches_and_waits_do_not_grow_with_a_batch(pictures, monkeypatch):
    """With blocks as large as a GPU takes them."""
    monkeypatch.setattr("torchpeps.runtime.memory._CACHE_BYTES", 2**30)
    zone, momenta = pictures.zone(), np.random.default_rng(0).uniform(0.3, 2.8, (64, 2)).tolist()
    few, many = (counted(lambda n=n: zone.dispersion(momenta[:n])) for n in (4, 64))
    assert few == many
    operators = Excitation(PEPS.load("triangular-D2"), TRIANGULAR, 4)._chis.main
    row = noise(1, 32, dtype=torch.complex128)
    operators.apply(Q, row, 1e-3, Tally())
    _, few, many = (
        counted(lambda n=n: operators.apply(Q, row.repeat(n, 1), 1e-3, Tally())) for n in (9, 8, 32)
    )
    assert few == many
