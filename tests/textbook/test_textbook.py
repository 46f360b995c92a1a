"""Each problem as it was first typed reaches its reference, or its error leads to a spelling that does."""

import numpy as np
import pytest
from textbook import convex_programs, estimators, further_programs, proximal_maps  # noqa: F401
from textbook.catalogue import PROBLEMS

import vsmodel

# What the hint says, and the changes that follow from it.
REWRITES = {
    "largest_box": ("`exp(mean(log(x)))`", {"geo_mean(x)": "exp(mean(log(x)))"}),
    "fit_in_the_three_norm": ("^3)^(1 / 3)`", {"norm(X @ w - y, 3)": "sum(abs(X @ w - y)^3)^(1 / 3)"}),
    "cox_with_ties": ("add `zeros(16, 16)`", {"time[None, :]": "time[None, :] + zeros(16, 16)"}),
    "least_condition_number": (
        "`psd(diag(d) - S)`",
        {"diag(d) >> S, diag(d) << t * S": "psd(diag(d) - S), psd(t * S - diag(d))"},
    ),
    "a_optimal_design": (
        "add an unknown",
        {
            "minimize trace(inv(V @ diag(p) @ V.T))": "var U[2, 2] symmetric\nminimize trace(U)\n"
            "let upper = concatenate([V @ diag(p) @ V.T, eye(2)], 1)\n"
            "subject to psd(concatenate([upper, concatenate([eye(2), U], 1)]))"
        },
    ),
    "independent_components": (
        "`log_det(X @ X.T) / 2`",
        {"cosh(W @ X)": "(exp(W @ X) + exp(-W @ X)) / 2", "log(abs(det(W)))": "log_det(W @ W.T) / 2"},
    ),
}
NOT_WRITABLE = {"signs": "unknowns are continuous"}


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("name", PROBLEMS)
def test_problem(name):
    text, data, best = PROBLEMS[name](np.random.default_rng(0))
    if name in REWRITES | NOT_WRITABLE:
        words, changes = REWRITES.get(name) or (NOT_WRITABLE[name], {})
        with pytest.raises(vsmodel.ModelError) as caught:
            vsmodel.compile(text, data)
        assert words in str(caught.value)
        for old, new in changes.items():
            text = text.replace(old, new)
    if name not in NOT_WRITABLE:
        result = vsmodel.solve(text, data)
        assert (result.status, result.objective) == ("converged", pytest.approx(best, rel=1e-5))
