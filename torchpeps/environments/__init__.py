"""The environment of an infinite PEPS, its linear response and its observables."""
