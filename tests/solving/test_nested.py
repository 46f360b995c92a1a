"""Nonconvex fits with stencil terms: the fused prox, tomography, and convolutions of two unknowns."""

from itertools import islice

import numpy as np
import pytest
import scipy.signal
import skimage.transform

import vsmodel
from vsmodel.solvers.auto.convolution_sweeps import CONVOLUTION_SWEEPS
from vsmodel.solvers.auto.primal_dual.nested import NESTED
from vsmodel.solvers.certificate.residual import certify
from vsmodel.solvers.protocol import Iterate, Run

SQUARE = np.pad(np.ones((8, 9)), ((6, 6), (5, 8)))
BLIND = (
    'data f\nvar u like f init f\nvar k[3, 3]\nminimize sum_squares(conv(u, k, "periodic") - f) / 2\n'
    "subject to 0 <= u <= 1, k >= 0, sum(k) == 1"
)


def test_mcp_recovers_a_square_from_few_projections_without_bias():
    angles = np.arange(0, 180, 20.0)
    data = {"angles": angles, "s": skimage.transform.radon(SQUARE, angles, circle=False)}
    text = "data angles\ndata s\nvar u[20, 22]\nminimize sum_squares(radon(u, angles) - s) / 2"
    result = vsmodel.solve(text + " + mcp(norms(grad(u), axis = 0), 0.3, 3)\nsubject to 0 <= u <= 1", data)
    assert result.status == "converged" and result["u"] == pytest.approx(SQUARE, abs=1e-4)


@pytest.mark.parametrize("fit", ["sum_squares(w * dct(u - f))", "sum_squares(u - f) + sum(cos(u * w)) / 4"])
def test_the_fused_prox_reaches_the_one_minimum_that_the_plain_engines_do(fit, rng):
    data = {"f": SQUARE + 0.1 * rng.standard_normal(SQUARE.shape), "w": rng.uniform(1, 2, SQUARE.shape)}
    text = f"data f\ndata w\nvar u like f\nminimize {fit} + mcp(norms(grad(u), axis = 0), 0.02, 20)"
    problem = vsmodel.compile(text + "\nsubject to 0 <= u <= 1", data)._compiled.problem
    points = NESTED.iterate(problem, Iterate(np.zeros(SQUARE.size), [0.0]), Run(0.0))
    plain = vsmodel.solve(text + "\nsubject to 0 <= u <= 1", data, fast=False)
    assert next(islice(points, 150, None)).x == pytest.approx(plain["u"].ravel(), abs=1e-5)


@pytest.mark.parametrize("method", ["auto", "palm", "ipalm"])
def test_blind_deconvolution_finds_the_planted_kernel(method, rng):
    kernel = np.array([[0.1, 0.1, 0], [0, 0.5, 0.1], [0, 0.2, 0]])
    spikes = np.pad(1.0 * (rng.random((12, 12)) < 0.05), 2)
    text = BLIND + f", l0(u) <= {spikes.sum()}"
    result = vsmodel.solve(text, {"f": scipy.signal.convolve(spikes, kernel, "same")}, method=method)
    assert result.status == "converged"
    assert result["k"] == pytest.approx(kernel, abs=1e-5) and result["u"] == pytest.approx(spikes, abs=1e-5)


@pytest.mark.parametrize("method", ["auto", "palm", "ipalm"])
def test_a_convolutional_dictionary_is_stationary_by_hand(method, rng):
    filters, maps = rng.standard_normal((2, 5)), rng.standard_normal((2, 60)) * (rng.random((2, 60)) < 0.06)
    y = scipy.signal.fftconvolve(maps, filters, axes=1).sum(0)
    text = (
        'data y\nvar z[2, 60]\nvar d[2, 5]\nlet fit = sum(conv(z, d, mode = "full", axes = 1), 0)\n'
        "minimize sum_squares(fit - y) / 2 + 0.3 * norm1(z)\nsubject to norms(d, axis = 1) <= 1"
    )
    result = vsmodel.solve(text, {"y": y}, method=method, tol=1e-5)
    z, d = result["z"], result["d"]
    residual = sum(map(np.convolve, z, d)) - y
    moved = z - [np.correlate(residual, own, "valid") for own in d]
    turned = d - [np.correlate(residual, own, "valid") for own in z]
    assert result.status == "converged" and result.objective < 0.45 * y @ y
    assert np.sign(moved) * np.maximum(np.abs(moved) - 0.3, 0) == pytest.approx(z, abs=1e-3)
    assert turned / np.linalg.norm(turned, axis=1, keepdims=True) == pytest.approx(d, abs=1e-3)


@pytest.mark.parametrize(
    ("image", "kernel", "fit"),
    [
        ("6, 5", "2, 3", 'sum_squares(conv(u, k, "periodic") - f)'),
        ("6, 5", "3", 'sum(w * (f - 2 * conv(u, k, "reflect"))^2) + sum(k) + sum(cos(u)) / 3'),
        ("7, 7", "2, 3", 'sum_squares((w > 1.3) * (conv(u, k, mode = "valid") - f))'),
        ("2, 6, 5", "2, 2, 2", 'sum_squares(sum(conv(u, k, "periodic", axes = [1, 2]), 0) - f)'),
        ("4", "6, 2", 'sum_squares(conv(u, k, mode = "full", axes = 1) - f)'),
        ("3, 6, 5", "2, 2", "sum_squares(sum(conv(u, k, axes = [1, 2]), 0) - f)"),
    ],
)
def test_sweeps_on_spectra_end_where_the_tape_sees_no_force(image, kernel, fit, rng):
    text = (
        f"data f\ndata w\nvar k[{kernel}]\nvar u[{image}]\nminimize {fit} + sum_squares(u) + sum_squares(k)"
    )
    data = {"f": 3 * rng.random((6, 5)), "w": rng.uniform(1, 2, (6, 5))}
    problem = vsmodel.compile(text, data)._compiled.problem
    assert CONVOLUTION_SWEEPS.cost(problem, True)
    points = CONVOLUTION_SWEEPS.iterate(problem, Iterate(rng.random(problem.size), []), Run(0.0))
    *_, last = islice(points, 500)
    assert last.x.any() and certify(problem, last.x, []).residual < 1e-6
