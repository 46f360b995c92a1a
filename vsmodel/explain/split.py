"""The model in the paper's form f(x) + g(Ay) + H(x, y)."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vsmodel.analysis.graph import Linear, Node, Penalty
from vsmodel.analysis.terms import AtomPart, SmoothPart, joins_terms
from vsmodel.compiler import Compiled
from vsmodel.explain import expressions as ex
from vsmodel.explain.expressions import Expr
from vsmodel.explain.notation import Notation
from vsmodel.explain.pairs import through
from vsmodel.operators.stacked import Stacked
from vsmodel.problem.roles import convex_terms_on, smoothed_blocks
from vsmodel.problem.tape import SmoothTerm

ROLES = {"f": "convex", "g": "weakly convex", "H": "smooth"}


class Split:
    """The paper's methods bring their own division. For `auto` it is the one that vsapg would make."""

    def __init__(self, compiled: Compiled) -> None:
        self.compiled, self.problem = compiled, compiled.problem
        blocks, roles = self.problem.blocks, compiled.plan.roles
        self.nonsmooth = [*(term for block in blocks for term in block.terms), *self.problem.composite]
        self.ys = sorted({*smoothed_blocks(self.problem), *roles.get("y", ())})
        self.xs = [i for i in range(len(blocks)) if i not in self.ys]
        self.g = [term for term in self.nonsmooth if not set(term.affine.parts).isdisjoint(self.ys)]
        self.f = [term for term in self.nonsmooth if term not in self.g]
        self.smooth_f = roles["f"] if roles else convex_terms_on(self.problem, self.xs)
        self.coupling = [term for term in self.problem.smooth if term not in self.smooth_f]
        self.smooth = list(zip(compiled.model.terms.smooth, self.problem.smooth, strict=True))

    @cached_property
    def operator(self) -> Stacked | None:
        shapes = {i: self.problem.blocks[i].shape for i in self.ys}
        return Stacked([term.affine for term in self.g], shapes) if self.g else None

    @cached_property
    def constants(self) -> dict[str, float]:
        """Those that exist in this model. A Lipschitz constant without a global bound is infinite."""
        found = {}
        if self.operator:
            found = {"rho": max(term.function.rho for term in self.g), "norm_A": self.operator.norm}
        sides = {"L11": (self.xs, self.xs), "L12": (self.xs, self.ys), "L22": (self.ys, self.ys)}
        return found | {
            k: self.problem.lipschitz(a, b, self.coupling) for k, (a, b) in sides.items() if a and b
        }


@dataclass
class Entry:
    """One term of the objective, or one constraint."""

    letter: str
    declared: str
    expr: Expr
    treatment: str
    # Ay plus its offset, for a term of g.
    argument: Expr | None = None
    derivation: tuple[str, ...] = ()


def entries(split: Split, notation: Notation, most: int) -> tuple[list[Entry], int]:
    """The first `most` terms, and how many more there are."""
    terms = split.compiled.model.terms
    atoms, smooth, linear = deque(terms.atoms), deque(split.smooth), deque(terms.linear)
    found: list[Entry] = []
    for node, path in _leaves(split.compiled.model.objective):
        if len(found) == most:
            break
        # A term whose weight is zero was dropped, and matches nothing here.
        if linear and linear[0].node is node:
            found.append(Entry("H", linear.popleft().role, _weighted(node, path, notation), "linear"))
        elif smooth and smooth[0][0].node is node:
            found.append(_smooth_entry(split, *smooth.popleft(), _weighted(node, path, notation)))
        elif atoms and atoms[0].span is node.span and not node.affine:
            found.append(_atom_entry(split, atoms.popleft(), _weighted(node, path, notation), notation))
    while atoms and len(found) < most:
        part = atoms.popleft()
        written = notation.labels.as_written(part.span)
        if bound := split.compiled.model.bound_held_by(part):
            written = ex.make("text", f"{bound.name} bounds {part.span.text if part.span else 'it'}")
        found.append(_atom_entry(split, part, written, notation))
    return sorted(found, key=lambda entry: "fgH".index(entry.letter)), len(atoms) + len(smooth) + len(linear)


def _leaves(objective: Node | None) -> Iterator[tuple[Node, tuple[Linear, ...]]]:
    """In the order of `split_terms`, each with the linear maps above it, innermost first."""
    pending: list[tuple[Node, tuple[Linear, ...]]] = [(objective, ())] if objective else []
    while pending:
        node, path = pending.pop()
        if not joins_terms(node):
            yield node, path
        elif not isinstance(node, Linear):
            pending += [(operand, path) for operand in reversed(node.operands) if operand.variables]
        elif node.operator.diagonal is None or np.any(node.operator.diagonal):
            pending.append((node.operands[0], (node, *path)))


def _weighted(node: Node, path: tuple[Linear, ...], notation: Notation) -> Expr:
    expr = notation.written_out(node)
    for step in path:
        expr = through(step, expr, notation.labels)
    return ex.total(expr)


def _smooth_entry(split: Split, part: SmoothPart, term: SmoothTerm, expr: Expr) -> Entry:
    treatment = "differentiable and convex" if term.is_convex else "differentiable"
    if term in split.compiled.plan.roles.get("f", ()):
        treatment += "; taken by its prox"
    derivation = (s for node in part.node.walk() if isinstance(node, Penalty) for s in node.atom.derivation)
    letter = "f" if term in split.smooth_f else "H"
    return Entry(letter, part.role, expr, treatment, derivation=tuple(dict.fromkeys(derivation)))


def _atom_entry(split: Split, part: AtomPart, expr: Expr, notation: Notation) -> Entry:
    term = next(term for term in split.nonsmooth if term.function is part.function)
    rho = part.function.rho
    kind = "convex" if rho == 0 else f"ρ = {rho:.4g}" if rho < np.inf else "not weakly convex"
    kind = f"constraint, {kind}" if part.function.is_constraint else kind
    if term in split.compiled.plan.problem.composite:
        way = "composite, taken by its Moreau envelope"
    else:
        way = f"direct, in the prox of {split.problem.blocks[next(iter(term.affine.parts))].name}"
    scalar = part.function.innermost.entrywise
    derivation = tuple(scalar.atom.derivation) if scalar else ()
    argument = notation.value(part.argument) if term in split.g else None
    return Entry("g" if argument else "f", part.role, expr, f"{kind}; {way}", argument, derivation)
