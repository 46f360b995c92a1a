"""Which of the paper's assumptions are proved for a model, and what follows."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from vsmodel.analysis.arithmetic import squared_operand
from vsmodel.analysis.graph import Constant, Entrywise, Node, Penalty
from vsmodel.analysis.smooth_functions import traits_of
from vsmodel.analysis.terms import SmoothPart
from vsmodel.arrays import dense, lowest
from vsmodel.atoms.base import Proximable
from vsmodel.explain.split import Split
from vsmodel.operators.algebra import split_number
from vsmodel.operators.base import Operator
from vsmodel.operators.differences import Difference, Gradient

LARGEST_RANK_TEST = 2_000_000
SURJECTIVE = "A is surjective"


class Assumption(NamedTuple):
    statement: str
    # None where it is neither proved nor refuted.
    holds: bool | None
    reason: str = ""


def assumptions(split: Split) -> list[Assumption]:
    found = [Assumption("f is convex and finite", *_f_is_convex(split))]
    if split.g:
        found.append(Assumption("g is weakly convex", *_g_is_weakly_convex(split)))
        found.append(Assumption("g is Lipschitz", *_g_is_lipschitz(split)))
    missing = [name for name, value in split.constants.items() if name[0] == "L" and value == math.inf]
    reason = f"no global bound was found for {', '.join(missing)}" if missing else ""
    found.append(Assumption("the partial gradients of H are Lipschitz", None if missing else True, reason))
    found.append(Assumption("the objective is bounded below", *_is_bounded_below(split)))
    return [*found, Assumption(SURJECTIVE, *_is_surjective(split))] if split.g else found


def _f_is_convex(split: Split) -> tuple[bool | None, str]:
    for term in split.f:
        if term.function.is_constraint:
            return False, f"f is convex, but infinite outside `{term.key}`"
        if _is_estimated(term.function):
            return None, f"the convexity of `{term.key}` is an estimate"
    for part, smooth in split.smooth:
        if smooth in split.smooth_f and not smooth.blocks.isdisjoint(split.ys):
            return False, f"`{smooth.text}` depends on y"
        if smooth in split.smooth_f and not all(map(_is_defined_everywhere, part.node.walk())):
            return None, f"f is convex, but `{smooth.text}` may not be defined everywhere"
    return True, "" if split.f or split.smooth_f else "f = 0"


def _is_defined_everywhere(node: Node) -> bool:
    return not traits_of(node).has_domain or squared_operand(node) is not None


def _is_estimated(function: Proximable) -> bool:
    scalar = function.innermost.entrywise
    return scalar is not None and not scalar.atom.rho_is_proved


def _g_is_weakly_convex(split: Split) -> tuple[bool | None, str]:
    for term in split.g:
        if term.function.rho == math.inf:
            return False, f"`{term.key}` is not"
    estimated = [term.key for term in split.g if _is_estimated(term.function)]
    return (None, f"ρ of `{estimated[0]}` is an estimate") if estimated else (True, "")


def _g_is_lipschitz(split: Split) -> tuple[bool | None, str]:
    for term in split.g:
        function = term.function.innermost
        if function.bounded:
            return False, f"`{term.key}` is infinite outside a set"
        if (scalar := function.entrywise) and not np.isfinite(scalar.atom.slope(*scalar.params)).all():
            return None, f"the slope of `{term.key}` has no bound"
        if _is_estimated(function):
            return None, f"the slope of `{term.key}` is an estimate"
    return True, ""


def _is_bounded_below(split: Split) -> tuple[bool | None, str]:
    if split.problem.linear is not None and split.problem.linear.any():
        return None, "it has a linear term"
    doubtful = [term.text for part, term in split.smooth if not _has_floor(part)]
    doubtful += [t.key for t in split.nonsmooth if not _is_floored(t.function) or _is_estimated(t.function)]
    return (None, f"no lower bound is evident for `{doubtful[0]}`") if doubtful else (True, "each term is")


def is_never_negative(split: Split) -> bool:
    """Whether that is plain for each term, and so for g's envelopes too."""
    smooth = all(lowest(part.weight) >= 0 and _is_nonnegative(part.node) for part, _ in split.smooth)
    return smooth and all(term.function.is_nonnegative for term in split.nonsmooth)


def _is_floored(function: Proximable) -> bool:
    scalar = function.innermost.entrywise
    return function.is_nonnegative or (scalar is not None and scalar.atom.even)


def _has_floor(part: SmoothPart) -> bool:
    return traits_of(part.node).bounded or (lowest(part.weight) >= 0 and _is_nonnegative(part.node))


def _is_nonnegative(node: Node) -> bool:
    if not isinstance(node, Entrywise):
        return isinstance(node, Penalty) and node.atom.even
    last = node.operands[-1]
    if node.function == "power":
        return isinstance(last, Constant) and bool(np.all((last.array % 2 == 0) | (last.array == 0.5)))
    return traits_of(node).nonnegative or (node.function == "log1p" and _is_nonnegative(last))


def _is_surjective(split: Split) -> tuple[bool | None, str]:
    stacked = split.operator
    assert stacked is not None
    rows, columns = stacked.out_size, stacked.in_size
    if rows > columns:
        return False, f"it maps {columns:,} numbers to {rows:,}"
    parts = [term.affine.only_part() for term in split.g]
    if all(parts) and len({part[0] for part in parts if part}) == len(parts):
        factors = [split_number(part[1]) for part in parts if part]
        if all(_least_gain(part[1]) for part in parts if part):
            return True, ""
        if any(isinstance(rest, Gradient) for _, rest in factors):
            return False, "`grad` is zero at the far edge"
    if rows * columns > LARGEST_RANK_TEST:
        return None, "it is too large for a test of its rank"
    rank = int(np.linalg.matrix_rank(dense(stacked.matrix())))
    return rank == rows, f"its numerical rank is {rank}, with {rows} rows"


def least_singular_value(split: Split) -> float:
    """A lower bound on that of a surjective A; zero if there is none."""
    stacked = split.operator
    if stacked is None or not _is_surjective(split)[0]:
        return 0.0
    parts = [part for term in split.g if (part := term.affine.only_part())]
    are_apart = len({block for block, _ in parts}) == len(split.g)
    if are_apart and (least := min(_least_gain(operator) for _, operator in parts)):
        return least
    if stacked.out_size * stacked.in_size > LARGEST_RANK_TEST:
        return 0.0
    return float(np.linalg.svd(dense(stacked.matrix()), compute_uv=False)[-1])


def _least_gain(operator: Operator) -> float:
    """The least singular value of a surjective operator, where its structure bounds it; else zero."""
    if operator.diagonal is not None:
        return lowest(np.abs(operator.diagonal))
    number, rest = split_number(operator)
    if isinstance(rest, Difference):
        return abs(number) * (2 * math.sin(math.pi / (2 * rest.in_shape[rest.axis]))) ** rest.order
    return abs(number) if rest.orthogonal else 0.0


def is_covered(split: Split, found: list[Assumption]) -> bool:
    """Whether the theorem bounds this run, for the smoothed model at least."""
    met = all(a.holds for a in found if a.statement != SURJECTIVE)
    return split.compiled.method == "vsapg" and met and not _broken_condition(split)


def guarantee(split: Split, found: list[Assumption]) -> list[str]:
    method = split.compiled.method
    met = all(a.holds for a in found if a.statement != SURJECTIVE)
    if method != "vsapg":
        verdict = " The model meets its assumptions, but it" if met else " It"
        first = f"The paper's rate is proved for vsapg.{verdict} does not cover {method}."
    elif not met:
        first = "The paper's rate is not established here, because not all of its assumptions are proved."
    elif broken := _broken_condition(split):
        first = f"The paper's rate is not established here, because {broken}."
    else:
        first = _rate(split, all(a.holds for a in found))
    convex = split.problem.is_convex and not any(_is_estimated(term.function) for term in split.nonsmooth)
    return [
        first,
        f"So the paper's theorem {'covers' if is_covered(split, found) else 'does not cover'} this run.",
        "The status `converged` means that the model as written is stationary and feasible to within tol.",
        "The model is convex, so every stationary point is a global minimiser."
        if convex
        else "The model is not proved convex, so a stationary point need not be a global minimiser.",
    ]


def _broken_condition(split: Split) -> str:
    used, derived = split.compiled.plan.constants, split.constants
    if split.g and split.compiled.options.get("multipliers"):
        return "`multipliers = true` shifts the envelope and keeps μ from falling"
    if split.compiled.options.get("continuation"):
        return "`continuation = true` changes the penalty on the way, and adds momentum"
    for name in ("L11", "L22"):
        if used[name] < derived.get(name, 0.0):
            return f"the given {name} is below the derived bound"
    alpha, l11, l12 = abs(used["alpha"]), used["L11"], used["L12"]
    room = (1 - alpha) * l11 * (used["L22"] + 2 * used["rho_used"] * used["norm_A"] ** 2)
    if l12 and room <= l12**2 * (1 + alpha):
        return "alpha and the constants break the condition in Step 1"
    if used["sigma"] and used["sigma"] * l11 >= 2:
        return "sigma is not below 2/L11"
    if used["tau"] and (split.g or used["tau"] * used["L22"] > 1):
        return "a constant tau does not stay below 1/L_k"
    return ""


def _rate(split: Split, surjective: bool) -> str:
    theta = split.compiled.plan.constants["theta"]
    order = f"O(k^-{min(theta, (1 - theta) / 2):.3g})"
    opening = f"The paper's rate applies: the best of the first k iterates is stationary to within {order}"
    if not split.g:
        return f"{opening}."
    if surjective:
        return f"{opening} for the model as written, at the corrected y that `correct = true` returns."
    return f"{opening}, but only for the smoothed model. The model as written would need a surjective A."
