"""`radon` against scikit-image."""

import numpy as np
import pytest
import skimage.transform

import vsmodel
from vsmodel.operators import radon
from vsmodel.operators.base import Operator
from vsmodel.operators.radon import Radon
from vsmodel.solvers.auto.primal_dual.division import divide
from vsmodel.solvers.auto.primal_dual.engine import FUSED
from vsmodel.solvers.protocol import Iterate, Run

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
    with pytest.warns(UserWarning, match="as one angle"):
        vsmodel.solve("var u[4, 4]\nminimize sum_squares(radon(u, 12) - ones(6, 12))")
    for call, message in ("u[0], angles", "needs an image"), ("u, u[0]", "constant"), ("u, eye(2)", "vector"):
        with pytest.raises(vsmodel.ModelError, match=message):
            vsmodel.compile(head + f"sum_squares(radon({call}))", {"angles": ANGLES})


def test_the_ramp_filter_changes_the_steps_and_not_the_answer(monkeypatch, rng):
    square = np.pad(np.ones((9, 8)), ((6, 9), (5, 9)))
    sinogram = skimage.transform.radon(square, ANGLES, circle=False)
    data = {"angles": ANGLES, "s": sinogram + 0.1 * rng.standard_normal(sinogram.shape)}
    text = "data angles\ndata s\nvar u[24, 22]\nminimize sum_squares(s - 2 * radon(u, angles)) + tv(u)"
    problem = vsmodel.compile(text, data)._compiled.problem
    (_, split) = divide(problem).splits
    operator, u = split.affine.parts[0], rng.random(square.shape)
    assert split.function.value(split.affine([u])) == pytest.approx(problem.smooth_value(u.ravel()))
    assert 1 <= operator.rough_norm() / np.linalg.norm(Operator.matrix(operator), 2) <= 1.06
    start = Iterate(np.zeros(u.size), [0.0])
    last = next(point for point in FUSED.iterate(problem, start, Run(1e-6, stride=100)) if point.check)
    monkeypatch.setattr(Radon, "flattening", Operator.flattening)
    assert problem.objective(last.x) == pytest.approx(vsmodel.solve(text, data, tol=1e-5).objective, rel=2e-5)
