"""Iterations of VsaPG and PALM, against the same iterations written out in NumPy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from imaging import CLEAN, NOISE, gradient, gradient_adjoint
from regression import paper_instance
from timing import Row, median_time

import vsmodel

RECOVERY = """data C[m, n]
data b[m]
param lam
var x[n]
var y[n]
convex f = 0.5 * sum_squares(C @ x - b)
weakly convex g = mcp(y, lam, 3)
smooth H = 2.5 * sum_squares(x - y)
minimize f + g + H"""
SPLIT_DENOISING = """data b
var x like b
var y[2, 512, 512]
convex f = 0.5 * sum_squares(x - b)
weakly convex g = mcp(y, 0.01, 3)
smooth H = 0.5 * sum_squares(y - grad(x))
minimize f + g + H"""


class Job(NamedTuple):
    label: str
    target: str
    count: int
    model: str
    data: dict[str, Any]
    lam: float
    # PALM's c and d in the paper.
    constant: float
    zeros: tuple[np.ndarray, np.ndarray]
    x_gradient: Callable
    y_gradient: Callable
    # Takes a step, and gives the prox of f for it.
    prox_f: Callable


def recovery(m, n, target, count):
    C, b = paper_instance(m, n)
    lam = 0.01 * np.abs(C.T @ b).max()

    def prox_f(step):
        factor, pull = scipy.linalg.cho_factor(np.eye(m) + step * C @ C.T), step * C.T @ b

        def prox(v):
            v = v + pull
            return v - step * (C.T @ scipy.linalg.cho_solve(factor, C @ v, check_finite=False))

        return prox

    model, zeros = RECOVERY.replace("param lam", f"param lam = {float(lam)!r}"), (np.zeros(n), np.zeros(n))
    steps = (lambda x, y: 5 * (x - y)), (lambda x, y: 5 * (y - x)), prox_f
    return Job(f"sparse recovery {m} × {n}", target, count, model, {"C": C, "b": b}, lam, 18, zeros, *steps)


def denoising():
    b = CLEAN + 0.01 * NOISE
    steps = (
        (lambda x, y: gradient_adjoint(gradient(x) - y)),
        (lambda x, y: y - gradient(x)),
        (lambda step: lambda v: (v + step * b) / (1 + step)),
    )
    return Job(
        "denoising 512²", "8×", 200, SPLIT_DENOISING, {"b": b}, 0.01, 30, (0 * b, 0 * gradient(b)), *steps
    )


def firm_threshold(v, step, lam):
    size = np.abs(v)
    return np.where(size <= 3 * lam, np.sign(v) * np.maximum(size - step * lam, 0) / (1 - step / 3), v)


def transcribed_vsapg(job):
    (x, y), prox_f = job.zeros, job.prox_f(0.2)
    for k in range(1, job.count + 1):
        mu = 1.5 * k ** (-1 / 3)
        stepped = y - ((y - firm_threshold(y, mu, job.lam)) / mu + job.y_gradient(x, y)) / (5 + 1 / mu)
        y = stepped + 0.2 * (stepped - y)
        x = 0.01 * x + 0.99 * prox_f(x - 0.2 * job.x_gradient(x, y))
    return x


def transcribed_palm(job):
    step = 1 / job.constant
    (x, y), prox_f = job.zeros, job.prox_f(step)
    for _ in range(job.count):
        x = prox_f(x - step * job.x_gradient(x, y))
        y = firm_threshold(y - step * job.y_gradient(x, y), step, job.lam)
    return x


def ours(job, method):
    """With tol = 0, so that it takes every iteration."""
    options = {"c": job.constant, "d": job.constant}
    if method == "vsapg":
        options = {"alpha": 0.2, "beta": 0.99, "sigma": 0.2, "mu1": 1.5, "L22": 5}
    return vsmodel.solve(job.model, job.data, method=method, max_iter=job.count, tol=0, **options)


def row(job, method, by_hand):
    (our_time, result), (their_time, x) = (
        median_time(lambda: ours(job, method)),
        median_time(lambda: by_hand(job)),
    )
    assert result.iterations == job.count and np.allclose(result["x"], x, atol=1e-8)
    times, note = (our_time / job.count, their_time / job.count), f"{job.count} iterations, set-up included"
    return Row(f"One {method} iteration, {job.label}", "NumPy", *times, job.target, note)


def jobs():
    yield recovery(128, 512, "3×", 5000)
    yield recovery(1500, 3000, "2×", 500)
    yield denoising()


def vsapg():
    return (row(job, "vsapg", transcribed_vsapg) for job in jobs())


def palm():
    return (row(job, "palm", transcribed_palm) for job in jobs())
