"""Levels on a product state, where H acts on flipped spins and nothing needs to be contracted."""
