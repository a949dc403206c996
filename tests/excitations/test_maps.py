"""Maps at low energies, at small radii, on unstable states and in little memory."""

import numpy as np
import pytest
import torch
from helpers import EXCHANGE, SZ, LiveBytes, close, product

from torchpeps import Excitation, Model, StateWarning, ground_state, lattices, models, terms

UP = product(1.0, 0.0)


def test_a_paired_map_keeps_the_weight_of_a_low_level():
    excitation = Excitation(UP, Model(-0.002 * SZ, -EXCHANGE), pairing=True)
    shape = {"broadening": 0.02, "lineshape": "gaussian"}
    found = excitation.zone().constant_energy(None, 0.005, 1, extent=(0, 0.1, 0, 0.1), **shape)
    direct = excitation.structure_factor(None, [(0.05, 0.05)], omega=[0.005], **shape)
    close([found.intensity, direct.intensity], 11.74, 0.02)
    close(found.intensity, direct.intensity, 1e-6)


def test_an_unstable_mode_is_no_pole_of_a_map():
    """At (1.8, 0) the Néel state of this model has an imaginary frequency."""
    with pytest.warns(StateWarning, match="unstable"):
        zone = Excitation(UP, models.j1j2(0.7), pairing=True).zone()
    found = zone.constant_energy("Sy", 0.5, 1, extent=(1.7, 1.9, -0.1, 0.1), broadening=1)
    close(found.intensity, 0, 0)


def test_a_powders_sphere_does_not_depend_on_the_others():
    zone, omega = Excitation(UP, Model(bond=-EXCHANGE)).zone(), np.linspace(-0.002, 0.004, 400)
    alone, beside = (
        zone.powder(None, radii, omega=omega, broadening=1e-4).intensity[-1].numpy()
        for radii in ([0.05], [4, 0.05])
    )
    close(alone, beside, 1e-9)
    close(alone @ omega / alone.sum(), 2 * (1 - np.sin(0.05) / 0.05), 5e-6)


@pytest.mark.slow
def test_a_powders_memory_does_not_grow_with_its_radii():
    model = Model.on(lattices.honeycomb(6), [terms.exchange(-1), terms.anisotropy(-0.1)], 1.5)
    zone, peaks = Excitation(ground_state(model, 1)).zone(), []
    for count in 3, 24:
        with LiveBytes() as live:
            zone.powder("neutrons", torch.linspace(1, 3, count))
        peaks.append(live.peak)
    assert peaks[1] < 1.3 * peaks[0] < 2e8
