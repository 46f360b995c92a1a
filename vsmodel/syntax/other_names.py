"""What the functions of CVXPY, NumPy and SciPy are called here."""

from __future__ import annotations

import re
from collections.abc import Sequence

# {0} is the first argument, and {all} all of them. Each key lists the names that share a spelling.
_SPELLINGS = {
    "square": "{0}^2",
    "power pow float_power": "{0}^{1}",
    "inv_pos reciprocal": "1 / {0}",
    "negative": "-{0}",
    "add": "{0} + {1}",
    "subtract": "{0} - {1}",
    "multiply": "{0} * {1}",
    "divide": "{0} / {1}",
    "matmul": "{0} @ {1}",
    "inner scalar_product": "dot({0}, {1})",
    "vdot": "dot(conj({0}), {1})",
    "pos relu": "max({0}, 0)",
    "neg": "max(-{0}, 0)",
    "maximum fmax": "max({0}, {1})",
    "minimum fmin": "min({0}, {1})",
    "amax": "max({all})",
    "amin": "min({all})",
    "ptp": "max({all}) - min({all})",
    "clip": "min(max({0}, {1}), {2})",
    "scalene": "{1} * max({0}, 0) + {2} * max(-{0}, 0)",
    "absolute fabs": "abs({0})",
    "hypot": "norms([{0}, {1}], axis = 0)",
    "logistic log1pexp": "softplus({0})",
    "expit": "sigmoid({0})",
    "logit": "log({0} / (1 - {0}))",
    "logaddexp": "{0} + softplus({1} - {0})",
    "log_sum_exp lse": "logsumexp({all})",
    "softmax": "exp({0} - logsumexp({0}))",
    "log_softmax": "{0} - logsumexp({0})",
    "ln": "log({0})",
    "log2": "log({0}) / log(2)",
    "log10": "log({0}) / log(10)",
    "expm1": "exp({0}) - 1",
    "xlogy": "{0} * log({1})",
    "xexp": "{0} * exp({0})",
    "cosh": "(exp({0}) + exp(-{0})) / 2",
    "sinh": "(exp({0}) - exp(-{0})) / 2",
    "tan": "sin({0}) / cos({0})",
    "arctan": "atan({0})",
    "conjugate": "conj({0})",
    "entropy": "sum(entr({0}))",
    "average": "mean({all})",
    "var variance": "std({all})^2",
    "geo_mean gmean": "exp(mean(log({0})))",
    "harmonic_mean hmean": "1 / mean(1 / {0})",
    "prod": "exp(sum(log({0})))",
    "count_nonzero nnz norm0": "l0({all})",
    "normNuc nuclear_norm": "nuclear({0})",
    "norm_inf": "norminf({0})",
    "pnorm": "sum(abs({0})^{1})^(1 / {1})",
    "mixed_norm": "norm(norm({0}, {1}, axis = 1), {2})",
    "sigma_max": "max(svals({0}))",
    "svd svdvals": "svals({0})",
    "matrix_rank": "rank({0})",
    "logdet slogdet": "log_det({0})",
    "quad_over_lin": "sum_squares({0}) / {1}",
    "sum_smallest": "-sum_largest(-{0}, {1})",
    "total_variation": "tv({0})",
    "convolve": 'conv({0}, {1}, mode = "full")',
    "hstack": "concatenate({0}, axis = -1)",
    "column_stack": "stack({0}, axis = 1)",
    "ravel flatten": "reshape({0}, -1)",
    "vec": "reshape({0}.T, -1)",
    "diagonal": "diag({0})",
    "tr": "trace({0})",
    "identity": "eye({0})",
    "range": "arange({all})",
    "array asarray copy Constant": "{0}",
    "rfft": "fft({0})",
}
# What has no one spelling.
_REMARKS = {
    "vstack": "write `stack([a, b])` for vectors, or `concatenate([X, X])` for matrices",
    "bmat block": "join the blocks by rows: `concatenate([concatenate([X, X], 1), concatenate([X, X], 1)])`",
    "kron": 'for two 3 × 3 matrices, write `reshape(einsum("ij,kl->ikjl", X, X), 9, 9)`',
    "tensordot": 'write the axes as letters: `einsum("ij,jk->ik", X, X)`',
    "det": "for a definite matrix use `log_det(X)`; the logarithm of |det X| is `log_det(X @ X.T) / 2`",
    "inv pinv solve matrix_frac": "there is no inverse: add an unknown for it, and tie it by == or psd",
    "eigvalsh eigh eigvals": "there are `lambda_max(X)`, `lambda_min(X)` and `svals(X)`",
    "dotsort sort": "sorted entries are weighted by `slope(a, [3, 2, 1])`, and added by `sum_largest(a, 2)`",
    "triu tril upper_tri": "multiply by a mask, such as `cumsum(eye(3), axis = 1)` for the upper triangle",
    "median quantile percentile": "a quantile is fitted by the loss `pinball(a - b, 0.5)`",
    "len size shape": "name a size in the brackets of its data, as in data X[m, n]",
    "zeros_like ones_like": "give the sizes: `zeros(3, 3)`, `ones(3)`",
    "Variable": "an unknown is declared by a statement, such as var x[n]",
    "Parameter": "a parameter is declared by a statement, such as param lam = 1",
    "Minimize Maximize Problem": "write the expression alone after minimize or maximize",
}
SPELLINGS, REMARKS = (
    {name: text for names, text in table.items() for name in names.split()}
    for table in (_SPELLINGS, _REMARKS)
)
STAND_INS = ("a", "b", "c")
_TIGHT = re.compile(r"[\w.]*(\(\)|\[\])*(\.T)?")


def hint_for_name(name: str, arguments: Sequence[str] | None) -> str | None:
    """With the user's own arguments, where they are known."""
    if name not in SPELLINGS:
        return REMARKS.get(name)
    return f"write `{spelt(SPELLINGS[name], arguments)}`"


def spelt(template: str, arguments: Sequence[str] | None) -> str:
    plain = [own for own in arguments or () if not re.match(r"\w+\s*=[^=]", own)]
    plain += STAND_INS[len(plain) :]

    def fill(slot: re.Match[str]) -> str:
        if slot[1] == "all":
            return ", ".join(arguments or STAND_INS[:1])
        own, before, after = plain[int(slot[1])], template[: slot.start()].rstrip(), template[slot.end() :]
        is_alone = before[-1:] in "([," and after[:1] in ")],"
        return own if is_alone or _TIGHT.fullmatch(emptied(own).replace(" ", "")) else f"({own})"

    return re.sub(r"\{(\w+)\}", fill, template)


def emptied(text: str) -> str:
    """With blanks for all that stands within brackets."""
    depth, kept = 0, []
    for sign in text:
        depth -= sign in ")]"
        kept.append(sign if depth <= 0 else " ")
        depth += sign in "(["
    return "".join(kept)
