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
from vsmodel.analysis.user_penalty.branches import Expression, as_formula, degree, derivative, t
from vsmodel.analysis.user_penalty.formula import Formula
from vsmodel.analysis.user_penalty.printing import define, function_source, on_arrays
from vsmodel.analysis.user_penalty.words import WORDS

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
            *(self._derivatives(k) for k in pieces),
            self._convex_prox(pieces),
            self._global_prox(),
            self._local_minimisers(),
        ]
        self.functions = on_arrays("\n".join(shared))
        for k in searched:
            self.functions[f"search{k}"] = partial(newton.array_search, self.functions[f"derivatives{k}"])
        scalar = [newton.scalar_search_source(f"search{k}", f"derivatives{k}", self._own) for k in searched]
        body = "\n".join([*shared, *scalar, self._prox()])
        helpers = [f for f in (*WORDS, newton.enter, newton.advance) if re.search(rf"\b{f.__name__}\(", body)]
        self.source = "\n".join([*map(inspect.getsource, helpers), body])

    def _numbers(self, k: int) -> list[str]:
        branch = self._branches[k]
        names = _POINT if branch is None else _PIECE if degree(branch) > 2 else _PIECE[:4]
        return [f"{name}{k}" for name in names]

    def _derivatives(self, k: int) -> str:
        orders = [as_formula(derivative(self._branches[k], order)) for order in (1, 2)]
        source = function_source(f"derivatives{k}", ["t", *self._parameters], orders)
        if degree(self._branches[k]) > 2:
            return source
        at_zero = [as_formula(derivative(self._branches[k], order).xreplace({t: t - t})) for order in (1, 2)]
        return f"{source}\n{function_source(f'coefficients{k}', self._parameters, at_zero)}"

    def _minimiser(self, k: int, convex: bool) -> list[str]:
        """Lines that set `c` to the piece's minimiser, or to lo or less if there is none past lo."""
        if degree(self._branches[k]) > 2:
            return [f"c = search{k}(u, step, modulus, ({', '.join(self._numbers(k))}), {self._own})"]
        order = degree(self._branches[k])
        lines = [f"linear, square = coefficients{k}({self._own})", "c = u - step * linear"]
        if order == 0:
            lines = ["c = u"]
        elif order == 2:
            inner = "c * (1 / maximum(1 + step * square, 1e-30))"
            far_end = f"where(step * slope_hi{k} + (hi{k} - u) <= 0, hi{k}, lo{k})"
            lines.append(
                f"c = {inner}" if convex else f"c = where(1 + step * square > 0, {inner}, {far_end})"
            )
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
            lines += [*self._minimiser(k, True), f"x = where(c > lo{k}, c, x)"]
        return self._function("convex_prox", [*lines, f"return {self._signed('x')}"])

    def _global_prox(self) -> str:
        # Dividing by the step keeps the costs of tiny moves from underflowing.
        cost = f"unweighted(c, {self._own}) + (c - u) * ((c - u) / step) / 2"
        lines = ["step = maximum(step * weight, 1e-307)"]
        lines += ["c = 0.0", f"x, least = c, {cost}"] if self._even else ["x, least = -inf, inf"]
        for k, branch in enumerate(self._branches):
            if branch is None:
                lines.append(f"c = at{k}")
                wins = f"(step * approach{k} + (c - u) <= 0) & (cost < least)"
            else:
                lines += self._minimiser(k, False)
                downhill = f"(x == lo{k}) & (step * slope_lo{k} + (lo{k} - u) < 0)"
                wins = f"(c > lo{k}) & ((cost < least) | ({downhill}))"
            lines += [
                f"cost = {cost}",
                f"wins = {wins}",
                "x, least = where(wins, c, x), where(wins, cost, least)",
            ]
        return self._function("global_prox", [*lines, f"return {self._signed('where(x > -inf, x, u)')}"])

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
