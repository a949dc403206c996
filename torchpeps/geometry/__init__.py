"""The tensors' grid, the windows' shapes and the Brillouin zone."""
