"""The cone of symmetric positive semidefinite matrices."""

from __future__ import annotations

import math

import numpy as np

from vsmodel.arrays import Array, Numbers, Shape, ratio
from vsmodel.atoms.base import Hessian, Proximable
from vsmodel.atoms.conic import ConicProgram, Rows
from vsmodel.atoms.lifts import SVD_WORK

# An interior-point step factors a dense matrix with a row for each entry, which is cheap up to this side.
LARGEST_CONIC_SIDE = 20


class Semidefinite(Proximable):
    is_constraint = True
    has_explicit_hessian = False

    def __init__(self, shape: Shape) -> None:
        self.has_conic_form, self.prox_work = shape[0] <= LARGEST_CONIC_SIDE, SVD_WORK * shape[0] ** 3

    def conic(self, program: ConicProgram, z: Rows, shape: Shape) -> None:
        row, column = np.indices(shape).reshape(2, -1)
        high, low = np.maximum(row, column), np.minimum(row, column)
        pairs, count = high * (high + 1) // 2 + low, shape[0] * (shape[0] + 1) // 2
        triangle = (z * np.where(row == column, 1.0, math.sqrt(0.5))).moved(pairs, count)
        program.semidefinite.append((triangle, shape[0]))
        skew = (z * np.sign(row - column)).moved(pairs, count)
        program.zero.append(skew.where(np.bincount(pairs) == 2))

    def prox(self, v: Array, step: Numbers) -> Array:
        if not np.isfinite(v).all():
            return v
        values, vectors = np.linalg.eigh((v + v.T) / 2)
        root = vectors[:, values > 0] * np.sqrt(values[values > 0])
        return root @ root.T

    def envelope_hessian(self, v: Array, step: Numbers, convexify: bool = False) -> Hessian:
        values, vectors = np.linalg.eigh(np.nan_to_num(v + v.T) / 2)
        kept, sizes = np.maximum(values, 0.0), np.abs(values)
        passed = ratio(kept[:, None] + kept, sizes[:, None] + sizes)

        def product(direction: Array) -> Array:
            core = vectors.T @ direction.reshape(v.shape) @ vectors
            return (direction - np.ravel(vectors @ (passed * (core + core.T) / 2) @ vectors.T)) / step

        return Hessian(np.ravel(1 - vectors**2 @ passed @ (vectors**2).T) / step, product=product)
