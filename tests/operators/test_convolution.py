"""`conv` against SciPy, with either argument unknown or both."""

import itertools

import numpy as np
import pytest
import scipy.signal

import vsmodel
from vsmodel.arrays import dense
from vsmodel.operators.convolution import Convolution, PartialConvolution
from vsmodel.operators.filtering import BOUNDARIES, MODES, Filtering

SHAPES = [
    ((9,), (4,), None),
    ((3,), (8,), None),
    ((7, 6), (3, 4), None),
    ((2, 3), (5, 4), None),
    ((7, 6), (1, 3), None),
    ((3, 7, 6), (3, 2, 3), [1, 2]),
    ((1, 7, 6), (3, 2, 3), [2, 1]),
    ((7, 2, 1), (3, 1, 4), [0]),
]


def reference(u, k, boundary, mode, axes):
    axes = range(u.ndim) if axes is None else axes
    u = u + np.zeros([n if a in axes else max(n, k.shape[a]) for a, n in enumerate(u.shape)])
    if mode == "valid":
        return scipy.signal.fftconvolve(u, k, mode, axes)
    wide = np.pad(u, [(9 * (a in axes),) * 2 for a in range(u.ndim)], BOUNDARIES[boundary])
    kept = tuple(slice(9, -9) if a in axes else slice(None) for a in range(u.ndim))
    return scipy.signal.fftconvolve(wide, k, mode, axes)[kept]


def problem_of(text, **data):
    return vsmodel.compile("".join(f"data {name}\n" for name in data) + text, data)._compiled.problem


@pytest.mark.parametrize(("image", "kernel", "axes"), SHAPES)
@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("mode", MODES)
def test_value_and_derivatives_whichever_is_unknown(image, kernel, axes, boundary, mode, rng):
    u, du, k, dk = map(rng.standard_normal, (image, image, kernel, kernel))
    f = rng.standard_normal(reference(u, k, boundary, mode, axes).shape)
    call = f'conv(u, k, "{boundary}", mode = "{mode}"{f", axes = {axes}" if axes else ""})'
    for unknown in ("u", "k", "uk"):
        arrays = {"u": (u, du * ("u" in unknown)), "k": (k, dk * ("k" in unknown))}
        head = "".join(f"var {name}{list(arrays[name][0].shape)}\n" for name in unknown)
        known = {name: pair[0] for name, pair in arrays.items() if name not in unknown}
        problem = problem_of(f"{head}minimize sum_squares({call} - f)", f=f, **known)
        x, way = (problem.join([arrays[name][part] for name in unknown]) for part in (0, 1))
        lengths = np.arange(-2, 3)
        fits = (reference(*(a + t * da for a, da in arrays.values()), boundary, mode, axes) for t in lengths)
        quartic = np.polynomial.polynomial.polyfit(lengths, [np.sum((fit - f) ** 2) for fit in fits], 4)
        value, gradient = problem.smooth_gradient(x)
        bent = np.zeros(x.size)
        problem.smooth[0].at(problem.split(x)).add_hessian_product(problem.split(way), problem.split(bent))
        assert [value, gradient @ way, bent @ way / 2] == pytest.approx(quartic[:3])


@pytest.mark.parametrize(("image", "kernel", "axes"), SHAPES)
@pytest.mark.parametrize(("boundary", "mode"), [("zero", "valid"), ("periodic", "same"), ("reflect", "full")])
def test_matrices_agree_with_the_transforms(image, kernel, axes, boundary, mode, rng):
    filtering = Filtering(image, kernel, tuple(sorted(axes or range(len(image)))), mode, boundary)
    arrays = list(map(rng.standard_normal, filtering.shapes))
    for source, target, fixed in itertools.permutations(range(3)):
        operator = PartialConvolution(filtering, source, target, arrays[fixed])
        expected = dense(operator.matrix()) @ arrays[source].ravel()
        assert operator.apply(arrays[source]).ravel() == pytest.approx(expected)
        assert operator.squared_apply(arrays[source] ** 2).shape == operator.out_shape


@pytest.mark.parametrize(
    ("image", "kernel"), [((10_500,), (4,)), ((101, 103), (3, 4)), ((70, 61, 3), (4, 3, 1))]
)
@pytest.mark.parametrize(("boundary", "mode"), [("zero", "valid"), ("zero", "full"), ("reflect", "full")])
def test_taps_agree_with_the_transforms(image, kernel, boundary, mode, rng):
    filtering = Filtering(image, kernel, (0, 1)[: len(image)], mode, boundary)
    u, y = map(rng.standard_normal, filtering.shapes[::2])
    separable = np.multiply.outer(rng.random(kernel[0]), rng.random(kernel[1:]))
    for k in (rng.standard_normal(kernel), separable):
        direct = Convolution(filtering, k)
        np.testing.assert_allclose(direct.apply(u), PartialConvolution.apply(direct, u), atol=1e-11)
        np.testing.assert_allclose(direct.adjoint(y), PartialConvolution.adjoint(direct, y), atol=1e-11)


def test_arrays_with_fewer_axes_lie_along_the_named_ones(rng):
    data = {"u": rng.random((5, 6)), "bank": rng.random((3, 2, 2)), "k": rng.random(3)}
    text = "data u\ndata bank\ndata k\nvar t\nminimize t^2\n"
    result = vsmodel.solve(
        text + "report a = conv(u, bank, axes = [1, 2])\nreport b = conv(u, k, axes = -1)", data
    )
    assert result["a"] == pytest.approx(
        np.array([scipy.signal.convolve(data["u"], k, "same") for k in data["bank"]])
    )
    assert result["b"] == pytest.approx(scipy.signal.convolve(data["u"], data["k"][None], "same"))


def test_an_unknown_kernel_is_found_by_least_squares(rng):
    u, k = rng.random((20, 17)), rng.random((4, 3))
    text = 'data u\ndata f\nvar k[4, 3]\nminimize sum_squares(conv(u, k, mode = "valid") - f)'
    assert vsmodel.solve(text, {"u": u, "f": scipy.signal.convolve(u, k, "valid")})["k"] == pytest.approx(k)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ('conv(u, ones(2, 2), "valid")', "is a mode"),
        ('conv(u, ones(2, 2), mode = "vaild")', "unknown mode"),
        ('conv(u, ones(2, 9), mode = "valid")', "at least as large"),
        ("conv(u, ones(2, 2), axes = 1)", "do not match along axis 0"),
        ("conv(u, ones(2, 2, 2))", "more axes"),
        ("conv(u, ones(2), axes = [0, 1])", "does not lie along"),
    ],
)
def test_faults(call, message):
    with pytest.raises(vsmodel.ModelError, match=message):
        vsmodel.compile(f"var u[4, 5]\nminimize sum_squares({call})")


def test_explain_writes_both_adjoints():
    text = 'var u[6, 6]\nvar k[2, 3]\nlet r = conv(u, k, mode = "valid") - 1\nminimize sum_squares(r) / 2'
    assert vsmodel.compile(text, method="palm").explain().facts["gradient"]["H"] == {
        "u": 'adjoint(conv, r, k, mode = "valid")',
        "k": 'adjoint(conv, r, u = u, mode = "valid")',
    }
