"""What every model lowers to, and all that a solver knows of it."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from vsmodel.arrays import Array, Shape, inner, varies
from vsmodel.atoms.base import Proximable
from vsmodel.errors import Span
from vsmodel.operators.affine import Affine
from vsmodel.problem.tape import SmoothTerm


@dataclass(eq=False)
class Term:
    """function(affine(x)). `key` names its multiplier; `span` is only ever handed to `fault`."""

    function: Proximable
    affine: Affine
    role: str
    key: str
    span: Span | None


@dataclass(eq=False)
class Block:
    """One unknown. `direct` is the sum of `terms`, which together have a prox."""

    name: str
    shape: Shape
    place: slice
    direct: Proximable | None = None
    terms: list[Term] = field(default_factory=list)

    @property
    def size(self) -> int:
        return self.place.stop - self.place.start

    @property
    def holds_g(self) -> bool:
        """Whether a direct term is the paper's g: declared weakly convex, or not convex."""
        return any(term.role == "weakly convex" or term.function.rho > 0 for term in self.terms)


@dataclass(eq=False)
class Problem:
    """constant + <linear, x> + smooth terms + each block's direct term + composite terms.

    A point x is one flat array, of which the blocks are views.
    """

    blocks: list[Block]
    smooth: list[SmoothTerm]
    composite: list[Term]
    linear: Array = None
    constant: float = 0.0

    @property
    def size(self) -> int:
        return self.blocks[-1].place.stop

    @cached_property
    def functions(self) -> list[Proximable]:
        return [b.direct for b in self.blocks if b.direct] + [term.function for term in self.composite]

    @cached_property
    def affine_maps(self) -> list[Affine]:
        """Of the smooth terms that have one, then of the composite terms."""
        losses = [term.affine for term in self.smooth if term.affine]
        return losses + [term.affine for term in self.composite]

    @cached_property
    def is_convex(self) -> bool:
        return all(term.is_convex for term in self.smooth) and all(f.rho == 0 for f in self.functions)

    @property
    def is_weakly_convex(self) -> bool:
        return all(function.rho < math.inf for function in self.functions)

    def split(self, x: Array) -> list[Array]:
        return [x[block.place].reshape(block.shape) for block in self.blocks]

    def join(self, parts: Sequence[Array]) -> Array:
        return np.concatenate([np.ravel(part) for part in parts])

    def smooth_value(self, x: Array, terms: Sequence[SmoothTerm] | None = None) -> float:
        parts = self.split(x)
        value = sum(term.at(parts).value for term in (self.smooth if terms is None else terms))
        return value if self.linear is None else value + inner(self.linear, x)

    def trial_value(self, x: Array, terms: Sequence[SmoothTerm]) -> float:
        """For line searches: the smooth value, but inf where no further step could be taken."""
        if not any(term.has_root for term in terms):
            return self.smooth_value(x, terms)
        value, gradient = self.smooth_gradient(x, terms)
        return value if np.isfinite(gradient).all() else math.inf

    def smooth_gradient(
        self, x: Array, terms: Sequence[SmoothTerm] | None = None, wanted: Collection[int] | None = None
    ) -> tuple[float, Array]:
        """The value and gradient of the linear part and `terms`, the gradient only for `wanted` blocks."""
        gradient = np.zeros(self.size) if self.linear is None else self.linear.copy()
        value = 0.0 if self.linear is None else inner(self.linear, x)
        parts, totals = self.split(x), self.split(gradient)
        for term in self.smooth if terms is None else terms:
            trace = term.at(parts)
            trace.pull(trace.slope, totals, wanted)
            value += trace.value
        return value, gradient

    def direct_value(self, x: Array) -> float:
        return sum(
            b.direct.value(part) for b, part in zip(self.blocks, self.split(x), strict=True) if b.direct
        )

    def objective(self, x: Array) -> float:
        """As written. Constraints count as zero; the certificate measures them."""
        parts = self.split(x)
        composite = sum(term.function.value(term.affine(parts)) for term in self.composite)
        return float(self.constant + self.smooth_value(x) + self.direct_value(x) + composite)

    def prox(self, x: Array, step: Array) -> Array:
        """Of the direct terms. Steps may differ by entry; a term that needs one step takes its smallest."""
        out = x.copy()
        for block, part in zip(self.blocks, self.split(out), strict=True):
            if block.direct:
                own = step if not varies(step) else step[block.place].reshape(block.shape)
                part[...] = block.direct.prox(part, own if block.direct.separable else float(np.min(own)))
        return out

    def project(self, x: Array) -> Array:
        """The nearest point that meets the direct constraints: the prox with no step."""
        return self.prox(x, 1e-300)

    def lipschitz(
        self, rows: Collection[int], columns: Collection[int], terms: Sequence[SmoothTerm]
    ) -> float:
        """A bound on how fast the gradient in the blocks `rows` changes with the blocks `columns`; inf
        if none.
        """
        total = 0.0
        for term in terms:
            if term.blocks.isdisjoint(rows) or term.blocks.isdisjoint(columns):
                continue
            if term.affine is None:
                return math.inf
            parts = term.affine.parts
            left, right = (
                math.hypot(*(parts[i].norm for i in side if i in parts)) for side in (rows, columns)
            )
            total += float(np.max(term.steepest)) * left * right if left * right else 0.0
        return total
