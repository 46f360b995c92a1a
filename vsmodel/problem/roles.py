"""Which unknowns and terms play the paper's x, y, f and g."""

from __future__ import annotations

from collections.abc import Sequence

from vsmodel.problem.problem import Problem
from vsmodel.problem.tape import SmoothTerm


def convex_terms_on(problem: Problem, blocks: Sequence[int]) -> list[SmoothTerm]:
    return [term for term in problem.smooth if term.role == "convex" and term.blocks <= set(blocks)]


def smoothed_blocks(problem: Problem) -> list[int]:
    """The paper's y: every block that g reaches."""
    reached = {i for term in problem.composite for i in term.affine.parts}
    reached |= {i for i, block in enumerate(problem.blocks) if block.holds_g}
    return sorted(
        reached | {i for term in problem.smooth if term.role == "weakly convex" for i in term.blocks}
    )
