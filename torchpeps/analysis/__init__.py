"""What follows from many levels: fitted couplings, velocities, gaps and extrapolations."""

from torchpeps.analysis.couplings import fit_couplings
from torchpeps.analysis.fits import extrapolate, fit_gap, spin_wave_velocity
from torchpeps.results.estimate import Estimate
from torchpeps.results.fit import Fit

__all__ = ["Estimate", "Fit", "extrapolate", "fit_couplings", "fit_gap", "spin_wave_velocity"]
