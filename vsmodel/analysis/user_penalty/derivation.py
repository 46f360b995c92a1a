"""Puts what was derived about a penalty into words."""

from __future__ import annotations

import numpy as np

from vsmodel.analysis.user_penalty.branches import Expression, degree, rational_slope
from vsmodel.analysis.user_penalty.layout import Layout
from vsmodel.analysis.user_penalty.newton import FAR
from vsmodel.arrays import Numbers

_CLOSED_FORMS = ("constant", "linear", "quadratic")


def _largest(number: Numbers, weight: Numbers) -> float:
    return float(np.max(weight * np.where(weight > 0, number, 0.0)))


def _show(number: float) -> str:
    if abs(number) >= FAR:
        return "∞" if number > 0 else "-∞"
    return f"{number:.6g}" if abs(number) > 1e-300 else "0"


def kind(layout: Layout, weight: Numbers) -> str:
    rho = _largest(layout.rho, weight)
    if rho == np.inf:
        return "has a prox, not weakly convex"
    return f"weakly convex, ρ = {rho:.6g}" if rho else "convex"


def rho_is_proved(layout: Layout, weight: Numbers) -> bool:
    return not layout.searched and _largest(layout.rho, weight) < np.inf


def sentences(layout: Layout, weight: Numbers) -> list[str]:
    typical, variable = layout.typical, "|t|" if layout.even else "t"
    lines = [
        "It is even and nondecreasing in |t|, so `norms` and `svals` can take it."
        if layout.even
        else "It is not both even and nondecreasing in |t|, so `norms` and `svals` cannot take it."
    ]
    if any(np.ndim(number) for stop in layout.stops for number in stop.numbers[:2]):
        lines.append("Its parameters vary by entry, and the places below are those of one entry.")
    corners = [
        f"a {corner.kind} at {variable} = {_show(corner.at)}"
        for corner in typical.corners
        if corner.at >= 0 or not layout.even
    ]
    lines.append(f"It has {', '.join(corners) or 'no kinks'}.")
    for branch, numbers in typical.right_half if layout.even else typical.stops:
        if branch is not None:
            lo, hi = (_show(np.ravel(end)[0]) for end in numbers[:2])
            lines.append(f"For {variable} from {lo} to {hi} {_method(branch)}.")
    return [*lines, _modulus(layout, weight), _lipschitz(_largest(layout.slope, weight))]


def _method(branch: Expression) -> str:
    if degree(branch) <= 2:
        return f"it is {_CLOSED_FORMS[int(degree(branch))]}, and the prox has a closed form"
    if rational_slope(branch):
        return "the prox has a closed form, the root of a quadratic, which a Newton step checks"
    return "its curvature is monotone, and the prox is found by safeguarded Newton steps"


def _modulus(layout: Layout, weight: Numbers) -> str:
    rho = _largest(layout.rho, weight)
    if rho == np.inf:
        return f"It is not weakly convex: {layout.why_not_weakly_convex}."
    basis = (
        "estimated: the pieces come from a numeric search"
        if layout.searched
        else "proved: the pieces are in closed form, and the curvature is least at an end of one"
    )
    return f"It is {'weakly convex' if rho else 'convex'} with ρ = {rho:.6g} ({basis})."


def _lipschitz(slope: float) -> str:
    return f"Its Lipschitz constant is {slope:.6g}." if slope < np.inf else "It has no Lipschitz constant."
