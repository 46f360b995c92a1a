"""VsaPG's parameters: how each is derived, and the paper's conditions on them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from vsmodel.arrays import Array, Numbers, rms
from vsmodel.errors import fault
from vsmodel.operators.affine import Affine
from vsmodel.problem.problem import Problem, Term
from vsmodel.problem.scales import Scales

# The first envelope rounds off kinks over this fraction of its argument's size.
FIRST_ROUNDING = 0.05
# The paper's own alpha, and the theta that gives its best rate.
LARGEST_DERIVED_ALPHA, BEST_THETA = 0.2, 1 / 3
# Step 1's condition needs a coupling below one. Closer to one than this, it leaves alpha no room, and L11 is
# enlarged until the coupling is the second number.
TIGHTEST_COUPLING, LOOSENED_COUPLING = 0.999, 0.8
# A step may exceed its limit by this share, so that the limit itself can be typed.
TYPED_ROUNDING = 1e-9
# The update of p contracts only while mu * rho is below a half. This leaves room for the step in y.
LARGEST_MU_RHO = 0.2
# A fixed envelope is as stiff as H, which halves the step in y. Behind an operator that mixes entries, p must
# spread along its weak directions as well, and the envelope is stiffer by this factor.
MIXING_STIFFNESS = 8.0


@dataclass
class Parameters:
    """`sigma` and `tau` are None where they follow from the constants at each iteration."""

    alpha: float
    beta: float
    sigma: float | None
    tau: float | None
    mu1: float
    theta: float
    rho: float
    # The modulus in Step 1's condition, and the supremum of the alphas that meet it.
    rho_used: float
    largest_alpha: float
    norm_a: float
    l11: float
    l12: float
    l22: float
    terms: int
    # With multipliers: each term's smoothing, and the Lipschitz constant of the envelopes' gradient.
    fixed: list[float]
    fixed_constant: float

    def smoothing(self, k: Numbers) -> list[Numbers]:
        """Each term's mu in iteration k."""
        return [*self.fixed] or [self._falling(k)] * self.terms

    def _falling(self, k: Numbers) -> Numbers:
        return self.mu1 * k ** -min(self.theta, (1 - self.theta) / 2)

    def envelope_constant(self, k: Numbers) -> Numbers:
        return self.fixed_constant or self.norm_a**2 * _stiffness(self._falling(k), self.rho)

    def y_step(self, k: Numbers, l22: float) -> Numbers:
        """tau in iteration k. Where nothing curves, any step will do."""
        return self.tau or (1 / (l22 + self.envelope_constant(k)) if l22 or self.norm_a else 1.0)


def _stiffness(mu: Numbers, rho: float) -> Numbers:
    return np.maximum(1 / mu, rho / (1 - rho * mu))


def derive(
    problem: Problem,
    options: Mapping[str, Any],
    start: Array,
    bounds: tuple[float, float, float],
    norm_a: float,
) -> Parameters:
    """`bounds` holds the derived L11, L12 and L22."""
    l11, l12, l22 = options.get("L11", bounds[0]), bounds[1], options.get("L22", bounds[2])
    terms, given = problem.composite, options.get("mu1")
    rho = max((term.function.rho for term in terms), default=0.0)
    if given and given * rho >= 1:
        raise fault(
            f"`mu1` must be below 1/ρ = {1 / rho:.6g}; it is {given:g}", "leave it out to have it derived"
        )
    fixed: list[float] = []
    constant, least_rho = 0.0, rho
    if options.get("multipliers") and norm_a:
        fixed = [given] * len(terms) if given else _fixed_smoothing(problem, start, l22)
        stiffnesses = [
            float(_stiffness(mu, term.function.rho)) for term, mu in zip(terms, fixed, strict=True)
        ]
        apart = sum(_squared_norm(term.affine) * own for term, own in zip(terms, stiffnesses, strict=True))
        constant = min(apart, norm_a**2 * max(stiffnesses))
        # L_k never falls below this constant, which is all that Step 1 asks of rho.
        least_rho = max(rho, constant / (2 * norm_a**2))
    mu1 = given or (min(fixed) if fixed else _first_smoothing(problem, start, rho))
    largest_alpha, rho_used, l11 = _step_one_condition(
        (l11, l12, l22), least_rho, least_rho if fixed else 0.5 / mu1, norm_a
    )
    return Parameters(
        alpha=options.get("alpha", min(LARGEST_DERIVED_ALPHA, largest_alpha / 2)),
        beta=options.get("beta", 1.0),
        sigma=options.get("sigma", 1 / l11 if 0 < l11 < math.inf else None),
        tau=options.get("tau"),
        mu1=mu1,
        theta=options.get("theta", BEST_THETA),
        rho=rho,
        rho_used=rho_used,
        largest_alpha=largest_alpha,
        norm_a=norm_a,
        l11=l11,
        l12=l12,
        l22=l22,
        terms=len(terms),
        fixed=fixed,
        fixed_constant=constant,
    )


def selects(affine: Affine) -> bool:
    """Whether each entry of it reads one entry of one unknown."""
    only = affine.only_part()
    return only is not None and only[1].sparse and not only[1].holds_data and only[1].entries <= affine.size


def _squared_norm(affine: Affine) -> float:
    return sum(operator.norm**2 for operator in affine.parts.values())


def _size_over_slope(problem: Problem, term: Term, start: Array, scales: Scales) -> float:
    size, slope = rms(term.affine(problem.split(start))) if start.any() else 0.0, term.function.slope
    return size / slope if size and slope else float(scales.smoothing(term.function, term.affine, False))


def _first_smoothing(problem: Problem, start: Array, rho: float) -> float:
    scales = Scales(problem, start)
    candidates = [FIRST_ROUNDING * _size_over_slope(problem, t, start, scales) for t in problem.composite]
    return min([*candidates, 0.5 / rho] if rho else candidates, default=1.0)


def _fixed_smoothing(problem: Problem, start: Array, l22: float) -> list[float]:
    scales, found = Scales(problem, start), []
    for term in problem.composite:
        only = term.affine.only_part()
        is_plain = selects(term.affine) or (only is not None and only[1].orthogonal)
        candidates = [float(scales.smoothing(term.function, term.affine, False))]
        if 0 < l22 < math.inf:
            candidates.append(_squared_norm(term.affine) / l22 or math.inf)
        mu = min(candidates) / (1.0 if is_plain else MIXING_STIFFNESS)
        found.append(min(mu, LARGEST_MU_RHO / term.function.rho) if term.function.rho else mu)
    return found


def _step_one_condition(
    bounds: tuple[float, float, float], rho: float, largest_rho: float, norm_a: float
) -> tuple[float, float, float]:
    """The supremum of the alphas that Step 1 allows, and rho and L11, enlarged if it allows none."""
    l11, l12, l22 = bounds
    if math.inf in bounds:
        return 0.0, rho, l11
    if l12 == 0:
        return 1.0, rho, l11

    def coupling() -> float:
        room = l11 * (l22 + 2 * rho * norm_a**2)
        return l12**2 / room if room else math.inf

    if coupling() > TIGHTEST_COUPLING and norm_a:
        rho = max(rho, largest_rho)
    if TIGHTEST_COUPLING < coupling() < math.inf:
        l11 *= coupling() / LOOSENED_COUPLING
    return ((1 - coupling()) / (1 + coupling()) if coupling() < 1 else 0.0), rho, l11


def broken_conditions(problem: Problem, chosen: Parameters) -> list[str]:
    found = []
    if abs(chosen.alpha) >= chosen.largest_alpha > 0:
        found.append(
            f"alpha = {chosen.alpha:g} breaks the condition in Step 1 of vsapg, "
            f"which needs alpha < {chosen.largest_alpha:.4g} "
            f"at ρ = {chosen.rho_used:.4g}; the guarantee then holds only for an enlarged ρ, "
            "with mu1 below 1/ρ"
        )
    if chosen.sigma and chosen.l12 < math.inf and chosen.sigma * chosen.l11 >= 2:
        found.append(
            f"sigma = {chosen.sigma:g} breaks vsapg's condition sigma < 2/L11 = {2 / chosen.l11:.4g}"
        )
    first = chosen.l22 + chosen.envelope_constant(1)
    if chosen.tau and 1 + TYPED_ROUNDING < chosen.tau * first < math.inf:
        limit = f"is {1 / first:.4g}" if chosen.fixed else f"starts at {1 / first:.4g} and falls"
        found.append(f"tau = {chosen.tau:g} breaks vsapg's condition tau <= 1/L_k, which {limit}")
    if chosen.fixed and any(
        mu * t.function.rho >= 0.5 for t, mu in zip(problem.composite, chosen.fixed, strict=True)
    ):
        found.append(
            f"mu1 = {chosen.mu1:g} is not below 1/(2ρ) = {0.5 / chosen.rho:.4g}, "
            "so the multipliers may not settle"
        )
    for term in problem.composite:
        if term.function.is_constraint and not chosen.fixed:
            found.append(
                f"vsapg smooths the constraint `{term.key}`, so it will hold "
                "only roughly; `multipliers = true` or the method auto meets it"
            )
        elif term.role == "convex":
            found.append(
                f"`{term.key}` is declared convex, but has no prox apart from g, so vsapg smooths it with g"
            )
    return found
