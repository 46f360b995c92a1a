"""Parallel MRI against SigPy's apps: 256 × 256, 8 coils, a quarter of k-space."""

import time

import numpy as np
from skimage import data, transform
from timing import Row, median_time

import vsmodel

GAP = 1e-3
FIT = """data y
data S
data mask = abs(y[0]) > 0
param lam
var u like mask complex
let spectra = fftshift(fft2(ifftshift(S * u, axes = [1, 2]), norm = "ortho"), axes = [1, 2])
minimize 0.5 * sum_squares(mask * spectra - y) + """
# As SigPy has them: periodic differences one by one, and Haar's wavelet, at which its padding adds nothing.
TV = 'lam * (norm1(conv(u, [[1], [-1]], "periodic")) + norm1(conv(u, [[1, -1]], "periodic")))'
WAVELETS = 'lam * norm1(wavelet(u, "haar", 8))'


def scan(size=256, coils=8, lines=False):
    """A phantom with a smooth phase, its coil maps, and noisy centred k-space: a Poisson disc or lines."""
    import sigpy.mri

    random, grid = np.random.default_rng(0), np.linspace(-1, 1, size)
    image = transform.resize(data.shepp_logan_phantom(), (size, size)) * np.exp(
        1j * (grid + grid[:, None] ** 2)
    )
    maps = sigpy.mri.birdcage_maps((coils, size, size))
    if lines:
        order = np.argsort(np.abs(grid) * random.random(size) ** 0.7 * (np.abs(grid) > 24 / size))
        mask = np.isin(np.arange(size), order[: size // 4])[:, None]
    else:
        mask = sigpy.mri.poisson((size, size), 4, calib=(24, 24)).real
    noise = 0.005 * random.standard_normal((*maps.shape, 2)) @ [1, 1j]
    return image, maps, mask * (sigpy.fft(maps * image, axes=(1, 2)) + noise)


def against(name, penalty, app, penalised, lam, lines):
    import sigpy.mri

    _, maps, y = scan(lines=lines)
    encoding = sigpy.mri.linop.Sense(maps, weights=1.0 * (y[0] != 0))

    def objective(u):
        return np.linalg.norm(encoding(u) - y) ** 2 / 2 + lam * np.abs(penalised(u)).sum()

    def ours(**options):
        return vsmodel.solve(FIT + penalty, {"y": y, "S": maps}, {"lam": lam}, **options)

    ours(max_iter=2)
    certified = ours()
    goal = objective(certified["u"]) * (1 + GAP)
    watched = ours(callback=lambda state: state.objective <= goal)
    assert objective(watched["u"]) <= goal
    own = watched.iterations

    def build(count=100):
        # In single precision, which is SigPy's habit and its quickest.
        return app(y.astype(np.complex64), maps.astype(np.complex64), lam, max_iter=count, show_pbar=False)

    build()
    # Its power iteration and its steps are timed, and the looks at the objective between them are not.
    began = time.perf_counter()
    trial, count = build(), 0
    theirs = time.perf_counter() - began
    while objective(trial.x) > goal:
        began, stride = time.perf_counter(), 1 + count // 50
        for _ in range(stride):
            trial.alg.update()
        theirs, count = theirs + time.perf_counter() - began, count + stride
    if theirs < 3:
        theirs = median_time(lambda: build(count).run(), warm=False)[0]
    job = f"SENSE with {name}, {'lines' if lines else 'Poisson disc'}"
    note = f"within {GAP:g}: {own} and {count} iterations; {certified.status} in {certified.seconds:.2g} s"
    return Row(job, f"SigPy's {app.__name__}", median_time(lambda: ours(max_iter=own))[0], theirs, "3×", note)


def sense_tv():
    import sigpy.mri

    differences = sigpy.linop.FiniteDifference((256, 256))
    for lines in (False, True):
        yield against("TV", TV, sigpy.mri.app.TotalVariationRecon, differences, 0.003, lines)


def sense_wavelets():
    import sigpy.mri

    def L1WaveletRecon(*arguments, **options):
        return sigpy.mri.app.L1WaveletRecon(*arguments, wave_name="haar", **options)

    haar = sigpy.linop.Wavelet((256, 256), wave_name="haar")
    for lines in (False, True):
        yield against("l1 wavelets", WAVELETS, L1WaveletRecon, haar, 0.003, lines)
