"""Loops compiled by Numba around an atom's formulas, and their cache."""
