import cvxpy as cp
import numpy as np
import pytest
from PIL import Image
from scipy import ndimage, optimize, special
from skimage.metrics import peak_signal_noise_ratio as psnr
from skimage.restoration import denoise_tv_chambolle, inpaint_biharmonic, wiener
from sklearn.datasets import load_diabetes
from sklearn.linear_model import QuantileRegressor
from textbook.catalogue import most

import vsmodel


def randn(seed, *shape):
    return np.random.default_rng(seed).standard_normal(shape)


def rand(seed, *shape):
    return np.random.default_rng(seed).random(shape)


def picture(examples, name):
    return np.asarray(Image.open(examples / "data" / name)) / 255


def table(examples, name):
    return np.loadtxt(examples / "data" / name, delimiter=",", skiprows=1).T


def tv(u):
    return np.hypot(np.diff(u, axis=0, append=u[-1:]), np.diff(u, axis=1, append=u[:, -1:])).sum()


def test_logistic_selects_the_true_features_and_is_stationary(solved):
    X = randn(0, 500, 200)
    y = np.sign(special.expit(X[:, :5] @ [2, -2, 1.5, -1.5, 1]) - rand(1, 500))
    result = solved("gallery/logistic")
    w = result["w"]
    assert np.flatnonzero(w).tolist() == [0, 1, 2, 3, 4]
    gradient = -X.T @ (y * special.expit(-y * (X @ w + result["intercept"]))) / 500
    slope = np.sign(w) * np.maximum(0.05 - np.abs(w) / 10, 0)
    assert np.abs(gradient + slope)[:5].max() < 1e-5
    assert np.abs(gradient[5:]).max() <= 0.05


def test_group_selection_is_least_squares_on_the_true_groups(solved):
    X = randn(0, 120, 300)[:, :20]
    y = X @ randn(1, 20) + 0.5 * randn(2, 120)
    W = solved("gallery/group_selection")["W"]
    assert not W[4:].any()
    np.testing.assert_allclose(W[:4].ravel(), np.linalg.lstsq(X, y)[0], atol=1e-4)


def test_quantile_regression_matches_scikit_learn(solved):
    X, y = load_diabetes(return_X_y=True, scaled=False)
    reference = QuantileRegressor(quantile=0.9, alpha=0.1).fit(X, y)
    result = solved("gallery/quantile")
    np.testing.assert_allclose(result["w"], reference.coef_, atol=1e-3)
    assert result["share_below"] == pytest.approx(0.9, abs=0.03)


def test_change_points_are_the_true_ones_at_full_height(solved, examples):
    truth, observed = table(examples, "steps.csv")
    level = solved("gallery/change_points")["level"]
    jumps = np.flatnonzero(np.abs(np.diff(level)) > 0.01)
    np.testing.assert_allclose(jumps, np.flatnonzero(np.diff(truth)), atol=1)
    means = [np.full(part.size, part.mean()) for part in np.split(observed, jumps + 1)]
    np.testing.assert_allclose(level, np.concatenate(means), atol=0.02)


def test_deblurring_beats_a_wiener_filter(solved, examples):
    clean = picture(examples, "camera_256.png")[24:152, 56:184]
    bump = np.exp(-(np.arange(-4, 5) ** 2) / (2 * 1.5**2))
    kernel = np.outer(bump, bump) / bump.sum() ** 2
    blurred = ndimage.convolve(clean, kernel, mode="reflect") + 0.01 * randn(0, 128, 128)
    result = solved("gallery/deblurring")
    u = result["u"]
    misfit = np.sum((ndimage.convolve(u, kernel, mode="reflect") - blurred) ** 2)
    assert result.objective == pytest.approx(0.5 * misfit + 0.001 * tv(u))
    padded = np.pad(blurred, 32, mode="symmetric")
    filtered = [wiener(padded, kernel, balance)[32:-32, 32:-32] for balance in np.logspace(-4, -1, 7)]
    assert psnr(clean, u) > max(psnr(clean, image) for image in filtered)


def test_tomography_with_mcp_beats_l1(examples):
    clean, path = picture(examples, "phantom_100.png"), examples / "gallery" / "tomography.vsm"
    mcp, l1 = (vsmodel.solve(path, params=params, tol=1e-2) for params in ({}, {"lam": 0.03, "gamma": 1e9}))
    assert mcp.status == l1.status == "converged"
    assert psnr(clean, mcp["u"]) > psnr(clean, l1["u"]) + 6 > 38


def test_blind_deconvolution_finds_every_pixel_up_to_a_shift(solved, examples):
    clean, result = picture(examples, "page.png"), solved("gallery/blind_deconvolution")
    shifted = (np.roll(result["u"] > 0.5, (i, j), (0, 1)) for i in range(-3, 4) for j in range(-3, 4))
    assert any(np.array_equal(page[3:-3, 3:-3], clean[3:-3, 3:-3]) for page in shifted)
    assert np.sort(result["k"], None)[-11:] == pytest.approx(np.full(11, 1 / 11), abs=0.005)


def test_inpainting_keeps_the_known_pixels_with_least_variation(solved, examples):
    clean = picture(examples, "astronaut_256.png")[:128, 48:176]
    known = rand(0, 128, 128) < 0.5
    u = solved("gallery/inpainting")["u"]
    np.testing.assert_allclose(u[known], clean[known], atol=1e-5)
    assert tv(u) < tv(inpaint_biharmonic(clean * known, ~known))
    assert psnr(clean, u) > 28


def test_colour_denoising_beats_denoising_each_channel(solved, examples):
    clean = picture(examples, "coffee_128.png")
    noisy = clean + 0.1 * randn(0, 128, 128, 3)
    apart = [denoise_tv_chambolle(noisy, weight, channel_axis=-1) for weight in (0.05, 0.08, 0.12)]
    u = solved("gallery/colour_denoising")["u"]
    assert psnr(clean, u) > max(psnr(clean, image) for image in apart)


def test_sparse_nmf_fills_the_gaps_and_finds_the_spectra(solved, examples):
    with np.load(examples / "data" / "mixtures.npz") as file:
        gaps, complete, spectra = np.isnan(file["observed"]), file["complete"], file["spectra"]
    result = solved("gallery/sparse_nmf")
    miss = result["amounts"] @ result["spectra"] - complete
    assert np.linalg.norm(miss[gaps]) < 0.05 * np.linalg.norm(complete[gaps])
    assert np.corrcoef(spectra, result["spectra"])[:4, 4:].max(axis=1).min() > 0.99
    assert result["amounts"].min() >= 0


def test_dictionary_learning_finds_every_atom(solved):
    atoms = randn(0, 20, 12)
    D = solved("gallery/dictionary_learning")["D"]
    assert np.linalg.norm(D, axis=0).max() <= 1 + 1e-6
    assert np.abs(D.T @ (atoms / np.linalg.norm(atoms, axis=0))).max(axis=0).min() > 0.99


def test_robust_pca_finds_the_low_rank_part(solved):
    truth = randn(0, 60, 3) @ randn(1, 3, 80)
    result = solved("gallery/robust_pca")
    assert np.linalg.matrix_rank(result["L"], tol=1e-6) == 3
    assert np.linalg.norm(result["L"] - truth) < 0.02 * np.linalg.norm(truth)
    assert not result["S"][rand(2, 60, 80) >= 0.1].any()


def test_curve_fitting_matches_scipy(solved, examples):
    t, y = table(examples, "oscillation.csv")
    reference = optimize.least_squares(
        lambda p: p[0] * np.exp(-p[1] * t) * np.cos(p[2] * t + p[3]) - y,
        [2, 0.3, 2.5, 0.5],
        loss="huber",
        f_scale=0.1,
        ftol=1e-14,
    )
    result = solved("gallery/curve_fitting")
    found = [result[name] for name in ("amplitude", "decay", "frequency", "phase")]
    np.testing.assert_allclose(found, reference.x, atol=1e-4)
    assert result["outliers"] == 15


def test_mri_with_mcp_beats_total_variation(solved, examples, mcp):
    scan, result = np.load(examples / "data" / "mri.npz"), solved("gallery/mri")
    u, y = result["u"], scan["kspace"]
    misfit = (y != 0) * np.fft.fft2(scan["coils"] * u, norm="ortho") - y
    slopes = np.hypot(abs(np.diff(u, axis=0, append=u[-1:])), abs(np.diff(u, append=u[:, -1:])))
    assert result.objective == pytest.approx(np.sum(abs(misfit) ** 2) / 2 + mcp(slopes, 0.01, 10))
    l1 = vsmodel.solve(examples / "gallery" / "mri.vsm", params={"lam": 0.003, "gamma": 1e9}, tol=1e-4)
    truth = scan["truth"].astype(float)
    assert psnr(truth, abs(u)) > psnr(truth, abs(l1["u"])) + 8 > 48


def test_graphical_mcp_finds_the_chain(solved):
    precision = solved("gallery/graphical_mcp")["precision"]
    assert np.array_equal(precision != 0, np.abs(np.subtract.outer(range(20), range(20))) <= 1)
    assert np.diag(precision, 1).max() < 0 < np.linalg.eigvalsh(precision)[0]


def test_cox_regression_is_the_likelihood_fit_on_the_true_features(solved):
    X, event = randn(0, 200, 40)[:, :3], rand(2, 200) < 0.8
    time = -np.log(rand(1, 200)) / np.exp(X @ [1, -1, 0.8])
    at_risk = time >= time[event, None]
    fit = optimize.minimize(lambda w: np.sum(np.log(at_risk @ np.exp(X @ w)) - X[event] @ w), np.zeros(3))
    np.testing.assert_allclose(solved("gallery/cox")["w"], np.pad(fit.x, (0, 37)), atol=1e-4)


def test_sparse_pca_finds_both_groups(solved):
    result = solved("gallery/sparse_pca")
    Q = result["Q"]
    np.testing.assert_allclose(Q.T @ Q, np.eye(2), atol=1e-12)
    assert sorted(np.flatnonzero(np.abs(q) > 0.1).tolist() for q in Q.T) == [[0, 1, 2, 3, 4], [5, 6, 7, 8, 9]]
    assert result["used"] < 20


def test_the_portfolio_matches_cvxpy(solved):
    R = 0.01 * (randn(0, 250, 20) * np.linspace(0.5, 2, 20) + randn(1, 250, 1)) + np.linspace(0, 0.003, 20)
    w, level = cp.Variable(20), cp.Variable()
    tail = level + cp.sum(cp.pos(-R @ w - level)) / 12.5
    risks = cp.norm((R - R.mean(0)) @ w) <= 0.012 * 250**0.5, tail <= 0.02
    best = most(100 * R.mean(0) @ w, *risks, cp.sum(w) == 1, w >= 0, w <= 0.25) / 100
    assert solved("gallery/portfolio").objective == pytest.approx(best, rel=1e-5)
