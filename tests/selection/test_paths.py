import time
import warnings

import cvxpy as cp
import numpy as np
import pytest
from sklearn.linear_model import lasso_path

import vsmodel
from vsmodel.instance import Instance
from vsmodel.operators.matrix import Matrix

HEAD = "data X[m, n]\ndata y[m]\nparam lam = 1\nvar w[n]\n"
LASSO = HEAD + "minimize 0.5 * sum_squares(X @ w - y) + lam * norm1(w)\n"


def sample(seed=0, m=30, n=8):
    generator = np.random.default_rng(seed)
    X = generator.standard_normal((m, n)) + 0.3
    return X, X[:, :3] @ [2, -1, 1] + 3 + 0.3 * generator.standard_normal(m)


X, y = sample()
DATA = {"X": X, "y": y}
PULL = X.T @ y


def top(text, data=DATA):
    return vsmodel.compile(text, data).path("lam", count=1).values[0]


def test_lasso_path_matches_scikit_learn():
    path = vsmodel.compile(LASSO, DATA, tol=1e-9).path("lam", count=12)
    expected = lasso_path(X, y, alphas=path.values / len(y), tol=1e-13, max_iter=100_000)[1].T
    np.testing.assert_allclose(path["w"], expected, atol=1e-6)
    assert path.values[-1] == pytest.approx(0.01 * path.values[0])
    assert path.status == "complete" and path.converged.all() and path.best is None
    assert not path["w"][0].any() and path["w"][1].any()
    assert path.table["nonzeros"] == np.count_nonzero(expected, axis=1).tolist()


@pytest.mark.parametrize(
    "penalty, expected",
    [
        ("lam * norm1(w)", np.abs(PULL).max()),
        ("mcp(w, lam, 3)", np.abs(PULL).max()),
        ("scad(w, 2 * lam, 3.7)", np.abs(PULL).max() / 2),
        ("logsum(w, lam, 0.5)", np.abs(PULL).max() / 2),
        ("lam^2 * norm1(w)", np.abs(PULL).max() ** 0.5),
        ("norm1(lam * w)", np.abs(PULL).max()),
        ("lam * (0.25 * norm1(w) + sum_squares(w))", 4 * np.abs(PULL).max()),
        ("lam * norm1(w) + 5 * norm1(w)", np.abs(PULL).max() - 5),
        ("lam * norm1([9, 8, 7, 6, 5, 4, 3, 2] * w)", np.abs(PULL / np.arange(9, 1, -1)).max()),
        ("lam * norm1(norms(reshape(w, 2, 4)))", np.linalg.norm(PULL.reshape(2, 4), axis=0).max()),
        ("mcp(norms(w, groups = [0, 0, 0, 0, 1, 1, 1, 1]), lam, 3)", np.linalg.norm(PULL[:4])),
        ("lam * nuclear(reshape(w, 2, 4))", np.linalg.norm(PULL.reshape(2, 4), 2)),
        ("lam * l0(w)", (PULL**2 / (X**2).sum(0)).max() / 2),
        ("lam * norm1(w - 1)", np.abs(X.T @ (y - X.sum(1))).max()),
        ("lam * norm1(w)\nsubject to w <= 0", None),
    ],
)
def test_threshold_by_hand(penalty, expected):
    if expected is None:
        signed = {"X": X * np.r_[1, 1, -np.ones(6)], "y": y}
        assert top(f"{HEAD}minimize sum_squares(X @ w - y) / 2 + {penalty}", signed) == pytest.approx(
            PULL[2:].max(), rel=1e-4
        )
    else:
        assert top(f"{HEAD}minimize sum_squares(X @ w - y) / 2 + {penalty}") == pytest.approx(
            expected, rel=1e-4
        )


@pytest.mark.parametrize("seed", range(4))
def test_threshold_leaves_out_what_is_not_penalised(seed):
    X, y = sample(seed)
    y = y * 10.0 ** (4 * seed - 6)
    data = {"X": X, "y": y}
    text = HEAD + "var c\nminimize sum_squares(X @ w + c - y) / (2 * m) + mcp(w, lam, 3)"
    assert top(text, data) == pytest.approx(np.abs(X.T @ (y - y.mean())).max() / len(y), rel=1e-4)
    rest = y - X[:, :2] @ np.linalg.lstsq(X[:, :2], y)[0]
    for penalty in ("lam * norm1(w[2:])", "mcp(w, lam * [0, 0, 1, 1, 1, 1, 1, 1], 3)"):
        text = f"{HEAD}minimize sum_squares(X @ w - y) / 2 + {penalty}"
        assert top(text, data) == pytest.approx(np.abs(X.T @ rest).max(), rel=1e-4)


def test_threshold_of_logistic_loss_with_intercept():
    labels = (y > np.quantile(y, 0.7)).astype(float)
    text = HEAD + "var c\nminimize sum(softplus(-(2 * y - 1) * (X @ w + c))) + lam * norm1(w)"
    expected = np.abs(X.T @ (labels - labels.mean())).max()
    assert top(text, {"X": X, "y": labels}) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("penalty", ["lam * tv(u)", "mcp(diff(u), lam, 10)"])
def test_threshold_behind_an_operator(penalty):
    text = f"data y\nparam lam = 0.1\nvar u like y\nminimize 0.5 * sum_squares(u - y) + {penalty}"
    assert top(text, {"y": y}) == pytest.approx(np.abs(np.cumsum(y - y.mean())).max(), rel=1e-3)


def test_image_is_flat_at_the_first_value_and_not_far_below():
    image = np.random.default_rng(0).random((6, 6))
    text = "data y\nparam lam = 0.1\nvar u like y\nminimize 0.5 * sum_squares(u - y) + lam * tv(u)"
    path = vsmodel.compile(text, {"y": image}).path("lam", count=2, ratio=0.5)
    assert np.ptp(path["u"][0]) < 1e-4 and np.ptp(path["u"][1]) > 1e-2


def test_threshold_takes_one_pass_when_everything_is_penalised(monkeypatch):
    from vsmodel.selection.grid import grid
    from vsmodel.selection.recipe import Recipe

    solver, passes, adjoint = vsmodel.compile(LASSO, DATA), [], Matrix.adjoint
    monkeypatch.setattr(Matrix, "adjoint", lambda self, y: passes.append(1) or adjoint(self, y))
    grid(solver._instance, Recipe.of(solver._instance), "lam", None, 5, 0.1)
    assert len(passes) == 1


@pytest.mark.parametrize(
    "rest, first",
    [
        ("sum_squares(X @ w - y) + lam * norm1(w)", 3),
        ("sum_squares(X @ w - y) + lam * sum_squares(w)", 3),
        ("sum_squares(X @ w - y) + norm1(w) / lam", 1),
        ("lam * sum_squares(X @ w - y) + norm1(w)", 1),
        ("sum_squares(X @ w - y)\nsubject to norm1(w) <= lam", 1),
        ("sum_squares(X @ w - y)\nsubject to l0(w) <= lam", 1),
        ("norm1(w)\nsubject to norm2(X @ w - y) <= 12 + lam", 3),
    ],
)
def test_given_values_run_from_the_sparsest_end(rest, first):
    path = vsmodel.compile(f"{HEAD}minimize {rest}", DATA).path("lam", [2, 1, 3])
    assert path.values.tolist() == [first, 2, 4 - first]
    assert [result.params["lam"] for result in path.results] == path.values.tolist()


def test_constrained_path_matches_cvxpy():
    text = HEAD + "minimize sum_squares(X @ w - y)\nsubject to norm1(w) <= lam"
    path = vsmodel.compile(text, DATA).path("lam", [0.5, 2])
    w = cp.Variable(8)
    for radius, result in zip(path.values, path.results, strict=True):
        best = cp.Problem(cp.Minimize(cp.sum_squares(X @ w - y)), [cp.norm1(w) <= radius]).solve()
        assert result.objective == pytest.approx(best, rel=1e-5)


def test_a_parameter_may_set_a_shape():
    text = "data X[m, n]\nparam r = 1\nvar U[m, r]\nvar V[r, n]\nminimize sum_squares(U @ V - X)"
    path = vsmodel.compile(text, {"X": X[:8, :4]}).path("r", [2, 1])
    squares = np.linalg.svd(X[:8, :4])[1] ** 2
    assert path.table["objective"] == pytest.approx([squares[1:].sum(), squares[2:].sum()], rel=1e-5)


def test_selection_by_a_report():
    text = LASSO + "report fit = sum_squares(X @ w - y) + 60 * l0(w)\nreport gain = -fit"
    solver = vsmodel.compile(text, DATA)
    path = solver.path("lam", count=10, score="fit")
    by_hand = [np.sum((X @ w - y) ** 2) + 60 * np.count_nonzero(w) for w in path["w"]]
    assert path.best is path.results[np.argmin(by_hand)]
    assert solver.path("lam", count=10, score="gain", highest=True).best_value == path.best_value
    assert str(path).splitlines()[1 + path.best_index].endswith("*")


def test_files_are_not_read_again(tmp_path):
    np.save(tmp_path / "X.npy", X)
    np.save(tmp_path / "y.npy", y)
    (tmp_path / "m.vsm").write_text(LASSO.replace("X[m, n]", 'X[m, n] = load("X.npy")'))
    solver = vsmodel.compile(tmp_path / "m.vsm", {"y": tmp_path / "y.npy"})
    for file in tmp_path.iterdir():
        file.unlink()
    assert solver.path("lam", count=3, folds=2).converged.all()


def test_unconverged_points_are_marked_and_warned_about_once():
    with pytest.warns(vsmodel.ConvergenceWarning, match="3 of 4 solves have no certificate") as caught:
        path = vsmodel.compile(LASSO, DATA).path("lam", count=4, method="pg", max_iter=2)
    assert len(caught) == 1
    assert path.converged.tolist() == [True, False, False, False] and "max_iter" in str(path)


@pytest.mark.parametrize("status", ["interrupted", "time_limit"])
def test_a_path_cut_short_keeps_what_is_done(monkeypatch, status):
    execute, solved, now = Instance.execute, [], time.time

    def cut_short(*arguments):
        if len(solved) == 2:
            raise KeyboardInterrupt
        solved.append(execute(*arguments))
        return solved[-1]

    monkeypatch.setattr(Instance, "execute", cut_short)
    if status == "time_limit":
        monkeypatch.setattr(time, "time", lambda: now() + 600 * len(solved))
    with pytest.warns(vsmodel.ConvergenceWarning, match="after 2 of 5 solves"):
        path = vsmodel.compile(LASSO, DATA).path("lam", count=5, time_limit=1000, max_iter=1000)
    assert path.status == status and path.results == solved and len(path.values) == 2


def test_plot_names_columns_as_text(tmp_path):
    import pandas as pd

    frame = pd.DataFrame(X, columns=["$\\bad{$", *"bcdefgh"])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        figure = vsmodel.compile(LASSO, {"X": frame, "y": y}).path("lam", count=4, folds=2).plot()
        figure.savefig(tmp_path / "path.png")
    assert "b" in [text.get_text() for text in figure.axes[0].get_legend().texts]


@pytest.mark.parametrize(
    "text, arguments, message",
    [
        (LASSO, {"over": "lamb"}, "did you mean `lam`"),
        (LASSO, {"values": []}, "empty"),
        (LASSO, {"values": [1, np.nan]}, "finite numbers"),
        (LASSO, {"values": [1, -1]}, "negative weight"),
        (LASSO, {"count": 0}, "`count` must be"),
        (LASSO, {"ratio": 2}, "`ratio` must be"),
        (LASSO, {"segments": 1.5}, "`segments` must be"),
        (LASSO, {"score": "mse"}, "no `report mse`"),
        (LASSO, {"highest": True}, "needs a report"),
        (LASSO, {"along": "m"}, "folds"),
        (LASSO, {"executor": 4}, "concurrent.futures"),
        (LASSO, {"fold": 4}, "no option `fold`"),
        (LASSO + "report r = X @ w", {"score": "r"}, "is an array"),
        (
            LASSO.replace("lam = 1", "lam = ones(n)").replace("lam * norm1(", "norm1(lam * "),
            {},
            "is an array",
        ),
        (LASSO.replace("norm1", "sum_squares"), {}, "cannot derive a grid"),
        (LASSO.replace("- y", ""), {}, "zero for every value"),
    ],
)
def test_bad_requests(text, arguments, message):
    with pytest.raises(vsmodel.ModelError, match=message):
        vsmodel.compile(text, DATA).path(**{"over": "lam", **arguments})
