"""The Hessian of the envelope of a function of singular values."""

from __future__ import annotations

import numpy as np

from vsmodel.arrays import Array, Numbers, flat, ratio
from vsmodel.atoms import partial_svd
from vsmodel.atoms.base import Hessian, Proximable

# Singular values that differ by less than this share of the largest count as equal.
TIED = 1e-10


class SpectralHessian:
    """It is diagonal in the pairs of singular vectors, once a move is split into symmetric and skew parts."""

    def __init__(self, inner: Proximable, v: Array, step: Numbers, convexify: bool) -> None:
        self.shape, self.is_tall, self.step = v.shape, v.shape[-2] >= v.shape[-1], step
        self.left, values, self.right = np.linalg.svd(v if self.is_tall else v.mT, full_matrices=False)
        self.radial, shrunk = inner.envelope_hessian(values, step, convexify), inner.prox(values, step)
        bends, pulls = self.radial.diagonal.reshape(values.shape), (values - shrunk) / step
        self.outside = ratio(pulls, values, bends)[..., None, :]
        # Between the values that are held at zero, it is the identity over the step.
        rank = int(np.max(np.flatnonzero((shrunk != 0) | (bends != 1 / step)), initial=0)) + 1
        self.is_thin = v.ndim == 2 and bool(inner.entrywise) and partial_svd.is_worthwhile(v.shape, 4 * rank)
        rows = slice(rank if self.is_thin else None)

        def pairs(each: Array, sign: int) -> Array:
            return each[..., rows, None] + sign * each[..., None, :]

        gaps, limit = pairs(values, -1), pairs(bends, 1) / 2
        gaps[np.abs(gaps) <= TIED * values[..., :1, None]] = 0.0
        self.symmetric = ratio(pairs(pulls, -1), gaps, limit)
        self.skew = ratio(pairs(pulls, 1), pairs(values, 1), limit)
        if convexify:
            self.symmetric = np.maximum(self.symmetric, 0.0)

    def hessian(self) -> Hessian:
        return Hessian(flat(np.mean(self.outside, axis=-1, keepdims=True), self.shape), product=self.product)

    def product(self, direction: Array) -> Array:
        change = direction.reshape(self.shape)
        out = (self._thin_image if self.is_thin else self._image)(change if self.is_tall else change.mT)
        return np.ravel(out if self.is_tall else out.mT)

    def _response(self, core: Array, mirrored: Array, sign: int = 1) -> Array:
        return (self.symmetric * (core + mirrored) + sign * self.skew * (core - mirrored)) / 2

    def _image(self, change: Array) -> Array:
        rotated = change @ self.right.mT
        core = self.left.mT @ rotated
        response, own = self._response(core, core.mT), np.arange(core.shape[-1])
        diagonal = core[..., own, own]
        response[..., own, own] = self.radial.apply(np.ravel(diagonal)).reshape(diagonal.shape)
        return (self.left @ response + (rotated - self.left @ core) * self.outside) @ self.right

    def _thin_image(self, change: Array) -> Array:
        """The identity over the step, corrected in the core's leading rows and columns."""
        left, right, rank, stiffness = self.left, self.right, len(self.skew), 1 / self.step
        rotated, own = change @ right[:rank].T, np.arange(rank)
        rows, columns = left[:, :rank].T @ change @ right.T, rotated.T @ left
        of_rows, of_columns = self._response(rows, columns), self._response(rows, columns, -1)
        of_rows[own, own] = self.radial.diagonal[:rank] * rows[own, own]
        of_rows -= stiffness * rows
        of_columns -= stiffness * columns
        of_columns[:, :rank] = 0.0
        outside = self.outside[:, :rank] - stiffness
        along_right = left @ (of_columns.T - columns.T * outside) + rotated * outside
        out = np.hstack([left[:, :rank], along_right]) @ np.vstack([of_rows @ right, right[:rank]])
        out += stiffness * change
        return out
