"""Least squares of a product of two matrices, dense, sparse or sampled."""
