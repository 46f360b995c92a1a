"""Parses each statement with Lark and builds the tree."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterable
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import lark

from vsmodel import store
from vsmodel.errors import Diagnostic, ModelError, Source, Span, fault, suggest
from vsmodel.limits import MAX_MODEL_CHARACTERS, MAX_NESTING
from vsmodel.syntax import habits, layout, tree

KEYWORDS = (
    *("data", "param", "var", "let", "convex", "weakly convex", "smooth", "minimize", "maximize"),
    *("subject to", "solve with", "stop when", "report", "penalty"),
)
# Models that are edited or generated differ in a few statements, so the others are not parsed again.
REMEMBERED_STATEMENTS = 256
_FIRST_WORDS = {keyword.split()[0] for keyword in KEYWORDS}
_PLAIN_SYMBOL = {"**": "^", "≤": "<=", "≥": ">=", "≠": "!="}
_HINT_FOR_SIGN = {
    "'": "close the quotation mark; a transpose is written `A.T`",
    '"': "close the quotation mark",
    "|": "write `abs(z)` or `norm2(z)` in place of bars",
    ";": "write one statement a line, and a matrix as [[1, 2], [3, 4]]",
    "%": "a comment starts with `#`",
    ".": "`.T` and `.H` are the only attributes; `*`, `/` and `^` are entrywise already",
    "=": "equality is written `==`",
    ",": "the decimal sign is a point, and shapes go in square brackets",
}


@lru_cache(maxsize=32)
def parse(source: Source) -> tuple[tree.Statement, ...]:
    """The statements of a model. Syntax errors in separate statements are raised together."""
    if len(source.text) > MAX_MODEL_CHARACTERS:
        message = f"the model text is too long; the limit is {MAX_MODEL_CHARACTERS:,} characters"
        raise fault(message, "keep data in files and read it with `load`", Span(source, 0, 1))
    code = layout.code_of(source.text)
    statements: list[tree.Statement] = []
    diagnostics: list[Diagnostic] = []
    spans = layout.statement_spans(source, code)
    for span in spans:
        text = code[span.start : span.end]
        try:
            statements.append(_TreeBuilder(span).build(_parse_statement(text)))
        except lark.UnexpectedInput as error:
            above = (code[other.start : other.end] for other in reversed(spans) if other.start < span.start)
            diagnostics.append(_explain_syntax_error(error, text, span, _continues_constraints(text, above)))
        except ModelError as error:
            diagnostics += error.diagnostics
        if len(diagnostics) >= 20:
            break
    if diagnostics:
        raise ModelError(diagnostics)
    return tuple(statements)


@lru_cache(maxsize=REMEMBERED_STATEMENTS)
def _parse_statement(text: str) -> lark.Tree[lark.Token]:
    return _grammar().parse(text)


@cache
def _grammar() -> lark.Lark:
    in_wheel = Path(__file__).with_name("vsmodel.lark")
    path = in_wheel if in_wheel.exists() else Path(__file__).parents[2] / "grammar" / in_wheel.name
    text = path.read_text(encoding="utf-8")

    def build(stored: Path | None) -> lark.Lark:
        tables = stored and stored.with_suffix(".tables")
        if tables and tables.exists():
            with tables.open("rb") as file:
                return lark.Lark.load(file)
        parser = lark.Lark(text, parser="lalr")
        if tables:
            with tables.open("wb") as file:
                parser.save(file)
        return parser

    return store.built(in_wheel.name, f"tables of Lark {lark.__version__} on {sys.version}", text, build)


def _first_word(text: str) -> str:
    return re.split(r"\W", text, maxsplit=1)[0]


def _continues_constraints(text: str, above: Iterable[str]) -> bool:
    """Whether the text compares, and the nearest statement above it is `subject to`."""
    keyword = next((word for word in map(_first_word, above) if word in _FIRST_WORDS), None)
    return keyword == "subject" and bool(habits.RELATION.search(text))


def _explain_syntax_error(
    error: lark.UnexpectedInput, text: str, statement: Span, in_constraints: bool
) -> Diagnostic:
    token = getattr(error, "token", None)
    if token is not None and token.type == "$END":
        return Diagnostic("the statement ends too early", _hint_for_statement(text)).at(
            statement._replace(start=statement.end - 1)
        )
    offset = error.pos_in_stream or 0
    word = str(token) if token is not None else text[offset]
    first = _first_word(text)
    hint: str | None
    if first not in _FIRST_WORDS:
        hint = suggest(first, KEYWORDS) or f"a statement starts with one of: {', '.join(KEYWORDS)}"
        if first == "for":
            hint = habits.NO_LOOPS
        elif first == "concave":
            hint = "name it with `let`, and use it under `maximize`"
        elif re.match(r"\w+\s*=[^=]", text):
            hint = f"name an expression with `let {first[:30]} = ...`, or a constant with `param`"
            hint = habits.hint_for_assignment(text) or hint
        elif re.match(r"s\.?t\b|such that|constraints?\b", text):
            hint = "constraints start with `subject to`"
        elif in_constraints:
            hint = habits.MISSING_COMMA
        span = statement._replace(end=statement.start + max(1, len(first)))
        return Diagnostic(f"`{span.text}` does not start a statement", hint).at(span)
    hint = _HINT_FOR_SIGN.get(word[0]) or _hint_for_statement(text)
    expected = getattr(error, "expected", None) or ()
    if "TIMES" in expected and (word[0].isalnum() or word[0] == "("):
        hint = "an operator is missing before it; multiplication is written `*` or `@`"
    hint = habits.hint_for_habit(first, text, offset, word) or hint
    shown = f"`{word[:30]}`" if word.isprintable() else f"character {word[:30]!r}"
    start = statement.start + offset
    return Diagnostic(f"unexpected {shown}", hint).at(Span(statement.source, start, start + len(word)))


def _hint_for_statement(text: str) -> str | None:
    forms = {
        "data": 'data A[m, n] = load("A.csv")',
        "param": "param lam = 0.1",
        "var": "var x[n] init zeros(n)",
        "weakly": "weakly convex g = mcp(x, lam, 3)",
        "subject": "subject to x >= 0, sum(x) == 1",
        "solve": "solve with vsapg(alpha = 0.2)",
        "stop": "stop when norm2(x - prev(x)) < 1e-6",
        "penalty": "penalty geman(t, a) = abs(t) / (abs(t) + a)",
        "minimize": "minimize sum_squares(A @ x - b)",
        "maximize": "maximize dot(c, x)",
    }
    first = text.split()[0][:20]
    return f"the form is: {forms.get(first, f'{first} name = expression')}"


class _TreeBuilder:
    """Turns Lark's tree for one statement into ours. Each method takes a rule's built children."""

    def __init__(self, span: Span) -> None:
        self.statement = span

    def build(self, parsed: lark.Tree) -> tree.Statement:
        subtrees = [parsed]
        for node in subtrees:
            subtrees += [child for child in reversed(node.children) if isinstance(child, lark.Tree)]
        built: dict[int, tuple[Any, int]] = {}
        for node in reversed(subtrees):
            children, depth = [], 1
            for child in node.children:
                part, below = built.pop(id(child), (child, 0))
                children.append(part)
                depth = max(depth, 1 + below)
            if depth > 2 * MAX_NESTING:
                message = f"this expression is nested too deeply; the limit is {2 * MAX_NESTING} operations"
                raise fault(message, "name the inner parts with `let`", self.statement)
            if node is parsed:
                return self._statement(str(node.data), children)
            built[id(node)] = getattr(self, node.data)(*children), depth
        raise AssertionError("the root is the last subtree")

    def _statement(self, kind: str, parts: list[Any]) -> tree.Statement:
        span = self.statement
        match kind:
            case "data":
                return tree.Statement(kind, span, parts[0], parts[2], parts[1] or ())
            case "var":
                name, sizes, *traits, like, init = parts
                like, init = like or (None,), init or (None,)
                words = frozenset(map(str, (*traits, *like[1:], *init[1:])))
                return tree.Statement(kind, span, name, init[0], sizes or (), like[0], words)
            case "minimize" | "maximize":
                return tree.Statement("objective", span, value=parts[0], maximizes=kind == "maximize")
            case "solve_with" | "stop_when":
                return tree.Statement(kind, span, value=parts[0])
            case "subject_to":
                return tree.Statement(kind, span, items=tuple(parts))
            case "penalty":
                return tree.Statement(kind, span, parts[0].function, parts[1], (parts[0],))
        return tree.Statement(kind.replace("_", " "), span, parts[0], parts[1])

    def _span(self, first: Any, last: Any = None) -> Span:
        if last is not None:
            return self._span(first).through(self._span(last))
        if isinstance(first, tree.Expr):
            return first.span
        offset = self.statement.start
        return Span(self.statement.source, offset + first.start_pos, offset + first.end_pos)

    def dimensions(self, *sizes: tree.Expr) -> tuple[tree.Expr, ...]:
        return sizes

    def like(self, *value_and_traits: Any) -> tuple[Any, ...]:
        return value_and_traits

    init = like

    def number(self, token: lark.Token) -> tree.Expr:
        return tree.Number(self._span(token), (), self._finite(token, token))

    def imaginary(self, token: lark.Token) -> tree.Expr:
        return tree.Imaginary(self._span(token), (), complex(0, self._finite(token[:-1], token)))

    def _finite(self, digits: str, token: lark.Token) -> float:
        if float(digits) == float("inf"):
            raise fault("this number is too large for a float", "infinity is `inf`", self._span(token))
        return float(digits)

    def string(self, token: lark.Token) -> tree.Expr:
        span = self._span(token)
        return tree.String(span, (), span.source.text[span.start + 1 : span.end - 1])

    def name(self, token: lark.Token) -> tree.Expr:
        return tree.Name(self._span(token), (), str(token))

    def bracketed(self, left: lark.Token, inner: tree.Expr, right: lark.Token) -> tree.Expr:
        return tree.Operation(self._span(left, right), (inner,), "+")

    def array(self, *parts: Any) -> tree.Expr:
        return tree.Array(self._span(parts[0], parts[-1]), parts[1:-1])

    def unary(self, sign: lark.Token, operand: tree.Expr) -> tree.Expr:
        if sign == "-" and isinstance(operand, tree.Number):
            return tree.Number(self._span(sign, operand), (), -operand.value)
        return tree.Operation(self._span(sign, operand), (operand,), str(sign))

    def binary(self, left: tree.Expr, sign: lark.Token, right: tree.Expr) -> tree.Expr:
        return tree.Operation(self._span(left, right), (left, right), _PLAIN_SYMBOL.get(sign, str(sign)))

    def expr(self, *parts: Any) -> tree.Expr:
        return tree.Operation(self._span(parts[0], parts[-1]), parts[::2], str(parts[1]))

    conjunction = expr

    def sum(self, *parts: Any) -> tree.Expr:
        signs = (1.0, *(1.0 if sign == "+" else -1.0 for sign in parts[1::2]))
        return tree.Sum(self._span(parts[0], parts[-1]), parts[::2], signs)

    def comparison(self, *parts: Any) -> tree.Expr:
        relations = tuple(_PLAIN_SYMBOL.get(sign, str(sign)) for sign in parts[1::2])
        return tree.Comparison(self._span(parts[0], parts[-1]), parts[::2], relations)

    def transpose(self, operand: tree.Expr, token: lark.Token) -> tree.Expr:
        return tree.Operation(self._span(operand, token), (operand,), str(token))

    def index(self, *parts: Any) -> tree.Expr:
        return tree.Index(self._span(parts[0], parts[-1]), parts[:-1])

    def slice(self, start: Any, colon: lark.Token, stop: Any, step: Any) -> tree.Expr:
        given = tuple(part for part in (start, stop, step) if part is not None)
        present = (start is not None, stop is not None, step is not None)
        return tree.Slice(self._span(start or colon, step or stop or colon), given, present)

    def keyword(self, name: tree.Name, value: tree.Expr) -> tuple[tree.Name, tree.Expr]:
        return name, value

    def call(self, function: tree.Name, *parts: Any) -> tree.Expr:
        pairs = [part if isinstance(part, tuple) else (None, part) for part in parts[:-1]]
        operands, keywords = tuple(v for _, v in pairs), tuple(k for k, _ in pairs)
        return tree.Call(self._span(function, parts[-1]), operands, function, keywords)
