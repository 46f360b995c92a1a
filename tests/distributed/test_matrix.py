import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from distributed import get_task_stream
from sklearn.linear_model import Lasso

import vsmodel
from vsmodel.analysis.inputs import constant_from

LASSO = """
data A[m, n]
data b[m]
param lam = 0.3 * norminf(A.T @ b) / m
var x[n]
minimize sum_squares(A @ x - b) / (2 * m) + lam * norm1(x)
"""
generator = np.random.default_rng(0)
A = generator.standard_normal((120, 20))
b = A[:, :3] @ [3, -2, 2] + 0.1 * generator.standard_normal(120)
LAM = 0.3 * np.abs(A.T @ b).max() / 120


def reference(alpha=LAM, rows=slice(None)):
    return Lasso(alpha, fit_intercept=False, tol=1e-12).fit(A[rows], b[rows]).coef_


def operator_of(array):
    return constant_from("A", array).value


@pytest.mark.parametrize(
    "form",
    [
        lambda M: da.from_array(M, chunks=(50, 7)),
        lambda M: da.from_array(M.astype(np.int8), chunks=((70, 0, 50), 20)),
        lambda M: da.from_array(M.astype(np.float32), chunks=50).map_blocks(sp.csr_array),
        lambda M: da.from_array(M, chunks=50)[da.ones(120, chunks=50) > 0],
    ],
)
def test_products_match_numpy(form):
    M = np.round(20 * A)
    operator, x, X = operator_of(form(M)), A[0], A[:20, :2]
    np.testing.assert_allclose(operator.apply(x), M @ x)
    np.testing.assert_allclose(operator.apply(X), M @ X)
    np.testing.assert_allclose(operator.adjoint(b), M.T @ b)
    np.testing.assert_allclose(operator.column_squares, (M**2).sum(0))
    assert np.array_equal(operator.columns(np.array([5, 2])), M[:, [5, 2]])
    assert np.array_equal(operator.rows(np.array([1, 110])).columns([3]), M[[1, 110]][:, [3]])
    assert 1 <= operator.norm / np.linalg.norm(M, 2) < 1.02


def test_fetched_columns_spare_a_pass():
    operator, x = operator_of(da.from_array(A, chunks=50)), np.eye(20)[2] - 3 * np.eye(20)[5]
    operator.columns(np.array([2, 5, 7]))
    passes = operator.passes
    np.testing.assert_allclose(operator.apply(x), A @ x)
    assert operator.passes == passes


def test_a_pass_is_one_task_per_chunk(client):
    operator = operator_of(da.from_array(A, chunks=(40, 10)))
    with get_task_stream(client) as stream:
        operator.adjoint(b)
    assert len(stream.data) == 3


def test_lasso_survives_a_killed_worker(client, kill_worker):
    solver = vsmodel.compile(
        LASSO, {"A": da.from_array(A, chunks=(40, 20)), "b": da.from_array(b, chunks=50)}
    )
    operator = solver._compiled.model.data["A"].value
    holders = list(next(iter(client.who_has(client.futures_of(operator.blocks[0])).values())))[:1]
    result = solver.solve(callback=lambda state: holders and kill_worker(holders.pop()))
    assert not holders and result.status == "converged"
    np.testing.assert_allclose(result["x"], reference(), atol=1e-5)


def test_cross_validation_divides_it_where_it_is():
    solver = vsmodel.compile(LASSO, {"A": da.from_array(A, chunks=(60, 20)), "b": b})
    path = solver.path("lam", [1.0], folds=2)
    for k in range(2):
        out = path.folds == k
        expected = np.mean((A[out] @ reference(1.0, ~out) - b[out]) ** 2) / 2
        assert path.fold_scores[k, 0] == pytest.approx(expected, rel=1e-4)


def with_entry(value):
    changed = A.astype(type(value))
    changed[70, 3] = value
    return da.from_array(changed, chunks=50)


def unreadable(chunk):
    raise OSError("the disk is gone")


@pytest.mark.parametrize(
    "array, message",
    [
        (with_entry(np.nan), r"NaN at index \[70, 3\]"),
        (with_entry(np.inf), r"infinite at index \[70, 3\]"),
        (with_entry(1j), "complex"),
        (da.ma.masked_equal(with_entry(9.0), 9.0), r"NaN at index \[70, 3\]"),
        (da.from_array(A.astype(str)), "text"),
        (
            da.from_array(A).map_blocks(unreadable, meta=A[:0]),
            "could not compute `A`: OSError: the disk is gone",
        ),
    ],
)
def test_bad_matrices(array, message):
    with pytest.raises(vsmodel.ModelError, match=message):
        vsmodel.compile(LASSO, {"A": array, "b": b})


def test_it_refuses_to_be_gathered():
    with pytest.raises(vsmodel.ModelError, match="never gathered"):
        operator_of(da.from_array(A)).matrix()


@pytest.mark.parametrize(
    "objective",
    [
        "sum_squares(A @ x + c - b) + sum_squares(x)",
        "sum(softplus(-sign(b) * (A @ x + c))) + sum_squares(x)",
        "sum_squares(A @ x + c - b) + 5 * tv(x)",
    ],
)
def test_other_models_need_no_factorisation(objective):
    text = f"data A[m, n]\ndata b[m]\nvar x[n]\nvar c\nminimize {objective}"
    here, there = (vsmodel.solve(text, {"A": M, "b": b}) for M in (A, da.from_array(A, chunks=(60, 20))))
    assert there.status == "converged" and there.objective == pytest.approx(here.objective, rel=1e-6)
