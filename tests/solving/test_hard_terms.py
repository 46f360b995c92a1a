"""Terms that are not weakly convex behind operators, against enumeration and planted answers."""

import itertools

import numpy as np
import pytest
import scipy.optimize

import vsmodel

MS = "penalty ms(t, a, lam) = min(a * t^2, lam)\n"
FIT = "var x like y\nminimize sum_squares(x - y) / 2"
STEPS = np.repeat([0.0, 3.0, 1.0], 20)


def solve(text, options=None, **data):
    result = vsmodel.solve("".join(f"data {name}\n" for name in data) + text, data, **(options or {}))
    assert (result.status, result.evidence) == ("converged", "stationary")
    return result


def enumerated(y, w, price=0.0, spring=None, most=np.inf, bounds=(-np.inf, np.inf)):
    """The least objective over all sets of jumps. `y` has a row for each point."""
    found, differences = [], np.diff(np.eye(len(y)), axis=0)
    for jumps in map(np.array, itertools.product([False, True], repeat=len(y) - 1)):
        if spring is None:
            pieces = np.eye(len(y))[np.append(0, np.cumsum(jumps))]
            x = (pieces @ np.linalg.lstsq(w[:, None] ** 0.5 * pieces, w[:, None] ** 0.5 * y)[0]).clip(*bounds)
        else:
            tied = differences[~jumps]
            x = np.linalg.lstsq(np.diag(w) + 2 * spring * tied.T @ tied, w[:, None] * y)[0]
        bending = (spring or 0.0) * np.sum((differences[~jumps] @ x) ** 2)
        found += [w @ np.sum((x - y) ** 2, 1) / 2 + bending + np.sum(price * jumps)] * int(
            jumps.sum() <= most
        )
    return min(found)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("term", "channels", "settings"),
    [
        (" + 0.2 * l0(diff(x, axis = 0))", 1, {"price": 0.2}),
        (" + dot(p, l0(x[1:] - x[:-1], axis = 1))", 1, {}),
        (
            " + 0.1 * l0(grad(x, axes = 0))\nsubject to -0.3 <= x <= 0.6",
            1,
            {"price": 0.1, "bounds": (-0.3, 0.6)},
        ),
        (" + 0.6 * l0(norms(diff(x, axis = 0), axis = 1))", 3, {"price": 0.6}),
        ("\nsubject to l0(diff(x, axis = 0)) <= 2", 1, {"most": 2}),
        (" + ms(2 * diff(x, axis = 0), 0.25, 0.3)", 1, {"price": 0.3, "spring": 1.0}),
        (" + ms(norms(diff(x, axis = 0), axis = 1), 2, 0.5)", 2, {"price": 0.5, "spring": 2.0}),
    ],
)
def test_a_chain_gets_its_global_minimum(term, channels, settings, seed, interpreted):
    rng = np.random.default_rng(seed)
    y, w, p = rng.standard_normal((8, channels)), rng.uniform(0.5, 2, 8), rng.uniform(0, 0.6, 7)
    w[3] *= seed > 0
    text = MS * ("ms" in term.replace("norms", "")) + "var x like y\nminimize sum(w[:, None] * (x - y)^2) / 2"
    result = solve(text + term, y=y, w=w, p=p)
    assert result.objective == pytest.approx(enumerated(y, w, **(settings or {"price": p})), rel=1e-8)


def test_pruning_keeps_the_minimum_of_long_chains(rng):
    y = np.repeat(rng.standard_normal((2, 15)), 20, axis=1) + 0.5 * rng.standard_normal((2, 300))
    least = 0.0
    for row in y:
        best = [-1.0]
        for end in range(1, row.size + 1):
            lengths, sums = (
                np.arange(end, 0, -1),
                np.cumsum([row[:end][::-1], row[:end][::-1] ** 2], 1)[:, ::-1],
            )
            best.append(np.min(np.array(best) + 1 + (sums[1] - sums[0] ** 2 / lengths) / 2))
        least += best[-1]
    assert solve(FIT + " + l0(diff(x))", y=y).objective == pytest.approx(least)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_objective_report_and_answer_agree_on_the_jumps(unit, rng):
    noise = 0.1 * rng.standard_normal(60)
    result = solve(FIT + f" + {unit**2} * l0(diff(x))\nreport jumps = l0(diff(x))", y=unit * (STEPS + noise))
    assert result["jumps"] == np.count_nonzero(np.diff(result["x"])) == 2
    assert result.objective / unit**2 == pytest.approx(10 * noise.reshape(3, 20).var(1).sum() + 2)


@pytest.mark.parametrize(
    "model",
    [
        "minimize sum_squares(A @ x - b) + l0(diff(x))",
        "minimize sum_squares(A @ x - b)\nsubject to l0(diff(x)) <= 2, x >= 0",
        "minimize l0(diff(x))\nsubject to A @ x == b",
        "minimize norm1(x - y) + 2 * l0(diff(x)) + 0.01 * l0(x - 3)",
        "minimize sum_squares(x - y) + capped_l1(diff(x), 0.5)",
    ],
)
def test_planted_steps_are_found_behind_other_losses(model, rng):
    A = rng.standard_normal((35, 60))
    result = solve("var x[60]\n" + model, A=A, b=A @ STEPS, y=STEPS)
    assert result["x"] == pytest.approx(STEPS, abs=1e-5)


@pytest.mark.parametrize(
    ("term", "edges"),
    [
        (" + 0.1 * l0(grad(x))", 32),
        (" + 0.1 * l0(grad(x))\nsubject to x >= -1", 32),
        (" + 0.1 * l0(x[1:] - x[:-1]) + 0.1 * l0(diff(x))", 32),
        ("\nsubject to l0(grad(x)) <= 32", 0),
    ],
)
def test_a_square_is_cut_out_of_an_image(term, edges, rng):
    inside = np.pad(np.ones((8, 8), bool), ((5, 7), (4, 6)))
    y = inside + 0.1 * rng.standard_normal(inside.shape)
    result = solve(FIT + term, y=y)
    expected = np.where(inside, y[inside].mean(), y[~inside].mean())
    assert np.unique(result["x"]).size == 2 and result["x"] == pytest.approx(expected, abs=1e-6)
    assert result.objective == pytest.approx(np.sum((expected - y) ** 2) / 2 + 0.1 * edges)


def test_isotropic_edges_cost_no_more_than_the_planted_ones(rng):
    square, noise = np.pad(np.ones((8, 8)), 5), 0.1 * rng.standard_normal((18, 18))
    term = "l0(norms(grad(x), axis = 0))"
    result = solve(f"{FIT} + 0.1 * {term}\nreport edges = {term}", y=square + noise)
    assert result["edges"] == 31 and result.objective <= np.sum(noise**2) / 2 + 3.1


def test_mumford_shah_smooths_each_side_of_an_edge_by_itself(rng):
    y = (np.arange(12) > 4) + np.linspace(0, 0.3, 10)[:, None] + 0.03 * rng.standard_normal((10, 12))
    units = np.eye(y.size).reshape(-1, *y.shape)
    rows = [np.diff(units, axis=1), np.delete(np.diff(units, axis=2), 4, 2)]
    tied = np.hstack([own.reshape(y.size, -1) for own in rows])
    expected = np.linalg.solve(np.eye(y.size) + 6 * tied @ tied.T, y.ravel())
    result = solve(MS + FIT + " + ms(grad(x), 3, 0.05)", {"fast": False}, y=y)
    assert result["x"].ravel() == pytest.approx(expected, abs=1e-5)


def test_outliers_are_counted(rng):
    A, b = rng.standard_normal((30, 3)), np.append(rng.uniform(1, 5, 4), np.zeros(26))
    result = solve(
        "var x[3]\nminimize l0(A @ x - b)\nreport misses = l0(A @ x - b)", A=A, b=b + A @ [1, 2, 3]
    )
    assert result.objective == result["misses"] == 4 and result["x"] == pytest.approx([1, 2, 3])


@pytest.mark.parametrize(("term", "price"), [("\nsubject to rank(H) <= 2", 0.0), (" + 0.3 * rank(H)", 0.6)])
def test_a_hankel_matrix_of_rank_two_is_a_damped_cosine(term, price, rng):
    t = np.arange(30)

    def curve(p):
        return p[0] * np.exp(-p[1] * t) * np.cos(p[2] * t + p[3])

    y = curve([1, 0.03, 0.7, 0.2]) + 0.05 * rng.standard_normal(30)
    fit = scipy.optimize.least_squares(lambda p: curve(p) - y, [1, 0.03, 0.7, 0.2], xtol=1e-14)
    text = f"var x like y\nlet H = x[index]\nminimize sum_squares(x - y) / 2{term}\nreport order = rank(H)"
    result = solve(text, y=y, index=t[:15, None] + t[:16])
    assert result["order"] == 2 and result.objective == pytest.approx(fit.cost + price)


def test_reports_count_ranks_in_any_spelling(rng):
    t = np.arange(12)
    y = np.exp(0.5j * t) + 0.05 * rng.standard_normal(12)
    text = FIT + "\nsubject to rank(x[index]) <= 1\nreport order = rank(x[index.T])"
    assert solve(text, y=y, index=t[:6, None] + t[:7])["order"] == 1
    priced = solve(FIT + " + 0.5 * rank(x[index])", y=y, index=t[:6, None] + t[:7])
    assert priced.objective == pytest.approx(np.sum(np.abs(priced["x"] - y) ** 2) / 2 + 0.5)


def test_a_rank_that_is_too_cheap_to_lower_leaves_the_data(rng):
    y = rng.standard_normal((5, 4))
    assert solve(FIT + " + 1e-4 * rank(A @ x)", y=y, A=rng.standard_normal((3, 5)))["x"] == pytest.approx(y)


def test_a_sphere_behind_a_matrix_ends_at_the_leading_singular_vector(rng):
    A = rng.standard_normal((9, 4))
    result = solve("var x[4]\nminimize sum_squares(x)\nsubject to norm2(A @ x) == 1", A=A)
    assert result.objective == pytest.approx(np.linalg.norm(A, 2) ** -2)


@pytest.mark.parametrize("term", [" + l0(grad(x))", "\nsubject to rank(x + x.T) <= 1"])
def test_a_run_that_is_cut_short_claims_nothing(term, rng):
    with pytest.warns(vsmodel.ConvergenceWarning):
        result = vsmodel.solve("data y\n" + FIT + term, {"y": rng.random((6, 6))}, max_iter=5)
    assert (result.status, result.evidence) == ("max_iter", "none")


@pytest.mark.parametrize(("method", "reason"), [("vsapg", "not weakly convex"), ("ipalm", "needs the prox")])
def test_named_methods_refuse(method, reason):
    with pytest.raises(vsmodel.ModelError, match=f"(?s){reason}.*method auto"):
        vsmodel.compile("data y\n" + FIT + " + l0(diff(x))", {"y": STEPS}, method=method)
