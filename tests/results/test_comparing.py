"""What is compared with data, on a ferromagnet whose magnons are exact."""

from math import pi

import numpy as np
import pytest
import torch
from helpers import close

from torchpeps import Excitation, Model, StructureFactor, ground_state, lattices
from torchpeps.terms import dm, exchange, field

CHAINS = [exchange(-1, bond=(0, 0, (1, 0))), exchange(-0.5, bond=(0, 0, (0, 1)))]


def magnon(qx, qy):
    return 2 - np.cos(qx) - 0.5 * np.cos(qy)


@pytest.fixture(scope="module")
def zone():
    model = Model.on(lattices.square(4), [*CHAINS, field((0, 0, 0.5))], unit="meV")
    return Excitation(ground_state(model, 1), pairing=True).zone()


def test_a_path_in_rlu_is_labelled_and_listed_so(zone):
    curve = zone.dispersion([(0.1, 0), (0.25, 0.5)], 5, rlu=True)
    close(curve.energies, magnon(*(2 * pi * curve.rlu).T.numpy()), 1e-9)
    assert list(curve.labels.values()) == ["(0.1, 0)", "(0.25, 0.5)"]
    assert "0.250   0.500" in curve.table()
    close(zone.dispersion("1/4,1/2", rlu=True).energies, curve.energies[-1], 1e-12)


def test_the_range_fits_the_band_and_a_steep_branch_is_unbroken(zone):
    found = zone.structure_factor(None, "G,M", 12, resolution=0.05)
    assert 3.5 < found.omega[-1] < 4.2
    picture = found.plot().collections[0].get_array().reshape(len(found.omega), -1)
    within = (found.omega > 0.6) & (found.omega < 3.4)
    assert picture[within.numpy()].max(1).min() > 0.9 * picture.max()
    assert found.intensity[:, within].amax(0).min() < 0.01 * found.intensity.max()


def test_the_resolution_may_follow_the_energy(zone, tmp_path):
    found = zone.structure_factor(
        "Sx", ["G", "M"], resolution=lambda w: 0.1 + 0.1 * w, omega=(0, 5)
    )
    found.save(tmp_path / "s.npz")
    for point, energy in enumerate([0.5, 3.5]):
        fixed = zone.structure_factor("Sx", ["G", "M"], resolution=0.1 + 0.1 * energy, omega=(0, 5))
        close(
            StructureFactor.load(tmp_path / "s.npz").intensity[point], fixed.intensity[point], 1e-7
        )
    with pytest.raises(ValueError, match="positive width at every energy"):
        zone.structure_factor(resolution=lambda w: 1 - w)


def test_a_powder_with_such_a_resolution_and_a_temperature(zone):
    settings = {"omega": (0, 1), "directions": 10, "resolution": lambda w: 0.05 + 0.1 * w}
    cold, warm = (zone.powder("Sx", [0], temperature=T, **settings) for T in (None, 10))
    close(cold.intensity.max(), 0.25 * 0.9394 / 0.1, 0.01)
    close(warm.intensity.sum() / cold.intensity.sum(), 1 / (1 - np.exp(-0.5 / 0.86173)), 1e-3)


def test_the_bose_factor_is_in_kelvin(zone):
    cold, warm = (zone.neutron_intensity(["X"], temperature=T).weights for T in (0, 20))
    close(warm, cold / (1 - np.exp(-2.5 / 1.723467)), 1e-7)
    with pytest.raises(ValueError, match="kelvins from 0"):
        zone.neutron_intensity(temperature=-1)


def test_domains_with_angles_and_fractions(zone):
    for domains in {0: 3, 90: 1}, [(0, 0.75), (90, 0.25)]:
        bands = zone.neutron_intensity(["X"], domains=domains).bands()
        close(bands.energies[0], [1.5, 2.5], 1e-9)
        close(bands.weights[0] / bands.weights.sum(), [0.25, 0.75], 1e-9)
    close(
        *(zone.neutron_intensity("G,X", 4, domains=x).intensity for x in (4, [0, 90, 180, 270])),
        1e-12,
    )
    with pytest.raises(ValueError, match="fractions must be positive"):
        zone.neutron_intensity(domains={0: 1, 90: -1})


def test_cuts(zone):
    found = zone.structure_factor("Sx", "G,X,M", 41, resolution=0.2)
    at_x, along = found.cut("X"), found.cut(omega=2.5)
    close(at_x.x[at_x.intensity.argmax()], 2.5, 0.01)
    close(along.x[along.intensity.argmax()], pi / 4, 1e-9)
    assert at_x.plot().get_xlabel() == "ω (meV)"
    powder = zone.powder("Sx", [0.2, 0.4], directions=50)
    close(powder.cut(0.3).intensity, powder.intensity.mean(0), 1e-12)
    close(powder.cut(omega=float(powder.omega[70])).intensity, powder.intensity[:, 70], 1e-12)
    for mistake, cause in [
        ({"q": "Y"}, "not on this path"),
        ({}, "either"),
        ({"omega": 9}, "range"),
    ]:
        with pytest.raises(ValueError, match=cause):
            found.cut(**mistake)


def test_bands_merge_equal_poles_and_leave_out_dark_levels(magnons):
    found = magnons.structure_factor(None, ["X"])
    bands = found.bands(0.3)
    close(bands.energies, [[2.292991]], 1e-5)
    close(bands.weights, 2 * 0.19042, 1e-4)
    assert torch.isfinite(found.energies).sum() > 40


def test_the_edges_of_the_two_magnon_continuum(zone):
    edges = zone.continuum("G,X,M", 9)
    qx, qy = (edges.momenta / 2).cos().abs().T
    close(edges.lower, 4 - 2 * qx - qy, 2e-3)
    close(edges.upper, 4 + 2 * qx + qy, 2e-3)
    ax = zone.structure_factor(None, "G,X,M", 9).plot()
    limits = ax.get_ylim()
    assert (edges.plot(ax).get_ylim(), len(ax.lines)) == (limits, 2)


def test_rounding_noise_makes_no_band_where_the_zero_mode_has_no_weight():
    excitation = Excitation.of(Model.on(lattices.square(), [exchange(1)], spin=1), D=1)
    energies = excitation.structure_factor(None, ["G", "X"]).bands().energies
    assert energies[0].isnan().all()
    close(energies[1], 4, 1e-6)


def test_the_continuum_of_magnons_that_differ_from_their_mirror_images():
    """Each costs 2.5 - cos qy - √2·cos(qx ± π/4), so the pair's band moves by a quarter turn."""
    lines = [exchange(-1), dm((0, 0, 1), bond=(0, 0, (1, 0))), field((0, 0, 0.5))]
    zone = Excitation.of(Model.on(lattices.square(), lines), 1).zone()
    side = (zone.spectrum((1, 0)).energies - zone.spectrum((-1, 0)).energies).sign()
    edges = zone.continuum([(0.5, 0.4), (-2, 1)])
    qx, qy = edges.momenta.T
    width = 8**0.5 * (qx / 2 + side * torch.pi / 4).cos().abs() + 2 * (qy / 2).cos()
    close(torch.stack([5 - edges.lower, edges.upper - 5]), width, 3e-3)


def test_a_slice_in_rlu_and_a_window_of_energies(zone):
    plane = {"axes": [(1, 1), (1, -1)], "origin": (0.1, 0), "extent": (-0.1, 0.3, -0.05, 0.15)}
    found = zone.constant_energy(None, (1, 3), 2, resolution=0.5, **plane)
    centres = [(0.1, 0), (0.2, -0.1), (0.3, 0.2), (0.4, 0.1)]
    omega = np.linspace(1, 3, 2001)
    path = zone.structure_factor(None, centres, rlu=True, omega=omega, resolution=0.5)
    close(found.intensity.flatten(), torch.trapezoid(path.intensity, path.omega) / 2, 1e-6)
    close(path.cut(omega=(1, 3)).intensity, found.intensity.flatten(), 1e-6)


def test_a_path_with_a_width_is_the_mean_over_its_strip(zone):
    found = zone.structure_factor(None, [(1, 0.5), (2, 0.5)], width=0.2)
    mean = (found.weights * found.energies.nan_to_num()).sum(1) / found.weights.sum(1)
    close(mean, [np.mean(magnon(x, np.linspace(0.1, 0.9, 999))) for x in (1, 2)], 1e-3)
