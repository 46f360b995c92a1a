"""Algorithm 1 against an independent transcription, and the paper's two bounds on real runs."""

import numpy as np
import pytest

import vsmodel
from vsmodel.io import write_result

pytestmark = pytest.mark.filterwarnings("ignore::vsmodel.ConvergenceWarning")

RNG = np.random.default_rng(1)
C, b, A = RNG.standard_normal((6, 10)), RNG.standard_normal(6), RNG.standard_normal((7, 10)) / 3
LAM, GAMMA, COUPLING = 0.3, 3.0, 5.0
START = {"x": RNG.standard_normal(10), "y": RNG.standard_normal(10)}
DATA = {"C": C, "b": b, "A": A}
MODEL = f"""data C
data b
data A
var x[10]
var y[10]
convex f = 0.5 * sum_squares(C @ x - b)
weakly convex g = mcp(A @ y, {LAM}, {GAMMA})
smooth H = {COUPLING / 2} * sum_squares(x - y)
minimize f + g + H
"""
NORM_A, RHO, L_G = np.linalg.norm(A, 2), 1 / GAMMA, LAM * np.sqrt(7)


def mcp(z):
    return np.sum(np.where(abs(z) <= GAMMA * LAM, LAM * abs(z) - z**2 / (2 * GAMMA), GAMMA * LAM**2 / 2))


def firm(z, mu):
    middle = (z - mu * LAM * np.sign(z)) / (1 - mu / GAMMA)
    return np.where(abs(z) <= mu * LAM, 0, np.where(abs(z) <= GAMMA * LAM, middle, z))


def prox_f(v, sigma):
    return np.linalg.solve(np.eye(10) + sigma * C.T @ C, v + sigma * C.T @ b)


def y_gradient(x, y, mu):
    return A.T @ (A @ y - firm(A @ y, mu)) / mu + COUPLING * (y - x)


def smoothed(x, y, mu):
    z = firm(A @ y, mu)
    return (
        np.sum((C @ x - b) ** 2) / 2
        + mcp(z)
        + np.sum((A @ y - z) ** 2) / (2 * mu)
        + COUPLING / 2 * np.sum((x - y) ** 2)
    )


def default_tau(mu):
    return 1 / (COUPLING + NORM_A**2 * max(1 / mu, RHO / (1 - RHO * mu)))


def transcription(count, alpha, beta, sigma, mu1, theta, tau=None):
    x, y = START["x"], START["y"]
    for k in range(1, count + 1):
        mu = mu1 * k ** -min(theta, (1 - theta) / 2)
        stepped = y - (tau or default_tau(mu)) * y_gradient(x, y, mu)
        y = stepped + alpha * (stepped - y)
        x = (1 - beta) * x + beta * prox_f(x - sigma * COUPLING * (x - y), sigma)
        yield x, y


def iterates(count, model=MODEL, **options):
    seen = []
    vsmodel.solve(
        model,
        DATA,
        method="vsapg",
        init=START,
        max_iter=count,
        callback=lambda s: seen.append((s["x"], s["y"])),
        **options,
    )
    return np.array(seen)


@pytest.mark.parametrize(
    "options",
    [
        {"alpha": 0.2, "beta": 0.99, "sigma": 0.2, "mu1": 1.5, "theta": 1 / 3},
        {"alpha": -0.1, "beta": 0.5, "sigma": 0.3, "mu1": 2.5, "theta": 0.6},
        {"alpha": 0.0, "beta": 1.0, "sigma": 0.1, "mu1": 0.4, "theta": 0.1, "tau": 0.03},
    ],
)
def test_iterate_for_iterate(options):
    np.testing.assert_allclose(iterates(60, **options), list(transcription(60, **options)), atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"mu1": 1.5}, {"beta": 0.6, "sigma": 0.35}])
def test_derived_parameters_give_the_descent_inequality_and_the_rate(options):
    plan = vsmodel.compile(MODEL, DATA, method="vsapg", **options)._compiled.plan
    alpha, beta, sigma, mu1 = (plan.constants[name] for name in ("alpha", "beta", "sigma", "mu1"))
    delta = 1 - alpha**2 - COUPLING * (1 + alpha) ** 2 / (COUPLING + 2 * RHO * NORM_A**2)
    kappa = min((2 - COUPLING * beta * sigma) * beta, 2 - COUPLING * sigma)
    assert alpha > 0 and delta > 0 and kappa > 0 and mu1 < 1 / RHO and not plan.warnings
    points = [(START["x"], START["y"]), *iterates(300, **options)]
    mus = mu1 * np.arange(1, 302) ** (-1 / 3)
    measures = []
    for (x, y), following, mu, next_mu in zip(points, points[1:], mus, mus[1:], strict=False):
        slope = np.linalg.norm(y_gradient(x, y, mu))
        mapped = np.linalg.norm(x - prox_f(x - sigma * COUPLING * (x - y), sigma)) / sigma
        decrease = delta * default_tau(mu) * slope**2 / 2 + kappa * sigma * mapped**2 / 4
        assert (
            smoothed(*following, next_mu) <= smoothed(x, y, mu) - decrease + (mu - next_mu) * L_G**2 + 1e-12
        )
        measures.append(slope + mapped)
    counts = np.arange(1, 301)
    eta = min(default_tau(mu) * k ** (1 / 3) for k, mu in zip(counts, mus, strict=False))
    room = smoothed(*points[0], mu1) - smoothed(*points[-1], mus[-1]) + mu1 * L_G**2
    theta = np.sqrt(2 * room / (np.log(2) * min(delta * eta / 2, kappa * sigma / 4)))
    assert np.all(np.minimum.accumulate(measures) <= theta * counts ** (-1 / 3))


def test_correction_moves_y_onto_the_prox():
    options = {"alpha": 0.05, "beta": 1.0, "sigma": 0.2, "mu1": 1.0, "theta": 1 / 3}
    *_, (x, y) = transcription(40, **options)
    result = vsmodel.solve(MODEL, DATA, method="vsapg", init=START, max_iter=40, correct=True, **options)
    assert result["x"] == pytest.approx(x)
    assert result["y"] == pytest.approx(y - np.linalg.pinv(A) @ (A @ y - firm(A @ y, 41 ** (-1 / 3))))


def test_correction_needs_a_surjective_operator():
    with pytest.raises(vsmodel.ModelError, match="surjective"):
        vsmodel.compile(
            "var u[4, 4]\nminimize sum_squares(u - 1) + mcp(grad(u), 1, 3)", method="vsapg", correct=True
        )


def test_values_that_break_the_conditions_warn_and_run():
    with pytest.warns(vsmodel.ConvergenceWarning, match="alpha = 0.9 breaks"):
        assert vsmodel.solve(MODEL + "solve with vsapg(alpha = 0.9)", DATA, max_iter=3).iterations == 3


def test_objective_is_the_one_written_and_smoothing_earns_no_certificate():
    result = vsmodel.solve(MODEL, DATA, method="vsapg", max_iter=500)
    x, y = result["x"], result["y"]
    assert result.status == "max_iter"
    assert result.objective == pytest.approx(
        np.sum((C @ x - b) ** 2) / 2 + mcp(A @ y) + COUPLING / 2 * np.sum((x - y) ** 2)
    )


def test_an_f_without_a_closed_form_still_gets_its_prox():
    model = MODEL.replace("0.5 * sum_squares(C @ x - b)", "huber(C @ x - b, 1000)")
    options = {"alpha": 0.05, "beta": 0.9, "sigma": 0.2, "mu1": 1.0, "theta": 0.3}
    np.testing.assert_allclose(iterates(10, model, **options), list(transcription(10, **options)), atol=1e-9)


def test_the_history_holds_the_papers_measure(tmp_path):
    options = {"alpha": 0.05, "beta": 0.9, "sigma": 0.3, "mu1": 1.0, "theta": 1 / 3}
    expected = [
        np.linalg.norm(y_gradient(x, y, k ** (-1 / 3)))
        + np.linalg.norm(x - prox_f(x - 0.3 * COUPLING * (x - y), 0.3)) / 0.3
        for k, (x, y) in enumerate(transcription(12, **options), start=2)
    ]
    # The measure is that of (x̄, ȳ), whichever point is returned.
    result = vsmodel.solve(
        MODEL, DATA, method="vsapg", init=START, max_iter=12, check_every=1, correct=True, **options
    )
    assert result.history["stationarity"] == pytest.approx(expected)
    for name in ("saved.json", "saved.npz", "saved.mat"):
        write_result(tmp_path / name, result)
        assert vsmodel.load_result(tmp_path / name).history["stationarity"] == pytest.approx(expected)


def test_explain_gives_the_bound_of_the_theorem():
    alpha, beta, sigma, mu1, theta = 0.02, 0.8, 0.3, 1.2, 0.5
    options = {"alpha": alpha, "beta": beta, "sigma": sigma, "mu1": mu1, "theta": theta, "tol": 0.01}
    text = MODEL.replace("var y[10]", "var y[10] init 1")
    explanation = vsmodel.compile(text, DATA, method="vsapg", **options).explain()
    delta = 1 - alpha**2 - COUPLING * (1 + alpha) ** 2 / (COUPLING + 2 * RHO * NORM_A**2)
    kappa = min((2 - COUPLING * beta * sigma) * beta, 2 - COUPLING * sigma)
    room = smoothed(np.zeros(10), np.ones(10), mu1) + mu1 * L_G**2
    constant = np.sqrt(2 * room / (np.log(2) * min(delta * default_tau(mu1) / 2, kappa * sigma / 4)))
    written = constant + 2 * COUPLING * L_G * mu1 / np.linalg.svd(A)[1][-1]
    for name, value in (("smoothed", constant), ("written", written)):
        expected = {"constant": value, "exponent": 0.25, "iterations": (value / 0.01) ** 4}
        assert explanation.facts["bound"][name] == pytest.approx(expected)
    assert f"{constant:.4g} k^-0.25, which is 0.01 after {(constant / 0.01) ** 4:.3g}" in explanation


def test_a_bound_needs_a_known_floor():
    explanation = vsmodel.compile("var y[3]\nminimize sum(sin(y)) + norm1(y)", method="vsapg").explain()
    assert (
        explanation.facts["covered"] and not explanation.facts["bound"] and "None can be given" in explanation
    )
