"""Makes a function of the language from a `penalty` statement."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vsmodel.analysis import arithmetic, pairs
from vsmodel.analysis.evaluate import Evaluator
from vsmodel.analysis.functions.penalties import GROUP, apply_atom, parameter_values
from vsmodel.analysis.functions.table import Function
from vsmodel.analysis.graph import Constant, Node, Penalty
from vsmodel.analysis.terms import is_smooth
from vsmodel.analysis.user_penalty.expansion import smooth_expansion
from vsmodel.analysis.user_penalty.printing import compute
from vsmodel.analysis.user_penalty.reading import Written, read_penalty
from vsmodel.arrays import Numbers
from vsmodel.atoms.base import ScalarAtom
from vsmodel.errors import ModelError, fault
from vsmodel.syntax import tree

WRITE_IT_OUT = (
    "this `penalty` has no kink, but is taken by its prox: write its formula out with `sum(...)`, "
    "as in `sum(log1p(z^2))`, using `huber` or `max(z, 0)^2` in place of cases"
)


def define_penalty(statement: tree.Statement, evaluator: Evaluator) -> Function:
    written = read_penalty(statement, evaluator)
    usage, summary = f"{written.name}({', '.join(written.names)})", f"sum over entries of: {written.text}"
    build = _Builder(written, statement)
    return Function(
        written.name, GROUP, usage, summary, build, written.names, takes_margin=True, takes_complex=True
    )


class _ValueOnly(ScalarAtom):
    """Constants need no prox, so they need no analysis."""

    def __init__(self, written: Written) -> None:
        self.value = lambda t, *params: compute(written.formula, t, params) + np.zeros(np.shape(t))


@dataclass(frozen=True)
class _Builder:
    written: Written
    statement: tree.Statement

    def __call__(self, z: Node, *nodes: Node) -> Node:
        written, z = self.written, pairs.modulus(z)
        values = [*parameter_values(written.name, written.names[1:], nodes, z), *written.captured]
        if isinstance(z, Constant):
            return arithmetic.total(apply_atom(_ValueOnly(written), z, values))
        # `norms` and `svals` are not smooth, so they keep the prox.
        if (
            not z.affine
            and is_smooth(z)
            and (node := smooth_expansion(written.name, written.formula, z, values))
        ):
            return arithmetic.total(node)
        from vsmodel.analysis.user_penalty.atom import derive

        try:
            atom, params = derive(written, values)
        except ModelError as error:
            problem = error.diagnostics[0]
            message = problem.message.replace("this penalty", self._subject(values), 1)
            raise fault(message, problem.hint) from None
        penalty = Penalty(atom, z, params)
        penalty.written = written.formula, values
        penalty.remedy = "" if atom.has_kinks else WRITE_IT_OUT
        return arithmetic.total(penalty)

    def _subject(self, values: list[Numbers]) -> str:
        named = zip(self.written.names[1:], values, strict=False)
        settings = "".join(f", {name} = {value:g}" for name, value in named if not np.ndim(value))
        return f"the penalty `{self.written.name}` (line {self.statement.span.line}{settings})"
