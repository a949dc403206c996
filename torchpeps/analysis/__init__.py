"""Fits to excitation energies."""

from torchpeps.analysis.fits import Estimate, extrapolate, fit_gap, spin_wave_velocity

__all__ = ["Estimate", "extrapolate", "fit_gap", "spin_wave_velocity"]
