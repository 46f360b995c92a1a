"""Gathers the split, gradients, constants, method and guarantee into one document."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from vsmodel.compiler import Compiled
from vsmodel.explain.assumptions import Assumption, assumptions, guarantee, is_covered
from vsmodel.explain.bound import Bound, Rate, bound
from vsmodel.explain.expressions import Expr
from vsmodel.explain.labels import shape_of
from vsmodel.explain.markup import Line, Math, Sections, as_latex, as_markdown, as_text, math_name
from vsmodel.explain.notation import Notation
from vsmodel.explain.printing import Printer
from vsmodel.explain.split import ROLES, Entry, Split, entries
from vsmodel.solvers.methods import DEFAULT_TOL, METHODS

MOST_TERMS = 40
VERDICTS = {True: "Holds", False: "Fails", None: "Not proved"}
CONSTANTS = {
    "rho": (Math("ρ =", r"\rho ="), "the weak-convexity modulus of g"),
    "norm_A": (Math("‖A‖ ≤", r"\|A\| \leq"), "the spectral norm"),
    "L11": (Math("L11 =", "L_{11} ="), "how fast the gradient of H in x can change with x"),
    "L12": (Math("L12 =", "L_{12} ="), "how fast the gradient of H in x can change with y"),
    "L22": (Math("L22 =", "L_{22} ="), "how fast the gradient of H in y can change with y"),
}


class Explanation(str):
    """The plain text. `latex` is a fragment that needs amsmath, and `facts` the same content as JSON data."""

    latex: str
    facts: dict[str, Any]
    _markdown: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_markdown_(self) -> str:
        return self._markdown

    def _repr_latex_(self) -> str:
        return self.latex


def explain(compiled: Compiled) -> Explanation:
    with np.errstate(all="ignore"):
        split, notation = Split(compiled), Notation(compiled.model)
        terms, left_out = entries(split, notation, MOST_TERMS)
        gradients = _gradients(split, notation)
        found = assumptions(split)
        known = bound(split) if is_covered(split, found) else None
    tol = compiled.options.get("tol") or DEFAULT_TOL
    roots = [expr for entry in terms for expr in (entry.expr, entry.argument) if expr]
    roots += [expr for by_unknown in gradients.values() for expr in by_unknown.values()]
    show = Printer(roots, compiled.model.evaluator.names)
    conclusions = guarantee(split, found)
    sections: Sections = {
        "Unknowns": _unknowns(split),
        "Terms": _terms(terms, left_out, show, compiled.model.maximizes),
        "Gradient": _gradient_lines(gradients, show),
        "Where": _definitions(show, notation),
        "Constants": _constants(split),
        "Method": _method(split),
        "Assumptions of the paper (Long, Zeng, Li, Dao and Peng, 2025)": list(map(_verdict, found)),
        "Guarantee": [Line([sentence]) for sentence in conclusions],
        "Iteration bound": _bound_lines(known, tol) if known else [],
    }
    sections = {title: lines for title, lines in sections.items() if lines}
    explanation = Explanation(as_text(sections))
    explanation.latex, explanation._markdown = as_latex(sections), as_markdown(sections)
    explanation.facts = {
        "variables": {name: list(node.shape) for name, node in compiled.model.declared.items()},
        "maximized": compiled.model.maximizes,
        "terms": [
            {
                "part": t.letter,
                "text": show(t.expr).text,
                "declared": t.declared or None,
                "treatment": t.treatment,
            }
            for t in terms
        ],
        "definitions": {name: shown.text for name, shown in show.definitions.items()},
        "gradient": {
            part: {name: show(e).text for name, e in own.items()} for part, own in gradients.items()
        },
        "constants": {name: float(v) if math.isfinite(v) else None for name, v in split.constants.items()},
        "method": compiled.method,
        "assumptions": [assumption._asdict() for assumption in found],
        "guarantee": conclusions,
        "covered": known is not None,
        "bound": _bound_facts(known, tol) if isinstance(known, Bound) else None,
    }
    return explanation


def _gradients(split: Split, notation: Notation) -> dict[str, dict[str, Expr]]:
    in_f = {part.node for part, term in split.smooth if term in split.smooth_f}
    in_h = {part.node for part, term in split.smooth if term not in split.smooth_f}

    def belongs_to_f(node: Any, role: str) -> bool:
        return node in in_f and (role == "convex" or node not in in_h)

    found = {
        "f": notation.gradient(belongs_to_f),
        "H": notation.gradient(
            lambda node, role: node.affine or (node in in_h and not belongs_to_f(node, role))
        ),
    }
    return {part: by_unknown for part, by_unknown in found.items() if by_unknown}


def _unknowns(split: Split) -> list[Line]:
    lines = []
    for i, (name, node) in enumerate(split.compiled.model.declared.items()):
        kind = "complex " * node.is_complex
        size = f"{' × '.join(map(str, node.shape))} {kind}entries" if node.shape else f"a {kind}scalar"
        size += ", symmetric" * split.compiled.model.variables[i].is_symmetric
        side = "y" if i in split.ys else "x"
        lines.append(Line([Math(name, math_name(name)), f": {size}, in the paper's {side}"]))
    for added in split.compiled.model.bounds:
        purpose = f": added as a bound for `{added.span.text}`" if added.span else ": added as a bound"
        lines.append(Line([Math(added.name, math_name(added.name)), purpose]))
    return lines


def _terms(terms: list[Entry], left_out: int, show: Printer, maximizes: bool) -> list[Line]:
    form = Math("f(x) + g(Ay) + H(x, y)", "f(x) + g(Ay) + H(x, y)")
    lines = [Line(["The paper's form is ", form, "."])]
    if maximizes:
        lines.append(Line(["The model says maximize, so all that follows is about minimising its negation."]))
    for term in terms:
        origin = f"declared {term.declared}" if term.declared else "inferred"
        moved = f", but part of {term.letter} here" if term.declared not in ("", ROLES[term.letter]) else ""
        lines.append(Line([Math(term.letter, term.letter), ": ", show(term.expr)]))
        lines.append(Line([f"{origin}{moved}; {term.treatment}"], 1))
        if term.argument:
            lines.append(Line([Math("Ay", "Ay"), ": ", show(term.argument)], 1))
        lines += [Line([sentence], 1) for sentence in term.derivation]
    return [*lines, Line([f"and {left_out:,} more terms"])] if left_out else lines


def _gradient_lines(gradients: dict[str, dict[str, Expr]], show: Printer) -> list[Line]:
    lines = []
    for part, by_unknown in gradients.items():
        lines.append(Line(["of H:" if part == "H" else "of the smooth terms in f:"]))
        for name, expr in by_unknown.items():
            text, latex = show(expr)
            lines.append(Line([Math(f"∇{name} = {text}", rf"\nabla_{{{math_name(name)}}} = {latex}")], 1))
    return lines or [Line(["There is no smooth term."])]


def _definitions(show: Printer, notation: Notation) -> list[Line]:
    constants = [
        Line([Math(name, math_name(name)), f" is a constant array of shape {shape_of(value)}"])
        for name, value in notation.labels.unnamed.items()
    ]
    return constants + [
        Line([Math(f"{name} = {text}", f"{math_name(name)} = {latex}")])
        for name, (text, latex) in show.definitions.items()
    ]


def _constants(split: Split) -> list[Line]:
    lines = []
    for name, value in split.constants.items():
        symbol, meaning = CONSTANTS[name]
        if name[0] == "L" and value == math.inf:
            meaning = "no global bound was found" + ("" if name == "L12" else ", so steps use backtracking")
        lines.append(Line([symbol, f" {value:.6g}: {meaning}".replace(" inf:", " ∞:")]))
    return lines


def _method(split: Split) -> list[Line]:
    compiled = split.compiled
    shown = dict.fromkeys(CONSTANTS, 0.0) | split.constants
    shown["rho_used"] = shown["rho"]
    settings = [
        f"{name} = {value:.6g}" if value < math.inf else f"{name} = ∞"
        for name, value in compiled.plan.constants.items()
        if isinstance(value, int | float) and value != shown.get(name)
    ]
    sentences = [f"{compiled.method}: {METHODS[compiled.method].summary}.", *compiled.plan.reasons]
    sentences += [f"In use: {', '.join(settings)}."] if settings else []
    return [Line([sentence]) for sentence in (*sentences, *(f"Warning: {w}." for w in compiled.warnings))]


def _verdict(assumption: Assumption) -> Line:
    reason = f" ({assumption.reason})" if assumption.reason else ""
    return Line([f"{VERDICTS[assumption.holds]}: {assumption.statement}{reason}."])


def _bound_lines(known: Bound | str, tol: float) -> list[Line]:
    if isinstance(known, str):
        return [Line([f"None can be given, because {known}."])]

    def promise(subject: str, rate: Rate) -> list[Line]:
        constant, power, count = f"{rate.constant:.4g}", f"{rate.exponent:.3g}", rate.iterations(tol)
        formula = Math(f"{constant} k^-{power}", rf"\text{{{constant}}}\, k^{{-{power}}}")
        within = f"{count:.3g}" if count < math.inf else "more than 1e+308"
        return [
            Line([subject]),
            Line(["at most ", formula, f", which is {tol:g} after {within} iterations."], 1),
        ]

    lines = promise(
        "The least `stationarity` among the first k iterates, as the history records it, is", known.smoothed
    )
    if known.written:
        lines += promise("For the model as written, at the corrected y, it is", known.written)
    origin = (
        f"That is from M = {known.descent:.4g}, a Lipschitz constant of {known.lipschitz_g:.4g} for g, and a "
        f"start at most {known.fall:.4g} above the least objective. It is a worst case, and the measure is "
        "absolute, unlike the residual."
    )
    return [*lines, Line([origin])]


def _bound_facts(known: Bound, tol: float) -> dict[str, Any]:
    def facts(rate: Rate) -> dict[str, float | None]:
        count = rate.iterations(tol)
        return rate._asdict() | {"iterations": count if count < math.inf else None}

    return {"tol": tol, "smoothed": facts(known.smoothed), "written": known.written and facts(known.written)}
