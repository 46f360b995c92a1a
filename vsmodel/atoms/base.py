"""The two kinds of atom: a scalar formula, and a function of a whole array."""

from __future__ import annotations

import inspect
import math
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from vsmodel.arrays import Array, DenseOrSparse, Numbers, Shape, between, lowest
from vsmodel.atoms.conic import ConicProgram, Rows
from vsmodel.errors import ModelError, Span, fault

if TYPE_CHECKING:
    from vsmodel.atoms.group_penalty import GroupPenalty
    from vsmodel.atoms.separable import Separable

Params = tuple[Numbers, ...]
# One of a path's values, or a column of them.
Row = int | Array


class Range(NamedTuple):
    """What a parameter must be."""

    wording: str
    holds: Callable[[Numbers], Numbers]


NONNEGATIVE = Range("zero or more, never negative", lambda value: value >= 0)
POSITIVE = Range("positive", lambda value: value > 0)


class ScalarAtom:
    """A penalty on one number, as formulas over the words in `formula.py`.

    Each formula takes the atom's parameters last:

    value(t)                    the penalty
    prox(v, step)               the global minimiser of step * value(t) + (t - v)^2 / 2, for every step
    derivative(t)               the first derivative, away from the kinks
    curvature(t)                the second derivative, and inf at a kink
    rho()                       the weak-convexity modulus: 0 if convex, inf if there is none
    slope()                     the Lipschitz constant, inf if there is none
    local_minimisers(v, step)   nonconvex atoms only: a tuple with every local minimiser of the prox
                                problem, from which the prox within bounds is chosen

    A convex atom may also give `conic(program, t, weight)`, which adds weight * value(t) to a conic program.
    One whose derivative takes every value once may give `inverse_derivative(slope)`, which spares the
    certificate its prox.
    """

    name: str
    definition: str
    kind: str
    parameters: dict[str, Range] = {}
    # Even and nondecreasing in |t|, which is what the lifts need.
    even = True
    smooth = False
    # Whether it is two straight pieces, and where they meet.
    is_piecewise_linear, kink = False, 0.0
    # Where and how weak convexity fails, for error messages.
    why_not_weakly_convex = ""
    # Whether its least value is zero.
    is_nonnegative = True
    # False where ρ and the slope come from samples. `derivation` tells how a user's atom was analysed.
    rho_is_proved = True
    derivation: Sequence[str] = ()
    # A point well inside its domain, if zero is on the edge.
    interior = 0.0
    # Valid parameters for the tests that every atom inherits.
    example: tuple[float, ...] = ()

    value: Callable[..., Array]
    prox: Callable[..., Array]
    derivative: Callable[..., Array]
    curvature: Callable[..., Numbers]
    rho: Callable[..., Numbers]
    slope: Callable[..., Numbers]
    local_minimisers: Callable[..., tuple[Array, ...]]
    conic: Callable[..., None] | None = None
    inverse_derivative: Callable[..., Array] | None = None

    FORMULAS: ClassVar = ("value", "prox", "rho", "local_minimisers")

    def check(self, values: Sequence[Numbers]) -> None:
        for (name, allowed), value in zip(self.parameters.items(), values, strict=True):
            holds = allowed.holds(value)
            if not lowest(holds):
                bad = np.ravel(value)[np.argmin(holds)]
                raise fault(f"`{name}` of `{self.name}` must be {allowed.wording}; it is {bad:g}")

    def towards(
        self, params: Params, other: ScalarAtom, others: Params, shares: Array
    ) -> tuple[ScalarAtom, Callable[[Row], Params]] | None:
        """An atom, and its parameters at those shares of the way to another's."""
        if other is not self:
            return None
        return self, lambda row: tuple(
            between(a, b, shares[row]) for a, b in zip(params, others, strict=True)
        )

    def source(self) -> str:
        """The formulas as Python functions, for compiled kernels."""
        return _source_of(self)


@cache
def _source_of(atom: ScalarAtom) -> str:
    formulas = [getattr(atom, name) for name in atom.FORMULAS if hasattr(atom, name)]
    return "\n".join(textwrap.dedent(inspect.getsource(f)).replace("@staticmethod\n", "") for f in formulas)


@dataclass
class Hessian:
    """diag(diagonal) + vectors @ diag(coefficients) @ vectors.T on flattened arrays, or else `product`."""

    diagonal: Array
    vectors: DenseOrSparse | None = None
    coefficients: Array = field(default_factory=lambda: np.zeros(0))
    # Where it is given, `diagonal` is only an estimate.
    product: Callable[[Array], Array] | None = None

    def apply(self, direction: Array) -> Array:
        if self.product is not None:
            return self.product(direction)
        out = self.diagonal * direction
        if self.vectors is not None:
            out += self.vectors @ (self.coefficients * (self.vectors.T @ direction))
        return out


class Proximable:
    """A function of an array whose prox is known. A constraint's `value` is zero."""

    # The weak-convexity modulus: 0 if convex, inf if there is none.
    rho = 0.0
    # The size of a subgradient's entries, which sets scales; 0 for a constraint.
    slope = 0.0
    # Whether it is zero wherever it is finite.
    is_constraint = False
    # Whether it is a set around zero, from where no direction is better than another.
    surrounds_zero = False
    # Whether `prox` takes one step per entry.
    separable = False
    # Whether it is a function of singular values.
    is_spectral = False
    # Whether `prox` is only near the minimiser, so that a step may raise the objective a little.
    is_inexact = False
    # Whether `envelope_hessian` gives a matrix, and not only products.
    has_explicit_hessian = True
    has_conic_form = False
    # How far from zero its kinks lie, which limits the accuracy of its prox.
    offset: Numbers = 0.0
    # What its prox costs beyond a few passes over the array, in the unit of `problem/costs.py`.
    prox_work = 0.0
    # Its radius, if it is a ball of the l1 norm.
    l1_radius: float | None = None

    @property
    def slopes(self) -> Numbers:
        """`slope`, entry by entry."""
        return self.slope

    @property
    def bounded(self) -> bool:
        """Whether it is infinite somewhere, as a constraint or a penalty with bounds is."""
        return self.is_constraint

    @property
    def entrywise(self) -> Separable | None:
        """Itself, if it is a scalar atom of each entry."""
        return None

    @property
    def along_axes(self) -> tuple[Separable, tuple[int, ...]] | None:
        """A scalar atom and some axes, if it is that atom of the norms along them; no axes for each entry."""
        return (self.entrywise, ()) if self.entrywise else None

    @property
    def groupwise(self) -> GroupPenalty | None:
        """Itself on the flattened array, if it is a scalar atom of the norms of disjoint groups."""
        return None

    @property
    def on_symmetric(self) -> Proximable | None:
        """The function that it restricts to symmetric matrices, if it does that."""
        return None

    @property
    def innermost(self) -> Proximable:
        """The function that it lifts or rotates, or else itself."""
        return self

    @property
    def is_nonnegative(self) -> bool:
        return self.is_constraint

    @property
    def is_homogeneous(self) -> bool:
        """Whether it is plain that f(t x) = t f(x) for t > 0. Its conjugate is then zero or inf."""
        return False

    @property
    def of_singular_values(self) -> Proximable | None:
        """The function that it is of one matrix's singular values, if it is one."""
        return None

    @property
    def is_free(self) -> Array | bool:
        """The entries that it does not depend on."""
        return False

    def domain(self) -> Proximable | None:
        """The set where it is finite; None if that is everywhere."""
        return self if self.is_constraint else None

    def value(self, z: Array) -> float:
        return 0.0

    def prox(self, v: Array, step: Numbers) -> Array:
        raise NotImplementedError

    def subgradient(self, v: Array, nearest: Array, step: Numbers) -> Array:
        """At `nearest`, the prox of v: the gradient of the Moreau envelope at v."""
        gradient = v - nearest
        gradient /= step
        return gradient

    def dual_scale(self, y: Array) -> float:
        """A convex function's conjugate is finite at this multiple of y, from 0 to 1. Zero claims nothing."""
        return 0.0

    def conic(self, program: ConicProgram, z: Rows, shape: Shape) -> None:
        """Adds the function of z, an array of that shape laid flat, to a conic program."""
        raise NotImplementedError

    def envelope_hessian(self, v: Array, step: Numbers, convexify: bool = False) -> Hessian:
        """A generalised Hessian of the Moreau envelope at v. `convexify` drops negative curvature."""
        raise NotImplementedError

    def envelope(self, v: Array, step: Numbers) -> tuple[float, Array]:
        """The Moreau envelope's value and gradient, for steps below 1 / rho."""
        nearest = self.prox(v, step)
        gradient = (v - nearest) / step
        return self.value(nearest) + float(np.sum(step * gradient**2)) / 2, gradient

    def envelope_gradient(self, v: Array, step: float) -> Array:
        return (v - self.prox(v, step)) * (1 / step)

    def dilated(self, factor: float) -> Proximable:
        """The same shape of penalty with its slope at zero times `factor`: the path of continuation."""
        return self

    def tracking(self, start: Array) -> Proximable | None:
        """A stand-in for one run from `start`, if there is one whose prox is cheap but inexact.

        Each prox goes on from the last, so it becomes exact as its argument comes to rest.
        """
        return None

    def towards(self, other: Proximable, shares: Array) -> Callable[[Row], Proximable] | None:
        """By row, with weights and parameters that share of the way to those of the term lowered again."""
        return None

    def on_support(self, x: Array) -> Proximable:
        """A convex stand-in that keeps x's zeros and has the same slopes elsewhere, if there is one."""
        return self

    def majoriser(self, z: Array) -> Proximable | None:
        """A convex function that, plus a constant, lies above it and touches it at z. None if it has none."""
        return None

    def snapped(self, z: Array) -> Array:
        """z, or the foot of a jump that it misses by no more than a polish can."""
        return z

    def largest_safe_step(self) -> float:
        """Half the step at which the prox stops being single-valued."""
        return 0.5 / self.rho if 0 < self.rho < math.inf else math.inf


def not_weakly_convex(function: Proximable, span: Span | None, consequence: str) -> ModelError:
    """The fault for a term that needs weak convexity, with its atom's reason if there is one."""
    scalar = function.innermost.entrywise
    reason = scalar.atom.why_not_weakly_convex if scalar else ""
    subject = f"`{span.text}`" if span else "this term"
    hint = (
        "`mcp`, `scad` and `logsum` are the nearest weakly convex penalties; without a role, this term works "
        "with the method auto, and directly on one unknown with palm too"
    )
    return fault(
        f"{subject} is not weakly convex{f' ({reason})' if reason else ''}, {consequence}", hint, span
    )
