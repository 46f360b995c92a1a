"""Sparse-view CT against PyProximal, blind deconvolution against iPALM in NumPy, and what volumes cost."""

import math
import tracemalloc

import numpy as np
import scipy.sparse
import scipy.special
from imaging import gradient, gradient_adjoint, time_tuned, tv
from scipy.sparse.linalg import aslinearoperator
from skimage import data, transform
from timing import Row, duration, loosest, median_time

import vsmodel

SIDE, TAPS, GAP = 256, 15, 1e-3
ANGLES = np.arange(0, 180, 3.0)
PHANTOM = transform.resize(data.shepp_logan_phantom(), (SIDE, SIDE))
CT = "data s\ndata angles\ndata A\nvar u[256, 256]\nminimize 0.5 * sum_squares({}) + {}\nsubject to u >= 0"
RADON, STORED = "radon(u, angles) - s", "A @ reshape(u, -1) - reshape(s, -1)"
MCP = "mcp(norms(grad(u), axis = 0), 1, 1)"
# The weights of Huber's total variation and of the kernel's squares, and the smoothing.
LAM, RIDGE, SMOOTHING = 0.01, 150.0, 0.02
BLIND = f"""data f
var u like f init f
var k[{TAPS}, {TAPS}]
let variation = huber(norms(grad(u), axis = 0), {SMOOTHING}) / {SMOOTHING}
minimize 0.5 * sum_squares(conv(u, k, "periodic") - f) + {LAM} * variation + {RIDGE} * sum_squares(k)
subject to 0 <= u <= 1, k >= 0, sum(k) == 1
"""
DENOISE = "data f\nvar u like f\nminimize 0.5 * sum_squares(u - f) + 0.1 * tv(u)"


def scan():
    clean = transform.radon(PHANTOM, ANGLES, circle=False)
    noise = 0.01 * clean.mean() * np.random.default_rng(0).standard_normal(clean.shape)
    return {"s": clean + noise, "angles": ANGLES, "A": 0}


def projector():
    """scikit-image's projections as a matrix, with the detectors of each angle side by side."""
    count, blocks = math.ceil(math.sqrt(2) * SIDE), []
    along, across = np.indices((count, count), np.int32).reshape(2, -1) - count // 2
    for angle in np.deg2rad(ANGLES):
        x = np.cos(angle) * across + np.sin(angle) * along + SIDE // 2
        y = np.cos(angle) * along - np.sin(angle) * across + SIDE // 2
        near = (x > -1) & (x < SIDE) & (y > -1) & (y < SIDE)
        x, y, detector = x[near], y[near], np.tile(across[near] + count // 2, 4)
        column, row = np.floor(x) + [[0], [1], [0], [1]], np.floor(y) + [[0], [0], [1], [1]]
        weights = (1 - np.abs(x - column)) * (1 - np.abs(y - row))
        kept = ((np.minimum(column, row) >= 0) & (np.maximum(column, row) < SIDE)).ravel()
        places = detector[kept], (row * SIDE + column).astype(np.int32).ravel()[kept]
        blocks.append(scipy.sparse.csr_array((weights.ravel()[kept], places), (count, SIDE**2)))
    return scipy.sparse.vstack(blocks, "csr")


def pyproximal_ct(sinogram):
    """Its primal-dual method. A setting is the primal step, and a factor on the gradient that balances it."""
    import pylops
    import pyproximal

    def run(setting, count, callback):
        (tau, factor), matrix = setting, projector()
        slopes = factor * pylops.Gradient(PHANTOM.shape, edge=False, kind="forward")
        terms = [pyproximal.L2(b=sinogram.T.ravel()), pyproximal.L21(ndim=2, sigma=1 / factor)]
        return pyproximal.optimization.primaldual.PrimalDual(
            pyproximal.Box(0, np.inf),
            pyproximal.VStack(terms, nn=[sinogram.size, 2 * SIDE**2]),
            pylops.VStack([pylops.MatrixMult(matrix), slopes]),
            np.zeros(SIDE**2),
            tau,
            # The projector is strongest on the flat images that the gradient does not see.
            1 / (tau * 1.05 * max(SIDE * ANGLES.size, 8 * factor**2)),
            niter=count,
            callback=callback,
        )

    return run


def fewest_iterations(text, arrays, whole, goal):
    """In tens. `whole` is a run to the end, whose history says where to start looking."""
    history = whole.history
    first = int(history["iteration"][history["objective"] > goal].max(initial=0)) // 10 * 10 + 10
    return loosest(
        range(first, whole.iterations + 10, 10),
        lambda count: vsmodel.solve(text, arrays, max_iter=count),
        lambda result: result.objective <= goal,
    )


def ct():
    arrays, text, matrix = scan(), CT.format(RADON, "tv(u)"), projector()

    def objective(u):
        return np.sum((matrix @ u.ravel() - arrays["s"].T.ravel()) ** 2) / 2 + tv(u.reshape(SIDE, SIDE))

    whole = vsmodel.solve(text, arrays)
    goal = objective(whole["u"]) * (1 + GAP)
    count = fewest_iterations(text, arrays, whole, goal)
    ours = median_time(lambda: vsmodel.solve(text, arrays, max_iter=count))[0]
    settings = (0.001, 44), (0.0015, 40), (0.003, 40)
    theirs, note = time_tuned(pyproximal_ct(arrays["s"]), settings, objective, goal)
    yield Row("Sparse-view CT with TV, 256², 60 angles, gap 10⁻³", "PyProximal", ours, theirs, "3×", note)


def blurred_photograph():
    t, kernel = np.linspace(-1, 1, 400), np.zeros((TAPS, TAPS))
    np.add.at(
        kernel, (np.rint(7 + 3 * np.sin(3 * t)).astype(int), np.rint(7 + 5 * t).astype(int)), 1 / t.size
    )
    clean = transform.downscale_local_mean(data.camera() / 255, 2)
    blurred = np.fft.irfft2(np.fft.rfft2(clean) * transfer(kernel))
    return blurred + 0.01 * np.random.default_rng(0).standard_normal(clean.shape)


WINDOW = np.ix_(*[np.arange(TAPS) - TAPS // 2] * 2)


def transfer(kernel):
    placed = np.zeros((SIDE, SIDE))
    placed[WINDOW] = kernel
    return np.fft.rfft2(placed)


def on_simplex(v):
    sums = np.cumsum(np.sort(v, axis=None)[::-1]) - 1
    return np.maximum(v - np.max(sums / np.arange(1, v.size + 1)), 0)


def blind_objective(f, u, k):
    misfit = np.fft.irfft2(np.fft.rfft2(u) * transfer(k)) - f
    variation = scipy.special.huber(SMOOTHING, np.hypot(*gradient(u))).sum() / SMOOTHING
    return np.sum(misfit**2) / 2 + LAM * variation + RIDGE * np.sum(k**2)


def ipalm(f):
    """Pock and Sabach's, with residuals kept as spectra and the kernel's step found by backtracking."""
    target = np.fft.rfft2(f)

    def run(inertia, count, callback):
        u = u_before = f.clip(0, 1)
        k = k_before = np.full((TAPS, TAPS), TAPS**-2.0)
        constant = 1.0
        for iteration in range(count):
            weight = iteration / (iteration + 3) if inertia == "rising inertia" else inertia
            ahead, filtered = u + weight * (u - u_before), transfer(k)
            slopes = gradient(ahead)
            slopes /= np.maximum(np.sqrt(slopes[0] ** 2 + slopes[1] ** 2), SMOOTHING)
            force = np.fft.irfft2(filtered.conj() * (filtered * np.fft.rfft2(ahead) - target))
            force += LAM * gradient_adjoint(slopes)
            u_before, u = u, (ahead - force / (1 + 8 * LAM / SMOOTHING)).clip(0, 1)
            ahead, spectrum = k + weight * (k - k_before), np.fft.rfft2(u)
            force = np.fft.irfft2(spectrum.conj() * (spectrum * transfer(ahead) - target))[WINDOW]
            k_before, constant = k, 0.9 * constant
            while True:
                k = on_simplex(ahead - (force + 2 * RIDGE * ahead) / (constant + 2 * RIDGE))
                if np.sum(np.fft.irfft2(spectrum * transfer(k - ahead)) ** 2) <= constant * np.sum(
                    (k - ahead) ** 2
                ):
                    break
                constant *= 2
            if callback:
                callback((u, k))
        return u, k

    return run


def blind():
    arrays = {"f": blurred_photograph()}
    whole, peer = vsmodel.solve(BLIND, arrays), ipalm(arrays["f"])
    # The two may end in different minima, and both must reach the goal.
    ends = whole.objective, blind_objective(arrays["f"], *peer("rising inertia", 1000, None))
    goal = max(ends) * (1 + GAP)
    count = fewest_iterations(BLIND, arrays, whole, goal)
    ours = median_time(lambda: vsmodel.solve(BLIND, arrays, max_iter=count))[0]
    theirs, note = time_tuned(
        peer, ("rising inertia", 0.9, 0.7), lambda x: blind_objective(arrays["f"], *x), goal
    )
    note += f"; objective ratio {ends[0] / ends[1]:.4f}"
    yield Row("Blind deconvolution, 256², 15 × 15, gap 10⁻³", "NumPy iPALM", ours, theirs, "2×", note)


def whole_solves():
    """At default settings, once each. Memory is the peak beyond the data, in arrays of the image's size."""
    arrays, matrix = scan(), projector()
    stored = {"s": arrays["s"].T, "angles": ANGLES}
    jobs = {
        "CT with TV": (CT.format(RADON, "tv(u)"), arrays),
        "CT with MCP": (CT.format(RADON, MCP), arrays),
        "CT with a sparse matrix": (CT.format(STORED, "tv(u)"), stored | {"A": matrix}),
        "CT with a LinearOperator": (CT.format(STORED, "tv(u)"), stored | {"A": aslinearoperator(matrix)}),
        "Blind deconvolution": (BLIND, {"f": blurred_photograph()}),
    }
    yield "\n| Job, 256² | Status | Iterations | Time | Peak memory |\n|---|---|--:|--:|--:|"
    for name, job in jobs.items():
        result = vsmodel.solve(*job)
        cells = name, f"{result.status}, {result.evidence}", result.iterations, duration(result.seconds)
        yield f"| {' | '.join(map(str, cells))} | {peak(*job) / PHANTOM.nbytes:.0f} arrays |"


def peak(text, arrays, **options):
    tracemalloc.start()
    try:
        vsmodel.solve(text, arrays, **options)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def volume():
    """TV denoising of a ball, for 200 iterations with set-up and certificate."""
    yield "\n| TV denoising | Per voxel and iteration | Peak memory |\n|---|--:|--:|"
    for name, shape in {"256²": (SIDE, SIDE), "128³": (128, 128, 128)}.items():
        ball = np.sum((np.indices(shape) / shape[0] - 0.5) ** 2, 0) < 0.1
        arrays = {"f": ball + 0.1 * np.random.default_rng(0).standard_normal(shape)}
        seconds, result = median_time(lambda: vsmodel.solve(DENOISE, arrays, max_iter=200))
        each = 1e9 * seconds / result.iterations / ball.size
        held = peak(DENOISE, arrays, max_iter=200) / arrays["f"].nbytes
        yield f"| {name} | {each:.2g} ns | {held:.0f} arrays |"
