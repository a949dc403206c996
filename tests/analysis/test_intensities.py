"""Fits to maps that a formula made."""

import numpy as np
import pytest
from helpers import close

from torchpeps import Model, analysis, lattices, terms

TRUE, START = {"J1": -1.0, "J2": -0.3, "h": 0.8}, {"J1": -0.9, "J2": -0.36, "h": 0.9}
A, WIDTH, ENERGIES = 4.0, 0.6, np.linspace(0.3, 7, 30)


def ferromagnet(J1, J2, h):
    lines = [terms.exchange(J1), terms.exchange(J2, 2), terms.field((0, 0, h))]
    return Model.on(lattices.square(A), lines)


def cross_section(vectors):
    """[..., energy] of the true ferromagnet, up to a factor."""
    x, y = np.cos(A * vectors[..., 0]), np.cos(A * vectors[..., 1])
    magnon = TRUE["h"] - TRUE["J1"] * (2 - x - y) - 2 * TRUE["J2"] * (1 - x * y)
    factor = 1 + vectors[..., 2] ** 2 / (vectors**2).sum(-1)
    return factor[..., None] * 0.5 ** ((2 * (ENERGIES - magnon[..., None]) / WIDTH) ** 2)


def measured(places, clean, seed):
    noisy = 50 * clean + 3 + np.random.default_rng(seed).normal(size=clean.shape)
    noisy[0, :4] = np.nan
    columns = {name: np.repeat(x, len(ENERGIES)) for name, x in places.items()}
    energies = np.tile(ENERGIES, len(clean))
    return columns | {"energy": energies, "intensity": noisy.ravel(), "error": 1 + 0 * energies}


def cut(seed=0):
    h, k = np.linspace(0.05, 0.5, 8), np.array([0, 0.1, 0.4, 0.2, 0.5, 0, 0.3, 0.5])
    vectors = 2 * np.pi / A * np.stack([h, k, 0 * h], axis=1)
    return measured({"h": h, "k": k}, cross_section(vectors), seed)


def check(fit):
    for name, value in TRUE.items():
        assert abs(fit.values[name] - value) < 3 * fit.errors[name] < 0.06
    assert 0.75 < fit.chi_squared / sum(len(x.measured) for x in fit.sets) < 1.25


def test_a_cut_gives_couplings_scale_and_background(tmp_path):
    fit = analysis.fit_couplings(ferromagnet, START, D=1, intensities=cut(), resolution=WIDTH)
    check(fit)
    close(fit.sets[0].background, 3, 0.3)
    assert len(fit.sets[0].measured) == 8 * 30 - 4
    fit.save(tmp_path / "fit.npz")
    loaded = analysis.Fit.load(tmp_path / "fit.npz")
    assert repr(loaded) == repr(fit)
    assert loaded.plot().get_title() == fit.plot().get_title()


@pytest.mark.slow
def test_each_set_has_its_own_scale_beside_the_peaks():
    brighter = cut(1)
    brighter |= {name: 2 * brighter[name] for name in ("intensity", "error")}
    sets = [{"data": x, "resolution": WIDTH} for x in (cut(), brighter)]
    fit = analysis.fit_couplings(ferromagnet, START, [("G", 0.8, 0.001)], 1, intensities=sets)
    check(fit)
    close(fit.sets[1].scale / fit.sets[0].scale, 2, 0.05)
    assert fit.errors["h"] < 0.001


@pytest.mark.slow
def test_a_powder_gives_three_couplings():
    radii, (heights, weights) = np.linspace(0.3, 1.3, 9), np.polynomial.legendre.leggauss(60)
    z, angle = np.meshgrid(heights, np.linspace(0, np.pi / 2, 60, endpoint=False), indexing="ij")
    sphere = np.stack([np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z], 2)
    clean = np.array([weights @ cross_section(x * sphere).mean(1) / 2 for x in radii])
    data = measured({"Q (1/Å)": radii}, 3 * clean, 2)
    check(analysis.fit_couplings(ferromagnet, START, D=1, intensities=data, resolution=WIDTH))


def test_mistakes():
    with pytest.raises(ValueError, match="needs peaks"):
        analysis.fit_couplings(ferromagnet, START, D=1)
    with pytest.raises(TypeError, match="unexpected option 'resolutoin'"):
        analysis.fit_couplings(ferromagnet, START, D=1, intensities=cut(), resolutoin=1)
