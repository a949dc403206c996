"""Interpolated levels against exact bands, against direct ones, and against sum rules."""

from math import pi

import numpy as np
import pytest
import torch
from helpers import CHECKERBOARD, EXCHANGE, ROOT, SX, SZ, close, product

from torchpeps import (
    PEPS,
    ConstantEnergy,
    ConvergenceWarning,
    DensityOfStates,
    Excitation,
    Model,
    Powder,
    Zone,
    defaults,
    ground_state,
    lattices,
    models,
    terms,
)

SPIRAL = [terms.exchange(1), terms.exchange(0.05, shell=2)]
TWIST = terms.dm((0, 0, 0.1), bond=[(0, 0, (1, 0)), (1, 1, (-1, 0))])
MAGNETS = {
    "complex, without k → -k": lambda: Model.on(
        lattices.honeycomb(a=3), [terms.exchange(-1), TWIST, terms.field((0, 0, 1))]
    ),
    "spiral": lambda: Model.on(lattices.triangular(a=3), SPIRAL),
    "two tensors": lambda: Model.on(
        lattices.square(a=3), [terms.exchange((1, 1, 1.2))], frame="laboratory"
    ),
}


@pytest.fixture(
    scope="module", params=[*list(MAGNETS)[:2], pytest.param("two tensors", marks=pytest.mark.slow)]
)
def magnet(request):
    model = MAGNETS[request.param]()
    pattern = CHECKERBOARD if request.param == "two tensors" else None
    excitation = Excitation(ground_state(model, 1, pattern=pattern).peps, model, pairing=True)
    return excitation, excitation.zone()


@pytest.fixture(scope="module")
def ferromagnet():
    return Excitation(product(1.0, 0.0), Model(-SZ, -EXCHANGE))


@pytest.mark.slow
def test_later_paths_read_the_same_nodes(paramagnet, tmp_path):
    def path(*route):
        excitation = Excitation(paramagnet, chi=4, second_chi=0)
        return excitation.dispersion(*route, interpolate=0.01, checkpoint=tmp_path)

    path("G,X", 20)
    before = {x: x.stat().st_mtime_ns for x in tmp_path.glob("q*")}
    found = path("X,S,(0.3,2)", 40)
    assert before == {x: x.stat().st_mtime_ns for x in tmp_path.glob("q*")} != {}
    close(found.energies[-1], Excitation(paramagnet, chi=4).lowest((0.3, 2)).energies[0], 1e-2)
    with pytest.raises(ValueError, match="holds another run"):
        Excitation(paramagnet, chi=4, second_chi=0).dispersion(checkpoint=tmp_path)


@pytest.mark.slow
def test_a_saved_zone_has_the_direct_levels_and_weights(magnet, tmp_path):
    excitation, zone = magnet
    zone.save(tmp_path / "zone.npz")
    zone, path = Zone.load(tmp_path / "zone.npz"), [(0.4, 1.3), (-0.4, -1.3), (7, 2.2)]
    close(*(x.spectrum(path[2]).weights("Sx").sum() for x in (zone, excitation)), 1e-7)
    settings = {"path": path, "ion": "Cu2+", "domains": 2, "qz": 0.3, "omega": (0, 5)}
    direct, found = (x.neutron_intensity(**settings) for x in (excitation, zone))
    close(found.energies, direct.energies, 1e-7)
    close(found.intensity, direct.intensity, 1e-6)


@pytest.mark.slow
def test_a_map_is_the_structure_factor_at_its_momenta(magnet):
    excitation, zone = magnet
    shape, sample = {"omega": [1.4], "qz": 0.2}, {"ion": "Cu2+", "g": (2, 2, 2.3)}
    window = {"extent": (-1.3, 2.1, -2, 0.9), "broadening": 0.8, "qz": 0.2}
    found = zone.constant_energy("neutrons", 1.4, 3, **window, **sample)
    phases = torch.cartesian_prod(found.qx, found.qy).numpy() @ np.transpose(
        excitation.model.zone.vectors
    )
    direct = excitation.neutron_intensity(phases.tolist(), resolution=1.6, **shape, **sample)
    close(found.intensity.flatten(), direct.intensity[:, 0], 1e-7)
    assert found.intensity.max() > 1e-3


@pytest.mark.slow
def test_an_interpolated_path_is_the_direct_one(magnet):
    excitation, _ = magnet
    path = [(0.2, 0.1), (2.5, 1.7)]
    found = excitation.structure_factor(None, path, 8, interpolate=1e-6)
    close(found.intensity, excitation.structure_factor(None, path, 8).intensity, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("pairing", [False, pytest.param(True, marks=pytest.mark.validation)])
def test_an_interpolated_path_of_an_entangled_state_has_the_direct_levels(neel, pairing):
    excitation = Excitation(neel, models.heisenberg(), 6, pairing=pairing)
    found, between = excitation.dispersion("G,X,M", 23, 2, interpolate=True), [2, 7, 15, 20]
    direct = excitation.dispersion(found.momenta[between].tolist(), n=2)
    close(found.energies[between, 0], direct.energies[:, 0], defaults.INTERPOLATION_TOLERANCE)
    assert ((found.energies[between] - direct.energies).abs() < found.errors[between]).all()


def test_powder_and_density_of_states_of_a_ferromagnet(ferromagnet, tmp_path):
    """Its magnon costs 3 - cos qx - cos qy, and a sphere's mean of a cosine is sin Q / Q."""
    zone, radii = ferromagnet.zone(), torch.tensor([0.0, 1.0, 4.0], dtype=torch.float64)
    zone.powder(None, radii, omega=(0, 6), directions=500).save(tmp_path / "powder.npz")
    powder, density = Powder.load(tmp_path / "powder.npz"), zone.density_of_states(8, omega=(0, 6))
    close(torch.trapezoid(powder.intensity, powder.omega), 0.5, 1e-6)
    mean = 2 * torch.trapezoid(powder.intensity * powder.omega, powder.omega)
    close(mean, 3 - 2 * torch.sinc(radii / pi), 5e-3)
    moments = [torch.trapezoid(density.intensity * density.omega**n, density.omega) for n in (0, 1)]
    close(moments, [1, 3], 1e-4)
    assert powder.plot().get_xlabel() == "|Q|"
    density.to_csv(tmp_path / "density.csv")
    close(
        np.loadtxt(tmp_path / "density.csv", delimiter=",", skiprows=1)[:, 1], density.intensity, 0
    )


@pytest.mark.validation
def test_only_the_symmetries_of_state_and_model_together_are_used(paramagnet):
    bond = -4 * torch.kron(SZ, SZ)
    chains = Excitation(ground_state(Model(16 * SX, (bond, bond / 2)), 2, chi=4), chi=4)
    zone, places = chains.zone(0.01), ["X", "Y", (-1, 2)]
    assert Excitation(paramagnet, chi=4).zone(0.01).nodes < zone.nodes
    close(zone.dispersion(places).energies, chains.dispersion(places).energies, 1e-2)


@pytest.mark.slow
def test_the_errors_cover_the_interpolation_and_no_level_is_made_up(neel):
    excitation = Excitation(neel, models.heisenberg(), 6)
    zone = excitation.zone(0.01)
    assert 1e-4 < zone.error < 0.01
    for q in (0.25, 0.1), (2.9, -2.7), (1.3, 2.3):
        found, direct = zone.spectrum(q), excitation.spectrum(q)
        misses = (found.energies[:, None] - direct.energies).abs()
        assert misses[0, 0] < found.errors[0] < 0.05
        assert (misses.amin(1) < found.errors).all()


def test_a_grid_that_is_too_coarse_says_so(neel, monkeypatch):
    monkeypatch.setattr("torchpeps.excitations.table.series._FINEST_GRID", 2)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        zone = Excitation(neel, models.heisenberg(), 4, second_chi=0).zone()
    assert not zone.converged
    assert not zone.spectrum("X").converged


def test_a_stored_zone_opens():
    zone = Zone.load(ROOT / "tests/data/zone-v2.npz")
    close(zone.spectrum((pi, 0)).energies[:2], [2, 3], 1e-4)
    close(Zone.load(ROOT / "tests/data/zone-v4.npz").spectrum("X").energies, 10, 1e-6)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda x: x.zone(0), "tolerance must lie"),
        (lambda x: x.dispersion(interpolate="yes"), "tolerance must lie"),
        (lambda x: x.zone().constant_energy(None, [2, 1]), "one energy"),
        (lambda x: x.zone().constant_energy(None, 1, extent=-1), "extent must be"),
        (lambda x: x.zone().powder(None, [-1]), "radii must be"),
        (lambda x: x.zone().powder("neutrons", [1]), "Model.on"),
        (lambda x: x.zone().dispersion(n=2), "n = 2 is above"),
    ],
)
def test_bad_input(ferromagnet, call, cause):
    with pytest.raises(ValueError, match=cause):
        call(ferromagnet)


@pytest.mark.validation
@pytest.mark.parametrize(
    ("state", "model", "pairing", "tolerance"),
    [
        ("triangular-D2", models.triangular(), False, 0.01),
        ("heisenberg-D2", models.heisenberg(), True, 5e-3),
    ],
)
def test_entangled_states_against_direct_levels(state, model, pairing, tolerance):
    excitation = Excitation(PEPS.load(state), model, 8, pairing=pairing)
    zone = excitation.zone(tolerance)
    for q in (0.15, 0.1), (2.2, 1.9), (-1.3, 2.3):
        found, direct = zone.spectrum(q), excitation.spectrum(q)
        assert abs(found.energies[0] - direct.energies[0]) < min(found.errors[0], tolerance)
    cut = zone.constant_energy("Sy", 1.2, 2, extent=(-1, 2, 0, 3), broadening=0.5)
    points, shape = torch.cartesian_prod(cut.qx, cut.qy).tolist(), {"lineshape": "gaussian"}
    direct = zone.structure_factor("Sy", points, omega=[1.2], broadening=0.5, **shape)
    close(cut.intensity.flatten(), direct.intensity[:, 0], 2e-3 * float(cut.intensity.max()))


@pytest.mark.parametrize("result", [ConstantEnergy, Powder, DensityOfStates])
def test_stored_maps_open(result):
    found = result.load(ROOT / f"tests/data/{result.kind.replace(' ', '-')}-v2.npz")
    assert found.converged
    assert found.intensity.max() > 0.1


def test_a_symmetry_of_h_alone_does_not_relate_the_nodes():
    """The bonds between the two sublattices of a Néel state enter only K_q."""
    model = Model.on(lattices.honeycomb(), [terms.exchange((1, 1, 1.2))], grouping=[[0], [1]])
    zone = Excitation.of(model, D=1).zone()
    gamma = abs(1 + np.exp(0.4j) + np.exp(1.3j)) / 3
    close(zone.spectrum((0.4, 1.3)).energies, 1.5 * (1.2**2 - gamma**2) ** 0.5, 1e-6)
