"""The syntax tree."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

from vsmodel.errors import Span


@dataclass(frozen=True, eq=False)
class Expr:
    span: Span
    operands: tuple[Expr, ...]

    def walk(self) -> Iterator[Expr]:
        pending = [self]
        while pending:
            node = pending.pop()
            yield node
            pending.extend(reversed(node.operands))


@dataclass(frozen=True, eq=False)
class Number(Expr):
    value: float


@dataclass(frozen=True, eq=False)
class Imaginary(Expr):
    value: complex


@dataclass(frozen=True, eq=False)
class String(Expr):
    value: str


@dataclass(frozen=True, eq=False)
class Name(Expr):
    name: str


@dataclass(frozen=True, eq=False)
class Operation(Expr):
    """A unary or binary operator, `.T` and `.H` included."""

    symbol: str


@dataclass(frozen=True, eq=False)
class Sum(Expr):
    """A run of additions, kept flat so that a long objective is not a deep one."""

    signs: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Comparison(Expr):
    relations: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Array(Expr):
    pass


@dataclass(frozen=True, eq=False)
class Index(Expr):
    """The first operand, indexed by the others."""


@dataclass(frozen=True, eq=False)
class Slice(Expr):
    """`present` says which of start, stop and step the operands are."""

    present: tuple[bool, ...]


@dataclass(frozen=True, eq=False)
class Call(Expr):
    function: Name
    keywords: tuple[Name | None, ...]


@dataclass(frozen=True, eq=False)
class Statement:
    kind: str
    span: Span
    name: Name | None = None
    value: Expr | None = None
    # Dimensions, constraints, or a penalty's signature.
    items: tuple[Expr, ...] = ()
    like: Expr | None = None
    # The words that describe a `var`: "symmetric" and "complex".
    traits: frozenset[str] = frozenset()
    # For the objective, whether it was written with `maximize`.
    maximizes: bool = False

    @property
    def expressions(self) -> list[Expr]:
        return [e for e in (*self.items, self.like, self.value) if e is not None]


def unbracketed(expr: Expr) -> Expr:
    while isinstance(expr, Operation) and expr.symbol == "+":
        expr = expr.operands[0]
    return expr


@lru_cache(maxsize=4096)
def names_in(expr: Expr) -> frozenset[str]:
    """The values and functions that an expression mentions."""
    mentions = (node.function if isinstance(node, Call) else node for node in expr.walk())
    return frozenset(node.name for node in mentions if isinstance(node, Name))
