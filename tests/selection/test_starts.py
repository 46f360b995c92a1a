import numpy as np
import pytest

import vsmodel
from vsmodel import io

WELLS = "var x init 1\nminimize (x^2 - 1)^2 + 0.3 * x"
POINTS = np.linspace(-3, 3, 600_001)


def test_the_best_well_is_found_and_the_first_start_is_the_ordinary_one():
    plain, best = vsmodel.solve(WELLS), vsmodel.solve(WELLS, starts=20)
    assert plain["x"] > 0 and plain.start_objectives == ()
    assert best.objective == pytest.approx(np.min((POINTS**2 - 1) ** 2 + 0.3 * POINTS))
    assert best.start_objectives[0] == plain.objective and len(best.start_objectives) == 20
    assert "of 20 starts reached it" in repr(best)


def test_starts_fill_a_box():
    result = vsmodel.solve("var x\nminimize sin(5 * x) + 0.1 * (x - 2)^2\nsubject to -3 <= x <= 3", starts=20)
    assert result.objective == pytest.approx(np.min(np.sin(5 * POINTS) + 0.1 * (POINTS - 2) ** 2))


def test_starts_stay_where_the_objective_is_finite():
    result = vsmodel.solve("var x[4]\nminimize sum(x - log(x))", starts=6)
    assert result.start_objectives == pytest.approx([4] * 6)


def test_seeded():
    solver = vsmodel.compile(
        "var U[4, 1]\nvar V[1, 4]\nminimize sum_squares(U @ V - randn(4, 4))", max_iter=0
    )
    with pytest.warns(vsmodel.ConvergenceWarning):
        first, again, other = (solver.solve(starts=3, seed=seed).start_objectives for seed in (0, 0, 1))
    assert first == again and len({*first, *other}) == 6


def test_init_is_the_first_start():
    result = vsmodel.compile(WELLS).solve(init={"x": -1}, starts=2)
    assert result.start_objectives[0] < 0


def test_ctrl_c_keeps_the_best_so_far():
    runs = []

    def press(state):
        runs.append(state.iteration == 1)
        if sum(runs) == 3:
            raise KeyboardInterrupt

    with pytest.warns(vsmodel.ConvergenceWarning):
        result = vsmodel.solve(WELLS, starts=9, callback=press)
    assert result.status == "interrupted" and len(result.start_objectives) == 3
    assert result.objective == pytest.approx(min(result.start_objectives))


@pytest.mark.parametrize("suffix", ["json", "npz", "mat"])
def test_the_spread_is_saved(tmp_path, suffix):
    result = vsmodel.solve(WELLS, starts=3)
    io.write_result(tmp_path / f"r.{suffix}", result)
    assert vsmodel.load_result(tmp_path / f"r.{suffix}").start_objectives == result.start_objectives


@pytest.mark.parametrize("starts", [0, -1, 2.5, "3", None])
def test_bad_counts(starts):
    with pytest.raises(vsmodel.ModelError, match="`starts` must be"):
        vsmodel.solve(WELLS, starts=starts)
