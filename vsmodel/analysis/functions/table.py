"""How a function of the language is declared and called."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from vsmodel.analysis import folding, pairing
from vsmodel.analysis.graph import Complex, Constant, Node, Opaque, not_real
from vsmodel.errors import fault, suggest
from vsmodel.io.dataset import Axes

Builder = Callable[..., Node]
_OTHER_KEYWORDS = {
    "keepdims": "put the axis back by a subscript, as in `sum(X, 1)[:, None]`",
    "ord": "the order comes second, as in `norm(a, 1)`",
}


@dataclass(frozen=True)
class Function:
    """`build` takes one value per parameter: nodes, and strings for those named in `texts`."""

    name: str
    group: str
    usage: str
    summary: str
    build: Builder
    # "z" is required, "axis?" optional, and "*sizes" takes the remaining positional arguments.
    parameters: tuple[str, ...]
    # What a term made with it is: "convex", "smooth", "linear" and so on.
    kind: str = ""
    texts: tuple[str, ...] = ()
    # The parameters that take text as well as numbers.
    maybe_texts: tuple[str, ...] = ()
    # For a function of constants alone: the hint given if it is optimised over.
    constant_only: str = ""
    # Whether its first argument is a list of arrays, which may differ in shape.
    takes_list: bool = False
    # Whether its arguments may hold NaN.
    takes_gaps: bool = False
    # Whether its arguments may be complex. A linear function's always may: the operations that it is built
    # from handle them, and any other node refuses them.
    takes_complex: bool = False
    # Whether it serves as a classifier's loss of `y * score`.
    takes_margin: bool = False
    # The parameter, if any, that runs along the first axis of the first argument and not along its last.
    leading: str = ""
    # The rest tell how it treats rows when they are divided into folds, or replaced by new ones.
    # Whether its arguments give the shape of its result.
    takes_sizes: bool = False
    # Whether it draws random numbers.
    is_random: bool = False
    # Whether its first argument is the model's reader of files.
    reads_files: bool = False
    # Whether an entry of its result depends on the neighbours or the position of an entry of its argument.
    mixes_neighbours: bool = False
    # Whether it estimates something from the entries, which held-out rows must take no part in.
    is_statistic: bool = False
    # Gives the arguments after the first, if it estimates them from the first when they are left out.
    estimate: Callable[[Constant], Sequence[Constant]] | None = None

    def call(self, positional: Sequence[Any], keywords: dict[str, Any], *context: Any) -> Node:
        arguments = self._bind(positional, keywords)
        given = [value for value in (*positional, *keywords.values()) if isinstance(value, Node)]
        for node in given:
            if node.is_complex and not (self.takes_complex or self.kind.startswith("linear")):
                raise not_real(node, f"`{self.name}` is defined for real values only")
        pairs_itself = self.takes_sizes or self.mixes_neighbours or self._signature[1] is not None
        if pairs_itself or not [node for node in given if node.axes]:
            return self._built(context, arguments, given)
        named = self._paired(dict(zip(self._signature[0], arguments, strict=True)))
        result = self._built(context, list(named.values()), given)
        return result if named.get(self.leading) else pairing.give(result, _axes_left(named, result))

    def _built(self, context: Sequence[Any], arguments: list[Any], given: list[Node]) -> Node:
        if not (self.constant_only and any(node.variables for node in given)):
            return self.build(*context, *arguments)
        with folding.lenient():
            sample = self.build(*context, *map(_stand_in, arguments))
        if sample.is_complex:
            return Complex(Opaque((2, *sample.shape), given, self.constant_only))
        return Opaque(sample.shape, given, self.constant_only, self.name)

    def _paired(self, named: dict[str, Any]) -> dict[str, Any]:
        names = [name for name, value in named.items() if isinstance(value, Node)]
        if self.leading in names:
            first, second = pairing.along(named[names[0]], 0, named[self.leading])
            return named | {names[0]: first, self.leading: second}
        return named | dict(zip(names, pairing.entrywise([named[name] for name in names]), strict=True))

    @cached_property
    def _signature(self) -> tuple[list[str], int | None]:
        """The parameters' plain names, and the position of the starred one."""
        starred = next((i for i, name in enumerate(self.parameters) if name.startswith("*")), None)
        return [name.strip("*?") for name in self.parameters], starred

    def _bind(self, positional: Sequence[Any], keywords: dict[str, Any]) -> list[Any]:
        """One value per parameter: None for one left out, and a tuple for a last, starred one."""
        usage = f"the form is {self.usage}"
        names, starred = self._signature
        if starred is not None:
            positional = [*positional[:starred], tuple(positional[starred:])][: len(positional) + 1]
        if len(positional) > len(names):
            raise fault(f"`{self.name}` takes at most {len(names)} argument(s), not {len(positional)}", usage)
        given = dict(zip(names, positional, strict=False))
        for keyword, value in keywords.items():
            if keyword not in names:
                hint = _OTHER_KEYWORDS.get(keyword) or suggest(keyword, names) or usage
                raise fault(f"`{self.name}` has no argument `{keyword}`", hint)
            if keyword in given:
                raise fault(f"`{self.name}` is given `{keyword}` twice", usage)
            given[keyword] = value
        for name, declared in zip(names, self.parameters, strict=True):
            if given.get(name, ()) == () and not declared.endswith("?"):
                raise fault(f"`{self.name}` is missing its argument `{name}`", usage)
        for name, values in given.items():
            for value in values if isinstance(values, tuple) else (values,):
                if isinstance(value, Node) == (name in self.texts) and name not in self.maybe_texts:
                    wanted = "text in quotes" if name in self.texts else "a number or an array, not text"
                    raise fault(f"`{name}` of `{self.name}` must be {wanted}", usage)
        return [given.get(name) for name in names]


def _axes_left(named: dict[str, Any], result: Node) -> Axes:
    """All of an entrywise result's, and those that a reduction along an `axis` leaves."""
    nodes = [value for value in named.values() if isinstance(value, Node)]
    if not named.get("axis") and any(node.shape == result.shape for node in nodes):
        return pairing.common(nodes, result.shape)
    if "axis" not in named or not result.shape:
        return ()
    gone = folding.axes(named["axis"], nodes[0].shape) if named["axis"] else (0,)
    return tuple(axis for position, axis in enumerate(nodes[0].axes) if position not in gone)


def _stand_in(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_stand_in, value))
    if not (isinstance(value, Node) and value.variables):
        return value
    return Constant(np.broadcast_to(1 + 0j if value.is_complex else 1.0, value.shape))


FUNCTIONS: dict[str, Function] = {}


def function(
    group: str, usage: str, summary: str, parameters: str, **traits: Any
) -> Callable[[Builder], Builder]:
    """Adds the decorated builder to the table, under the name that `usage` starts with."""

    def register(build: Builder) -> Builder:
        name = usage.partition("(")[0]
        FUNCTIONS[name] = Function(name, group, usage, summary, build, tuple(parameters.split()), **traits)
        return build

    return register
