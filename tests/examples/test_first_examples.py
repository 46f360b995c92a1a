import numpy as np
import pytest
from skimage import data
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso


def recovery_instance():
    rng = np.random.default_rng(0)
    C = rng.standard_normal((128, 512))
    C /= np.linalg.norm(C, axis=0)
    x = np.zeros(512)
    x[rng.choice(512, 15, replace=False)] = rng.standard_normal(15)
    b = C @ x + np.sqrt(1e-3) * rng.standard_normal(128)
    return C, b, x, 0.01 * np.abs(C.T @ b).max()


def test_sparse_recovery_finds_the_signal(solved, mcp):
    C, b, truth, lam = recovery_instance()
    result = solved("sparse_recovery")
    x = result["x"]
    assert result.objective == pytest.approx(0.5 * np.sum((C @ x - b) ** 2) + mcp(x, lam, 3))
    assert result["error"] == pytest.approx(np.linalg.norm(x - truth) / np.linalg.norm(truth))
    assert result["error"] < 0.15


def test_split_recovery_finds_the_signal(solved):
    C, b, truth, _ = recovery_instance()
    result = solved("split_recovery")
    x, y = result["x"], result["y"]
    assert (result.method, result.status) == ("vsapg", "converged") and np.count_nonzero(y) < 40
    assert np.abs(C.T @ (C @ x - b) + 5 * (x - y)).max() < 1e-5
    assert np.linalg.norm(y - truth) < 0.15 * np.linalg.norm(truth)


def test_lasso_matches_scikit_learn(solved):
    X, y = load_diabetes(return_X_y=True, scaled=False)
    reference = Lasso(alpha=10, tol=1e-13, max_iter=1_000_000).fit(X, y)
    result = solved("lasso")
    np.testing.assert_allclose(result["w"], reference.coef_, atol=1e-5)
    assert result["intercept"] == pytest.approx(reference.intercept_, abs=1e-3)
    assert result["r_squared"] == pytest.approx(reference.score(X, y))
    assert result.labels["w"][:3] == ("age", "sex", "bmi")


def test_denoising_reaches_a_low_objective(solved, mcp):
    clean = data.camera() / 255
    noisy = clean + 0.1 * np.random.default_rng(0).standard_normal(clean.shape)
    result = solved("denoise")
    u = result["u"]
    objective = 0.5 * np.sum((u - noisy) ** 2) + sum(mcp(np.diff(u, axis=k), 0.07, 10) for k in (0, 1))
    assert result.objective == pytest.approx(objective)
    assert objective <= 1578
    snr = 20 * np.log10(np.linalg.norm(clean) / np.linalg.norm(u - clean))
    assert result["snr_after"] == pytest.approx(snr)
    assert snr > result["snr_before"] + 8
