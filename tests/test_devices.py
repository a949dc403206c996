"""Everything stays on the state's device, and torch's global state is left alone."""

import copy
import pickle

import numpy as np
import pytest
import torch
from helpers import EXCHANGE, SZ, close, random_cell
from second_device import second_device
from torch.utils._python_dispatch import TorchDispatchMode

from torchpeps import (
    PEPS,
    Environment,
    Excitation,
    Lattice,
    Model,
    Zone,
    ground_state,
    models,
    terms,
)


def whole_job(device, folder):
    model = models.heisenberg()
    peps = ground_state(
        model, 2, 6, device=device, tolerance=1e-4, checkpoint=folder / "run.npz"
    ).peps
    peps.save(folder / "state.npz")
    peps = PEPS.load(folder / "state.npz").to(device)
    environment, excitation = Environment(peps, 6, method="vumps"), Excitation(peps, model, 6)
    environment.energy(model).backward()
    assert environment.correlation_length() > 0
    curve = excitation.dispersion("X,M", 2, checkpoint=folder / "momenta")
    curve.plot()
    return [
        curve.energies,
        peps.tensor.grad,
        environment.correlation(SZ, SZ),
        excitation.spectrum("X").weights(SZ),
        excitation.matrices("X")[0],
        excitation.structure_factor("Sx", ["X"]).intensity,
        excitation.single_mode_energy("Sy", "X"),
    ]


def zone_job(device, folder):
    model = Model(-SZ, -EXCHANGE)
    peps = ground_state(model, 1, device=device, symmetry="U(1)").peps
    excitation = Excitation(peps, model, pairing=True)
    excitation.zone(checkpoint=folder / "nodes").save(folder / "zone.npz")
    zone = Zone.load(folder / "zone.npz", device)
    return [
        zone.spectrum("X").charges,
        zone.constant_energy(None, 2, 3, extent=0.1).intensity,
        zone.powder("Sx", [0.1], directions=3).intensity,
        zone.density_of_states(2).intensity,
        excitation.dispersion("G,X", 8, interpolate=True).energies,
    ]


def stacked_job(device):
    lattice = Lattice([(4, 0, 0), (0, 4, 0), (0, 0, 6)])
    lines = [
        terms.exchange(-1),
        terms.exchange(-0.1, bond=(0, 0, (0, 0, 1))),
        terms.field((0, 0, 1)),
    ]
    plain, padded = (ground_state(Model.on(lattice, lines), D, device=device) for D in (1, 2))
    zone = Excitation(plain, pairing=True).zone()
    return [
        Environment(plain.peps).order(plain.model).moments,
        Excitation(plain, pairing=True).lowest((1, 2, 3)).energies,
        Excitation(padded).neutron_intensity([(1, 2, 3)], ion="Cu2+").intensity,
        zone.powder("neutrons", [0.5], directions=3).intensity,
    ]


def general_job(peps):
    model = models.triangular()
    Environment(peps, 4).energy(model).backward()
    levels = Excitation(peps, model, 4, second_chi=0, norm_cut=0.01, tolerance=1e-3).lowest((1, 2))
    return [peps.tensors[0].grad, levels.energies]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchpeps.StateWarning")
def test_nothing_is_made_on_the_default_device(tmp_path):
    cell, random_state = random_cell(), torch.get_rng_state()
    with torch.device("meta"):
        results = whole_job("cpu", tmp_path) + general_job(cell) + zone_job("cpu", tmp_path)
    assert all(result.device.type == "cpu" and result.isfinite().all() for result in results)
    close(results[0][0], 2.293, 1e-3)
    assert torch.equal(torch.get_rng_state(), random_state)
    assert torch.get_default_dtype() == torch.float32


@pytest.mark.filterwarnings("ignore::torchpeps.StateWarning")
@pytest.mark.slow
def test_no_tensor_of_the_host_meets_one_of_the_device(tmp_path):
    with second_device() as device:
        results = whole_job(device, tmp_path) + general_job(random_cell().to(device))
        results += zone_job(device, tmp_path) + stacked_job(device)
        assert [result.device for result in results] == [device] * len(results)
    close(results[0][0], 2.293, 1e-3)


@pytest.mark.slow
def test_a_small_basis_and_what_follows_from_it_stay_on_the_device(monkeypatch):
    monkeypatch.setattr("torchpeps.excitations.table.sampler.Sampler.searches", True)
    monkeypatch.setattr("torchpeps.excitations.table.basis._WORTH_IT", 1)
    with second_device() as device:
        peps = PEPS.load("heisenberg-D2").to(device)
        excitation = Excitation(peps, models.heisenberg(), accuracy=0.02, pairing="auto")
        zone = excitation.zone()
        found = zone.structure_factor(None, "G,X", 6, resolution=lambda w: 0.1 + w, temperature=1)
        found.plot()
        results = [
            excitation.spectrum("X").energies,
            found.bands().energies,
            found.cut(omega=1.0).intensity,
            zone.continuum(["X"]).energies,
            excitation.structure_factor(Model(bond=(EXCHANGE, None)), ["G"]).weights,
        ]
        assert [result.device for result in results] == [device] * len(results)
        assert found.parameters["small_basis"] < 32
        close(results[0][0].cpu(), 2.293, 0.02)


def test_the_second_device_is_strict():
    with second_device() as device:
        own, other = torch.ones(2, device=device), torch.from_numpy(np.ones(2))
        assert ((own + other.to(own)).numpy(force=True) == 2 * own.cpu().numpy()).all()
        with pytest.raises(RuntimeError, match="same device"):
            own + other
        with pytest.raises(TypeError, match="numpy"):
            (own + 1).numpy()


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_it_works_where_the_user_has_turned_autograd_off(neel, mode):
    with mode():
        close(ground_state(models.ising(5), D=1).energy, -5, 1e-9)
        for state in PEPS(neel.tensor), Environment(PEPS(neel.tensor), 6):
            close(Excitation(state, models.heisenberg()).lowest("X").energies, 2.293, 1e-3)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
@pytest.mark.filterwarnings("ignore::torchpeps.StateWarning")
def test_cuda_agrees_with_the_cpu(tmp_path):
    on_cpu, on_gpu = (
        whole_job(device, tmp_path / device) + general_job(random_cell().to(device))
        for device in ("cpu", "cuda")
    )
    assert all(result.is_cuda for result in on_gpu)
    close(on_gpu[0].cpu(), on_cpu[0], 1e-4)
    close(on_gpu[-1].cpu(), on_cpu[-1], 1e-3)


def test_products_take_full_float32_and_leave_the_users_setting(neel):
    seen = set()

    class Watching(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), options=None):
            if "mm" in function.__name__ and arguments[0].dtype == torch.float32:
                seen.add(torch.get_float32_matmul_precision())
            return function(*arguments, **options or {})

    excitation = Excitation(neel, models.heisenberg(), 4, second_chi=0, tolerance=1e-2)
    torch.set_float32_matmul_precision("high")
    try:
        with Watching():
            excitation.lowest("X")
        assert (seen, torch.get_float32_matmul_precision()) == ({"highest"}, "high")
    finally:
        torch.set_float32_matmul_precision("highest")


def test_a_used_excitation_can_be_pickled_and_copied(magnons):
    expected = magnons.lowest("X").energies
    for other in pickle.loads(pickle.dumps(magnons)), copy.deepcopy(magnons):
        close(other.lowest("X").energies, expected, 1e-12)
