"""What a complex map claims of itself against its matrix, and the Gram steps against the plain engines."""

import numpy as np
import pytest
from complex_models import coil_maps, declared, noise, solve

import vsmodel
from vsmodel.arrays import dense, flat
from vsmodel.operators.algebra import Scale
from vsmodel.operators.systems import gram_solver

DATA = {"S": noise(3, 4, 6), "h": noise(4, 6), "M": noise(4, 6).real > 0, "lines": noise(4, 1).real > 0}
DATA |= {"points": noise(9, 2).real, "w": abs(noise(3, 9)), "A": noise(5, 4)}
CENTRED = "fftshift(fft2(ifftshift(S * u, axes = [1, 2])), axes = [1, 2])"
STACKED = 'M * fft2(einsum("cij,tij->tcij", S, [u, 2 * u]))'
# Each with whether it has a quick Gram product, and an exact solve by transforms.
MAPS = {
    "M * fft2(u)": (True, True),
    "h * ifft2(fftshift(u))": (True, True),
    "lines * fft(u, axis = 0)": (True, True),
    "fft2(u)[M]": (True, True),
    "M * fft(u)": (True, False),
    "1e-30 * M * fft2(1e25 * S * u)": (True, False),
    "lines * fft2(S * u)": (True, False),
    f"M * {CENTRED}": (True, False),
    "M * fft2(S * dct(u))": (True, False),
    "M * fft2(abs(S) * u)": (True, False),
    STACKED: (True, False),
    "fftshift(fft2(ifftshift(S * u)))[1:]": (True, False),
    "nufft(u, points)": (True, False),
    "w * nufft(S * u, points)": (True, False),
    "ifft2(h * fft2(u))": (True, True),
    "A @ (h * u)": (False, False),
    "grad(conj(h * u))": (False, False),
    "imag(fft2(S * u))": (False, False),
}


def operator_of(expression, kind):
    text = declared(f"var u[4, 6] {kind}\nminimize sum_squares({expression})", DATA)
    return vsmodel.compile(text, DATA, method="pg")._compiled.problem.smooth[0].affine.parts[0]


def check(operator, has_gram, is_diagonalised):
    units = np.eye(operator.in_size).reshape(-1, *operator.in_shape)
    matrix = np.array([np.ravel(operator.apply(unit)) for unit in units]).T
    gram, x, y = matrix.T @ matrix, noise(*operator.in_shape).real, noise(*operator.out_shape).real
    size = np.linalg.norm(matrix, 2)
    assert np.ravel(operator.adjoint(y)) == pytest.approx(matrix.T @ y.ravel(), abs=1e-9 * size)
    assert dense(operator.matrix()) == pytest.approx(matrix, abs=1e-12 * size)
    assert dense(operator.columns(np.array([1, len(gram) - 1]))) == pytest.approx(matrix[:, [1, -1]])
    assert size <= operator.norm * (1 + 1e-9) <= 3 * size
    assert flat(operator.column_squares, operator.in_shape).sum() == pytest.approx(gram.trace(), rel=0.5)
    product = operator.rough_gram(2.0)
    assert bool(product) == has_gram
    if product:
        assert np.ravel(product(1e40 * x)) == pytest.approx(2e40 * gram @ x.ravel(), abs=1e35 * size**2)
    bases = [basis for basis in ("fft", "complex fft") if operator.gram_spectrum(basis) is not None]
    assert bool(bases) == is_diagonalised
    if bases:
        exact = gram_solver([(1.0, operator), (1.0, Scale(1.0, x.shape))], x.shape, largest=0)
        assert np.ravel(exact(x)) == pytest.approx(np.linalg.solve(gram + np.eye(len(gram)), x.ravel()))


@pytest.mark.parametrize("kind", ["complex", ""])
@pytest.mark.parametrize("expression", MAPS)
def test_claimed_structure(expression, kind):
    check(operator_of(expression, kind), *MAPS[expression])


def test_a_real_filter_written_with_transforms():
    check(operator_of("real(ifft2(h * fft2(u)))", ""), False, True)


def test_threads_and_slices_change_nothing(monkeypatch):
    monkeypatch.setattr("vsmodel.operators.fourier.ENTRIES_THAT_REPAY_THREADS", 0)
    monkeypatch.setattr("vsmodel.operators.complex_gram.BATCH_ENTRIES", 1)
    monkeypatch.setattr("vsmodel.operators.complex_gram.GROUP", 2)
    for expression in ("M * fft(u)", STACKED, "w * nufft(S * u, points)", "M * fft2(abs(S) * u)"):
        check(operator_of(expression, ""), True, False)
    operator, images = operator_of(f"(real(S) > 0) * {CENTRED}", "complex"), []
    check(operator, True, False)
    for threads in "12":
        monkeypatch.setenv("VSMODEL_THREADS", threads)
        images.append(operator.rough_gram(1.0)(noise(2, 4, 6).real))
    assert np.array_equal(*images)


def test_a_filter_is_inverted_in_one_step():
    h, y = noise(80, 90), noise(80, 90, seed=1)
    text = "var u like y\nminimize sum_squares(h * fft2(u) - y) + sum_squares(u)"
    result = solve(text, {"h": h, "y": y})
    assert result["u"] == pytest.approx(np.fft.ifft2(h.conj() * y / (abs(h) ** 2 + 1 / y.size)))
    assert result.iterations == 1


@pytest.fixture(scope="module")
def scan():
    image = np.zeros((32, 32), complex)
    image[6:24, 8:26], image[12:18, 12:20] = 0.6j, 1.0
    maps, mask = coil_maps(3, 32), noise(32, 32).real > 0.3
    mask[0, 0] = True
    samples = mask * (np.fft.fft2(maps * image, norm="ortho") + 0.01 * noise(3, 32, 32))
    return image, {"S": maps, "mask": mask, "y": samples}


SENSE = 'var u[32, 32] complex\nminimize 0.5 * sum_squares(mask * fft2(S * u, norm = "ortho") - y) + '


@pytest.mark.parametrize(
    "penalty", ['norm1(wavelet(u, "haar", 3))', 'norm1(wavelet(u[1:], "haar", 3))', "tv(u)"]
)
def test_gram_steps_reach_the_plain_engines_objective(scan, penalty):
    text, data = f"{SENSE}0.02 * {penalty} + 0.01 * sum_squares(u)", scan[1]
    solver = vsmodel.compile(declared(text, data), data)
    assert "Engine: Gram steps" in solver.explain()
    quick, plain = solver.solve(), solve(text, data, fast=False, tol=1e-4)
    assert (quick.status, quick.evidence) == ("converged", "optimal")
    assert plain.objective - (plain.gap or 0) - 1e-9 <= quick.objective <= plain.objective * (1 + 1e-6)


def test_mcp_keeps_the_contrast_that_l1_loses(scan):
    image, data = scan
    l1, mcp = (solve(SENSE + penalty, data) for penalty in ("0.02 * tv(u)", "mcp(norms(grad(u)), 0.02, 10)"))
    assert np.linalg.norm(mcp["u"] - image) < 0.3 * np.linalg.norm(l1["u"] - image)
