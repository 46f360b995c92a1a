"""Subjects from the lists of skglm and benchopt."""

import cvxpy as cp
import numpy as np
from scipy import optimize, special
from textbook.catalogue import case, covariance, least, problem, regression


def labels(rng):
    X, y, w = regression(rng)
    return X, np.sign(y + rng.normal(size=y.size)), w


def entry_by_entry(v, penalty):
    """The least (x - v)² / 2 + penalty(x), on a fine grid."""
    grid = np.linspace(-6, 6, 240_001)[:, None]
    return np.min((grid - v) ** 2 / 2 + penalty(grid), axis=0).sum()


@problem
def elastic_net(rng):
    X, y, w = regression(rng)
    text = "var w[6]; minimize norm(y - X @ w)^2 / 60 + 0.1 * norm(w, 1) + 0.05 * norm(w, 2)^2"
    return case(
        text, least(cp.sum_squares(y - X @ w) / 60 + 0.1 * cp.norm1(w) + 0.05 * cp.sum_squares(w)), X=X, y=y
    )


@problem
def square_root_lasso(rng):
    X, y, w = regression(rng)
    text = "var w[6]; minimize norm(y - X @ w) + 1.5 * norm(w, 1)"
    return case(text, least(cp.norm(y - X @ w) + 1.5 * cp.norm1(w)), X=X, y=y)


@problem
def multitask_lasso(rng):
    X, Y, W = rng.normal(size=(15, 5)), rng.normal(size=(15, 3)), cp.Variable((5, 3))
    text = 'var W[5, 3]; minimize norm(Y - X @ W, "fro")^2 / 2 + 4 * sum(norm(W, 2, axis = 1))'
    return case(text, least(cp.sum_squares(Y - X @ W) / 2 + 4 * cp.sum(cp.norm(W, 2, axis=1))), X=X, Y=Y)


@problem
def logistic_with_labels_zero_and_one(rng):
    X, y, w = labels(rng)
    y = (y + 1) / 2
    best = least(cp.sum(cp.logistic(X @ w)) - y @ X @ w + cp.norm1(w))
    return case("var w[6]; maximize sum(y * (X @ w) - log(1 + exp(X @ w))) - norm(w, 1)", -best, X=X, y=y)


@problem
def multinomial_lasso(rng):
    X, y, W = rng.normal(size=(20, 4)), rng.integers(3, size=20), cp.Variable((4, 3))
    best = least(cp.sum(cp.log_sum_exp(X @ W, axis=1) - (X @ W)[np.arange(20), y]) + cp.sum(cp.abs(W)))
    text = "var W[4, 3]; let Z = X @ W; minimize sum(logsumexp(Z, axis = 1) - Z[arange(20), y]) + sum(abs(W))"
    return case(text, best, X=X, y=y)


@problem
def dual_support_vectors(rng):
    (X, y, _), a = labels(rng), cp.Variable(30)
    best = -least(cp.sum_squares((y[:, None] * X).T @ a) / 2 - cp.sum(a), a >= 0, a <= 1, y @ a == 0)
    text = """var a[30]; maximize sum(a) - 0.5 * quad_form(a, outer(y, y) * (X @ X.T));
    subject to 0 <= a <= 1, y @ a == 0"""
    return case(text, best, X=X, y=y)


@problem
def poisson_lasso(rng):
    X, _, w = regression(rng)
    y = rng.poisson(np.exp(X[:, 0] / 2))
    best = least(cp.sum(cp.exp(X @ w) - cp.multiply(y, X @ w)) / 30 + 0.05 * cp.norm1(w))
    return case("var w[6]; minimize mean(exp(X @ w) - y * (X @ w)) + 0.05 * norm(w, 1)", best, X=X, y=y)


@problem
def gamma_lasso(rng):
    X, _, w = regression(rng)
    y = rng.gamma(2, np.exp(X[:, 0]) / 2)
    best = least(cp.sum(X @ w + cp.multiply(y, cp.exp(-X @ w)) - 1 - np.log(y)) / 30 + 0.05 * cp.norm1(w))
    text = "var w[6]; minimize mean(X @ w + y * exp(-X @ w) - 1 - log(y)) + 0.05 * norm(w, 1)"
    return case(text, best, X=X, y=y)


@problem
def cox_with_ties(rng):
    X, y, w = regression(rng, 16, 3)
    time, event = np.round(-y), rng.random(16) < 0.7
    risks = (cp.log_sum_exp(X[time >= time[i]] @ w) - X[i] @ w for i in np.flatnonzero(event))
    text = """var w[3]; let at_risk = time[None, :] >= time[:, None];
    minimize dot(event, log(at_risk @ exp(X @ w)) - X @ w) + norm(w, 1)"""
    return case(text, least(sum(risks) + cp.norm1(w)), X=X, time=time, event=event)


@problem
def quantile_regression(rng):
    X, y, w = regression(rng)
    text = "var w[6]; let r = y - X @ w; minimize mean(max(0.8 * r, -0.2 * r)) + 0.02 * norm(w, 1)"
    best = least(cp.sum(cp.maximum(0.8 * (y - X @ w), -0.2 * (y - X @ w))) / 30 + 0.02 * cp.norm1(w))
    return case(text, best, X=X, y=y)


@problem
def huber_written_out(rng):
    X, y, w = regression(rng)
    text = "var w[6]; let r = y - X @ w; minimize sum(where(abs(r) <= 0.5, r^2 / 2, 0.5 * abs(r) - 0.125))"
    return case(text, least(cp.sum(cp.huber(y - X @ w, 0.5)) / 2), X=X, y=y)


@problem
def huber_with_unknown_scale(rng):
    X, y, w = regression(rng)
    s, outliers = cp.Variable(), cp.Variable(30)
    best = least(30 * s + cp.quad_over_lin(y - X @ w - outliers, s) + 2.7 * cp.norm1(outliers))
    text = """var w[6]; var s; var o[30]; minimize 30 * s + sum_squares(y - X @ w - o) / s + 2.7 * norm(o, 1);
    subject to s >= 0"""
    return case(text, best, X=X, y=y)


@problem
def support_vector_regression(rng):
    X, y, w = regression(rng)
    text = "var w[6]; minimize sum(max(abs(y - X @ w) - 0.3, 0)) + 0.5 * w @ w"
    return case(text, least(cp.sum(cp.pos(cp.abs(y - X @ w) - 0.3)) + cp.sum_squares(w) / 2), X=X, y=y)


@problem
def sorted_l1(rng):
    X, y, w = regression(rng)
    best = least(cp.sum_squares(y - X @ w) / 2 + cp.dotsort(cp.abs(w), np.linspace(12, 2, 6)))
    return case(
        "var w[6]; minimize sum_squares(y - X @ w) / 2 + slope(w, linspace(12, 2, 6))", best, X=X, y=y
    )


@problem
def two_thirds_power(rng):
    v = 2 * rng.normal(size=5)
    text = "var x[5]; minimize sum_squares(x - v) / 2 + sum(abs(x)^(2 / 3))"
    return case(text, entry_by_entry(v, lambda t: np.abs(t) ** (2 / 3)), v=v)


@problem
def log_penalty(rng):
    v = 2 * rng.normal(size=5)
    text = "var x[5]; minimize sum_squares(x - v) / 2 + sum(log(1 + abs(x) / 1.5))"
    return case(text, entry_by_entry(v, lambda t: np.log1p(np.abs(t) / 1.5)), v=v)


@problem
def graphical_lasso(rng):
    S, T = covariance(rng, 6), cp.Variable((6, 6), symmetric=True)
    best = least(cp.trace(S @ T) - cp.log_det(T) + 0.2 * cp.sum(cp.abs(T - cp.diag(cp.diag(T)))))
    text = "var T[6, 6] symmetric; minimize trace(S @ T) - log_det(T) + 0.2 * sum(abs(T - diag(diag(T))))"
    return case(text, best, S=S)


@problem
def robust_components(rng):
    M, L = np.outer(*rng.normal(size=(2, 6))) + 4 * (rng.random((6, 6)) < 0.1), cp.Variable((6, 6))
    text = 'var L[6, 6]; var S[6, 6]; minimize norm(L, "nuc") + 0.4 * sum(abs(S)); subject to L + S == M'
    return case(text, least(cp.normNuc(L) + 0.4 * cp.sum(cp.abs(M - L))), M=M)


@problem
def counts_of_rank_one(rng):
    X = rng.poisson(3, (6, 5)) * 1.0
    best = special.kl_div(X, np.outer(X.sum(1), X.sum(0)) / X.sum()).sum()
    text = "var W[6, 1]; var H[1, 5]; minimize sum(kl_div(X, W @ H)); subject to W >= 0, H >= 0"
    return case(text, best, X=X)


@problem
def earth_movers_distance(rng):
    C = rng.random((6, 6))
    text = "var G[6, 6]; minimize trace(C.T @ G); subject to G >= 0, G @ ones(6) == 1, G.T @ ones(6) == 1"
    return case(text, C[optimize.linear_sum_assignment(C)].sum(), C=C)


@problem
def unbalanced_transport(rng):
    C, a, b, G = rng.random((5, 4)), rng.random(5), rng.random(4), cp.Variable((5, 4))
    margins = cp.sum(cp.kl_div(cp.sum(G, 1), a)) + cp.sum(cp.kl_div(cp.sum(G, 0), b))
    best = least(cp.sum(cp.multiply(C, G)) + 0.1 * cp.sum(cp.kl_div(G, np.outer(a, b))) + margins)
    text = """var G[5, 4]; minimize sum(C * G) + 0.1 * sum(kl_div(G, outer(a, b)))
    + sum(kl_div(sum(G, 1), a)) + sum(kl_div(sum(G, 0), b))"""
    return case(text, best, C=C, a=a, b=b)


@problem
def independent_components(rng):
    X = np.array([[1, 0.5], [0.2, 1]]) @ rng.laplace(size=(2, 200))

    def loss(w):
        return np.log(np.cosh(w.reshape(2, 2) @ X)).sum() / 200 - np.linalg.slogdet(w.reshape(2, 2))[1]

    text = "var W[2, 2] init eye(2); minimize sum(log(cosh(W @ X))) / 200 - log(abs(det(W)))"
    return case(text, optimize.minimize(loss, np.eye(2).ravel(), tol=1e-10).fun, X=X)


@problem
def total_variation_on_a_line(rng):
    A, y, u = rng.normal(size=(10, 14)), rng.normal(size=10), cp.Variable(14)
    text = "var u[14]; minimize 0.5 * norm(y - A @ u)^2 + sum(abs(u[1:] - u[:-1]))"
    return case(text, least(cp.sum_squares(y - A @ u) / 2 + cp.tv(u)), A=A, y=y)
