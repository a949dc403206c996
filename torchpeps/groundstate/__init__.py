"""The search for the ground state."""
