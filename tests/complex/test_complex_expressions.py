"""Each expression against NumPy: on constants, on unknowns, in its gradient, and as `explain` prints it."""

import sys

import numpy as np
import pylops
import pytest
import pywt
import scipy.fft
import scipy.signal
import scipy.sparse
from complex_models import declared, noise
from numpy import fft
from scipy.sparse.linalg import aslinearoperator
from small_models import value

import vsmodel
from vsmodel.analysis.functions import FUNCTIONS

pytestmark = pytest.mark.filterwarnings("error::numpy.exceptions.ComplexWarning")

A, R, K, d = noise(3, 4), noise(3, 4, seed=1).real, noise(2, 3), noise(4, 6, seed=2)
POINTS = noise(7, 2).real
P = A.conj().T @ A
DATA = {"A": A, "R": R, "K": K, "d": d, "P": P, "points": POINTS, "keep": d.real > 0}
DATA |= {"S": scipy.sparse.csr_array(A), "L": aslinearoperator(A), "M": aslinearoperator(R)}
DATA |= {
    "F": pylops.signalprocessing.FFT2D((4, 6)),
    "D": pylops.FirstDerivative((4, 6), axis=0, kind="forward"),
}
DATA |= {"G": pylops.signalprocessing.FFT(4, real=True, norm="ortho")}
POINT = {"z": noise(4, seed=3), "U": noise(4, 6, seed=4), "c": noise(seed=5), "r": noise(4, 6, seed=6).real}
z, U, c, r = POINT.values()
VARIABLES = "var z[4] complex\nvar U[4, 6] complex\nvar c complex\nvar r[4, 6]\n"


def direct_sum(image):
    down, across = np.meshgrid(np.arange(-2, 2), np.arange(-3, 3), indexing="ij")
    return np.array([np.sum(image * np.exp(-1j * (x * down + y * across)), (-2, -1)) for x, y in POINTS]).T


CASES = {
    "real(U) + 2j * imag(z)[:, None] - conj(U * d)": U.real + 2j * z.imag[:, None] - (U * d).conj(),
    "(1.5e0J - c) * r / d": (1.5j - c) * r / d,
    "A @ z + R @ z + S @ z + L @ z + M @ z + A @ r[:, 0]": (3 * A + 2 * R) @ z + A @ r[:, 0],
    "A.H @ (A @ U) + L.H @ (L @ U) - S.T @ (R @ r)": 2 * A.conj().T @ A @ U - A.T @ R @ r,
    "U.H @ L.T + r.T @ conj(L).H": (U.conj().T + r.T) @ A.T,
    "(2j * M.T @ L) @ z + (L.H @ S) @ z": (2j * R.T @ A + P) @ z,
    "U.H @ U + U.T @ r + r.T @ U": U.conj().T @ U + U.T @ r + r.T @ U,
    "z.H @ P @ z + dot(z, z) + quad_form(z, P)": 2 * z.conj() @ P @ z + z @ z,
    "U * U * r + U^3 - 2 / U + U^-2": U * U * r + U**3 - 2 / U + U**-2,
    "r * exp(1j * r) + exp(U) + sin(U) * cos(c) + 2^U + d^r": (
        r * np.exp(1j * r) + np.exp(U) + np.sin(U) * np.cos(c) + 2**U + d**r
    ),
    "abs(U)^2 + abs(U)^3 + abs(U - d)^2.5": abs(U) ** 2 + abs(U) ** 3 + abs(U - d) ** 2.5,
    "norms(U, axis = 1)^2 + norm2(U)^2 + std(z)^2": (abs(U) ** 2).sum(1) + (abs(U) ** 2).sum() + z.var(),
    "norms(z, groups = [0, 1, 1, 0])^2": abs(z[:2]) ** 2 + abs(z[:1:-1]) ** 2,
    "U[keep] + U[[0, 0], 1:][1, 2] + mean(U) + sum(z)": U[d.real > 0] + U[0, 3] + U.mean() + z.sum(),
    "concatenate([z, r[0], A[0]]) + [c, 1, 1j][0]": np.concatenate([z, r[0], A[0]]) + c,
    "outer(z, z) + diag(z) + trace(U) + cumsum(z)": np.outer(z, z) + np.diag(z) + np.trace(U) + z.cumsum(),
    "transpose(stack([U, r]), [1, 0, 2])": np.stack([U, r], 1),
    "diff(U, 2) + grad(U)[1][:, :4]": np.diff(U, 2) + np.diff(U)[:, :4],
    'dct(U) + wavelet(U, "haar", 1)': (
        scipy.fft.dctn(U, norm="ortho") + pywt.coeffs_to_array(pywt.wavedec2(U, "haar", level=1))[0]
    ),
    "conv(U, K) + conv(r, K) + conv(U, R)": sum(
        scipy.signal.convolve(*pair, "same") for pair in ((U, K), (r, K), (U, R))
    ),
    'conv(U, U[:2], mode = "full") + conv(d, r[:2], mode = "full") + conv(r, U[2:], mode = "full")': sum(
        scipy.signal.convolve(*pair) for pair in ((U, U[:2]), (d, r[:2]), (r, U[2:]))
    ),
    'iwavelet(wavelet(U, "db2", 1, axes = 1), "db2", 1, axes = 1) + idct(U, axes = 0)': (
        U + scipy.fft.idct(U, axis=0, norm="ortho")
    ),
    'einsum("ij,ik,k->j", U, d, r[0]) + einsum("ij,ij->j", U, conj(U)) + einsum("ij,i", d, z)': (
        np.einsum("ij,ik,k->j", U, d, r[0]) + (abs(U) ** 2).sum(0) + z @ d
    ),
    "[U, d] @ [U.T, r.T] + [A.T, A.T] @ U[1:, :4] + [r, U] @ d.T": (
        np.array([U @ U.T, d @ r.T]) + A.T @ U[1:, :4] + np.array([r, U]) @ d.T
    ),
    "fft(U) + ifft(r, axis = 0) + fft2(r) + ifftn(U)": fft.fft(U)
    + fft.ifft(r, axis=0)
    + fft.fft2(r)
    + fft.ifftn(U),
    'fft(z, 6, -1, "forward") + ifft(r[0], norm = "forward")': fft.fft(z, 6, -1, "forward")
    + 6 * fft.ifft(r[0]),
    'ifft2(U, [3, 8], norm = "ortho") + fftn(U, s = [8, 3], axes = [1, 0])': (
        fft.ifft2(U, (3, 8), norm="ortho") + fft.fftn(U, (8, 3), (1, 0))
    ),
    "fftshift(U[:3]) + ifftshift(U[1:], axes = 0)": fft.fftshift(U[:3]) + fft.ifftshift(U[1:], 0),
    "real(ifft2(d * fft2(r)))": fft.ifft2(d * fft.fft2(r)).real,
    "nufft([U, r], points)": direct_sum(np.array([U, r])),
    "nufft(z[:3], points[:, 0])": np.exp(-1j * np.outer(POINTS[:, 0], [-1, 0, 1])) @ z[:3],
    "F.H @ (d * (F @ U)) + D @ U": (
        fft.ifft2(d * fft.fft2(U)) + np.vstack([np.diff(U, axis=0), np.zeros(6)])
    ),
    "G @ r[:, 0]": fft.rfft(r[:, 0], norm="ortho") * [1, 2**0.5, 1],
    "log_det(U @ U.H)": np.linalg.slogdet(U @ U.conj().T)[1],
}


def evaluated(reports, point, lets=""):
    text = VARIABLES + lets + "".join(f"report {name} = {expr}\n" for name, expr in reports.items())
    model = vsmodel.compile(declared(text + "minimize sum(r)", DATA), DATA, method="pg")._compiled.model
    return model.at(model.blocks_of(point)).reports()


@pytest.mark.parametrize(("expression", "expected"), CASES.items(), ids=CASES)
def test_value_gradient_and_explanation(expression, expected):
    found = evaluated({"it": expression}, POINT)["it"]
    assert found == pytest.approx(expected, abs=1e-8) and np.iscomplexobj(found) == np.iscomplexobj(expected)

    target = noise(*np.shape(expected), seed=9)
    text = VARIABLES + f"minimize sum_squares({expression} - target)"
    solver = vsmodel.compile(declared(text, [*DATA, "target"]), DATA | {"target": target}, method="pg")
    model, problem = solver._compiled.model, solver._compiled.problem
    x = problem.join(model.blocks_of(POINT))
    assert problem.objective(x) == pytest.approx(np.sum(abs(expected - target) ** 2))
    gradient, step = problem.smooth_gradient(x)[1], 1e-6 * noise(x.size).real
    assert 2 * gradient @ step == pytest.approx(
        problem.objective(x + step) - problem.objective(x - step), 1e-5
    )

    facts = solver.explain().facts
    printed = {name: text for part in facts["gradient"].values() for name, text in part.items()}
    words = str([printed, facts["definitions"]])
    # These stand for maps that the language has no word for.
    if not any(word in words for word in ("adjoint(", "scatter(", "inv(", "F.H", "c1")):
        lets = "".join(f"let {name} = {text}\n" for name, text in facts["definitions"].items())
        lets = f"let target = {literal(target)}\n{lets}"
        slopes = evaluated({f"in_{name}": text for name, text in printed.items()}, POINT, lets)
        for name, own in model.values_of(problem.split(gradient)).items():
            assert slopes.get(f"in_{name}", 0 * own) == pytest.approx(own, rel=1e-7, abs=1e-7), printed


def literal(values):
    return str(np.asarray(values).tolist())


def test_explain_shows_the_familiar_gradient():
    text = 'var U[4, 6] complex\nminimize 0.5 * sum_squares(keep * fft2(d * U, norm = "ortho") - d) + tv(U)'
    explanation = vsmodel.compile(declared(text, DATA), DATA).explain()
    residual = 'keep * fft2(d * U, norm = "ortho") - d'
    assert explanation.facts["gradient"] == {
        "H": {"U": f'conj(d) * ifft2(keep * ({residual}), norm = "ortho")'}
    }
    assert explanation.facts["variables"] == {"U": [4, 6]} and "4 × 6 complex entries" in explanation
    assert "norm1(norms(grad(U), axis = 0))" in explanation


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("angle(U) + abs(U)", np.angle(U) + abs(U)),
        (
            "sqrt(U) + log(U) + tanh(U) + sign(U) + U^c",
            np.sqrt(U) + np.log(U) + np.tanh(U) + U / abs(U) + U**c,
        ),
        ("norm1(U) + norminf(U) + l0(U) + norm(z, 1)", abs(U).sum() + abs(U).max() + 24 + abs(z).sum()),
        ("svals(U)", np.linalg.svd(U, compute_uv=False)),
        ("[psd(P), psd(-P), rank(P), orthonormal(fft(eye(4)) / 2)]", [1, 0, 3, 1]),
        ("psnr(U, d)", -10 * np.log10(np.mean(abs(U - d) ** 2))),
        ("where(U == d, 0, fill(U, 1j)) * known(U)", U),
        ("abs(S) + real(S) + imag(S) + sum_squares(S)", abs(A) + A.real + A.imag + np.sum(abs(A) ** 2)),
    ],
)
def test_reports(expression, expected):
    assert evaluated({"it": expression}, POINT)["it"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("minimize sum(z)", "the objective must be real, but `sum.z.` is complex"),
        ("smooth H = z.H @ z\nminimize H", "must be real"),
        ("minimize norm2(z)\nsubject to z >= 0", "`>=` compares real values, but `z` is complex"),
        ("minimize norm2(r)\nsubject to r <= d", "`d` is complex"),
        ("data m = d > 0\nminimize norm2(z)", "`>` compares real values"),
        ("minimize max(z)", "`max` is defined for real values only"),
        ("minimize hinge(z)", "`hinge` is defined for real values only"),
        ("minimize sum(softplus(z))", "real values only"),
        ("minimize norm2(standardize(A) @ z)", "real values only"),
        ("minimize mcp(z, 1j, 3)", "`lam` of `mcp` must be real"),
        ("minimize norm2(z[1j])", "an index must be real"),
        ("minimize sum_squares(angle(z))", "cannot be optimised"),
        ("minimize sum_squares(sqrt(z))", "cannot be optimised"),
        ("minimize quad_form(z, 1j * P)", "not Hermitian"),
        ("var w[4] init A[0]\nminimize norm2(w)", "the start of `w` is complex, but `w` is real"),
        ("penalty p(t) = 1j * t\nminimize p(r)", "must be real"),
        ("penalty p(t) = max(t, 0)\nminimize p(z)", "not an even penalty"),
        ("minimize norm2(fft2(z))", "at least 2 axes"),
        ('minimize norm2(fft(z, norm = "orto"))', "ortho"),
        ("minimize norm2(fft(z, 0))", "at least 1"),
        ("minimize norm2(fft(U, axis = [0, 1]))", "one `axis`"),
        ("minimize norm2(nufft(U, points.T))", "transposed"),
        ("minimize norm2(nufft(U, 100 * points))", "radians"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(vsmodel.ModelError, match=message):
        vsmodel.compile(declared(VARIABLES + text, DATA), DATA)


def test_radon_projects_each_part():
    whole, real, imaginary = (value("radon(u, [0, 30])", u=u) for u in (U, U.real, U.imag))
    assert whole == pytest.approx(real + 1j * imaginary)


def test_nufft_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "finufft", None)
    with pytest.raises(vsmodel.ModelError, match="pip install finufft"):
        value("nufft(z, [0.5])", z=z)


ONE_ARGUMENT = [f for f in FUNCTIONS.values() if sum(not p.endswith("?") for p in f.parameters) == 1]


@pytest.mark.parametrize("function", ONE_ARGUMENT, ids=lambda function: function.name)
def test_no_function_drops_an_imaginary_part(function):
    """It refuses, or else its value is not that of the real part. A linear one is linear in both parts."""
    square = P + d[:, :4]
    try:
        whole, real, imaginary = (
            value(f"{function.name}(Z)", Z=Z) for Z in (square, square.real, square.imag)
        )
    except vsmodel.ModelError as error:
        assert function.kind != "linear" or function.takes_list, error
        return
    if function.kind == "linear" and function.name not in ("real", "imag", "conj"):
        assert whole == pytest.approx(real + 1j * imaginary)
    elif function.name not in ("real", "known", "l0", "rank", "psd", "orthonormal"):
        assert whole != pytest.approx(real)
