"""Splits an objective into smooth terms and atoms of affine expressions."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from vsmodel.analysis.graph import (
    Add,
    Constant,
    Divergence,
    Extreme,
    Linear,
    Node,
    Norms,
    Opaque,
    Penalty,
    SingularValues,
    SortedSum,
)
from vsmodel.arrays import Numbers, collapse, highest, is_present, lowest, spread, varies, weighted_sum
from vsmodel.atoms.base import Proximable
from vsmodel.atoms.complex_matrices import Doubled, of_real_form
from vsmodel.atoms.lifts import Grouped, Spectral
from vsmodel.atoms.registry import ATOMS
from vsmodel.atoms.separable import Separable
from vsmodel.atoms.sets.divergence import RelativeEntropy
from vsmodel.atoms.sets.extremes import Largest
from vsmodel.atoms.sets.ordered import Ordered
from vsmodel.errors import Diagnostic, ModelError, Span, fault
from vsmodel.operators.pairs import RealForm
from vsmodel.operators.selection import Total


@dataclass
class SmoothPart:
    """sum(weight * node), where the node is smooth, or affine."""

    node: Node
    weight: Numbers
    role: str


@dataclass
class AtomPart:
    """function(argument), where the argument is affine."""

    function: Proximable
    argument: Node
    role: str
    span: Span | None


@dataclass
class Terms:
    constant: float = 0.0
    linear: list[SmoothPart] = field(default_factory=list)
    smooth: list[SmoothPart] = field(default_factory=list)
    atoms: list[AtomPart] = field(default_factory=list)


def split_terms(objective: Node, maximizes: bool = False) -> Terms:
    """Pushes weights down through sums and linear maps until they meet something nonlinear."""
    terms = Terms()
    diagnostics: list[Diagnostic] = []
    # Each entry also has the place where its weight last changed sign.
    pending: list[tuple[Node, Numbers, str, Span | None]] = [(objective, 1.0, "", None)]
    while pending:
        node, weight, role, negated = pending.pop()
        if isinstance(node, Add) and joins_terms(node):
            for operand in reversed(node.operands):
                if isinstance(operand, Constant):
                    terms.constant += weighted_sum(weight, spread(operand.array, node.shape))
                else:
                    pending.append((operand, weight, role, negated))
        elif isinstance(node, Linear) and joins_terms(node):
            pulled = pull_back(node, weight)
            flipped = lowest(pulled) < 0 <= lowest(weight)
            kept_role = node.role if node.role and lowest(weight) > 0 else role
            pending.append((node.operands[0], pulled, kept_role, node.span if flipped else negated))
        else:
            try:
                if lowest(weight) < 0 and is_atom(node):
                    raise _negated_kink(node, lowest(weight), negated, maximizes)
                _add_term(terms, node, weight, role)
            except ModelError as error:
                diagnostics += error.diagnostics
    if diagnostics:
        raise ModelError(diagnostics)
    return terms


def joins_terms(node: Node) -> bool:
    """Whether the objective is split further here. What picks entries of a large product stays with it."""
    if node.affine or not isinstance(node, Add | Linear):
        return False
    if isinstance(node, Add):
        return not node.has_sparse_constant
    keeps_weights_small = node.operator.diagonal is not None or isinstance(node.operator, Total)
    return keeps_weights_small or not (node.operands[0].holds_large_product and is_smooth(node))


def pull_back(node: Linear, weight: Numbers) -> Numbers:
    if node.operator.diagonal is not None:
        return node.operator.diagonal * weight
    if isinstance(node.operator, Total) and not varies(weight):
        return weight
    if isinstance(node.operator, Total) and node.operands[0].holds_large_product:
        return np.expand_dims(spread(weight, node.shape), node.operator.axes)
    node.operands[0].require_formable()
    return collapse(node.operator.adjoint(spread(weight, node.shape)))


def _negated_kink(node: Node, weight: float, negated: Span | None, maximizes: bool) -> ModelError:
    if maximizes:
        hint = "under `maximize` a penalty is subtracted, and `min` and `entr` are added"
        return fault(f"`{node.label}` is nonsmooth, and cannot be maximised with this sign", hint, node.span)
    hint = "a negated kink is not weakly convex; for a concave penalty use `mcp`, `scad` or `logsum`"
    return fault(
        f"`{node.label}` is nonsmooth and has a negative weight ({weight:g})", hint, negated or node.span
    )


def _add_term(terms: Terms, node: Node, weight: Numbers, role: str) -> None:
    if not math.isfinite(highest(weight) - lowest(weight)):
        raise fault(f"the weight of `{node.label}` is too large for a float", None, node.span)
    if isinstance(node, Constant):
        terms.constant += float(node.array)
    elif node.affine:
        terms.linear.append(SmoothPart(node, weight, role))
    elif is_atom(node):
        function, argument = atom_of(node, weight if is_present(weight) else 1.0)
        if is_present(weight):
            terms.atoms.append(AtomPart(function, argument, role, node.span))
    else:
        require_smooth(node, "so it cannot be used inside another function")
        if is_present(weight):
            terms.smooth.append(SmoothPart(node, weight, role))


def is_atom(node: Node) -> bool:
    if isinstance(node, Penalty) and node.atom.smooth:
        return isinstance(_peel_weights(node.operands[0])[1], Norms | SingularValues)
    return isinstance(node, Penalty | Norms | SingularValues | Extreme | SortedSum | Divergence)


def atom_of(node: Node, weight: Numbers) -> tuple[Proximable, Node]:
    if isinstance(node, Divergence):
        return RelativeEntropy(weight, node.shape), node.operands[0]
    if isinstance(node, Extreme):
        inner = node.operands[0]
        return lifted(Largest(float(weight), inner.size, node.absolute), inner, node.absolute, node)
    if isinstance(node, SortedSum):
        return lifted(Ordered(weight * node.weights, node.absolute), node.operands[0], node.absolute, node)
    if isinstance(node, Penalty) and highest(node.bounds[0]) > -math.inf:
        function = Separable(node.atom, node.params, weight).with_bounds(*node.bounds)
        return function, require_affine(node.operands[0], node)
    atom, params, inner = (
        (node.atom, node.params, node.operands[0])
        if isinstance(node, Penalty)
        else (ATOMS["norm1"], (), node)
    )
    factor, lift = _peel_weights(inner)
    if not (isinstance(lift, Norms | SingularValues) and atom.even):
        return lifted(Separable(atom, params, weight), inner, atom.even, node)
    weight, factor = collapse(weight * (factor != 0)), collapse(np.where(factor != 0, np.abs(factor), 1.0))
    function = Separable(atom, params, weight, factor)
    if isinstance(lift, SingularValues) and any(varies(n) and np.ptp(n, -1).any() for n in function.numbers):
        return _weighted_spectral(function, lift, node), require_affine(lift.operands[0], node)
    return lifted(function, lift, True, node)


def _weighted_spectral(function: Separable, lift: SingularValues, node: Node) -> Proximable:
    """Shrinking each singular value alone is the prox only if it keeps them in order."""
    probes = np.geomspace(1e-6, 1e6, 49).reshape(-1, *[1] * len(lift.shape))
    costs = function.weight * function.atom.value(function.scale * probes, *function.params)
    increments = np.diff(costs, axis=0, prepend=0.0)
    if np.any(np.diff(increments, axis=-1) < -1e-12 * highest(costs)):
        message = (
            "weights on singular values must not decrease from the largest singular value to the smallest"
        )
        raise fault(
            message, "use one weight, or `mcp(svals(X), lam, gamma)` to spare the large ones", node.span
        )
    return _spectral(function, lift, weighted=True)


def _peel_weights(node: Node) -> tuple[Numbers, Node]:
    factor: Numbers = 1.0
    while isinstance(node, Linear) and node.operator.diagonal is not None and not node.affine:
        factor, node = factor * node.operator.diagonal, node.operands[0]
    return factor, node


def lifted(function: Proximable, inner: Node, even: bool, owner: Node) -> tuple[Proximable, Node]:
    """The function, lifted through `norms` or `svals` if `inner` is one, and its affine argument."""
    if not isinstance(inner, Norms | SingularValues):
        return function, require_affine(inner, owner)
    if not even:
        message = (
            f"`{owner.label}` is not an even penalty, so it cannot take `norms`, `svals` or a complex value"
        )
        raise fault(
            message, "the lifts work with `norm1`, `mcp`, `scad`, `logsum`, `huber` and the like", owner.span
        )
    argument = require_affine(inner.operands[0], owner)
    if isinstance(inner, Norms):
        return Grouped(function, inner.groups), argument
    return _spectral(function, inner), argument


def _spectral(function: Proximable, values: SingularValues, weighted: bool = False) -> Proximable:
    shape = values.operands[0].shape
    if not values.of_pair:
        return Spectral(function, shape, weighted)
    return of_real_form(Spectral(Doubled(function), RealForm(shape[1:]).out_shape, weighted), shape[1:])


def require_affine(argument: Node, owner: Node) -> Node:
    if argument.affine:
        return argument
    culprit = next(node for node in argument.walk() if not node.affine)
    _refuse_opaque(culprit)
    hint = (
        "give the nonlinear part its own unknown v, and tie them with a smooth term: "
        f"mu * sum_squares(v - {culprit.label}); or use a smooth loss such as `huber`"
    )
    message = f"the argument of `{owner.label}` must be affine in the unknowns, but `{culprit.label}` is not"
    raise fault(message, owner.remedy or hint, culprit.span)


def _is_rough(node: Node) -> bool:
    if isinstance(node, Penalty):
        return not node.atom.smooth
    return isinstance(node, (Norms, SingularValues, Extreme, SortedSum, Divergence, Opaque))


def is_smooth(node: Node) -> bool:
    return not any(map(_is_rough, node.walk()))


def require_smooth(node: Node, consequence: str) -> None:
    if part := next(filter(_is_rough, node.walk()), None):
        _refuse_opaque(part)
        hint = (
            "a nonsmooth function can be a term with a constant weight, part of a formula of one affine "
            "expression, or convex inside a rising convex function; `huber` is a smooth stand-in"
        )
        raise fault(f"`{part.label}` is not smooth, {consequence}", part.remedy or hint, part.span)


def _refuse_opaque(node: Node) -> None:
    if isinstance(node, Opaque):
        raise fault(f"`{node.label}` cannot be optimised as it stands", node.hint, node.span)
