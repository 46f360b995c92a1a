import itertools

import cvxpy as cp
import numpy as np
import pytest

from vsmodel.atoms import calculus
from vsmodel.atoms.lifts import Grouped, Groups, Spectral
from vsmodel.atoms.registry import ATOMS
from vsmodel.atoms.separable import Separable, box
from vsmodel.atoms.sets.cardinality import Cardinality
from vsmodel.atoms.sets.divergence import RelativeEntropy
from vsmodel.atoms.sets.extremes import L1Ball, Largest
from vsmodel.atoms.sets.ordered import Ordered
from vsmodel.atoms.sets.semidefinite import NegativeLogDet
from vsmodel.atoms.sets.simplex import Simplex
from vsmodel.atoms.sets.symmetric import Symmetric
from vsmodel.operators.selection import Index, Reshape
from vsmodel.operators.transforms import Cosine

SHAPE = (4, 3)
ROWS = Groups(SHAPE, (1,))
NORM1 = Separable(ATOMS["norm1"], weight=0.7)
EVEN = {name: Separable(atom, atom.example) for name, atom in ATOMS.items() if atom.even}


def row_norms(x):
    return cp.norm(x, 2, axis=1)


CONVEX = {
    "group lasso": (Grouped(NORM1, ROWS), lambda x: (0.7 * cp.sum(row_norms(x)), [])),
    "nuclear": (Spectral(NORM1, SHAPE), lambda x: (0.7 * cp.normNuc(x), [])),
    "norminf": (Largest(2.0, 12, True), lambda x: (2 * cp.max(cp.abs(x)), [])),
    "max": (Largest(2.0, 12, False), lambda x: (2 * cp.max(x), [])),
    "capped simplices": (
        Simplex(SHAPE, (0,), 1.0, -0.1, 0.6),
        lambda x: (0, [x >= -0.1, x <= 0.6, cp.sum(x, 0) == 1]),
    ),
    "slope": (
        Ordered(np.linspace(3, 0, 12), True),
        lambda x: (cp.dotsort(cp.abs(x), np.linspace(3, 0, 12)), []),
    ),
    "relative entropy": (
        calculus.through(RelativeEntropy(0.7, (6,)), Reshape(SHAPE, (2, 6)), 0.0),
        lambda x: (0.7 * cp.sum(cp.rel_entr(x[:2], x[2:])), []),
    ),
    "log det": (
        calculus.through(NegativeLogDet(0.7, (3, 3)), Index((slice(3),), SHAPE, (3, 3)), 0.0),
        lambda x: (-0.7 * cp.log_det((x[:3] + x[:3].T) / 2), []),
    ),
    "symmetric": (
        calculus.through(Symmetric(NORM1), Index((slice(3),), SHAPE, (3, 3)), 0.0),
        lambda x: (0.7 * cp.sum(cp.abs(x[:3])), [x[:3] == x[:3].T]),
    ),
    "l1 ball": (L1Ball(2.0), lambda x: (0, [cp.sum(cp.abs(x)) <= 2])),
    "row balls": (Grouped(box(-1.0, 1.0), ROWS), lambda x: (0, [row_norms(x) <= 1])),
    "largest row": (Grouped(Largest(2.0, 4, True), ROWS), lambda x: (2 * cp.max(row_norms(x)), [])),
    "nuclear ball": (Spectral(L1Ball(2.0), SHAPE), lambda x: (0, [cp.normNuc(x) <= 2])),
    "spectral norm": (Spectral(Largest(2.0, 3, True), SHAPE), lambda x: (2 * cp.sigma_max(x), [])),
    "nonnegative sparse groups": (
        calculus.added(calculus.added(NORM1, box(0.0, np.inf)), Grouped(NORM1, ROWS)),
        lambda x: (0.7 * cp.sum(x) + 0.7 * cp.sum(row_norms(x)), [x >= 0]),
    ),
    "nonnegative l1 ball": (
        calculus.added(box(0.0, np.inf), L1Ball(1.0)),
        lambda x: (0, [x >= 0, cp.sum(x) <= 1]),
    ),
}
SMOOTHABLE = {name: function for name, (function, _) in CONVEX.items()} | {
    "group mcp": Grouped(EVEN["mcp"], ROWS),
    "spectral logsum": Spectral(EVEN["logsum"], SHAPE),
    "labelled huber": Grouped(EVEN["huber"], Groups(SHAPE, labels=np.arange(12).reshape(SHAPE) % 5)),
    "cosine": calculus.through(NORM1, Cosine(SHAPE), 0.2),
}


@pytest.mark.parametrize("name", CONVEX)
def test_convex_prox_matches_cvxpy(name, rng):
    function, peer = CONVEX[name]
    v, x = 1.5 * rng.standard_normal(SHAPE), cp.Variable(SHAPE)
    value, constraints = peer(x)
    cp.Problem(cp.Minimize(0.6 * value + cp.sum_squares(x - v) / 2), constraints).solve(cp.CLARABEL)
    assert function.prox(v, 0.6) == pytest.approx(x.value, abs=3e-4)


@pytest.mark.parametrize("name", EVEN)
@pytest.mark.parametrize("step", [0.3, 5.0])
def test_no_sampled_point_beats_a_lifted_prox(name, step, rng):
    for function in (Grouped(EVEN[name], ROWS), Spectral(EVEN[name], SHAPE)):
        v = 2 * rng.standard_normal(SHAPE)
        found = function.prox(v, step)
        left, values, right = np.linalg.svd(v, full_matrices=False)
        rivals = [v * rng.choice([0, 1, rng.random()], (4, 1)) for _ in range(60)]
        rivals += [(left * values * rng.choice([0, 1, rng.random()], 3)) @ right for _ in range(60)]
        rivals += [found + 0.01 * rng.standard_normal(SHAPE) for _ in range(60)]
        costs = [step * function.value(x) + np.sum((x - v) ** 2) / 2 for x in (found, *rivals)]
        assert costs[0] <= min(costs) + 1e-9


@pytest.mark.parametrize("name", SMOOTHABLE)
def test_envelope_hessian_matches_finite_differences(name, rng):
    function, step = SMOOTHABLE[name], 0.15
    for _ in range(5):
        v, direction = rng.standard_normal((2, *SHAPE))
        after, before = (function.envelope(v + h * direction, step)[1] for h in (1e-7, -1e-7))
        product = function.envelope_hessian(v, step).apply(direction.ravel())
        assert product == pytest.approx((after - before).ravel() / 2e-7, abs=1e-5)


def test_cardinality_within_bounds_is_the_best_support(rng):
    for _ in range(20):
        v, steps = 2 * rng.standard_normal(6), rng.uniform(0.1, 2, 6)
        rivals = (
            np.clip(v, -0.5, 3) * np.isin(range(6), kept) for kept in itertools.combinations(range(6), 2)
        )
        best = min(rivals, key=lambda x: np.sum((x - v) ** 2 / steps))  # noqa: B023
        assert Cardinality(2, -0.5, 3.0).prox(v, steps) == pytest.approx(best)
