"""Penalties on one number, each a file of formulas."""
