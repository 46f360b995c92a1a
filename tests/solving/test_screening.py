"""Row screening, against linear programs and the engines that read every row."""

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import linprog

import vsmodel
from vsmodel.solvers.auto import schedule
from vsmodel.solvers.auto.screening import engine
from vsmodel.solvers.auto.screening.loss import TallLoss

RNG, M = np.random.default_rng(5), 1500
X = RNG.standard_normal((M, 3))
y, v = X @ [2.0, 0.0, -1.0] + 3 + RNG.standard_t(3, M), RNG.uniform(0, 2, M)
HEAD = "data X[m, n]\ndata y[m]\ndata v[m]\ndata s[m]\nvar w[n]\nvar c\nminimize "


def solve(model, **data):
    return vsmodel.solve(HEAD + model, {"X": X, "y": y, "v": v, "s": np.sign(y - 3)} | data)


@pytest.fixture
def bands(monkeypatch):
    """Puts the engine first, even for few rows, and lists how many rows each round has kept."""
    kept, merged, cost = [], TallLoss.merged, engine.SCREENING.cost
    first = engine.SCREENING._replace(cost=lambda *own: (found := cost(*own)) and found._replace(step=1.0))
    others = [other for other in schedule.ENGINES if other is not engine.SCREENING]
    monkeypatch.setattr(engine, "FEWEST_ROWS", 1000)
    monkeypatch.setattr(schedule, "ENGINES", (first, *others))
    monkeypatch.setattr(TallLoss, "merged", lambda *own: kept.append(np.sum(~own[-1])) or merged(*own))
    return kept


def least_pinball(X, y, q):
    """By the dual linear program."""
    balance = np.vstack([X.T, np.ones(M)])
    return -linprog(-y, A_eq=balance, b_eq=np.zeros(len(balance)), bounds=(q - 1, q)).fun


@pytest.mark.parametrize("kind", ["dense", "sparse", "ties", "sorted and in large units"])
def test_quantile_regression_needs_few_of_its_rows(kind, bands):
    own, target = X, y
    if kind in ("sparse", "ties"):
        own, target = 1.0 * (X > [0, 1, 2.5]), np.round(y) if kind == "ties" else y
    elif kind != "dense":
        own, target = 1e4 * X[np.argsort(y)] + 1e5, 1e3 * np.sort(y)
    given = scipy.sparse.csr_array(own) if kind == "sparse" else own
    result = solve("pinball(y - X @ w - c, 0.8)", X=given, y=target)
    assert (result.evidence, result.iterations) == ("optimal", len(bands) + 1)
    assert result.objective == pytest.approx(least_pinball(own, target, 0.8), rel=1e-8)
    assert max(bands) < 0.6 * M


@pytest.mark.parametrize("band", [0.1, 0.45])
def test_a_band_that_is_too_narrow_is_mended(band, bands, monkeypatch):
    monkeypatch.setattr(engine, "BAND", band)
    result = solve("pinball(y - X @ w - c, 0.5)")
    assert len(bands) > 1
    assert result.objective == pytest.approx(least_pinball(X, y, 0.5), rel=1e-8)


@pytest.mark.parametrize(
    "model",
    [
        "norm1(v * (X @ w + c - y)) + 50 * norm1(diff(w))\nsubject to w >= -0.5",
        "hinge(s * (X @ w + c)) + sum_squares(w)",
        "sum(max(abs(X @ w + c - y) - 0.5, 0))",
        "pinball(y - X @ w - c, 0.3) + mcp(w, 100, 0.005)",
    ],
)
def test_it_agrees_with_the_engines_that_read_every_row(model, bands, monkeypatch):
    screened = solve(model)
    assert (screened.status, screened.iterations) == ("converged", len(bands) + 1)
    monkeypatch.setattr(schedule, "ENGINES", schedule.ENGINES[1:])
    assert screened.objective == pytest.approx(solve(model).objective, rel=1e-6)
