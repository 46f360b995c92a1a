"""Proximal Newton over a growing set of columns."""
