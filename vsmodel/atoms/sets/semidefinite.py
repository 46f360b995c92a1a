"""The cone of symmetric positive semidefinite matrices, and its barrier."""

from __future__ import annotations

import math

import numpy as np

from vsmodel.arrays import Array, Numbers, Shape, ratio
from vsmodel.atoms.base import Hessian, Proximable
from vsmodel.atoms.conic import ConicProgram, Rows
from vsmodel.atoms.lifts import SVD_WORK
from vsmodel.atoms.scalar.barrier import BARRIER
from vsmodel.atoms.separable import Separable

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


class NegativeLogDet(Proximable):
    """-weight * log det of a matrix's symmetric part, for the constraints that bound it."""

    has_explicit_hessian = False

    def __init__(self, weight: float, shape: Shape) -> None:
        self.barrier, self.prox_work = Separable(BARRIER, weight=weight, lower=0.0), SVD_WORK * shape[0] ** 3

    def value(self, z: Array) -> float:
        return self.barrier.value(np.linalg.eigvalsh(z + z.T) / 2)

    def prox(self, v: Array, step: Numbers) -> Array:
        values, vectors = np.linalg.eigh((v + v.T) / 2)
        return (vectors * self.barrier.prox(values, step)) @ vectors.T + (v - v.T) / 2

    def envelope_hessian(self, v: Array, step: Numbers, convexify: bool = False) -> Hessian:
        values, vectors = np.linalg.eigh((v + v.T) / 2)
        moved = self.barrier.prox(values, step)
        curvature = self.barrier.weight / (moved[:, None] * moved + step * self.barrier.weight)

        def product(direction: Array) -> Array:
            core = vectors.T @ direction.reshape(v.shape) @ vectors
            return np.ravel(vectors @ (curvature * (core + core.T) / 2) @ vectors.T)

        return Hessian(np.ravel(vectors**2 @ curvature @ (vectors**2).T), product=product)
