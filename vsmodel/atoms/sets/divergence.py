"""The relative entropy, as a function of both its arguments."""

from __future__ import annotations

import math

import numpy as np

from vsmodel.arrays import Array, Numbers, Shape, flat, ratio, rms, spread
from vsmodel.atoms.base import Hessian, Proximable
from vsmodel.atoms.conic import ConicProgram, Rows
from vsmodel.atoms.separable import box

# Keeps the value finite where rounding has left the second argument at zero, and the first above it.
SMALLEST = 1e-300
# The logarithm of the prox's ratio lies within this, and is found in so many steps at most.
WIDEST_LOGARITHM, MOST_STEPS = 300.0, 80


class RelativeEntropy(Proximable):
    """The sum of weight * a log(a / b), with a and b stacked on a first axis. Both are kept nonnegative."""

    has_conic_form = True
    # Some ten steps of the search, in the unit of `problem/costs.py`.
    prox_work = 3e7

    def __init__(self, weight: Numbers, shape: Shape) -> None:
        self.weight, self.shape, self.slope = weight, shape, rms(weight)

    @property
    def bounded(self) -> bool:
        return True

    def domain(self) -> Proximable:
        return box(0.0, math.inf)

    def values(self, z: Array) -> Array:
        a, b = np.maximum(z, SMALLEST)
        return self.weight * a * (np.log(a) - np.log(b))

    def value(self, z: Array) -> float:
        return float(np.sum(self.values(z)))

    def conic(self, program: ConicProgram, z: Rows, shape: Shape) -> None:
        is_first = np.arange(z.size) < z.size // 2
        bounds = program.relative_entropies(z.where(is_first), z.where(~is_first))
        program.add_cost(flat(self.weight, self.shape) * bounds)

    def _ratio(self, v: Array, gain: Array) -> Array:
        """r = a / b at the prox, where a = u - gain (log r + 1) and b = w + gain r."""
        u, w = v
        with np.errstate(all="ignore"):
            low = np.maximum(np.log(np.maximum(-w, 0.0) / gain), -WIDEST_LOGARITHM)
            high = np.clip(u / gain - 1, low, WIDEST_LOGARITHM)
            guess = np.clip(np.nan_to_num(np.log((np.abs(u) + gain) / (np.abs(w) + gain))), low, high)
            for _ in range(MOST_STEPS):
                r = np.exp(guess)
                excess = r * (w + gain * r) + gain * (guess + 1) - u
                low, high = np.where(excess < 0, guess, low), np.where(excess > 0, guess, high)
                step = excess / (r * (w + 2 * gain * r) + gain)
                is_done = (np.abs(step) <= 1e-9) | (high - low <= 1e-15)
                # Far above the root, Newton's steps on an exponential are short.
                is_good = is_done | ((guess - step > low) & (guess - step < high) & (np.abs(step) < 0.4))
                guess = np.where(is_good, np.clip(guess - step, low, high), (low + high) / 2)
                if np.all(is_done):
                    break
        return np.exp(guess)

    def prox(self, v: Array, step: Numbers) -> Array:
        gain = spread(step * self.weight, self.shape)
        r = self._ratio(v, np.maximum(gain, SMALLEST))
        a, b = v[0] - gain * (np.log(r) + 1), v[1] + gain * r
        # The larger of the two is free of cancellation.
        both = np.array([np.where(r < 1, r * b, a), np.where(r < 1, b, a / r)])
        return np.maximum(np.where(gain > 0, both * ((a > 0) | (v[1] > 0)), v), 0.0)

    def envelope_hessian(self, v: Array, step: Numbers, convexify: bool = False) -> Hessian:
        import scipy.sparse as sp

        gain, (a, b) = flat(step * self.weight, self.shape), self.prox(v, step).reshape(2, -1)
        r, steps, size = ratio(a, b), flat(step, self.shape), a.size
        is_pinned = np.where(gain > 0, b == 0, np.array([a, b]) == 0)
        entries = np.column_stack([np.ones(size), -r]).ravel()
        places = np.arange(2 * size).reshape(2, -1).T.ravel()
        vectors = sp.csc_array((entries, places, 2 * np.arange(size + 1)), (2 * size, size)).tocsr()
        coefficients = (b > 0) * ratio(gain, a + gain * (1 + r * r)) / steps
        return Hessian(np.ravel(is_pinned / steps), vectors, coefficients)
