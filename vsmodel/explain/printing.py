"""Expressions in the model language and in LaTeX, with long or repeated parts given names."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from decimal import Decimal
from fractions import Fraction
from itertools import count
from typing import NamedTuple

from vsmodel.explain.expressions import ONE, Expr, base_and_exponent, factors_of, make, number, value_of
from vsmodel.explain.markup import Math, math_name, math_text

RELATION, SUM, PRODUCT, POWER, ATOM = range(5)
LONGEST_REPEATED = 40
LONGEST_PART = 100
RELATIONS = {"<=": r"\leq", ">=": r"\geq", "==": "=", "!=": r"\neq", "<": "<", ">": ">"}
FENCES = {
    "sum_squares": r"\left\|%s\right\|^2",
    "norm1": r"\left\|%s\right\|_1",
    "norm2": r"\left\|%s\right\|_2",
    "norminf": r"\left\|%s\right\|_\infty",
    "abs": r"\left|%s\right|",
}


class _Form(NamedTuple):
    text: str
    latex: str
    binding: int

    def at(self, binding: int) -> _Form:
        if self.binding >= binding:
            return self
        return _Form(f"({self.text})", rf"\left({self.latex}\right)", ATOM)


class Printer:
    """Prints `roots`. `definitions` holds the names that it had to introduce, in an order that works."""

    def __init__(self, roots: Iterable[Expr], taken: Collection[str]) -> None:
        self.definitions: dict[str, Math] = {}
        self._forms: dict[Expr, _Form] = {}
        order = list(_operands_first(roots))
        uses = Counter(operand for expr in order for operand in expr.operands)
        names = (name for k in count(1) if (name := f"t{k}") not in taken)
        for expr in order:
            form = self._forms[expr] = self._build(expr)
            longest = LONGEST_REPEATED if uses[expr] > 1 else LONGEST_PART
            if uses[expr] and len(form.text) > longest and _can_be_named(expr):
                name = next(names)
                self.definitions[name] = Math(form.text, form.latex)
                self._forms[expr] = _Form(name, math_name(name), ATOM)

    def __call__(self, expr: Expr) -> Math:
        return Math(*self._forms[expr][:2])

    def _build(self, expr: Expr) -> _Form:
        parts = [self._forms[operand] for operand in expr.operands]
        match expr.kind:
            case "name":
                return _Form(expr.head, math_name(expr.head), ATOM)
            case "text":
                return _Form(expr.head, math_text(expr.head), ATOM)
            case "sum":
                return _joined(parts, "+", "+", SUM)
            case "product":
                return self._product(*factors_of(expr))
            case "power" if base_and_exponent(expr)[1] < 0:
                return self._product(Fraction(1), [expr])
            case "power":
                return _raised(parts[0], expr.operands[1], parts[1])
            case "matmul":
                left = parts[0] if expr.operands[0].kind == "matmul" else parts[0].at(POWER)
                return _joined([left, parts[1].at(POWER)], "@", r"\,", PRODUCT)
            case "transpose":
                (text, latex, _), mark = parts[0].at(ATOM), r"\mathsf{H}" if expr.head else r"\top"
                return _Form(f"{text}.{expr.head or 'T'}", f"{{{latex}}}^{{{mark}}}", ATOM)
            case "index":
                text, latex, _ = parts[0].at(ATOM)
                return _Form(f"{text}[{expr.head}]", f"{latex}[{math_text(expr.head)}]", ATOM)
            case "keyword":
                return _Form(
                    f"{expr.head} = {parts[0].text}", f"{math_name(expr.head)} = {parts[0].latex}", ATOM
                )
            case "relation":
                for sign, right in zip(expr.head, parts[1:], strict=True):
                    parts[0] = _joined([parts[0], right], sign, RELATIONS[sign], RELATION)
                return parts[0]
        text, latex = ", ".join(part.text for part in parts), ", ".join(part.latex for part in parts)
        if expr.kind == "array":
            return _Form(f"[{text}]", f"[{latex}]", ATOM)
        if expr.head in FENCES:
            return _Form(f"{expr.head}({text})", f"{{{FENCES[expr.head] % latex}}}", ATOM)
        return _Form(f"{expr.head}({text})", rf"{math_name(expr.head)}\left({latex}\right)", ATOM)

    def _product(self, coefficient: Fraction, factors: Sequence[Expr]) -> _Form:
        top, bottom = _fraction(abs(coefficient))
        above, below = [(top, False)] if top else [], [(bottom, False)] if bottom else []
        for factor in factors:
            base, exponent = base_and_exponent(factor)
            if exponent < 0:
                form = _raised(self._forms[base], number(-exponent), self._product(-exponent, ()))
                below.append((form.at(POWER), bool(factor.shape)))
            else:
                # Scalars may lead a matrix product: a * B @ c means the same in either order.
                alone = factor.shape and sum(bool(f.shape) for f in factors) == 1
                form = self._forms[factor].at(PRODUCT if alone and factor.kind == "matmul" else POWER)
                above.append((form, bool(factor.shape)))
        text, latex = _factors(above)
        if below:
            text += "".join(f" / {form.text}" for form, _ in below)
            inline = all(not is_array for _, is_array in below) and any(is_array for _, is_array in above)
            rest = [item for item in above if item[1]] if inline else []
            latex = rf"\frac{{{_factors(above[: len(above) - len(rest)])[1]}}}{{{_factors(below)[1]}}}"
            latex += _factors(rest)[1] if rest else ""
        sign = "-" * (coefficient < 0)
        return _Form(sign + text, sign + latex, PRODUCT if sign or factors or below else ATOM)


def _can_be_named(expr: Expr) -> bool:
    # A quotient is printed from its base, so a name for the negative power would go unused.
    return bool(expr.operands) and expr.kind not in ("keyword", "entries") and base_and_exponent(expr)[1] > 0


def _operands_first(roots: Iterable[Expr]) -> Iterator[Expr]:
    seen: set[Expr] = set()
    pending = [(make("array", "", roots), False)]
    while pending:
        expr, expanded = pending.pop()
        if expanded and pending:
            yield expr
        elif expr not in seen:
            seen.add(expr)
            pending += [(expr, True), *((operand, False) for operand in reversed(expr.operands))]


def _joined(parts: Sequence[_Form], sign: str, latex_sign: str, binding: int) -> _Form:
    text, latex = [parts[0].text], [parts[0].latex]
    for part in parts[1:]:
        minus = sign == "+" and part.text.startswith("-")
        text.append(f"- {part.text[1:]}" if minus else f"{sign} {part.text}")
        latex.append(part.latex if minus else f"{latex_sign} {part.latex}")
    return _Form(" ".join(text), " ".join(latex), binding)


def _factors(factors: Sequence[tuple[_Form, bool]]) -> tuple[str, str]:
    """Each comes with whether it is an array, since two arrays side by side would be a matrix product."""
    latex, after_array = "", False
    for form, is_array in factors:
        sign = r" \odot " if after_array and is_array else r" \cdot " if form.latex[0].isdigit() else r"\,"
        latex, after_array = latex + (sign if latex else "") + form.latex, is_array
    return " * ".join(form.text for form, _ in factors) or "1", latex or "1"


def _raised(base: _Form, exponent: Expr, shown: _Form) -> _Form:
    if exponent is ONE:
        return base
    if value_of(exponent) == 0.5:
        return _Form(f"sqrt({base.text})", rf"\sqrt{{{base.latex}}}", ATOM)
    text, latex, _ = base.at(ATOM)
    return _Form(f"{text}^{shown.at(ATOM).text}", f"{{{latex}}}^{{{shown.latex}}}", POWER)


def _fraction(value: Fraction) -> tuple[_Form | None, _Form | None]:
    """A numerator and denominator, None for 1. A short decimal needs no denominator."""
    decimal = Decimal(value.numerator) / value.denominator
    plain = len(decimal.normalize().as_tuple().digits) <= 6 or max(value.numerator, value.denominator) > 10**7
    top, bottom = (decimal, 1) if plain else (value.numerator, value.denominator)
    return _decimal(float(top)), _decimal(bottom)


def _decimal(value: float) -> _Form | None:
    digits, _, exponent = f"{value:.12g}".partition("e")
    if exponent:
        return _Form(f"{digits}e{int(exponent)}", rf"{{{digits} \cdot 10^{{{int(exponent)}}}}}", ATOM)
    return None if digits == "1" else _Form(digits, digits, ATOM)
