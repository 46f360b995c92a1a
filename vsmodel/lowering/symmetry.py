"""The terms that make a block symmetric."""

from __future__ import annotations

from vsmodel.analysis.model import CheckedModel
from vsmodel.atoms.sets.semidefinite import Semidefinite
from vsmodel.atoms.sets.symmetric import Symmetric
from vsmodel.problem.problem import Problem, Term


def declared_symmetries(model: CheckedModel, problem: Problem) -> list[Term]:
    return [
        Term(Symmetric(), problem.identities[v.index], "", f"{v.name} symmetric", v.span)
        for v in model.variables
        if v.is_symmetric
    ]


def drop_implied_cones(problem: Problem, terms: list[Term]) -> None:
    """`log_det(S)` keeps S definite, so `psd(S)` beside it adds only the symmetry."""
    for term in terms:
        if isinstance(term.function, Semidefinite) and (block := term.affine.plain_block) is not None:
            is_implied = any(own.log_det_block == block for own in problem.smooth)
            term.function = Symmetric() if is_implied else term.function


def symmetric_block(term: Term) -> int | None:
    """The block, if all that the term says is that it is symmetric."""
    return term.affine.plain_block if isinstance(term.function, Symmetric) else None
