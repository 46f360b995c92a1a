"""Singular values of stacks, and transforms along some axes."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.fft

import vsmodel
from vsmodel.atoms.lifts import Spectral
from vsmodel.atoms.partial_svd import singular_values
from vsmodel.atoms.registry import ATOMS
from vsmodel.atoms.separable import Separable

FIT = "data V\ndata w\nvar X like V\nminimize sum_squares(X - V) / 2"


def with_values(stack, change):
    left, values, right = np.linalg.svd(stack, full_matrices=False)
    return left * change(values)[..., None, :] @ right


@pytest.mark.parametrize(
    "shape", [(5000, 2, 3), (20, 15, 3, 2), (300, 3, 3), (250, 4, 7), (300, 1, 3), (4, 5, 6)]
)
@pytest.mark.parametrize("unit", [1.0, 1e-170, 1e170])
def test_values_and_prox_are_lapacks(shape, unit, rng):
    stack = rng.standard_normal(shape)
    each = stack.reshape(-1, *shape[-2:])
    each[0], each[1], each[2] = 0.0, np.eye(*shape[-2:]), np.outer(each[2, :, 0], each[2, 0])
    values = singular_values(unit * stack) / unit
    np.testing.assert_allclose(values, np.linalg.svd(stack, compute_uv=False), atol=1e-13)
    assert np.count_nonzero(values.reshape(len(each), -1)[2]) == 1
    shrunk = Spectral(Separable(ATOMS["norm1"]), shape).prox(unit * stack, 0.7 * unit) / unit
    np.testing.assert_allclose(shrunk, with_values(stack, lambda s: np.maximum(s - 0.7, 0)), atol=1e-13)


@pytest.mark.parametrize("count", [3, 300])
@pytest.mark.parametrize(
    ("term", "change"),
    [
        (" + sum(w[:, None] * svals(X))", lambda s, w: np.maximum(s - w[:, None], 0)),
        (" + sum([0.1, 1] * svals(X))", lambda s, w: np.maximum(s - [0.1, 1], 0)),
        (" + rank(X)", lambda s, w: s * (s**2 > 2)),
        (" + dot(w, sum(svals(X)^2, 1)) / 2", lambda s, w: s / (1 + w[:, None])),
        ("\nsubject to l0(svals(X), axis = -1) <= 1", lambda s, w: s * [1, 0]),
        ("\nsubject to svals(X) <= 1", lambda s, w: np.minimum(s, 1)),
    ],
)
def test_penalties_and_sets_of_a_stack(term, change, count, rng):
    data = {"V": rng.standard_normal((count, 3, 2)), "w": rng.random(count)}
    result = vsmodel.solve(FIT + term, data)
    assert result.status == "converged"
    np.testing.assert_allclose(result["X"], with_values(data["V"], lambda s: change(s, data["w"])), atol=1e-6)


def test_the_envelopes_hessian_of_a_stack(rng):
    function, (v, way) = Spectral(Separable(ATOMS["norm1"]), (4, 2, 3)), rng.standard_normal((2, 4, 2, 3))
    after, before = (function.envelope(v + h * way, 0.9)[1] for h in (1e-6, -1e-6))
    expected = np.ravel(after - before) / 2e-6
    assert function.envelope_hessian(v, 0.9).apply(way.ravel()) == pytest.approx(expected, abs=1e-6)


def test_total_nuclear_variation_against_cvxpy(rng):
    V, u = rng.random((4, 4, 3)), cp.Variable((16, 3))
    text = FIT + " + 0.2 * nuclear(transpose(grad(X, axes = [0, 1]), [1, 2, 0, 3]))"
    slopes = [cp.vstack([u[k + 4 * (k < 12)] - u[k], u[k + (k % 4 < 3)] - u[k]]) for k in range(16)]
    objective = cp.sum_squares(u - V.reshape(16, 3)) / 2 + 0.2 * sum(map(cp.normNuc, slopes))
    result = vsmodel.solve(text, {"V": V, "w": 0})
    assert result.status == "converged"
    assert result.objective == pytest.approx(cp.Problem(cp.Minimize(objective)).solve("CLARABEL"), rel=1e-5)


def value(expression, **data):
    head = "".join(f"data {name}\n" for name in data)
    return vsmodel.solve(f"{head}var t\nminimize t^2\nreport v = {expression}", data)["v"]


def test_transforms_along_axes_and_their_inverses(rng):
    u = rng.random((8, 6, 3))
    assert value("dct(u, axes = [0, -1])", u=u) == pytest.approx(scipy.fft.dctn(u, axes=[0, 2], norm="ortho"))
    assert value("idct(dct(u, 1), axes = 1)", u=u) == pytest.approx(u)
    coefficients = value('wavelet(u, "db2", 2, axes = [0, 1])', u=u)
    assert coefficients[..., 2] == pytest.approx(value('wavelet(u, "db2", 2)', u=u[..., 2]))
    assert value('iwavelet(c, "db2", 2, axes = [0, 1])[:, :6]', c=coefficients) == pytest.approx(u)
    with pytest.raises(vsmodel.ModelError, match="coefficients cannot have"):
        value('iwavelet(u, "db2", 2, axes = [0, 1])', u=u)


def test_wavelets_across_colours_get_a_warning():
    with pytest.warns(UserWarning, match=r"mixes the colour channels.*axes = \[0, 1\]"):
        assert value('wavelet(u, "haar", 1)', u=np.ones((8, 8, 3))).shape == (8, 8, 4)
