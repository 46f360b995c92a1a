"""The kernel of VsaPG and the PALM family takes the same steps as their NumPy sweeps."""

import numpy as np
import pytest

import vsmodel
from vsmodel.kernels import cache
from vsmodel.solvers.paper import bands, fused_sweep, palm, role_prox, vsapg, whitening

pytestmark = pytest.mark.filterwarnings("ignore::vsmodel.ConvergenceWarning")

RNG = np.random.default_rng(3)
SHAPES = {"C": (6, 9), "T": (11, 9), "b": 6, "t": 11, "v": 9, "f": (4, 5), "F": (3, 4, 2), "column": (4, 1)}
DATA = {name: RNG.standard_normal(shape) for name, shape in SHAPES.items()}
DATA |= {"w": 0.5 + RNG.random(9), "r": RNG.random(6), "mask": 1.0 * (RNG.random((4, 5)) < 0.6)}
HEAD = "".join(f"data {name}\n" for name in DATA)
VECTORS, IMAGES = "var x[9]\nvar y[9]\n", "var x[4, 5]\nvar y[2, 4, 5]\n"


def split(unknowns, f, g, h):
    return f"{unknowns}convex F_ = {f}\nweakly convex G_ = {g}\nminimize F_ + G_ + {h}\n"


FIT, TIE, MCP = "0.5 * sum_squares(C @ x - b)", "2.5 * sum_squares(x - y)", "mcp(y, 0.2, 3)"
SPLIT = {
    "recovery": split(VECTORS, FIT, MCP, TIE),
    "tall": split(VECTORS, "sum_squares(T @ x - t)", "scad(y, 0.2, 3.7)", TIE),
    "weights": split(
        VECTORS,
        "sum(r * (C @ x - b)^2) + sum(w * x^2)",
        "mcp(-2 * y + v, 0.1 * w, 9)",
        "sum(w * (2 * w * y - v * x + 1)^2) + 0.1 * sum_squares(y - v) + dot(v, x) + sum_squares(x)",
    ),
    "signal": split("var x[9]\nvar y[1, 9]\n", FIT, MCP, "sum_squares(grad(x) - y)"),
    "denoising": split(IMAGES, "0.5 * sum_squares(x - f)", MCP, "0.5 * sum_squares(y - grad(x))"),
    "mask, box and groups": split(
        IMAGES,
        "sum_squares(mask * (x - f))",
        "mcp(norms(y, axis = 0), 0.3, 3)",
        "sum_squares(y - 2 * grad(x))",
    )
    + "subject to -0.5 <= x <= 1",
    "volume": split(
        "var x like F\nvar y[3, 3, 4, 2]\n",
        "sum_squares(x - F)",
        "logsum(y, 0.2, 1)",
        "sum_squares(y - grad(x))",
    ),
    "column": split(
        "var x[4, 1]\nvar y[2, 4, 1]\n", "sum_squares(x - column)", MCP, "sum_squares(y - grad(x))"
    ),
    "no roles, y first": "var y[2, 4, 5]\nvar x[4, 5]\n"
    f"minimize sum_squares(x - f) + {MCP} + sum_squares(y - mask * grad(x))",
}
VSAPG_ONLY = {
    "intercept": split("var c\n" + VECTORS, "sum_squares(C @ x + c - b)", MCP, TIE),
    "unsplit": "var u like f\nminimize 0.5 * sum_squares(u - f) + mcp(grad(u), 0.2, 10)",
    "unsplit groups": "var u like f\n"
    "minimize sum(mask * (u - f)^2) + mcp(norms(2 * grad(u), axis = 0), 0.2, 30)",
}
PALM_SETTINGS = [
    {"method": "palm", "continuation": True},
    {"method": "nipalm", "centre": 0.1, "lookahead_y": 0.3, "alpha": 0.15},
]
VSAPG_SETTINGS = [
    {"method": "vsapg", "beta": 0.9},
    {"method": "vsapg", "multipliers": True, "continuation": True},
]


@pytest.fixture
def calls(monkeypatch):
    """Lets tiny models take the kernel, and lists its calls."""
    monkeypatch.setattr(fused_sweep, "FEWEST_READS", 0)
    monkeypatch.setattr(fused_sweep, "FEWEST_ENTRIES_IF_EXTENDED", 0)
    made, run = [], cache.Kernel.run
    monkeypatch.setattr(cache.Kernel, "run", lambda self, *given: made.append(given[0]) or run(self, *given))
    return made


@pytest.fixture
def interpreted(monkeypatch, calls):
    """Compiling every structure would take minutes."""
    monkeypatch.setattr(fused_sweep, "kernel", lambda loops, **proxes: kernel(loops, proxes))
    monkeypatch.setattr(cache.Kernel, "is_worth_compiling", lambda self, steps: False)

    def kernel(loops, proxes):
        return cache.Kernel(cache.kernel_source(loops, proxes))

    return calls


def assert_same_steps(model, options, calls):
    options = options | {"tol": 0, "max_iter": 64 if "continuation" in options else 12}
    plain = vsmodel.solve(HEAD + model, DATA, fast=False, **options)
    assert not set(calls) - {"envelope_gradient"}
    fused = vsmodel.solve(HEAD + model, DATA, **options)
    assert set(calls) - {"envelope_gradient"}
    for group in ("variables", "multipliers"):
        for name, value in getattr(plain, group).items():
            np.testing.assert_allclose(getattr(fused, group)[name], value, atol=1e-11)
    for name in plain.history.keys() - {"seconds"}:
        assert fused.history[name][-1] == pytest.approx(plain.history[name][-1], rel=1e-5)


@pytest.mark.parametrize("options", PALM_SETTINGS + VSAPG_SETTINGS, ids=str)
@pytest.mark.parametrize("name", SPLIT)
def test_split_models(name, options, interpreted):
    assert_same_steps(SPLIT[name], options, interpreted)


@pytest.mark.parametrize("options", VSAPG_SETTINGS, ids=str)
@pytest.mark.parametrize("name", VSAPG_ONLY)
def test_models_of_vsapg_alone(name, options, interpreted):
    assert_same_steps(VSAPG_ONLY[name], options, interpreted)


@pytest.mark.parametrize(
    ("name", "options"), [("recovery", VSAPG_SETTINGS[1]), ("denoising", PALM_SETTINGS[1])]
)
def test_compiled(name, options, calls):
    assert_same_steps(SPLIT[name], options, calls)


def test_a_callback_sees_every_iteration_and_changes_nothing(interpreted):
    seen, options = [], VSAPG_SETTINGS[1] | {"max_iter": 90}
    watched = vsmodel.solve(
        HEAD + SPLIT["recovery"], DATA, callback=lambda s: seen.append(s.iteration), **options
    )
    assert seen == list(range(1, 91))
    assert np.array_equal(watched["y"], vsmodel.solve(HEAD + SPLIT["recovery"], DATA, **options)["y"])


@pytest.mark.parametrize("name", ["recovery", "tall"])
def test_the_threaded_prox_does_not_depend_on_the_threads(name, monkeypatch):
    for module in (role_prox, whitening):
        monkeypatch.setattr(module, "FEWEST_THREADED", 1)
    monkeypatch.setattr(whitening, "BLOCK", 3)
    answers = []
    for threads, fast in (("1", False), ("1", True), ("2", True)):
        monkeypatch.setenv("VSMODEL_THREADS", threads)
        answers.append(vsmodel.solve(HEAD + SPLIT[name], DATA, method="palm", max_iter=9, fast=fast)["x"])
    assert answers[1] == pytest.approx(answers[0], abs=1e-12) and np.array_equal(answers[1], answers[2])


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (SPLIT["mask, box and groups"], PALM_SETTINGS[1]),
        (SPLIT["no roles, y first"], VSAPG_SETTINGS[1]),
        (VSAPG_ONLY["unsplit groups"], VSAPG_SETTINGS[1]),
    ],
    ids=["nipalm", "vsapg", "unsplit"],
)
def test_bands_of_rows_give_the_same_bits(model, options, interpreted, monkeypatch):
    for name, value in {"DEPTH": 3, "FEWEST_ITERATIONS": 1, "FEWEST_ROWS": 1, "FEWEST_ENTRIES": 1}.items():
        monkeypatch.setattr(bands, name, value)
    data = DATA | {name: np.random.default_rng(0).random((19, 2)) for name in ("f", "mask")}
    answers = []
    for cores in (1, 3):
        for method in (palm, vsapg):
            monkeypatch.setattr(method, "available_cores", lambda cores=cores: cores)
        answers.append(vsmodel.solve(HEAD + model.replace("4, 5]", "19, 2]"), data, max_iter=14, **options))
    for name, value in answers[0].variables.items():
        assert np.array_equal(answers[1][name], value)
