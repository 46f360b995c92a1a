"""Ctrl-C and time limits act between a kernel's calls, so each call must do a bounded share of the work."""

import itertools

import numpy as np
import pytest

import vsmodel
from vsmodel.atoms import chain_limits, chains
from vsmodel.kernels.cache import Kernel
from vsmodel.solvers.auto import schedule
from vsmodel.solvers.auto.barrier import bands, engine
from vsmodel.solvers.auto.barrier.engine import BARRIER
from vsmodel.solvers.auto.chains import CHAINS
from vsmodel.solvers.protocol import Run

pytestmark = pytest.mark.usefixtures("interpreted")

N, PER_CALL = 90, 20
y = np.repeat([0.0, 2.0, 1.0], N // 3) + 0.4 * np.random.default_rng(2).standard_normal(N)
TREND = "sum_squares(x - y) + 3 * norm1(diff(x, 2))"
# Each model, and the loops that it runs.
MODELS = {
    "sum_squares(x - y) + 0.5 * tv(x)": {"taut_string", "running_sums"},
    "sum_squares(x - y)\nsubject to diff(x) >= 0": {"pool", "running_sums"},
    "sum_squares(x - y) + tv(x)\nsubject to x <= 1.5": {"forward", "backward", "choose_in_ranges"},
    "sum_squares(x - y)\nsubject to abs(diff(x)) <= 0.05": {"walk_limits", "keep_limits"},
    "norm1(x - y) + tv(x)": {"weigh_rises", "choose_rises", "running_ranges"},
    TREND: {"factor", "forward", "backward"},
}


def solve(model):
    return vsmodel.solve(f"data y\nvar x like y\nminimize {model}", {"y": y})


@pytest.fixture
def watch(monkeypatch):
    """Shortens the calls. From then on, `react` is told each one's loop and how many entries it has done."""
    monkeypatch.setattr(schedule, "ENGINES", (CHAINS, BARRIER))
    run = Kernel.run

    def begin(react):
        def watched(self, name, steps, *arguments):
            before = (
                arguments[3][0]
                if name == "taut_string"
                else arguments[3][2][0]
                if name == "walk_limits"
                else 0
            )
            found = run(self, name, steps, *arguments)
            first, last = arguments[-3:-1] if name == "factor" else arguments[-2:]
            react(name, found - before if name in ("taut_string", "walk_limits") else last - first)
            return found

        monkeypatch.setattr(chains, "ENTRIES_PER_CALL", PER_CALL)
        monkeypatch.setattr(chain_limits, "PIECES_PER_ENTRY", 1)
        monkeypatch.setattr(bands, "OPERATIONS_PER_CALL", PER_CALL * bands.OPERATIONS_PER_COLUMN)
        monkeypatch.setattr(Kernel, "run", watched)

    return begin


@pytest.mark.parametrize("model", MODELS)
def test_short_calls_give_the_answer_of_one_long_call(model, watch):
    whole, calls = solve(model), []
    watch(lambda *call: calls.append(call))
    assert solve(model)["x"] == pytest.approx(whole["x"], abs=1e-9)
    assert MODELS[model] <= {name for name, _ in calls}
    # A taut string ends its level piece first.
    assert all(count <= PER_CALL + N // 3 * (name == "taut_string") for name, count in calls)


@pytest.mark.parametrize("model", MODELS)
def test_no_call_follows_the_time_limit(model, watch, monkeypatch):
    calls = []
    watch(lambda name, count: calls.append(name))
    monkeypatch.setattr(Run, "expired", lambda self: len(calls) >= 2)
    with pytest.warns(vsmodel.ConvergenceWarning):
        result = solve(model)
    assert (result.status, len(calls)) == ("time_limit", 2)


@pytest.mark.parametrize("readings", range(9))
def test_the_time_limit_acts_while_a_long_band_is_laid_out(readings, watch, monkeypatch):
    calls, clock = [], itertools.count()
    watch(lambda name, count: calls.append(name))
    monkeypatch.setattr(engine, "MOST_MEASURED", N - 1)
    monkeypatch.setattr(engine, "CentralPath", None)
    monkeypatch.setattr(Run, "expired", lambda self: next(clock) >= readings)
    with pytest.warns(vsmodel.ConvergenceWarning):
        assert solve(TREND).status == "time_limit"
    assert not calls


def test_a_band_that_is_laid_out_late_gives_the_same_answer(monkeypatch):
    monkeypatch.setattr(schedule, "ENGINES", (BARRIER,))
    early = solve(TREND)
    monkeypatch.setattr(engine, "MOST_MEASURED", N - 1)
    assert np.array_equal(solve(TREND)["x"], early["x"])


@pytest.mark.parametrize("model", MODELS)
def test_ctrl_c_after_a_call_ends_the_run(model, watch):
    def interrupt(name, count):
        raise KeyboardInterrupt

    watch(interrupt)
    with pytest.warns(vsmodel.ConvergenceWarning):
        result = solve(model)
    assert result.status == "interrupted" and np.isfinite(result["x"]).all()
