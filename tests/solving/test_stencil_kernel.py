"""The generated kernel takes the steps that the operators and proxes take in NumPy, whatever the stencil."""

import numpy as np
import pytest

import vsmodel
from vsmodel.kernels import cache
from vsmodel.solvers.auto.primal_dual import wavefront
from vsmodel.solvers.auto.primal_dual.fused_step import FusedStep
from vsmodel.solvers.protocol import Iterate

RNG = np.random.default_rng(5)
SHAPES = {
    **dict.fromkeys(["f", "a", "b"], (11, 7)),
    **{"row": (7,), "rgb": (11, 7, 3), "bands": (9, 5, 6), "labels": (3, 11, 7), "k": (3, 2), "big": (5, 5)},
    **{"line": (4,), "A": (4, 11), "cube": (2, 2, 2)},
}
DATA = {name: RNG.uniform(0.2, 1, shape) for name, shape in SHAPES.items()} | {
    "M": 1.0 * RNG.integers(2, size=(11, 7))
}
HEAD = "".join(f"data {name}\n" for name in DATA)
FIT = "var u like f\nminimize sum_squares(u - f) + "
TGV = (
    "var u like f\nvar w[2, m, n]\nlet J = grad(w, axes = [1, 2])\nlet s = (J[0, 1] + J[1, 0]) / 2\n"
    "minimize sum_squares(u - f) + 0.2 * sum(norms(grad(u) - w, axis = 0))"
    " + 0.3 * sum(norms([J[0, 0], s, s, J[1, 1]], axis = 0))"
)
INSIDE = [
    FIT + "0.2 * tv(u)\nsubject to 0.3 <= u <= f + 0.1",
    TGV.replace("m, n", "11, 7"),
    FIT + "norm1(u[1:] - u[:-1]) + scad(diff(u, 2, axis = 1) - 0.1, 0.1, 4)",
    FIT + "mcp(norms([u[1:, :-1] - u[:-1, :-1], u[:-1, 1:] - u[:-1, :-1]], axis = 0), 0.2, 9)",
    FIT + "norm1(u[6:, :3] - u[:5, 4:]) + hinge(u.T[1:] - u.T[:-1])",
    FIT + "sum(a * norms(grad(grad(u), axes = [1, 2]), axis = [0, 1]))",
    FIT + "norm1(M * grad(a * u) - b) + norm1(row * diff(u, axis = 0))",
    FIT + "sum(norms([a * grad(u)[0] + b * grad(u)[1], b * grad(u)[0] - a * grad(u)[1]], axis = 0))",
    FIT + "norm1(reshape(grad(u), 1, 2, 11, 7)[..., None, 1:, :][:, ::-1] + u[1:])",
    "penalty geman(t, c) = abs(t) / (c + abs(t))\n" + FIT + "0.1 * geman(norms(grad(u), axis = 0), 2)",
    *(
        FIT + f'norm1(conv(u, {kernel}, boundary = "{boundary}") - a) + tv(u)'
        for kernel in ("k", "big", "gaussian_kernel(5, 1)", "line")
        for boundary in ("zero", "periodic", "reflect")
    ),
    "var u like f\nminimize sum(conv(u, k) - M * log(conv(u, k) + 1)) + huber(u - f, 0.1) + tv(u)\n"
    "subject to u >= 0",
    "var v[2, 11, 7]\nminimize norm1(a * v[0] + b * v[1] - f) + tv(v[0]) + tv(v[1])",
    "var u like f\nvar p[10, 7]\nminimize sum_squares(M * (u - f)) + norm1(diff(u, axis = 0) - p) + tv(p)",
    "var u like rgb\nminimize sum(norms(u - rgb, axis = 2))"
    " + sum(norms(grad(u, axes = [0, 1]), axis = [0, 3]))",
    "var u like rgb\nminimize sum_squares(conv(u, k) - rgb) + tv(u)",
    "var u like bands\nminimize sum_squares(conv(u, cube) - bands) + tv(u)",
    "var u[11, 7, 6]\nminimize sum_squares(u - f[:, :, None])"
    " + sum(norms(grad(u, axes = [0, 1]), axis = [0, 3]))",
    "var u like labels\nminimize sum(labels * u) + tv(u, axes = [1, 2])\nsubject to u >= 0, sum(u, 0) == 1",
]
PARTLY = [
    FIT + "sum(softplus(3 * diff(u))) + sum(log1p(u^2)) + tv(u)",
    "var u like f\nminimize sum_squares(A @ u - 1) + tv(u) + norm1(dct(u))",
    "var u like f\nminimize tv(u) + norm1(u[::2] - f[::2])\nsubject to norm2(diff(u) - 0.1) <= 0.3",
]


def problem_of(model):
    return vsmodel.compile(HEAD + model, DATA)._compiled.plan.problem


def random_start(problem, rng):
    multipliers = [0.1 * rng.standard_normal(term.affine.shape) for term in problem.composite]
    return Iterate(rng.uniform(0.3, 1, problem.size), multipliers)


def dual_steps(step):
    """By entry."""
    return [
        dual.sigma / (1 if weights is None else weights**2)
        for dual, weights in zip(step.duals, step.weights, strict=True)
    ]


def prox_by_entry(function, z, sigma):
    axes = (function.along_axes or (0, ()))[1]
    return function.prox(z, 1 / (np.min(sigma + 0 * z, axis=axes) if np.ndim(sigma) else sigma))


def plain_iterations(problem, step, relaxations):
    parts, multipliers = [p.copy() for p in step.parts], [dual.multiplier.copy() for dual in step.duals]
    ahead, curvatures = list(parts), problem.least_curvatures
    distances = [term for term in problem.smooth if not any(split.smooth is term for split in step.splits)]
    for first, second in zip(relaxations[::2], relaxations[1::2], strict=True):
        forces = problem.split(problem.smooth_gradient(problem.join(parts), distances)[1])
        for dual, sigma, p in zip(step.duals, dual_steps(step), multipliers, strict=True):
            shifted = dual.affine(ahead) + p / sigma
            p += first * (sigma * (shifted - prox_by_entry(dual.function, shifted, sigma)) - p)
            dual.affine.add_adjoint(p, forces)
        for i, (old, force) in enumerate(zip(parts, forces, strict=True)):
            tau = 1 / (step.steps[len(step.duals) + i] + curvatures[i] + step.bounds[i])
            new = step.directs[i].prox(old - tau * force, tau)
            parts[i], ahead[i] = old + second * (new - old), 2 * new - old
    return parts + multipliers


@pytest.mark.parametrize("model", INSIDE + PARTLY)
def test_steps_match_numpy(model, rng, monkeypatch):
    monkeypatch.setattr(cache, "can_compile", lambda: False)
    problem = problem_of(model)
    step = FusedStep(problem, random_start(problem, rng))
    assert step.changes == (model in PARTLY)
    step.retune()
    expected = plain_iterations(problem, step, step.relaxations(3))
    assert step.advance(3) == 3
    for found, wanted in zip(step.parts + [dual.multiplier for dual in step.duals], expected, strict=True):
        assert np.allclose(found, wanted, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("model", INSIDE + PARTLY)
def test_slack_matches_numpy(model, rng, monkeypatch):
    monkeypatch.setattr(cache, "can_compile", lambda: False)
    problem = problem_of(model)
    step = FusedStep(problem, random_start(problem, rng))
    step.retune()
    step.advance(2)
    expected = 0.0
    for dual, sigma in zip(step.duals, dual_steps(step), strict=True):
        z, function = dual.affine(step.parts), dual.function
        shifted = z + dual.multiplier / sigma
        nearest = prox_by_entry(function, shifted, sigma)
        work = np.sum(sigma * (shifted - nearest) * (z - nearest))
        expected += abs(function.value(z) - function.value(nearest) - work)
    # Without convexity the slack is no part of a gap, and the kernel has no loop for it.
    assert step.shortfall().slack == pytest.approx(expected if problem.is_convex else 0.0)


@pytest.mark.parametrize("model", INSIDE + PARTLY)
def test_steps_are_short_enough_to_converge(model, rng):
    problem = problem_of(model)
    step = FusedStep(problem, random_start(problem, rng))
    step.scales = rng.uniform(0.1, 1, len(problem.blocks))
    step.retune()
    taus = np.repeat(1 / step.steps[len(step.duals) :], [block.size for block in problem.blocks])
    rows = [
        np.sqrt(sigma + 0 * dual.multiplier).reshape(-1, 1)
        * (problem.matrix_of(dual.affine) @ np.diag(taus**0.5))
        for dual, sigma in zip(step.duals, dual_steps(step), strict=True)
    ]
    assert 0.3 < np.linalg.norm(np.vstack(rows), 2) <= 1 + 1e-12


@pytest.mark.parametrize(
    "model",
    [
        FIT + "norm1(A @ u)",
        FIT + "norm1(u[::2, 1:] - u[::2, :-1])",
        FIT + "sum(norms(diff(u), axis = 1))",
        FIT + "norm1(diff(reshape(u, 7, 11)))",
        FIT + "norm1(diff(u[[0, 2, 3, 4, 5, 9]]))",
        "var u[7, 7]\nminimize sum_squares(u - f[:7]) + norm1(diff(u) - diff(u.T))",
        "var u like f\nvar c\nminimize sum_squares(c * u - f) + tv(u) + sum_squares(u)",
    ],
)
def test_other_maps_are_left_to_other_engines(model):
    assert "fused primal-dual" not in vsmodel.compile(HEAD + model, DATA)._compiled.plan.constants["engines"]


@pytest.mark.parametrize("model", [INSIDE[1], INSIDE[14], INSIDE[17]])
def test_bands_and_seams_do_not_change_a_step(model, rng, monkeypatch):
    monkeypatch.setattr(cache, "can_compile", lambda: False)
    monkeypatch.setattr(wavefront, "LEAST_BAND_WORK", 1)
    tall = {name: np.tile(DATA[name], (4, 1))[:, :5] for name in ("f", "a")}
    problem = vsmodel.compile(HEAD + model.replace("11, 7", "44, 5"), DATA | tall)._compiled.plan.problem
    start, points = random_start(problem, rng), []
    for cores, depth in (1, 1), (2, 5), (3, 24):
        monkeypatch.setattr(wavefront, "available_cores", lambda cores=cores: cores)
        monkeypatch.setattr(wavefront, "DEPTH", depth)
        step = FusedStep(problem, start)
        step.retune()
        step.advance(4)
        points.append(step.point()[0])
        step.close()
    assert np.array_equal(points[0], points[1]) and np.array_equal(points[0], points[2])


def test_an_expired_batch_ends_on_a_plain_step(rng, monkeypatch):
    monkeypatch.setattr(cache, "can_compile", lambda: False)
    problem = problem_of(INSIDE[0])
    step = FusedStep(problem, random_start(problem, rng))
    step.retune()
    assert step.advance(1000, expired=lambda: True) == step.leg + 1
    assert np.array_equal(problem.project(step.point()[0]), step.point()[0])
