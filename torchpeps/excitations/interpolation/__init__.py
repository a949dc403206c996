"""The matrices at any momentum, from those at a few."""
