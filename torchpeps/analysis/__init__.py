"""What follows from many levels: fitted couplings, sweeps, velocities, gaps and extrapolations."""

from torchpeps.analysis.couplings import fit_couplings
from torchpeps.analysis.fits import extrapolate, fit_gap, spin_wave_velocity
from torchpeps.analysis.sweeps import sweep
from torchpeps.results.estimate import Estimate
from torchpeps.results.fit import Fit
from torchpeps.results.sweep import Sweep

__all__ = [
    "Estimate",
    "Fit",
    "Sweep",
    "extrapolate",
    "fit_couplings",
    "fit_gap",
    "spin_wave_velocity",
    "sweep",
]
