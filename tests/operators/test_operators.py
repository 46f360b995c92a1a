"""Every operator inherits these tests, and the last one checks that none is left out."""

import inspect

import numpy as np
import pytest
import pywt
import scipy.fft
import scipy.ndimage
import scipy.signal
import scipy.sparse
import skimage.transform
from scipy.sparse.linalg import aslinearoperator

from vsmodel.arrays import dense
from vsmodel.operators import (
    algebra,
    convolution,
    cumulative,
    differences,
    matrix,
    radon,
    selection,
    stacked,
    stacks,
    transforms,
)
from vsmodel.operators.affine import Affine
from vsmodel.operators.algebra import Adjoint, Scale, add, chain
from vsmodel.operators.base import Operator
from vsmodel.operators.convolution import Convolution, PartialConvolution
from vsmodel.operators.cumulative import Cumulative
from vsmodel.operators.differences import Difference, Gradient
from vsmodel.operators.filtering import BOUNDARIES, KERNEL, OUTPUT, Filtering
from vsmodel.operators.matrix import External, Matrix, MatrixProduct
from vsmodel.operators.radon import Radon
from vsmodel.operators.selection import Broadcast, Index, Reshape, Total, Transpose
from vsmodel.operators.systems import gram_solver
from vsmodel.operators.transforms import Cosine, Wavelet

RNG = np.random.default_rng(0)
A, K, W = RNG.standard_normal((4, 6)), RNG.standard_normal((3, 4)), RNG.standard_normal((6, 5))
S, BLUR = A * (np.abs(A) > 0.5), np.outer([1, 2, 1], [1, 3, 1]) / 20
IMAGE, ANGLES = (6, 5), np.array([0, 20, 45, 110, 135, 200, -70.0])


def forward_differences(u, axes):
    return np.array([np.diff(u, axis=a, append=np.take(u, [-1], a)) for a in axes])


def padded_convolution(u, kernel, mode):
    return scipy.signal.convolve(np.pad(u, 8, mode), kernel, "same")[(slice(8, -8),) * u.ndim]


def blur(kernel, shape, boundary, mode="same"):
    return Convolution(Filtering(shape, kernel.shape, (0, 1)[: len(shape)], mode, boundary), kernel)


def packed_wavelet(u):
    return pywt.coeffs_to_array(pywt.wavedecn(u, "db2", "periodization", 2))[0]


OPERATORS = {
    "scale": (Scale(W, IMAGE), lambda x: W * x),
    "permutation": (stacks.Permutation((2, 3, 4), (2, 0, 1)), lambda x: x.transpose(2, 0, 1)),
    "left stack": (stacks.StackProduct(A.reshape(2, 4, 3), (2, 3, 2), 0), lambda x: A.reshape(2, 4, 3) @ x),
    "right stack": (stacks.StackProduct(A.reshape(2, 4, 3), (2, 2, 4), 1), lambda x: x @ A.reshape(2, 4, 3)),
    "dense": (Matrix(A), lambda x: A @ x),
    "sparse": (Matrix(scipy.sparse.csr_array(S)), lambda x: S @ x),
    "external": (External(aslinearoperator(A)), lambda x: A @ x),
    "left product": (MatrixProduct(Matrix(A), IMAGE, 0), lambda x: A @ x),
    "right product": (MatrixProduct(Matrix(A), (5, 6), 1), lambda x: x @ A.T),
    "adjoint": (Adjoint(Matrix(A)), lambda x: A.T @ x),
    "chain": (chain(Scale(W[:, 0], (6,)), Matrix(A), Scale(-2.0, (4,))), lambda x: -2 * A @ (W[:, 0] * x)),
    "sum": (add([Scale(2.0, (5, 5)), Transpose((5, 5))]), lambda x: 2 * x + x.T),
    "slice": (Index((slice(1, None, 2), 3), IMAGE, (3,)), lambda x: x[1::2, 3]),
    "repeats": (Index((np.array([0, 0, 2]),), IMAGE, (3, 5)), lambda x: x[[0, 0, 2]]),
    "broadcast": (Broadcast((6, 1), (2, 6, 5)), lambda x: x + np.zeros((2, 6, 5))),
    "total": (Total((2, 3, 4), (0, 2)), lambda x: x.sum((0, 2))),
    "reshape": (Reshape(IMAGE, (30,)), np.ravel),
    "transpose": (Transpose(IMAGE), np.transpose),
    "gradient": (Gradient(IMAGE, (0, 1)), lambda x: forward_differences(x, (0, 1))),
    "colour gradient": (Gradient((4, 3, 2), (1, 0)), lambda x: forward_differences(x, (1, 0))),
    "running sum": (Cumulative(IMAGE, 0), lambda x: np.cumsum(x, 0)),
    "difference": (Difference(IMAGE, 1, 0), lambda x: np.diff(x, axis=0)),
    "third difference": (Difference(IMAGE, 3, 1), lambda x: np.diff(x, 3)),
    "convolution": (blur(K, IMAGE, "zero"), lambda x: scipy.signal.convolve(x, K, "same")),
    "kernel past the edge": (blur(W, (3, 2), "zero"), lambda x: scipy.signal.convolve(x, W, "same")),
    "periodic": (blur(K, IMAGE, "periodic"), lambda x: padded_convolution(x, K, "wrap")),
    "reflect": (blur(K, IMAGE, "reflect"), lambda x: padded_convolution(x, K, "symmetric")),
    "mirrored blur": (blur(BLUR, IMAGE, "reflect"), lambda x: scipy.ndimage.convolve(x, BLUR)),
    "full": (blur(K, IMAGE, "zero", "full"), lambda x: scipy.signal.convolve(x, K)),
    "bank": (
        Convolution(Filtering((1, 6), K.shape, (1,), "valid"), K),
        lambda x: scipy.signal.fftconvolve(x, K, "valid", axes=1),
    ),
    "summed bank": (
        Convolution(Filtering((3, 6), K.shape, (1,), summed=(0,)), K),
        lambda x: scipy.signal.fftconvolve(x, K, "same", axes=1).sum(0),
    ),
    "of the kernel": (
        PartialConvolution(Filtering(IMAGE, K.shape, (0, 1), boundary="reflect"), KERNEL, OUTPUT, W),
        lambda k: padded_convolution(W, k, "symmetric"),
    ),
    "radon": (Radon(IMAGE, ANGLES), lambda x: skimage.transform.radon(x, ANGLES, circle=False)),
    "cosine of rows": (Cosine(IMAGE, (1,)), lambda x: scipy.fft.dct(x, norm="ortho")),
    "wavelet of rows": (Wavelet((3, 16), "db2", 2, (1,)), lambda x: list(map(packed_wavelet, x))),
    "cosine": (Cosine(IMAGE, (0, 1)), lambda x: scipy.fft.dctn(x, norm="ortho")),
    "wavelet": (Wavelet((12, 16), "db2", 2, (0, 1)), packed_wavelet),
    "padded wavelet": (Wavelet((13,), "db2", 2, (0,)), lambda x: packed_wavelet(np.pad(x, (0, 3)))),
    "stacked": (
        stacked.Stacked([Affine({0: Matrix(A), 1: Broadcast((), (4,))}, 0.0, (4,))], {0: (6,), 1: ()}),
        lambda x: A @ x[:6] + x[6],
    ),
}


@pytest.fixture(params=OPERATORS.values(), ids=OPERATORS)
def case(request):
    operator, reference = request.param
    units = np.eye(operator.in_size).reshape(-1, *operator.in_shape)
    return operator, np.array([np.ravel(reference(unit)) for unit in units]).T


def test_apply_matrix_and_columns_match_the_reference(case, rng):
    operator, expected = case
    x = rng.standard_normal(operator.in_shape)
    assert operator.apply(x).shape == operator.out_shape
    assert np.ravel(operator.apply(x)) == pytest.approx(expected @ x.ravel())
    assert dense(operator.matrix()) == pytest.approx(expected, abs=1e-12)
    assert dense(operator.columns(np.array([3, 1]))) == pytest.approx(expected[:, [3, 1]], abs=1e-12)


def test_adjoint_passes_the_dot_test(case, rng):
    operator, _ = case
    x, y = rng.standard_normal(operator.in_shape), rng.standard_normal(operator.out_shape)
    assert np.vdot(operator.apply(x), y) == pytest.approx(np.vdot(x, operator.adjoint(y)))


def test_norm_is_an_upper_bound(case):
    operator, expected = case
    exact = np.linalg.norm(expected, 2)
    assert exact <= operator.norm * (1 + 1e-10) <= 6 * exact


def test_claimed_structure_is_real(case, rng):
    operator, expected = case
    gram = expected.T @ expected
    assert not operator.orthogonal or gram == pytest.approx(np.eye(len(gram)), abs=1e-9)
    right = rng.standard_normal(operator.in_shape)
    solve = gram_solver([(0.7, operator), (1.0, Scale(1.0, operator.in_shape))], operator.in_shape)
    assert np.ravel(solve(right)) == pytest.approx(
        np.linalg.solve(0.7 * gram + np.eye(len(gram)), right.ravel())
    )


def test_no_operator_is_left_out():
    modules = (
        algebra,
        convolution,
        cumulative,
        differences,
        matrix,
        radon,
        selection,
        stacked,
        stacks,
        transforms,
    )
    defined = {
        c for m in modules for _, c in inspect.getmembers(m, inspect.isclass) if issubclass(c, Operator)
    }
    assert defined - {Operator, selection.Selection} == {type(operator) for operator, _ in OPERATORS.values()}


def test_norm_of_a_large_matrix_is_a_tight_upper_bound(rng):
    values = rng.standard_normal((400, 700))
    assert 1 <= Matrix(values).norm / np.linalg.norm(values, 2) <= 1.02


@pytest.mark.parametrize("kernel", [K, np.outer(K[0], K[1, :3]), K[:1]], ids=["general", "separable", "row"])
@pytest.mark.parametrize("shape", [(101, 103), (70, 61, 3)])
@pytest.mark.parametrize(("boundary", "mode"), BOUNDARIES.items())
def test_direct_convolution_of_large_images(kernel, shape, boundary, mode, rng):
    kernel = kernel.reshape(kernel.shape + (1,) * (len(shape) - 2))
    operator, (x, y) = blur(kernel, shape, boundary), rng.standard_normal((2, *shape))
    np.testing.assert_allclose(operator.apply(x), padded_convolution(x, kernel, mode), atol=1e-11)
    assert np.vdot(operator.apply(x), y) == pytest.approx(np.vdot(x, operator.adjoint(y)))
