"""What follows from many levels: fits, and the ladder in D."""

from torchpeps.analysis.fits import extrapolate, fit_gap, spin_wave_velocity
from torchpeps.results.estimate import Estimate

__all__ = ["Estimate", "extrapolate", "fit_gap", "spin_wave_velocity"]
