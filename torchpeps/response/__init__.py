"""The network's derivatives: plane waves, the linearised step, its sum, and the Lagrangian."""
