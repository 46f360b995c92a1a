import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import model_selection as selection
from sklearn.linear_model import Lasso
from small_models import HEAD, LASSO, regression

import vsmodel
from vsmodel.selection import sweep

X, y = regression()
GROUPS = np.arange(40) % 5
SOLVER = vsmodel.compile(LASSO + "data groups[m]", {"X": X, "y": y, "groups": GROUPS}, tol=1e-9)


def peer_scores(splits, lam=0.1):
    scoring = "neg_mean_squared_error"
    return -selection.cross_val_score(Lasso(lam, tol=1e-12), X, y, cv=splits, scoring=scoring) / 2


@pytest.mark.parametrize(
    "splitter",
    [
        selection.KFold(3, shuffle=True, random_state=0),
        selection.TimeSeriesSplit(3, gap=2),
        selection.ShuffleSplit(1, test_size=0.3, random_state=0),
        selection.RepeatedKFold(n_splits=2, n_repeats=2, random_state=0),
        selection.GroupKFold(3),
        selection.LeaveOneGroupOut(),
        selection.PredefinedSplit(GROUPS - 1),
    ],
    ids=lambda splitter: type(splitter).__name__,
)
@pytest.mark.filterwarnings("error")
def test_splitters_and_their_pairs(splitter):
    pairs = list(splitter.split(X, y, GROUPS if "Group" in repr(splitter) else None))
    for folds in (splitter, pairs, iter(pairs)):
        path = SOLVER.path("lam", [0.1], folds=folds)
        assert_allclose(path.fold_scores[:, 0], peer_scores(pairs), rtol=1e-5)
    assert_array_equal(np.flatnonzero(path.folds == 0), np.sort(pairs[0][1]))
    assert "cv_loss" in str(path)


@pytest.mark.parametrize("seed", range(5))
def test_stratified_folds_keep_the_class_shares(seed):
    rng = np.random.default_rng(seed)
    classes, count = rng.choice(3, 40, p=[0.6, 0.25, 0.15]), int(rng.integers(2, 6))
    solver = vsmodel.compile(LASSO + "data hot[m, k]", {"X": X, "y": classes, "hot": np.eye(3)[classes]})
    splitter = selection.StratifiedKFold(2)
    for folds, by in [
        (count, "y"),
        (count, "hot"),
        (count, np.array(list("abc"))[classes]),
        (splitter, None),
    ]:
        shares = pd.crosstab(solver.path("lam", [1], folds=folds, stratify=by, seed=seed).folds, classes)
        assert np.ptp(shares.to_numpy(), axis=0).max() <= 1 and np.ptp(shares.to_numpy().sum(axis=1)) <= 1


@pytest.mark.parametrize("highest", [False, True])
def test_the_one_standard_error_rule(highest):
    values, folds = np.geomspace(2, 0.002, 15), selection.KFold(4)
    errors = np.array([peer_scores(folds, lam) for lam in values])
    best = errors.mean(axis=1).argmin()
    expected = values[errors.mean(axis=1) <= errors[best].mean() + errors[best].std(ddof=1) / 2].max()
    solver = vsmodel.compile(LASSO + "report fit = -mean((X @ w + c - y)^2)", {"X": X, "y": y})
    path = solver.path(
        "lam", values, folds=folds, rule="1se", score="fit" if highest else None, highest=highest
    )
    assert path.best_value == expected > values[best]
    assert path.best.params["lam"] == expected


SHUFFLED = pd.Series(GROUPS).sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"folds": SHUFFLED}, "different order"),
        ({"folds": 3, "stratify": SHUFFLED}, "different order"),
        ({"folds": np.ma.masked_equal(GROUPS, 2)}, r"no label at index \[2\]"),
        ({"folds": pd.Series(["a", None] * 20)}, r"no label at index \[1\]"),
        ({"folds": ["a", 1] * 20}, "several kinds"),
        ({"folds": GROUPS, "stratify": "y"}, "settled already"),
        ({"folds": 3, "stratify": "Y"}, "did you mean `y`"),
        ({"stratify": "y"}, "also give their number"),
        ({"rule": "1se"}, "two folds or more"),
        ({"folds": 3, "rule": "2se"}, "unknown rule"),
        ({"folds": selection.GroupKFold(2)}, "data groups"),
        ({"folds": [([0, 1], [1, 2])]}, "both trains on row 1"),
        ({"folds": [([0, 1], [40])]}, "does not fit the 40 rows"),
        ({"folds": [([0, 1], [])]}, "none to be scored"),
        ({"folds": iter([])}, "only once"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(vsmodel.ModelError, match=message):
        vsmodel.compile(LASSO, {"X": pd.DataFrame(X), "y": y}).path("lam", [1], **arguments)


def test_a_fold_that_never_ran_has_not_converged(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(sweep, "Fold", interrupt)
    with pytest.warns(vsmodel.ConvergenceWarning, match="interrupted"):
        path = SOLVER.path("lam", [1, 0.1], folds=3)
    assert len(path) == 2 and not path.fold_converged.any() and not path.converged.any()


def test_a_mask_of_the_rows_is_divided_with_them():
    holed = np.where(np.arange(40) % 3 == 0, np.nan, y)
    text = HEAD + "let k = known(y)\nminimize mean((X[k] @ w + c - y[k])^2) / 2 + lam * norm1(w)"
    path = vsmodel.compile(text, {"X": X, "y": holed}, tol=1e-9).path("lam", [0.1], folds=GROUPS)
    pairs = [
        (np.flatnonzero((fold != GROUPS) & (holed == y)), np.flatnonzero((fold == GROUPS) & (holed == y)))
        for fold in range(5)
    ]
    assert_allclose(path.fold_scores[:, 0], peer_scores(pairs), rtol=1e-5)
