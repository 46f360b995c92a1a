"""Subjects from CVXPY's list of examples."""

import cvxpy as cp
import numpy as np
from textbook.catalogue import case, covariance, least, most, problem, regression


@problem
def second_order_cones(rng):
    A, b, c, x = rng.normal(size=(2, 5, 4)), rng.normal(size=(2, 5)), rng.normal(size=(2, 4)), cp.Variable(4)
    best = least(cp.sum(x), *(cp.norm(A[k] @ x + b[k]) <= 0.2 * c[k] @ x + 4 for k in range(2)))
    text = "var x[4]; minimize sum(x); subject to norm(A @ x + b, 2, axis = 1) <= 0.2 * c @ x + 4"
    return case(text, best, A=A, b=b, c=c)


@problem
def semidefinite_program(rng):
    C, A, X = covariance(rng, 4), rng.normal(size=(3, 4, 4)), cp.Variable((4, 4), symmetric=True)
    b = np.trace(A @ covariance(rng, 4), axis1=1, axis2=2)
    best = least(cp.trace(C @ X), X >> 0, *(cp.trace(A[k] @ X) == b[k] for k in range(3)))
    text = 'var X[4, 4] symmetric; minimize trace(C @ X); subject to psd(X), einsum("kij,ji->k", A, X) == b'
    return case(text, best, C=C, A=A, b=b)


@problem
def optimal_control(rng):
    A, B, start = np.eye(3) + 0.1 * rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), rng.normal(size=3)
    x, u = cp.Variable((3, 13)), cp.Variable((2, 12))
    limits = x[:, 1:] == A @ x[:, :-1] + B @ u, x[:, 0] == start, cp.abs(u) <= 1
    text = """var x[3, 13]; var u[2, 12]; minimize sum_squares(x) + sum_squares(u);
    subject to x[:, 1:] == A @ x[:, :-1] + B @ u, x[:, 0] == start, norm(u, inf, axis = 0) <= 1"""
    return case(text, least(cp.sum_squares(x) + cp.sum_squares(u), *limits), A=A, B=B, start=start)


@problem
def portfolio_with_leverage(rng):
    S, mu, w = covariance(rng, 8), rng.random(8), cp.Variable(8)
    best = most(mu @ w - 0.3 * cp.quad_form(w, S), cp.sum(w) == 1, cp.norm1(w) <= 1.5)
    text = "var w[8]; maximize mu.T @ w - 0.3 * quad_form(w, S); subject to sum(w) == 1, norm(w, 1) <= 1.5"
    return case(text, best, S=S, mu=mu)


@problem
def worst_case_risk(rng):
    S, w, D = covariance(rng, 5), rng.normal(size=5), cp.Variable((5, 5), symmetric=True)
    best = most(w @ (S + D) @ w, S + D >> 0, cp.diag(D) == 0, cp.abs(D) <= 0.2)
    text = """var D[5, 5] symmetric; maximize quad_form(w, S + D);
    subject to psd(S + D), diag(D) == 0, abs(D) <= 0.2"""
    return case(text, best, S=S, w=w)


@problem
def tail_risk_limit(rng):
    R, w, t = 0.1 * rng.normal(size=(40, 5)) + 0.03 * np.arange(5), cp.Variable(5), cp.Variable()
    best = most(R.mean(0) @ w, t + cp.sum(cp.pos(-R @ w - t)) / 4 <= 0.01, cp.sum(w) == 1, w >= 0)
    text = """var w[5]; var t; maximize mean(R @ w);
    subject to t + mean(max(-R @ w - t, 0)) / 0.1 <= 0.01, sum(w) == 1, w >= 0"""
    return case(text, best, R=R)


@problem
def kelly_bets_with_drawdown_limit(rng):
    R, b = np.c_[rng.uniform(0.5, 1.7, (20, 4)), np.ones(20)], cp.Variable(5)
    risk = cp.log_sum_exp(np.log(0.05) - 6 * cp.log(R @ b))
    text = """var b[5]; maximize mean(log(R @ b));
    subject to sum(b) == 1, b >= 0, logsumexp(log(0.05) - 6 * log(R @ b)) <= 0"""
    return case(text, most(cp.sum(cp.log(R @ b)) / 20, cp.sum(b) == 1, b >= 0, risk <= 0), R=R)


@problem
def advertising(rng):
    P, cap, D = rng.random((3, 6)), rng.uniform(1, 3, 3), cp.Variable((3, 6))
    best = most(cp.sum(cp.minimum(cp.sum(cp.multiply(P, D), 1), cap)), D >= 0, cp.sum(D, 0) <= 1)
    text = (
        "var D[3, 6]; maximize sum(min(sum(P * D, axis = 1), cap)); subject to D >= 0, sum(D, axis = 0) <= 1"
    )
    return case(text, best, P=P, cap=cap)


@problem
def channel_capacity(rng):
    P, x = rng.dirichlet(np.ones(4), 3).T, cp.Variable(3)
    c = (P * np.log(P)).sum(0)
    text = "var x[3]; maximize (c @ x + sum(entr(P @ x))) / log(2); subject to sum(x) == 1, x >= 0"
    return case(text, most(c @ x + cp.sum(cp.entr(P @ x)), cp.sum(x) == 1, x >= 0) / np.log(2), P=P, c=c)


@problem
def maximum_entropy(rng):
    A, F, inside, x = rng.normal(size=(3, 10)), rng.normal(size=(2, 10)), rng.random(10), cp.Variable(10)
    b, g = A @ inside, F @ inside + 0.1
    text = "var x[10]; maximize sum(entr(x)); subject to A @ x == b, F @ x <= g"
    return case(text, most(cp.sum(cp.entr(x)), A @ x == b, F @ x <= g), A=A, b=b, F=F, g=g)


@problem
def water_filling(rng):
    a, x = rng.uniform(0.2, 1.5, 6), cp.Variable(6)
    text = "var x[6]; maximize sum(log(a + x)); subject to x >= 0, sum(x) == 1"
    return case(text, most(cp.sum(cp.log(a + x)), x >= 0, cp.sum(x) == 1), a=a)


@problem
def power_and_bandwidth(rng):
    gain, P, W = rng.uniform(1, 3, 4), cp.Variable(4), cp.Variable(4)
    best = most(-cp.sum(cp.rel_entr(W, W + cp.multiply(gain, P))), P >= 0, cp.sum(P) == 0.5, cp.sum(W) == 1)
    text = """var P[4]; var W[4]; maximize -sum(rel_entr(W, W + gain * P));
    subject to P >= 0, W >= 0, sum(P) == 0.5, sum(W) == 1"""
    return case(text, best, gain=gain)


@problem
def censored_fit(rng):
    X, y, w = regression(rng)
    seen = y < 1.5
    text = "var w[6]; minimize sum_squares(X[seen] @ w - y[seen]); subject to X[not seen] @ w >= 1.5"
    return case(text, least(cp.sum_squares(X[seen] @ w - y[seen]), X[~seen] @ w >= 1.5), X=X, y=y, seen=seen)


@problem
def trend_filter(rng):
    y, x = rng.normal(size=30).cumsum(), cp.Variable(30)
    text = "var x[30]; minimize 0.5 * sum_squares(y - x) + 3 * norm(diff(x, 2), 1)"
    return case(text, least(cp.sum_squares(y - x) / 2 + 3 * cp.norm1(cp.diff(x, 2))), y=y)


@problem
def robust_tracking(rng):
    y, x = rng.standard_t(2, (2, 15)).cumsum(1), cp.Variable((2, 15))
    best = least(cp.sum_squares(cp.diff(x, 2, axis=1)) + cp.sum(cp.huber(cp.norm(y - x, 2, axis=0), 1)) / 2)
    return case("var x[2, 15]; minimize sum_squares(diff(x, 2)) + huber(norm(y - x, axis = 0), 1)", best, y=y)


@problem
def sparse_inverse_covariance(rng):
    S, T = covariance(rng, 5), cp.Variable((5, 5), symmetric=True)
    text = "var T[5, 5] symmetric; maximize log_det(T) - trace(T @ S); subject to sum(abs(T)) <= 4"
    return case(text, most(cp.log_det(T) - cp.trace(T @ S), cp.sum(cp.abs(T)) <= 4), S=S)


@problem
def smallest_ellipsoid(rng):
    P, A, b = rng.normal(size=(2, 12)), cp.Variable((2, 2), symmetric=True), cp.Variable((2, 1))
    text = """var A[2, 2] symmetric; var b[2]; maximize log_det(A);
    subject to norm(A @ P + b[:, None], axis = 0) <= 1"""
    return case(text, most(cp.log_det(A), cp.norm(A @ P + b, 2, axis=0) <= 1), P=P)


@problem
def d_optimal_design(rng):
    V, p = rng.normal(size=(3, 10)), cp.Variable(10)
    text = "var p[10]; maximize log_det(V @ diag(p) @ V.T); subject to p >= 0, sum(p) == 1"
    return case(text, most(cp.log_det(V @ cp.diag(p) @ V.T), p >= 0, cp.sum(p) == 1), V=V)


@problem
def e_optimal_design(rng):
    V, p = rng.normal(size=(3, 10)), cp.Variable(10)
    text = "var p[10]; maximize lambda_min(V @ diag(p) @ V.T); subject to p >= 0, sum(p) == 1"
    return case(text, most(cp.lambda_min(V @ cp.diag(p) @ V.T), p >= 0, cp.sum(p) == 1), V=V)


@problem
def fastest_mixing_chain(rng):
    far, P = np.abs(np.subtract.outer(range(5), range(5))) > 1, cp.Variable((5, 5), symmetric=True)
    text = """var P[5, 5] symmetric; minimize max(svals(P - 1 / 5));
    subject to P >= 0, sum(P, 1) == 1, P[far] == 0"""
    return case(text, least(cp.sigma_max(P - 0.2), P >= 0, cp.sum(P, 1) == 1, P[far] == 0), far=far)


@problem
def largest_inscribed_ball(rng):
    A, x, r = rng.normal(size=(12, 2)), cp.Variable(2), cp.Variable()
    text = "var x[2]; var r; maximize r; subject to A @ x + r * norm(A, axis = 1) <= 1"
    return case(text, most(r, A @ x + r * np.linalg.norm(A, axis=1) <= 1), A=A)


@problem
def largest_box(rng):
    A, x = rng.random((4, 3)), cp.Variable(3)
    text = "var x[3]; maximize geo_mean(x); subject to A @ x <= 1"
    return case(text, most(cp.geo_mean(x), A @ x <= 1), A=A)


@problem
def geometric_program(rng):
    A, B, x = rng.normal(size=(8, 3)), rng.normal(size=(2, 4, 3)), cp.Variable(3)
    best = least(cp.log_sum_exp(A @ x), *(cp.log_sum_exp(M @ x + x[0]) <= 1.39 for M in B))
    text = "var x[3]; minimize logsumexp(A @ x); subject to logsumexp(B @ x + x[0], axis = 1) <= 1.39"
    return case(text, best, A=A, B=B)


@problem
def hanging_chain(rng):
    p = cp.Variable((9, 2))
    best = least(cp.sum(p[:, 1]), cp.norm(cp.diff(p), 2, axis=1) <= 0.2, p[0] == [0, 1], p[-1] == [1, 1])
    text = """var p[9, 2]; minimize sum(p[:, 1]);
    subject to norm(diff(p, axis = 0), axis = 1) <= 0.2, p[0] == [0, 1], p[-1] == [1, 1]"""
    return case(text, best)


@problem
def parade_guards(rng):
    A, x = rng.random((15, 8)), cp.Variable(8)
    text = "var x[8]; maximize min(A @ x); subject to 0 <= x <= 1, sum(x) == 3"
    return case(text, most(cp.min(A @ x), x >= 0, x <= 1, cp.sum(x) == 3), A=A)


@problem
def least_delay(rng):
    load, A, x = rng.uniform(1, 2, 5), rng.random((3, 5)), cp.Variable(5)
    text = "var x[5]; minimize sum(x); subject to A @ (load / x) <= 1, x >= 0.1"
    return case(text, least(cp.sum(x), A @ cp.multiply(load, cp.inv_pos(x)) <= 1, x >= 0.1), load=load, A=A)


@problem
def facility_location(rng):
    P, x = rng.normal(size=(8, 2)), cp.Variable((1, 2))
    best = least(cp.max(cp.sum(cp.abs(P - np.ones((8, 1)) @ x), 1)))
    return case("var x[2]; minimize max(norm(P - x, 1, axis = 1))", best, P=P)


@problem
def fit_in_the_three_norm(rng):
    X, y, w = regression(rng)
    return case("var w[6]; minimize norm(X @ w - y, 3)", least(cp.pnorm(X @ w - y, 3)), X=X, y=y)


@problem
def multiclass_margin(rng):
    X, Y, W = rng.normal(size=(20, 3)), np.eye(3)[rng.integers(3, size=20)], cp.Variable((3, 3))
    best = least(cp.sum(cp.max(X @ W + 1 - Y, axis=1)) - cp.sum(cp.multiply(Y, X @ W)) + cp.sum_squares(W))
    text = """var W[3, 3];
    minimize sum(max(X @ W + 1 - Y, axis = 1) - sum(Y * (X @ W), axis = 1)) + sum_squares(W)"""
    return case(text, best, X=X, Y=Y)


@problem
def max_cut_relaxation(rng):
    G = np.triu(rng.random((6, 6)) < 0.6, 1) * 1.0
    L, X = np.diag((G + G.T).sum(1)) - G - G.T, cp.Variable((6, 6), symmetric=True)
    text = "var X[6, 6] symmetric; maximize trace(L @ X) / 4; subject to psd(X), diag(X) == 1"
    return case(text, most(cp.trace(L @ X) / 4, X >> 0, cp.diag(X) == 1), L=L)


@problem
def lyapunov_function(rng):
    A, P = rng.normal(size=(3, 3)) - 3 * np.eye(3), cp.Variable((3, 3), symmetric=True)
    text = "var P[3, 3] symmetric; minimize trace(P); subject to psd(P), psd(-A.T @ P - P @ A - eye(3))"
    return case(text, least(cp.trace(P), P >> 0, -A.T @ P - P @ A - np.eye(3) >> 0), A=A)
