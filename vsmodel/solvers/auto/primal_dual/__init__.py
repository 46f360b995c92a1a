"""Primal-dual splitting for composite terms at any size."""
