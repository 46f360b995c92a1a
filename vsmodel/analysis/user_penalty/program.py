"""Writes the source of a penalty's prox. It depends on the structure alone; all numbers are arguments.

The prox visits the stops from left to right. While step * ρ < 1 the problem is convex, and the answer is the
last stop's minimiser that has left its piece's left end: `convex_prox` compares no values. Past that step,
`global_prox` compares the stops' costs, except where one is reached by going straight downhill from the best.
"""

from __future__ import annotations

import inspect
import re
from functools import lru_cache, partial

from vsmodel.analysis.user_penalty import newton
from vsmodel.analysis.user_penalty.branches import (
    Expression,
    as_formula,
    coefficients,
    degree,
    derivative,
    rational_slope,
)
from vsmodel.analysis.user_penalty.formula import Formula
from vsmodel.analysis.user_penalty.printing import define, function_source, on_arrays
from vsmodel.analysis.user_penalty.words import WORDS

_HELPERS = (*WORDS, newton.quadratic_root, newton.enter, newton.advance)
_POINT = ("at", "approach")
_PIECE = ("lo", "hi", "slope_lo", "slope_hi", "bend")


class Program:
    """Its functions take the weight, ρ, the Lipschitz constant, the parameters, then each stop's numbers."""

    def __init__(self, formula: Formula, count: int, branches: tuple[Expression, ...], even: bool) -> None:
        self._branches, self._even = branches, even
        self._parameters = [f"p{k}" for k in range(count)]
        self._own = ", ".join(self._parameters)
        numbers = [name for k in range(len(branches)) for name in self._numbers(k)]
        self._arguments = ["weight", "modulus", "lipschitz", *self._parameters, *numbers]
        pieces = [k for k, branch in enumerate(branches) if branch is not None]
        searched = [k for k in pieces if degree(branches[k]) > 2]
        shared = [
            function_source("unweighted", ["t", *self._parameters], [formula]),
            define("value", ["t", *self._arguments], [f"return weight * unweighted(t, {self._own})"]),
            define("rho", self._arguments, ["return weight * where(weight > 0, modulus, 0.0)"]),
            *(self._formulas(k) for k in pieces),
            self._convex_prox(pieces),
            self._global_prox(),
            self._local_minimisers(),
        ]
        self.functions = on_arrays("\n".join(shared))
        self.functions["quadratic_root"] = newton.quadratic_root
        for k in searched:
            self.functions[f"search{k}"] = partial(newton.array_search, self.functions[f"derivatives{k}"])
        scalar = [newton.scalar_search_source(f"search{k}", f"derivatives{k}", self._own) for k in searched]
        body = "\n".join([*shared, *scalar, self._prox()])
        helpers = [f for f in _HELPERS if re.search(rf"\b{f.__name__}\(", body)]
        self.source = "\n".join([*map(inspect.getsource, helpers), body])

    def _numbers(self, k: int) -> list[str]:
        branch = self._branches[k]
        names = _POINT if branch is None else _PIECE if degree(branch) > 2 else _PIECE[:4]
        return [f"{name}{k}" for name in names]

    def _formulas(self, k: int) -> str:
        branch, with_t = self._branches[k], ["t", *self._parameters]
        functions = [("derivatives", with_t, [derivative(branch, 1), derivative(branch, 2)])]
        if degree(branch) <= 2:
            functions.append(("parabola", with_t, [branch]))
            functions.append(("coefficients", self._parameters, coefficients(derivative(branch), 2)))
        elif rational_slope(branch):
            functions.append(("coefficients", self._parameters, rational_slope(branch)))
        return "\n".join(
            function_source(f"{name}{k}", arguments, [as_formula(result) for result in results])
            for name, arguments, results in functions
        )

    def _minimiser(self, k: int, convex: bool) -> list[str]:
        """Lines that set `c` to the piece's minimiser, or to lo or less if there is none past lo."""
        if degree(self._branches[k]) > 2:
            exact = f"quadratic_root(u, step, (lo{k} + hi{k}) / 2, coefficients{k}({self._own}))"
            guess = exact if rational_slope(self._branches[k]) else "u"
            return [f"c = search{k}(u, {guess}, step, modulus, ({', '.join(self._numbers(k))}), {self._own})"]
        order = degree(self._branches[k])
        lines = [f"linear, square = coefficients{k}({self._own})", "pull = step * linear"]
        if order == 2 and not convex:
            # Where the problem is concave the gain is unbounded, and sends c to the end that is downhill.
            lines.append(f"pull = where(1 + step * square > 0, pull, step * slope_hi{k} + hi{k})")
        gain = " * (1 / maximum(1 + step * square, 1e-30))" if order == 2 else ""
        lines = [*lines, f"c = (u - pull){gain}"] if order else ["c = u"]
        return [*lines, f"c = minimum(c, hi{k})"]

    def _function(self, name: str, lines: list[str]) -> str:
        return define(
            name, ["v", "step", *self._arguments], ["u = abs(v)" if self._even else "u = v", *lines]
        )

    def _signed(self, x: str) -> str:
        return f"copysign({x}, v)" if self._even else x

    def _convex_prox(self, pieces: list[int]) -> str:
        lines = ["step = step * weight", "x = 0.0" if self._even else "x = u"]
        for k in pieces:
            onward = f"unless_short(x, c, lo{k})" if self._even else f"where(c > lo{k}, c, x)"
            lines += [*self._minimiser(k, True), f"x = {onward}"]
        return self._function("convex_prox", [*lines, f"return {self._signed('x')}"])

    def _global_prox(self) -> str:
        # Dividing by the step keeps the costs of tiny moves from underflowing.
        cost = f"(c, {self._own}) + (c - u) * ((c - u) * closeness)"
        lines = ["step = maximum(step * weight, 1e-307)", "closeness = 0.5 / step"]
        lines += ["c = 0.0", f"x, least = c, unweighted{cost}"] if self._even else ["x, least = u, inf"]
        for k, branch in enumerate(self._branches):
            if branch is None and self._even and k == 0:
                continue
            if branch is None:
                lines.append(f"c = at{k}")
                wins = f"(u >= step * approach{k} + c) & (cost < least)"
            else:
                lines += self._minimiser(k, False)
                downhill = f"(x == lo{k}) & (u > step * slope_lo{k} + lo{k})"
                wins = f"(c > lo{k}) & ((cost < least) | ({downhill}))"
            lines += [
                f"cost = {'unweighted' if branch is None or degree(branch) > 2 else f'parabola{k}'}{cost}",
                f"wins = {wins}",
                "x, least = where(wins, c, x), where(wins, cost, least)",
            ]
        return self._function("global_prox", [*lines, f"return {self._signed('x')}"])

    def _local_minimisers(self) -> str:
        lines = ["step = step * weight"]
        for k, branch in enumerate(self._branches):
            if branch is None:
                lines.append(f"x{k} = {self._signed(f'ieee(at{k})')}")
            else:
                lines += [*self._minimiser(k, False), f"x{k} = {self._signed(f'where(c > lo{k}, c, lo{k})')}"]
        found = ", ".join(f"x{k}" for k in range(len(self._branches)))
        return self._function("local_minimisers", [*lines, f"return 0.0 * v, {found}"])

    def _prox(self) -> str:
        call = f"prox(v, step, {', '.join(self._arguments)})"
        lines = ["if step * weight * modulus < 1:", f"    return convex_{call}", f"return global_{call}"]
        return define("prox", ["v", "step", *self._arguments], lines)


program = lru_cache(maxsize=256)(Program)
