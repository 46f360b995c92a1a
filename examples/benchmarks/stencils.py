"""Other stencils than that of TV: two against their peers, and ten solved to the default `tol`."""

import numpy as np
import scipy.signal
from imaging import CLEAN, NOISE, NOISY, gradient, gradient_adjoint
from timing import Row, duration, loosest, median_time

import vsmodel

SMALL, SMALL_NOISE = CLEAN[::2, ::2], NOISE[:256, :256]
TGV = """
data f[m, n]
var u like f
var w[2, m, n]
let J = grad(w, axes = [1, 2])
let shear = (J[0, 1] + J[1, 0]) / 2
let first = sum(norms(grad(u) - w, axis = 0))
let second = sum(norms([J[0, 0], shear, shear, J[1, 1]], axis = 0))
minimize sum_squares(u - f) / 2 + 0.1 * first + 0.2 * second
"""
TOLERANCES = 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 1e-6


def magnitudes(field):
    return np.sqrt(np.sum(field**2, axis=0))


def clipped(field, radius):
    return field / np.maximum(magnitudes(field) / radius, 1)


def symmetrised(w):
    down, across = gradient(w[0]), gradient(w[1])
    shear = (down[1] + across[0]) / 2
    return np.array([down[0], shear, shear, across[1]])


def time_to_match(text, arrays, objective, goal):
    """A converged solve, at the loosest `tol` that comes within 10⁻⁴ of the goal."""

    def run(tol):
        return vsmodel.solve(text, arrays, tol=tol)

    tol = loosest(TOLERANCES, run, lambda r: r.status == "converged" and objective(r) <= goal * (1 + 1e-4))
    return median_time(lambda: run(tol))[0], tol


def tgv():
    noisy = SMALL + 0.1 * SMALL_NOISE

    def objective(point):
        u, w = point["u"], point["w"]
        penalties = 0.1 * magnitudes(gradient(u) - w).sum() + 0.2 * magnitudes(symmetrised(w)).sum()
        return np.sum((u - noisy) ** 2) / 2 + penalties

    def by_hand(tau=0.015, count=600):
        sigma, u = 1 / (12 * tau), noisy
        w, p, q = (np.zeros((channels, *u.shape)) for channels in (2, 2, 4))
        for _ in range(count):
            du = tau / (1 + tau) * (noisy - u - gradient_adjoint(p))
            dw = tau * (p - [gradient_adjoint(q[:2]), gradient_adjoint(q[2:])])
            u, w = u + du, w + dw
            ahead = w + dw
            p = clipped(p + sigma * (gradient(u + du) - ahead), 0.1)
            q = clipped(q + sigma * symmetrised(ahead), 0.2)
        return {"u": u, "w": w}

    theirs, point = median_time(by_hand, warm=False)
    ours, tol = time_to_match(TGV, {"f": noisy}, objective, objective(point))
    yield Row("TGV denoising, 256²", "NumPy primal-dual", ours, theirs, "8×", f"600 iterations; tol {tol:g}")


def anisotropic():
    try:
        import prox_tv
    except ImportError:
        yield "| Anisotropic TV | prox_tv is not installed | | | | | |"
        return

    def objective(u):
        return np.sum((u - NOISY) ** 2) / 2 + 0.07 * np.abs(gradient(u)).sum()

    theirs, reference = median_time(lambda: prox_tv.tv1_2d(NOISY, 0.07, n_threads=2, max_iters=100))
    for spelling, penalty in (
        ("`grad`", "norm1(grad(u))"),
        ("slices", "(norm1(u[1:] - u[:-1]) + norm1(u[:, 1:] - u[:, :-1]))"),
    ):
        text = f"data f\nvar u like f\nminimize sum_squares(u - f) / 2 + 0.07 * {penalty}"
        ours, result = median_time(lambda text=text: vsmodel.solve(text, {"f": NOISY}))
        note = f"objective ratio {objective(result['u']) / objective(reference):.6f}"
        yield Row(f"Anisotropic TV by {spelling}, default `tol`", "prox_tv", ours, theirs, "4×", note)


def certified():
    """Whole solves at the default `tol` on a 256 × 256 grid, with the gap that they end on."""
    rng, profile = np.random.default_rng(1), np.exp(-((np.arange(9) - 4) ** 2) / 8)
    kernel = np.outer(profile, profile) / profile.sum() ** 2
    blurred, noisy = scipy.signal.convolve(SMALL, kernel, "same"), SMALL + 0.1 * SMALL_NOISE
    down, across = np.gradient(blurred)
    angle, head = np.arctan2(down, across), "data f\ndata a\ndata b\nvar u like f\n"
    denoise = head + "minimize sum_squares(u - f) / 2 + "
    models = {
        "TGV": (TGV, noisy),
        "Directional TV": (
            denoise + "0.1 * sum(norms([0.3 * (a * grad(u)[1] + b * grad(u)[0]), "
            "a * grad(u)[0] - b * grad(u)[1]], axis = 0))",
            *(noisy, np.cos(angle), np.sin(angle)),
        ),
        "Hessian norm": (denoise + "0.05 * sum(norms(grad(grad(u), axes = [1, 2]), axis = [0, 1]))", noisy),
        "Colour TV": (
            denoise + "0.15 * sum(norms(grad(u, axes = [0, 1]), axis = [0, 3]))",
            np.dstack([noisy, noisy.T, noisy[::-1]]),
        ),
        "TV of a volume, 16 slices": (
            denoise + "0.07 * tv(u)",
            SMALL + 0.1 * rng.normal(size=(16, 256, 256)),
        ),
        "TV deblurring": (
            head + "minimize sum_squares(conv(u, a) - f) / 2 + 0.002 * tv(u)",
            *(blurred + 0.01 * SMALL_NOISE, kernel),
        ),
        "TV inpainting": (
            head + "minimize sum_squares(a * (u - f)) / 2 + 0.01 * tv(u)",
            *(SMALL + 0.01 * SMALL_NOISE, 1.0 * (rng.random(SMALL.shape) < 0.5)),
        ),
        "Poisson deblurring": (
            head + "minimize sum(conv(u, a) - f * log(conv(u, a))) + 0.05 * tv(u)\nsubject to u >= 0",
            *(1.0 * rng.poisson(100 * blurred), kernel),
        ),
        "Four labels on a simplex": (
            head + "minimize sum(f * u) + 0.03 * tv(u, axes = [1, 2])\nsubject to u >= 0, sum(u, 0) == 1",
            np.array([(noisy - level) ** 2 for level in (0.1, 0.4, 0.6, 0.85)]),
        ),
        "Optical flow": (
            "data f[m, n]\ndata a\ndata b\nvar v[2, m, n]\n"
            "minimize norm1(a * v[0] + b * v[1] + f) + 0.02 * (tv(v[0]) + tv(v[1]))",
            *(np.roll(blurred, 1, axis=0) - blurred, down, across),
        ),
    }
    yield "\n| Model | Time | Iterations | Evidence | Relative gap |\n|---|--:|--:|---|--:|"
    for name, (text, *values) in models.items():
        arrays = dict(zip("fab", [*values, 0, 0], strict=False))
        arrays = {key: value for key, value in arrays.items() if f"data {key}" in text}
        vsmodel.solve(text, arrays, max_iter=1)
        seconds, result = median_time(lambda t=text, a=arrays: vsmodel.solve(t, a), budget=0, warm=False)
        gap = "" if result.gap is None else f"{result.gap / abs(result.objective):.0e}"
        yield f"| {name} | {duration(seconds)} | {result.iterations} | {result.evidence} | {gap} |"
