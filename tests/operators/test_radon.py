"""`radon` against scikit-image."""

import numpy as np
import pytest
import skimage.transform

import vsmodel
from vsmodel.operators import radon
from vsmodel.operators.radon import Radon

ANGLES = np.array([0, 1e-13, 3, 44.2, 45, 89.9999999, 90, 93, 135, 180, 271.3, -1e-14, -45, 725, 3])


@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (12, 12), (17, 17), (13, 40), (41, 8), (70, 69)])
def test_values_and_adjoint(shape, rng):
    operator, u = Radon(shape, ANGLES), rng.random(shape)
    expected = skimage.transform.radon(u, ANGLES, circle=False)
    np.testing.assert_allclose(operator.apply(u), expected, atol=1e-10)
    y = rng.standard_normal(expected.shape)
    assert np.vdot(u, operator.adjoint(y)) == pytest.approx(np.vdot(expected, y), rel=1e-10)


def test_threads_do_not_change_a_bit(monkeypatch, rng):
    monkeypatch.setattr(radon, "SAMPLES_PER_THREAD", 1)
    monkeypatch.setattr(radon, "SAMPLES_PER_LEG", 20_000)
    operator, found = Radon((2, 130, 120), ANGLES), []
    u, y = rng.random(operator.in_shape), rng.random(operator.out_shape)
    for cores in (1, 2, 5):
        monkeypatch.setattr(radon, "available_cores", lambda cores=cores: cores)
        found.append(np.append(operator.apply(u), operator.adjoint(y)))
    assert np.array_equal(found[0], found[1]) and np.array_equal(found[0], found[2])
    np.testing.assert_allclose(operator.apply(u)[1], skimage.transform.radon(u[1], ANGLES, False), atol=1e-9)


def test_explain_warnings_and_faults():
    head = "data angles\nvar u[8, 8]\nminimize "
    compiled = vsmodel.compile(head + "sum_squares(radon(u, angles)) / 2", {"angles": ANGLES})
    assert compiled.explain().facts["gradient"]["H"] == {"u": "adjoint(radon, radon(u, angles), angles)"}
    with pytest.warns(UserWarning, match="looks like radians"):
        vsmodel.solve(head + "sum_squares(radon(u, angles))", {"angles": np.linspace(0, np.pi, 9)})
    for call, message in ("u[0], angles", "needs an image"), ("u, u[0]", "constant"), ("u, eye(2)", "vector"):
        with pytest.raises(vsmodel.ModelError, match=message):
            vsmodel.compile(head + f"sum_squares(radon({call}))", {"angles": ANGLES})
