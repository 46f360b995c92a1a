"""Functions and sets from the list of ProximalOperators.jl, each beside a squared distance."""

import cvxpy as cp
import numpy as np
from textbook.catalogue import case, least, problem, regression

NEAR = "var x like v; minimize sum_squares(x - v) / 2"


def prox(rng, text, peer, shape=(6,)):
    v, x = 2 * rng.normal(size=shape), cp.Variable(shape)
    found = peer(x)
    term, constraints = (0, found) if isinstance(found, list) else (found, [])
    return case(NEAR + text, least(cp.sum_squares(x - v) / 2 + term, *constraints), v=v)


@problem
def cubed_norm(rng):
    return prox(rng, " + norm(x)^3", lambda x: cp.norm(x) ** 3)


@problem
def huber_of_the_norm(rng):
    return prox(rng, " + huber(norm(x), 0.5)", lambda x: cp.huber(cp.norm(x), 0.5) / 2)


@problem
def distance_to_a_ball(rng):
    return prox(rng, " + max(norm(x) - 1, 0)", lambda x: cp.pos(cp.norm(x) - 1))


@problem
def distance_to_the_negative_orthant(rng):
    return prox(rng, " + 0.5 * norm(max(x, 0))", lambda x: 0.5 * cp.norm(cp.pos(x)))


@problem
def squared_l1_norm(rng):
    return prox(rng, " + 0.2 * norm(x, 1)^2", lambda x: 0.2 * cp.norm1(x) ** 2)


@problem
def largest_three(rng):
    return prox(rng, " + sum_largest(x, 3)", lambda x: cp.sum_largest(x, 3))


@problem
def rowwise_largest_magnitudes(rng):
    return prox(rng, " + sum(norm(x, inf, axis = 1))", lambda x: cp.sum(cp.max(cp.abs(x), axis=1)), (4, 3))


@problem
def rotated_cone(rng):
    text = "; subject to sum_squares(x[2:]) / x[0] <= 2 * x[1], x[0] >= 0"
    return prox(rng, text, lambda x: [cp.quad_over_lin(x[2:], x[0]) <= 2 * x[1]])


@problem
def relative_entropy_cone(rng):
    text = "; subject to rel_entr(x[0], x[1]) <= x[2] - 2"
    return prox(rng, text, lambda x: [cp.rel_entr(x[0], x[1]) <= x[2] - 2])


@problem
def log_barrier(rng):
    return prox(rng, " - sum(log(2 * x + 1))", lambda x: -cp.sum(cp.log(2 * x + 1)))


@problem
def cross_entropy(rng):
    text = " - mean(0.3 * log(x) + 0.7 * log(1 - x))"
    return prox(rng, text, lambda x: -cp.sum(0.3 * cp.log(x) + 0.7 * cp.log(1 - x)) / 6)


@problem
def squared_hinge(rng):
    X, y, w = regression(rng)
    best = least(cp.sum_squares(cp.pos(1 - cp.multiply(np.sign(y), X @ w))) + cp.sum_squares(w))
    return case("var w[6]; minimize sum_squares(max(1 - sign(y) * (X @ w), 0)) + w @ w", best, X=X, y=y)


@problem
def stiefel_manifold(rng):
    v = rng.normal(size=(5, 3))
    best = np.sum((np.linalg.svd(v, compute_uv=False) - 1) ** 2) / 2
    return case(NEAR + "; subject to x.T @ x == eye(3)", best, v=v)


@problem
def unit_sphere(rng):
    v = rng.normal(size=5)
    return case(NEAR + "; subject to x @ x == 1", (np.linalg.norm(v) - 1) ** 2 / 2, v=v)


@problem
def rank_two(rng):
    v = rng.normal(size=(5, 4))
    return case(NEAR + "; subject to rank(x) <= 2", np.sum(np.linalg.svd(v)[1][2:] ** 2) / 2, v=v)


@problem
def two_nonzeros(rng):
    v = rng.normal(size=6)
    return case(NEAR + "; subject to sum(x != 0) <= 2", np.sort(v**2)[:-2].sum() / 2, v=v)


@problem
def signs(rng):
    v = rng.normal(size=6)
    return case(NEAR + "; subject to x^2 == 1", np.sum((np.abs(v) - 1) ** 2) / 2, v=v)
