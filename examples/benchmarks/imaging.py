"""TV and MCP-TV on a 512 × 512 photograph, against PyProximal, scikit-image and a NumPy ADMM."""

import numpy as np
import scipy.fft
import scipy.signal
from skimage import data, restoration
from timing import Row, loosest, median_time

import vsmodel

CLEAN = data.camera() / 255
NOISE = np.random.default_rng(0).standard_normal(CLEAN.shape)
NOISY = CLEAN + 0.1 * NOISE
HEAD = "data b\ndata K\nvar u like b\nminimize "
MCP_TV = HEAD + "0.5 * sum_squares(u - b) + mcp(grad(u), 0.07, 10)"


class Reached(Exception):
    pass


def gradient(u):
    out = np.zeros((2, *u.shape))
    np.subtract(u[1:], u[:-1], out=out[0, :-1])
    np.subtract(u[:, 1:], u[:, :-1], out=out[1, :, :-1])
    return out


def gradient_adjoint(p):
    out = np.zeros(p.shape[1:])
    out[:-1] -= p[0, :-1]
    out[1:] += p[0, :-1]
    out[:, :-1] -= p[1, :, :-1]
    out[:, 1:] += p[1, :, :-1]
    return out


def tv(u):
    return np.sqrt(np.sum(gradient(u) ** 2, axis=0)).sum()


def time_ours(text, arrays, objective, gap):
    """A whole solve with the fewest iterations, in tens, that reach the gap. Also returns the goal."""
    goal = objective(vsmodel.solve(text, arrays, tol=1e-5)["u"]) * (1 + gap)

    def run(count):
        return vsmodel.solve(text, arrays, max_iter=count)["u"]

    count = loosest(range(10, 2000, 10), run, lambda u: objective(u) <= goal)
    return median_time(lambda: run(count))[0], goal


def time_tuned(run, settings, objective, goal):
    """`run(setting, iterations, callback)` at the setting that reaches the goal in the fewest iterations."""
    fewest, best = 1500, None
    for setting in settings:
        seen = []

        def watch(u, seen=seen):
            seen.append(None)
            if len(seen) % 5 == 0 and objective(u) <= goal:
                raise Reached

        try:
            run(setting, fewest, watch)
        except Reached:
            fewest, best = len(seen), setting
    return median_time(lambda: run(best, fewest, None), warm=False)[0], f"{fewest} iterations at {best}"


def pyproximal_run(lam, start, fit=None, blur=None):
    """Its primal-dual method. A blur joins the gradient in the stacked operator, as in its own tutorial."""
    import pylops
    import pyproximal

    size, squared_norm = CLEAN.size, 8.0
    operator, penalty = (
        pylops.Gradient(CLEAN.shape, edge=False, kind="forward"),
        pyproximal.L21(ndim=2, sigma=lam),
    )
    if blur is not None:
        convolve = pylops.signalprocessing.Convolve2D(CLEAN.shape, blur, offset=(4, 4))
        operator, squared_norm = pylops.VStack([convolve, operator]), 9.0
        penalty = pyproximal.VStack([pyproximal.L2(b=start.ravel()), penalty], nn=[size, 2 * size])
        fit = pyproximal.Box(-np.inf, np.inf)

    def run(tau, count, callback):
        solve = pyproximal.optimization.primaldual.PrimalDual
        return solve(
            fit,
            penalty,
            operator,
            start.ravel(),
            tau,
            1 / (squared_norm * tau),
            niter=count,
            callback=callback and (lambda u: callback(u.reshape(CLEAN.shape))),
        )

    return run


def denoise():
    import pyproximal

    def objective(u):
        return np.sum((u - NOISY) ** 2) / 2 + 0.1 * tv(u)

    ours, goal = time_ours(
        HEAD + "0.5 * sum_squares(u - b) + 0.1 * tv(u)", {"b": NOISY, "K": 1}, objective, 1e-4
    )
    run = pyproximal_run(0.1, NOISY, pyproximal.L2(b=NOISY.ravel()))
    theirs, note = time_tuned(run, (0.03, 0.05, 0.02, 0.1), objective, goal)
    yield Row("TV denoising, gap 10⁻⁴", "PyProximal", ours, theirs, "30×", note)

    def chambolle(count):
        return restoration.denoise_tv_chambolle(NOISY, weight=0.1, eps=0, max_num_iter=count)

    count = loosest((1000, 1300, 1600, 2000, 2500, 3200, 4000), chambolle, lambda u: objective(u) <= goal)
    theirs = median_time(lambda: chambolle(count), warm=False)[0]
    yield Row("TV denoising, gap 10⁻⁴", "scikit-image", ours, theirs, "", f"{count} iterations")


def deblur():
    profile = np.exp(-((np.arange(9) - 4) ** 2) / 8)
    kernel = np.outer(profile, profile) / profile.sum() ** 2
    blurred = scipy.signal.convolve(CLEAN, kernel, "same") + 0.01 * NOISE

    def objective(u):
        return np.sum((scipy.signal.convolve(u, kernel, "same") - blurred) ** 2) / 2 + 0.002 * tv(u)

    text = HEAD + "0.5 * sum_squares(conv(u, K) - b) + 0.002 * tv(u)"
    ours, goal = time_ours(text, {"b": blurred, "K": kernel}, objective, 1e-3)
    theirs, note = time_tuned(pyproximal_run(0.002, blurred, blur=kernel), (3, 6, 1.5), objective, goal)
    yield Row("TV deblurring, 9 × 9 Gaussian, gap 10⁻³", "PyProximal", ours, theirs, "8×", note)


def inpaint():
    import pyproximal

    mask = 1.0 * (np.random.default_rng(1).random(CLEAN.shape) < 0.5)
    seen = mask * (CLEAN + 0.01 * NOISE)

    class MaskedFit(pyproximal.ProxOperator):
        """In closed form: PyProximal's own L2 would run an iterative solve for a mask."""

        def __call__(self, u):
            return np.sum((mask.ravel() * u - seen.ravel()) ** 2) / 2

        def prox(self, u, tau):
            return (u + tau * seen.ravel()) / (1 + tau * mask.ravel())

    def objective(u):
        return np.sum((mask * u - seen) ** 2) / 2 + 0.01 * tv(u)

    ours, goal = time_ours(
        HEAD + "0.5 * sum_squares(K * (u - b)) + 0.01 * tv(u)", {"b": seen, "K": mask}, objective, 1e-3
    )
    run = pyproximal_run(0.01, np.where(mask, seen, seen.sum() / mask.sum()), MaskedFit())
    theirs, note = time_tuned(run, (1, 2, 0.5), objective, goal)
    yield Row("TV inpainting, half the pixels, gap 10⁻³", "PyProximal", ours, theirs, "8×", note)


def admm(penalty, count, callback):
    wave = 4 * np.sin(np.pi * np.arange(512) / 1024) ** 2
    spectrum = 1 + penalty * (wave[:, None] + wave)
    z, scaled = np.zeros((2, 2, *CLEAN.shape))
    for _ in range(count):
        right = NOISY + penalty * gradient_adjoint(z - scaled)
        u = scipy.fft.idctn(scipy.fft.dctn(right, workers=-1) / spectrum, workers=-1)
        v = gradient(u) + scaled
        size = np.abs(v)
        z = np.copysign(np.minimum(size, np.maximum(size - 0.07 / penalty, 0) / (1 - 0.1 / penalty)), v)
        scaled = v - z
        if callback:
            callback(u)


def mcp_tv():
    def objective(u):
        inside = np.minimum(np.abs(gradient(u)), 0.7)
        return np.sum((u - NOISY) ** 2) / 2 + np.sum(inside * (0.07 - inside / 20))

    ours, goal = time_ours(MCP_TV, {"b": NOISY, "K": 1}, objective, 1e-4)
    theirs, note = time_tuned(admm, (4, 8, 2), objective, goal)
    yield Row("MCP-TV denoising, gap 10⁻⁴", "NumPy ADMM", ours, theirs, "3×", note)
