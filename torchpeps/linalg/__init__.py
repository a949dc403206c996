"""Solvers and decompositions that know nothing of lattices."""
