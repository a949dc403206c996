"""Quasiparticles: a tensor B with momentum q on top of the ground state."""
