from math import pi

import pytest
import torch
from helpers import CHECKERBOARD, EXCHANGE, ROOT, SX, SY, SZ, close, product, random_tensor

from torchpeps import (
    PEPS,
    ConvergenceWarning,
    Environment,
    Excitation,
    Model,
    ground_state,
    models,
)
from torchpeps.groundstate.checkpoint import Checkpoint
from torchpeps.groundstate.descent import Descent, Stage
from torchpeps.groundstate.plan import make_plan
from torchpeps.groundstate.simple_update import simple_update
from torchpeps.io import archive


@pytest.mark.parametrize("seed", range(3))
def test_the_heisenberg_optimum_from_any_seed(seed):
    result = ground_state(models.heisenberg(), D=2, chi=16, seed=seed)
    assert result.converged
    close(result.energy, -0.66023109348, 1e-9)
    close(result.history[-1], result.energy, 1e-9)
    assert (
        result.history[0] > result.energy + 0.004
    )  # the simple update starts 0.005 above, and may win


@pytest.mark.parametrize(
    ("field", "energy", "levels"),
    [
        (5, -5.1041692, (5.4134, 10.4148, 13.6981)),
        pytest.param(4, -4.1337590, (3.1466, 8.5335, 11.6519), marks=pytest.mark.slow),
        pytest.param(2.5, -2.8107989, (3.6655, 7.1162, 9.3257), marks=pytest.mark.slow),
        pytest.param(2.9, -3.1099423, (1.8250, 6.9978, 9.6673), marks=pytest.mark.slow),
    ],
)
def test_ising_reference_values(field, energy, levels):
    model = models.ising(field)
    result = ground_state(model, D=2, chi=8)
    close(result.energy, energy, 2e-7)
    close(Excitation(result.peps, model, 8).dispersion(["G", "X", "M"]).energies, levels, 2e-4)


@pytest.mark.slow
def test_two_sites_from_scratch():
    result = ground_state(models.heisenberg(), D=2, chi=12, pattern=CHECKERBOARD, tolerance=1e-5)
    assert result.converged
    assert result.energy <= -0.6625
    levels = Excitation(result.peps, models.heisenberg(), 12, second_chi=0, tolerance=1e-3)
    close(levels.lowest((pi / 2, pi / 2), n=2).energies, [2.388, 2.410], 2e-3)


def test_canted_order_needs_and_gets_a_complex_tensor():
    result = ground_state(models.heisenberg(field=1), D=1)
    close(result.energy, -0.5 - 1 / 16, 1e-10)
    close(Environment(result.peps).expectation(SY), 1 / 8, 1e-6)


def test_a_real_model_that_orders_along_y_gets_one_too():
    close(ground_state(Model(bond=-torch.kron(SY, SY)), D=1).energy, -0.5, 1e-10)


def test_a_neel_state_in_the_laboratory_frame():
    close(ground_state(Model(bond=EXCHANGE), D=1, pattern=CHECKERBOARD).energy, -0.5, 1e-10)


def test_an_initial_state_grows_and_is_left_alone():
    initial = product(1.0, 0.0)
    close(ground_state(models.heisenberg(), 2, 12, initial=initial).energy, -0.660231, 1e-6)
    assert initial.tensor.flatten().tolist() == [1, 0]


def test_too_few_steps_warn():
    with pytest.warns(ConvergenceWarning, match="gradient"):
        assert not ground_state(models.heisenberg(), 2, 8, max_steps=2).converged


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "chi", "run"),
    [(models.ising(3.5), 8, "D2-0"), (models.triangular(), 10, "D2-1")],
)
def test_a_checkpoint_goes_on_bit_for_bit(tmp_path, monkeypatch, model, chi, run):
    arguments = {"model": model, "D": 2, "chi": chi, "checkpoint": tmp_path / "run.npz"}
    whole = ground_state(**arguments | {"checkpoint": None})
    save = Checkpoint.save

    def stop_after_three_steps(self, force=False):
        save(self, force=True)
        if run in self.runs and self.runs[run].steps == 3:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "save", stop_after_three_steps)
        with pytest.raises(KeyboardInterrupt):
            ground_state(**arguments)
    with pytest.raises(ValueError, match=f"chi is {chi} there and 9 here"):
        ground_state(**arguments | {"chi": 9})
    with monkeypatch.context() as patch:  # step 3 is not taken again
        patch.setattr(Checkpoint, "save", stop_after_three_steps)
        resumed = ground_state(**arguments)
    assert resumed.history == whole.history
    assert torch.equal(resumed.peps.tensor, whole.peps.tensor)


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ({"D": 0}, ValueError, "D must be"),
        ({"D": 1, "initial": PEPS(random_tensor())}, ValueError, "larger than D"),
        ({"D": 2, "device": "cuda:99"}, ValueError, "not available"),
        ({"D": 8, "chi": 500, "memory": "1GB"}, MemoryError, r"chi = \d+ would fit"),
    ],
)
def test_bad_input(arguments, error, cause):
    with pytest.raises(error, match=cause):
        ground_state(models.heisenberg(), **arguments)


def test_a_product_state_padded_with_zeros_is_left():
    padded = PEPS(torch.nn.functional.pad(product(1.0, 0.0).tensor.detach(), (0, 1) * 4))
    close(ground_state(models.heisenberg(), 2, 12, initial=padded).energy, -0.660231, 1e-6)


def test_a_search_that_never_leaves_the_product_state_says_so(monkeypatch):
    monkeypatch.setattr("torchpeps.groundstate.starts._NOISE", 0)
    model = Model(-SZ, plaquette=-torch.kron(*[torch.kron(SX, SX)] * 2))
    with pytest.warns(ConvergenceWarning, match="next to nothing"):
        assert not ground_state(model, 2).converged


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.validation
def test_coupled_chains_reach_the_lower_minimum_and_never_rise(seed, monkeypatch):
    """`history` leaves rises out, so the state of each step gets an environment of its own."""
    model, step, visited = models.heisenberg(jy=0.5), Descent.step, {}

    def watched(run, *arguments):
        step(run, *arguments)
        visited.setdefault(id(run), (run, []))[1].append(run.tensors[0])

    monkeypatch.setattr(Descent, "step", watched)
    assert ground_state(model, 2, 6, seed=seed, tolerance=1e-5).energy < -0.51697
    for _, tensors in visited.values():
        energies = torch.stack([Environment(PEPS(x), 12).energy(model) for x in tensors])
        assert (energies.diff() < 1e-5).all()


def test_the_simple_update_finds_aklt():
    plan = make_plan(models.aklt(), 3, None, [[0]], "cpu")
    tensors = simple_update(plan.landscape, plan.bases[:, 0], 3)
    assert plan.product.energy > 0.02
    close(Environment(PEPS(tensors[0]), 8).energy(models.aklt()), 0, 1e-4)


def test_a_general_checkpoint_of_format_version_1_goes_on_from_its_tensors(tmp_path):
    """It holds eight steps of each trial, and then eight at the full χ."""
    file = tmp_path / "run.npz"
    file.write_bytes((ROOT / "tests/data/checkpoint-general-v1.npz").read_bytes())
    reached = (
        archive.read(file).metadata["runs"]["final"]["history"][-1] * models.triangular().scale
    )
    with pytest.warns(ConvergenceWarning, match="max_steps"):
        first = ground_state(models.triangular(), 2, 6, checkpoint=file, max_steps=2)
    close(first.history[0], reached, 1e-4)
    result = ground_state(models.triangular(), 2, 6, checkpoint=file)
    assert result.history[:2] == first.history[:2]
    close(result.energy, -0.526759, 1e-6)


def test_a_small_chi_guides_to_the_optimum_of_the_large_one(neel):
    """At χ = 3 the optimum itself lies elsewhere."""
    landscape = make_plan(models.heisenberg(), 2, None, None, "cpu").landscape
    start = neel.site_tensors().detach() + 0.01 * random_tensor(symmetric=True)
    run = Descent.begin(landscape, start, 12)
    stretches = len(list(run.descend(landscape, Stage(12, 1e-6, 200, guide=3))))
    assert run.slope < 1e-5 < Descent.begin(landscape, run.tensors, 3).slope
    assert stretches < run.steps / 3
    close(run.energy, -0.66023109, 1e-8)


def test_a_general_search_reports_the_energy_and_gradient_of_its_state():
    """Its own environments are rough, and these are not."""
    model = models.triangular()
    with pytest.warns(ConvergenceWarning, match="max_steps"):
        result = ground_state(model, 2, 10, max_steps=6)
    energy = Environment(result.peps, 10).energy(model)
    energy.backward()
    close(result.history[-1], energy, 0.01 * (result.history[-2] - result.history[-1]))
    assert result.gradient_norm == pytest.approx(float(result.peps.tensor.grad.norm()), rel=0.2)


def test_the_penalty_on_cancelling_terms_is_in_neither_the_energy_nor_the_gradient(monkeypatch):
    """With so low a limit it acts on an ordinary state."""
    monkeypatch.setattr("torchpeps.groundstate.restraint._LARGEST_NORM", 0.5)
    monkeypatch.setattr("torchpeps.groundstate.restraint._STIFFNESS", 1e-3)
    model = models.triangular()
    result = ground_state(model, 2, 8, tolerance=1e-5)
    assert result.converged
    energy = Environment(result.peps, 8).energy(model)
    energy.backward()
    close(result.energy, energy, 1e-9)
    assert result.history[-1] > result.energy + 1e-4
    assert result.gradient_norm == pytest.approx(float(result.peps.tensor.grad.norm()), rel=0.01)
    assert result.gradient_norm > 1e-3


@pytest.mark.slow
def test_a_descent_ends_before_the_truncation_spoils_its_state():
    """Just below saturation. At χ = 16 it converges to -1.480326."""
    model = models.heisenberg(field=3.96)
    with pytest.warns(ConvergenceWarning, match="the truncation stops the descent.*raise chi"):
        result = ground_state(model, 2, 8)
    close(Environment(result.peps, 16).energy(model), -1.480326, 2e-5)
