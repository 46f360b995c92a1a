"""What every model lowers to, and all that a solver knows of it."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from vsmodel.arrays import Array, DenseOrSparse, Numbers, Shape, dense, flat, inner, is_sparse, lowest, varies
from vsmodel.atoms.base import Proximable
from vsmodel.atoms.group_penalty import GroupPenalty, join_groups
from vsmodel.atoms.separable import Separable, concatenate
from vsmodel.errors import Span
from vsmodel.operators.affine import Affine
from vsmodel.operators.algebra import Scale, matrix_sum
from vsmodel.operators.base import diagonal_matrix
from vsmodel.operators.matrix import SMALL_MATRIX
from vsmodel.operators.stacked import Stacked
from vsmodel.operators.systems import is_semidefinite
from vsmodel.problem import costs
from vsmodel.problem.design import Design, design_of
from vsmodel.problem.tape import SmoothTerm, Trace

# The shares that are tried for a ridge. The first serves a rounded covariance matrix, and 1 always suffices.
CONVEXIFYING = 1e-5, 1e-3, 0.03, 0.25

Found = TypeVar("Found")


@dataclass(eq=False)
class Term:
    """function(affine(x)). `key` names its multiplier; `span` is only ever handed to `fault`."""

    function: Proximable
    affine: Affine
    role: str
    key: str
    span: Span | None
    # Whether the argument is the two parts of a complex array, as its multiplier then is.
    is_pair: bool = False

    def argument(self, parts: Sequence[Array]) -> Array:
        """Where the function may jump, rounding is cleared away as it is in reports."""
        z = self.affine(parts)
        if self.function.rho < math.inf:
            return z
        return self.function.snapped(np.where(self.affine.is_noise(z, parts), 0.0, z))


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
    def entrywise(self) -> Separable | None:
        """The direct term if it is a scalar atom of each entry. No direct term is the zero atom."""
        return self.direct.entrywise if self.direct else Separable()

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
    linear: Array | None = None
    constant: float = 0.0
    # Shared with the variants that `replace` makes, which have the same maps.
    _matrices: dict[Affine, DenseOrSparse] = field(default_factory=dict, repr=False)
    _hessians: dict[SmoothTerm, DenseOrSparse] = field(default_factory=dict, repr=False)

    @cached_property
    def _found(self) -> dict[object, Any]:
        return {}

    @property
    def size(self) -> int:
        return self.blocks[-1].place.stop

    @cached_property
    def functions(self) -> list[Proximable]:
        return [b.direct for b in self.blocks if b.direct] + [term.function for term in self.composite]

    @cached_property
    def affine_maps(self) -> list[Affine]:
        """Those inside the smooth terms, then those of the composite terms."""
        inside = [affine for term in self.smooth for affine in term.maps.values()]
        return inside + [term.affine for term in self.composite]

    @cached_property
    def identities(self) -> list[Affine]:
        """Each block as an affine map."""
        return [Affine({i: Scale(1.0, block.shape)}, 0.0, block.shape) for i, block in enumerate(self.blocks)]

    @cached_property
    def constraints(self) -> list[Term]:
        """The composite terms that restrict their argument."""
        return [term for term in self.composite if term.function.bounded]

    @cached_property
    def hard_terms(self) -> list[Term]:
        """The composite terms that are not weakly convex, and so have no smooth envelope."""
        return [term for term in self.composite if term.function.rho == math.inf]

    @cached_property
    def has_convex_loss(self) -> bool:
        """Whether the smooth terms are convex: each by itself, or the quadratic ones in their sum."""
        doubtful = [term for term in self.smooth if not term.is_convex]
        if not all(term.is_quadratic for term in doubtful):
            return False
        return not doubtful or (self.can_form_hessian and is_semidefinite(self.quadratic_hessian))

    @property
    def can_form_hessian(self) -> bool:
        """Whether it can be held as one matrix and factored, with no low-rank part kept aside."""
        work = self.least_factorisation
        return self.affords(costs.AFFORDABLE) and (not work.long_rows or work.dense <= costs.AFFORDABLE)

    @cached_property
    def quadratic_hessian(self) -> DenseOrSparse:
        """Of all quadratic terms together. There must be one."""
        return matrix_sum([self.hessian_of(term) for term in self.smooth if term.is_quadratic])

    @cached_property
    def convexifying_ridge(self) -> tuple[float, Array]:
        """The least share of its rows' sums that makes the quadratic Hessian semidefinite, and that ridge."""
        hessian = self.quadratic_hessian
        # The sums are taken in the units that make the diagonal one, where it is not zero.
        entries = abs(hessian)
        units = np.sqrt(np.where(entries.diagonal() > 0, entries.diagonal(), entries.sum(axis=1)))
        sums = units * (entries @ (1 / np.where(units > 0, units, 1.0)))
        fitting = (
            s for s in CONVEXIFYING if is_semidefinite(matrix_sum([hessian, diagonal_matrix(s * sums)]))
        )
        share = next(fitting, 1.0)
        return share, share * sums

    @cached_property
    def is_convex(self) -> bool:
        return all(f.rho == 0 for f in self.functions) and self.has_convex_loss

    @cached_property
    def is_nonnegative(self) -> bool:
        """Whether it is plain that no term is ever negative."""
        squares = all(term.is_square and lowest(term.weight) >= 0 for term in self.smooth)
        return self.linear is None and squares and all(function.is_nonnegative for function in self.functions)

    @cached_property
    def separable_penalty(self) -> Separable | None:
        """The direct terms as one function of x, if they are entrywise uses of one atom."""
        functions = [block.entrywise for block in self.blocks]
        found = [function for function in functions if function]
        return concatenate(found, [b.shape for b in self.blocks]) if len(found) == len(functions) else None

    @cached_property
    def sparsity_penalty(self) -> Separable | GroupPenalty | None:
        """The direct terms as one function of x, if they act on single entries or on disjoint groups."""
        if all(block.entrywise for block in self.blocks):
            return self.separable_penalty
        return join_groups([block.direct for block in self.blocks], [block.shape for block in self.blocks])

    @cached_property
    def design(self) -> Design | None:
        """The smooth terms as losses of a matrix's columns, if those are at hand."""
        return design_of(self.smooth, [block.place for block in self.blocks])

    @cached_property
    def least_curvatures(self) -> list[Numbers]:
        """For each block, the diagonal that its squared distances add to the Hessian."""
        curvatures: list[Numbers] = [0.0] * len(self.blocks)
        for term in self.smooth:
            if found := term.squared_distance:
                curvatures[found[0]] = curvatures[found[0]] + found[1]
        return curvatures

    @cached_property
    def least_factorisation(self) -> costs.Factorisation:
        return costs.factorisation_work(self, measured=False)

    @cached_property
    def measured_factorisation(self) -> costs.Factorisation:
        return costs.factorisation_work(self, measured=True)

    @property
    def is_weakly_convex(self) -> bool:
        return all(function.rho < math.inf for function in self.functions)

    def remembered(self, find: Callable[[Problem], Found]) -> Found:
        """For an engine's analysis of the structure, which both its cost and its iterates need."""
        if find not in self._found:
            self._found[find] = find(self)
        return self._found[find]  # type: ignore[no-any-return]

    def affords(self, work: float) -> bool:
        """Whether its Hessian can be factored with that much work."""
        return self.least_factorisation.least <= work and self.measured_factorisation.least <= work

    def with_direct(self, functions: Sequence[Proximable | None]) -> Problem:
        """The same problem with other direct terms."""
        blocks = [replace(block, direct=f) for block, f in zip(self.blocks, functions, strict=True)]
        return replace(self, blocks=blocks)

    def on_support(self, x: Array) -> Problem:
        """With each term like l0 replaced by a weakly convex one that keeps x's zeros, where there is one."""
        if self.is_weakly_convex:
            return self
        pairs = zip((block.direct for block in self.blocks), self.split(x), strict=True)
        local = self.with_direct([f.on_support(part) if f and f.rho == math.inf else f for f, part in pairs])
        models = {}
        for term in self.hard_terms:
            z = term.argument(self.split(x))
            near = term.function.on_support(z) if term.function.surrounds_zero else term.function.majoriser(z)
            models[term] = replace(term, function=near or term.function)
        return replace(local, composite=[models.get(t, t) for t in self.composite]) if models else local

    def matrix_of(self, affine: Affine) -> DenseOrSparse:
        """The linear part, on the whole of x. It is sparse by rows if it is thin, and not tiny."""
        if affine not in self._matrices:
            only, small = affine.only_part(), affine.size * self.size <= SMALL_MATRIX
            if small and only and only[1].diagonal is not None:
                matrix = np.zeros((affine.size, self.size))
                np.fill_diagonal(matrix[:, self.blocks[only[0]].place], flat(only[1].diagonal, affine.shape))
            else:
                matrix = Stacked([affine], {i: block.shape for i, block in enumerate(self.blocks)}).matrix()
            keep_sparse = is_sparse(matrix) and not small and costs.map_width(affine) <= self.size / 2
            self._matrices[affine] = matrix.tocsr() if keep_sparse else dense(matrix)  # type: ignore[attr-defined]
        return self._matrices[affine]

    def hessian_of(self, term: SmoothTerm) -> DenseOrSparse:
        """Of a quadratic term."""
        if term not in self._hessians:
            self._hessians[term] = term.at(self.split(np.zeros(self.size))).hessian(self.matrix_of)
        return self._hessians[term]

    def hessian_times(self, trace: Trace, direction: Array, convexify: bool = False) -> Array:
        """A quadratic form's matrix is used once it has been formed, which spares the tape's many calls."""
        if not (convexify or trace.term.outer) and trace.term in self._hessians:
            return self._hessians[trace.term] @ direction
        out = np.zeros(self.size)
        trace.add_hessian_product(self.split(direction), self.split(out), convexify)
        return out

    def split(self, x: Array) -> list[Array]:
        return [x[block.place].reshape(block.shape) for block in self.blocks]

    def join(self, parts: Sequence[Array]) -> Array:
        return np.concatenate([np.ravel(part) for part in parts])

    def holds_data(self) -> bool:
        """Whether a map multiplies by the user's data, whose conditioning may be anything."""
        return any(op.holds_data for affine in self.affine_maps for op in affine.parts.values())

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
            trace.add_adjoint(trace.slope, totals, wanted)
            value += trace.value
        return value, gradient

    def direct_value(self, x: Array) -> float:
        return sum(
            b.direct.value(part) for b, part in zip(self.blocks, self.split(x), strict=True) if b.direct
        )

    def objective(self, x: Array) -> float:
        """As written. Constraints count as zero; the certificate measures them."""
        parts = self.split(x)
        composite = sum(term.function.value(term.argument(parts)) for term in self.composite)
        return float(self.constant + self.smooth_value(x) + self.direct_value(x) + composite)

    def prox(self, x: Array, step: Numbers) -> Array:
        """Of the direct terms. Steps may differ by entry; a term that needs one step takes its smallest."""
        out = x.copy()
        for block, part in zip(self.blocks, self.split(out), strict=True):
            if block.direct:
                own = step if not varies(step) else step[block.place].reshape(block.shape)
                part[...] = block.direct.prox(part, own if block.direct.separable else float(np.min(own)))
        return out

    def project(self, x: Array) -> Array:
        """The nearest point that meets the direct constraints: the prox with no step."""
        is_unbounded = all(block.entrywise and block.entrywise.is_even for block in self.blocks)
        return x.copy() if is_unbounded else self.prox(x, 1e-300)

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
