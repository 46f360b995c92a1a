"""Seeded families of models that are hard to get right, each with an answer from outside the solver.

Run as a script to count the right, the unconverged and the falsely converged:

    python tests/random_families.py 5000
"""

import argparse
import itertools
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from unittest import mock

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.special
from random_models import RandomModel

import vsmodel
from vsmodel.problem import costs
from vsmodel.solvers.certificate import tolerances

WIDE = np.longdouble
# Ten times the default `tol`, to leave room for the reference's own error.
ACCURACY = 1e-5


@dataclass
class Case:
    text: str
    data: dict
    # What is wrong with a converged result, or None.
    fault: Callable
    # The evidence that is right for a model with no minimum.
    evidence: str = ""
    # Whether it is solved as if it were too large to factor.
    as_large: bool = False

    def solve(self, **options):
        text = (
            "".join(f"data {name}\n" for name in self.data if f"data {name}\n" not in self.text) + self.text
        )
        with warnings.catch_warnings(), ExitStack() as patches:
            warnings.simplefilter("ignore")
            if self.as_large:
                patches.enter_context(mock.patch.object(costs, "AFFORDABLE", -1))
                patches.enter_context(mock.patch.object(tolerances, "CHEAP", -1))
            return vsmodel.solve(text, self.data, **options)

    def verdict(self, result):
        """ "right", "unconverged" or "false", and why."""
        if result.evidence in ("infeasible", "unbounded"):
            return ("right", "") if result.evidence == self.evidence else ("false", f"says {result.evidence}")
        if result.status != "converged":
            return "unconverged", f"{result.status}, residual {result.residual:.1e}"
        fault = f"it is {self.evidence}" if self.evidence else self.fault(result)
        return ("false", fault) if fault else ("right", "")


def pick(rng, options):
    return options[rng.integers(len(options))]


def minimum(objective, constraints=()):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return cp.Problem(cp.Minimize(objective), list(constraints)).solve(cp.CLARABEL)


def above(result, reached, best, size=0.0):
    """`reached` is the objective at the result's point, and `best` one that some feasible point has."""
    slack = ACCURACY * max(abs(best), size) + 1e-14
    if abs(result.objective - reached) > slack:
        return f"reports {result.objective}, but it is {reached}"
    if reached > best + slack:
        return f"{result.evidence} at {reached}, but {best} is possible"
    if result.gap is not None and result.objective - result.gap > best + slack / 5:
        return f"the bound {result.objective - result.gap} is above {best}"
    return None


# Each as model text, in CVXPY and in NumPy, of a prediction z and a target y.
LOSSES = {
    "sum_squares(z - y)": (lambda z, y: cp.sum_squares(z - y), lambda z, y: np.sum((z - y) ** 2)),
    "norm1(z - y)": (lambda z, y: cp.norm1(z - y), lambda z, y: np.sum(abs(z - y))),
    "norm2(z - y)": (lambda z, y: cp.norm2(z - y), lambda z, y: np.sqrt(np.sum((z - y) ** 2))),
    "norminf(z - y)": (lambda z, y: cp.norm_inf(z - y), lambda z, y: np.max(abs(z - y))),
    "huber(z - y, 0.5)": (
        lambda z, y: cp.sum(cp.huber(z - y, 0.5)) / 2,
        lambda z, y: np.sum(np.where(abs(z - y) < 0.5, (z - y) ** 2 / 2, abs(z - y) / 2 - 0.125)),
    ),
    "sum(softplus(z) - sigmoid(y) * z)": (
        lambda z, y: cp.sum(cp.logistic(z)) - scipy.special.expit(y) @ z,
        lambda z, y: np.sum(np.logaddexp(0, z) - scipy.special.expit(y) * z),
    ),
}
PENALTIES = {
    "": (lambda w: 0, lambda w: 0),
    " + 0.5 * norm1(w)": (lambda w: 0.5 * cp.norm1(w), lambda w: 0.5 * np.sum(abs(w))),
    " + 0.5 * sum_squares(w)": (lambda w: 0.5 * cp.sum_squares(w), lambda w: 0.5 * np.sum(w**2)),
    " + 0.5 * norm2(w)": (lambda w: 0.5 * cp.norm2(w), lambda w: 0.5 * np.sqrt(np.sum(w**2))),
    " + 0.5 * norm1(diff(w))": (
        lambda w: 0.5 * cp.norm1(cp.diff(w)),
        lambda w: 0.5 * np.sum(abs(np.diff(w))),
    ),
}


def regression(rng, X, y, intercept, losses=tuple(LOSSES), penalties=tuple(PENALTIES)):
    """CVXPY works in an orthonormal basis of the columns. Answers are judged in extended precision."""
    loss, penalty, n = pick(rng, losses), pick(rng, penalties), X.shape[1]
    centre = X.mean(0) * intercept
    design = np.c_[X - centre, np.ones((len(y), int(intercept)))]
    lengths = np.linalg.norm(design, axis=0)
    ridge = np.eye(n, design.shape[1]) * bool(penalty) / lengths
    _, values, right = np.linalg.svd(np.r_[design / lengths, ridge], full_matrices=False)
    kept = values > 1e-13 * values[0]
    basis = right[kept].T / values[kept] / lengths[:, None]

    def objective(w, c):
        z = X.astype(WIDE) @ w.astype(WIDE) + WIDE(c)
        return float(LOSSES[loss][1](z, y) + PENALTIES[penalty][1](w))

    def fault(result):
        v = cp.Variable(basis.shape[1])
        minimum(LOSSES[loss][0]((design @ basis) @ v, y) + PENALTIES[penalty][0](basis[:n] @ v))
        found = basis @ v.value
        best = objective(found[:n], intercept * (found[-1] - centre.astype(WIDE) @ found[:n]))
        return above(
            result,
            objective(result["w"], result["c"] if intercept else 0),
            best,
            1e-6 * objective(0 * centre, 0),
        )

    stored = scipy.sparse.csr_array(X) if rng.random() < 0.2 else X
    text = (
        f"var w[{n}]\n"
        + "var c\n" * intercept
        + f"let z = X @ w{' + c' * intercept}\nminimize {loss}{penalty}"
    )
    return Case(text, {"X": stored, "y": y}, fault)


def atoms(rng):
    """Atoms, operators and constraints at random, with columns scaled by up to a thousand either way."""
    model = RandomModel(int(rng.integers(2**31)), pick(rng, [0, 0, 1, 3]))
    return Case(model.text, model.data, model.disagreement, as_large=not model.spread and rng.random() < 0.2)


def offsets(rng):
    """Columns up to 1e8 spreads away from zero."""
    m, n = rng.integers(20, 120), rng.integers(2, 9)
    X = rng.standard_normal((m, n))
    y = X @ rng.standard_normal(n) + rng.standard_normal() + 0.3 * rng.standard_normal(m)
    X = (X + 10 ** rng.uniform(0, 8, n) * (rng.random(n) < 0.6)) * 10 ** rng.uniform(-1, 2, n)
    spelling = pick(rng, ["unknown", "unknown", "column", "none"])
    return regression(rng, np.c_[np.ones(m), X] if spelling == "column" else X, y, spelling == "unknown")


def collinear(rng):
    """Columns that repeat exactly or nearly, and polynomials."""
    m, n = rng.integers(15, 80), rng.integers(3, 9)
    X, kind = rng.standard_normal((m, n)), pick(rng, ["near", "exact", "dummies", "powers"])
    if kind == "powers":
        X = np.vander(rng.uniform(0, 1, m) + pick(rng, [0, 1, 3]), n)
    elif kind == "dummies":
        X[:, :3] = np.eye(3)[np.arange(m) % 3]
    else:
        X[:, 0] = (
            X[:, 1:3] @ pick(rng, [[1, 0], [1, -2]]) + (kind == "near") * 10 ** -rng.uniform(2, 8) * X[:, 0]
        )
    y = X @ rng.standard_normal(n) / np.abs(X).max() + rng.standard_normal(m)
    return regression(rng, X, y, kind != "powers" and rng.random() < 0.5)


def sizes(rng):
    """Just below and just above each size at which the code changes its way."""
    limits = [
        16,
        64,
        100,
        costs.WIDEST_SPARSE_ROW,
        costs.MOST_PROBED_COLUMNS,
        tolerances.LARGEST_EIGENPROBLEM,
        300,
        500,
    ]
    n = pick(rng, limits) + rng.integers(-1, 2)
    if rng.random() < 0.4:
        return eigenvector(rng, n)
    m = pick(rng, [n // 3, 30_000 // n + rng.integers(-1, 2), n + 20]) if n < 200 else n // 4
    X = rng.standard_normal((m, n)) + pick(rng, [0, 0, 2]) * rng.standard_normal((m, 1))
    y = X[:, :5] @ rng.standard_normal(5) + 0.5 * rng.standard_normal(m)
    case = regression(
        rng,
        X,
        y,
        rng.random() < 0.5,
        tuple(LOSSES)[:3] if m < 200 else tuple(LOSSES)[:1],
        tuple(PENALTIES)[1:],
    )
    case.as_large = rng.random() < 0.3
    return case


def rounded_limits(rng):
    """Degenerate programs whose limits are zero but for rounding."""
    n = rng.integers(3, 25)
    A, q = np.r_[rng.standard_normal((rng.integers(1, 2 * n), n)), np.eye(n)], rng.standard_normal(n)
    A *= 10 ** rng.uniform(-2, 2, (len(A), 1))
    noise = (0.1 + 0.2 - 0.3) * rng.integers(-1, 2, len(A)) * (rng.random(len(A)) < pick(rng, [0.1, 1]))
    curved = rng.random() < 0.7
    text = (
        f"var x[{n}]\nminimize dot(q, x){' + 0.5 * sum_squares(x)' * curved}\nsubject to A @ x >= l, x <= 3"
    )

    def fault(result):
        x, found = cp.Variable(n), result["x"]
        best = minimum(q @ x + curved * cp.sum_squares(x) / 2, [A @ x >= 0, x <= 3])
        if np.min(A @ found / np.linalg.norm(A, axis=1)) < -1e-6:
            return "infeasible"
        return above(result, q @ found + curved * found @ found / 2, best, 1e-2)

    return Case(text, {"A": A, "q": q, "l": noise}, fault)


QUADRATICS = [
    "sum_squares(R @ x - b)",
    "norm2(R @ x - b)^2",
    "dot(R @ x - b, R @ x - b)",
    "sum((b - R @ x) * (b - R @ x))",
    "(R @ x - b) @ (R @ x - b)",
    "dot(x, P @ x) - 2 * dot(R.T @ b, x) + dot(b, b)",
    "x @ P @ x - 2 * b @ R @ x + dot(b, b)",
    "sum(x * (P @ x - 2 * R.T @ b)) + dot(b, b)",
    "dot(R @ x, R @ x - 2 * b) + dot(b, b)",
    "2 * sum_squares(R @ x) - dot(P @ x, x) - 2 * dot(b, R @ x) + dot(b, b)",
]


def spellings(rng):
    """One constrained least-squares problem, written in many ways."""
    n = pick(rng, [3, 10, 40, 170])
    R = rng.standard_normal((pick(rng, [n + 5, n // 2 + 1]), n)) * 10 ** rng.uniform(-1, 1, n)
    b = rng.standard_normal(len(R))
    limit = pick(rng, ["x >= 0", "0 <= x, sum(x) == 1", "-x <= 0, mean(x) <= 0.01", "norm2(x) <= 0.1"])

    def fault(result):
        x, found = cp.Variable(n), result["x"]
        rows = [cp.norm2(x) <= 0.1] if "norm2" in limit else [x >= 0]
        rows += [cp.sum(x) == 1] * ("==" in limit) + [cp.sum(x) <= 0.01 * n] * ("mean" in limit)
        best = minimum(cp.sum_squares(R @ x - b), rows)
        x.value = found
        if max(np.max(row.violation()) for row in rows) > 1e-6:
            return "infeasible"
        return above(result, np.sum((R @ found - b) ** 2), best, 1e-2 * b @ b)

    P = scipy.sparse.csr_array(R.T @ R) if rng.random() < 0.3 else R.T @ R
    return Case(
        f"var x[{n}]\nminimize {pick(rng, QUADRATICS)}\nsubject to {limit}", {"R": R, "P": P, "b": b}, fault
    )


def eigenvector(rng, n=None):
    """Every stationary point but the leading eigenvector is a saddle or a maximum, and some are the start."""
    n = n or rng.integers(2, 40)
    A = rng.standard_normal((rng.integers(2, 30), n)) * 10 ** rng.uniform(-3, 3)
    _, values, vectors = np.linalg.svd(A, full_matrices=False)
    start = pick(rng, ["", "", " init 0", " init v"])
    loss = pick(rng, ["-sum_squares(A @ x)", "-dot(x, (A.T @ A) @ x)", "-norm2(A @ x)^2"])
    limit = pick(rng, ["norm2(x) <= 1", "sum_squares(x) <= 1", "norm2(x) <= 1, -2 <= x <= 2", ""])
    text = f"var x[{n}]{start}\nminimize {loss}"
    text += f"\nsubject to {limit}" if limit else f" + {values[0] ** 2} * (sum_squares(x)^2 / 2 - 0.5)"

    def fault(result):
        x = result["x"]
        extra = 0 if limit else values[0] ** 2 * ((x @ x) ** 2 / 2 - 0.5)
        return (
            "infeasible"
            if limit and x @ x > 1 + 1e-6
            else above(result, extra - np.sum((A @ x) ** 2), -(values[0] ** 2))
        )

    return Case(text, {"A": A, "v": vectors[1]}, fault, as_large=rng.random() < 0.2)


def low_rank(rng):
    """A factorisation has no local minimum but the truncated SVD, and a saddle at every other."""
    m, n, rank = rng.integers(4, 25), rng.integers(4, 25), rng.integers(1, 4)
    M = rng.standard_normal((m, n)) * 10 ** rng.uniform(-3, 3)
    left, values, right = np.linalg.svd(M, full_matrices=False)
    first, second = pick(rng, [("", ""), (" init 0", " init 0"), (" init U", " init V")])
    text = f"var W[{m}, {rank}]{first}\nvar H[{rank}, {n}]{second}\nminimize sum_squares(W @ H - M)"
    data = {"M": M, "U": (left * values)[:, 1 : rank + 1], "V": right[1 : rank + 1]}
    return Case(
        text, data, lambda r: above(r, np.sum((r["W"] @ r["H"] - M) ** 2), np.sum(values[rank:] ** 2))
    )


def _local_minima(P, q, pieces, total=None):
    """The values of x'Px / 2 + q'x + penalty at its local minima, over every combination of pieces.

    A piece is a point with the slopes that hold there, or an interval on which the penalty is a quadratic.
    """
    n, found = len(q), []
    for chosen in itertools.product(pieces, repeat=n):
        low, high, bend, slope, level, least, most = map(np.array, zip(*chosen, strict=True))
        free, x = low < high, np.where(low < high, 0.0, low)
        H, rows = P + np.diag(bend), np.ones((int(total is not None), n))
        system = np.block([[H[free][:, free], rows[:, free].T], [rows[:, free], np.zeros((len(rows),) * 2)]])
        if system.size and np.linalg.matrix_rank(system) < len(system):
            continue
        right = np.r_[-(q + slope + H @ x)[free], [total - x.sum()] if len(rows) else []]
        solution = np.linalg.solve(system, right) if system.size else right
        x[free] = solution[: free.sum()]
        force = -(P @ x + q + solution[free.sum() :] @ rows)
        along = scipy.linalg.null_space(rows[:, free]) if len(rows) else np.eye(free.sum())
        curves_up = np.all(np.linalg.eigvalsh(along.T @ H[free][:, free] @ along) > -1e-9)
        holds = np.all(free | ((force >= least - 1e-9) & (force <= most + 1e-9)))
        if curves_up and holds and np.all((x >= low - 1e-9) & (x <= high + 1e-9)):
            found.append(x @ H @ x / 2 + (q + slope) @ x + level.sum())
    return np.array(found)


def enumerated(rng):
    """Small indefinite programs and MCP regressions, whose local minima can all be listed."""
    n, kind, inf = rng.integers(2, 5), pick(rng, ["box", "simplex", "mcp"]), np.inf
    R, q = rng.standard_normal((n + 1, n)), rng.standard_normal(n) * pick(rng, [0, 1, 1])
    if kind == "mcp":
        P, text = R.T @ R / n, "0.5 * dot(x, P @ x) + dot(q, x) + mcp(x, 0.5, 1.5)"
        pieces = [
            (0, 0, 0, 0, 0, -0.5, 0.5),
            (0.75, inf, 0, 0, 0.1875, 0, 0),
            (-inf, -0.75, 0, 0, 0.1875, 0, 0),
        ]
        pieces += [(0, 0.75, -1 / 1.5, 0.5, 0, 0, 0), (-0.75, 0, -1 / 1.5, -0.5, 0, 0, 0)]
        text = pick(rng, [text, text.replace("dot(x, P @ x)", f"sum_squares(R @ x) / {n}")])
    else:
        P = R[:n] + R[:n].T
        limits = (
            pick(rng, ["0 <= x <= 1", "x >= 0, eye(n) @ x <= 1"]) if kind == "box" else "x >= 0, sum(x) == 1"
        )
        text = "0.5 * dot(x, P @ x) + dot(q, x)\nsubject to " + limits.replace("(n)", f"({n})")
        pieces = [(0, 0, 0, 0, 0, -inf, 0), (0, 1 if kind == "box" else inf, 0, 0, 0, 0, 0)]
        pieces += [(1, 1, 0, 0, 0, 0, inf)] * (kind == "box")

    def fault(result):
        values, x = _local_minima(P, q, pieces, 1.0 if kind == "simplex" else None), result["x"]
        if np.min(abs(values - result.objective), initial=inf) > ACCURACY * max(abs(result.objective), 0.1):
            return f"{result.objective} is none of the local minima {values}"
        # At a corner where the gradient vanishes, the list admits points that a nudge shows to be saddles.
        nudges = np.abs(rng.standard_normal((500, n))) * (rng.random((500, n)) < 0.6)
        is_corner = kind == "box" and not q.any() and np.abs(x).max() < 1e-6
        return (
            "a saddle at the corner" if is_corner and np.min(np.sum(nudges @ P * nudges, 1)) < -1e-2 else None
        )

    return Case(f"var x[{n}]\nminimize {text}", {"P": P, "q": q, "R": R}, fault)


def without_a_minimum(rng):
    """Linear programs of which many are infeasible or unbounded, as HiGHS finds."""
    n = rng.integers(2, 12)
    A, q = rng.standard_normal((rng.integers(1, 3 * n), n)), rng.standard_normal(n)
    b, units, signed = rng.standard_normal(len(A)), 10 ** rng.uniform(-3, 3, n), rng.random() < 0.5
    bounds = (None, None) if signed else (0, None)
    is_feasible = scipy.optimize.linprog(0 * q, A, b, bounds=bounds).status == 0
    found = scipy.optimize.linprog(q, A, b, bounds=bounds)
    evidence = "infeasible" if not is_feasible else "unbounded" if found.status else ""
    text = f"var x[{n}]\nminimize dot(q, x)\nsubject to A @ x <= b" + ", x >= 0" * (not signed)
    data = {"A": A * units, "q": q * units, "b": b}
    return Case(text, data, lambda r: above(r, q @ (units * r["x"]), found.fun, 1e-3), evidence)


FAMILIES = [
    atoms,
    offsets,
    collinear,
    sizes,
    rounded_limits,
    spellings,
    eigenvector,
    low_rank,
    enumerated,
    without_a_minimum,
]


def case_for(seed):
    family = FAMILIES[seed % len(FAMILIES)]
    return family.__name__, family(np.random.default_rng(seed))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--time-limit", type=float, default=10)
    arguments, counts = parser.parse_args(), Counter()
    for seed in range(arguments.first, arguments.first + arguments.count):
        name, case = case_for(seed)
        try:
            result = case.solve(method=arguments.method, time_limit=arguments.time_limit)
        except vsmodel.ModelError as error:
            if arguments.method == "auto":
                raise
            counts[name, "refused"] += bool(error)
            continue
        verdict, why = case.verdict(result)
        counts[name, verdict] += 1
        counts[name, "weak"] += verdict == "right" and result.evidence == "stationary" and not case.as_large
        if verdict == "false" or (verdict == "unconverged" and arguments.method == "auto"):
            model = " | ".join(line for line in case.text.splitlines() if not line.startswith("data "))
            print(
                f"seed {seed}, {name}{' as if large' * case.as_large}: {verdict}, {why}\n  {model}",
                flush=True,
            )
    print("| Family | Right | Of those, only `stationary` | Unconverged | Falsely converged |")
    print("|---|--:|--:|--:|--:|")
    for name in (family.__name__ for family in FAMILIES):
        cells = (str(counts[name, verdict]) for verdict in ("right", "weak", "unconverged", "false"))
        print(f"| {name} | {' | '.join(cells)} |")
    return any(count for (_, verdict), count in counts.items() if verdict == "false")


if __name__ == "__main__":
    raise SystemExit(main())
