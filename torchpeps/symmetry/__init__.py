"""Internal symmetries, which act on the spins and leave the lattice alone."""
