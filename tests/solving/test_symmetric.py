"""Symmetric unknowns, and the engine for precision matrices."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from textbook.catalogue import covariance, least

import vsmodel
from vsmodel.atoms.registry import ATOMS
from vsmodel.atoms.separable import Separable
from vsmodel.atoms.sets.cardinality import Cardinality
from vsmodel.atoms.sets.symmetric import Symmetric, mirrored

S = covariance(np.random.default_rng(0), 6)
G = np.random.default_rng(1).uniform(-1, 1, (6, 6))
OFF = 1 - np.eye(6)
HEAD = "data S\ndata G\ndata off\nvar T[6, 6] symmetric\n"
LIKELIHOOD = "minimize trace(S @ T) - log_det(T)"

pytestmark = pytest.mark.usefixtures("interpreted")


def compiled(text, head=HEAD, **options):
    return vsmodel.compile(head + text, {"S": S, "G": G, "off": OFF}, **options)


def l1(weights, T):
    return cp.sum(cp.multiply(weights, cp.abs(T)))


@pytest.mark.parametrize(
    ("text", "peer"),
    [
        (" + 0.2 * norm1(T)", lambda T: [l1(0.2, T)]),
        (" + 0.2 * norm1(T - diag(diag(T)))\nsubject to psd(T)", lambda T: [l1(0.2 * OFF, T)]),
        (" + 0.4 * norm1(G * off * T)", lambda T: [l1(0.4 * abs(G) * OFF, T)]),
        (" + 0.1 * norm1(T) + sum_squares(T - G)", lambda T: [l1(0.1, T) + cp.sum_squares(T - G)]),
        ("\nsubject to off * T <= 0", lambda T: [0, cp.multiply(OFF, T) <= 0]),
        ("\nsubject to T[0, 1] == 0, T[4, 2] == 0.3", lambda T: [0, T[0, 1] == 0, T[4, 2] == 0.3]),
        (" + 0.1 * norm1(T)\nsubject to diag(T) == 1", lambda T: [l1(0.1, T), cp.diag(T) == 1]),
    ],
)
def test_precision_matrices(text, peer):
    T = cp.Variable((6, 6), symmetric=True)
    penalty, *constraints = peer(T)
    best = least(cp.trace(S @ T) - cp.log_det(T) + penalty, *constraints)
    assert "Engine: covariance columns" in compiled(LIKELIHOOD + text).explain()
    for fast in (True, False):
        result = compiled(LIKELIHOOD + text, fast=fast).solve()
        assert (result.evidence, result.objective) == ("optimal", pytest.approx(best, rel=1e-6))
        assert np.array_equal(result["T"], result["T"].T)
        assert not result["T"][np.abs(T.value) < 1e-7].any()


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_a_singular_sample_in_any_units(unit, rng):
    sample, T = np.cov(rng.normal(size=(6, 3))), cp.Variable((6, 6), symmetric=True)
    least(cp.trace(sample @ T) - cp.log_det(T) + l1(0.1 * OFF, T))
    text = f"var T[6, 6]\nmaximize 5 * (log_det(T) - sum(S * T)) - {0.5 * unit} * sum(off * abs(T))"
    result = vsmodel.solve("data S\ndata off\n" + text, {"S": unit * sample, "off": OFF})
    assert result.status == "converged"
    assert unit * result["T"] == pytest.approx(T.value, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize(
    "options",
    [{}, {"fast": False}, {"method": "palm"}, {"method": "pg"}, {"method": "vsapg", "multipliers": True}],
    ids=str,
)
def test_graphical_mcp_is_stationary_by_hand(options):
    T = compiled(LIKELIHOOD + " + mcp(T, 0.3 * off, 8)", **options).solve()["T"]
    gradient, slopes = S - np.linalg.inv(T), np.maximum(0.3 * OFF - np.abs(T) / 8, 0)
    assert np.array_equal(T, T.T) and (T == 0).any() and np.linalg.eigvalsh(T)[0] > 0
    assert np.abs(gradient + np.sign(T) * slopes)[T != 0].max() < 1e-4
    assert np.abs(gradient[T == 0]).max() <= 0.3


@pytest.mark.parametrize(
    ("text", "peer"),
    [
        ("", lambda T: [0]),
        (" + nuclear(T)", lambda T: [cp.normNuc(T)]),
        (" + norm1(norms(T, axis = 0))", lambda T: [cp.sum(cp.norm(T, 2, axis=0))]),
        (" + 0.3 * norm1(T)\nsubject to psd(T - 0.1 * eye(6))", lambda T: [l1(0.3, T), T >> 0.1 * np.eye(6)]),
        ("\nsubject to psd(T), diag(T) == 1", lambda T: [0, T >> 0, cp.diag(T) == 1]),
        ("\nsubject to T >= 0, sum(T, 0) == 1", lambda T: [0, T >= 0, cp.sum(T, 0) == 1]),
        ("\nsubject to norm1(T) <= 2", lambda T: [0, l1(1.0, T) <= 2]),
    ],
)
@pytest.mark.parametrize("options", [{}, {"method": "vsapg", "multipliers": True}], ids=str)
def test_nearest_symmetric_matrices(text, peer, options):
    T = cp.Variable((6, 6), symmetric=True)
    penalty, *constraints = peer(T)
    result = compiled("minimize sum_squares(T - G)" + text, **options).solve()
    assert result.objective == pytest.approx(least(cp.sum_squares(T - G) + penalty, *constraints), rel=1e-5)
    assert np.array_equal(result["T"], result["T"].T)


def test_a_limit_on_nonzeros_counts_pairs_twice(rng):
    v, places = G[:3, :3] + G[:3, :3].T, np.triu_indices(3)
    for count in range(10):
        masks = [np.zeros((3, 3), bool) for _ in range(64)]
        for mask, kept in zip(masks, itertools.product([False, True], repeat=6), strict=True):
            mask[places] = mask[places[::-1]] = kept
        best = max((v * mask for mask in masks if mask.sum() <= count), key=np.linalg.norm)
        assert Symmetric(mirrored(Cardinality(count), (3, 3))).prox(v, 1.0) == pytest.approx(best)


def test_the_envelope_with_a_step_for_each_entry(rng):
    function = Symmetric(mirrored(Separable(ATOMS["mcp"], (0.8, 3.0), np.abs(G), upper=0.9), (6, 6)))
    v, direction, steps = *rng.normal(size=(2, 6, 6)), rng.uniform(0.1, 1, (6, 6))
    after, before = (function.envelope(v + h * direction, steps) for h in (1e-7, -1e-7))
    assert (after[0] - before[0]) / 2e-7 == pytest.approx(np.sum(after[1] * direction), rel=1e-5)
    product = function.envelope_hessian(v, steps).apply(direction.ravel())
    assert product == pytest.approx((after[1] - before[1]).ravel() / 2e-7, abs=1e-5)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("var T[2, 3] symmetric\nminimize sum_squares(T)", "square matrix"),
        ("var T[2, 2] symmetric complex\nminimize sum_squares(T)", "is real"),
        ("var T[2, 2] symmetric\nminimize sum(T)\nsubject to T[0, 1] >= 1, T[1, 0] <= 0", "no room"),
    ],
)
def test_refusals(text, words):
    with pytest.raises(vsmodel.ModelError, match=words):
        vsmodel.compile(text)
