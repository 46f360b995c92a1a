"""More subjects from the same lists."""

import cvxpy as cp
import numpy as np
from scipy import special
from textbook.catalogue import case, covariance, least, most, problem, regression


@problem
def robust_linear_program(rng):
    A, P, x = rng.normal(size=(8, 3)), 0.2 * rng.normal(size=(8, 3, 3)), cp.Variable(3)
    best = least(cp.sum(x), *(A[i] @ x + cp.norm(P[i] @ x) <= 1 for i in range(8)), cp.norm_inf(x) <= 5)
    text = "var x[3]; minimize sum(x); subject to A @ x + norm(P @ x, axis = 1) <= 1, norm(x, inf) <= 5"
    return case(text, best, A=A, P=P)


@problem
def risk_parity(rng):
    S, w = covariance(rng, 5), cp.Variable(5)
    return case(
        "var w[5]; minimize w.T @ S @ w / 2 - mean(log(w))",
        least(cp.quad_form(w, S) / 2 - cp.sum(cp.log(w)) / 5),
        S=S,
    )


@problem
def portfolio_with_market_impact(rng):
    S, mu, w = covariance(rng, 5), rng.random(5), cp.Variable(5)
    best = most(
        mu @ w - cp.norm(np.linalg.cholesky(S).T @ w) - cp.sum(cp.abs(w - 0.2) ** 1.5), cp.sum(w) == 1
    )
    text = "var w[5]; maximize mu @ w - sqrt(quad_form(w, S)) - sum(abs(w - 0.2)^1.5); subject to sum(w) == 1"
    return case(text, best, S=S, mu=mu)


@problem
def volatility_limit(rng):
    S, mu, w = covariance(rng, 5), rng.random(5), cp.Variable(5)
    text = "var w[5]; maximize mu @ w; subject to sqrt(w @ S @ w) <= 1.1, sum(w) == 1"
    return case(text, most(mu @ w, cp.quad_form(w, S) <= 1.21, cp.sum(w) == 1), S=S, mu=mu)


@problem
def worst_distribution(rng):
    loss, p = rng.normal(size=8), cp.Variable(8)
    text = "var p[8]; maximize loss @ p; subject to sum(p) == 1, sum(rel_entr(p, 1 / 8)) <= 0.2"
    return case(text, most(loss @ p, cp.sum(p) == 1, cp.sum(cp.rel_entr(p, 1 / 8)) <= 0.2), loss=loss)


@problem
def largest_ellipsoid_inside(rng):
    A, B, d = rng.normal(size=(10, 2)), cp.Variable((2, 2), symmetric=True), cp.Variable(2)
    text = """var B[2, 2] symmetric; var d[2]; maximize log_det(B);
    subject to norm(A @ B, axis = 1) + A @ d <= 1"""
    return case(text, most(cp.log_det(B), cp.norm(A @ B, axis=1) + A @ d <= 1), A=A)


@problem
def two_quadratic_limits(rng):
    P, Q, x = covariance(rng, 4), covariance(rng, 4), cp.Variable(4)
    best = least(cp.maximum(cp.quad_form(x - 1, P), cp.quad_form(x + 1, Q)))
    return case("var x[4]; minimize max(quad_form(x - 1, P), quad_form(x + 1, Q))", best, P=P, Q=Q)


@problem
def latent_graphical_model(rng):
    S, (T, L) = covariance(rng, 5), (cp.Variable((5, 5), symmetric=True) for _ in range(2))
    best = least(
        cp.trace(S @ (T - L)) - cp.log_det(T - L) + 0.1 * cp.sum(cp.abs(T)) + 0.2 * cp.trace(L), L >> 0
    )
    text = """var T[5, 5] symmetric; var L[5, 5] symmetric;
    minimize trace(S @ (T - L)) - log_det(T - L) + 0.1 * norm1(T) + 0.2 * trace(L); subject to psd(L)"""
    return case(text, best, S=S)


@problem
def sparse_component_relaxation(rng):
    S, X = covariance(rng, 5), cp.Variable((5, 5), symmetric=True)
    text = (
        "var X[5, 5] symmetric; maximize trace(S @ X) - 0.3 * sum(abs(X)); subject to trace(X) == 1, psd(X)"
    )
    return case(text, most(cp.trace(S @ X) - 0.3 * cp.sum(cp.abs(X)), cp.trace(X) == 1, X >> 0), S=S)


@problem
def exclusive_lasso(rng):
    X, y, w = regression(rng)
    best = least(cp.sum_squares(X @ w - y) + cp.norm1(w[:3]) ** 2 + cp.norm1(w[3:]) ** 2)
    text = "var w[6]; minimize sum_squares(X @ w - y) + sum(sum(abs(reshape(w, 2, 3)), axis = 1)^2)"
    return case(text, best, X=X, y=y)


@problem
def dantzig_selector(rng):
    X, y, w = regression(rng)
    text = "var w[6]; minimize norm(w, 1); subject to max(abs(X.T @ (y - X @ w))) <= 5"
    return case(text, least(cp.norm1(w), cp.norm_inf(X.T @ (y - X @ w)) <= 5), X=X, y=y)


@problem
def reversed_huber_penalty(rng):
    X, y, w = regression(rng)
    text = "var w[6]; minimize sum_squares(X @ w - y) + 9 * sum(where(abs(w) <= 1, abs(w), (w^2 + 1) / 2))"
    best = least(cp.sum_squares(X @ w - y) + 9 * (cp.norm1(w) + cp.sum_squares(cp.pos(cp.abs(w) - 1)) / 2))
    return case(text, best, X=X, y=y)


@problem
def squared_insensitive_loss(rng):
    X, y, w = regression(rng)
    best = least(cp.sum_squares(cp.pos(cp.abs(X @ w - y) - 0.2)) + cp.sum_squares(w))
    return case("var w[6]; minimize sum(max(0, abs(X @ w - y) - 0.2)^2) + sum(w^2)", best, X=X, y=y)


@problem
def best_rotation(rng):
    A, B = rng.normal(size=(2, 8, 3))
    best = np.sum(A**2 + B**2) - 2 * np.linalg.norm(A.T @ B, "nuc")
    text = 'var Q[3, 3]; minimize norm(A @ Q - B, "fro")^2; subject to Q @ Q.T == eye(3)'
    return case(text, best, A=A, B=B)


@problem
def softmax_from_entropy(rng):
    v = rng.normal(size=6)
    text = "var p[6]; maximize p @ v - sum(p * log(p)); subject to p >= 0, sum(p) == 1"
    return case(text, special.logsumexp(v), v=v)


@problem
def least_condition_number(rng):
    S, d, t = covariance(rng, 4), cp.Variable(4), cp.Variable()
    best = least(t, cp.diag(d) >> S, cp.diag(d) << t * S)
    return case("var d[4]; var t; minimize t; subject to diag(d) >> S, diag(d) << t * S", best, S=S)


@problem
def a_optimal_design(rng):
    V, p = rng.normal(size=(2, 6)), cp.Variable(6)
    text = "var p[6]; minimize trace(inv(V @ diag(p) @ V.T)); subject to p >= 0, sum(p) == 1"
    return case(text, least(cp.matrix_frac(np.eye(2), V @ cp.diag(p) @ V.T), p >= 0, cp.sum(p) == 1), V=V)


@problem
def least_queueing_delay(rng):
    capacity, x = rng.uniform(1, 2, 4), cp.Variable(4)
    best = least(cp.sum(cp.multiply(capacity, cp.inv_pos(capacity - x)) - 1), cp.sum(x) == 3, x >= 0)
    text = "var x[4]; minimize sum(x / (capacity - x)); subject to sum(x) == 3, 0 <= x <= capacity"
    return case(text, best, capacity=capacity)


@problem
def max_min_fairness(rng):
    R, x = 1.0 * (rng.random((4, 5)) < 0.6) + 0.1, cp.Variable(5)
    text = "var x[5]; maximize min(sqrt(x) + arange(5) / 10); subject to R @ x <= 1"
    return case(text, most(cp.min(cp.sqrt(x) + np.arange(5) / 10), R @ x <= 1), R=R)


@problem
def nearly_isotonic_fit(rng):
    y, x = rng.normal(size=12) + np.arange(12) / 4, cp.Variable(12)
    text = "var x[12]; minimize sum_squares(y - x) / 2 + 0.4 * sum(max(x[:-1] - x[1:], 0))"
    return case(text, least(cp.sum_squares(y - x) / 2 + 0.4 * cp.sum(cp.pos(-cp.diff(x)))), y=y)
