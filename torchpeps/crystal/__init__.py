"""Crystal lattices, the couplings on them, and how their atoms lie on the tensors."""
