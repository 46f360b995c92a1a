"""The schedule goes by cost and measured progress, whatever the engines are."""

import numpy as np
import pytest

import vsmodel
from vsmodel.solvers.auto import schedule
from vsmodel.solvers.auto.engine import Cost, Engine
from vsmodel.solvers.protocol import Iterate

MODEL = "var x init 2\nminimize sum_squares([x - 2, x])"


def contracting(name, rate, steps, turns):
    """An engine that expects so many steps, and keeps that share of the error in each."""

    def iterate(problem, start, run):
        turns.append(name)
        x = start.x
        while True:
            x = 1 + rate * (x - 1)
            yield Iterate(x, [])

    return Engine(name, "", lambda problem, measured: Cost(1.0, steps), iterate)


@pytest.mark.parametrize(
    ("rate", "expected"), [(0.7, ["cheap"]), (0.9999, ["cheap", "dear"]), (np.nan, ["cheap", "dear"])]
)
def test_the_cheapest_engine_runs_until_another_would_finish_sooner(rate, expected, monkeypatch):
    turns = []
    engines = contracting("dear", 0.5, 300, turns), contracting("cheap", rate, 100, turns)
    monkeypatch.setattr(schedule, "ENGINES", engines)
    result = vsmodel.solve(MODEL)
    assert result.status == "converged" and turns == expected and result.iterations < 300


def test_an_engine_that_makes_no_progress_is_given_up(monkeypatch):
    monkeypatch.setattr(schedule, "ENGINES", [contracting("stuck", 1.0, 50, [])])
    result = vsmodel.solve(MODEL)
    # The test of its last point takes the Newton step that the engine would not.
    assert 150 < result.iterations < 400 and result["x"] == pytest.approx(1)


@pytest.mark.parametrize("seed", range(4))
def test_continuation_waits_for_the_unpenalised_unknowns(seed):
    rng = np.random.default_rng(seed)
    C, truth = rng.standard_normal((40, 100)) / np.sqrt(40), np.zeros(100)
    truth[:8] = rng.choice([-1, 1], 8) * rng.uniform(0.5, 1, 8)
    text = (
        "data C\ndata b\nvar x[100]\nvar y[100]\n"
        "minimize 0.5 * sum_squares(C @ x - b) + mcp(y, 0.01, 3) + 2.5 * sum_squares(x - y)"
    )
    assert vsmodel.solve(text, {"C": C, "b": C @ truth})["y"] == pytest.approx(truth, abs=1e-4)
