"""A list of well-known problems, each with the objective that CVXPY or a direct method reaches."""

import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np

PROBLEMS = {}


class Case(NamedTuple):
    text: str
    data: dict
    best: float


def problem(build):
    """`build` takes a random generator and returns a `case`."""
    PROBLEMS[build.__name__] = build
    return build


def case(text, best, **data):
    lines = [f"data {name}" for name in data] + [line.strip() for line in text.split(";")]
    return Case("\n".join(lines), data, float(best))


def least(objective, *constraints):
    program = cp.Problem(cp.Minimize(objective), list(constraints))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        program.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
    assert program.status.startswith("optimal")
    return program.value


def most(objective, *constraints):
    return -least(-objective, *constraints)


def regression(rng, m=30, n=6):
    X = rng.normal(size=(m, n))
    return X, X[:, :3] @ [2, -1, 0.5] + 0.5 * rng.normal(size=m), cp.Variable(n)


def covariance(rng, n):
    return np.cov(rng.normal(size=(n, 4 * n)) + 0.7 * rng.normal(size=4 * n))
